"""Sampling weights in `estimate`."""

import numpy as np
import pandas as pd
import pytest

from fushap_lib import DataError
from tests.fushap_lib.consortia import NAMES, a_and_b, consortium, draw, errors_in_standard_errors, run


def by_chance(rng, table, column):
    """A sample in which rows with a high value are five times as likely."""
    chance = np.where(table[column].abs() > 1, 1, 0.2)
    drawn = rng.random(len(table)) < chance
    return table[drawn].assign(w=1 / chance[drawn])


@pytest.fixture(scope="module")
def sites():
    rng, whole = np.random.default_rng(0), consortium(complete=1500, partial=4000, target=12_000)
    return {
        "complete": by_chance(rng, whole["complete"], "y"),
        "partial": {name: by_chance(rng, table, "y") for name, table in whole["partial"].items()},
        "target": by_chance(rng, whole["target"], "a"),
    }


def test_weights_undo_a_sample_drawn_by_the_outcome(sites):
    result = run(sites, weight="w")

    assert errors_in_standard_errors(result).max() < 3
    assert result.sites["included"].all()
    assert errors_in_standard_errors(run(sites)).max() > 6


def test_the_scale_of_each_sites_weights_does_not_matter(sites):
    def scaled(table, factor):
        return table.assign(w=table["w"] * factor)

    partial = {name: scaled(table, 1e-7) for name, table in sites["partial"].items()}
    other = {"complete": scaled(sites["complete"], 1e9), "partial": partial, "target": sites["target"]}

    pd.testing.assert_frame_equal(run(other, weight="w").table, run(sites, weight="w").table, rtol=1e-6)


def test_equal_weights_change_nothing_and_a_site_without_them_gets_a_note():
    plain = consortium()

    result = run(plain | {"complete": plain["complete"].assign(w=7.0)}, weight="w")

    pd.testing.assert_frame_equal(result.table, run(plain).table)
    assert "north has no column 'w', so its rows count as unweighted." in result.notes


def test_pooled_sites_count_by_the_sums_of_their_weights():
    rng = np.random.default_rng(1)
    leeds, york = draw(rng, 200).assign(w=rng.integers(1, 4, 200)), draw(rng, 100, scale=2).assign(w=12)
    repeated = pd.concat([leeds, york], ignore_index=True).pipe(lambda t: t.loc[t.index.repeat(t["w"])])
    a, b = a_and_b(repeated, repeated)

    for population in (None, "all"):
        result = run({"complete": {"leeds": leeds, "york": york}}, weight="w", population=population)
        assert result.table["value"].to_numpy() == pytest.approx((a + b * repeated[["y"]].to_numpy()).mean(0))
    assert result.sites.loc["york", "weight"] == pytest.approx(1200 / len(repeated))


def test_pooling_weighted_with_unweighted_sites_draws_a_warning():
    rng = np.random.default_rng(2)

    result = run({"complete": {"leeds": draw(rng, 100).assign(w=5000), "york": draw(rng, 100)}}, weight="w")

    assert any(text.startswith("A row of leeds counts for 5,000 times") for text in result.warnings)


def test_a_row_of_weight_zero_is_left_out_and_counted(sites):
    extra = pd.DataFrame(1e6, index=range(3), columns=[*NAMES, "y"]).assign(w=0)

    result = run(sites | {"complete": pd.concat([sites["complete"], extra])}, weight="w")

    pd.testing.assert_frame_equal(result.table, run(sites, weight="w").table)
    assert any(note.startswith("complete: 3 of") and "weight zero" in note for note in result.notes)


@pytest.mark.parametrize("wrong", [-1, np.nan, np.inf])
def test_a_bad_weight_is_refused_with_its_row(sites, wrong):
    weights = np.where(np.arange(len(sites["complete"])) == 4, wrong, 1)

    with pytest.raises(DataError, match=r"complete: the weight 'w' is missing.*\(first: 5\)"):
        run(sites | {"complete": sites["complete"].assign(w=weights)}, weight="w")


def test_a_few_heavy_rows_draw_a_warning(sites):
    weights = np.where(np.arange(len(sites["complete"])) < 3, 1000, 1)

    result = run(sites | {"complete": sites["complete"].assign(w=weights)}, weight="w")

    assert any(text.startswith("complete: a few rows carry most") for text in result.warnings)
