import csv

import pandas as pd
import pytest

from tests.tasks.report.samples import ODD_NAMES, VALUES, make_result

FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", " =1", "\t=1", "\r=1", "a;=1+1", 'a;"=1+1', "a\n=1", "＝1"]


def read(directory, name):
    return pd.read_csv(directory / f"{name}.csv")


def test_attributions_keep_every_digit_and_their_sign(publish):
    result = make_result()
    directory = publish(result)
    for table in (read(directory, "attributions"), pd.read_parquet(directory / "attributions.parquet")):
        assert list(table.columns) == ["feature", "value", "std_error", "ci_low", "ci_high", "rank"]
        assert dict(zip(table["feature"], table["value"], strict=True)) == VALUES
        pd.testing.assert_frame_equal(table.set_index("feature"), result.table, check_exact=True)


def test_no_cell_of_any_csv_file_can_run_as_a_formula(publish):
    directory = publish(make_result(dict.fromkeys(FORMULAS, -0.5), FORMULAS), excluded=["=bad"])
    files = list(directory.glob("*.csv"))
    assert len(files) == 9
    for path in files:
        for delimiter in ",;\t":
            with path.open(encoding="utf-8", newline="") as file:
                cells = [cell.strip() for row in csv.reader(file, delimiter=delimiter) for cell in row]
            risky = [cell for cell in cells if cell.startswith(("=", "+", "-", "@", "＝"))]
            assert all(float(cell) < 0 for cell in risky), path.name
    assert read(directory, "attributions")["feature"][0] == "'=1+1"


def test_parquet_keeps_names_exactly_and_csv_changes_only_formulas(publish):
    names = [*ODD_NAMES, "feature", "NA", "a,b", "x-ray"]
    directory = publish(make_result(dict.fromkeys(names, 0.1)))
    assert list(pd.read_parquet(directory / "attributions.parquet")["feature"]) == names
    with (directory / "attributions.csv").open(encoding="utf-8", newline="") as file:
        written = [row["feature"] for row in csv.DictReader(file)]
    assert written == ["'=1+1" if name == "=1+1" else name for name in names]


def test_sites_csv_lists_a_site_that_broke_its_contract(publish):
    sites = read(publish(make_result(left_out=["oslo"]), excluded=["bern"]), "sites").set_index("site")
    assert sites["included"].to_dict() == {
        "leeds": True,
        "turin": True,
        "oslo": False,
        "registry": True,
        "bern": False,
    }
    assert sites["reason"]["bern"] == "It broke its contract."
    assert sites["rows"]["turin"] == 3437
    assert sites["effective_rows"]["leeds"] == 251.3


def test_the_further_tables_hold_the_rest_of_the_result(publish):
    directory = publish(make_result())
    covariance = read(directory, "covariance").set_index(["feature", "other_feature"])["covariance"]
    assert (covariance["age", "age"], covariance["age", "sbp"]) == (pytest.approx(1e-6), 0)
    ranks = read(directory, "uncertainty").set_index("feature")
    assert list(ranks.loc["sbp", ["rank_low", "rank_high", "between_sites"]]) == [2, 3, 0.1]
    without = read(directory, "leave_one_out").set_index(["site_left_out", "feature"])["value"]
    assert without["oslo", "age"] == pytest.approx(0.0633)
    alone = read(directory, "without_fusion").set_index(["estimate", "feature"])["std_error"]
    assert [alone["single_site", "age"], alone["without_partial", "age"]] == pytest.approx([0.004, 0.002])


def test_balance_is_rounded_so_that_no_count_can_be_solved_for(publish):
    directory = publish(make_result())
    assert set(read(directory, "balance")["before"]) == {0.41}
    assert not any(b"0.4123" in path.read_bytes() for path in directory.iterdir())


@pytest.mark.parametrize(("rows", "published"), [(10, False), (11, True)])
def test_the_means_of_a_tiny_site_are_withheld(publish, rows, published):
    result = make_result()
    result.sites.loc["leeds", "rows"] = rows
    directory = publish(result)
    assert read(directory, "balance")["before"].notna().any() == published
    assert read(directory, "sites")["imbalance_before"].notna()[0] == published
