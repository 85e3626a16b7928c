"""Global Shapley attributions, with intervals, from sites that each lack a block of features.

The names in `__all__` are the public interface. They load on first use, so that commands which only read
options start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fushap_lib.errors import DataError, FushapError, ModelError, OptionError

if TYPE_CHECKING:
    from fushap_lib.estimation import estimate
    from fushap_lib.exchange import brief, summarize
    from fushap_lib.result import Result, SageResult
    from fushap_lib.sage import sage_values
    from fushap_lib.simulation import Consortium, simulate
    from fushap_lib.summaries.brief import Brief
    from fushap_lib.summaries.summary import Summary

__all__ = [
    "Brief",
    "Consortium",
    "DataError",
    "FushapError",
    "ModelError",
    "OptionError",
    "Result",
    "SageResult",
    "Summary",
    "brief",
    "estimate",
    "sage_values",
    "simulate",
    "summarize",
]

_MODULES = {
    "estimate": "estimation",
    "Result": "result",
    "SageResult": "result",
    "sage_values": "sage",
    "Consortium": "simulation",
    "simulate": "simulation",
    "brief": "exchange",
    "summarize": "exchange",
    "Brief": "summaries.brief",
    "Summary": "summaries.summary",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
