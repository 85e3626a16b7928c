"""numba takes a while to load, so only the paths that need it import this module."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache on disk.

    Kernels release the GIL and run on plain threads. numba's own threads are unsafe to enter from several.
    """
    try:
        return cast(_Function, numba.njit(function, nogil=True, cache=True, error_model="numpy"))
    except RuntimeError:  # no folder can hold the cache
        return cast(_Function, numba.njit(function, nogil=True, error_model="numpy"))
