"""Files that cannot be read without a guess, and files past the limits."""

import errno
import gzip
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers import read_file
from data_contracts.readers.cells import Request
from data_contracts.study.settings import Reading
from tests.data_contracts.helpers import (
    FORMS,
    csv,
    deliver,
    kept,
    patients,
    refusal,
    with_cell,
    workbook,
    write,
    zipped,
)

LINES = csv(patients()).splitlines(keepends=True)
BINARY = [
    "gzip",
    "zip",
    "parquet",
    "feather",
    "rds",
    "excel",
    "xls",
    "xlsb",
    "spss",
    "stata",
    "sas transport",
]


def with_line(number, line):
    return "".join([*LINES[: number - 1], line, *LINES[number:]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "the file is empty"),
        (b"\xef\xbb\xbf\r\n \r\n", "the file is empty"),
        (gzip.compress(b"", mtime=0), "the file is empty"),
        (LINES[0], "a header and no rows"),
        (patients(0).to_parquet(), "a header and no rows"),
        (workbook(pd.DataFrame()), "none of the first 100 rows names"),
        ("".join(LINES[1:]), "list the site's `columns`"),
        ("".join(LINES)[:-12], "seems truncated: its last row (61) has 3 of 5 cells"),
        ("".join(LINES) + '50,1,"Zür', "a quote opens in row 62"),
        (with_line(7, "50,1,Zürich,1\n"), "more or fewer in 1 row (first: 7)"),
        (with_line(7, "50,5,1,Zürich,1,0\n"), "more or fewer in 1 row (first: 7)"),
        (with_line(61, "abc,def,ghi,jkl,mno\n"), "'age' is not a number in 1 of 60 rows (first: 61)"),
        (with_line(61, "50,5,1,Zürich,1,0\n"), "more or fewer in 1 row (first: 61)"),
        (csv(patients().assign(x=1)).replace(",x\n", ",age\n"), "'age' is duplicated: columns 1 and 6"),
        (csv(patients().assign(AGE=1)), "pick one with `rename: {age: age}`"),
        ("".join(LINES).encode() + bytes(4096), "zero bytes"),
        ("".join(LINES).encode("utf-16")[:-1], "not utf-16 text throughout"),
        ("".join(f'"{line.strip()}"\n' for line in LINES), "stand together in one cell"),
        (workbook(pd.DataFrame({LINES[0]: LINES[1:]})), "stand together in one cell"),
        ('{"age": "\\ud83d", "died": 1}\n' * 2, "'age' is not a number"),
        (b"%PDF-1.7", "a PDF document"),
        (patients().to_json(), "JSON, but not a list of records"),
        (patients().to_json(orient="records", lines=True)[:-9], "not valid JSON, at line 60"),
        (b"\xef\xbb\xbf\n<html><table>", "a web page"),
        (b"\0\1\0\0Standard ACE DB\0", "an Access database"),
        (zipped(**{"word/document.xml": "x", "a.xml": "y"}), "a Word document"),
        (b"PARE\x15\0" + bytes(99), "is encrypted"),
        (b"\xd0\xcf\x11\xe0" + bytes(508) + "EncryptedPackage".encode("utf-16-le"), "has a password"),
        (zipped(**{"content.xml": "x", "META-INF/manifest.xml": "<encryption-data/>"}), "has a password"),
        (with_line(61, "x" * 6_000_000 + "\n") + LINES[1] * 200, "a line is longer"),
        (zipped(**{"a.csv": "x", "b.csv": "y"}), "holds 2 files"),
        (gzip.compress(gzip.compress(b"a", mtime=0), mtime=0), "an archive inside an archive"),
        (patients().assign(age=[[1]] * 60).to_parquet(), "'age' holds lists"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "file",
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, expected):
    assert expected in refusal(deliver(tmp_path, content))


@pytest.mark.parametrize("form", BINARY)
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_truncated_file_is_refused(tmp_path, form, share):
    content = FORMS[form](patients(), tmp_path)
    assert "truncated" in refusal(deliver(tmp_path, content[: int(share * len(content))]))


@pytest.mark.parametrize("form", [*BINARY, "utf-16", "extra columns"])
def test_damage_never_raises(tmp_path, form):
    content, rng = FORMS[form](patients(), tmp_path), np.random.default_rng(0)
    content = content.encode() if isinstance(content, str) else content
    for _ in range(8):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(len(damaged), size=3)] = rng.integers(256, size=3)
        delivery = deliver(tmp_path, damaged.tobytes())
        assert (delivery.table is None) == bool(delivery.report.problems)


def test_a_cut_in_the_very_last_cell_draws_a_warning(tmp_path):
    text = csv(patients()[["died", "age"]])
    assert "may be truncated" in deliver(tmp_path, text[:-4], study={"features": ["age"]}).report.warnings[0]


def test_stray_quotes_do_not_swallow_the_rows_between_them(tmp_path):
    lines = csv(patients().assign(comment="fine")).splitlines(keepends=True)
    lines[9], lines[19] = lines[9].replace("fine", '"big'), lines[19].replace("fine", '"small')
    assert "a quote opens in row 10" in refusal(deliver(tmp_path, "".join(lines)))


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize(("rows", "cells"), [([8, 9], '"'), ([8, 30], '"'), ([8, 12], ['"big', 'small"'])])
def test_quotes_that_pair_up_do_not_swallow_rows_either(tmp_path, separator, rows, cells):
    table = with_cell(patients().assign(city="Zürich", comment="fine"), rows, "comment", cells)
    assert "a quote in row 10" in refusal(deliver(tmp_path, csv(table, sep=separator, quoting=3)))


