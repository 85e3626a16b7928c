"""Calls of the library as a user of commit 0b67ffc wrote them, and their results as plain values."""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.linear_model import LinearRegression, LogisticRegression

import fushap_lib

DEFAULT = "orthogonal"
OTHERS = ("paper", "single_site", "weighted", "impute_mean", "impute_mice", "per_site", "complete_case")
FEATURES = ["a", "b", "c"]
CLASSES = ["high", "low", "mid"]


def signal(rows):
    return rows["a"] + 0.6 * rows["b"] - 0.4 * rows["c"] + 0.3 * rows["a"] * rows["c"]


def three_classes(rows):
    return softmax(np.column_stack([signal(rows), -rows["a"], 0 * rows["a"]]), axis=1)


def with_category(rows):
    return signal(rows) + np.where(rows["ward"] == "east", 0.8, 0) - np.where(rows["ward"] == "west", 0.5, 0)


def with_gaps(rows):
    return signal(rows.fillna(0))


def quartic_error(outcomes, predictions):
    return (outcomes - predictions) ** 4


def draw(seed, count, shift):
    """Features, and an outcome of each kind."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(shift + rng.normal(size=(count, 3)) + 0.5 * rng.normal(size=(count, 1)))
    rows.columns = FEATURES
    rows["ward"] = rng.choice(["east", "north", "west"], count)
    rows["family"] = [f"{seed}-{row // 2}" for row in range(count)]
    rows["y"] = with_category(rows) + rng.normal(size=count)
    rows["sick"] = (rng.random(count) < expit(signal(rows))).astype(int)
    rows["grade"] = np.take(
        CLASSES, (rng.random((count, 1)) > three_classes(rows).cumsum(axis=1)).sum(axis=1)
    )
    return rows


def fitted(estimator, outcome):
    """With rounded coefficients, so that the solver's last digits do not matter."""
    rows = draw(0, 200, 0)
    estimator.fit(rows[FEATURES], rows[outcome])
    estimator.coef_, estimator.intercept_ = estimator.coef_.round(1), np.round(estimator.intercept_, 1)
    return estimator


def designs():
    """The arguments of `estimate`, by the design's name."""
    complete, target = draw(1, 120, 0.15), draw(2, 200, 0).drop(columns=["y", "sick", "grade"])
    north, south = draw(3, 180, -0.1).drop(columns="a"), draw(4, 160, 0.2).assign(b=np.nan)
    partial = {"north": north, "south": south}
    plain = {"model": signal, "complete": complete, "partial": partial, "target": target, "outcome": "y"}
    plain["features"] = FEATURES
    wards = plain | {"model": with_category, "features": [*FEATURES, "ward"]}
    gaps = complete.assign(c=complete["c"].mask(complete.index % 9 == 0), y=complete["y"].shift(2))
    return {
        "linear": plain | {"model": fitted(LinearRegression(), "y"), "features": None},
        "no target": plain | {"target": None, "seed": 7},
        "several complete sites and targets": plain
        | {
            "complete": {"one": complete, "two": draw(5, 60, -0.2)},
            "target": {"town": target, "country": draw(6, 80, 0.1)},
        },
        "clusters": plain | {"cluster": "family"},
        "a category": wards,
        "groups": wards | {"groups": {"place": ["a", "ward"]}},
        "two classes": plain | {"model": fitted(LogisticRegression(), "sick"), "outcome": "sick"},
        "three classes": plain
        | {"model": three_classes, "outcome": "grade", "loss": "log_loss", "classes": CLASSES},
        "absolute error": plain | {"loss": "absolute_error"},
        "align_on": plain | {"align_on": {"complete": [], "north": [], "south": ["a"]}},
        "a site that disagrees": plain
        | {
            "partial": partial | {"south": south.assign(y=-3 * south["y"])},
            "permutations": 99,
            "alpha": 0.02,
        },
        "gaps, no screen": plain
        | {"model": with_gaps, "complete": gaps, "nullable": ["c"], "screen": False, "exact": True}
        | {"calibration": "per_site"},
    }


def estimated(design, method):
    """Every documented attribute but those that are sentences, or the kind of refusal."""
    try:
        result = fushap_lib.estimate(**design, method=method)
    except fushap_lib.FushapError as error:
        return {"refusal": type(error).__name__}
    return _sage(result) | {
        "method": result.method,
        "sites": _columns(result.sites.drop(columns="reason")),
        "missing": {site: list(block) for site, block in result.missing.items()},
        "balance": _columns(result.balance),
        "between_sites": result.between_sites.tolist(),
        "without_partial": _columns(result.without_partial),
        "single_site": _columns(result.single_site),
        "leave_one_out": _columns(result.leave_one_out),
    }


SAGE_OPTIONS = {
    "defaults": {},
    "a background": {"background": draw(2, 40, 0), "exact": True, "groups": {"ab": ["a", "b"]}},
    "a loss of one's own": {"loss": quartic_error, "nullable": ["c"]},
    "coalitions": {"coalitions": 20, "seed": 3},
    "conditional": {"removal": "conditional"},
    "classes": {"model": three_classes, "outcome": "grade", "loss": "log_loss", "classes": CLASSES},
}


def scored(options):
    plain = {"model": signal, "data": draw(1, 60, 0), "outcome": "y", "features": FEATURES}
    return _sage(fushap_lib.sage_values(**plain | options))


def simulated(design):
    sizes = {"complete_rows": 3, "partial_rows": 2, "target_rows": 2, "partial_sites": 2, "features": 6}
    study = fushap_lib.simulate(design, seed=2, shift="recorded", misalignment=0.5, **sizes)
    return {
        "predictions": study.model(study.target).tolist(),
        "complete": _columns(study.complete),
        "partial": {site: _columns(rows) for site, rows in study.partial.items()},
        "hidden": {site: _columns(rows) for site, rows in study.hidden.items()},
        "outcome": study.outcome,
        "truth": study.truth.to_dict(),
    }


def _sage(result):
    scoring = ("path", "loss", "removal", "background_rows", "background_available")
    return {
        "table": _columns(result.table),
        "gain": {name: getattr(result.gain, name) for name in ("value", "std_error", "ci_low", "ci_high")},
        "covariance": _columns(result.covariance),
        "simultaneous": _columns(result.simultaneous),
        "scoring": {name: getattr(result.scoring, name) for name in scoring},
    }


def _columns(table):
    cells = table.astype(object).where(table.notna(), None)
    return {"index": list(map(str, table.index)), **cells.to_dict("list")}
