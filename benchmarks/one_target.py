"""Consortia of five real sites: one complete, three partial and one target. Other rows train the model.

A site's rows are its population, from which each replication draws with replacement. So the truth, the mean
row score of the target's population with its real outcomes, is known exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import datasets
from benchmarks.real_designs import beijing_days, standardised, true_values
from fushap_lib import Consortium

_MOST_ROWS = 2000
_SMALL: dict[str, Any] = {
    "n_estimators": 40,
    "learning_rate": 0.15,
    "min_samples_leaf": 20,
    "random_state": 0,
}
_CLASSIFIERS = {
    "linear": partial(LogisticRegression, solver="newton-cholesky"),
    "boosted": partial(GradientBoostingClassifier, **_SMALL),
}
_REGRESSORS = {"linear": LinearRegression, "boosted": partial(GradientBoostingRegressor, **_SMALL)}


@dataclass(frozen=True, eq=False)
class Network:
    """A model, the sites that may draw a role, and the blocks that the partial ones lose."""

    model: Any
    sites: dict[str, pd.DataFrame]
    blocks: list[list[str]]


def _network(model: Any, rows: pd.DataFrame, by: str, blocks: list[list[str]]) -> Network:
    columns = [*model.feature_names_in_, "y"]
    return Network(model, {f"site {name}": site[columns] for name, site in rows.groupby(by)}, blocks)


@cache
def beijing(folder: Path, kind: str, backwards: bool = False) -> Network:
    return _network(*beijing_days(folder, kind, backwards), "station", list(datasets.BEIJING_BLOCKS.values()))


@cache
def gusto(folder: Path, kind: str) -> Network:
    """Every fourth region trains the model."""
    table = datasets.gusto(folder).rename(columns={datasets.GUSTO_OUTCOME: "y"})
    training = table["regl"] % 4 == 0
    model = _CLASSIFIERS[kind]().fit(table.loc[training, datasets.GUSTO_FEATURES], table.loc[training, "y"])
    return _network(model, table[~training], "regl", datasets.GUSTO_BLOCKS)


@cache
def weather(folder: Path, kind: str, amount: bool = False) -> Network:
    """Whether it rains tomorrow, or the log of the `amount`. Every other station trains the model."""
    table = datasets.weather(folder)
    table = standardised(table.assign(mm=np.log1p(table["RISK_MM"])), "mm")
    table = table if amount else table.assign(y=table[datasets.WEATHER_OUTCOME])
    training = table.groupby("Location").ngroup() % 2 != amount
    rows = table[training].sample(10_000, random_state=0)
    model = (_REGRESSORS if amount else _CLASSIFIERS)[kind]().fit(rows[datasets.WEATHER_FEATURES], rows["y"])
    return _network(model, table[~training], "Location", datasets.WEATHER_BLOCKS)


@cache
def stroke(folder: Path, kind: str) -> Network:
    """The UK and the countries of under 400 patients train the model. Categories are ranked by their risk."""
    table = datasets.stroke(folder).rename(columns={datasets.STROKE_OUTCOME: "y"})
    training = (table["COUNTRY"] == "UK") | (table.groupby("COUNTRY")["y"].transform("size") < 400)
    for name in table[datasets.STROKE_FEATURES].select_dtypes(exclude="number"):
        table[name] = table[name].map(table[training].groupby(name)["y"].mean().rank())
    model = _CLASSIFIERS[kind]().fit(table.loc[training, datasets.STROKE_FEATURES], table.loc[training, "y"])
    return _network(model, table[~training], "COUNTRY", datasets.STROKE_BLOCKS)


@cache
def _truth(network: Network, site: str) -> pd.Series:
    return true_values(network.model, network.sites[site])


def draw(load: Callable[[], Network], complete_rows: int, seed: int, *, resample: bool = True) -> Consortium:
    """Sites take turns at being the target, and the other roles are drawn.

    Unless `resample`, sites send their rows as they are. The truth then holds the chance of the target's own
    outcomes, which the intervals do not claim to cover.
    """
    network, rng = load(), np.random.default_rng([seed, 7])
    sites = network.sites
    target = sorted(sites)[seed % len(sites)]
    others = rng.permutation(sorted(sites.keys() - {target})).tolist()
    complete = next((name for name in others if len(sites[name]) >= complete_rows), others[0])
    others.remove(complete)

    def rows(name: str, count: int | None = None) -> pd.DataFrame:
        site = sites[name]
        usual = min(len(site), _MOST_ROWS) if resample else len(site)
        return site.sample(count or usual, replace=resample, random_state=rng)

    return Consortium(
        model=network.model,
        complete=rows(complete, complete_rows),
        partial={
            name: rows(name).drop(columns=block) for name, block in zip(others, network.blocks, strict=False)
        },
        target=rows(target).drop(columns="y"),
        outcome="y",
        truth=_truth(network, target),
        hidden={},
    )
