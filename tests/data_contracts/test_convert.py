"""Numbers, gaps, categories, and the settings with which a site's codes become the study's."""

import numpy as np
import pandas as pd
import pytest

from tests.data_contracts.helpers import csv, deliver, kept, notes, patients, refusal, workbook, write

NULLABLE = {"nullable": True}


def column(folder, cells, spec=NULLABLE, other="1", sep=";", **site):
    table = pd.DataFrame({"x": cells, "died": other})
    return deliver(folder, csv(table, sep=sep), study={"features": {"x": spec}}, **site)


def values(delivery):
    return [None if pd.isna(value) else value for value in kept(delivery)["x"]]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1 234", "12'345.5", "12,34,567"], [1234, 12345.5, 1234567]),
        (["−3", "+4", " 5 ", "'6", "1E3", ".5", "7."], [-3, 4, 5, 6, 1000, 0.5, 7]),
        (["1,5e-2", ",5"], [0.015, 0.5]),
        (["TRUE", "false"], [1, 0]),
        (["1", "", "NA", "NULL", ".", "?", "#N/A", "n/a", "NaN", "None", ".A"], [1] + [None] * 10),
    ],
)
def test_numbers_are_read_as_they_were_meant(tmp_path, cells, expected):
    assert values(column(tmp_path, cells)) == expected


@pytest.mark.parametrize(
    "cell", ["12%", "<5", "1,2,3", "1.2.3", "12 34", "5 kg", "1_000", "0x10", "-", '70"']
)
def test_other_text_is_no_number(tmp_path, cell):
    assert "'x' is not a number in 1 of 3 rows (first: 3)" in refusal(column(tmp_path, ["1", cell, "2"]))


@pytest.mark.parametrize(
    ("cells", "sep"),
    [
        (["1,234", "987"], ","),
        (["1,234", "987"], ";"),
        (["1.234", "987"], ";"),
        (["1,234", "2,5", "2.5"], ";"),
        ([f"{n}.250" for n in range(1, 12)] + ["987"], "\t"),
        ([f"{n}.250" for n in range(1, 12)] + ["2,5"], ","),
    ],
)
def test_a_number_with_two_readings_is_refused(tmp_path, cells, sep):
    text = refusal(column(tmp_path, cells, sep=sep))
    assert "'x' is ambiguous" in text
    assert "sites.turin.decimal" in text


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"decimal": ","}, 1.234),
        ({"decimal": "."}, 1234),
        ({"other": "0,5"}, 1.234),
        ({"other": "0.5"}, 1234),
    ],
)
def test_the_setting_or_another_column_settles_the_decimal_mark(tmp_path, settings, expected):
    assert values(column(tmp_path, ["1,234"], **settings)) == [expected]


def test_three_decimals_in_an_ordinary_csv_are_decimals(tmp_path):
    assert values(column(tmp_path, ["1.234", "2.500"], sep=",")) == [1.234, 2.5]


def test_a_stated_decimal_mark_is_held_to(tmp_path):
    assert "is not a number" in refusal(column(tmp_path, ["2,5", "2.5"], decimal=","))


def test_a_workbook_may_mix_numbers_and_text(tmp_path):
    table = pd.DataFrame({"x": [1.234, "2,5", "NA", 3], "died": 1})
    assert values(deliver(tmp_path, workbook(table), study={"features": {"x": NULLABLE}})) == [
        1.234,
        2.5,
        None,
        3,
    ]


@pytest.mark.parametrize(
    ("declared", "cells", "expected"),
    [
        (["None", "NA", "Some"], ["None", "NA", "some", "NULL", ""], ["None", "NA", "Some", None, None]),
        ([1, 2], ["1", "1.0", "2,00", " 02"], [1, 1, 2, 2]),
        (["1", "2", "3+"], ["1.0", "3+"], ["1", "3+"]),
        (["1.1", "1.10"], ["1.10", "1.1"], ["1.10", "1.1"]),
        (["a", "A"], ["A", " a"], ["A", "a"]),
        ([0, 0.5], ["0,5", "0"], [0.5, 0]),
        ([False, True], ["TRUE", "0", ""], [True, False, None]),
        ([0, 1], ["TRUE", "false"], [1, 0]),
    ],
)
def test_categories_come_out_as_declared(tmp_path, declared, cells, expected):
    assert values(column(tmp_path, cells, {"values": declared} | NULLABLE)) == expected


