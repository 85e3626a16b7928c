"""Sites upgrade slowly, so every version must serve the briefs and summaries of all released versions.

The files are what `fushap brief` and `fushap summarize` wrote for the invented study below.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fushap_lib import Brief, Summary
from fushap_lib.summaries.document import VERSION
from tests.fixtures.exchange import fushap, summarize
from tests.fixtures.studies import StudyFolder
from tests.flows.runs import attributions

HERE = Path(__file__).parent
STUDY = """\
outcome: {name: died, values: [0, 1]}
model: {coefficients: model.csv, link: logit}
features:
  age: {min: 0, max: 120}
  sbp: number
  chol: number
  sex: {values: [F, M]}
cluster: patient
weight: weight
gaps: use
sites:
  leeds: {role: complete, path: data/leeds.csv}
  registry: {role: target, path: data/registry.csv}
  turin:
    role: partial
    path: data/turin.csv
    missing: [sbp]
    rename: {eta: age}
    where: {year: ">= 2021"}
    missing_codes: {chol: [-9]}
    recode: {sex: {1: M, 2: F}}
    scale: {chol: 0.1}
"""
MODEL = "term,estimate\n(Intercept),-9.5\nage,0.08\nsbp,0.02\nchol,0.3\nsexM,0.6\n"


def invent(root):
    rng = np.random.RandomState(1)  # whose numbers numpy never changes

    def rows(count, first):
        age, sbp, chol = (rng.normal(*spread, count).round(1) for spread in ((60, 10), (130, 15), (5, 1)))
        male = rng.rand(count) < 0.5
        died = rng.logistic(size=count) < -9.5 + 0.08 * age + 0.02 * sbp + 0.3 * chol + 0.6 * male
        design = {"patient": first + np.arange(count) // 2, "weight": rng.randint(2, 5, count)}
        return pd.DataFrame(
            {
                "age": age,
                "sbp": sbp,
                "chol": chol,
                "sex": np.where(male, "M", "F"),
                "died": died * 1,
                **design,
            }
        )

    folder = StudyFolder(root)
    (root / "data").mkdir()
    folder.path.write_text(STUDY)
    (root / "model.csv").write_text(MODEL)
    folder.deliver("leeds", rows(200, 0))
    folder.deliver("registry", rows(400, 1000).drop(columns="died"))
    turin = rows(400, 2000).drop(columns="sbp").rename(columns={"age": "eta"})
    chol = np.where(np.arange(400) % 15, (10 * turin["chol"]).round(), -9)
    folder.deliver(
        "turin",
        turin.assign(chol=chol, sex=turin["sex"].map({"M": 1, "F": 2}), year=2020 + turin.index // 100),
    )
    return folder


@pytest.fixture(params=range(1, VERSION + 1))
def version(request):
    return request.param


def test_an_old_brief_still_gets_a_summary_of_the_same_rows(version, tmp_path):
    brief, folder = HERE / f"brief-{version}.json", invent(tmp_path)

    assert summarize(folder, "turin", given=brief).status == 0

    old, new = (
        Summary.from_json(path.read_bytes())
        for path in (HERE / f"summary-{version}.json", tmp_path / "inbox" / "turin.json")
    )
    assert old.brief == new.brief == Brief.from_json(brief.read_bytes())
    for summary in (old, new):
        assert (summary.rows, summary.units, summary.filled) == (300, 150, {"chol": 20})


def test_an_old_summary_still_stands_for_its_rows(version, tmp_path):
    folder = invent(tmp_path)
    expected = attributions(folder.run())
    folder.file("turin").unlink()
    shutil.copyfile(HERE / f"summary-{version}.json", tmp_path / "turin.json")
    folder.edit_site("turin", path=None, summary="turin.json")

    run = folder.run()

    assert fushap("check", folder.path).status == 0
    assert [site.included for site in run.manifest.sites] == [True] * 3
    assert ((attributions(run) - expected)["value"].abs() < 0.1 * expected["std_error"]).all()
    np.testing.assert_allclose(attributions(run)["std_error"], expected["std_error"], rtol=0.05)
