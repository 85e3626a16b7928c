"""Copy the stroke trial's pooled file, train two classifiers on the UK's patients, and write two studies."""

import re
import shutil
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from data_contracts.study import load_study
from examples.arguments import parse

STUDY = Path(__file__).with_name("study.yaml")
HORIZON = 180
# What six-months.yaml has in place of study.yaml's lines.
SIX_MONTHS = {
    "name": "stroke-trial-six-months",
    "outcome": f"{{time: TD, event: DIED, horizon: {HORIZON}}}  # days to death or to the last contact",
    "model": "{path: six-months.joblib, trusted: true}",
}


def known_by_horizon(days: pd.Series, died: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Who had died by the horizon, and weights by which those whose fate is known stand for the censored."""
    followed = stats.ecdf(stats.CensoredData.right_censored(days, died == 1)).sf
    dead = (died == 1) & (days <= HORIZON)
    known = dead | (days >= HORIZON)
    # Days are whole, and whoever is lost on a day was still followed on it.
    return dead.astype(int), (known / followed.evaluate(np.minimum(days, HORIZON) - 0.5)).to_numpy()


def prepare(published: Path, out: Path) -> None:
    (out / "data").mkdir(parents=True, exist_ok=True)
    shutil.copyfile(published, out / "data" / "IST.csv")
    study = load_study(shutil.copyfile(STUDY, out / STUDY.name))

    features, outcome = list(study.features), study.outcome.name
    rows = pd.read_csv(published, usecols=[*features, outcome, "TD", "DIED", "COUNTRY"], encoding="latin-1")
    rows = rows[rows["COUNTRY"] == "UK"]
    numbers = [name for name in features if study.features[name].type == "number"]
    # The encoder makes a level of a gap, which is what lets RATRIAL be nullable.
    encoder = make_column_transformer(
        (StandardScaler(), numbers), remainder=OneHotEncoder(sparse_output=False)
    )
    model = make_pipeline(encoder, LogisticRegression(max_iter=1000)).fit(rows[features], rows[outcome])
    joblib.dump(model, out / "model.joblib")

    timed = rows.dropna(subset="TD")
    dead, weights = known_by_horizon(timed["TD"], timed["DIED"])
    model.fit(timed[features], dead, logisticregression__sample_weight=weights)
    joblib.dump(model, out / "six-months.joblib")
    text = STUDY.read_text(encoding="utf-8")
    for key, value in SIX_MONTHS.items():
        text = re.sub(rf"^{key}:.*", f"{key}: {value}", text, flags=re.MULTILINE)
    (out / "six-months.yaml").write_text(text, encoding="utf-8")
    print(f"Trained on {len(rows):,} patients. Next, in {out}: fushap run {STUDY.name}")


def main(argv: list[str] | None = None) -> None:
    (published,), out = parse(__doc__, argv, ["ist/IST.csv"], "the University of Edinburgh")
    prepare(published, out)


if __name__ == "__main__":
    main()
