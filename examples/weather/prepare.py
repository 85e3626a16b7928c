"""Train a model of tomorrow's rain on the years before 2015, and write the next two years as one file."""

import argparse
import os
from pathlib import Path

import joblib
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

PUBLISHED = Path("weather/weatherAUS.csv.gz")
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="where to write the pooled file and the model")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("FUSHAP_DATA"),
        help=f"the folder that holds {PUBLISHED.as_posix()} (default: FUSHAP_DATA)",
    )
    arguments = parser.parse_args(argv)
    if arguments.data is None or not (arguments.data / PUBLISHED).is_file():
        parser.error(f"--data or FUSHAP_DATA must name a folder with {PUBLISHED.as_posix()}")
    prepare(arguments.data / PUBLISHED, arguments.out)


if __name__ == "__main__":
    main()
