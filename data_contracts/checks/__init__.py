"""Whether a delivery meets its contract, and agrees with the other sites."""
