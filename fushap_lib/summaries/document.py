"""A JSON file that travels between institutions: versioned, checksummed, and never trusted."""

import hashlib
import json
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fushap_lib.errors import DataError

VERSION = 1
MOST_BYTES = 4_000_000
_INDENTED = 2  # levels of the file, so that a person can read it and numbers do not take a line each

LARGEST = 1e40  # a row's value counts as no more, so that its fourth power stays finite
Count = Annotated[int, Field(ge=0, le=10**12)]
Real = Annotated[float, Field(ge=-1e100, le=1e100)]  # so that squares stay finite
Share = Annotated[float, Field(ge=0, le=1)]


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Document(Part):
    noun: ClassVar[str]

    def __repr__(self) -> str:
        return f"<fushap {self.noun}: to_json() gives all that it holds>"

    __str__ = __repr__

    def faults(self) -> Iterator[str]:
        """Why fushap cannot have written this, though each field has its type."""
        yield from ()

    def to_json(self) -> str:
        content = self.model_dump(mode="json")
        head = {"format": f"fushap {self.noun}", "version": VERSION, "sha256": checksum(content)}
        return _laid_out(head | content) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """The reverse of `to_json`. It runs no code.

        Raises:
            DataError: the text is damaged, oversized, impossible, or of a later version.
        """
        content = _opened(text, cls.noun)
        try:
            document = cls.model_validate_json(json.dumps(content))
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))[:100]
            raise DataError(f"The {cls.noun} is impossible: at {place!r}: {first['msg']}.") from None
        for fault in document.faults():
            raise DataError(f"The {cls.noun} is impossible: {fault}. Have it made again.")
        return document


def checksum(content: Any) -> str:
    """It finds accidents and edits, and survives other line ends or spacing. It is no signature."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _opened(text: str | bytes, noun: str) -> dict[str, Any]:
    if not isinstance(text, str | bytes):
        raise DataError(f"A {noun} is read from the text of its file, not from a {type(text).__name__}.")
    if len(text) > MOST_BYTES:
        raise DataError(f"The {noun} is oversized: no real one has more than {MOST_BYTES // 10**6} MB.")
    try:
        content = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
        head = [content.pop(key, None) for key in ("format", "version", "sha256")]
        found = checksum(content)
    except (ValueError, RecursionError):
        raise DataError(f"The {noun} is damaged, or not JSON. Have it sent again.") from None
    except (AttributeError, TypeError):
        head = [None] * 3
    if head[0] != f"fushap {noun}":
        other = f", but a {head[0]}" if head[0] in ("fushap brief", "fushap summary") else ""
        raise DataError(f"This is not a fushap {noun}{other}.")
    if type(head[1]) is int and head[1] > VERSION:
        raise DataError(f"The {noun} has version {head[1]}, and this fushap reads {VERSION}. Upgrade fushap.")
    if head[1:] != [VERSION, found]:
        raise DataError(f"The {noun} is damaged: it was changed after it was written. Have it sent again.")
    return dict(content)


def _laid_out(value: Any, depth: int = 0) -> str:
    if isinstance(value, dict) and value and depth <= _INDENTED:
        lines = [f"{json.dumps(key)}: {_laid_out(item, depth + 1)}" for key, item in value.items()]
        ends = "{}"
    elif isinstance(value, list) and value and isinstance(value[0], list | dict) and depth < _INDENTED:
        lines, ends = [_laid_out(item, _INDENTED + 1) for item in value], "[]"
    else:
        return json.dumps(value)
    indent = "\n" + " " * depth
    return f"{ends[0]}{indent} " + f",{indent} ".join(lines) + indent + ends[1]
