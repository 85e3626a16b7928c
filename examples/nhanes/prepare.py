"""Write NHANES with a column of clusters, train a model on the later survey, and write the study file."""

import shutil
from pathlib import Path

import joblib
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from data_contracts.study import load_study
from examples.arguments import parse

STUDY = Path(__file__).with_name("study.yaml")


def prepare(published: Path, out: Path) -> None:
    study = load_study(STUDY)
    features, outcome = list(study.features), study.outcome.name
    columns = ["SurveyYr", "SDMVSTRA", "SDMVPSU", study.weight, outcome, *features]
    people = pd.read_csv(published, usecols=columns, dtype={"TVHrsDay": str})
    # Every stratum numbers its own sampling units from 1.
    people["PSU"] = 10 * people.pop("SDMVSTRA") + people.pop("SDMVPSU")
    out.mkdir(parents=True, exist_ok=True)
    people.to_csv(out / "people.csv", index=False)
    shutil.copyfile(STUDY, out / STUDY.name)

    rows = people.query("SurveyYr == '2011_12' and Age >= 20").dropna()
    categories = [name for name in features if study.features[name].type == "category"]
    encoder = make_column_transformer((OneHotEncoder(), categories), remainder=StandardScaler())
    model = make_pipeline(encoder, LogisticRegression(max_iter=1000)).fit(rows[features], rows[outcome])
    joblib.dump(model, out / "model.joblib")
    print(f"Trained on {len(rows):,} adults. Next, in {out}: fushap run {STUDY.name}")


def main(argv: list[str] | None = None) -> None:
    (published,), out = parse(__doc__, argv, ["nhanes/NHANESraw.csv"], "the R package NHANES")
    prepare(published, out)


if __name__ == "__main__":
    main()
