"""Merged cells, percentages, other sheets, and cells far from the table."""

import io
import re
import struct

import openpyxl
import pandas as pd
import pytest

from data_contracts.readers.binary_workbooks import survey_xlsb
from tests.data_contracts.helpers import (
    cells_of,
    deliver,
    kept,
    notes,
    patients,
    refusal,
    repacked,
    statistical,
    workbook,
    xls,
    xlsb,
    zipped,
)


def edited(table, edit, **options):
    book, buffer = openpyxl.load_workbook(io.BytesIO(workbook(table, **options))), io.BytesIO()
    edit(book.active)
    book.save(buffer)
    return buffer.getvalue()


def ods(rows):
    """Each row is its cells' XML."""
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    table = "".join(row if row.startswith("<table:table-row") else ods_row(row) for row in rows)
    body = f'<office:spreadsheet><table:table table:name="Data">{table}</table:table></office:spreadsheet>'
    content = f"<office:document-content {spaces}><office:body>{body}</office:body></office:document-content>"
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(**{"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def ods_row(cells, repeated=1):
    return f'<table:table-row table:number-rows-repeated="{repeated}">{cells}</table:table-row>'


def ods_cell(value, kind="float", more=""):
    typed = f'office:value-type="{kind}" office:{"string-" * (kind == "string")}value="{value}"'
    return f"<table:table-cell {typed} {more}/>"


ODS_HEADER = ods_cell("age", "string") + ods_cell("died", "string")


def test_a_cell_merged_over_rows_counts_in_each(tmp_path):
    table = patients().assign(pid=[str(row // 2) for row in range(60)])

    def merge(sheet):
        for row in range(4, 64, 2):
            sheet.merge_cells(f"G{row}:G{row + 1}")

    delivery = deliver(tmp_path, edited(table, merge, startrow=2, startcol=1), study={"cluster": "pid"})
    pd.testing.assert_frame_equal(kept(delivery), table)
    assert any(note.startswith("30 merged cells") for note in notes(delivery))


def test_merged_cells_and_percentages_are_found_in_ods_too(tmp_path):
    merged = ods_cell(50, more='table:number-rows-spanned="2"') + ods_cell(0)
    rows = [
        ODS_HEADER,
        merged,
        "<table:covered-table-cell/>" + ods_cell(1),
        ods_cell(0.6, "percentage") + ods_cell(1),
    ]
    delivery = deliver(tmp_path, ods(rows), study={"features": ["age"]})
    assert kept(delivery)["age"].tolist() == [50, 50, 0.6]
    assert "percentages as fractions" in delivery.report.warnings[0]


def test_a_header_may_span_two_rows(tmp_path):
    def add_heading(sheet):
        sheet["A1"], sheet["B1"], sheet["E1"] = "age", "At entry", "died"
        for cells in ("A1:A2", "B1:D1", "E1:E2"):
            sheet.merge_cells(cells)

    delivery = deliver(tmp_path, edited(patients(), add_heading, startrow=1))
    pd.testing.assert_frame_equal(kept(delivery), patients())


@pytest.mark.parametrize("code", ["0%", "0.0%"])
def test_one_percentage_among_plain_numbers_draws_a_warning(tmp_path, code):
    def type_percent(sheet):
        sheet["B5"].value, sheet["B5"].number_format = 0.591, code
        sheet["B6"].number_format = '0.0"%"'  # only shown with the sign

    (warning,) = deliver(tmp_path, edited(patients(), type_percent, startcol=1)).report.warnings
    assert "'age' seems to have percentages" in warning
    assert "1 of 60 rows (first: 5)" in warning


def test_another_sheet_with_most_of_the_columns_draws_a_warning(tmp_path):
    content = workbook(
        sheets={"2025": patients(), "2026": patients(seed=1).rename(columns={"age": "Age (y)"})}
    )
    assert "'2026' has many of the study's columns" in deliver(tmp_path, content).report.warnings[0]
    named = deliver(tmp_path, content, sheet="2025")
    assert (named.report.warnings, "1 other sheet: '2026'" in notes(named)) == ((), True)


@pytest.mark.parametrize(("cell", "span"), [("XFD1048576", "16,384 columns"), ("Z1048576", "26 columns")])
def test_a_far_cell_in_a_small_workbook_is_refused(tmp_path, cell, span):
    content = edited(patients(), lambda sheet: sheet.__setitem__(cell, 1))
    assert f"1,048,576 rows and {span}" in refusal(deliver(tmp_path, content))
    requoted = repacked(content, lambda name, part: (name, re.sub(rb' r="(\w+)"', rb" r='\1'", part)))
    assert f"1,048,576 rows and {span}" in refusal(deliver(tmp_path, requoted))


def test_a_far_cell_is_refused_in_the_other_formats(tmp_path):
    far = '<table:table-cell table:number-columns-repeated="99"/>' + ods_cell(1)
    content = ods([ODS_HEADER, ods_row("<table:table-cell/>", 199_998), far])
    assert "200,000 rows and 100 columns" in refusal(deliver(tmp_path, content))
    for writer in (xls, xlsb):
        content = writer(cells_of(patients()) | {(65_535, 255): 1})
        assert "'Data' spans 65,536 rows and 256 columns" in refusal(deliver(tmp_path, content))


def test_sheets_that_are_loaded_together_share_the_limit(tmp_path):
    content = xls(cells_of(patients()) | {(19_999, 255): 1}, sheets=["One", "Two"])
    assert "with the other sheets is past the limit" in refusal(deliver(tmp_path, content, sheet="One"))


@pytest.mark.parametrize("writer", [xls, xlsb])
def test_merged_cells_and_percentages_are_found_in_the_binary_formats(tmp_path, writer):
    table = pd.DataFrame({"died": [0, 1, 1, 0], "age": [50, 50, 0.6, 70]})
    cells = {place: value for place, value in cells_of(table).items() if place != (2, 1)}
    content = writer(cells, formats={(3, 1): "0.0%", (4, 1): '0"%"'}, merged=[(1, 2, 1, 1)])
    delivery = deliver(tmp_path, content, study={"features": ["age"]})
    assert kept(delivery)["age"].tolist() == [50, 50, 0.6, 70]
    (warning,) = delivery.report.warnings
    assert re.search(r"percentages as fractions.* 1 of 4 rows \(first: 4\)", warning)


@pytest.mark.parametrize(
    ("writer", "code", "noted"), [("write_xport", "PERCENT8.1", 1), ("write_sav", "PCT8.1", 0)]
)
def test_a_column_that_is_shown_a_hundred_times_larger_is_noted(tmp_path, writer, code, noted):
    delivery = deliver(tmp_path, statistical(writer, patients(), tmp_path, variable_format={"age": code}))
    pd.testing.assert_frame_equal(kept(delivery), patients())
    assert notes(delivery).count("'age' has a percent format: 50% is read as 0.5") == noted


def test_short_cells_of_xlsb_follow_one_another():
    row, cell = struct.pack("<BBI", 0, 4, 6), struct.pack("<BBIId", 5, 16, 2, 0, 1.0)
    blank, short = struct.pack("<BBI", 12, 4, 1), struct.pack("<BBId", 16, 12, 1, 0.5)
    survey = survey_xlsb(row + cell + blank + short, percent={1})
    assert (survey.height, survey.width, survey.filled, survey.percent) == (7, 5, 2, {4: [6]})


@pytest.mark.parametrize("cut", ["workbook.bin", "styles.bin", "sheet1.bin"])
def test_a_cut_part_of_xlsb_is_damage(tmp_path, cut):
    content = repacked(xlsb(cells_of(patients())), lambda n, part: (n, part[:9] if n.endswith(cut) else part))
    assert "truncated or damaged" in refusal(deliver(tmp_path, content))


def test_a_far_cell_that_does_not_state_its_place_is_refused(tmp_path):
    def with_row(cells):
        row = b'<row r="1048576">' + cells + b"</row></sheetData>"
        return repacked(workbook(patients()), lambda name, part: (name, part.replace(b"</sheetData>", row)))

    assert "rows and 90 columns" in refusal(deliver(tmp_path, with_row(b"<c/>" * 89 + b"<c><v>1</v></c>")))
    assert len(kept(deliver(tmp_path, with_row(b'<c r="CZ1048576" s="0"></c>')))) == 60


def test_hidden_rows_are_read_with_a_warning(tmp_path):
    in_xlsx = edited(patients(3), lambda sheet: setattr(sheet.row_dimensions[3], "hidden", True))
    row = ods_row(ods_cell(50) + ods_cell(0))
    in_ods = ods([ODS_HEADER, row, row.replace(">", ' table:visibility="filter">', 1), row])
    for content in (in_xlsx, in_ods):
        delivery = deliver(tmp_path, content, study={"features": ["age"]})
        assert (len(kept(delivery)), "hidden (first: 3)" in delivery.report.warnings[0]) == (3, True)


def test_a_formula_without_its_result_is_no_gap(tmp_path):
    content = edited(patients(), lambda sheet: sheet.__setitem__("A5", "=A4+1"))
    assert "'age' has a formula without its result in 1 row (first: 5)" in refusal(deliver(tmp_path, content))


def test_equal_percentages_that_ods_stores_once_all_count(tmp_path):
    rows = [ODS_HEADER, ods_cell(50) + ods_cell(0), ods_row(ods_cell(0.5, "percentage") + ods_cell(1), 3)]
    assert "3 of 4 rows" in deliver(tmp_path, ods(rows), study={"features": ["age"]}).report.warnings[0]
