"""Cut Beijing's twelve stations into the paper's consortium, train a model, and write the study."""

import shutil
from pathlib import Path

import joblib
import pandas as pd
from sklearn.ensemble import GradientBoostingRegressor

from data_contracts.study import load_study
from examples.arguments import parse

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
    stations = list(load_study(STUDY).sites)
    names = [f"beijing/PRSA_Data_{station}_20130301-20170228.csv" for station in stations]
    files, out = parse(__doc__, argv, names, "https://doi.org/10.24432/C5RK5G")
    prepare(dict(zip(stations, files, strict=True)), out)


if __name__ == "__main__":
    main()
