"""What a contract cannot know: sentinels, other units, and the same rows at two sites."""

import numpy as np
import pandas as pd
import pytest

from data_contracts.checks.across_sites import compare_sites
from data_contracts.checks.sentinels import likely_sentinels
from data_contracts.study import Study
from tests.data_contracts.helpers import deliver, patients, with_cell

DRAWS = {
    "normal": lambda rng, n: rng.normal(0, 1, n),
    "age": lambda rng, n: rng.integers(18, 101, n),
    "cholesterol": lambda rng, n: rng.normal(240, 50, n).round(),
    "skewed": lambda rng, n: rng.lognormal(3, 1, n).round(),
    "counts": lambda rng, n: rng.poisson(2, n),
    "mostly zero": lambda rng, n: rng.exponential(5, n).round(1) * (rng.random(n) < 0.3),
    "scale": lambda rng, n: rng.integers(-3, 4, n),
    "binary": lambda rng, n: rng.integers(0, 2, n),
    "signs": lambda rng, n: rng.choice([-1, 1], n),
}


@pytest.mark.parametrize(
    ("kind", "code", "count"),
    [
        ("cholesterol", 0, 75),
        ("cholesterol", 9999, 1),
        ("age", 888, 3),
        ("age", -1, 10),
        ("counts", -4, 10),
        ("counts", 99, 2),
        ("binary", 9, 5),
        ("normal", -999, 1),
    ],
)
def test_a_planted_code_is_found(kind, code, count):
    values = DRAWS[kind](np.random.default_rng(0), 300).astype(float)
    values[:count] = code
    assert np.flatnonzero(likely_sentinels(values)).tolist() == list(range(count))


@pytest.mark.parametrize("kind", DRAWS)
def test_honest_columns_seldom_draw_a_warning(kind):
    rng = np.random.default_rng(0)
    assert (
        sum(likely_sentinels(DRAWS[kind](rng, n).astype(float)).any() for n in [30, 100, 300, 3000] * 25) <= 1
    )


def test_a_sentinel_is_told_by_its_rows_also_in_other_units(tmp_path):
    table = with_cell(patients(), [3, 4], "income", 999999)
    (warning,) = deliver(tmp_path, table, scale={"income": 0.37}).report.warnings
    assert "'income' has a likely sentinel value" in warning
    assert "2 of 60 rows (first: 5, 6)" in warning
    assert "999" not in warning
    assert deliver(tmp_path, table, missing_codes=[999999]).report.warnings == ()


def compare(tables, kind="number"):
    features = {name: kind for table in tables.values() for name in table}
    sites = {
        site: {"role": "target" if index else "complete", "path": "x"} for index, site in enumerate(tables)
    }
    return compare_sites(Study(outcome="y", model="m", features=features, sites=sites), tables)


def sites_of(kind, sizes, columns=1, seed=0):
    rng = np.random.default_rng(seed)
    return {
        site: pd.DataFrame({f"x{i}": DRAWS[kind](rng, rows).astype(float) for i in range(columns)})
        for site, rows in zip("abcdef", sizes, strict=False)
    }


@pytest.mark.parametrize(
    ("kind", "factor"), [("cholesterol", 2.2), ("cholesterol", 1 / 38.7), ("skewed", 4.2), ("normal", 10)]
)
@pytest.mark.parametrize("odd", "ac")
def test_the_site_with_other_units_is_named(kind, factor, odd):
    tables = sites_of(kind, [300] * 3)
    tables[odd] *= factor
    (warning,) = compare(tables)
    assert warning.startswith(f"{odd}: 'x0' seems to be in other units")
    assert ("larger" if factor > 1 else "smaller") in warning


def test_a_shifted_population_is_not_other_units():
    tables = sites_of("normal", [300] * 3)
    assert compare({"a": tables["a"] + 0.1, "b": tables["b"] * 1.3 + 1.5, "c": tables["c"] - 2}) == []


def test_a_dry_place_does_not_measure_rain_in_other_units():
    rng = np.random.default_rng(0)
    rain = {s: rng.exponential(5, 700) * (rng.random(700) < wet) for s, wet in {"a": 0.6, "b": 0.105}.items()}
    tables = {site: pd.DataFrame({"x": values}) for site, values in rain.items()}
    assert compare(tables) == []
    assert "other units" in compare(tables | {"b": tables["b"] / 25.4})[0]


def test_a_column_with_one_value_is_told():
    tables = sites_of("cholesterol", [100] * 3)
    tables["b"] *= 0
    assert "b: 'x0' has one value in every row" in compare(tables)[0]


def test_undeclared_categories_that_differ_between_sites_are_told():
    tables = {
        site: pd.DataFrame({"sex": list(values)})
        for site, values in {"a": "FM", "b": "fm", "c": "M", "d": "12"}.items()
    }
    assert "at 'b', 'd' than at a" in compare(tables, "category")[0]


@pytest.mark.parametrize(("kind", "copies"), [("normal", 3), ("age", 5), ("counts", 150)])
def test_rows_at_two_sites_are_found_across_missing_blocks(kind, copies):
    tables = sites_of(kind, [200, 400, 400, 1000], columns=10)
    tables["c"].iloc[-copies:] = tables["b"].iloc[:copies].to_numpy()
    tables["b"], tables["c"] = tables["b"].drop(columns="x0"), tables["c"].drop(columns=["x1", "x2"])
    (warning,) = compare(tables)
    assert warning.startswith("b and c seem to have the same rows")
    assert int(warning.split(": ")[1].split()[0]) == pytest.approx(copies, rel=0.1)


def test_one_file_at_two_sites_is_found_however_coarse():
    tables = sites_of("binary", [200, 200], columns=3)
    assert "a and c seem to have the same rows: 200 rows" in compare(tables | {"c": tables["a"]})[0]


@pytest.mark.parametrize(
    ("kind", "columns"),
    [("binary", 3), ("binary", 16), ("counts", 6), ("age", 3), ("mostly zero", 5), ("normal", 1)],
)
def test_rows_that_are_equal_by_chance_draw_no_warning(kind, columns):
    for seed in range(5):
        assert compare(sites_of(kind, [60, 60, 500, 500, 20_000], columns, seed)) == []


def test_columns_that_repeat_one_another_do_not_make_chance_look_like_copies():
    tables = sites_of("cholesterol", [300, 300, 2000])
    assert (
        compare({site: t.assign(**{f"z{i}": t["x0"] + i for i in range(12)}) for site, t in tables.items()})
        == []
    )
