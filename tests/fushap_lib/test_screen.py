import numpy as np
import pytest

from tests.fushap_lib.consortia import NAMES, consortium, draw, linear_model, run, with_site

SITES = consortium(0, complete=300, partial=1500)
NORTH = SITES["partial"]["north"]


def spoiled(outcome):
    return with_site(SITES, "north", NORTH.assign(y=outcome))


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def test_sound_sites_are_kept_with_no_warning():
    result = run(SITES)
    assert result.sites["included"].all()
    assert result.warnings == ()
    assert (result.sites["imbalance_after"] < result.sites["imbalance_before"] / 2).drop("target").all()


@pytest.mark.parametrize("method", ["orthogonal", "paper"])
def test_a_site_with_another_effect_is_left_out_and_the_feature_is_named(method):
    result = run(spoiled(NORTH["y"] + 1.5 * NORTH["b"]), method=method)
    north = result.sites.loc["north"]
    assert (north["included"], north["weight"]) == (False, 0)
    assert north["p_value"] < 0.002
    assert "largest for b" in north["reason"]
    without = run(SITES | {"partial": {"south": SITES["partial"]["south"]}}, method=method)
    np.testing.assert_array_equal(result.table, without.table)


def test_with_the_screen_off_a_bad_site_is_used_with_a_warning():
    result = run(spoiled(1.8 * NORTH["y"]), screen=False)
    assert result.sites.loc["north", "included"]
    assert warned(result, "north disagrees")


def test_with_every_site_left_out_the_preliminary_answer_stands():
    result = run(
        SITES | {"partial": {n: rows.assign(y=1.8 * rows["y"]) for n, rows in SITES["partial"].items()}}
    )
    np.testing.assert_array_equal(result.table, run(SITES | {"partial": {}}).table)
    assert warned(result, "the complete site may be the unusual one")


def test_a_constant_offset_in_a_sites_outcome_changes_nothing():
    np.testing.assert_allclose(run(spoiled(NORTH["y"] + 3)).table, run(SITES).table, atol=1e-10)


def test_a_noisier_outcome_draws_a_warning_but_is_kept():
    result = run(spoiled(NORTH["y"] + np.random.default_rng(1).normal(0, 0.7, len(NORTH))))
    assert result.sites.loc["north", "included"]
    assert warned(result, "The outcome at north is much noisier")


def test_a_calmer_outcome_draws_a_warning():
    assert warned(run(spoiled(NORTH[["a", "b", "c"]] @ [1, 0.7, 0.4])), "The outcome at north is much calmer")


@pytest.mark.parametrize(("mean", "scale"), [(2.5, 1), (0, 0.2)])
def test_a_site_far_from_the_target_or_narrow_draws_a_warning(mean, scale):
    far = draw(np.random.default_rng(2), 1000, mean=mean, scale=scale, missing=["d"])
    assert warned(run(with_site(SITES, "north", far)), "north barely overlaps")


def test_an_out_of_date_model_draws_a_warning():
    assert warned(run(SITES, linear_model([0.4, 0.7, 0.9, 0.2])), "than a refitted one would")


@pytest.mark.parametrize("method", ["orthogonal", "paper"])
@pytest.mark.parametrize(
    ("rows", "reason"),
    [(NORTH[:1], "at least 15"), (NORTH[:9], "at least 15"), (NORTH[["y"]], "none of the features")],
)
def test_a_site_with_nothing_to_give_is_left_out_with_the_reason(rows, reason, method):
    result = run(with_site(SITES, "north", rows), method=method)
    assert not result.sites.loc["north", "included"]
    assert reason in result.sites.loc["north", "reason"]
    assert np.isfinite(result.table.loc[NAMES]).all(axis=None)


def test_a_wild_value_at_one_site_does_not_cost_the_other_sites_their_weight():
    result = run(with_site(SITES, "north", NORTH.assign(a=NORTH["a"].mask(NORTH.index == 0, 1e9))))
    assert warned(result, "north")
    np.testing.assert_allclose(result.table["std_error"], run(SITES).table["std_error"], rtol=0.1)