def test_a_comment_of_several_lines_with_commas_is_one_cell(tmp_path):
    table = patients().assign(comment="seen\nfever, cough, rash, pain, thirst, chills, nausea")
    assert len(kept(deliver(tmp_path, table))) == 60


@pytest.mark.parametrize("form", ["plain", "utf-16", "json lines", "rds as text", "arrow stream", *BINARY])
def test_random_bytes_after_a_formats_start_give_a_table_or_a_refusal(tmp_path, form):
    content, rng = FORMS[form](patients(), tmp_path), np.random.default_rng(0)
    content = content.encode() if isinstance(content, str) else content
    request = Request(("age", "city", "died"), Reading())
    for turn in range(60):
        noise = (
            rng.bytes(300) if turn % 2 else rng.choice(list(b'",;\n\r 1.a{}:'), 300).astype("u1").tobytes()
        )
        with suppress(UnreadableError):
            table = read_file(write(tmp_path / "a", content[: rng.integers(200)] + noise), request)
            assert all(len(column) == len(table.rows) for column in table.columns.values())


def test_decimal_commas_outside_quotes_do_not_shift_the_columns(tmp_path):
    text = "id,age,died\n" + "".join(f"{row},50,5,1\n" for row in range(1, 20))
    assert "ragged" in refusal(deliver(tmp_path, text, study={"features": ["age"]}))


def test_a_ragged_row_does_not_hide_the_other_problems(tmp_path):
    text = refusal(deliver(tmp_path, with_line(7, "50,1\n") + "200,1,Zürich,1,0\n"))
    assert "ragged" in text
    assert "over its maximum of 110 in 1 of 60 rows (first: 62)" in text


def test_a_duplicated_column_may_be_picked_or_may_not_matter(tmp_path):
    assert kept(deliver(tmp_path, patients().assign(AGE=1), rename={"AGE": "age"}))["age"].eq(1).all()
    unneeded = csv(patients().assign(x=1, y=2)).replace(",y\n", ",x\n")
    pd.testing.assert_frame_equal(kept(deliver(tmp_path, unneeded)), patients())


def test_an_absent_file_or_a_folder_is_a_problem(tmp_path):
    write(tmp_path / "data" / "a.csv", patients())
    text = refusal(deliver(tmp_path, path=["data/a.csv", "data/b*.csv", "data"]))
    assert "turin (data/b*.csv): there is no such file" in text
    assert "turin (data): this is a folder" in text
    assert '"data/*.csv"' in text


def test_a_failing_disk_is_no_broken_contract(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(pq, "ParquetFile", fail)
    with pytest.raises(OSError, match="Input/output"):
        deliver(tmp_path, patients().to_parquet())


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(**{"a.csv": content})])
def test_a_compression_bomb_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "BOMB_BYTES", 2**20)
    assert "400 times its size" in refusal(deliver(tmp_path, pack(b"age,died\n" + b"1,1\n" * 2**20)))


def test_a_long_text_in_every_row_of_parquet_is_refused(tmp_path):
    city = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"city": city}), tmp_path / "turin.csv")
    assert "limit of 2 GB" in refusal(deliver(tmp_path))


def test_too_many_columns_or_too_long_a_line_is_refused(tmp_path):
    assert "20,000 columns" in refusal(deliver(tmp_path, "age" + ",x" * limits.COLUMNS + "\n"))
    assert "a line is longer" in refusal(deliver(tmp_path, "a" * (limits.LINE_CHARACTERS + 1)))


@pytest.mark.parametrize("form", ["plain", "parquet", "spss"])
@pytest.mark.parametrize(
    ("limit", "expected"), [("ROWS", "59 rows"), ("CELLS", "59 cells"), ("FILE_BYTES", "GB")]
)
def test_a_file_past_a_limit_is_refused(tmp_path, monkeypatch, form, limit, expected):
    monkeypatch.setattr(limits, limit, 59)
    assert expected in refusal(deliver(tmp_path, FORMS[form](patients(), tmp_path)))


def test_the_docs_state_the_limits():
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    counts = (
        limits.COLUMNS,
        limits.ROWS,
        limits.CELLS,
        limits.SHEET_CELLS,
        limits.SPARSE_CELLS,
        limits.STUDY_VALUES,
    )
    sizes = (
        f"{limits.FILE_BYTES // 2**30} GB",
        f"{limits.COMPRESSION} times",
        f"{limits.STUDY_DEPTH} levels",
    )
    assert [text for text in (*(f"{count:,}" for count in counts), *sizes) if text not in page] == []


def test_a_date_past_the_year_9999_is_no_damage(tmp_path):
    pq.write_table(pa.table({"city": pa.array([2**31 - 1], pa.date32())}), tmp_path / "turin.csv")
    assert "outside the years 1 to 9999" in refusal(deliver(tmp_path))
