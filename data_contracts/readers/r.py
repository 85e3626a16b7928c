"""R's .rds and .RData. rdata parses them into a tree of plain values, so no code in them is ever run."""

import io
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from itertools import islice
from typing import IO, Any
from zoneinfo import ZoneInfo

import numpy as np

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import RawColumn, RawTable, Request, as_cell, check_size, from_cells, nested
from data_contracts.readers.containers import check_growth
from data_contracts.words import counted, fold, listed

_LATIN_1, _UTF_8 = 4, 8  # the marks on a text


def read_r(file: IO[bytes], request: Request) -> RawTable:
    from rdata.parser import parse_data

    size = file.seek(0, io.SEEK_END)
    check_growth(size, size, limits.WHOLE_BYTES)
    file.seek(0)
    content = file.read()
    try:
        parsed = parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        native = request.reading.encoding or parsed.extra.encoding or "utf-8"
        root = _Object(parsed.object, native)
        return _table(root.pairs() if content.startswith(b"RD") else _members(root), request)
    except UnreadableError:
        raise
    except UnicodeError:
        raise UnreadableError("the file's text cannot be decoded.", "Set the site's `encoding`.") from None
    except Exception:  # the parser has no error of its own, and its text may quote a cell
        raise UnreadableError(
            "the R data file is truncated, or holds an object that cannot be read, such as a fitted model.",
            "Save the data frame alone, with saveRDS or write.csv.",
        ) from None


class _Object:
    """A node of rdata's tree. `native` is the encoding of texts that name none."""

    def __init__(self, node: Any, native: str) -> None:
        self.node, self.native = node.referenced_object or node, native
        self.kind: str = self.node.info.type.name

    def pairs(self) -> dict[str, "_Object"]:
        """A pair list, as R keeps attributes and the objects of a workspace."""
        found, rest = {}, self
        while rest.kind == "LIST":
            name = _Object(_Object(rest.node.tag, self.native).node.value, self.native).text()
            found[name or ""], rest = (_Object(node, self.native) for node in rest.node.value)
        return found

    def attribute(self, name: str) -> "_Object | None":
        attributes = self.node.attributes
        return _Object(attributes, self.native).pairs().get(name) if attributes else None

    def words(self, name: str) -> list[Any]:
        """An attribute's values."""
        return found.values() if (found := self.attribute(name)) else []

    def items(self) -> Iterator["_Object"]:
        return (_Object(node, self.native) for node in self.node.value)

    def text(self) -> str | None:
        marks, content = self.node.info.gp, self.node.value
        encoding = "cp1252" if marks & _LATIN_1 else "utf-8" if marks & _UTF_8 else self.native
        return None if content is None else str(content.decode(encoding))

    def values(self) -> list[Any]:
        if self.kind == "STR":
            return [item.text() for item in self.items()]
        return list(self.node.value.tolist()) if self.kind in ("LGL", "INT", "REAL") else []


def _members(root: _Object) -> dict[str, _Object]:
    """An .rds file holds one object, which may be a named list of others."""
    if root.kind == "VEC" and not root.words("class"):
        return dict(zip(root.words("names"), root.items(), strict=False))
    return {"": root}


def _table(objects: dict[str, _Object], request: Request) -> RawTable:
    """Of the data frames, the one that `sheet` names, else the only one that has the most of the columns."""
    frames = {name: frame for name, frame in objects.items() if "data.frame" in frame.words("class")}
    if not frames:
        raise UnreadableError("the R data file holds no data frame.", "Save the table alone, with saveRDS.")
    scores = {
        name: len(request.spellings.intersection(fold(word or "") for word in frame.words("names")))
        for name, frame in frames.items()
        if request.reading.sheet in (None, name) or not name
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        message = f"the file holds the data frames {listed(frames)}."
        raise UnreadableError(message, "Name one of them in the site's `sheet`.")
    header, vectors = [word or "" for word in frames[best[0]].words("names")], list(frames[best[0]].items())
    names = frames[best[0]].words("row.names")
    rows = abs(names[1]) if len(names) == 2 and names[0] is None else len(names)
    found = request.locate(header)
    check_size(rows, len(header), len(found))
    table = RawTable({}, np.arange(1, rows + 1), header)
    for name, position in found.items():
        if (
            vectors[position].kind in ("STR", "LGL", "INT", "REAL")
            and len(vectors[position].node.value) == rows
        ):
            table.columns[name] = _column(vectors[position])
        elif "POSIXlt" in vectors[position].words("class"):
            table.columns[name] = _clock_times(vectors[position])
        elif not request.everything:
            raise nested(name)
    if others := len(frames) - 1:
        table.detected(f"data frame: '{best[0]}'")
        table.note("ignored", counted(others, "other data frame"), others)
    return table


def _column(vector: _Object) -> RawColumn:
    classes, values = vector.words("class"), vector.values()
    if "factor" in classes:
        levels = vector.words("levels")
        values = [None if code is None else levels[code - 1] for code in values]
    elif "integer64" in classes:  # stored in the bits of doubles, with the least for NA
        values = [None if n == -(2**63) else n for n in vector.node.value.view(np.int64).tolist()]
    elif "Date" in classes:
        values = [date(1970, 1, 1) + timedelta(n) if _finite(n) else None for n in values]
    elif "POSIXct" in classes:
        zone = ZoneInfo(name) if (name := "".join(vector.words("tzone")[:1])) else UTC
        values = [datetime.fromtimestamp(n, zone) if _finite(n) else None for n in values]
    # The package haven keeps what SPSS, Stata and SAS say of a column.
    gaps, (low, high) = vector.words("na_values"), vector.words("na_range") or (None, None)
    if gaps or low is not None:
        values = [
            None if v in gaps or (low is not None and _finite(v) and low <= v <= high) else v for v in values
        ]
    codes = vector.attribute("labels")
    labels = dict(zip(map(as_cell, codes.values()), codes.words("names"), strict=False)) if codes else {}
    labels.pop("", None)
    return replace(from_cells(values), labels=labels, title=next(map(str, vector.words("label")), None))


def _clock_times(parts: _Object) -> RawColumn:
    """What strptime returns: a list of seconds, minutes, hours, days, months from 0 and years from 1900."""
    rows = zip(*(part.values() for part in islice(parts.items(), 6)), strict=True)
    times = [
        None
        if year is None
        else datetime(1900 + year, month + 1, day, hour, minute) + timedelta(seconds=second)
        for second, minute, hour, day, month, year in rows
    ]
    return from_cells(times)


def _finite(number: float | None) -> bool:
    return number is not None and bool(np.isfinite(number))
