import shutil

import pandas as pd
import pytest

from tasks.store.folder import Content, Store
from tests.fixtures.studies import SITES, steps_with
from tests.tasks.audit.folders import artifact_of, command, named, run_ids, snapshot

SHARED = {
    ("row_scores", None),
    ("preliminary", None),
    ("control_variates", "site1"),
    ("control_variates", "site2"),
}


def traces(out, site):
    """The stored tables that name one of the site's patients."""
    return [path for path in out.rglob("*.parquet") if f"{site}-patient-" in pd.read_parquet(path).to_csv()]


def erased(out, run):
    audit = command(out, "audit", run, "--json")
    assert (audit.status, audit.json["problems"]) == (0, [])
    return audit.steps("erased")


@pytest.mark.parametrize("site", ["complete", "site1", "target"])
def test_a_sites_rows_go_from_every_step_that_holds_them_and_the_rest_audits(varied, site):
    out, published = varied.out, snapshot(varied.out / "runs")
    assert len({path.parts[-3] for path in traces(out, site)}) >= 3
    assert command(out, "prune", "--site", site).status == 0
    assert traces(out, site) == [] and snapshot(out / "runs") == published
    own = {("validate", site)} if site == "target" else {("validate", site), ("density_ratio", site)}
    fused = {("control_variates", site)} if site == "site1" else SHARED
    orthogonal, paper, pooled = (erased(out, run) for run in run_ids(out))
    assert (orthogonal, paper, pooled) == (own | fused, own | fused, own | SHARED)
    assert f"{site} has withdrawn: its rows were erased on" in command(out, "audit").out


@pytest.mark.parametrize("site", ["complete", "target"])
def test_nothing_is_left_with_as_many_rows_as_the_site_or_the_shared_rows(published, site):
    command(published.out, "prune", "--site", site)
    lengths = {len(pd.read_parquet(path)) for path in published.out.rglob("*.parquet")}
    others = {len(published.table(other)) for other in SITES if other != site}
    assert {length for length in lengths if length > 10} == others


def test_what_no_manifest_names_goes_too(varied):
    out, store = varied.out, Store(varied.out)
    table = artifact_of(out, "validate", "site1")
    rows = {"table.parquet": Content((table / "table.parquet").read_bytes())}
    store.put("validate", table.name, rows)  # supersedes the runs' own
    store.put("row_scores", "of-a-killed-run", rows)
    store.put("chunks", "of-a-killed-run.0", rows)
    shutil.copytree(table, out / "artifacts" / ".staging" / "draft")
    command(out, "prune", "--site", "site1")
    assert traces(out, "site1") == [] and ("validate", "site1") in erased(out, "latest")


def test_a_site_that_only_a_killed_run_knew_can_be_erased(published):
    shutil.rmtree(published.out / "runs" / run_ids(published.out)[0])
    (published.out / "latest.json").unlink()
    assert command(published.out, "prune", "--site", "site1").status == 0
    assert list(published.out.rglob("*.parquet")) == []


def test_a_misspelt_site_erases_nothing(published):
    before = snapshot(published.out)
    refused = command(published.out, "prune", "--site", "sit1")
    assert refused.status == 2 and "Did you mean 'site1'?" in refused.err
    assert snapshot(published.out) == before


def test_erasing_twice_changes_nothing(published):
    command(published.out, "prune", "--site", "site1")
    before = snapshot(published.out)
    assert command(published.out, "prune", "--site", "site1").status == 0
    assert snapshot(published.out) == before


def test_an_erasure_excuses_nothing_else(published):
    out = published.out
    command(out, "prune", "--site", "site1")
    other = artifact_of(out, "validate", "site2")
    shutil.rmtree(other)
    assert named(out) == {str(other.relative_to(out))}
    (out / "erasures.json").write_text("[")
    assert {"erasures.json", str(artifact_of(out, "validate", "site1").relative_to(out))} < named(out)


def test_the_other_commands_say_what_was_erased(published):
    out = published.out
    command(out, "prune", "--site", "site1")
    assert "site1 erased" in command(out, "runs").out and "site1 has withdrawn" in command(out, "show").out
    shown = command(out, "show", "validate", "--site", "site1")
    assert "table.parquet: erased" in shown.out and shown.err == ""
    audit = command(out, "audit", "--recompute", "--trust")
    assert audit.status == 0 and "6 the same to the byte" in audit.out and "5 steps were not" in audit.err


def test_a_later_run_without_the_site_computes_only_the_last_steps(published):
    out = published.out
    assert "Take it out of the study file" in command(out, "prune", "--site", "site1").err
    published.edit(
        sites={name: site for name, site in published.settings()["sites"].items() if name != "site1"}
    )
    assert steps_with("computed", published.run()) == {("calibrate", None), ("publish", None)}
    assert [len(erased(out, run)) for run in run_ids(out)] == [3, 0]
    assert "withdrawn" not in command(out, "audit").out


def test_rows_that_a_later_run_stores_again_are_verified_and_pointed_out(published):
    command(published.out, "prune", "--site", "site1")
    assert published.run().manifest.status == "unchanged"
    assert erased(published.out, "latest") == set()
    assert "stored again" in command(published.out, "audit").err
    command(published.out, "prune", "--site", "site1")
    assert len(erased(published.out, "latest")) == 3


def test_the_same_rows_under_another_name_and_foreign_files_are_pointed_out(published):
    sites = published.settings()["sites"]
    published.edit(sites={"renamed" if name == "site1" else name: site for name, site in sites.items()})
    published.run()
    (published.out / "artifacts" / "backup").mkdir()
    warned = command(published.out, "prune", "--site", "renamed").err
    assert "under the name site1" in warned and "artifacts/backup is not fushap's" in warned
