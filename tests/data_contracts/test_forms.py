"""One table gives the same rows, however a site saved it."""

import csv as csv_module
import gzip
import io
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from data_contracts.readers import blocks, read_file
from data_contracts.readers.cells import Request
from data_contracts.study.settings import Reading
from tests.data_contracts.helpers import (
    CITIES,
    FORMS,
    csv,
    deliver,
    kept,
    notes,
    patients,
    r_data,
    refusal,
    statistical,
    with_cell,
    workbook,
    write,
)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_bytes_of_the_clean_table(tmp_path, form):
    table = patients()
    delivery = deliver(tmp_path, FORMS[form](table, tmp_path))
    pd.testing.assert_frame_equal(kept(delivery), table, check_exact=True)
    assert delivery.table.to_parquet() == deliver(tmp_path, table).table.to_parquet()
    assert delivery.report.warnings == ()
    assert delivery.report.dropped_rows == 0


@pytest.mark.parametrize(
    ("encoding", "values"),
    [
        ("cp1250", ["Łódź", "Plzeň"]),
        ("cp1251", ["да", "нет"]),
        ("cp1253", ["ναι", "όχι"]),
        ("cp1254", ["Muğla", "Eskişehir"]),
        ("cp932", ["男性", "表示"]),
        ("gbk", ["北京", "上海"]),
    ],
)
def test_the_code_page_is_the_one_that_spells_the_declared_values(tmp_path, encoding, values):
    table = pd.DataFrame({"place": values * 3, "died": 1.0})
    delivery = deliver(
        tmp_path, csv(table).encode(encoding), study={"features": {"place": {"values": values}}}
    )
    pd.testing.assert_frame_equal(kept(delivery), table)


def test_a_guessed_code_page_draws_a_warning_that_the_setting_silences(tmp_path):
    content, study = "place,died\nŁódź,1\nKraków,0\n".encode("cp1250"), {"features": {"place": "category"}}
    assert "sites.turin.encoding" in deliver(tmp_path, content, study=study).report.warnings[0]
    settled = deliver(tmp_path, content, study=study, encoding="cp1250")
    assert (kept(settled)["place"].tolist(), settled.report.warnings) == (["Łódź", "Kraków"], ())


def test_what_was_detected_and_ignored_is_counted(tmp_path):
    text = "Title\n" + csv(patients().assign(x=1), sep=";", decimal=",").replace("\n", "\n\n", 2) + "A note\n"
    assert notes(deliver(tmp_path, text.encode("cp1252"))) == [
        "encoding: cp1252",
        "separator: semicolon",
        "1 row above the header",
        "1 row of notes under the table",
        "2 rows left empty",
        "1 column that the study does not need",
        "'age': a decimal comma or points between thousands in 60 cells",
        "'income': a decimal comma or points between thousands in 60 cells",
        "'died': a decimal comma or points between thousands in 60 cells",
    ]


def test_rows_are_numbered_as_a_spreadsheet_shows_them(tmp_path):
    table = patients(3).assign(comment="two\nlines")
    assert deliver(tmp_path, "Title\n\n" + csv(table)).row_numbers.tolist() == [4, 5, 6]
    assert deliver(tmp_path, workbook(table, startrow=2, startcol=1)).row_numbers.tolist() == [4, 5, 6]
    assert deliver(tmp_path, table.to_parquet()).row_numbers.tolist() == [1, 2, 3]


def test_a_row_of_totals_is_left_out_with_a_warning(tmp_path):
    table = patients().drop(columns=["city", "grade"])
    text = (
        csv(table.set_axis([f"P{i}" for i in table.index]), index=True)
        + "Mean,60.1,2000.5,0.5\nSD,9,2900,0.5\n"
    )
    delivery = deliver(tmp_path, text, study={"features": ["age", "income"]})
    pd.testing.assert_frame_equal(kept(delivery), table)
    assert "2 rows of totals (first: 62, 63)" in delivery.report.warnings[0]


def test_a_last_row_that_only_sounds_like_a_total_is_kept(tmp_path):
    named = deliver(tmp_path, "name,age,died\nAda,50,0\nBo,60,1\nMax,70,1\n", study={"features": ["age"]})
    assert len(kept(named)) == 3
    study = {"features": {"health": {"values": ["Good", "Average"]}}}
    assert len(kept(deliver(tmp_path, "health,died\nGood,0\nGood,1\nAverage,1\n", study=study))) == 3


