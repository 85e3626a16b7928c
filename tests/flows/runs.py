"""What the tests of a run compare it with."""

import joblib
import pandas as pd

import fushap_lib
from tasks.store.folder import Store

LAST_TWO = {("calibrate", None), ("publish", None)}
DAY = 86_400


def steps_of(site):
    return {(step, site) for step in ("validate", "density_ratio", "control_variates", "screen")}


def attributions(run):
    return pd.read_parquet(run.directory / "attributions.parquet").set_index("feature")


def estimate(folder, model=None, partial=("site1", "site2"), **options):
    tables = {
        "complete": {"complete": folder.table("complete")},
        "partial": {site: folder.table(site) for site in partial},
        "target": {"target": folder.table("target")},
    }
    model = model or joblib.load(folder.root / "model.joblib")
    return fushap_lib.estimate(model, outcome="y", **tables | options).table


def assert_same(run, expected):
    assert run.manifest.problems == ()
    pd.testing.assert_frame_equal(attributions(run), expected, check_exact=True)


def latest(folder):
    return Store(folder.out).latest()


def use_function(folder, source):
    (folder.root / "tasks.py").write_text(source)  # the name of one of fushap's own packages
    folder.edit(model={"function": "tasks:predict", "trusted": True})
