"""What a site must deliver: the study file, the readers and the expectation suites."""
