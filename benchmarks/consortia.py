"""Consortia that are their own population, and consortia with gaps. Values are hidden on purpose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import datasets, designs
from fushap_lib.arrays import FloatArray
from fushap_lib.options import Options
from fushap_lib.schema import Schema
from fushap_lib.scoring import make_scorer

SIZES = (300, 2000, 1200, 700)
_TRUTH_ROWS = 5000  # of a real group at most; where scores are sampled, a smaller one is scored several times


@dataclass(frozen=True, eq=False)
class Draw:
    """Arguments for `estimate`, the population's true values, and each site's."""

    model: Any
    complete: dict[str, pd.DataFrame]
    partial: dict[str, pd.DataFrame]
    target: pd.DataFrame | None
    truth: pd.Series
    by_site: dict[str, pd.Series]


def _consortium(
    model: Any, sites: list[pd.DataFrame], blocks: list[list[str]], truths: list[pd.Series]
) -> Draw:
    names = [f"site{place}" for place in range(len(sites))]
    partial = {name: rows.drop(columns=b) for name, rows, b in zip(names[1:], sites[1:], blocks, strict=True)}
    truth = sum(values * len(rows) for values, rows in zip(truths, sites, strict=True)) / sum(map(len, sites))
    return Draw(model, {names[0]: sites[0]}, partial, None, truth, dict(zip(names, truths, strict=True)))


def _truths(model: Any, populations: list[pd.DataFrame], sizes: tuple[int, ...]) -> list[pd.Series]:
    """Each site's values, on a background that mixes the sites by their sizes."""
    times = min(
        20_000 / sum(sizes), *(len(rows) / size for rows, size in zip(populations, sizes, strict=True))
    )
    times = max(times, 2)
    parts = [
        rows.iloc[np.arange(round(times * n)) % len(rows)] for rows, n in zip(populations, sizes, strict=True)
    ]
    return values_on(model, populations, pd.concat(parts))


