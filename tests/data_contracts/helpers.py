"""A small made-up table, a one-site study of it, and the forms in which sites save it."""

import bz2
import gzip
import io
import struct
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import rdata
import xlwt
import yaml

from data_contracts.checks.validation import validate_site
from data_contracts.study import load_study

CITIES = ["Zürich", "New York", "São Paulo"]
FEATURES = {
    "age": {"min": 0, "max": 110},
    "income": {"type": "number"},
    "city": {"values": CITIES},
    "grade": {"values": [1, 2, 3]},
}


def patients(rows=60, seed=0):
    """As validation should return it."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.normal(60, 10, rows).round(1),
            "income": rng.normal(2000, 3000, rows).round(2),
            "city": rng.choice(CITIES, rows),
            "grade": rng.integers(1, 4, rows),
            "died": rng.integers(0, 2, rows).astype(float),
        }
    )


def followed(rows=100, seed=0):
    """Patients with the days to their death or their last contact, of whom about half reach a year."""
    event, lost = np.random.default_rng(seed + 100).exponential(1000, (2, rows)).round()
    table = patients(rows, seed).drop(columns="died")
    return table.assign(days=np.minimum(event, lost), died=(event <= lost).astype(int))


def csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def with_cell(table, rows, column, value):
    changed = table.astype({column: object})
    changed.loc[rows, column] = value
    return changed


def write(path, content):
    """A table as CSV, text as UTF-8, or bytes."""
    content = csv(content) if isinstance(content, pd.DataFrame) else content
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def write_study(folder, sites, **settings):
    study = {"outcome": "died", "model": "model.skops", "features": FEATURES, "sites": sites} | settings
    return write(folder / "study.yaml", yaml.safe_dump(study, sort_keys=False))


def deliver(folder, content=None, *, study=None, show_values=False, **site):
    """Validate the site 'turin', which has these settings and has sent this content."""
    site = {"role": "complete", "path": "turin.csv", "min_rows": 1} | site
    if content is not None:
        write(folder / site["path"], content)
    others = {} if site["role"] == "complete" else {"leeds": {"role": "complete", "path": "leeds.csv"}}
    path = write_study(folder, {"turin": site} | others, **(study or {}))
    return validate_site(load_study(path), "turin", show_values=show_values)


def kept(delivery):
    assert [problem.text() for problem in delivery.report.problems] == []
    return delivery.table


def refusal(delivery):
    assert delivery.table is None
    return "\n".join(problem.text() for problem in delivery.report.problems)


def notes(delivery):
    return [note.message for note in delivery.report.notes]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(table=None, sheets=None, **options):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, sheet in (sheets or {"Sheet1": table}).items():
            sheet.to_excel(writer, sheet_name=name, index=False, **options)
    return buffer.getvalue()


def cells_of(table):
    """By row and column, from 0."""
    rows = [list(table), *table.astype(object).to_numpy().tolist()]
    return {(r, c): value for r, row in enumerate(rows) for c, value in enumerate(row)}


def xls(cells, formats=None, merged=(), sheets=("Data",)):
    """`formats` are by cell. A merge is its first and last row, and its first and last column."""
    book, buffer = xlwt.Workbook(), io.BytesIO()
    styles = {place: xlwt.easyxf(num_format_str=code) for place, code in (formats or {}).items()}
    for sheet in map(book.add_sheet, sheets):
        for place, value in cells.items():
            sheet.write(*place, value, styles.get(place, xlwt.Style.default_style))
        for merge in merged:
            sheet.merge(*merge)
    book.save(buffer)
    return buffer.getvalue()


def xlsb(cells, formats=None, merged=()):
    """As `xls`, from the records of the specification MS-XLSB."""

    def record(kind, body=b""):
        return b"".join(bytes([n] if n < 128 else [n & 127 | 128, n >> 7]) for n in (kind, len(body))) + body

    def text(word):
        return struct.pack("<I", len(word)) + word.encode("utf-16-le")

    def styles(kind, numbers):
        entries = b"".join(record(47, struct.pack("<HH12x", 0, number)) for number in numbers)
        return record(kind, struct.pack("<I", len(numbers))) + entries + record(kind + 1)

    codes = dict(enumerate((formats or {}).values(), 164))
    style_of = {place: index for index, place in enumerate(formats or {}, 1)}
    named = b"".join(record(44, struct.pack("<H", number) + text(code)) for number, code in codes.items())
    named = record(615, struct.pack("<I", len(codes))) + named + record(616)
    sheet = record(129) + record(148, bytes(16)) + record(145)
    for (row, column), value in sorted(cells.items()):
        start = struct.pack("<II", column, style_of.get((row, column), 0))
        sheet += record(0, struct.pack("<I13x", row))
        is_text = isinstance(value, str)
        sheet += record(6, start + text(value)) if is_text else record(5, start + struct.pack("<d", value))
    sheet += record(146) + b"".join(record(176, struct.pack("<4I", *merge)) for merge in merged) + record(130)
    link = '<Relationships><Relationship Id="rId1" Target="worksheets/sheet1.bin"/></Relationships>'
    parts = {
        "workbook.bin": record(156, bytes(8) + text("rId1") + text("Data")) + record(144) + record(157),
        "_rels/workbook.bin.rels": link,
        "styles.bin": named + styles(626, [9]) + styles(617, [0, *codes]),
        "worksheets/sheet1.bin": sheet,
    }
    return zipped(**{f"xl/{name}": part for name, part in parts.items()})


def statistical(writer, table, folder, **options):
    getattr(pyreadstat, writer)(table, folder / "written", **options)
    return (folder / "written").read_bytes()


def r_data(writer, content, folder, **options):
    """rdata does not write pandas' own type for text."""

    def plain(table):
        return table.astype(dict.fromkeys(table.select_dtypes("str"), "string[python]"))

    content = {k: plain(t) for k, t in content.items()} if isinstance(content, dict) else plain(content)
    getattr(rdata, writer)(folder / "written", content, **options)
    return (folder / "written").read_bytes()


