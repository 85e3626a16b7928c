"""One thin Prefect task per step, the artifact store and the report."""
