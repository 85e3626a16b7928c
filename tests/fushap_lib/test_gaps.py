"""`gaps: use`, and the warning under `drop`."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from fushap_lib import DataError
from fushap_lib.methods.base import estimator
from fushap_lib.options import Options
from fushap_lib.schema import Schema
from fushap_lib.site import make_site
from fushap_lib.steps.fill_gaps import fill_gaps
from tests.fushap_lib.consortia import NAMES, consortium, errors_in_standard_errors, run, with_site
from tests.fushap_lib.test_population import rows


def with_gaps(table, column, by, seed=0):
    """In about three rows of ten, and at random if `by` is None."""
    score = 0 if by is None else 1.5 * (table[by] - table[by].mean()) / table[by].std()
    chance = special.expit(score - 1.1)
    return table.assign(
        **{column: table[column].mask(np.random.default_rng(seed).random(len(table)) < chance)}
    )


def filled(table, **schema):
    schema = Schema(tuple(table.columns.drop("y")), **schema)
    site = make_site("north", "complete", table, schema, outcome="y", gaps="use")
    return fill_gaps(estimator(schema, Options(gaps="use")), site)


def test_twins_mend_a_filling_of_the_wrong_form_and_the_error_includes_its_cost():
    def estimates(seed):
        site = filled(with_gaps(rows(np.random.default_rng(seed), 1500), "a", "d", seed + 100))
        values = site.features.eval("a * c * d").to_numpy()[:, None]
        mean = site.sample.mean(values)
        return mean.value.item(), mean.covariance().item(), values[site.versions.firsts].mean()

    corrected, variances, uncorrected = np.array([estimates(seed) for seed in range(40)]).T

    # E[a·c·d] = E[c²·d²] = 1.
    assert abs(corrected.mean() - 1) < 0.06 and uncorrected.mean() < 0.8
    assert 0.7 < np.sqrt(variances.mean()) / corrected.std() < 1.4


def test_filled_values_are_real_ones_in_the_column_s_type_and_nullable_gaps_stay():
    table = rows(np.random.default_rng(0), 400)
    table = table.assign(b=table["b"].round(), c=pd.Categorical(np.where(table["c"] > 0, "high", "low")))
    gappy = with_gaps(with_gaps(with_gaps(table, "b", None), "c", "y", 1), "d", None, 2)

    site = filled(gappy, categories=frozenset("c"), nullable=frozenset("d"))

    own = site.plain().features
    assert set(site.features["b"]) <= set(gappy["b"].dropna()) and own["c"].dtype == table["c"].dtype
    assert own[["b", "c"]].notna().all(axis=None) and own["d"].isna().equals(gappy["d"].isna())
    pd.testing.assert_frame_equal(own.where(gappy[NAMES].notna()), gappy[NAMES])
    assert site.filled == gappy[["b", "c"]].isna().sum().to_dict()
    assert site.versions.shares.sum() == pytest.approx(400)


def test_gaps_in_the_target_bias_the_dropped_answer_with_a_warning_and_not_the_filled_one():
    sites = consortium(target=6000)
    sites["target"] = with_gaps(sites["target"], "c", "a")

    dropped, used = run(sites), run(sites, gaps="use")

    assert errors_in_standard_errors(dropped)["a"] > 4 and errors_in_standard_errors(used).max() < 2.5
    assert [w for w in dropped.warnings if w.startswith("target: ") and "in a, " in w and "gaps: use" in w]
    assert not used.warnings and used.sites["rows"]["target"] == 6000
    assert used.filled.loc["target"].to_dict() == pytest.approx(sites["target"].isna().mean().to_dict())


@pytest.mark.parametrize(("by", "warned"), [("y", True), ("a", False), (None, False)])
@pytest.mark.parametrize("loss", [None, "absolute_error"])
def test_gaps_at_the_labelled_sites_matter_if_they_depend_on_the_outcome(by, warned, loss):
    sites = consortium(complete=600)
    gappy = sites | {"complete": with_gaps(sites["complete"], "b", by)}
    gappy["partial"] = {name: with_gaps(table, "b", by) for name, table in sites["partial"].items()}

    assert any("gaps: use" in warning for warning in run(gappy, loss=loss).warnings) == warned
    whole = run(sites, loss=loss).table["value"]
    assert errors_in_standard_errors(run(gappy, loss=loss, gaps="use"), whole).max() < 2


def test_without_gaps_the_option_changes_nothing():
    pd.testing.assert_frame_equal(run(consortium(), gaps="use").table, run(consortium()).table)


def test_rows_with_no_outcome_or_no_feature_are_left_out_and_counted():
    sites = consortium()
    sites["complete"].loc[:2, "y"] = sites["complete"].loc[3:6, NAMES] = sites["complete"].loc[7, "a"] = None
    result = run(sites, gaps="use")
    assert result.sites.loc["complete", ["rows", "dropped_rows"]].tolist() == [193, 7]


def test_a_feature_that_is_seldom_recorded_is_a_block_at_a_partial_site_and_refused_at_a_complete_one():
    sites = consortium()
    north = sites["partial"]["north"]
    result = run(with_site(sites, "north", north.assign(a=north["a"][:9])), gaps="use")
    assert result.missing["north"] == ("a", "d") and any("seldom records a" in note for note in result.notes)
    with pytest.raises(DataError, match="'a' has a value in only 9 of 200 rows"):
        run(sites | {"complete": sites["complete"].assign(a=north["a"][:9])}, gaps="use")