def test_the_word_none_is_not_dropped_from_a_category_that_forgot_it(tmp_path):
    assert "is none of 'Some', 'Most'" in refusal(
        column(tmp_path, ["Some", "None", "Most"], {"values": ["Some", "Most"]})
    )


@pytest.mark.parametrize(
    ("cells", "expected"),
    [(["1", "2.0"], [1, 2]), (["01", "1"], ["01", "1"]), (["b ", "None"], ["b", "None"]), (["TRUE"], [True])],
)
def test_undeclared_categories_come_out_as_found(tmp_path, cells, expected):
    found = values(column(tmp_path, cells, "category"))
    assert (found, type(found[0])) == (expected, type(expected[0]))


def test_undeclared_categories_in_two_spellings_are_refused(tmp_path):
    assert "in another way in 1 of 3 rows (first: 3)" in refusal(
        column(tmp_path, ["a", "A", "a"], "category")
    )


def test_an_outcome_without_a_type_is_numbers_or_classes(tmp_path):
    assert kept(column(tmp_path, ["1", "2"], other=["no", "yes"]))["died"].tolist() == ["no", "yes"]
    assert "'died' is not a number" in refusal(column(tmp_path, ["1"] * 3, other=["2.5", "high", "3"]))
    study = {"features": ["x"], "classes": ["no", "yes"]}
    assert kept(deliver(tmp_path, "x,died\n1,YES\n", study=study))["died"].tolist() == ["yes"]


def test_columns_names_a_file_without_a_header(tmp_path):
    table = patients()
    for content in (
        csv(table, header=False),
        csv(table),
        workbook(table, header=False, startrow=2, startcol=1),
    ):
        pd.testing.assert_frame_equal(kept(deliver(tmp_path, content, columns=list(table))), table)
    assert "`columns` lists 4 names" in refusal(
        deliver(tmp_path, csv(table, header=False), columns=list(table)[1:])
    )


def test_a_table_without_a_header_may_have_a_title_and_a_margin(tmp_path):
    rows = "".join(f",{line}\n" for line in csv(patients(), header=False).splitlines())
    delivery = deliver(tmp_path, f"Heart data, 1988\n\n{rows}", columns=list(patients()))
    pd.testing.assert_frame_equal(kept(delivery), patients())


def test_columns_does_not_overrule_a_header_in_another_order(tmp_path):
    names = ["income", "age", "city", "grade", "died"]
    assert "names in another order" in refusal(deliver(tmp_path, patients(), columns=names))


def test_rename_may_swap_columns(tmp_path):
    swap = {"age": "income", "income": "age"}
    pd.testing.assert_frame_equal(
        kept(deliver(tmp_path, patients().rename(columns=swap), rename=swap)), patients()
    )


def test_a_rename_that_finds_nothing_draws_a_warning(tmp_path):
    assert (
        "no column 'eta' to rename" in deliver(tmp_path, patients(), rename={"eta": "age"}).report.warnings[0]
    )


def test_recode_maps_each_value_once(tmp_path):
    recode = {"x": {1: 2, 2: 1, "m": 1, 9: None}}
    delivery = column(tmp_path, ["1.0", "2", "M", "9", "3"], {"values": [1, 2, 3]} | NULLABLE, recode=recode)
    assert values(delivery) == [2, 1, 1, None, 3]
    assert [note.count for note in delivery.report.notes if note.kind == "recoded"] == [4]
    assert "'x': changed by `recode` in fewer than 11 cells" in notes(delivery)


@pytest.mark.parametrize("recode", [{"died": "num > 0"}, {"died": "num>=1"}, {"died": "num != 0"}])
def test_an_outcome_may_be_a_comparison_whose_gaps_stay_gaps(tmp_path, recode):
    text = "x,num\n1,0\n2,3\n3,?\n4,-9\n"
    site = {"recode": recode, "missing_codes": {"num": -9}, "max_incomplete": 0.5}
    delivery = deliver(tmp_path, text, study={"features": ["x"]}, **site)
    assert kept(delivery).to_dict("list") == {"x": [1, 2], "died": [0, 1]}


