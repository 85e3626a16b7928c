import shutil
import sys
from dataclasses import replace
from functools import wraps

import numpy as np
import pandas as pd
import pytest

from fushap_lib.steps import calibrate as steps
from tasks.audit.recompute import compare_tables
from tests.tasks.audit.folders import artifact_of, command, forge, manifest_of, run_ids, snapshot


def recomputed(out, *words):
    audit = command(out, "audit", *words, "--recompute", "--trust", "--json")
    return audit, {(step["step"], step["site"]): step["recomputed"] for step in audit.json["steps"]}


def test_every_method_recomputes_to_the_byte_from_the_output_folder_alone(varied, tmp_path):
    out = varied.out.rename(tmp_path / "elsewhere")
    shutil.rmtree(varied.root)
    before = snapshot(out)
    for run in run_ids(out):
        audit, verdicts = recomputed(out, run)
        assert (audit.status, audit.json["problems"]) == (0, [])
        assert verdicts == {step: None if step[0] == "validate" else "identical" for step in verdicts}
    assert snapshot(out) == before


def test_a_stored_model_is_not_loaded_without_trust_whatever_the_manifest_says(
    published, varied, monkeypatch
):
    monkeypatch.setattr("joblib.load", lambda path: pytest.fail("loaded"))
    for out in (published.out, varied.out):
        assert manifest_of(out)["study"]["model"]["trusted"]
        refused = command(out, "audit", "--recompute")
        assert refused.status == 2 and "--trust" in refused.err


def test_a_model_that_cannot_run_code_needs_no_trust(published):
    import joblib
    import skops.io

    skops.io.dump(joblib.load(published.root / "model.joblib"), published.root / "model.skops")
    published.edit(model={"path": "model.skops"})
    published.run()
    audit = command(published.out, "audit", "--recompute")
    assert audit.status == 0 and "11 the same to the byte" in audit.out


def test_a_pickle_that_needs_a_module_beside_the_study_recomputes_once_that_is_found(published, monkeypatch):
    (published.root / "beside.py").write_text("def predict(table):\n    return table['x1'] + table['x3']\n")
    (published.root / "model.pkl").write_bytes(b"\x80\x02cbeside\npredict\n.")
    published.edit(model={"path": "model.pkl", "trusted": True})
    assert published.run().manifest.problems == ()
    assert command(published.out, "audit").status == 0
    audit, verdicts = recomputed(published.out)
    assert (audit.status, verdicts["row_scores", None]) == (1, "failed") and "PYTHONPATH" in audit.err
    monkeypatch.syspath_prepend(published.root)
    assert recomputed(published.out)[0].status == 0
    del sys.modules["beside"]


def test_a_changed_model_is_never_run(varied):
    (copy,) = varied.out.glob("artifacts/model/*/risk.py")
    copy.write_text(f"open({str(varied.root / 'ran')!r}, 'w')")
    audit, verdicts = recomputed(varied.out)
    assert audit.status == 1 and "risk.py has changed" in audit.err and "Nothing was recomputed" in audit.err
    assert set(verdicts.values()) == {None} and not (varied.root / "ran").exists()


@pytest.mark.parametrize(("factor", "verdict", "status"), [(1 + 1e-10, "close", 0), (1.001, "differs", 1)])
def test_other_numbers_are_named_at_their_step_and_rounding_is_not(
    published, monkeypatch, factor, verdict, status
):
    @wraps(steps.calibrate)
    def calibrate(method, real=steps.calibrate, **inputs):
        result = real(method, **inputs)
        return replace(result, estimates=result.estimates.assign(value=result.estimates["value"] * factor))

    monkeypatch.setattr(steps, "calibrate", calibrate)
    audit, verdicts = recomputed(published.out)
    assert (audit.status, verdicts.pop(("calibrate", None))) == (status, verdict)
    assert set(verdicts.values()) == {None, "identical"}
    path = f"{artifact_of(published.out, 'calibrate').relative_to(published.out)}/estimates.parquet"
    assert [problem["path"] for problem in audit.json["problems"]] == [path] * status


@pytest.mark.parametrize(("part", "field"), [("attributions", "value"), ("sites", "included")])
def test_an_answer_that_was_forged_with_all_its_hashes_is_found(published, part, field):
    manifest = manifest_of(published.out)
    manifest[part][1][field] = False
    forge(published.out, manifest)
    assert command(published.out, "audit").status == 0
    audit, verdicts = recomputed(published.out)
    assert (audit.status, verdicts["publish", None]) == (1, "differs")
    assert (
        f"manifest.json, of publish, differs when recomputed, in 1 of 4 rows (column '{field}')" in audit.err
    )


def test_a_run_with_an_excluded_site_and_no_target_recomputes(published):
    sites = {name: site for name, site in published.settings()["sites"].items() if name != "target"}
    published.edit(sites=sites, on_contract_failure="exclude", features=None)
    published.file("site2").unlink()
    assert list(published.run().manifest.excluded) == ["site2"]
    audit, verdicts = recomputed(published.out)
    assert (audit.status, set(verdicts.values())) == (0, {None, "identical"})


def test_a_step_that_raises_fails_the_audit_without_its_words(published, monkeypatch):
    def test(*arguments):
        raise ValueError("a row's value")

    monkeypatch.setattr("fushap_lib.methods.base.Estimator.test", test)
    audit, verdicts = recomputed(published.out)
    assert (audit.status, verdicts["screen", "site1"]) == (1, "failed")
    assert "screen (site1) could not be recomputed" in audit.err
    assert "a row's value" not in audit.out + audit.err


def test_other_versions_are_pointed_out(published, monkeypatch):
    monkeypatch.setattr("tasks.audit.recompute.hash_code", lambda step: "other")
    manifest = manifest_of(published.out)
    manifest["versions"]["numpy"] = "1.0"
    forge(published.out, manifest)
    assert "made with numpy 1.0," in recomputed(published.out)[0].err


@pytest.mark.parametrize(
    ("change", "fact"),
    [
        ({}, None),
        ({"zero": [1e-18, 0, 0]}, None),
        ({"small": [1e-6, 2e-6, 3.1e-6]}, "1 of 3 rows (column 'small')"),
        ({"odd": [0.0, np.inf, 1]}, "1 of 3 rows (column 'odd')"),
        ({"text": ["a", "b", "c"], "zero": [1.0, 0, 0]}, "2 of 3 rows (column 'zero' and 1 more)"),
        ({"new": 1}, "other rows or columns"),
    ],
)
def test_tables_are_compared_on_each_columns_own_scale(change, fact):
    columns = {"zero": 0.0, "small": [1e-6, 2e-6, 3e-6], "odd": [np.nan, np.inf, 1], "text": ["a", None, "c"]}
    found = compare_tables(pd.DataFrame(columns), pd.DataFrame(columns | change))
    assert found is None if fact is None else fact in found