def test_last_rows_of_rare_words_are_not_taken_for_notes(tmp_path):
    words = [a + b + c for a in "abcd" for b in "efgh" for c in "ijkl"]
    table = pd.DataFrame({"name": words, "town": words[::-1], "trade": np.roll(words, 7), "age": np.nan})
    table.loc[:30, "age"] = 50
    features = {"town": "category", "trade": "category", "age": {"nullable": True}}
    assert len(kept(deliver(tmp_path, table, role="target", study={"features": features}))) == 64


def test_one_column_with_decimal_commas_is_not_split_in_two(tmp_path):
    delivery = deliver(tmp_path, "age\n1,5\n2,25\n", role="target", study={"features": ["age"]})
    assert kept(delivery)["age"].tolist() == [1.5, 2.25]


@pytest.mark.parametrize("writer", ["write_sav", "write_dta"])
def test_a_labelled_category_may_be_declared_by_codes_or_labels(tmp_path, writer):
    table = pd.DataFrame({"sex": [1, 2, 2], "died": [0, 1, 0]})
    content = statistical(writer, table, tmp_path, variable_value_labels={"sex": {1: "Male", 2: "Female"}})
    for values, site, expected in [
        ([1, 2], {}, [1, 2, 2]),
        (["female", "male"], {}, ["male", "female", "female"]),
        (["F", "M"], {"recode": {"sex": {"Male": "M", 2: "F"}}}, ["M", "F", "F"]),
        ([1, 2], {"where": {"sex": "Female"}}, [2, 2]),
    ]:
        delivery = deliver(tmp_path, content, study={"features": {"sex": {"values": values}}}, **site)
        assert kept(delivery)["sex"].tolist() == expected


def test_labels_that_are_numbers_are_not_mixed_with_codes(tmp_path):
    table, study = pd.DataFrame({"k": [1, 2], "died": 0}), {"features": {"k": {"values": [0, 1]}}}
    shifted = statistical("write_sav", table, tmp_path, variable_value_labels={"k": {1: "0", 2: "1"}})
    assert kept(deliver(tmp_path, shifted, study=study))["k"].tolist() == [0, 1]
    swapped = statistical(
        "write_sav", table - [1, 0], tmp_path, variable_value_labels={"k": {0: "1", 1: "0"}}
    )
    assert "sites.turin.recode" in deliver(tmp_path, swapped, study=study).report.problems[0].way_out


def test_user_defined_missing_values_are_gaps(tmp_path):
    table = pd.DataFrame({"age": [50, 998, 999, 60], "died": 0})
    content = statistical("write_sav", table, tmp_path, missing_ranges={"age": [{"lo": 998, "hi": 999}]})
    delivery = deliver(tmp_path, content, study={"features": ["age"]}, max_incomplete=0.5)
    assert kept(delivery)["age"].tolist() == [50, 60]


def test_an_old_stata_file_in_a_code_page_is_read(tmp_path):
    patients().to_stata(tmp_path / "old.dta", write_index=False, version=114)
    pd.testing.assert_frame_equal(kept(deliver(tmp_path, path="old.dta")), patients())


@pytest.mark.parametrize("row", [0, 59])
def test_a_first_or_last_row_of_censored_values_is_data(tmp_path, row):
    table = with_cell(patients()[["age", "income"]], [row], "age", ">89")
    table, study = with_cell(table, [row], "income", "low"), {"features": ["age", "income"]}
    assert "'age' is not a number in 1 of 60" in refusal(deliver(tmp_path, table, study=study, role="target"))
    recode = {"age": {">89": 90}, "income": {"low": 2.5}}
    rows = kept(deliver(tmp_path, table, study=study, role="target", recode=recode))
    assert rows.loc[row].tolist() == [90, 2.5]


@pytest.mark.parametrize("path", ["export", "export/**/*.parquet"])
def test_parquet_in_parts_takes_columns_from_its_folders(tmp_path, path):
    patients().to_parquet(tmp_path / "export", partition_cols=["city", "grade"])
    write(tmp_path / "export" / "city=none" / "empty.parquet", patients(0).to_parquet())
    write(tmp_path / "export" / "_SUCCESS", "")
    delivery = deliver(tmp_path, path=path)
    found, sent = (t.sort_values("income", ignore_index=True) for t in (kept(delivery), patients()))
    pd.testing.assert_frame_equal(found, sent)
    assert "1 file without rows" in notes(delivery)


