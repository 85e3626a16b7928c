"""Cut Beijing's twelve stations into the paper's consortium, train a model, and write the study."""

import argparse
import os
import shutil
from pathlib import Path

import joblib
import pandas as pd
from sklearn.ensemble import GradientBoostingRegressor

from data_contracts.study import load_study

STUDY = Path(__file__).with_name("study.yaml")
COMPLETE_DAYS = 300


def daily_means(file: Path, columns: list[str]) -> pd.DataFrame:
    """Each day's mean of the hours present. A day on which a column has no hour at all is dropped."""
    hours = pd.read_csv(file)
    dates = pd.to_datetime(hours[["year", "month", "day"]]).rename("date")
    return hours.groupby(dates)[columns].mean().dropna()


def prepare(files: dict[str, Path], out: Path) -> None:
    study = load_study(STUDY)
    outcome, features = study.outcome.name, list(study.features)
    (out / "data").mkdir(parents=True, exist_ok=True)
    training = []
    for station, site in study.sites.items():
        days = daily_means(files[station], [outcome, *features])
        if site.role == "complete":
            days = days.sample(COMPLETE_DAYS, random_state=0).sort_index()
        else:
            training.append(days)
        withheld = [outcome] if site.role == "target" else list(site.missing)
        days.drop(columns=withheld).round(4).to_csv(out / site.path[0])
        print(f"{station}: {len(days):,} days, {site.role}")

    rows = pd.concat(training)
    model = GradientBoostingRegressor(random_state=0).fit(rows[features], rows[outcome])
    joblib.dump(model, out / "model.joblib")
    shutil.copyfile(STUDY, out / STUDY.name)
    print(f"Trained on {len(rows):,} days. Next, in {out}: fushap run {STUDY.name}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="where to write the sites' files, the model and the study")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("FUSHAP_DATA"),
        help="the folder that holds beijing/PRSA_Data_*.csv (default: FUSHAP_DATA)",
    )
    arguments = parser.parse_args(argv)
    if arguments.data is None:
        parser.error("give the data folder with --data, or set FUSHAP_DATA")
    folder = arguments.data / "beijing"
    files = {name: folder / f"PRSA_Data_{name}_20130301-20170228.csv" for name in load_study(STUDY).sites}
    if absent := [file.name for file in files.values() if not file.is_file()]:
        parser.error(f"{folder} lacks {absent[0]}. Get the twelve files from https://doi.org/10.24432/C5RK5G")
    if arguments.out.resolve() == STUDY.parent.resolve():
        parser.error("choose an output folder other than the example's own")
    prepare(files, arguments.out)


if __name__ == "__main__":
    main()
