import numpy as np
import pandas as pd
import pytest

from fushap_lib import DataError
from fushap_lib.learners.folds import Folds
from fushap_lib.mean import Sample
from tests.fushap_lib.consortia import NAMES, a_and_b, consortium, draw, run


def each_site(sites, change):
    return {
        "complete": change(sites["complete"], "complete"),
        "partial": {name: change(rows, name) for name, rows in sites["partial"].items()},
        "target": change(sites["target"], "target"),
    }


def five_copies(rows, name):
    return pd.concat([rows.assign(patient=[f"{name} {i}" for i in range(len(rows))])] * 5)


@pytest.mark.parametrize("method", ["orthogonal", "paper", "single_site", "impute_mean"])
def test_copies_of_a_patients_row_do_not_narrow_the_intervals(method):
    sites = consortium(1, partial=400, target=1000)
    once, copies = run(sites, method=method), each_site(sites, five_copies)
    clustered = run(copies, method=method, cluster="patient")
    assert clustered.sites["included"].tolist() == once.sites["included"].tolist()
    assert 0.8 < clustered.table["std_error"].sum() / once.table["std_error"].sum() < 1.25


def test_the_single_site_has_the_textbook_clustered_error():
    sites = each_site(consortium(2), lambda rows, name: rows.assign(day=np.arange(len(rows)) % 25))
    a, b = a_and_b(sites["complete"], sites["target"])
    scores = pd.DataFrame(a + sites["complete"][["y"]].to_numpy() * b)
    expected = scores.groupby(np.arange(200) % 25).mean().sem()
    np.testing.assert_allclose(run(sites, method="single_site", cluster="day").table["std_error"], expected)


def test_a_cluster_that_spans_sites_counts_once():
    days = draw(np.random.default_rng(3), 1600).assign(day=range(1600))
    sites = {"complete": days, "partial": {"twin": days}, "target": days[[*NAMES, "day"]]}
    # The twin repeats the complete site, so it can take nothing off the error.
    spanning = run(sites, cluster="day")
    np.testing.assert_allclose(spanning.table["std_error"], spanning.without_partial["std_error"], rtol=0.01)
    apart = run(
        each_site(sites, lambda rows, name: rows.assign(day=name + rows["day"].astype(str))), cluster="day"
    )
    assert apart.table["std_error"].sum() < 0.95 * apart.without_partial["std_error"].sum()


def test_a_cluster_keeps_one_fold_at_every_site():
    clusters = pd.Series(list("abcdefghij") * 3)
    folds = Folds(Sample.of("a", len(clusters), clusters), np.random.default_rng(0))
    fold_of = pd.Series(folds.training).groupby(clusters).agg(set)
    assert fold_of.map(len).eq(1).all()
    assert np.bincount(folds.training).tolist() == [6] * 5
    assert [{fold} for fold in folds.assign(Sample.of("b", 3, pd.Series(list("jaj"))))] == fold_of[
        list("jaj")
    ].tolist()


def test_too_few_clusters_are_refused():
    sites = each_site(consortium(), lambda rows, name: rows.assign(ward=np.arange(len(rows)) % 6))
    with pytest.raises(DataError, match=r"6 clusters.*At least 20"):
        run(sites, cluster="ward")
