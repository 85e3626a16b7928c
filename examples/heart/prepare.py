"""Copy the four hospitals' published files, train a model on Cleveland's, and write the study file."""

import shutil
from pathlib import Path

import joblib
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from data_contracts.checks.validation import validate_site
from data_contracts.study import load_study
from examples.arguments import parse

STUDY = Path(__file__).with_name("study.yaml")
FILES = [f"heart/processed.{name}.data" for name in ("cleveland", "hungarian", "switzerland", "va")]


def prepare(published: list[Path], out: Path) -> None:
    (out / "data").mkdir(parents=True, exist_ok=True)
    for file in published:
        shutil.copyfile(file, out / "data" / file.name)
    study = load_study(shutil.copyfile(STUDY, out / STUDY.name))

    delivery = validate_site(study, "cleveland")
    if (rows := delivery.table) is None:
        raise SystemExit("\n".join(problem.text() for problem in delivery.report.problems))
    rows = rows.dropna()
    categories = [name for name, feature in study.features.items() if feature.type == "category"]
    encoder = make_column_transformer((OneHotEncoder(), categories), remainder=StandardScaler())
    model = make_pipeline(encoder, LogisticRegression(C=0.1))
    features = rows[list(study.features)].astype(dict.fromkeys(categories, int))
    joblib.dump(model.fit(features, rows["disease"]), out / "model.joblib")
    print(f"Trained on {len(rows)} patients. Next, in {out}: fushap run {STUDY.name}")


def main(argv: list[str] | None = None) -> None:
    prepare(*parse(__doc__, argv, FILES, "the UCI repository's Heart Disease data set"))


if __name__ == "__main__":
    main()
