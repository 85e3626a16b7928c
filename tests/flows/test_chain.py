"""A run through stored artifacts gives the numbers of `estimate`."""

import joblib
import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from fushap_lib.registry import METHODS
from tests.fixtures.studies import SITES
from tests.flows.runs import assert_same, estimate


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_numbers_of_estimate(published, method):
    published.deliver("site2", published.table("site2").drop(columns="x2"))
    published.deliver("site2", published.table("site2").assign(x3=np.linspace(-2, 2, 300)))
    published.edit_site("site2", missing=["x2", "x4"])
    published.edit(method=method, seed=3)

    assert_same(published.run(), estimate(published, method=method, seed=3))


def test_a_classifier_with_categories_gaps_groups_and_clusters_gives_the_numbers_of_estimate(study_folder):
    for site in SITES:
        table = study_folder.table(site)
        table["ward"] = [f"w{row % 40}" for row in range(len(table))]
        if "x4" in table:
            table["x4"] = np.where(table["x4"] > 0, "high", "low")
        if "y" in table:
            table["y"] = np.where(table["y"] > 0, "died", "lived")
            table.loc[5, "y"] = None
        study_folder.deliver(site, table)
    rows = study_folder.table("complete").dropna()
    encoder = make_column_transformer((OneHotEncoder(), ["x4"]), remainder="passthrough")
    model = make_pipeline(encoder, LogisticRegression()).fit(rows[["x1", "x2", "x3", "x4"]], rows["y"])
    joblib.dump(model, study_folder.root / "model.joblib")
    options = {"groups": {"pair": ["x1", "x2"]}, "cluster": "ward"}
    study_folder.edit(features=None, **options)
    study_folder.edit_site("site1", align_on=[])

    run = study_folder.run()

    assert_same(run, estimate(study_folder, align_on={"site1": []}, **options))
    assert run.manifest.contracts["site1"]["dropped_rows"] == 1
    assert study_folder.run().manifest.status == "unchanged"


def test_with_no_target_the_complete_site_is_the_population(published):
    published.edit(
        sites={name: site for name, site in published.settings()["sites"].items() if name != "target"}
    )

    assert_same(published.run(), estimate(published, target=None))


def test_several_complete_sites_and_targets_are_pooled(published):
    halves = {}
    for site in ("complete", "target"):
        table = published.table(site)
        halves[site] = {site: table[::2], f"another {site}": table[1::2]}
        for name, half in halves[site].items():
            published.deliver(name, half)
            published.edit_site(name, role=site, path=f"data/{name}.csv")

    assert_same(published.run(), estimate(published, **halves))


def test_a_loss_function_is_used_and_its_source_is_in_the_key(published):
    source = published.root / "losses.py"
    source.write_text("def loss(y, p):\n    return abs(y - p) ** 1.5\n")
    published.edit(loss={"function": "losses:loss", "trusted": True})
    published.run()
    source.write_text("def loss(y, p):\n    return abs(y - p) ** 1.2\n")

    assert_same(published.run(), estimate(published, loss=lambda y, p: abs(y - p) ** 1.2))
