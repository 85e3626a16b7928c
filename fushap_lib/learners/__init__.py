"""Small, fast learners for the weights, the outcome model and the projections."""
