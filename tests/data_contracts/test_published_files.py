"""Files that SAS, SPSS, Stata and Excel wrote, against their CSV twins."""

import datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.data_contracts.helpers import deliver, kept, refusal, write


def read(folder, path, features, **site):
    return deliver(folder, path=str(path), role="target", study={"features": features}, **site)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("sample.sas7bdat", "sample.csv"),
        ("sample_bincompressed.sas7bdat", "sample.csv"),
        ("sample.sav", "sample.csv"),
        ("sample.dta", "sample.csv"),
        ("sample_missing.sav", "sample_missing.csv"),
        ("SSHSV1_A.xpt", "SSHSV1_A.csv"),
        ("DEMO_G.xpt", "DEMO_G.csv"),
    ],
)
def test_a_file_has_the_numbers_of_its_twin(tmp_path, data_folder, name, twin):
    expected = pd.read_csv(data_folder / "formats" / twin, na_values="#NULL!").select_dtypes("number")
    features = {column: {"nullable": True} for column in expected}
    table = kept(read(tmp_path, data_folder / "formats" / name, features))
    np.testing.assert_allclose(table, expected.dropna(how="all"), rtol=1e-9, atol=0)


@pytest.mark.parametrize("name", ["missing_test.sas7bdat", "missing_test.dta"])
def test_special_missing_values_are_gaps(tmp_path, data_folder, name):
    delivery = read(tmp_path, data_folder / "formats" / name, ["var1", "var2", "var9"])
    empty = [problem.column for problem in delivery.report.problems if "is empty" in problem.message]
    assert empty == ["var1", "var2"]


@pytest.mark.parametrize("name", ["sample.sav", "sample.dta"])
def test_value_labels_and_dates_are_categories(tmp_path, data_folder, name):
    features = {"mylabl": {"values": ["Female", "Male"]}, "mydate": {"type": "category", "nullable": True}}
    table = kept(read(tmp_path, data_folder / "formats" / name, features))
    twin = pd.read_csv(data_folder / "formats" / "sample.csv")
    assert table["mylabl"].tolist() == twin["mylabl"].map({1: "Male", 2: "Female"}).tolist()
    assert datetime.date.fromisoformat(table["mydate"][0]) == datetime.date.fromisoformat(twin["mydate"][0])


def test_a_catalog_beside_a_sas_file_gives_its_labels(tmp_path, data_folder, monkeypatch):
    """No library writes catalogs, so a stand-in answers for pyreadstat."""
    path = write(tmp_path / "sample.sas7bdat", (data_folder / "formats" / "sample.sas7bdat").read_bytes())
    write(tmp_path / "formats.sas7bcat", "catalog")
    name = pyreadstat.read_sas7bdat(path, metadataonly=True)[1].variable_to_label["mylabl"]
    catalog = SimpleNamespace(value_labels={name: {1.0: "Male", 2.0: "Female"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda file, encoding: (None, catalog))
    delivery = read(tmp_path, path, {"mylabl": {"values": ["Female", "Male"]}})
    assert set(kept(delivery)["mylabl"]) == {"Female", "Male"}
    assert delivery.report.files == ("formats.sas7bcat", "sample.sas7bdat")


@pytest.mark.parametrize("features", [["Age"], ["Age", "Has kids"], {"Profession": "category", "Age": None}])
@pytest.mark.parametrize("sheet", ["arts", "other"])
def test_a_table_is_found_between_notes_in_a_sheet(tmp_path, data_folder, sheet, features):
    path = data_folder / "formats" / "deaths.xlsx"
    expected = pd.read_excel(path, sheet_name=sheet, skiprows=4, nrows=10, engine="openpyxl")
    assert kept(read(tmp_path, path, features, sheet=sheet))["Age"].tolist() == expected["Age"].tolist()


def test_the_sheet_is_found_by_its_columns_unless_two_have_them(tmp_path, data_folder):
    assert len(kept(read(tmp_path, data_folder / "formats" / "datasets.xlsx", ["lat", "mag"]))) == 1000
    assert "Name one in the site's `sheet`" in refusal(
        read(tmp_path, data_folder / "formats/deaths.xlsx", ["Age"])
    )


def test_a_truncated_sas_file_is_refused(tmp_path, data_folder):
    content = (data_folder / "formats" / "sample.sas7bdat").read_bytes()
    assert "truncated" in refusal(read(tmp_path, write(tmp_path / "cut", content[:-40_000]), ["mynum"]))
