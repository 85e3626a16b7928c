import numpy as np
import pytest

from benchmarks.paper import records
from benchmarks.paper.reference import additive_scores, enumerated_scores, shapley, simulation_scores
from fushap_lib import simulate


def test_the_left_glove_is_worth_four_times_each_of_two_right_ones():
    values = shapley(lambda z: np.array([1.0 * (z[0] and z[1:].any())]), 3)
    np.testing.assert_allclose(values, [[2 / 3, 1 / 6, 1 / 6]])


def test_enumeration_with_a_few_draws_has_the_mean_of_the_closed_form():
    rng, slopes = np.random.default_rng(0), np.array([2.0, 1.0, -1.0, 0.5])
    x, background = rng.normal(0.5, 1, (4000, 4)), rng.normal(0, 1, (500, 4))
    y = x @ slopes + rng.normal(size=len(x))
    # The last two columns play as one.
    effects = np.add.reduceat(slopes * (x - background.mean(axis=0)), [0, 1, 2], axis=1)
    exact = additive_scores(effects, y - (background @ slopes).mean())
    gaps = (
        enumerated_scores(lambda rows: rows @ slopes, x, y, background, np.array([0, 1, 2, 2]), rng) - exact
    )
    errors = gaps.std(axis=0) / np.sqrt(len(x))
    assert errors.max() < 0.02 < exact.mean(axis=0).min()
    assert (np.abs(gaps.mean(axis=0)) < 3 * errors).all()


@pytest.mark.parametrize("design", records.DESIGNS)
def test_the_simulators_truth_is_the_mean_of_the_exact_row_scores(design):
    study = simulate(design, shift="none", complete_rows=50_000, partial_sites=0, features=7)
    scores = simulation_scores(
        design, study.complete.drop(columns="y").to_numpy(), study.complete["y"].to_numpy()
    )
    errors = scores.std(axis=0) / np.sqrt(len(scores))
    assert errors.max() < 0.02
    assert (np.abs(scores.mean(axis=0) - study.truth) <= 3.5 * errors).all()


def test_the_measures_of_a_small_case_worked_by_hand():
    truth, estimates = np.array([3.0, 2, 0]), np.array([[5.0, 2, 0], [3, 4, 0]])
    found = records.measures(estimates, truth, single_site=2 * estimates)
    means = {name: float(text.partition(" ± ")[0]) for name, text in found.items()}
    assert means == {"MSE": 4, "bias²": 2, "variance": 2, "variance ratio": 0.25, "ρ": 0.75}
