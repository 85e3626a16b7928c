import numpy as np
import pandas as pd
import pytest

from fushap_lib import DataError, OptionError
from fushap_lib.registry import METHODS
from tests.fushap_lib.consortia import NAMES, SLOPES, a_and_b, consortium, run, with_site

SITES = consortium(complete=120, partial=300, target=600)
NORTH = SITES["partial"]["north"]


def linear(rows):
    # Column by column, since a matrix product rounds by the table's layout.
    return sum(slope * rows[name].fillna(0).to_numpy() for name, slope in zip(NAMES, SLOPES, strict=True))


def test_the_single_site_is_the_mean_row_score_on_the_targets_background():
    a, b = a_and_b(SITES["complete"], SITES["target"])
    scores = pd.DataFrame(a + SITES["complete"][["y"]].to_numpy() * b)
    table = run(SITES, method="single_site").table
    assert list(table.columns) == ["value", "std_error", "ci_low", "ci_high", "rank"]
    np.testing.assert_allclose(table["value"], scores.mean())
    np.testing.assert_allclose(table["ci_high"], scores.mean() + 1.959964 * scores.sem())
    assert table["rank"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_sites_and_columns_changes_nothing(method):
    turned = {
        "complete": SITES["complete"].iloc[:, ::-1].set_axis(range(120, 0, -1)),
        "partial": {name: rows.iloc[:, ::-1] for name, rows in reversed(SITES["partial"].items())},
        "target": SITES["target"].iloc[:, ::-1].assign(y="never read"),
    }
    first, second = (run(sites, linear, method=method) for sites in (SITES, turned))
    assert list(second.table.index) == NAMES[::-1]
    pd.testing.assert_frame_equal(first.table, second.table.loc[NAMES], check_exact=True)


@pytest.mark.parametrize("method", ["orthogonal", "paper"])
@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_the_outcomes_units_only_scale_the_answer(method, unit, origin):
    def rescaled(rows):
        return rows.assign(y=origin + unit * rows["y"])

    partial = {name: rescaled(rows) for name, rows in SITES["partial"].items()}
    sites = SITES | {"complete": rescaled(SITES["complete"]), "partial": partial}
    result = run(sites, lambda rows: origin + unit * linear(rows), method=method)
    columns = ["value", "std_error"]
    np.testing.assert_allclose(
        result.table[columns] / unit**2, run(SITES, linear, method=method).table[columns], atol=1e-6
    )


def test_an_all_null_column_is_a_missing_block():
    result = run(with_site(SITES, "north", NORTH.assign(d=None)))
    assert result.missing == {"complete": (), "north": ("d",), "south": ("c",), "target": ()}
    pd.testing.assert_frame_equal(result.table, run(SITES).table)


def test_a_group_is_missing_where_any_of_its_columns_is():
    result = run(SITES, groups={"pair": ["b", "d"]})
    assert list(result.table.index) == ["a", "pair", "c"]
    assert result.missing["north"] == ("pair",)
    assert (
        abs(result.table.loc["pair", "value"] - (0.7**2 + 0.2**2)) < 3 * result.table.loc["pair", "std_error"]
    )


def test_rows_with_gaps_are_dropped_and_counted():
    result = run(with_site(SITES, "north", NORTH.assign(a=NORTH["a"].mask(NORTH.index < 7))))
    assert result.sites.loc["north", ["rows", "dropped_rows"]].tolist() == [293, 7]
    assert "north: 7 rows with gaps were dropped." in result.notes
    pd.testing.assert_frame_equal(result.table, run(with_site(SITES, "north", NORTH[7:])).table)


@pytest.mark.parametrize("method", METHODS)
def test_a_nullable_feature_keeps_its_gaps_through_every_step(method):
    def gappy(rows):
        return rows.assign(b=rows["b"].mask(rows.index % 2 == 0))

    whole = consortium(complete=400)
    sites = {name: gappy(whole[name]) for name in ("complete", "target")}
    sites["partial"] = {name: gappy(rows) for name, rows in whole["partial"].items()}
    result = run(sites, linear, nullable=["b"], method=method)
    assert not result.sites["dropped_rows"].any()
    assert abs(result.table.loc["b", "value"] - 0.7**2 / 2) < 3 * result.table.loc["b", "std_error"]


def test_a_categorys_type_and_order_of_levels_change_nothing():
    def model(rows):
        return linear(rows.assign(a=(rows["a"] == "high") * 1.6 - 0.8))

    def worded(rows, dtype):
        return rows.assign(a=pd.Series(np.where(rows["a"] > 0, "high", "low")).astype(dtype))

    def study(*dtypes):
        partial = {name: worded(rows, dtypes[1]) for name, rows in SITES["partial"].items()}
        return {
            "complete": worded(SITES["complete"], dtypes[0]),
            "partial": partial,
            "target": worded(SITES["target"], dtypes[2]),
        }

    mixed = study(pd.CategoricalDtype(["low", "unused", "high"]), object, "category")
    pd.testing.assert_frame_equal(run(mixed, model).table, run(study("str", "str", "str"), model).table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"complete": SITES["complete"][:49]}, "49 complete rows are too few.*At least 50"),
        ({"target": SITES["target"][:10]}, "10 target rows are too few.*At least 50"),
        ({"complete": {}}, "no complete site"),
        ({"complete": SITES["complete"].drop(columns="y")}, "no column 'y'"),
        ({"complete": SITES["complete"].assign(a=np.nan)}, "'a' has gaps in 120 rows"),
        ({"target": SITES["target"].drop(columns="b")}, "target: there is no column 'b'"),
        ({"partial": [NORTH]}, "DataFrame or a dict"),
        ({"partial": {"target": NORTH}}, "Two sites are named 'target'"),
        ({"partial": {"north": NORTH.drop(columns="y")}}, "north: there is no column 'y'"),
        ({"partial": {"north": NORTH[:0]}}, "north: no row is usable"),
        ({"partial": {"north": NORTH.assign(a="secret")}}, "north: 'a' is a number in this study"),
        ({"partial": {"north": NORTH.assign(y="secret")}}, "north: the outcome 'y'"),
        ({"partial": {"north": NORTH.assign(a=np.inf)}}, "north: 'a' is infinite in 300 rows"),
        ({"partial": {"north": pd.concat([NORTH, NORTH["a"]], axis=1)}}, "more than one column is named 'a'"),
    ],
)
def test_unusable_tables_are_refused_without_a_value(change, message):
    with pytest.raises(DataError, match=message) as refusal:
        run(SITES | change)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "orthogonl"}, "Did you mean 'orthogonal'"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"seed": 0.5}, "whole number"),
        ({"exact": True, "coalitions": 300}, "Set only one"),
        ({"method": "paper", "permutations": 10}, "at least 20"),
        ({"groups": {"g": ["a", "e"]}}, "'e', which is not a feature"),
        ({"groups": {"g": ["a"], "h": ["a"]}}, "grouped more than once"),
        ({"groups": {"a": ["b"]}}, "name of a feature outside it"),
        ({"features": ["a", "y"]}, "both the outcome and a feature"),
        ({"align_on": {"nort": []}}, "Did you mean 'north'"),
        ({"align_on": {"north": ["d"]}}, "in the site's missing block"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        run(SITES, **options)


def test_the_callers_tables_are_left_as_they_were():
    complete = SITES["complete"].set_axis(range(500, 620))
    before = complete.copy(deep=True)
    run(SITES | {"complete": complete})
    pd.testing.assert_frame_equal(complete, before)
    pd.testing.assert_series_equal(complete["a"], before["a"])
