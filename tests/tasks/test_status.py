import shutil
import subprocess
import sys

import pytest

from data_contracts.study import load_study
from tasks.status import status
from tasks.store.folder import Store
from tests.fixtures.studies import steps_with


def stale(folder):
    found = status(load_study(folder.path), Store(folder.out))
    return {(state.step, state.site): state.reason for state in found.stale}


def test_before_the_first_run_everything_is_stale_and_nothing_is_written(study_folder):
    assert len(stale(study_folder)) == 15
    assert stale(study_folder)["validate", "site1"] == "not yet computed"
    assert not study_folder.out.exists()


def test_the_stale_steps_are_those_that_a_run_computes(published):
    assert stale(published) == {}
    published.deliver("site1", published.table("site1")[:250])

    found = stale(published)

    assert found["validate", "site1"] == "file changed"
    assert found["calibrate", None] == "follows validate (site1)"
    assert set(found) == steps_with("computed", published.run())


@pytest.mark.parametrize(
    ("change", "step", "reason"),
    [
        (lambda f: f.file("site1").unlink(), ("validate", "site1"), "file is missing"),
        (lambda f: f.edit_site("site1", max_stray=0.1), ("validate", "site1"), "contract changed"),
        (lambda f: f.edit(seed=1), ("row_scores", None), "settings changed"),
        (lambda f: f.edit(name="other"), ("publish", None), "settings changed"),
        (lambda f: (f.root / "model.joblib").write_bytes(b"new"), ("row_scores", None), "model changed"),
        (
            lambda f: shutil.rmtree(f.out / "artifacts/calibrate"),
            ("calibrate", None),
            "its files are missing or damaged",
        ),
    ],
)
def test_a_stale_step_says_why(published, change, step, reason):
    change(published)

    assert stale(published)[step] == reason


def test_a_site_that_is_still_excluded_makes_nothing_stale(published):
    published.edit(on_contract_failure="exclude")
    published.file("site2").unlink()
    published.run()

    assert stale(published) == {}


def test_the_command_imports_neither_prefect_nor_pandas(published):
    published.edit(features=None, name="features from the model")
    published.run()
    published.deliver("site1", published.table("site1")[:250])
    script = (
        "import sys; from flows.cli import main; status = main(sys.argv[1:]);"
        "sys.exit(status or ' '.join({'prefect', 'pandas', 'numpy'} & set(sys.modules)) or 0)"
    )

    command = [sys.executable, "-c", script, "status", published.path, "--out", published.out]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=120)

    assert (finished.returncode, finished.stderr) == (0, "")
    assert "site1: file changed" in finished.stdout
