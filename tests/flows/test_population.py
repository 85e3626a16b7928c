"""`population` and `gaps: use` go through the same steps, keys and audit."""

import numpy as np
import pandas as pd
import pytest

from tests.fixtures.studies import InProcess, steps_with
from tests.flows.runs import LAST_TWO, assert_same, estimate, steps_of
from tests.tasks.audit.folders import command

pytestmark = pytest.mark.slow


def add_gaps(study, sites):
    for site in sites:
        table = study.table(site)
        table.iloc[::4, 0] = np.nan
        study.deliver(site, table.assign(day=np.arange(len(table)) % 45))
    study.edit(gaps="use")


@pytest.fixture
def consortium(study_folder):
    sites = study_folder.settings()["sites"]
    study_folder.deliver("tiny", study_folder.table("site2")[:10])
    del sites["target"]
    study_folder.edit(sites=sites | {"tiny": sites["site2"] | {"path": "data/tiny.csv"}}, population="all")
    add_gaps(study_folder, ["complete", "site1", "site2", "tiny"])
    return study_folder


@pytest.mark.parametrize("cluster", [None, "day"])
def test_a_population_with_gaps_gives_the_numbers_of_estimate_and_audits(consortium, cluster):
    consortium.edit(cluster=cluster)

    run = consortium.run(runner=InProcess(spread=cluster is None))

    options = {"partial": ("site1", "site2", "tiny"), "population": "all", "gaps": "use", "cluster": cluster}
    assert_same(run, estimate(consortium, target=None, **options))
    audit = command(consortium.out, "audit", "--recompute", "--trust", "--json")
    assert {step["recomputed"] for step in audit.json["steps"]} == {None, "identical"}
    assert consortium.run().manifest.status == "unchanged"


def test_each_site_s_values_are_published_but_for_a_tiny_one(consortium):
    run = consortium.run()

    table = pd.read_csv(run.directory / "by_site.csv", index_col=["site", "feature"])
    assert table["value"].isna().groupby("site").all().to_dict() == {
        "complete": False,
        "site1": False,
        "site2": False,
        "tiny": True,
    }
    assert table.loc["site1", "recorded"].tolist() == [False, False, True, True]
    shares = pd.read_csv(run.directory / "filled.csv", index_col=["site", "feature"])["share"]
    assert shares["site1"].tolist() == [1, 1, 0.25, 0] and np.isnan(shares["tiny", "x1"])
    page = (run.directory / "report.html").read_text()
    assert "An open square marks" in page and "too small for its values" in page
    assert "were not imputed" not in page and (run.directory / "by_site.svg").is_file()


def test_erasing_the_complete_site_takes_the_weights_of_its_rows_too(consortium):
    consortium.run()
    assert command(consortium.out, "prune", "--site", "complete").status == 0
    left = {path.parts[-2] for path in consortium.out.glob("artifacts/*/*")}
    assert left == {"model", "validate", "fill_gaps", "screen", "calibrate"}


def test_with_a_target_a_new_file_refills_only_its_own_site(study_folder):
    add_gaps(study_folder, ["complete", "site1", "target"])
    study_folder.run()
    study_folder.deliver("site1", study_folder.table("site1")[:250])

    run = study_folder.run()

    assert steps_with("computed", run) == steps_of("site1") | LAST_TWO | {("fill_gaps", "site1")}
    assert_same(run, estimate(study_folder, gaps="use"))


def test_a_run_warns_of_dropped_rows_that_differ(study_folder):
    target = study_folder.table("target")
    study_folder.deliver("target", target.assign(x2=target["x2"].mask(target["x1"] > 0.8)))
    study_folder.edit(max_incomplete=0.5)
    assert [
        warning
        for warning in study_folder.run().manifest.warnings
        if "differ from the others in x1" in warning
    ]


def test_refits_are_cached_with_the_row_scores_and_erased_with_their_site(consortium):
    consortium.edit(trained_on=["complete"])
    options = {"partial": ("site1", "site2", "tiny"), "population": "all", "gaps": "use"}

    run = consortium.run(runner=InProcess(spread=True))

    assert_same(run, estimate(consortium, target=None, trained_on=["complete"], **options))
    assert "scored by a refit" in (run.directory / "report.html").read_text()
    assert list(pd.read_csv(run.directory / "performance.csv")["measure"]) == [
        "r2",
        "rmse",
        "calibration_slope",
    ]
    assert consortium.run().manifest.status == "unchanged"
    command(consortium.out, "prune", "--site", "complete")
    assert not list(consortium.out.glob("artifacts/row_scores/*"))
