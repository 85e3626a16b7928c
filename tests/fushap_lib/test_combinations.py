"""Random studies that mix the options, on columns of every type. Each must find the unhidden rows' values."""

import numpy as np
import pandas as pd
import pytest

from fushap_lib import brief, estimate, sage_values, summarize

FEATURES = ["age", "count", "day", "flag", "kind", "lab"]


def rows(rng, count, classes):
    z = rng.standard_normal((count, 6)) + 0.5 * rng.standard_normal((count, 1))
    table = pd.DataFrame(
        {
            "age": z[:, 0],
            "count": pd.array((3 * z[:, 1]).round().astype(int), dtype="Int64"),
            "day": pd.Timestamp("2026-01-01") + pd.to_timedelta((30 * z[:, 2]).round(), unit="D"),
            "flag": pd.array(z[:, 3] > 0, dtype="boolean"),
            "kind": pd.Categorical(np.array(["a", "b", "c"])[np.digitize(z[:, 4], [-0.5, 0.7])]),
            "lab": np.where(rng.random(count) < 0.2, np.nan, z[:, 5]),
            "ward": rng.integers(60, size=count),
        }
    )
    y = index(table) + rng.logistic(size=count)
    return table.assign(y=np.where(y > 0, "ill", "well") if classes else y)


def index(x):
    days = (x["day"] - pd.Timestamp("2026-01-01")).dt.days
    terms = x["age"] + x["count"] / 4 + days / 60 + x["flag"] * (x["kind"] == "a") + x["lab"].fillna(1) / 2
    return terms.to_numpy(dtype=float)


def risk(x):
    ill = 1 / (1 + np.exp(-index(x)))
    return np.column_stack([ill, 1 - ill])


@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_options_finds_the_values_of_the_unhidden_rows(seed):
    rng = np.random.default_rng(seed)
    classes, pooled = seed % 2, seed % 3 > 0
    model = risk if classes else index
    game = {"features": FEATURES, "nullable": ["lab"], "classes": ["ill", "well"] if classes else None}
    game["groups"] = {"pair": ["flag", "kind"]} if rng.random() < 0.5 else None
    whole = [rows(rng, count, classes) for count in (150, 80, 250, 250, 250)]

    def gappy(table):
        return table.assign(
            **{name: table[name].mask(rng.random(len(table)) < 0.05) for name in FEATURES[:5]}
        )

    complete = {"leeds": gappy(whole[0]), "york": gappy(whole[1])}
    partial = {
        f"site{r}": gappy(whole[r]).drop(columns=rng.choice(FEATURES, 2, replace=False)) for r in (2, 3)
    }
    whom = {"population": "all"} if pooled else {"target": gappy(whole[4]).drop(columns="y")}
    cluster = "ward" if rng.random() < 0.5 else None

    result = estimate(model, complete, partial, outcome="y", gaps="use", cluster=cluster, **whom, **game)

    population = pd.concat(whole[:4]) if pooled else rows(rng, 2000, classes)
    truth = sage_values(model, population, outcome="y", **game).table["value"]
    assert ((result.table["value"] - truth) / result.table["std_error"]).abs().max() < 3.3
    assert result.performance.notna().all(axis=None)


def timed(rng, table):
    """The ill fall ill within the horizon of 1. Older people are lost sooner."""
    onset = np.where(table["y"] == "ill", rng.random(len(table)), 2)
    lost = rng.exponential(size=len(table)) * 2.5 * np.exp(-table["age"] / 3)
    return table.drop(columns="y").assign(time=np.minimum(onset, lost), fell=(onset <= lost) * 1)


def drawn(rng, table):
    chance = np.where((table["age"] > 0) == (table["y"] == "ill"), 0.25, 1)
    return table.assign(w=1 / chance)[rng.random(len(table)) < chance]


@pytest.mark.parametrize("seed", range(8))
def test_censoring_weights_and_summaries_mix_with_the_other_options(seed):
    rng = np.random.default_rng([seed, 1])
    censored, weighted, pooled = seed % 4 != 0, seed % 4 != 1, seed >= 4
    gaps, cluster = ("use" if rng.random() < 0.6 else "drop"), ("ward" if rng.random() < 0.5 else None)
    game = {"features": FEATURES, "nullable": ["lab"]}
    game["groups"] = {"pair": ["flag", "kind"]} if rng.random() < 0.5 else None
    whole = [rows(rng, count, True) for count in (600, 900, 900, 1200)]
    weight, outcome = (
        "w" if weighted else None,
        {"time": "time", "event": "fell", "horizon": 1} if censored else "y",
    )

    def delivered(table, lacking=()):
        table = drawn(rng, table) if weighted else table
        table = timed(rng, table) if censored else table.assign(y=(table["y"] == "ill") * 1)
        holes = {name: table[name].mask(rng.random(len(table)) < 0.03) for name in FEATURES[:5]}
        return table.assign(**holes).drop(columns=list(lacking))

    def model(x):
        return risk(x)[:, ::-1]

    complete, target = delivered(whole[0]), delivered(whole[3])
    partial = {f"site{r}": delivered(whole[r], rng.choice(FEATURES[1:], 2, replace=False)) for r in (1, 2)}
    options = {"outcome": outcome, "gaps": gaps, "cluster": cluster, "weight": weight}
    whom = {"population": "all"} if pooled else {"target": target}

    result = estimate(model, complete, partial, **options, **whom, **game)

    population = pd.concat(whole[:3]) if pooled else rows(rng, 4000, True)
    truth = sage_values(risk, population, outcome="y", classes=["ill", "well"], **game).table["value"]
    assert ((result.table["value"] - truth) / result.table["std_error"]).abs().max() < 3.3
    if not pooled:
        asked = brief(target, weight=weight, gaps=gaps, **game)
        kept = {name: summarize(table, brief=asked, **options) for name, table in partial.items()}
        other = estimate(model, complete, kept, **options, **whom, **game)
        assert ((other.table["value"] - result.table["value"]) / result.table["std_error"]).abs().max() < 0.1
        ratio = other.table["std_error"] / result.table["std_error"]
        # The wards span the sites, which a summary allows for at the worst.
        assert ratio.min() > 0.95 and (cluster or ratio.max() < 1.05)
