import numpy as np
import pytest

MODEL = """\
def predict(table):
    return 1 / (1 + 2.0 ** -(table["x1"] + table["x3"] / 2 + (table["ward"] == "ward-b")))


def loss(outcomes, predictions):
    return abs(outcomes - predictions) ** 1.5
"""


@pytest.fixture(scope="session")
def _history(_published_study, tmp_path_factory):
    study = _published_study.copy_to(tmp_path_factory.mktemp("history") / "study")
    table = study.table("site1")
    study.deliver("site1", table.drop(columns="x3"))
    assert study.run().manifest.status == "failed"
    study.deliver("site1", table.assign(y=table["y"] + 3 * table["x3"])[:-5])
    study.edit(alpha=0.01)
    assert study.run().manifest.status == "published"
    return study


@pytest.fixture
def history(_history, tmp_path):
    """Three runs: one published, one failed, and one with alpha = 0.01, in which site1 has gone astray."""
    return _history.copy_to(tmp_path / "history")


@pytest.fixture(scope="session")
def _varied(_written_study, tmp_path_factory):
    study = _written_study.copy_to(tmp_path_factory.mktemp("varied") / "study")
    (study.root / "risk.py").write_text(MODEL)
    for site in study.settings()["sites"]:
        table = study.table(site)[:120]
        table["ward"] = np.where(table.index % 3, "ward-a", "ward-b")
        table["patient"] = [f"{site}-patient-{row // 2}" for row in table.index]
        study.deliver(site, table.assign(y=(table["y"] > 0).astype(int)) if "y" in table else table)
    features = {**dict.fromkeys(["x1", "x2", "x3", "x4"], "number"), "ward": "category"}
    model = {"function": "risk:predict", "trusted": True}
    study.edit(features=features, model=model, cluster="patient", permutations=50)
    own_loss = {"function": "risk:loss", "trusted": True}
    for method, loss in (("orthogonal", None), ("paper", own_loss), ("impute_mean", None)):
        study.edit(method=method, loss=loss)
        assert study.run().manifest.problems == ()
    return study


@pytest.fixture
def varied(_varied, tmp_path):
    """A run each of orthogonal, paper and impute_mean, with functions, a category, and clusters.

    A cluster's name, such as site1-patient-7, tells whose row it is.
    """
    return _varied.copy_to(tmp_path / "varied")
