"""Deal NACC's participants into the paper's consortium, train a model, and write the study."""

import shutil
from pathlib import Path

import joblib
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from data_contracts.study import Study, load_study
from examples.arguments import parse

STUDY = Path(__file__).with_name("study.yaml")
PERSON, VISIT = "NACCID", "NACCVNUM"
COMPLETE_ROWS = 300
LEAST_PEOPLE = 600


def first_complete_visits(file: Path, study: Study) -> pd.DataFrame:
    """One row for each participant, since the visits of one are not independent."""
    columns = {study.outcome.name: study.outcome, **study.features}
    wanted = [PERSON, VISIT, *columns]
    visits = pd.read_csv(file, usecols=lambda name: name in wanted, dtype=str, encoding="latin-1")
    if absent := [name for name in wanted if name not in visits]:
        raise SystemExit(f"{file.name} has no column {', '.join(absent)}. Use NACC's investigator file.")
    visits[VISIT] = pd.to_numeric(visits[VISIT], errors="coerce")
    for name, column in columns.items():
        values = pd.to_numeric(visits[name], errors="coerce")
        valid = values.isin(column.values) if column.values else values.between(column.min, column.max)
        print(f"{name}: a gap in {(~valid).sum():,} of {len(visits):,} visits")
        visits[name] = values.where(valid)
    people = visits.dropna().sort_values([PERSON, VISIT]).drop_duplicates(PERSON)[list(columns)]
    if len(people) < LEAST_PEOPLE:
        raise SystemExit(
            f"{len(people)} participants have a complete visit; the design needs {LEAST_PEOPLE}."
        )
    return people.astype({name: int for name, column in columns.items() if column.values})


def prepare(file: Path, out: Path) -> None:
    study = load_study(STUDY)
    outcome, features = study.outcome.name, list(study.features)
    people = first_complete_visits(file, study).sample(frac=1, random_state=0)
    others = people[COMPLETE_ROWS:]
    size, partial = 2 * len(others) // 9, study.sites_with("partial")
    tables = {"complete": people[:COMPLETE_ROWS]}
    tables |= {name: others[r * size : (r + 1) * size] for r, name in enumerate(partial)}
    tables["target"] = others[len(partial) * size :].drop(columns=outcome)
    (out / "data").mkdir(parents=True, exist_ok=True)
    for name, site in study.sites.items():
        tables[name].drop(columns=list(site.missing)).to_csv(out / site.path[0], index=False)
        print(f"{name}: {len(tables[name]):,} participants")

    levels = {name: list(feature.values) for name, feature in study.features.items() if feature.values}
    marks = OneHotEncoder(categories=list(levels.values()), sparse_output=False)
    encoder = make_column_transformer((marks, list(levels)), remainder="passthrough")
    model = make_pipeline(encoder, GradientBoostingRegressor(random_state=0))
    joblib.dump(model.fit(others[features], others[outcome]), out / "model.joblib")
    shutil.copyfile(STUDY, out / STUDY.name)
    print(f"Trained on {len(others):,} of them. Next, in {out}: fushap run {STUDY.name}")


def main(argv: list[str] | None = None) -> None:
    source = "https://naccdata.org/data-request-process/"
    (file,), out = parse(__doc__, argv, ["nacc/investigator*.csv"], source)
    prepare(file, out)


if __name__ == "__main__":
    main()
