"""Raw columns to the study's terms."""
