import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor, GradientBoostingRegressor
from sklearn.linear_model import Ridge

from fushap_lib import OptionError
from fushap_lib.scoring import progress
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.plain import build


def wide(rows, features):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, features))).add_prefix("x")
    return table, table.sum(axis=1)


def first(t):
    return t.iloc[:, 0]


def test_a_small_problem_is_enumerated_and_a_large_one_sampled():
    table, _ = plain.numbers(100)
    assert build(first, table, rows=100)[0].info.path == "enumeration"
    assert build(first, table, rows=10_000)[0].info.path == "sampling"


def test_deep_trees_of_many_features_are_sampled():
    table, y = wide(3000, 40)
    assert build(ExtraTreesRegressor(5, max_features=1).fit(table, y), table)[0].info.path == "sampling"


def test_a_forest_of_many_features_is_exact_under_squared_error_only():
    table, y = wide(300, 40)
    model = ExtraTreesClassifier(30, max_depth=3, max_features=1, random_state=0).fit(table, y > 0)
    assert build(model, table, loss="squared_error")[0].info.path == "trees"
    assert build(model, table, loss="log_loss")[0].info.path == "sampling"


def test_a_background_that_is_cut_says_so_and_exact_paths_use_it_all():
    table, y = plain.numbers(50_000)
    sampled, _ = build(first, table)
    assert (sampled.info.background_rows, sampled.info.background_available) == (32_768, 50_000)
    assert "32,768 of the 50,000 background rows" in sampled.notes[0]
    boosted = GradientBoostingRegressor(n_estimators=3).fit(table[:99], y[:99])
    for model, exact in [(Ridge().fit(table, y), False), (boosted, True), (first, True)]:
        scorer, _ = build(model, table, exact=exact)
        assert (scorer.info.background_rows, scorer.notes) == (50_000, ())


def test_enumeration_averages_a_background_larger_than_a_batch():
    table, y = plain.numbers(40_000, "ab")
    scores, _ = plain.score(lambda t: t["a"] * t["b"], table[:2], y[:2], table, exact=True)
    plain.assert_same(scores, plain.enumerate_scores(lambda t: t["a"] * t["b"], table[:2], y[:2], table))


@pytest.mark.parametrize(("features", "cost"), [(40, r"3\.3e\+16"), (1100, r"4\.1e\+335")])
def test_hopeless_exact_scores_are_refused_before_any_work(features, cost):
    calls = []
    with pytest.raises(OptionError, match=rf"{cost} model calls \(2\^{features} coalitions"):
        build(lambda t: calls.append(len(t)) or first(t), wide(100, features)[0], exact=True, rows=300)
    assert sum(calls) < 300


def test_the_cost_of_exact_scores_counts_all_rows():
    scorer, _ = build(first, wide(100, 10)[0], exact=True)
    scorer.check_cost(300)
    with pytest.raises(OptionError, match="1,000,000 to be scored"):
        scorer.check_cost(10**6)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("fushap_lib.scoring.work._QUIET_SECONDS", 0)
    table, y = plain.numbers(50)
    with progress(100):
        plain.score(first, table, y, table)
        plain.score(first, table, y, table)
    assert stream.getvalue().count(" 0%") == terminal
    assert ("Scoring rows" in stream.getvalue()) == terminal


def test_a_library_and_the_compiler_load_only_when_they_are_needed():
    code = """
import sys, fushap_lib.scoring.libraries
print({'numpy', 'pandas'} & set(sys.modules))
import fushap_lib.scoring.choice
print({name.rpartition('.')[2] for name in sys.modules} & {'numba', *fushap_lib.scoring.libraries.LIBRARIES})
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\nset()\n"
