"""The methods' code: each is a subclass of `base.Estimator`, and has a line in `fushap_lib.registry`."""
