"""A file for each step of `fushap_lib.pipeline`. Whatever differs between methods, a step asks its method."""
