"""The pipeline through stored artifacts: a job for each step and site, the store, the report and audits."""
