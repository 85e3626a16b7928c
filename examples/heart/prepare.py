"""Copy the four hospitals' published files, train a model on Cleveland's, and write the study file."""

import argparse
import os
import shutil
from pathlib import Path

import joblib
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from data_contracts.checks.validation import validate_site
from data_contracts.study import load_study

STUDY = Path(__file__).with_name("study.yaml")
FILES = [f"processed.{name}.data" for name in ("cleveland", "hungarian", "switzerland", "va")]


def prepare(published: Path, out: Path) -> None:
    (out / "data").mkdir(parents=True, exist_ok=True)
    for name in FILES:
        shutil.copyfile(published / name, out / "data" / name)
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="where to write the files, the model and the study")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("FUSHAP_DATA"),
        help="the folder that holds heart/processed.*.data (default: FUSHAP_DATA)",
    )
    arguments = parser.parse_args(argv)
    if arguments.data is None or not all((arguments.data / "heart" / name).is_file() for name in FILES):
        parser.error(f"--data or FUSHAP_DATA must name a folder with these in heart/: {', '.join(FILES)}")
    if arguments.out.resolve() == STUDY.parent.resolve():
        parser.error("choose an output folder other than the example's own")
    prepare(arguments.data / "heart", arguments.out)


if __name__ == "__main__":
    main()
