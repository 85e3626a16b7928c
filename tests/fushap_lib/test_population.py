"""`population`: the answer for the labelled sites' pooled rows. Blocks are hidden here on purpose."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from fushap_lib import OptionError, sage_values
from tests.fushap_lib.consortia import NAMES, SLOPES, a_and_b, consortium, run

BLOCKS = {"north": ["a"], "south": ["a", "b"], "west": ["c"]}


def rows(rng, count, mean=0.0):
    """a depends on a product of c and d, which no filling can follow. Sites differ in d, which all record."""
    x = pd.DataFrame(rng.standard_normal((count, 4)), columns=NAMES)
    x["d"] += mean
    x["a"] = 0.5 * x["a"] + x["c"] * x["d"]
    return x.assign(y=x.to_numpy() @ SLOPES + rng.normal(0, 1, count))


def whole_sites(seed=0, complete=300, partial=1200):
    rng = np.random.default_rng(seed)
    return {"leeds": rows(rng, complete, 0.3)} | {name: rows(rng, partial, -0.2) for name in BLOCKS}


def hidden(sites):
    partial = {name: sites[name].drop(columns=block) for name, block in BLOCKS.items()}
    return {"complete": {name: sites[name] for name in sites if name not in BLOCKS}, "partial": partial}


def closed_form(table, background):
    a, b = a_and_b(table, background)
    return (a + table[["y"]].to_numpy() * b).mean(axis=0)


def distance(table, truth):
    return np.abs((table["value"] - truth) / table["std_error"]).max()


@pytest.mark.parametrize("population", ["all", ["north", "west"], "south", ["leeds"]])
def test_the_answer_and_each_site_s_are_those_of_the_unhidden_rows(population):
    sites = whole_sites()
    names = list(sites) if population == "all" else np.atleast_1d(population).tolist()
    pooled = pd.concat([sites[name] for name in names])

    result = run(hidden(sites), population=population)

    assert result.population == tuple(names)
    assert distance(result.table, closed_form(pooled, pooled)) < 2.5
    for name in names:
        assert distance(result.by_site.loc[name], closed_form(sites[name], pooled)) < 3
    by_size = result.by_site["value"].unstack().T @ result.sites["rows"][names] / len(pooled)
    np.testing.assert_allclose(by_size[NAMES], result.table["value"])
    assert list(result.by_site.columns) == ["value", "std_error", "ci_low", "ci_high"]


def test_with_nothing_missing_it_is_the_stratified_mean():
    sites = whole_sites()
    pooled = pd.concat(sites.values())
    result = run({"complete": sites}, population="all")
    np.testing.assert_allclose(result.table["value"], closed_form(pooled, pooled))
    a, b = a_and_b(sites["north"], pooled)
    expected = (a + sites["north"][["y"]].to_numpy() * b).std(axis=0, ddof=1) / np.sqrt(1200)
    np.testing.assert_allclose(result.by_site.loc["north", "std_error"], expected)


@pytest.mark.slow
def test_a_wrong_filling_is_corrected_and_the_intervals_cover():
    truth = pd.concat(whole_sites(99, 30_000, 120_000).values())
    truth = closed_form(truth, truth)
    results = [run(hidden(whole_sites(seed)), population="all") for seed in range(16)]
    values, errors = (np.array([result.table[name] for result in results]) for name in ("value", "std_error"))
    alone = np.array([result.single_site["value"] for result in results])

    assert (np.abs(values.mean(axis=0) - truth) < 3 * values.std(axis=0) / 4).all()
    assert 0.6 < np.sqrt(np.mean(((values - truth) / errors) ** 2)) < 1.3
    assert np.square(alone - truth).sum() > 2 * np.square(values - truth).sum()


def test_a_site_outside_the_population_narrows_its_intervals():
    sites = hidden(whole_sites(complete=100))
    alone = sites | {"partial": {"west": sites["partial"]["west"]}}
    errors = [run(each, population=["west"]).table["std_error"]["c"] for each in (sites, alone)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("loss", [None, "squared_error"])
def test_categories_classes_groups_clusters_and_several_complete_sites(loss):
    sites = whole_sites(1, 150, 300) | {"york": rows(np.random.default_rng(2), 100)}
    for table in sites.values():
        table["b"] = np.array(["low", "mid", "high"])[np.digitize(table["b"], [-0.5, 0.5])]
        table["y"] = np.array(["well", "ill", "dead"])[np.digitize(table["y"], [-0.7, 0.7])]
        table["day"] = np.arange(len(table)) % 70
    pooled = pd.concat(sites.values())
    encoder = make_column_transformer((OneHotEncoder(), ["b"]), remainder="passthrough")
    model = make_pipeline(encoder, LogisticRegression()).fit(pooled[NAMES], pooled["y"])
    options = {"groups": {"cd": ["c", "d"]}, "loss": loss}

    result = run(hidden(sites), model, population="all", cluster="day", **options)

    assert distance(result.table, sage_values(model, pooled, outcome="y", **options).table["value"]) < 2.5
    assert result.filled.loc["west"].tolist() == [0, 0, 1, 1]


def test_the_order_of_sites_and_columns_does_not_matter():
    sites = hidden(whole_sites(partial=200))
    turned = sites | {"partial": {name: t.iloc[:, ::-1] for name, t in reversed(sites["partial"].items())}}
    pd.testing.assert_frame_equal(run(sites, population="all").table, run(turned, population="all").table)


@pytest.mark.parametrize(("column", "factor"), [("y", 1.8), ("d", 10), ("d", 0.1)])
def test_a_faulty_site_of_the_population_is_kept_with_a_warning(column, factor):
    sites = hidden(whole_sites())
    assert not run(sites, population="all").warnings
    sites["partial"]["north"][column] *= factor

    result = run(sites, population="all")

    assert result.sites["included"].all()
    assert any(warning.startswith("north looks faulty") for warning in result.warnings)


def test_tiny_sites_count_too():
    sites = whole_sites(partial=200)
    sites["north"], sites["south"] = sites["north"][:1], sites["south"][:8]
    result = run(hidden(sites), population="all")
    assert result.sites["weight"].tolist() == pytest.approx(np.array([300, 1, 8, 200]) / 509)
    assert result.by_site.loc["north", "std_error"].isna().all() and result.table.notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"population": "all", "method": "paper"}, "'paper' cannot serve 'population'"),
        ({"gaps": "use", "method": "impute_mean"}, "'impute_mean' cannot serve 'gaps: use'"),
        ({"population": ["nort"]}, "'nort', which is no labelled site. Did you mean 'north'"),
        ({"population": []}, "one or more"),
        ({"population": "all", "target": consortium()["target"]}, "not both"),
        ({"gaps": "fill"}, "must be one of drop, use"),
    ],
)
def test_what_cannot_serve_is_refused_by_name(options, words):
    with pytest.raises(OptionError, match=words):
        run(hidden(whole_sites(partial=50)), **options)


def test_with_no_target_and_no_population_a_note_points_to_it():
    result = run(hidden(whole_sites(partial=100)))
    assert any("population: all" in note for note in result.notes)
    assert result.population == ("leeds",) and result.by_site.empty
