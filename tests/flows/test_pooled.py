"""A run on one file that holds every site's rows."""

import os
import subprocess
import sys
import time

import pandas as pd
import pytest

from data_contracts.checks import reading
from data_contracts.study import load_study
from flows.comparison import compare_methods
from tasks.audit.prune import erase_site
from tasks.audit.verify import verify
from tasks.status import status
from tasks.store.diff import diff
from tasks.store.folder import Store
from tests.fixtures.studies import SITES, steps_with
from tests.flows.runs import DAY, LAST_TWO, assert_same, estimate, latest, steps_of


def pool(folder, age=0):
    """The sites' own files, unchanged to the digit, as one."""
    tables = [pd.read_csv(folder.file(site), dtype=str).assign(site=site) for site in SITES]
    pd.concat(tables).to_csv(folder.root / "all.csv", index=False)
    os.utime(folder.root / "all.csv", (time.time() - age,) * 2)


def shorten(folder, site):
    folder.file(site).write_text("".join(folder.file(site).read_text().splitlines(keepends=True)[:251]))
    pool(folder)


@pytest.fixture(params=["pooled", "where"])
def pooled(study_folder, request):
    pool(study_folder, age=31 * DAY)
    sites = study_folder.settings()["sites"]
    if request.param == "pooled":
        sites = {name: site | {"path": None} for name, site in sites.items()}
        study_folder.edit(sites=sites, pooled={"path": "all.csv", "site_column": "site"})
    else:
        study_folder.edit(sites={n: s | {"path": "all.csv", "where": {"site": n}} for n, s in sites.items()})
    return study_folder


@pytest.fixture
def reads(monkeypatch):
    files, real = [], reading.read_file
    monkeypatch.setattr(reading, "read_file", lambda file, request: files.append(file) or real(file, request))
    return files


def test_the_file_is_read_once_and_only_the_site_whose_rows_changed_counts(pooled, reads):
    pooled.edit(max_age="30d")
    assert_same(pooled.run(), estimate(pooled))
    assert (pooled.run().manifest.status, len(reads)) == ("unchanged", 1)
    before = latest(pooled)

    shorten(pooled, "site1")
    stale = status(load_study(pooled.path), Store(pooled.out)).stale
    reads.clear()
    run = pooled.run()

    assert len(reads) == 1
    assert {(state.step, state.site) for state in stale} == steps_of("site1") | LAST_TWO
    assert steps_with("computed", run) == steps_of("site1") | LAST_TWO
    assert_same(run, estimate(pooled))
    assert [change.site for change in diff(before, run.manifest).inputs] == ["site1"]
    assert {w.split(":")[0] for w in run.manifest.warnings if "max_age" in w} == {*SITES} - {"site1"}
    assert not verify(Store(pooled.out), None).differences
    if "pooled" not in pooled.settings():
        assert "770 rows outside `where`" in [n["message"] for n in run.manifest.contracts["site2"]["notes"]]


def test_status_reads_no_table_while_the_file_stays_as_it_is(pooled):
    pooled.run()
    code = "import sys, flows.cli as c; c.main(sys.argv[1:]); print({'pandas', 'pyarrow'} & set(sys.modules))"
    command = [sys.executable, "-c", code, "status", pooled.path, "--out", pooled.out]
    assert subprocess.check_output(command, text=True).endswith("is up to date.\nset()\n")


def test_compare_reads_the_file_once(pooled, reads):
    assert compare_methods(load_study(pooled.path), ["single_site"], print).answers
    assert len(reads) == 1


def test_a_file_that_changes_while_it_is_read_is_noticed(pooled, monkeypatch):
    def read_and_get_overwritten(file, request, real=reading.read_file):
        monkeypatch.setattr(reading, "read_file", real)
        shorten(pooled, "site1")
        return real(file, request)

    monkeypatch.setattr(reading, "read_file", read_and_get_overwritten)
    assert "its file changed while it was read" in pooled.run().manifest.problems[0].message
    assert_same(pooled.run(), estimate(pooled))


def test_erasing_a_site_leaves_none_of_its_values(pooled):
    pooled.run()

    def holding():
        tables = {file: pd.read_parquet(file) for file in pooled.out.rglob("*.parquet")}
        return [
            f
            for f, table in tables.items()
            if table.isin(pooled.table("site1")["x3"].tolist()).any(axis=None)
        ]

    assert holding()
    pruning = erase_site(Store(pooled.out), "site1", dry_run=False, on_busy=print)
    assert (holding(), len(pruning.warnings), list(pooled.out.glob("artifacts/shared/*"))) == ([], 1, [])
