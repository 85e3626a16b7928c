"""A script written against the commands, study file and flow of commit 0b67ffc keeps working."""

import inspect
import json
import os
from unittest.mock import patch

import pytest

from tests.promises import commands, library
from tests.promises.recorded import RECORDED, assert_kept


@pytest.fixture(scope="module")
def seen(prefect_api, tmp_path_factory):
    with patch.dict(os.environ, PREFECT_API_URL=prefect_api):
        return commands.session(tmp_path_factory.mktemp("promised"))


def test_every_command_keeps_its_flags():
    assert_kept(commands.flags(), RECORDED["flags"])


def test_the_study_file_keeps_its_keys():
    assert_kept(commands.study_keys(), RECORDED["study keys"])


@pytest.mark.parametrize("command", RECORDED["answers"])
def test_a_command_keeps_its_exit_status_and_its_json(seen, command):
    assert_kept(seen["answers"][command], RECORDED["answers"][command])


@pytest.mark.parametrize("part", ["steps", "published", "latest.json"])
def test_a_run_keeps_its_steps_its_files_and_their_columns(seen, part):
    assert_kept(seen[part], RECORDED[part])


@pytest.mark.parametrize("source", ["run", *library.OTHERS])
def test_a_study_gives_its_recorded_numbers(seen, source):
    assert_kept(seen["numbers"][source], RECORDED["numbers"][source])


def test_a_study_gives_the_default_methods_recorded_numbers(seen):
    assert_kept(seen["numbers"][library.DEFAULT], RECORDED["numbers"][library.DEFAULT])


def test_spec_describes_a_sites_delivery(tmp_path):
    status, text = commands.fushap("spec", commands.write_study(tmp_path), "--site", "north")
    assert status == 0 and "Größe" in text


def test_the_flow_keeps_its_parameters_and_what_it_returns(prefect_api, tmp_path):
    from flows.refresh import refresh

    parameters = inspect.signature(refresh.fn).parameters
    assert (refresh.name, list(parameters)[:4]) == ("fushap", ["study", "out", "force", "dask"])
    study, out = commands.draft_study(tmp_path), tmp_path / "out"

    run = refresh(str(study), str(out))
    stored = json.loads((run.directory / "manifest.json").read_text(encoding="utf-8"))
    assert run.directory == out / "runs" / run.manifest.run_id
    assert (run.manifest.status, run.broke_contract, run.study_at_fault) == ("published", False, False)
    assert all(hasattr(run.manifest, field) for field in RECORDED["published"]["manifest.json"])
    assert [each.feature for each in run.manifest.attributions] == library.FEATURES
    assert [each.value for each in run.manifest.attributions] == [a["value"] for a in stored["attributions"]]
    assert [(each.site, each.role, each.rows) for each in run.manifest.sites] == [("clinic", "complete", 80)]
    assert {each.status for each in run.manifest.steps} == {"computed"}

    again = refresh(study=str(study), out=str(out), force=[], dask=None)
    assert (again.manifest.status, again.manifest.run_id) == ("unchanged", run.manifest.run_id)

    (tmp_path / "clinic.csv").unlink()
    failed = refresh(str(study), str(out), return_state=True)
    assert failed.is_failed() and "clinic" in failed.message
