"""Failures whose text is safe to show, and the safe description of all others."""

import errno
import os
import traceback
from pathlib import Path

from fushap_lib.errors import FushapError

_PACKAGES = ("fushap_lib", "data_contracts", "tasks", "flows")
_ROOT = Path(__file__).parent.parent


class PipelineError(Exception):
    """The run cannot go on. The text names the place, the fact and the way out, and holds no row's value."""


class UsageError(PipelineError):
    """The command was given something that it cannot use."""


def describe(error: BaseException) -> str:
    """What went wrong, without another library's own words, which may quote a row."""
    if isinstance(error, PipelineError | FushapError):
        return str(error)
    if isinstance(error, OSError) and error.errno in errno.errorcode:
        return _describe_io(error)
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Free some, or use a larger machine, and run again."
    return (
        f"Unexpected {type(error).__name__}{_place(error)}. Its text is withheld, as it may quote a row. "
        "Set FUSHAP_DEBUG=1 to see it on your terminal."
    )


def show_if_debugging(error: BaseException) -> None:
    """The whole traceback, on this process's standard error alone. It may quote a row."""
    if os.environ.get("FUSHAP_DEBUG"):
        traceback.print_exception(error)


def _describe_io(error: OSError) -> str:
    name = f" ({Path(error.filename).name})" if isinstance(error.filename, str) else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full{name}. Free some space, with `fushap prune` for one, and run again."
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        return f"Permission denied{name}. Give this account access to the file and its folder, and run again."
    return (
        f"Reading or writing failed{name}: {errno.errorcode[error.errno or 0]}. Check the disk and run again."
    )


def _place(error: BaseException) -> str:
    """The last line of our own code that the error passed through."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if any(path.is_relative_to(_ROOT / package) for package in _PACKAGES):
            return f" at {path.relative_to(_ROOT).as_posix()}:{frame.lineno}"
    return ""
