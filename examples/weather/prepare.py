"""Train a model of tomorrow's rain on the years before 2015, and write the next two years as one file."""

from pathlib import Path

import joblib
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from examples.arguments import parse

OUTCOME = "RainTomorrow"
FEATURES = [
    *("MinTemp", "MaxTemp", "Rainfall", "Evaporation", "Sunshine", "WindGustDir", "WindGustSpeed"),
    *("WindSpeed9am", "Humidity9am", "Humidity3pm", "Pressure3pm", "Cloud3pm"),
]


def prepare(published: Path, out: Path) -> None:
    days = pd.read_csv(published).drop(columns="RISK_MM")  # tomorrow's rainfall, which gives the outcome away
    early = days[days["Date"] < "2015"].dropna(subset=[*FEATURES, OUTCOME])
    encoder = make_column_transformer((OneHotEncoder(), ["WindGustDir"]), remainder=StandardScaler())
    model = make_pipeline(encoder, LogisticRegression()).fit(early[FEATURES], early[OUTCOME])
    later = days[days["Date"].between("2015-01-01", "2016-12-31")]
    out.mkdir(parents=True, exist_ok=True)
    joblib.dump(model, out / "model.joblib")
    later.to_csv(out / "days.csv", index=False)
    print(f"Trained on {len(early):,} rows. Wrote model.joblib, and {len(later):,} later rows as days.csv.")


def main(argv: list[str] | None = None) -> None:
    (published,), out = parse(__doc__, argv, ["weather/weatherAUS.csv.gz"], "the R package rattle.data")
    prepare(published, out)


if __name__ == "__main__":
    main()
