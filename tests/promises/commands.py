"""A session with the `fushap` command of commit 0b67ffc, and what a script could have read from it."""

import io
import json
import re
from contextlib import redirect_stdout
from pathlib import Path

import joblib
import pandas as pd
from sklearn.linear_model import LinearRegression

from flows.cli import main
from tests.promises.library import FEATURES, draw, fitted

COMMANDS = "run demo init spec schema check status serve compare runs show diff audit prune"

STUDY = """\
name: promised
outcome: {name: y, type: number, min: -100, max: 100}
model: {function: "promised_model:predict", trusted: true}
features:
  a: {type: number, min: -10, max: 10}
  b: {type: number, nullable: false}
  c: {type: number}
  ward: {type: category, values: [east, north, west]}
method: paper
seed: 4
groups: {place: [c, ward]}
loss: squared_error
removal: marginal
exact: true
screen: true
alpha: 0.01
permutations: 199
calibration: per_feature
cluster: family
max_incomplete: 10%
min_rows: 20
max_age: 30d
on_contract_failure: fail
sites:
  clinic: {role: complete, path: clinic.parquet}
  registry: {role: target, path: ["registry-*.csv"]}
  north:
    role: partial
    path: north.csv
    missing: [a]
    max_stray: 0
    align_on: [b]
    encoding: cp1252
    separator: ";"
    decimal: ","
    columns: [Größe, c, ward, family, y, kept]
    rename: {Größe: b}
    where: {kept: [ja]}
    missing_codes: {c: [888]}
    recode: {ward: {E: east}}
    scale: {b: {factor: 2, offset: 1}}
"""
MODEL = 'def predict(rows):\n    return rows["a"] + rows["b"] / 2 - rows["c"] + (rows["ward"] == "east")\n'


def fushap(*words):
    """The exit status and the standard output."""
    with redirect_stdout(io.StringIO()) as out:
        try:
            status = main([str(word) for word in words])
        except SystemExit as end:
            status = end.code
    return status, out.getvalue()


def flags():
    helps = {command: fushap(*command.split(), "--help")[1] for command in ("", *COMMANDS.split())}
    return {command: _present(re.findall(r"^  (--[a-z-]+)", text, re.M)) for command, text in helps.items()}


def study_keys():
    def keys(node):
        if isinstance(node, dict):
            yield from node.get("properties", ())
        for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
            yield from keys(child)

    return _present(keys(json.loads(fushap("schema")[1])))


def write_study(folder):
    draw(1, 120, 0.1).round(4).to_parquet(folder / "clinic.parquet")
    for part in (2, 3):
        draw(part, 80, 0).round(4).drop(columns="y").to_csv(folder / f"registry-{part}.csv", index=False)
    north = draw(4, 160, -0.1)[["b", "c", "ward", "family", "y"]].assign(kept="ja")
    north = north.assign(b=(north["b"] - 1) / 2, ward=north["ward"].replace("east", "E")).round(4)
    north.loc[:3, "c"], north.loc[150:, "kept"] = 888, "nö"
    north.to_csv(folder / "north.csv", sep=";", decimal=",", encoding="cp1252", header=False, index=False)
    (folder / "promised_model.py").write_text(MODEL)
    (folder / "study.yaml").write_text(STUDY, encoding="utf-8")
    return folder / "study.yaml"


def session(folder):
    """Each command's exit status and JSON keys, the published files, and every method's numbers."""
    study, out, answers = write_study(folder), ("--out", folder / "out"), {}

    def ask(name, *words):
        status, text = fushap(*words, "--json")
        answer = json.loads(text)
        answers[name] = {"exit": status, "keys": _present(_keys(answer))}
        if "status" in answer:
            answers[name]["status"] = answer["status"]
        return answer

    ask("check", "check", study, "--site", "north", "--show-values")
    ask("status, stale", "status", study, *out)
    first = ask("run", "run", study, *out)
    published = {path.name: _contents(path) for path in sorted(Path(first["directory"]).iterdir())}
    ask("status, current", "status", study, *out)
    compared = ask("compare", "compare", study)
    ask("show", "show", "latest", *out)
    ask("show a step", "show", first["run_id"], "screen", "--site", "north", *out)
    ask("audit", "audit", "--recompute", "--trust", *out)

    study.write_text(STUDY.replace("alpha: 0.01", "alpha: 0.999"), encoding="utf-8")
    second = ask("run, forced", "run", study, "--force", "calibrate", *out)
    ask("diff", "diff", first["run_id"], second["run_id"], *out)
    ask("runs", "runs", *out)
    ask("prune --keep", "prune", "--keep", 1, "--dry-run", *out)
    ask("prune --site", "prune", "--site", "north", *out)
    ask("audit, erased", "audit", *out)
    (Path(second["directory"]) / "attributions.csv").write_text("changed")
    ask("audit, changed", "audit", *out)

    study.write_text(STUDY.replace("max: 10}", "max: 0}"), encoding="utf-8")
    ask("check, broken", "check", study, "--site", "clinic")
    study.write_text(f"{STUDY}unknown: 1\n", encoding="utf-8")
    ask("run, wrong study", "run", study, *out)

    return {
        "answers": answers,
        "latest.json": _present(json.loads((folder / "out" / "latest.json").read_text())),
        "published": published,
        "steps": {f"{step['step']} {step['site']}": step["status"] for step in first["steps"]},
        "numbers": {"run": _numbers(first)} | {m["method"]: _numbers(m) for m in compared["methods"]},
    }


def draft_study(folder):
    """A study that `init` writes, with the defaults and a model's file."""
    joblib.dump(fitted(LinearRegression(), "y"), folder / "model.joblib")
    draw(1, 80, 0)[[*FEATURES, "y"]].to_csv(folder / "clinic.csv", index=False)
    study, model = folder / "study.yaml", ("--model", folder / "model.joblib", "--trust")
    assert fushap("init", folder / "clinic.csv", "--outcome", "y", *model, "--out", study, "--force")[0] == 0
    return study


def _present(names):
    return dict.fromkeys(sorted(names), True)


def _keys(value, path=""):
    """Such as `steps.site`. The keys below `inputs` and `files` are data."""
    if isinstance(value, list):
        for each in value:
            yield from _keys(each, path)
    elif isinstance(value, dict):
        for key, each in value.items():
            yield path + key
            if not (path and key in ("inputs", "files")):
                yield from _keys(each, f"{path}{key}.")


def _numbers(answer):
    sites = {site["site"]: {key: site[key] for key in site if key != "reason"} for site in answer["sites"]}
    return {"attributions": answer["attributions"], "sites": sites}


def _contents(path):
    if path.suffix == ".json":
        return _present(json.loads(path.read_text(encoding="utf-8")))
    if path.suffix not in (".csv", ".parquet"):
        return True
    table = pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
    columns = table.astype(object).where(table.notna(), None).to_dict("list")
    return {name: name == "reason" or cells for name, cells in columns.items()}