def test_spss_portable_is_read(tmp_path):
    table = patients()[["age", "died"]]
    delivery = deliver(tmp_path, statistical("write_por", table, tmp_path), study={"features": ["age"]})
    pd.testing.assert_frame_equal(kept(delivery), table)


@pytest.mark.parametrize("form", ["xdr__version_3.rds", "xdr__version_2.rda", "ascii__version_3.rda"])
def test_a_data_frame_that_r_itself_wrote_is_read_with_its_gaps(form):
    path = next(Path(str(rdata.TESTDATA_PATH)).rglob(f"test_dataframe_dtypes_with_na__{form}"))
    table = read_file(path, Request(("int", "float", "string", "bool"), Reading()))
    assert [column.cells() for column in table.columns.values()] == [
        [10, 20, 30, ""],
        [1.1, 2.2, 3.3, ""],
        ["x", "y", "z", ""],
        ["True", "False", "True", ""],
    ]


def test_of_two_data_frames_sheet_names_one(tmp_path):
    content = r_data("write_rda", {"old": patients(seed=1), "new": patients()}, tmp_path)
    assert "data frames 'old', 'new'" in refusal(deliver(tmp_path, content))
    pd.testing.assert_frame_equal(kept(deliver(tmp_path, content, sheet="new")), patients())


def test_a_sas_format_with_a_width_keeps_its_labels(tmp_path, monkeypatch):
    """No library writes SAS's own files, so SPSS stands in for the table and its catalog."""

    def read_table(file, **options):
        frame, metadata = pyreadstat.read_sav(io.BytesIO(file.read()[16:]), **options)
        metadata.variable_to_label = {"city": "TOWN8."}
        return frame, metadata

    catalog = SimpleNamespace(value_labels={"TOWN": dict(enumerate(CITIES))})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", read_table)
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalog))
    coded = statistical("write_sav", patients().assign(city=patients()["city"].map(CITIES.index)), tmp_path)
    write(tmp_path / "formats.sas7bcat", "catalog")
    delivery = deliver(tmp_path, bytes(12) + b"\xc2\xea\x81\x60" + coded, path="a.sas7bdat")
    pd.testing.assert_frame_equal(kept(delivery), patients())


def test_a_character_set_that_pyreadstat_does_not_know_is_no_damage(tmp_path, monkeypatch):
    def read(file, real=pyreadstat.read_sav, **options):
        if options["encoding"] is None:
            raise pyreadstat.ReadstatError("File has an unsupported character set")
        return real(file, **options)

    content = statistical("write_sav", patients(), tmp_path)
    monkeypatch.setattr(pyreadstat, "read_sav", read)
    delivery = deliver(tmp_path, content, study={"features": ["age"]})
    assert (len(kept(delivery)), "encoding: cp1252" in notes(delivery)) == (60, True)


