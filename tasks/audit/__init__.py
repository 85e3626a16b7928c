"""Look into an output folder, verify it and thin it out. Needs neither the study's files nor Prefect."""
