"""A run's published files: the tables, the charts and its page."""

REPORT = "report.html"
