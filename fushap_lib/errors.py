"""Refusals. Their text names the place, the fact and the way out, and never holds a row's value."""


class FushapError(ValueError):
    """The library cannot give an honest answer."""


class OptionError(FushapError):
    """An option is unknown, out of range, or at odds with another."""


class DataError(FushapError):
    """A site's table cannot be used as it is."""


class ModelError(FushapError):
    """The model cannot be loaded or called, or does not fit the study."""


class UntrustedModelError(ModelError):
    """Loading the model could run code, and the study does not say that it is trusted."""
