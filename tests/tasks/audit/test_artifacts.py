import re

import pandas as pd
import pytest

from tasks.audit.summaries import columns_of
from tests.fixtures.studies import SITES, STEPS
from tests.tasks.audit.folders import artifact_of, command, manifest_of, record_of, run_ids


def test_show_gives_a_runs_steps_and_answer(published):
    shown, manifest = command(published.out, "show", "--json").json, manifest_of(published.out)
    assert shown["attributions"] == manifest["attributions"]
    assert record_of(shown, "calibrate")["path"] == str(artifact_of(published.out, "calibrate"))
    text = command(published.out, "show").out
    assert all(record["key"] in text for record in manifest["steps"][:-1]) and "95% interval" in text


def test_show_gives_an_artifacts_path_inputs_schema_and_summary(published):
    (shown,) = command(published.out, "show", "validate", "--site", "site1", "--json").json["artifacts"]
    assert shown["path"] == str(artifact_of(published.out, "validate", "site1"))
    assert shown["inputs"].keys() == {"files", "contract", "code"}
    table, delivered = (
        next(f for f in shown["files"] if f["name"] == "table.parquet"),
        published.table("site1"),
    )
    assert (table["rows"], table["content"]) == (300, None)
    assert {column["name"] for column in table["columns"]} == {"x3", "x4", "y"}
    for column in table["columns"]:
        values = delivered[column["name"]]
        assert (column["type"], column["gaps"], column["distinct"]) == ("float64", 0, 300)
        assert (column["mean"], column["std"]) == pytest.approx((values.mean(), values.std()), rel=5e-3)


def test_show_gives_the_verdict_of_a_named_run(history):
    first, _, last = run_ids(history.out)
    for run, included in ((first, "true"), (last, "false")):
        text = command(history.out, "show", run, "screen", "--site", "site1").out
        assert re.search(rf"included +bool +{included}", text) and "control_variates (site1)" in text


def test_show_prints_no_rows_value(varied):
    out, tables = varied.out, [varied.table(site) for site in SITES]
    values = {value for table in tables for value in table.filter(like="x").to_numpy().ravel()}
    words = [["show", run, step] for run in run_ids(out) for step in STEPS]
    for shown in (command(out, *line, *flag) for line in words for flag in ([], ["--json"])):
        assert shown.status == 0 and "-patient-" not in shown.out and "ward-a" not in shown.out
        numbers = set(re.findall(r"-?\d+\.\d{5,}", shown.out))
        assert not numbers & {form for value in values for form in (repr(float(value)), f"{value:.6g}")}


def test_a_column_that_is_nearly_constant_or_short_has_no_mean(tmp_path):
    table = pd.DataFrame(
        {
            "constant": 7.25,
            "one_exception": [0.0] * 99 + [512.0],
            "short": [1.0, 2.0, 3.0] + [None] * 97,
            "coded": pd.Categorical(range(100)),
            "common": [0, 1] * 50,
        }
    )
    table.to_parquet(tmp_path / "table.parquet")
    columns = {column.name: column for column in columns_of(tmp_path / "table.parquet")}
    assert [columns[name].mean for name in ("constant", "one_exception", "short")] == [None] * 3
    assert (columns["short"].gaps, columns["common"].mean) == (97, 0.5)


def test_a_damaged_file_is_marked_and_not_read(published):
    folder = artifact_of(published.out, "calibrate")
    (folder / "estimates.parquet").write_bytes(b"junk")
    (folder / "covariance.parquet").unlink()
    shown = command(published.out, "show", "calibrate")
    assert "estimates.parquet: changed" in shown.out and "covariance.parquet: missing" in shown.out
    assert "fushap audit" in shown.err


def test_a_step_that_failed_has_no_artifact(history):
    shown = command(history.out, "show", run_ids(history.out)[1], "validate", "--site", "site1")
    assert "validate (site1): failed" in shown.out and "no artifact" in shown.out


@pytest.mark.parametrize(
    ("words", "fact"),
    [
        (["calibrat"], "Did you mean 'calibrate'?"),
        (["latest", "everything"], "The steps are validate"),
        (["--site", "sit1"], "Did you mean 'site1'?"),
        (["calibrate", "--site", "site1"], "runs once"),
        (["screen", "--site", "target"], "does not run for target"),
    ],
)
def test_a_wrong_step_or_site_is_explained(published, words, fact):
    refused = command(published.out, "show", *words)
    assert refused.status == 2 and fact in refused.err