def test_codes_are_taken_out_before_scale_and_ranges_hold_after(tmp_path):
    site = {"scale": {"x": 100}, "missing_codes": [-4, "refused"], "recode": {"x": {"tall": 105}}}
    delivery = column(
        tmp_path, ["1.1", "-4.0", "Refused", "tall"], {"min": 50, "max": 110} | NULLABLE, **site
    )
    assert values(delivery) == [110, None, None, 105]
    fahrenheit = {"x": {"factor": 5 / 9, "offset": -160 / 9}}
    np.testing.assert_allclose(values(column(tmp_path, ["212", "98.6"], scale=fahrenheit)), [100, 37])


def test_settings_may_use_the_files_name_for_a_column(tmp_path):
    site = {"rename": {"Größe": "x"}, "scale": {"Größe": 2}, "missing_codes": {"Größe": [0]}}
    assert values(
        deliver(tmp_path, "GRÖSSE,died\n3,1\n0,1\n", study={"features": {"x": NULLABLE}}, **site)
    ) == [6, None]


def test_a_code_for_all_columns_spares_declared_values_and_clusters(tmp_path):
    study = {"features": {"x": {"values": [1, 9]}, "z": NULLABLE}, "cluster": "id"}
    table = kept(deliver(tmp_path, "id,x,z,died\n9,9,9,1\n7.0,1,2,1\n", study=study, missing_codes=[9]))
    assert table.fillna(-1).to_dict("list") == {"x": [9, 1], "z": [-1, 2], "died": [1, 1], "id": ["9", "7"]}


def test_clusters_have_one_label_in_any_format(tmp_path):
    study = {"features": ["x"], "cluster": "id"}
    for labels in ([2**60, 2**60 + 1], pd.to_datetime(["2026-01-31", "2026-02-01"]), [1.0, 2.0]):
        table = pd.DataFrame({"x": 1.0, "died": 0.0, "id": labels})
        text, binary = (kept(deliver(tmp_path, c, study=study))["id"] for c in (table, table.to_parquet()))
        assert text.tolist() == binary.tolist()
        assert text.nunique() == 2


def test_where_picks_a_sites_rows_and_judges_only_those(tmp_path):
    pooled = pd.concat([patients(5).assign(land="UK", age="bad"), patients().assign(land=["NO", " na"] * 30)])
    delivery = deliver(tmp_path, pooled, where={"Land": ["NO", "NA", "SE"]})
    pd.testing.assert_frame_equal(kept(delivery), patients())
    assert (delivery.row_numbers[0], delivery.report.rows_read) == (7, 60)
    assert "no row has 'SE'" in delivery.report.warnings[0]
    assert "Check sites.turin.where" in refusal(deliver(tmp_path, pooled, where={"land": "SE"}))
    assert "Did you mean 'land'" in refusal(deliver(tmp_path, pooled, where={"lands": "NO"}))


def test_sheet_is_a_name_or_a_position(tmp_path):
    content = workbook(sheets={"2025": patients(seed=1), "New data": patients()})
    for sheet, seed in [(2025, 1), ("new data", 0), (1, 1), (2, 0)]:
        pd.testing.assert_frame_equal(kept(deliver(tmp_path, content, sheet=sheet)), patients(seed=seed))
    assert "Did you mean 'New data'" in refusal(deliver(tmp_path, content, sheet="New date"))


def test_files_of_a_list_or_glob_are_stacked_by_name_each_in_its_own_dialect(tmp_path):
    table = patients()
    write(tmp_path / "d" / "2.csv", csv(table[20:40].iloc[:, ::-1], sep=";", decimal=","))
    write(tmp_path / "d" / "1.csv", table[:20])
    write(tmp_path / "d" / "~$1.csv", "Excel's lock file")
    write(tmp_path / "e [1].parquet", table[40:].to_parquet())
    delivery = deliver(tmp_path, path=["e [1].parquet", "d/*.csv", "d/1.csv"])
    pd.testing.assert_frame_equal(kept(delivery), table)
    assert delivery.report.files == ("d/1.csv", "d/2.csv", "e [1].parquet")
    write(tmp_path / "d" / "3.csv", table[:20])
    assert (
        "d/1.csv and d/3.csv seem to have the same rows" in deliver(tmp_path, path="d/*").report.warnings[0]
    )
