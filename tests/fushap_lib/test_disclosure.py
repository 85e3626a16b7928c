"""What a summary and a brief hold back, also from a brief that was written to single out a row."""

import json

import numpy as np
import pandas as pd
import pytest

import fushap_lib
from fushap_lib import DataError, OptionError
from fushap_lib.summaries.brief import Category, Scale
from fushap_lib.summaries.disclosure import Guard

MARKER = 987654.321


def table(count, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.normal(60, 10, count), "sbp": rng.normal(140, 20, count)})
    rows = rows.assign(
        ward=rng.choice(["a", "b", "c"], count, p=[0.5, 0.3, 0.2]), flag=rng.integers(2, size=count)
    )
    return rows.assign(y=rows["age"] / 10 + rng.standard_normal(count))


BRIEF = fushap_lib.brief(table(2000, 1).drop(columns="y"))


def summary(rows, brief=BRIEF, **options):
    made = fushap_lib.summarize(rows, outcome="y", brief=brief, **options)
    return fushap_lib.Summary.from_json(made.to_json())


def with_feature(name, **changes):
    feature = BRIEF.features[name].model_copy(update=changes)
    return BRIEF.model_copy(update={"features": BRIEF.features | {name: feature}})


def numbers_in(document):
    found = []
    json.loads(document.to_json(), parse_float=lambda text: found.append(float(text)))
    return np.array(found)


def leverages(made, rows):
    design = made.columns(rows).design(made.terms)
    return np.square(np.linalg.qr(design)[0]).sum(axis=1)


def test_a_marker_appears_nowhere():
    rows = table(500)
    rows.loc[3, ["sbp", "ward"]] = MARKER, "marker ward"
    rows = rows.assign(name="marker name", home=[f"marker {k}" for k in range(500)])

    for document in (summary(rows, cluster="home"), fushap_lib.brief(rows, features=list(BRIEF.features))):
        assert "marker" not in document.to_json()
        # Nor does it move any number so far that it could be worked out.
        assert np.abs(numbers_in(document)).max() < 2001


def test_no_number_is_the_value_of_a_row():
    rows = table(201)

    for document in (summary(rows), fushap_lib.brief(rows)):
        values = rows[["age", "sbp", "y"]].to_numpy().ravel()
        assert np.abs(np.subtract.outer(numbers_in(document), values)).min() > 1e-7


def test_the_count_of_a_rare_level_cannot_be_worked_out():
    rows = table(300)
    few, more = (rows.assign(ward=rows["ward"].mask(rows["ward"] == "c", "b")) for _ in range(2))
    for each, count in ((few, 2), (more, 9)):
        each.loc[each.index[each["ward"] == "b"][:count], "ward"] = "c"

    assert summary(few) == summary(more)
    assert ("ward", "= c") in summary(few).rare
    assert set(fushap_lib.brief(few).features["ward"].shares) == {"a", "b"}
    assert sum(fushap_lib.brief(few).features["ward"].shares.values()) == pytest.approx(1)


def test_a_level_of_one_row_gets_no_term_whatever_the_brief_says():
    rows = table(300)
    rows.loc[7, "ward"] = "the mayor's"
    brief = with_feature("ward", shares={"the mayor's": 0.97, "a": 0.01, "b": 0.01, "c": 0.01})
    assert isinstance(brief.features["ward"], Category)

    made = summary(rows, brief)

    told = {factor for term in made.terms for factor in term} | {each.factor for each in made.balance}
    assert ("ward", "= the mayor's") not in told
    assert leverages(made, rows).max() < 0.5


@pytest.mark.parametrize("place", [0, 1, 150, 295, 299])
def test_bends_around_one_row_are_left_out(place):
    rows, scale = table(300), BRIEF.features["age"].scale
    z = (np.sort(rows["age"])[place] - scale.mean) / scale.sd
    brief = with_feature("age", scale=scale.model_copy(update={"bends": (z - 1e-3, z, z + 1e-3)}))

    made = summary(rows, brief)

    bends = [term for term in made.terms if term[0][0] == "age" and term[0][1].startswith("bend")]
    assert len(bends) == (place == 150)
    assert leverages(made, rows).max() < 0.5


def test_a_scale_that_would_magnify_one_row_gives_no_summary():
    rows = table(300)
    scale = Scale(mean=rows["age"][5], sd=1e-6, bends=(), near=0.0, square=0.5)

    with pytest.raises(DataError, match="most of its values of age lie over 8 standard deviations"):
        summary(rows, with_feature("age", scale=scale))


def test_means_that_would_put_all_weight_on_one_row_do_not():
    def towards(near):
        scale = BRIEF.features["age"].scale.model_copy(update={"near": near, "square": near**2 / 2})
        return summary(table(300), with_feature("age", scale=scale))

    assert towards(1.5).effective_rows >= 30
    assert towards(3.0).effective_rows >= 30


def test_two_features_that_differ_in_one_row_do_not_tell_its_outcome():
    rows = table(300).assign(flag=lambda rows: (rows["ward"] == "a") * 1)
    rows.loc[rows.index[rows["ward"] == "b"][0], "flag"] = 1

    assert leverages(summary(rows), rows).max() < 0.5


@pytest.mark.parametrize("count", [15, 20, 33, 90])
def test_there_is_at_most_one_term_for_three_rows(count):
    rng = np.random.default_rng(count)
    wide = pd.DataFrame(rng.standard_normal((500, 40))).add_prefix("x")

    made = summary(wide[:count].assign(y=rng.standard_normal(count)), fushap_lib.brief(wide))

    assert 1 < len(made.coefficients) <= min(count / 3, count - 10)


@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        (lambda y: y.mask(y.index == 0, MARKER), "two rows would dominate"),
        (lambda y: (y.index < 10) * 1, "at least 11 rows"),
        (lambda y: y * (y.index < 10), "fewer than 11"),
    ],
)
def test_an_outcome_that_rests_on_few_rows_gives_no_summary(outcome, cause):
    rows = table(300)

    with pytest.raises(DataError, match=f"no summary is safe to send.*{cause}") as refusal:
        summary(rows.assign(y=outcome(rows["y"])))
    assert "987654" not in str(refusal.value)


def test_rare_classes_are_not_named():
    rows = table(300)
    classes = np.where(rows.index < 20, [f"marker {k % 4}" for k in range(300)], rows["ward"])

    assert summary(rows.assign(y=classes)).outcome.classes == ("a", "b", "c")


def test_small_counts_are_withheld():
    rows = table(300)
    rows.loc[:3, "age"], rows.loc[10:39, "sbp"], rows.loc[50:51, "y"] = np.nan, np.nan, np.nan

    made = summary(rows, gaps="use")

    assert (made.dropped_rows, made.filled) == (None, {"age": None, "sbp": 30})
    counts = {"events": 40, "competing": 3, "censored": 0, "at_risk": 200}
    assert Guard(11).told_together(counts) == counts | {"events": None, "competing": None}


def test_many_rows_of_few_people_count_as_few():
    rows = table(600).assign(person=lambda rows: rows.index // 10)
    rows["ward"] = np.select([rows["person"] < 5, rows["person"] < 30], ["c", "b"], "a")

    assert ("ward", "= c") not in summary(rows).rare
    assert ("ward", "= c") in summary(rows, cluster="person").rare


def test_a_site_may_be_stricter_and_not_laxer():
    rows = table(200)

    assert ("ward", "= c") in summary(rows, min_count=55).rare
    with pytest.raises(OptionError, match="at least 11"):
        summary(rows, min_count=10)
