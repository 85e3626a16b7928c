"""The steps of an estimate, each a function from typed inputs to a typed result.

`estimate` chains them in memory and the flow chains them through Parquet. A result's fields are tables
with text for column names, or plain values, so that the store needs to know nothing about them.
"""

from fushap_lib.steps.calibrate import Calibration, calibrate
from fushap_lib.steps.control_variates import control_variates
from fushap_lib.steps.density_ratio import Weights, density_ratio
from fushap_lib.steps.population import population
from fushap_lib.steps.preliminary import Preliminary, preliminary
from fushap_lib.steps.row_scores import (
    Chunk,
    RowScores,
    join_chunks,
    plan_chunks,
    prepare_scorer,
    row_scores,
    score_chunk,
)
from fushap_lib.steps.screen import Verdict, screen
from fushap_lib.steps.summarize import summarize
from fushap_lib.steps.variate import ControlVariate

__all__ = [
    "Calibration",
    "Chunk",
    "ControlVariate",
    "Preliminary",
    "RowScores",
    "Verdict",
    "Weights",
    "calibrate",
    "control_variates",
    "density_ratio",
    "join_chunks",
    "plan_chunks",
    "population",
    "preliminary",
    "prepare_scorer",
    "row_scores",
    "score_chunk",
    "screen",
    "summarize",
]