def values_on(model: Any, populations: list[pd.DataFrame], background: pd.DataFrame) -> list[pd.Series]:
    """As `sage_values` gives them, with less care for sampled scores' noise, and one scorer for all."""
    background = background.drop(columns="y")
    schema, rng = Schema(tuple(background)), np.random.default_rng(0)
    scorer, truths = make_scorer(model, background, schema, Options()), []
    for rows in populations:
        y, effort = scorer.encode(rows["y"], "truth"), -(-_TRUTH_ROWS // len(rows))
        scores = scorer.scores(rows.drop(columns="y"), y, rng, effort=effort)
        truths.append(pd.Series(scores.mean(axis=0), list(schema.players)))
    return truths


# Simulated sites


def _bent(latent: FloatArray) -> pd.DataFrame:
    """Each block holds a product of two features outside it, which no filling here can follow."""
    values = latent.copy()
    for j in (0, 2, 4):
        values[:, j] = 0.7 * latent[:, j] + 0.7 * latent[:, 6 + j // 2] * latent[:, 9]
    return pd.DataFrame(values, columns=designs.NAMES)


_STALE = designs.DESIGNS["out of date"]
SIMULATED: dict[str, Any] = designs.DESIGNS | {
    "wrong filling": replace(_STALE, features=_bent),
    "wrong weights": _STALE,
}
BLOCKS = [["x1", "x2"], ["x3", "x4"], ["x5", "x6"]]


def simulated_site(name: str, place: int, rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Sites favour some values of features that all record, so a block behaves alike given the rest."""
    design, latent = SIMULATED[name], rng.multivariate_normal(np.zeros(10), designs.CORRELATION, 4 * rows)
    logs = latent[:, 6:] @ np.roll([0.4, -0.3, 0.2, 0], place)
    if name == "wrong weights":  # by a product and a step, which balancing means and squares cannot undo
        logs = (-1) ** place * 0.8 * np.tanh(latent[:, 6] * latent[:, 7]) + 0.4 * place * (latent[:, 8] > 0.5)
    table = design.features(latent[rng.random(len(latent)) < special.expit(logs)][:rows])
    return table.assign(y=design.outcome(table, rng))


@cache
def _simulated_truths(name: str) -> list[pd.Series]:
    rng, design = np.random.default_rng(0), SIMULATED[name]
    sites = [simulated_site(name, place, 60_000 if name == "binary" else 500_000, rng) for place in range(4)]
    if name == "binary":
        return _truths(design.model, sites, SIZES)
    # For an additive model, a row's score is (f_j − mean f_j)(2y − f − mean f), with the population's means.
    terms = [design.terms(rows) for rows in sites]
    centre = np.average([each.mean(axis=0) for each in terms], axis=0, weights=SIZES)
    gains = [
        2 * rows["y"].to_numpy() - each.sum(axis=1) - centre.sum()
        for rows, each in zip(sites, terms, strict=True)
    ]
    return [
        pd.Series(gain @ (each - centre) / len(each), designs.NAMES)
        for gain, each in zip(gains, terms, strict=True)
    ]


def simulated(name: str, seed: int) -> Draw:
    rng = np.random.default_rng([seed, 7])
    sites = [simulated_site(name, place, rows, rng) for place, rows in enumerate(SIZES)]
    return _consortium(SIMULATED[name].model, sites, BLOCKS, _simulated_truths(name))


def many_sites(sites: int, rows: int, seed: int = 0) -> Draw:
    """For timing: the sites' blocks take ten patterns by turns."""
    rng = np.random.default_rng(seed)
    tables = [simulated_site("out of date", place, rows, rng) for place in range(sites)]
    blocks = [[designs.NAMES[place % 10], designs.NAMES[(place + 1) % 10]] for place in range(1, sites)]
    return _consortium(_STALE.model, tables, blocks, [pd.Series(0.0, designs.NAMES)] * sites)


# Real sites


@dataclass(frozen=True)
class Real:
    """`load` gives the rows, with the columns y and site, and a mask of those that train the model."""

    load: Callable[[Path], tuple[pd.DataFrame, pd.Series]]
    blocks: list[list[str]]
    complete_rows: int = 300


def _beijing(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    days = datasets.beijing(folder)
    y = days[datasets.BEIJING_OUTCOME]
    return days[datasets.BEIJING_FEATURES].assign(y=y / y.std(), site=days["station"]), days[
        "day"
    ] < "2015-03"


def _gusto(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    table = pd.read_csv(folder / "gusto" / "gusto.csv.gz")
    marks = {
        "female": table["sex"] == "female",
        "killip": table["Killip"] != "I",
        "earlier": table["pmi"] == "yes",
    }
    rows = table[["age", "sysbp", "pulse", "weight", "ant"]].assign(**marks).astype(float)
    return rows.assign(y=table["day30"], site=table["regl"]), table["regl"] % 3 == 0


def _weather(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    features = ["Humidity3pm", "Sunshine", "Pressure3pm", "WindGustSpeed", "Cloud3pm", "Temp3pm", "Rainfall"]
    table = pd.read_csv(folder / "weather" / "weatherAUS.csv.gz").dropna(subset=[*features, "RainTomorrow"])
    rows = table[features].assign(y=(table["RainTomorrow"] == "Yes").astype(int), site=table["Location"])
    return rows, table["Date"] < "2012"


def _stroke(folder: Path) -> tuple[pd.DataFrame, pd.Series]:
    table = datasets.stroke(folder)
    marks = {"RCONSC": table["RCONSC"] != "F", "STYPE": table["STYPE"] == "TACS", "SEX": table["SEX"] == "F"}
    marks |= {name: table[name] == "Y" for name in ("RVISINF", "RDEF3")}
    rows = table[["AGE", "RSBP", "RDELAY"]].assign(**marks).astype(float)
    return rows.assign(y=table[datasets.STROKE_OUTCOME], site=table["COUNTRY"]), table["COUNTRY"] == "UK"


REAL = {
    "Beijing": Real(_beijing, list(datasets.BEIJING_BLOCKS.values())),
    "GUSTO": Real(_gusto, [["sysbp", "pulse"], ["killip", "ant"], ["weight", "earlier"]], 500),
    "Weather": Real(_weather, [["Sunshine", "Cloud3pm"], ["Pressure3pm"], ["WindGustSpeed", "Temp3pm"]]),
    "Stroke trial": Real(_stroke, [["RSBP", "RDELAY"], ["STYPE", "RVISINF"], ["RDEF3", "SEX"]], 500),
}


@cache
def real_table(folder: Path, name: str) -> tuple[pd.DataFrame, pd.Series]:
    return REAL[name].load(folder)


@cache
def real_model(folder: Path, name: str, kind: str) -> tuple[Any, list[pd.DataFrame]]:
    table, training = real_table(folder, name)
    rows = table.drop(columns="site")
    x, y = rows[training].drop(columns="y"), rows["y"][training]
    if kind == "linear":
        model = make_pipeline(
            StandardScaler(), LogisticRegression() if y.nunique() == 2 else LinearRegression()
        )
    else:
        boosting = HistGradientBoostingClassifier if y.nunique() == 2 else HistGradientBoostingRegressor
        model = boosting(max_iter=50, max_depth=3, early_stopping=False)
    sites = [each[:_TRUTH_ROWS] for _, each in rows[~training].groupby(table["site"]) if len(each) >= 400]
    return model.fit(x, y), sites


def real(folder: Path, name: str, kind: str, seed: int) -> Draw:
    """Four real groups in random roles. A site is drawn, with replacement, from its group's whole rows."""
    (model, groups), rng = real_model(folder, name, kind), np.random.default_rng([seed, 8])
    sizes = (REAL[name].complete_rows, *SIZES[1:])
    chosen = [groups[place].sample(frac=1, random_state=rng) for place in rng.permutation(len(groups))[:4]]
    sites = [
        rows.sample(size, replace=True, random_state=rng) for rows, size in zip(chosen, sizes, strict=True)
    ]
    return _consortium(model, sites, REAL[name].blocks, _truths(model, chosen, sizes))


# Gaps


def with_gaps(rows: pd.DataFrame, by: str, rng: np.random.Generator) -> pd.DataFrame:
    """Gaps in about 28% of the rows, likelier where `by` is large, in one or two of the first features."""
    z = (rows[by] - rows[by].mean()) / rows[by].std()
    gappy = rng.random(len(rows)) < special.expit(-1.15 + z.clip(-2.5, 2.5))
    names = [name for name in rows if name not in (by, "y")][:3]
    first, second = rng.integers(len(names), size=(2, len(rows)))
    return rows.assign(
        **{n: rows[n].mask(gappy & ((first == j) | (second == j))) for j, n in enumerate(names)}
    )


def gappy(draw: Draw, where: str, by: str, seed: int) -> Draw:
    rng = np.random.default_rng([seed, 9])
    if where == "target":
        return replace(draw, target=with_gaps(draw.target, by, rng))
    complete, partial = (
        {name: with_gaps(rows, by if by in rows else "y", rng) for name, rows in sites.items()}
        for sites in (draw.complete, draw.partial)
    )
    return replace(draw, complete=complete, partial=partial)


def with_target(name: str, seed: int) -> Draw:
    study = designs.draw(name, seed)
    return Draw(study.model, {"complete": study.complete}, study.partial, study.target, study.truth, {})