def test_a_file_on_another_drive_keeps_its_whole_path(tmp_path, monkeypatch):
    def relpath(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    with monkeypatch.context() as windows:
        windows.setattr("os.path.relpath", relpath)
        delivery = deliver(tmp_path, patients(), path=str(tmp_path / "far.csv"))
    assert (len(kept(delivery)), delivery.report.files) == (60, ((tmp_path / "far.csv").as_posix(),))


WORDS = ["None", "NA", "naïve", "a,b", "x;y", 'say "no"', "p|q", "two words", "=1+1", "Total", "Müller"]


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows = draw(st.integers(12, 40))
    columns, features = {}, {}
    for name in draw(
        st.lists(st.sampled_from(["größe", "a b", "x,y", "bmi", "z;", "N"]), min_size=1, unique=True)
    ):
        if draw(st.booleans()):
            values = draw(st.lists(st.sampled_from(WORDS), min_size=2, max_size=3, unique=True))
            columns[name], features[name] = np.resize(values, rows), {"values": values}
        else:
            numbers = rng.normal(0, 10.0 ** draw(st.integers(0, 6)), rows).round(
                draw(st.sampled_from([1, 2, 4]))
            )
            columns[name] = np.where(np.arange(rows) % 5 == 3, np.nan, numbers + 0.0)
            features[name] = {"nullable": True}
    return pd.DataFrame(columns | {"died": rng.integers(0, 2, rows).astype(float)}), features


@st.composite
def dialects(draw):
    choices = {
        "separator": ",;\t|",
        "marks": [("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ","), ("'", ".")],
        "quoting": [csv_module.QUOTE_MINIMAL, csv_module.QUOTE_ALL],
        "ending": ["\n", "\r\n", "\r"],
        "encoding": ["utf-8", "utf-8-sig", "utf-16", "cp1252"],
        "gap": ["", "NA", "NULL", ".", "?", "#N/A"],
        "title": [[], [["Monthly export"], []]],
        "footer": [[], [[], ["Source: the registry"]]],
        "case": [str, str.upper],
        "comment": ["", "over\ntwo lines"],
        "pack": [bytes, gzip.compress],
        "block": [64, 2**22],
    }
    return {key: draw(st.sampled_from(options)) for key, options in choices.items()}


def saved(table, dialect):
    def cell(value):
        if isinstance(value, str):
            return dialect["case"](value)
        marks = str.maketrans(dict(zip(",.", dialect["marks"], strict=True)))
        return dialect["gap"] if np.isnan(value) else f"{value:,}".translate(marks)

    text = io.StringIO(newline="")
    writer = csv_module.writer(text, delimiter=dialect["separator"], quoting=dialect["quoting"])
    body = [[*map(cell, row[::-1]), dialect["comment"]] for row in table.itertuples(index=False)]
    writer.writerows([*dialect["title"], [*map(cell, table.columns[::-1]), "c"], *body, *dialect["footer"]])
    return dialect["pack"](text.getvalue().replace("\r\n", dialect["ending"]).encode(dialect["encoding"]))


@settings(
    max_examples=120,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(tables(), dialects())
def test_random_tables_in_random_dialects_are_read_back(tmp_path, drawn, dialect):
    table, features = drawn
    with patch.object(blocks, "BLOCK", dialect["block"]):
        delivery = deliver(tmp_path, saved(table, dialect), study={"features": features})
    pd.testing.assert_frame_equal(kept(delivery), table, check_exact=True)


@pytest.mark.slow
def test_every_form_gives_the_same_attributions(tmp_path, fushap):
    """The complete site changes its form, and the run finds every later step's key unchanged."""
    import joblib
    from sklearn.compose import make_column_transformer
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    from tests.data_contracts.helpers import write_study

    table = patients(80)
    model = make_pipeline(
        make_column_transformer((OneHotEncoder(), ["city"]), remainder="passthrough"), Ridge()
    )
    joblib.dump(model.fit(table.drop(columns="died"), table["died"]), tmp_path / "model.joblib")
    sites = {"turin": {"role": "complete", "path": "turin.data"}}
    study = write_study(tmp_path, sites, model={"path": "model.joblib", "trusted": True})
    answers = {}
    for form, save in FORMS.items():
        write(tmp_path / "turin.data", save(table, tmp_path))
        answers[form] = fushap("run", study, "--out", tmp_path / "out", "--json").json["attributions"]
    assert any(row["value"] for row in answers["plain"])
    assert [form for form in FORMS if answers[form] != answers["plain"]] == []


@pytest.mark.parametrize(
    ("label", "row", "rows"), [("Total (n=60)", 60, 60), ("", 60, 61), ("All wards", 0, 61)]
)
def test_a_row_of_sums_never_passes_in_silence(tmp_path, label, row, rows):
    table = patients()[["age", "died"]]
    lines = csv(table, index=True).splitlines()
    lines.insert(row + 1, f"{label},{table['age'].sum():.1f},{table['died'].sum()}")
    delivery = deliver(tmp_path, "\n".join(lines) + "\n", study={"features": ["age"]})
    (warning,) = delivery.report.warnings
    assert (len(kept(delivery)), "totals" in warning, f"(first: {row + 2})" in warning) == (rows, True, True)


def test_last_rows_with_values_only_in_other_columns_are_counted(tmp_path):
    assert "5 rows left empty" in notes(deliver(tmp_path, csv(patients().assign(ward=1)) + ",,,,,2\n" * 5))
