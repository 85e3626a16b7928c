"""Copy the stroke trial's pooled file, train a classifier on the UK's patients, and write the study file."""

import argparse
import os
import shutil
from pathlib import Path

import joblib
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from data_contracts.study import load_study

STUDY = Path(__file__).with_name("study.yaml")


def prepare(published: Path, out: Path) -> None:
    (out / "data").mkdir(parents=True, exist_ok=True)
    shutil.copyfile(published, out / "data" / "IST.csv")
    study = load_study(shutil.copyfile(STUDY, out / STUDY.name))

    features, outcome = list(study.features), study.outcome.name
    rows = pd.read_csv(published, usecols=[*features, outcome, "COUNTRY"], encoding="latin-1")
    rows = rows[rows["COUNTRY"] == "UK"]
    numbers = [name for name in features if study.features[name].type == "number"]
    # The encoder makes a level of a gap, which is what lets RATRIAL be nullable.
    encoder = make_column_transformer(
        (StandardScaler(), numbers), remainder=OneHotEncoder(sparse_output=False)
    )
    model = make_pipeline(encoder, LogisticRegression(max_iter=1000)).fit(rows[features], rows[outcome])
    joblib.dump(model, out / "model.joblib")
    print(f"Trained on {len(rows):,} patients. Next, in {out}: fushap run {STUDY.name}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="where to write the file, the model and the study")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("FUSHAP_DATA"),
        help="the folder that holds ist/IST.csv (default: FUSHAP_DATA)",
    )
    arguments = parser.parse_args(argv)
    if arguments.data is None or not (published := arguments.data / "ist" / "IST.csv").is_file():
        parser.error("--data or FUSHAP_DATA must name a folder that holds ist/IST.csv")
    if arguments.out.resolve() == STUDY.parent.resolve():
        parser.error("choose an output folder other than the example's own")
    prepare(published, arguments.out)


if __name__ == "__main__":
    main()
