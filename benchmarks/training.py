"""A model that was trained on the complete site: is it caught, and does `trained_on` mend it?

And do the intervals of `result.performance` cover?

python -m benchmarks.training [--only TEXT]
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn import ensemble, metrics
from sklearn.linear_model import LogisticRegression

from benchmarks import consortia, designs, runner
from benchmarks.population import judged
from fushap_lib import estimate, simulate
from fushap_lib.diagnosis import seen_warning
from fushap_lib.schema import Schema
from fushap_lib.site import make_site

Rows = Callable[[int, int], pd.DataFrame]  # of a count and a seed

MODELS = {
    "boosting": (ensemble.GradientBoostingRegressor, ensemble.GradientBoostingClassifier),
    "histogram boosting": (ensemble.HistGradientBoostingRegressor, ensemble.HistGradientBoostingClassifier),
    "forest": (ensemble.RandomForestRegressor, ensemble.RandomForestClassifier),
}


def paper_rows(design: str, count: int, seed: int) -> pd.DataFrame:
    return simulate(
        design, seed=seed, complete_rows=count, partial_sites=0, target_rows=1, shift="none"
    ).complete


def real_rows(data: Path, name: str, count: int, seed: int) -> pd.DataFrame:
    return consortia.real_table(data, name)[0].drop(columns="site").sample(count, random_state=seed)


def sources(data: Path | None) -> dict[str, Rows]:
    found: dict[str, Rows] = {f"Model {design}": partial(paper_rows, design) for design in ("I", "II", "III")}
    return found | {name: partial(real_rows, data, name) for name in (consortia.REAL if data else ())}


def trained(kind: str, rows: pd.DataFrame, seed: int) -> Any:
    return MODELS[kind][rows["y"].nunique() == 2](random_state=seed).fit(rows.drop(columns="y"), rows["y"])


def alarms(kind: str, data: Path | None, seed: int) -> runner.Record:
    """On the model's training rows, and on as many others. Seeds take the sources and two sizes by turns."""
    known = list(sources(data).values())
    count = (300, 1000)[seed // len(known) % 2]
    seen, unseen = (table := known[seed % len(known)](2 * count, seed))[:count], table[count:]
    model, schema = trained(kind, seen, seed), Schema(tuple(seen.columns.drop("y")))

    def predict(rows: pd.DataFrame) -> np.ndarray:
        return (
            model.predict_proba(rows)[:, 1:] if hasattr(model, "classes_") else model.predict(rows)[:, None]
        )

    def warned(rows: pd.DataFrame) -> bool:
        site = make_site("complete", "complete", rows, schema, outcome="y")
        return any(seen_warning(predict, site, rows[["y"]].to_numpy(dtype=float), schema))

    return {"seen": warned(seen), "unseen": warned(unseen)}


def correction(source: Rows, population: str | None, seed: int) -> runner.Record:
    """All sites are alike. The truth is the given model's values on fresh rows."""
    rows = source(11_500, seed).reset_index(drop=True)
    names = list(rows.columns.drop("y"))
    complete, fresh = rows[:500], rows[5500:]
    partial = {f"site{r}": rows[500 + 1000 * r :][:1000].drop(columns=names[2 * r :][:2]) for r in range(3)}
    target = None if population else rows[3500:5500][names]
    model = trained("boosting", complete, seed)
    background = rows[:3500] if population else rows[3500:5500]
    (truth,) = consortia.values_on(model, [fresh], background)
    tables = {
        name: estimate(
            model, complete, partial, target, outcome="y", population=population, trained_on=sites
        ).table
        for name, sites in {"naive": [], "corrected": ["complete"]}.items()
    }
    gains = {f"{name} gain": table["value"].sum() / truth.sum() for name, table in tables.items()}
    return {name: judged(table, truth) for name, table in tables.items()} | gains


def peer(model: Any, rows: pd.DataFrame, weights: np.ndarray | None = None) -> list[float]:
    """scikit-learn's measures, in the order of `result.performance`."""
    x, y = rows.drop(columns="y"), rows["y"]
    f = np.asarray(getattr(model, "predict_proba", getattr(model, "predict", model))(x))
    if f.ndim == 1:
        slope = np.polyfit(f, y, 1, w=None if weights is None else np.sqrt(weights))[0]
        return [
            *(m(y, f, sample_weight=weights) for m in (metrics.r2_score, metrics.root_mean_squared_error)),
            slope,
        ]
    line = LogisticRegression(C=np.inf).fit(special.logit(f[:, 1:]), y, weights)
    ranking = [
        m(y, f[:, 1], sample_weight=weights) for m in (metrics.roc_auc_score, metrics.brier_score_loss)
    ]
    return [*ranking, line.coef_.item(), line.intercept_.item()]


def performance(data: Path | None, name: str, population: str | None, seed: int) -> runner.Record:
    """Real groups take their roles at random, and a fifth one is the target."""
    rng = np.random.default_rng([seed, 10])
    if name in designs.DESIGNS:
        model, blocks = designs.DESIGNS[name].model, consortia.BLOCKS
        groups = [consortia.simulated_site(name, place, 20_000, rng) for place in (0, 1, 2, 3, 1)]
    else:
        (model, groups), blocks = consortia.real_model(data, name, "linear"), consortia.REAL[name].blocks
        groups = [groups[place] for place in rng.permutation(len(groups))[:5]]
    sizes = (500, 1000, 1000, 1000, 1000)
    first, *others, target = (
        g.sample(n, replace=True, random_state=rng) for g, n in zip(groups, sizes, strict=True)
    )
    partial = {f"site{r}": rows.drop(columns=blocks[r]) for r, rows in enumerate(others)}
    target, truth = target.drop(columns="y"), peer(model, groups[4])
    if population:
        weights = np.concatenate(
            [np.full(len(g), n / len(g)) for g, n in zip(groups[:4], sizes, strict=False)]
        )
        target, truth = None, peer(model, pd.concat(groups[:4]), weights)
    table = estimate(model, first, partial, target, outcome="y", population=population, seed=seed).performance
    return ((table["ci_low"] <= truth) & (truth <= table["ci_high"])).to_dict()


def main(argv: list[str] | None = None) -> list[runner.Record]:
    parser = runner.parser(__doc__)
    parser.add_argument("--only", default="", help="the designs whose name holds this text")
    arguments = parser.parse_args(argv)
    data, known = arguments.data, sources(arguments.data)

    def records(name: str, work: Callable[[int], runner.Record], count: int) -> list[runner.Record]:
        return (
            runner.replicate(runner.file_name(name), work, count, arguments) if arguments.only in name else []
        )

    tables: list[list[runner.Record]] = [[], [], []]
    for kind in MODELS:
        if found := records(f"Alarms: {kind}", partial(alarms, kind, data), 56):
            caught, false = pd.DataFrame(found)[["seen", "unseen"]].mean()
            tables[0].append({"Model": kind, "Caught": f"{caught:.0%}", "False alarms": f"{false:.0%}"})
    for population, whom in {None: "a target", "all": "population: all"}.items():
        for name in [name for name in ("Model II", "Weather") if name in known]:
            if found := records(
                f"Correction: {name}, {whom}", partial(correction, known[name], population), 20
            ):
                tables[1].append({"Design": f"{name}, {whom}"} | _corrected(found))
        for name in ["out of date", *(("Beijing", "GUSTO", "Weather") if data else ())]:
            if found := records(
                f"Performance: {name}, {whom}", partial(performance, data, name, population), 50
            ):
                covered = pd.DataFrame(found).drop(columns="seed").mean()
                each = ", ".join(f"{share:.2f}" for share in covered)
                tables[2].append(
                    {"Design": f"{name}, {whom}", "Coverage": f"{covered.mean():.2f}", "By measure": each}
                )
    print("\n\n".join(runner.markdown(rows) for rows in tables if rows))
    return [row for rows in tables for row in rows]


def _corrected(found: list[runner.Record]) -> runner.Record:
    def both(measure: Callable[[runner.Record, str], Any]) -> str:
        return " → ".join(
            f"{np.mean([measure(r, name) for r in found]):.2f}" for name in ("naive", "corrected")
        )

    errors = ([record[name]["error"] for record in found] for name in ("corrected", "naive"))
    return {
        "Gain, over the true one": both(lambda record, name: record[f"{name} gain"]),
        "Coverage": both(lambda record, name: record[name]["covered"]),
        "Error, over the uncorrected": runner.ratio_with_error(*errors),
    }


if __name__ == "__main__":
    main()
