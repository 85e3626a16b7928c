"""The manual and `fushap show` say what is really stored and printed."""

import hashlib
import json
import re
from collections import defaultdict
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tasks.audit.catalogue import FILES, meaning
from tests.tasks.audit.folders import artifact_of, command, manifest_of, record_of

DOCS = Path(__file__).parents[3] / "docs"
PLAYERS = {"x1", "x2", "x3", "x4", "ward"}


def table_under(heading, page="output-folder.md"):
    text = (DOCS / page).read_text(encoding="utf-8")
    section = re.split(r"\n#+ ", text.split(f"# {heading}\n")[1])[0]
    return [line.strip("|").split("|") for line in section.splitlines() if line.startswith("| `")]


def quoted(cell):
    return set(re.findall(r"`([^`]+)`", cell))


def documented_name(path, column):
    if path.name in ("table.parquet", "incomplete.parquet", "features.parquet", "complete_features.parquet"):
        return "delivered"
    if column.startswith("measures"):
        return "measures"
    return "players" if column in PLAYERS else "outcome" if column == "y" else column


def test_every_file_and_column_of_the_artifacts_is_in_the_catalogue_and_no_other(varied):
    stored = defaultdict(set)
    for path in varied.out.glob("artifacts/*/*/*"):
        if path.name != "artifact.json" and path.parts[-3] != "model":
            columns = pq.read_schema(path).names if path.suffix == ".parquet" else []
            stored[path.parts[-3], path.name] |= {documented_name(path, column) for column in columns}
    assert [file for file in stored if not meaning(*file)] == []
    for step, name in [*stored]:
        if name.endswith("_errors.parquet"):
            mean = name.removesuffix("_errors.parquet")
            assert stored.pop((step, name)) == {"players"}
            assert stored.pop((step, f"{mean}_rows.parquet")) == {"sample", "mixed", "cluster"}
            assert stored[step, f"{mean}.parquet"] == {"feature", "value"}
            stored[step, f"{mean}.parquet"] = {"mean"}
        stored[step, "values.parquet"].discard("kind")
        stored[step, "values.parquet"].discard(name.removesuffix(".parquet"))  # an absent table's null
    documented = {
        (step, name): quoted(text) | set(re.findall(r"{(\w+)}", text))
        for step, files in FILES.items()
        for name, text in files.items()
    }
    assert documented == stored


def test_show_says_what_a_table_holds_unless_other_code_stored_it(published, monkeypatch):
    words = ("show", "validate", "--site", "site1")
    assert "A row per usable row" in command(published.out, *words).out
    monkeypatch.setattr("tasks.store.hashes.hash_code", lambda step: "other")
    shown = command(published.out, *words).out
    assert "table.parquet" in shown and "A row per" not in shown


def test_every_field_of_the_records_is_on_the_page_and_no_other(published):
    out = published.out
    command(out, "prune", "--site", "site1")
    records = {
        "manifest.json": manifest_of(out),
        "A step's record": manifest_of(out)["steps"][0],
        "artifact.json": json.loads((artifact_of(out, "calibrate") / "artifact.json").read_text()),
        **{name: json.loads((out / name).read_text()) for name in ("latest.json", "erasures.json")},
    }
    for heading, record in records.items():
        assert {field for fields, _ in table_under(heading) for field in quoted(fields)} == set(record)


def test_keys_and_digests_follow_the_pages_recipe(published):
    def hashed(value):
        return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()

    record = record_of(manifest_of(published.out), "calibrate")
    read = sorted([each["step"], each["site"] or "", each["digest"]] for each in record["upstream"])
    assert record["key"] == hashed(["calibrate", None, record["inputs"], read])[:32]
    assert record["digest"] == hashed({name: file["sha256"] for name, file in record["files"].items()})


@pytest.mark.parametrize(
    ("words", "keys"),
    table_under("About the output folder", "commands.md"),
    ids=lambda cell: cell.strip(" `")[:5],
)
def test_each_commands_json_has_the_keys_on_the_page(history, words, keys):
    printed = command(history.out, *words.strip(" `").split(), "--json").json
    assert set(printed) == quoted(keys) | {"warnings"}
