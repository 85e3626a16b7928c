"""The paper's two designs on real data: the models, the reference values and the consortia."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks import datasets
from benchmarks.paper.reference import Floats, additive_scores, enumerated_scores
from fushap_lib import Consortium

MODELS = ("linear", "forest", "boosted", "neural")
COMPLETE_ROWS = 300
_QUICK_EVERY = 12  # the quick mode keeps one row in this many


@dataclass(frozen=True)
class Application:
    """`name` is beijing or nhanes, and `model` one of MODELS."""

    name: str
    model: str
    data: Path
    quick: bool

    @property
    def features(self) -> list[str]:
        return datasets.BEIJING_FEATURES if self.name == "beijing" else datasets.NHANES_FEATURES


@dataclass(frozen=True, eq=False)
class Reference:
    """The population's row scores, and the expected squared distance of their mean from the exact one."""

    scores: Floats
    squared_error: float

    @property
    def values(self) -> Floats:
        return np.asarray(self.scores.mean(axis=0))


@cache
def table(application: Application) -> pd.DataFrame:
    """Every row with its `role`, and the outcome as y, in the population's standard deviations."""
    if application.name == "beijing":
        rows, outcome = datasets.beijing(application.data), datasets.BEIJING_OUTCOME
        roles = {"Dongsi": "complete"} | dict.fromkeys(datasets.BEIJING_BLOCKS, "partial")
        rows = rows.assign(role=rows["station"].map(roles).fillna("target"))
    else:
        rows, outcome = datasets.nhanes(application.data).assign(role="target"), datasets.NHANES_OUTCOME
    if application.quick:
        rows = rows[(rows.index % _QUICK_EVERY == 0) | (rows["role"] == "complete")]
    scale = rows.loc[rows["role"] == "target", outcome]
    return rows.assign(y=(rows[outcome] - scale.mean()) / scale.std()).drop(columns=outcome)


@cache
def model(application: Application) -> Pipeline:
    """Trained once, on all rows but Dongsi's. The paper gives no settings."""
    trees = 3 if application.quick else 30
    learners = {
        "linear": Ridge(),
        "forest": RandomForestRegressor(trees, max_depth=6, random_state=0),
        "boosted": GradientBoostingRegressor(random_state=0),
        "neural": MLPRegressor(hidden_layer_sizes=(32, 16), early_stopping=True, random_state=0),
    }
    rows = table(application).query("role != 'complete'")
    numbers = rows.select_dtypes("number").columns
    encoders = [
        (name, StandardScaler() if name in numbers else OneHotEncoder(sparse_output=False), [name])
        for name in application.features
    ]
    pipeline = make_pipeline(ColumnTransformer(encoders), learners[application.model])
    return pipeline.fit(rows[application.features], rows["y"])


def reference(application: Application, results: Path) -> Reference:
    """The scores of the whole population with its real outcomes, kept in `results` once computed."""
    name = f"paper-reference-{application.name}-{application.model}{'-quick' if application.quick else ''}"
    path = results / f"{name}.npz"
    if not path.exists():
        results.mkdir(parents=True, exist_ok=True)
        found, draft = reference_of(application, "role == 'target'"), results / f"{name}.draft.npz"
        np.savez(draft, scores=found.scores, squared_error=found.squared_error)
        draft.replace(path)
    with np.load(path) as kept:
        return Reference(kept["scores"], float(kept["squared_error"]))


def reference_of(application: Application, which: str) -> Reference:
    """The scores of the rows that the query `which` selects, on the population's background."""
    encoder, learner = model(application)
    rows, population = table(application).query(which), table(application).query("role == 'target'")
    x, y, background = encoder.transform(rows), rows["y"].to_numpy(), encoder.transform(population)
    spans = [encoder.output_indices_[name] for name in application.features]
    if application.model == "linear":
        terms = (x - background.mean(axis=0)) * learner.coef_
        effects = np.column_stack([terms[:, span].sum(axis=1) for span in spans])
        return Reference(additive_scores(effects, y - learner.predict(background).mean()), 0.0)
    owners = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
    rng = np.random.default_rng(0)
    scores = enumerated_scores(learner.predict, x, y, background, owners, rng)
    # A tenth of the rows, scored again with other draws, shows how much the draws matter.
    again = enumerated_scores(learner.predict, x[::10], y[::10], background, owners, rng)
    return Reference(scores, float(np.square(again - scores[::10]).sum(axis=1).mean() / 2 / len(x)))


def consortium(application: Application, seed: int) -> Consortium:
    """Beijing draws 300 of Dongsi's days. NHANES is dealt out afresh, in NACC's proportions."""
    rows, rng = table(application), np.random.default_rng(seed)
    columns = [*application.features, "y"]
    if application.name == "beijing":
        stations = {str(name): days[columns] for name, days in rows.groupby("station")}
        complete = stations.pop("Dongsi").sample(COMPLETE_ROWS, random_state=rng)
        blocks = datasets.BEIJING_BLOCKS
        partial = {name: stations.pop(name) for name in blocks}
        target = {name: days[application.features] for name, days in stations.items()}
    else:
        shuffled = rows[columns].sample(frac=1, random_state=rng)
        complete, rest = shuffled[:COMPLETE_ROWS], shuffled[COMPLETE_ROWS:]
        size = 2 * len(rest) // 9
        blocks = {f"site{r + 1}": block for r, block in enumerate(datasets.NHANES_BLOCKS)}
        partial = {name: rest[r * size : (r + 1) * size] for r, name in enumerate(blocks)}
        target = {"target": rest[3 * size :][application.features]}
    return Consortium(
        model=model(application),
        complete=complete,
        partial={name: partial[name].drop(columns=block) for name, block in blocks.items()},
        target=target,
        outcome="y",
        truth=pd.Series(),  # `reference` has it
        hidden={name: partial[name][block] for name, block in blocks.items()},
    )
