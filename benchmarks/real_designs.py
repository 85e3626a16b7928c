"""Consortia cut from real data, with models trained on other rows.

The truth is the mean row score of the target's population with its real outcomes, which the estimator never
sees. It comes from `sage_values`, whose paths the tests hold to plain enumeration.
"""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks import datasets
from fushap_lib import Consortium, sage_values

_REGRESSORS = {"linear": LinearRegression, "boosted": partial(GradientBoostingRegressor, random_state=0)}
_SPLIT_DAY = "2015-03-01"


def _fit(last: Any, rows: pd.DataFrame, features: list[str]) -> Any:
    words = make_column_selector(dtype_exclude="number")
    if not words(rows[features]):
        return last.fit(rows[features], rows["y"])
    encode = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), words), remainder=StandardScaler()
    )
    return make_pipeline(encode, last).fit(rows[features], rows["y"])


def standardised(table: pd.DataFrame, outcome: str) -> pd.DataFrame:
    return table.assign(y=(table[outcome] - table[outcome].mean()) / table[outcome].std())


def true_values(model: Any, population: pd.DataFrame) -> pd.Series:
    return sage_values(model, population, outcome="y", background=population, seed=10**6).table["value"]


def _consortium(
    model: Any, complete: pd.DataFrame, partial: dict[str, Any], target: Any, truth: Any
) -> Consortium:
    return Consortium(
        model=model, complete=complete, partial=partial, target=target, outcome="y", truth=truth, hidden={}
    )


@cache
def _nhanes(folder: Path, kind: str) -> tuple[Any, pd.DataFrame, pd.Series]:
    table = standardised(datasets.nhanes(folder), datasets.NHANES_OUTCOME).sample(frac=1, random_state=0)
    model, population = _fit(_REGRESSORS[kind](), table[:4000], datasets.NHANES_FEATURES), table[4000:]
    return model, population, true_values(model, population)


def nhanes(folder: Path, kind: str, seed: int) -> Consortium:
    """Sites drawn from the same 8,391 people, each favouring two of the features that it records."""
    model, population, truth = _nhanes(folder, kind)
    numbers = population.select_dtypes("number")
    z, rng = ((numbers - numbers.mean()) / numbers.std()).clip(-3, 3), np.random.default_rng([seed, 5])

    def site(rows: int, **tilt: float) -> pd.DataFrame:
        chance = np.exp(z[list(tilt)] @ np.array(list(tilt.values())))
        return population.sample(rows, replace=True, weights=chance, random_state=rng)

    drawn = [
        site(2000, Age=-0.3, TotChol=0.2),
        site(2000, Age=0.2, BMI=-0.3),
        site(2000, Poverty=0.3, Pulse=0.2),
    ]
    partial = {f"site{r + 1}": drawn[r].drop(columns=block) for r, block in enumerate(datasets.NHANES_BLOCKS)}
    return _consortium(model, site(300, Age=0.3, BMI=0.2), partial, site(5000).drop(columns="y"), truth)


@cache
def beijing_days(folder: Path, kind: str, backwards: bool) -> tuple[Any, pd.DataFrame]:
    table = standardised(datasets.beijing(folder), datasets.BEIJING_OUTCOME)
    training = (table["day"] < _SPLIT_DAY) != backwards
    return _fit(_REGRESSORS[kind](), table[training], datasets.BEIJING_FEATURES), table[~training]


def beijing(folder: Path, kind: str, seed: int, *, backwards: bool = False) -> Consortium:
    """Stations in random roles, from March 2015 with a model of the days before, or the other way round."""
    model, days = beijing_days(folder, kind, backwards)
    return _random_roles(model, days, "station", list(datasets.BEIJING_BLOCKS.values()), seed)


@cache
def _stroke(folder: Path) -> tuple[Any, pd.DataFrame]:
    table = datasets.stroke(folder).rename(columns={datasets.STROKE_OUTCOME: "y"})
    sizes = table.groupby("COUNTRY")["y"].transform("size")
    held_out = (table["COUNTRY"] != "UK") & (sizes >= 400)
    return _fit(LogisticRegression(), table[~held_out], datasets.STROKE_FEATURES), table[held_out]


def stroke(folder: Path, seed: int) -> Consortium:
    """Countries of 400 patients or more in random roles, with a logistic model of the UK and the rest."""
    model, patients = _stroke(folder)
    return _random_roles(model, patients, "COUNTRY", datasets.STROKE_BLOCKS, seed)


def _random_roles(model: Any, table: pd.DataFrame, by: str, blocks: list[list[str]], seed: int) -> Consortium:
    rng = np.random.default_rng([seed, 6])
    sites = dict(list(table.groupby(by)))
    first, *others = rng.permutation(sorted(sites)).tolist()
    partial = {name: sites[name].drop(columns=block) for name, block in zip(others, blocks, strict=False)}
    targets = {name: sites[name] for name in others[len(blocks) :]}
    truth = true_values(model, pd.concat(targets.values()))
    unlabelled = {name: rows.drop(columns="y") for name, rows in targets.items()}
    return _consortium(model, sites[first].sample(300, random_state=rng), partial, unlabelled, truth)
