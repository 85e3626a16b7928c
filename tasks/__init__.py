"""One thin Prefect task per step, the artifact store and the report."""

STEPS = (
    "validate",
    "density_ratio",
    "row_scores",
    "preliminary",
    "control_variates",
    "screen",
    "calibrate",
    "publish",
)
