"""The package as a user gets it: built, installed in a new environment, and run from another folder."""

import json
import os
import shutil
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("fushap_lib", "data_contracts", "tasks", "flows")


def run(*command, cwd, status=0, **variables):
    """Run a command with nothing that could lead it to the checkout or to a running Prefect server."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "PREFECT_"))}
    done = subprocess.run(
        command, cwd=cwd, env=inherited | variables, capture_output=True, text=True, timeout=1500, check=False
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module", params=["wheel", "git"])
def fushap(request, tmp_path_factory):
    """The command, installed without extras in a new environment."""
    if request.param == "git" and not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs git and a clone")
    source = request.getfixturevalue("wheel") if request.param == "wheel" else f"git+{ROOT.as_uri()}"
    folder = tmp_path_factory.mktemp(request.param)
    venv.create(folder / "venv", with_pip=True)
    scripts = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    run(scripts / "pip", "install", "--quiet", "--constraint", ROOT / "constraints.txt", source, cwd=folder)

    def command(*arguments, cwd, status=0):
        return run(
            scripts / "fushap", *arguments, cwd=cwd, status=status, PREFECT_HOME=str(folder / "prefect")
        )

    yield command
    shutil.rmtree(folder)  # a gigabyte, which pytest would keep


@pytest.fixture(scope="module")
def demo(fushap, tmp_path_factory):
    """The folder in which the demo ran, and what it printed."""
    folder = tmp_path_factory.mktemp("empty")
    return folder, fushap("demo", "--out", "demo", cwd=folder)


def test_the_library_estimates_without_prefect_or_great_expectations(tmp_path):
    code = """
import sys, fushap_lib
data = fushap_lib.simulate(features=3, partial_sites=1, partial_rows=100, target_rows=100)
print(fushap_lib.estimate(data.model, complete=data.complete, partial=data.partial, outcome="y"))
print(*sys.modules)
"""
    *printed, modules = run(sys.executable, "-c", code, cwd=tmp_path).stdout.splitlines()
    assert any("x3" in line for line in printed)
    assert not {"prefect", "great_expectations", "matplotlib", "tasks", "flows"} & set(modules.split())


@pytest.mark.slow
def test_the_wheel_ships_templates_and_type_marks_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    templates = {path.relative_to(ROOT).as_posix() for path in (ROOT / "tasks/report/templates").iterdir()}
    assert "tasks/report/templates/report.html" in templates
    assert templates | {f"{package}/py.typed" for package in PACKAGES} <= names
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == set(PACKAGES)


@pytest.mark.slow
def test_an_installed_fushap_runs_the_demo(demo):
    folder, done = demo
    assert "true value" in done.stdout
    assert "Traceback" not in done.stderr
    report = folder / done.stdout.splitlines()[-1].removeprefix("Report: ")
    assert "<svg" in report.read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_demo_runs_beside_a_users_own_flows_and_tasks(fushap, tmp_path):
    (tmp_path / "flows").mkdir()
    for module in ("flows/__init__.py", "tasks.py"):
        (tmp_path / module).write_text(f"open({str(tmp_path / 'imported')!r}, 'w').close()\n")
    summary = json.loads(fushap("demo", "--json", cwd=tmp_path).stdout)
    assert summary["status"] == "published"
    assert not (tmp_path / "imported").exists()


@pytest.mark.slow
def test_a_missing_extra_gives_the_command_that_installs_it(fushap, demo):
    xgboost = pytest.importorskip("xgboost")
    folder = demo[0] / "demo"
    refusal = fushap("run", "study.yaml", "--out", "out", "--dask", "local", cwd=folder, status=2)
    assert "pip install 'prefect-dask" in refusal.stderr

    study = yaml.safe_load((folder / "study.yaml").read_text(encoding="utf-8"))
    rows = xgboost.DMatrix([[0] * len(study["features"])], label=[0], feature_names=list(study["features"]))
    xgboost.train({}, rows, 1).save_model(folder / "model.json")
    (folder / "boosted.yaml").write_text(yaml.safe_dump(study | {"model": {"path": "model.json"}}))
    refusal = fushap("run", "boosted.yaml", "--out", "out", cwd=folder, status=1)
    assert "pip install xgboost" in refusal.stderr
    assert "Traceback" not in refusal.stderr
