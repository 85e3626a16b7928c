"""A partial site that sends a summary: the same answer as from its rows, and refusals by cause."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import fushap_lib
from fushap_lib import Brief, DataError, OptionError, Summary
from fushap_lib.mean import Sample
from fushap_lib.summaries.document import checksum
from fushap_lib.summaries.regression import Fit
from tests.fushap_lib.consortia import (
    NAMES,
    SLOPES,
    consortium,
    draw,
    errors_in_standard_errors,
    linear_model,
    run,
    with_site,
)

SITES = consortium()
BRIEF = fushap_lib.brief(SITES["target"])


def sent(rows, brief=BRIEF, outcome="y", **options):
    """Through both files."""
    summary = fushap_lib.summarize(rows, outcome=outcome, brief=Brief.from_json(brief.to_json()), **options)
    return Summary.from_json(summary.to_json())


def summarized(sites, brief=BRIEF, **options):
    return sites | {
        "partial": {name: sent(rows, brief, **options) for name, rows in sites["partial"].items()}
    }


def assert_alike(one, other):
    assert ((one.table["value"] - other.table["value"]) / other.table["std_error"]).abs().max() < 0.1
    np.testing.assert_allclose(one.table["std_error"], other.table["std_error"], rtol=0.05)
    assert one.sites["included"].tolist() == other.sites["included"].tolist()


def test_the_fit_is_weighted_least_squares_with_hc3():
    rng = np.random.default_rng(0)
    design, w = sm.add_constant(rng.standard_normal((60, 3))), rng.uniform(0.3, 3, 60)
    y = design[:, [1]] * rng.standard_normal((60, 1))
    peer = sm.OLS(y * np.sqrt(w)[:, None], design * np.sqrt(w)[:, None]).fit(cov_type="HC3")

    for clusters in (None, pd.Series(range(60), dtype="str")):
        fit = Fit.of(design, y, Sample.of("site", 60, clusters).weighted(w))
        np.testing.assert_allclose(fit.coefficients[:, 0], peer.params)
        np.testing.assert_allclose(fit.root().T @ fit.root(), peer.cov_params())


def test_rows_and_summaries_mix_and_give_the_same_answer():
    rows, mixed = run(SITES), run(with_site(SITES, "north", sent(SITES["partial"]["north"])))

    pd.testing.assert_frame_equal(mixed.table, rows.table, rtol=1e-4)
    assert mixed.summaries == ("north",) and mixed.missing == rows.missing
    assert mixed.sites.loc["north", "rows"] == 800
    np.testing.assert_allclose(mixed.balance["before"], rows.balance["before"], atol=0.01)


def test_one_summary_serves_another_model_and_a_refreshed_target():
    sites = summarized(SITES) | {"target": draw(np.random.default_rng(1), 2000)[NAMES]}
    slopes = SLOPES[::-1]

    result = run(sites, linear_model(slopes))

    assert errors_in_standard_errors(result, slopes * (2 * SLOPES - slopes)).max() < 3
    assert (result.table["std_error"] < result.without_partial["std_error"]).all()
    assert not [text for text in result.warnings if "too old" in text]


def test_an_old_brief_draws_a_warning_and_adds_no_bias():
    def curved(x):
        return 0.3 * np.sin(2 * x["a"]) * x["b"] ** 2

    rng, sites = np.random.default_rng(2), consortium(2, complete=3000, partial=6000, extra=curved)
    moved = draw(rng, 40_000, mean=0.6, extra=curved)
    truth = fushap_lib.sage_values(linear_model(), moved, outcome="y").table["value"]

    result = run(summarized(sites) | {"target": moved[NAMES]})

    assert sum("its brief has become too old" in text for text in result.warnings) == 2
    assert errors_in_standard_errors(result, truth).max() < 3


@pytest.mark.parametrize("kind", [float, str])
def test_a_site_of_one_sex_is_no_evidence_about_the_other(kind):
    rng = np.random.default_rng(3)

    def rows(count, men):
        table = pd.DataFrame({"a": rng.standard_normal(count), "man": rng.random(count) < men})
        y = table["a"] * (1 + table["man"]) + rng.normal(0, 0.5, count)
        return table.assign(man=table["man"].astype(float).astype(kind), y=y)

    target = rows(5000, 0.5).drop(columns="y")
    women = sent(rows(3000, 0), fushap_lib.brief(target))

    result = fushap_lib.estimate(
        lambda x: x["a"], rows(300, 0.5), {"women": women}, target, outcome="y", features=["a", "man"]
    )

    assert result.sites.loc["women", "included"]
    assert abs(result.table.loc["a", "value"] - 2) < 3 * result.table.loc["a", "std_error"]
    assert any(text.startswith("women barely overlaps") for text in result.warnings)


def test_a_faulty_site_is_screened_out_by_its_summary():
    north = SITES["partial"]["north"]

    result = run(with_site(SITES, "north", sent(north.assign(y=north["y"] - 2 * north["a"]))))

    assert result.sites["included"].drop("north").all() and not result.sites.loc["north", "included"]


def three_classes(x):
    return special.softmax(np.column_stack([0 * x["a"], x["a"] + x["c"], x["b"] - x["d"] - 1]), axis=1)


@pytest.mark.parametrize("classes", [["well", "ill", "dead"], [3, 1, 2]])
@pytest.mark.parametrize("dead_at_site", [None, 4, 0])
def test_several_classes_also_when_a_site_has_few_of_one(classes, dead_at_site):
    rng = np.random.default_rng(4)

    def rows(count):
        table = draw(rng, count)[NAMES]
        drawn = (three_classes(table).cumsum(axis=1) < rng.random((count, 1))).sum(axis=1)
        return table.assign(y=np.array(classes)[drawn])

    north = rows(900).drop(columns="d")
    if dead_at_site is not None:
        dead = north["y"] == classes[2]
        north.loc[dead & (dead.cumsum() > dead_at_site), "y"] = classes[1]
    sites = {"complete": rows(300), "partial": {"north": north}, "target": SITES["target"]}
    brief = fushap_lib.brief(SITES["target"], classes=None if "ill" in classes else classes)
    options = {"features": NAMES, "classes": classes, "screen": False}

    kept = summarized(sites, brief)

    assert len(kept["partial"]["north"].outcome.classes) == (3 if dead_at_site is None else 2)
    assert_alike(run(kept, three_classes, **options), run(sites, three_classes, **options))


def test_a_regression_may_have_an_outcome_of_two_values():
    def coded(rows):
        return rows.assign(y=np.where(rows["y"] > 0, 5, 2))

    sites = SITES | {
        "complete": coded(SITES["complete"]),
        "partial": {"north": coded(SITES["partial"]["north"])},
    }

    assert_alike(run(summarized(sites)), run(sites))


def test_an_unshifted_site_helps_with_no_target():
    rng = np.random.default_rng(5)
    sites = {"complete": draw(rng, 300), "partial": {"same": draw(rng, 5000, missing=["d"])}}
    brief = fushap_lib.brief(sites["complete"], features=NAMES)

    assert_alike(run(summarized(sites, brief, align_on=[])), run(sites, align_on={"same": []}))


def test_clusters_that_span_sites_are_allowed_for_and_named():
    rng = np.random.default_rng(6)
    weather = rng.standard_normal(100)

    def by_day(rows, prefix=""):
        day = rng.integers(100, size=len(rows))
        rows = rows.assign(day=[f"{prefix}{each}" for each in day])
        return rows.assign(y=rows["y"] + weather[day] * rows["a"]) if "y" in rows else rows

    def study(apart):
        partial = {name: by_day(rows, name * apart) for name, rows in SITES["partial"].items()}
        held = {role: by_day(SITES[role], role * apart) for role in ("complete", "target")}
        sites = held | {"partial": partial}
        return run(summarized(sites, cluster="day"), cluster="day"), run(sites, cluster="day")

    kept, rows = study(apart=True)
    assert_alike(kept, rows)
    assert any("shares clusters" in note and "assume that no site does" in note for note in kept.notes)
    kept, rows = study(apart=False)
    np.testing.assert_allclose(kept.table["value"], rows.table["value"], rtol=1e-4)
    assert (kept.table["std_error"] >= rows.table["std_error"]).all()
    assert any("shares clusters" in note and "allow for the worst case" in note for note in kept.notes)


def test_a_summary_of_fifty_features_is_under_a_megabyte():
    rng = np.random.default_rng(7)
    rows = pd.DataFrame({f"feature number {j}": rng.integers(30, size=9000).astype(str) for j in range(50)})

    summary = fushap_lib.summarize(rows.assign(y=rng.random(9000)), outcome="y", brief=fushap_lib.brief(rows))

    assert len(summary.terms) > 300 and len(summary.to_json().encode()) < 1e6


NORTH = SITES["partial"]["north"]
WORDS = NORTH.assign(y=np.where(NORTH["y"] > 0, "ill", "well"))


@pytest.mark.parametrize(
    ("summary", "options", "refusal"),
    [
        (lambda: sent(NORTH, fushap_lib.brief(SITES["target"][NAMES[:3]])), {}, "other features.*lacks 'd'"),
        (lambda: sent(NORTH, fushap_lib.brief(SITES["target"].assign(e=1))), {}, "other features.*has 'e'"),
        (lambda: sent(NORTH.rename(columns={"y": "z"}), outcome="z"), {}, "another outcome: 'z', not 'y'"),
        (lambda: sent(WORDS), {}, "another outcome.*predicts a number"),
        (lambda: sent(NORTH), {"population": "all"}, "north sends a summary.*'population'"),
        (lambda: sent(NORTH), {"method": "paper"}, "'paper' needs its rows"),
        (lambda: sent(NORTH), {"method": "impute_mean"}, "'impute_mean' needs its rows"),
        (lambda: sent(NORTH), {"loss": "absolute_error"}, "'loss' needs its rows"),
        (lambda: sent(NORTH), {"align_on": {"north": ["a"]}}, "another 'align_on'"),
    ],
)
def test_a_summary_that_cannot_serve_is_refused_with_the_cause(summary, options, refusal):
    with pytest.raises((DataError, OptionError), match=refusal):
        run(with_site(SITES, "north", summary()), **options)


def test_a_summary_for_other_levels_is_refused():
    def with_sex(rows, levels):
        return rows.assign(d=np.where(rows["b"] > 0, *levels))

    summary = sent(with_sex(NORTH, "FM"), fushap_lib.brief(with_sex(SITES["target"], "FM")))
    sites = {role: with_sex(SITES[role], ["woman", "man"]) for role in ("complete", "target")}

    with pytest.raises(DataError, match="north: its summary was made for other levels"):
        run(sites | {"partial": {"north": summary}}, lambda x: x["a"], features=NAMES)


def test_a_site_that_spells_the_levels_otherwise_gets_no_summary():
    brief = fushap_lib.brief(SITES["target"].assign(d=["F", "M"] * 1000))

    with pytest.raises(DataError, match="nearly all rows have a level of 'd' that the brief does not have"):
        sent(NORTH.assign(d=["female", "male"] * 400), brief)


@pytest.mark.parametrize("column", ["a", "y"])
def test_a_missing_value_code_near_the_largest_float_does_no_harm(column):
    north = NORTH.assign(**{column: NORTH[column].mask(NORTH.index == 0, 8.9e307)})

    assert errors_in_standard_errors(run(with_site(SITES, "north", north))).max() < 3


def test_outside_the_population_a_summary_is_left_out_with_the_reason():
    sites = with_site(SITES, "north", sent(NORTH)) | {"target": None}

    result = run(sites, population=["complete", "south"])

    assert "it sent a summary" in result.sites.loc["north", "reason"]
    without = run(sites | {"partial": {"south": SITES["partial"]["south"]}}, population="all")
    pd.testing.assert_frame_equal(result.table, without.table)


def edited(document, **changes):
    """With a checksum that fits, as a faulty program would write it."""
    file = json.loads(document.to_json())
    head = {key: file.pop(key) for key in ("format", "version")}
    content = {key: value for key, value in file.items() if key != "sha256"} | changes
    return json.dumps(head | content | {"sha256": checksum(content)})


@pytest.mark.parametrize(
    ("spoil", "refusal"),
    [
        (lambda s: s.to_json()[:-40], "damaged"),
        (lambda s: s.to_json().replace('"rows": 800', '"rows": 8000'), "damaged: it was changed"),
        (lambda s: "[" * 100_000, "damaged"),
        (lambda s: "[1]", "not a fushap summary"),
        (lambda s: s.brief.to_json(), "but a fushap brief"),
        (lambda s: s.to_json().replace('"version": 1', '"version": 2'), "Upgrade fushap"),
        (lambda s: s.to_json() + " " * 5_000_000, "oversized"),
        (lambda s: edited(s, rows=-800), "impossible"),
        (lambda s: edited(s, noise=float("nan")), "impossible"),
        (lambda s: edited(s, min_count=2), "impossible"),
        (lambda s: edited(s, effective_rows=801.0), "impossible: its rows cannot be worth"),
        (lambda s: edited(s, coefficients=[[1.0]]), "impossible: its numbers do not fit"),
        (lambda s: edited(s, terms=[[["a", "cube"]], *s.terms[1:]]), "impossible: it has a term"),
        (lambda s: edited(s, covariance_root=[[0.0] * len(r) for r in s.covariance_root]), "surer"),
        (lambda s: edited(s, code="import os"), "impossible"),
    ],
)
def test_a_spoiled_file_is_refused(spoil, refusal):
    with pytest.raises(DataError, match=refusal):
        Summary.from_json(spoil(sent(NORTH)))


def test_other_line_ends_and_a_byte_order_mark_do_no_harm():
    summary = sent(NORTH)

    assert Summary.from_json(summary.to_json().replace("\n", "\r\n").encode("utf-8-sig")) == summary
