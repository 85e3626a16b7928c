import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fushap_lib

ROOT = Path(__file__).parent.parent
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/**/*.md")])


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", (ROOT / page).read_text(), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), flags=re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_python_examples_run(page, capsys):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
    assert "x10" in capsys.readouterr().out
    assert (names["result"].table["value"] - names["study"].truth).abs().max() < 0.2


def test_the_librarys_page_names_all_that_is_public():
    page = (ROOT / "docs" / "library.md").read_text()
    names = [*fushap_lib.__all__, *(field.name for field in dataclasses.fields(fushap_lib.Result))]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_the_readmes_first_commands_run_the_demo_and_the_tests():
    commands = blocks("README.md")[0][1].replace("make", "make --dry-run")
    planned = subprocess.run(
        commands, shell=True, cwd=ROOT, check=True, capture_output=True, text=True
    ).stdout
    assert "fushap demo" in planned
    assert "pytest" in planned


@pytest.mark.slow
def test_the_tutorial_works_as_written(tmp_path, monkeypatch, prefect_api):
    monkeypatch.chdir(tmp_path)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment, names = os.environ | {"PATH": path, "PREFECT_API_URL": prefect_api}, {}
    for language, code in blocks("docs/tutorial.md"):
        if language == "python":
            exec(code, names)
        else:
            subprocess.run(["sh", "-ec", code], env=environment, check=True)
    manifest = json.loads(max(tmp_path.glob("out/runs/*/manifest.json")).read_text())
    computed = {(step["step"], step["site"]) for step in manifest["steps"] if step["status"] == "computed"}
    per_site = {(step, site) for step, site in computed if step in ("validate", "fill_gaps", "density_ratio")}
    assert per_site == {("validate", "turin"), ("fill_gaps", "turin"), ("density_ratio", "turin")}
    assert (manifest["study"]["population"], manifest["study"]["gaps"]) == ("all", "use")
    assert {row["feature"]: row["rank"] for row in manifest["attributions"]} == {"age": 1, "sbp": 2, "sex": 3}
    first = json.loads(min(tmp_path.glob("out/runs/*/manifest.json")).read_text())
    shown = dict(re.findall(r"^ +\d  (\w+) +(\S+)", (ROOT / "docs/tutorial.md").read_text(), flags=re.M))
    for row in first["attributions"]:
        assert float(shown[row["feature"]]) == pytest.approx(row["value"], abs=1e-4)