def for_r(table):
    return table.astype({"city": "category", "grade": "Int32"})


def repacked(content, change):
    """A workbook whose parts' names and contents are changed by a function."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return zipped(**dict(change(name, archive.read(name)) for name in archive.namelist()))


def _arrow(writer, table, **options):
    buffer, table = io.BytesIO(), pa.Table.from_pandas(table)
    with writer(buffer, table.schema, **options) as file:
        file.write_table(table)
    return buffer.getvalue()


def _written(write_to):
    write_to(buffer := io.BytesIO())
    return buffer.getvalue()


def _encoded(table, text):
    encodings = {"city": text, "age": "BYTE_STREAM_SPLIT", "grade": "DELTA_BINARY_PACKED"}
    return table.to_parquet(use_dictionary=False, column_encoding=encodings, data_page_version="2.0")


def _grouped(table, marks):
    text = table["income"].map(lambda value: f"{value:,.2f}".translate(str.maketrans(",.", marks)))
    return table.assign(income=text)


def _labelled(writer, table, folder):
    codes = table.assign(city=table["city"].map(CITIES.index) + 1)
    return statistical(writer, codes, folder, variable_value_labels={"city": dict(enumerate(CITIES, 1))})


def _shouted(table):
    return table.assign(city=" " + table["city"].str.upper() + " ").rename(columns=lambda n: f" {n.title()} ")


# Each gives the bytes of a table, using the folder for scratch files.
FORMS = {
    "plain": lambda t, _: csv(t),
    "gzip": lambda t, _: gzip.compress(csv(t).encode()),
    "zip": lambda t, _: zipped(**{"a/t.csv": csv(t), "__MACOSX/a/._t.csv": "x", "README.txt": "Hello"}),
    "parquet": lambda t, _: t.to_parquet(),
    "parquet categories": lambda t, _: t.astype(
        {"city": "category", "grade": "Int8", "died": bool}
    ).to_parquet(),
    "parquet singles": lambda t, _: t.astype({"age": "float32", "grade": "category"}).to_parquet(),
    "parquet text": lambda t, _: t.astype(str).to_parquet(),
    "parquet delta": lambda t, _: _encoded(t, "DELTA_BYTE_ARRAY"),
    "parquet delta lengths": lambda t, _: _encoded(t, "DELTA_LENGTH_BYTE_ARRAY"),
    "feather": lambda t, _: _arrow(
        pa.ipc.new_file, for_r(t), options=pa.ipc.IpcWriteOptions(compression="lz4")
    ),
    "arrow stream": lambda t, _: _arrow(pa.ipc.new_stream, t),
    "feather of polars": lambda t, _: _written(pl.from_pandas(for_r(t)).write_ipc),
    "stream of polars": lambda t, _: _written(pl.from_pandas(t).write_ipc_stream),
    "json with a schema": lambda t, _: t.to_json(orient="table"),
    "json lines": lambda t, _: t.assign(more=[{"a": 1}] * len(t)).to_json(orient="records", lines=True),
    "json indented": lambda t, _: t.to_json(orient="records", indent=2, force_ascii=False).encode("utf-16"),
    "json in cp1252": lambda t, _: t.to_json(orient="records", force_ascii=False).encode("cp1252"),
    "rds": lambda t, f: r_data("write_rds", for_r(t), f),
    "rds as text": lambda t, f: r_data("write_rds", t, f, file_format="ascii", compression=None),
    "rdata": lambda t, f: r_data("write_rda", {"codes": t[["grade"]], "rows": t}, f, compression="xz"),
    "bzip2": lambda t, _: bz2.compress(csv(t).encode(), 1),
    "excel with backslashes": lambda t, _: repacked(
        workbook(t), lambda n, part: (n.replace("/", "\\"), part)
    ),
    "header of two rows": lambda t, _: "age,At entry,,,died\n,income,city,grade,\n" + csv(t, header=False),
    "excel": lambda t, _: workbook(t),
    "xls": lambda t, _: xls(cells_of(t)),
    "xlsb": lambda t, _: xlsb(cells_of(t)),
    "excel at B3": lambda t, _: workbook(t, startrow=2, startcol=1),
    "excel text": lambda t, _: workbook(t.astype(str)),
    "excel with a cover": lambda t, _: workbook(
        sheets={"About": pd.DataFrame({"age": ["years"]}), "Data": t}
    ),
    "zipped excel": lambda t, _: zipped(**{"t.xlsx": workbook(t)}),
    "spss": lambda t, f: statistical("write_sav", t, f),
    "spss labels": lambda t, f: _labelled("write_sav", t, f),
    "gzipped spss": lambda t, f: gzip.compress(statistical("write_sav", t, f)),
    "stata": lambda t, f: statistical("write_dta", t, f),
    "stata labels": lambda t, f: _labelled("write_dta", t, f),
    "sas transport": lambda t, f: statistical("write_xport", t, f),
    "byte-order mark": lambda t, _: csv(t).encode("utf-8-sig"),
    "utf-16": lambda t, _: csv(t, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda t, _: csv(t).encode("utf-16-be"),
    "cp1252": lambda t, _: csv(t).encode("cp1252"),
    "mac roman": lambda t, _: csv(t, lineterminator="\r").encode("mac_roman"),
    "decomposed accents": lambda t, _: unicodedata.normalize("NFD", csv(t)),
    "crlf": lambda t, _: csv(t, lineterminator="\r\n"),
    "no final line ending": lambda t, _: csv(t).rstrip(),
    "semicolons and decimal commas": lambda t, _: csv(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t, _: csv(t, decimal=","),
    "bars": lambda t, _: csv(t, sep="|"),
    "spaces": lambda t, _: csv(t, sep=" "),
    "spaces before quotes": lambda t, _: csv(t, quoting=1).replace('","', '", "'),
    "sep line": lambda t, _: "sep=^\n" + csv(t, sep="^"),
    "thousands commas": lambda t, _: csv(_grouped(t, ",.")),
    "thousands points": lambda t, _: csv(_grouped(t, ".,"), sep=";", decimal=","),
    "thousands spaces": lambda t, _: csv(_grouped(t, "\u202f,"), sep=";", decimal=","),
    "thousands apostrophes": lambda t, _: csv(_grouped(t, "'.")),
    "formulas of text": lambda t, _: csv(t.assign(age='="' + t["age"].astype(str) + '"')),
    "title and notes": lambda t, _: f"Export, by age; 2026\n\n{csv(t)}\nSource: registry, 2026\n(60 rows)\n",
    "padded title and notes": lambda t, _: f"Export,,,,\n,,,,\n{csv(t)}Checked by,AB,,,\n",
    "table at B3": lambda t, _: ",,,,,\n" * 2 + "".join(f",{line}\n" for line in csv(t).splitlines()),
    "empty rows": lambda t, _: csv(t).replace("\n", "\n\n,,,,\n  \n", 9),
    "units under the header": lambda t, _: csv(t).replace("\n", "\nyears,EUR,,,\n", 1),
    "two rows of labels": lambda t, _: csv(t).replace("\n", "\nAge?,Pay?,,,\nyears,EUR,,,\n", 1),
    "a year in the upper header": lambda t, _: (
        "age,2026,,,died\n,income,city,grade,\n" + csv(t, header=False)
    ),
    "rds of a list": lambda t, f: r_data("write_rds", {"rows": t}, f),
    "joined files": lambda t, _: csv(t[:20]) + csv(t[20:]),
    "separator ends rows": lambda t, _: csv(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "separator ends header": lambda t, _: csv(t).replace("\n", ",\n", 1),
    "unnamed index": lambda t, _: csv(t, index=True),
    "R's row names": lambda t, _: csv(
        t.set_axis(t.index.astype(str)), index=True, index_label=False, quoting=2
    ),
    "extra columns": lambda t, _: csv(t.assign(comment='two\nlines, "quoted"', empty=None).iloc[:, ::-1]),
    "case and spaces": lambda t, _: csv(_shouted(t)),
    "codes as decimals": lambda t, _: csv(t.astype({"grade": float})),
}


def consortium(folder):
    """A complete site, a partial one in another locale, and a target."""
    write(folder / "leeds.csv", patients(80, 1))
    write(folder / "turin.csv", csv(patients(90, 2).drop(columns="income"), sep=";", decimal=","))
    write(folder / "registry.parquet", patients(100, 3).drop(columns="died").to_parquet())
    return {
        "leeds": {"role": "complete", "path": "leeds.csv"},
        "turin": {"role": "partial", "path": "turin.csv", "missing": ["income"]},
        "registry": {"role": "target", "path": "registry.parquet"},
    }
