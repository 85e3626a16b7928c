"""Each sentence stands on the pages of the kinds of study that it is true of, and on no other."""

import re

import pytest

from tests.tasks.report.kinds import KINDS, page_of

POOLING = {"impute_mean", "impute_mice", "per_site", "complete_case", "impute_mean, one site"}
BASELINE = POOLING | {"single_site", "weighted", "weighted, no target"}
BALANCED = {"population", "summary, population", "sampling weights, population"}
FILLED = BALANCED | {"population, no weights"}
POPULATION = {"population of the complete site"} | FILLED
SAMPLED = {kind for kind, (_, options) in KINDS.items() if "weight" in options}
SUMMARY = {kind for kind, (changes, _) in KINDS.items() if "summary" in changes}
TIMED = {"censored", "summary, censored", "nobody censored", "competing"}
CENSORED = TIMED - {"nobody censored"}
NO_TARGET = {kind for kind, (changes, _) in KINDS.items() if "no target" in changes}
NO_PARTIAL = {kind for kind, (changes, _) in KINDS.items() if "no partial" in changes}
SCREENED_OUT = {"every site left out", "every site left out, no target"}
PAPER = {"paper", "paper, no weights or partial site"}

ALL = set(KINDS)
FUSING = ALL - BASELINE - POPULATION
FUSED = FUSING - NO_PARTIAL - SCREENED_OUT - {"sites too small"}
SCREENED = (FUSED | SCREENED_OUT) - {"screen off"}
PLAIN_MEAN = {
    *("one site", "useless model", "every site left out, no target", "population of the complete site"),
    "sampling weights, one site",
    *("single_site", "weighted, no target", "paper, no weights or partial site", "impute_mean, one site"),
}
WEIGHTED = (FUSING | {"weighted"}) - PLAIN_MEAN - {"no weights", "no weights, no target"}
NO_GAIN = {"useless model", "screen off"}

METHODS = {
    r"(?<!without )weight(ed|ing)(?!”)": WEIGHTED | BALANCED,
    "entropy balancing": (WEIGHTED | BALANCED) - {"paper", "weighted"},
    "density ratio": {"paper", "weighted"},
    "resemble the target": WEIGHTED - NO_TARGET - {"weighted"},
    "were not balanced": {
        "no weights",
        "no weights, no target",
        "some weights",
        "paper, no weights or partial site",
    },
    "features chosen for each site": {"some weights"},
    "defined the target population": ALL - NO_TARGET - POOLING - {"single_site"},
    "averaged over the target": FUSING - NO_TARGET - PAPER,
    "model of the rows’ Shapley values": {"absolute error"},
    r"We used .*FUSHAP \[2\]": FUSING - PLAIN_MEAN,
    "entered through cross-fitted control variates": FUSED,
    "gave control variates for the correction": FILLED - SUMMARY,
    "We screened 2 partial sites": SCREENED,
    "We included none of 2": SCREENED_OUT,
    "not screened": {"screen off"},
    "left out 2 partial sites that had too few": {"sites too small"},
    "The estimate was the mean over": PLAIN_MEAN - BASELINE,
    "missing block was drawn": FILLED,
    "blocks were (filled|imputed)": {"impute_mean", "impute_mice", "per_site"},
    "Scattered missing values": {"gaps used"},
    "We dropped": {"gaps dropped"},
    "refit": {"trained on"},
    "clustered by ward": {"cluster", "summary, cluster"},
    "1 partial site sent a summary": SUMMARY,
    "could not be matched": {"summary, cluster"},
    "made no use of": {"summary, population", "population of the complete site"},
    "2 features and 1 group of features": {"groups"},
    "expected log loss": TIMED | {"classifier"},
    r"sampling weights \(w\)": SAMPLED,
    "except at 1 site that had none": {"sampling weights"},
    "sum of its weights": {"sampling weights, population"},
    "horizon days = 30": TIMED,
    "allowed for censoring": CENSORED,
    "[Cc]ompeting": {"competing"},
    "Fieller": ALL - NO_GAIN,
    "comparison method": BASELINE,
}
PAGE = {
    "answer": {
        "The model removes": ALL - NO_GAIN - POOLING,
        "accounts for": ALL - NO_GAIN,
        "may be no better": NO_GAIN,
        "sampling weights": SAMPLED,
        "died by time 30": TIMED,
    },
    "performance": {
        "weighted to resemble": WEIGHTED - NO_TARGET,
        "missing blocks filled": FILLED,
        "refits": {"trained on"},
        "AUC": TIMED | {"classifier"},
        "censoring": CENSORED,
    },
    "attributions": {"No shares": NO_GAIN},
    "fusion": {
        "Nothing:": PLAIN_MEAN,
        "A typical interval": ALL - PLAIN_MEAN,
        "Without partial sites": FUSED - NO_TARGET,
        "comes from the target’s rows": (FUSING | {"weighted"}) - FUSED - PLAIN_MEAN,
    },
    "blocks": {"A target has": ALL - NO_TARGET, "A partial site has": ALL - NO_PARTIAL},
    "sites": {
        "weight(ed|ing)": WEIGHTED | BALANCED,
        "Effective rows": WEIGHTED | SAMPLED,
        "sampling weights": SAMPLED,
        r"north partial \(sent a summary\)": SUMMARY,
        "from the target’s": ALL - NO_TARGET,
        "are screened": SCREENED,
        "screen was switched off": {"screen off"},
        "were filled": {"gaps used"},
        "were dropped": {"gaps dropped"},
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_page_names_the_steps_that_happened_and_no_others(kind):
    page = page_of(kind)
    for section, phrases in (PAGE | {"methods": METHODS}).items():
        text = page.section(section).partition("Notes on this run")[0]
        found = {phrase for phrase in phrases if re.search(phrase, text)}
        assert found == {phrase for phrase, kinds in phrases.items() if kind in kinds}, section


@pytest.mark.parametrize("kind", KINDS)
def test_the_numbers_bear_out_what_is_said_of_weights_and_fusion(kind):
    result = page_of(kind).result
    used = result.sites[result.sites["included"]]
    assert (used["effective_rows"] < used["rows"] - 1e-6).any() == (kind in WEIGHTED | SAMPLED)
    moved = (result.table["value"] - result.single_site["value"]).abs().max() > 1e-9
    assert moved == (kind not in PLAIN_MEAN)


@pytest.mark.parametrize("kind", KINDS)
def test_a_page_has_every_value_and_reference_and_no_gap(kind):
    page = page_of(kind)
    assert not re.search(r"\b(nan|None|inf)\b(?!: the data)", page.html)
    assert all(f'<data value="{value!r}">' in page.html for value in page.result.table["value"])
    assert ('id="follow-up"' in page.html) == (kind in TIMED)
    assert ("summary" in page.text) == (kind in SUMMARY)
    assert not re.search("Used Included|Left out.{,60}Left out:", page.section("sites"))
    references = re.search(r'class="manuscript">.*?</ol>', page.html, re.DOTALL)[0].count("<li>")
    assert set(re.findall(r"\[(\d)\]", page.section("methods"))) == set("123"[:references])
