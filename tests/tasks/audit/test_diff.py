import pandas as pd
import pytest

from tests.tasks.audit.folders import command, forge, manifest_of, record_of, run_ids


def test_diff_gives_the_changed_input_setting_and_verdict_and_each_move(history):
    first, _, last = run_ids(history.out)
    found = command(history.out, "diff", first, last, "--json").json
    assert [(c["site"], c["change"]) for c in found["inputs"]] == [
        ("site1", "file and table changed (rows: 300, now 295)")
    ]
    assert found["settings"] == [{"name": "alpha", "before": None, "after": 0.01}]
    verdicts = [(c["site"], c["before"]["included"], c["after"]["included"]) for c in found["verdicts"]]
    assert verdicts == [("site1", True, False)]
    before, after = (
        pd.read_csv(history.out / "runs" / run / "attributions.csv", index_col=0) for run in (first, last)
    )
    moves = {move["feature"]: move["change"] for move in found["attributions"]}
    assert moves == pytest.approx((after["value"] - before["value"]).to_dict()) and any(moves.values())
    assert command(history.out, "diff", "--json").json == found
    text = command(history.out, "diff").out
    assert "left out (p = " in text and "95% interval" in text and "Versions: no change" in text


def test_a_run_does_not_differ_from_itself(published):
    found = command(published.out, "diff", "latest", "latest", "--json").json
    assert found["inputs"] == found["settings"] == found["versions"] == found["verdicts"] == []
    assert [move["change"] for move in found["attributions"]] == [0] * 4
    assert "no published run before" in command(published.out, "diff").err


def test_a_failed_run_is_compared_by_its_inputs(history):
    first, failed, _ = run_ids(history.out)
    shown = command(history.out, "diff", first, failed)
    assert shown.status == 0 and "no longer validated" in shown.out and "interval" not in shown.out
    assert f"Run {failed} failed" in shown.err


def test_other_sites_features_models_and_code_are_told_apart(history):
    first, _, last = run_ids(history.out)
    manifest = manifest_of(history.out, first)
    del manifest["study"]["sites"]["site2"]
    for name in ("steps", "sites"):
        manifest[name] = [entry for entry in manifest[name] if entry["site"] != "site2"]
    manifest["study"]["sites"]["site1"]["align_on"] = []
    manifest["model"]["sha256"] = manifest["versions"]["numpy"] = "0"
    record_of(manifest, "calibrate")["inputs"]["code"] = "0"
    manifest["attributions"][0] |= {"ci_low": 90, "ci_high": 99}
    manifest["attributions"][3]["feature"] = "old"
    forge(history.out, manifest)

    found = command(history.out, "diff", first, last, "--json").json
    inputs = {change["site"] or change["input"]: change["change"] for change in found["inputs"]}
    assert (inputs["site2"], inputs["model"]) == ("added", "changed") and inputs["code"].endswith(
        "for calibrate"
    )
    assert {change["name"] for change in found["settings"]} == {"alpha", "sites.site1.align_on"}
    assert [change["name"] for change in found["versions"]] == ["numpy"]
    outside = {move["feature"]: move["outside"] for move in found["attributions"]}
    assert (outside["x1"], outside["x2"], outside["x4"], outside["old"]) == (True, False, None, None)
    text = command(history.out, "diff", first, last).out
    assert "outside" in text and "not in the study" in text


def test_a_function_that_predicts_otherwise_is_a_changed_model(history):
    first, _, last = run_ids(history.out)
    manifest = manifest_of(history.out, first)
    record_of(manifest, "row_scores")["inputs"]["model"] = "0"
    forge(history.out, manifest)
    assert "same source, other predictions" in command(history.out, "diff", first, last).out
