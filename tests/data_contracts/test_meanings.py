"""Sites whose codes mean different things."""

import numpy as np
import pandas as pd
import pytest

from data_contracts.checks.across_sites import compare_sites
from data_contracts.study import load_study
from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.data_contracts.helpers import deliver, patients, statistical, with_cell, write, write_study


@pytest.fixture
def check(tmp_path, command):
    """Check two sites, given each one's values of a column, and perhaps their labels."""

    def run(column, a, b, *, feature=None, labels=None, **settings):
        for seed, (site, values) in enumerate({"a": a, "b": b}.items()):
            table = patients(seed=seed).assign(**{"x": 1.0, column: np.resize(values, 60)})
            if labels:
                table = statistical(
                    "write_sav", table, tmp_path, variable_value_labels={column: labels[seed]}
                )
            write(tmp_path / f"{site}.dat", table)
        sites = {
            "a": {"role": "complete", "path": "a.dat"},
            "b": {"role": "complete", "path": "b.dat"} | settings,
        }
        features = {"age": "number", "income": "number", "x": feature or "number"}
        return command("check", write_study(tmp_path, sites, features=features))

    return run


@pytest.mark.parametrize(
    ("a", "b", "feature"),
    [
        ([0, 1], [1, 2], None),
        ([0, 0, 0, 1], [1] * 29 + [2], None),
        ([0, 1], [-1, 1], None),
        ([0, 1, 2], [1, 2, 3], "category"),
        ([0, 1], [1, 2], {"values": [0, 1, 2]}),
        (["M", "F"], ["M", "W"], "category"),
    ],
)
def test_a_flag_in_other_codes_draws_a_warning(check, a, b, feature):
    assert "sites.b.recode" in check("x", a, b, feature=feature).err


@pytest.mark.parametrize(("a", "b"), [([0, 1], [0]), ([0, 1], [0, 1, 2]), ([0] * 59 + [1], [0] * 59 + [2])])
def test_a_rare_or_absent_value_draws_none(check, a, b):
    assert check("x", a, b).err == ""


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ([0, 1], ["No", "Yes"]),
        ([0, 1], [1, 2]),
        (["no", "yes"], ["No", "Yes"]),
        (["N", "Y"], ["alive", "dead"]),
    ],
)
def test_an_outcome_in_other_words_fails_the_check_until_it_is_recoded(check, a, b):
    done = check("died", a, b)
    assert (done.status, "b: the outcome 'died'" in done.err) == (3, True)
    assert check("died", a, b, recode={"died": dict(zip(b, a, strict=True))}).status == 0


def test_value_labels_that_disagree_draw_a_warning(check):
    usual, swapped = {1: "Male", 2: "Female"}, {1: "F", 2: "M"}
    assert "b: the value labels of 'x' disagree" in check("x", [1, 2], [1, 2], labels=[usual, swapped]).err
    assert check("x", [1, 2], [1, 2], labels=[usual, swapped], recode={"x": {1: 2, 2: 1}}).err == ""
    assert check("x", [1, 2], [1, 2], labels=[usual, {1: "m", 2: "f"}]).err == ""


@pytest.mark.parametrize(
    ("code", "label", "warned"),
    [(70, "Don't know", True), (77, "ei tiedossa", True), (70, "70 or older", False)],
)
def test_a_code_that_is_labelled_unknown_draws_a_warning(tmp_path, code, label, warned):
    table = patients().assign(age=[code] * 3 + list(np.linspace(20.5, 85.5, 57)))
    content = statistical("write_dta", table, tmp_path, variable_value_labels={"age": {code: label}})
    assert ("sites.turin.missing_codes" in "".join(deliver(tmp_path, content).report.warnings)) == warned
    assert deliver(tmp_path, content, missing_codes=[code]).report.warnings == ()


def test_fractions_among_percentages_draw_a_warning_in_any_format(tmp_path):
    table = with_cell(patients(), [3, 4], "age", [0.59, 0.62])
    assert "2 of 60 rows (first: 5, 6)" in deliver(tmp_path, table).report.warnings[0]


@pytest.mark.parametrize("swapped", [None, "male", "died", "rare"])
def test_swapped_codes_draw_a_warning_without_labels(tmp_path, swapped):
    rng, tables = np.random.default_rng(0), {}
    for site, share in {"a": 0.5, "b": 0.4, "c": 0.7}.items():
        male, age = rng.random(600) < share, rng.normal(60, 10, 600)
        columns = {
            "male": male,
            "age": age,
            "height": rng.normal(165 + 12 * male, 7),
            "rare": rng.random(600) < 0.1,
        }
        tables[site] = pd.DataFrame(columns | {"died": age + rng.normal(0, 15, 600) > 65}).astype(float)
    if swapped:
        tables["a"][swapped] = 1 - tables["a"][swapped]
    sites = {site: {"role": "complete", "path": f"{site}.csv"} for site in tables}
    study = load_study(write_study(tmp_path, sites, features=["male", "age", "height", "rare"]))
    found = [warning.partition(" may be swapped")[0] for warning in compare_sites(study, tables)]
    assert found == [f"a: the two codes of '{swapped}'"] * bool(swapped)
