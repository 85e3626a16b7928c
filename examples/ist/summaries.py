"""Copy the prepared stroke study, with a summary in place of each partial site's rows."""

import argparse
import shutil
import tempfile
from pathlib import Path

import pandas as pd
import yaml

from flows.cli import main as fushap


def run(*words: object) -> None:
    if status := fushap(list(map(str, words))):
        raise SystemExit(status)


def exchange(prepared: Path, out: Path) -> None:
    study = yaml.safe_load((prepared / "study.yaml").read_text(encoding="utf-8"))
    rows = pd.read_csv(prepared / "data" / "IST.csv", encoding="latin-1", dtype=str, keep_default_na=False)

    def rows_of(*sites: dict) -> pd.DataFrame:
        countries = pd.Series([site["where"]["COUNTRY"] for site in sites]).explode()
        return rows[rows["COUNTRY"].isin(countries)]

    partial = {name: site for name, site in study["sites"].items() if site["role"] == "partial"}
    for name, site in partial.items():
        del site["path"]
        site["summary"] = f"inbox/{name}.json"
    (out / "data").mkdir(parents=True, exist_ok=True)
    senders = [site for name, site in study["sites"].items() if name not in partial]
    rows_of(*senders).to_csv(out / "data" / "IST.csv", index=False)
    shutil.copyfile(prepared / "model.joblib", out / "model.joblib")
    (out / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False), encoding="utf-8")

    for name, site in partial.items():
        brief = out / "briefs" / f"{name}.json"
        run("brief", out / "study.yaml", "--site", name, "--out", brief)
        with tempfile.TemporaryDirectory() as hospital:
            rows_of(site).to_csv(export := Path(hospital) / "export.csv", index=False)
            run("summarize", brief, export, "--out", out / site["summary"])
    print(f"\nThe partial sites' exports are gone. Next, in {out}: fushap run study.yaml")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prepared", type=Path, help="the folder that examples.ist.prepare wrote")
    parser.add_argument("out", type=Path, help="another folder, for the copy")
    arguments = parser.parse_args(argv)
    if not (arguments.prepared / "data" / "IST.csv").is_file():
        parser.error(f"{arguments.prepared} has no data/IST.csv. Run examples.ist.prepare first.")
    if arguments.out.resolve() == arguments.prepared.resolve():
        parser.error("the copy needs a folder of its own.")
    exchange(arguments.prepared, arguments.out)


if __name__ == "__main__":
    main()
