"""JSON Lines, and JSON that is one list of records."""

import io
import json
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import RawTable, Request, check_size, from_cells, nested
from data_contracts.readers.containers import check_growth
from data_contracts.readers.encodings import code_page, marked_encoding
from data_contracts.words import fold

_NEXT = re.compile(r"[^\s\ufeff]")
_HALF = re.compile(r"[\ud800-\udfff]")
_AS_LINES = "Save it as JSON Lines, with a record on each line, or as CSV."


def read_json(file: IO[bytes], request: Request) -> RawTable:
    known = marked_encoding(file.read(4096)) or request.reading.encoding
    size = file.seek(0, io.SEEK_END)
    check_growth(size, size, limits.WHOLE_BYTES)
    file.seek(0)
    content, guess = file.read(), None
    try:
        text = content.decode(known or "utf-8")
    except UnicodeError:
        if known:
            raise UnreadableError(
                f"the file is not {known} text.", "Correct the site's `encoding`."
            ) from None
        text = content.decode(guess := code_page(file, request), "replace")
    wanted: dict[str, bool] = {}
    records: list[dict[str, Any]] = []
    for record in _records(text):
        if not isinstance(record, dict):
            raise UnreadableError(f"the file is JSON, but item {len(records) + 1} is no record.", _AS_LINES)
        if not record.keys() <= wanted.keys():
            wanted |= {key: request.everything or fold(key) in request.spellings for key in record}
        records.append({key: value for key, value in record.items() if wanted[key]})
    header = list(wanted)
    found = request.locate(header)
    check_size(len(records), len(header), len(found))
    if len(records) == 1 and any(isinstance(value, dict | list) for value in record.values()):
        raise UnreadableError("the file is JSON, but not a list of records.", _AS_LINES)
    columns = {}
    for name, position in found.items():
        values = [record.get(header[position]) for record in records]
        if not any(isinstance(value, dict | list) for value in values):
            # A text that was cut short may end in half a character.
            columns[name] = from_cells([_HALF.sub("\ufffd", v) if isinstance(v, str) else v for v in values])
        elif not request.everything:
            raise nested(name)
    table = RawTable(columns, np.arange(1, len(records) + 1), header, encoding_guessed=bool(guess))
    if guess:
        table.detected(f"encoding: {guess}")
    return table


def _records(text: str) -> Iterator[Any]:
    """The values that follow one another, or their items if they are lists."""
    decoder, position = json.JSONDecoder(), 0
    while match := _NEXT.search(text, position):
        try:
            value, position = decoder.raw_decode(text, match.start())
        except (ValueError, RecursionError) as error:
            line = text.count("\n", 0, getattr(error, "pos", match.start())) + 1
            raise UnreadableError(f"the file is truncated, or not valid JSON, at line {line}.") from None
        # As a web service answers: the list of records, beside a few facts about it.
        if isinstance(value, dict) and not _NEXT.search(text, position) and not text[: match.start()].strip():
            lists = [v for v in value.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
            value = lists[0] if len(lists) == 1 else value
        yield from value if isinstance(value, list) else [value]
