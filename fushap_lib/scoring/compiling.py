"""numba takes a while to load, so only the paths that need it import this module."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# numba's cache notices a change in a kernel's own file only. It would go on using what the kernel took from
# another, and cannot even be read once a class that it names has moved. So its files are named for them all.
_SOURCES = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_VERSION = hashlib.sha256(b"".join(_SOURCES)).hexdigest()[:8]


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache on disk.

    Kernels release the GIL and run on plain threads. numba's own threads are unsafe to enter from several.
    """
    function.__qualname__ += f"_{_VERSION}"
    try:
        return cast(_Function, numba.njit(function, nogil=True, cache=True, error_model="numpy"))
    except RuntimeError:  # no folder can hold the cache
        return cast(_Function, numba.njit(function, nogil=True, error_model="numpy"))
