"""What `fushap init` and `fushap spec` write."""
