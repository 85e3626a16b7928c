"""`estimate`, with each step remembered by what it reads, so that methods and sweeps share their work."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import joblib
import pandas as pd

from benchmarks.paper.reference import Floats
from fushap_lib import Consortium, steps
from fushap_lib.inputs import infer_schema, name_tables
from fushap_lib.options import FUSING_METHODS, SAME_SCORES, STEP_OPTIONS, Options
from fushap_lib.result import Result
from fushap_lib.scoring import model_features
from fushap_lib.site import Site, make_site

T = TypeVar("T")

_MOST_KEPT = 300
_kept: OrderedDict[Hashable, Any] = OrderedDict()


def once(key: Hashable, make: Callable[[], T]) -> T:
    if key not in _kept:
        _kept[key] = make()
    _kept.move_to_end(key)
    if len(_kept) > _MOST_KEPT:
        _kept.popitem(last=False)
    value: T = _kept[key]
    return value


def _settings(step: str, options: Options) -> tuple[Any, ...]:
    return (step, *(getattr(options, name) for name in STEP_OPTIONS[step]))


def _content(table: pd.DataFrame | pd.Series | None) -> bytes:
    return b"" if table is None else hashlib.sha256(pd.util.hash_pandas_object(table).to_numpy()).digest()


def with_hidden_columns(consortium: Consortium) -> Consortium:
    """Baseline (F), the oracle, is `single_site` on this: all labelled rows, with nothing missing."""
    whole = [table.join(consortium.hidden[name]) for name, table in consortium.partial.items()]
    return replace(
        consortium, complete=pd.concat([consortium.complete, *whole], ignore_index=True), partial={}
    )


@dataclass(frozen=True, eq=False)
class Fit:
    """What `estimate` would give. The intervals, which only `result` has, are computed on demand."""

    values: Floats
    verdicts: list[steps.Verdict]
    result: Callable[[], Result]


class Study:
    """A consortium, ready for any method. With `reweight` off, every site's `align_on` is empty."""

    def __init__(self, consortium: Consortium, *, reweight: bool = True) -> None:
        self.model, outcome = consortium.model, consortium.outcome
        self.schema = infer_schema(model_features(self.model), consortium.complete, outcome=outcome)
        tables = name_tables(
            complete=consortium.complete, partial=consortium.partial, target=consortium.target
        )
        self.sites = [
            make_site(name, role, table, self.schema, outcome=outcome, align_on=None if reweight else ())
            for name, (role, table) in tables.items()
        ]
        self.complete, self.partial = self.sites[0], [site for site in self.sites if site.role == "partial"]
        self._features = {s: (s.name, s.align_on, *s.features, _content(s.features)) for s in self.sites}
        self._rows = {site: (self._features[site], _content(site.outcome)) for site in self.sites}
        self._target = tuple(self._features[site] for site in self.sites if site.role == "target")

    @cached_property
    def _game(self) -> Hashable:
        return joblib.hash(self.model), self._target

    def weights_key(self, site: Site) -> Hashable:
        """All that a site's weights read. No outcome is among it, so Models I to III share them."""
        return self._features[site], self._target

    def weights(self, site: Site, options: Options) -> steps.Weights:
        options = replace(options, method="paper") if options.method == "weighted" else options
        return once(
            (_settings("density_ratio", options), self.weights_key(site)),
            lambda: steps.density_ratio(site, steps.population(self.sites), self.schema, options),
        )

    def scores(self, options: Options) -> steps.RowScores:
        options = replace(options, method=SAME_SCORES.get(options.method, options.method))
        key, chunks = (_settings("row_scores", options), self._game), steps.plan_chunks(self.sites, options)
        named = {site.name: site for site in self.sites}
        plan = tuple((chunk, *named[chunk.site].features) for chunk in chunks)
        scorer = once(
            (key, plan), partial(steps.prepare_scorer, self.model, self.sites, self.schema, options)
        )

        def score(chunk: steps.Chunk) -> steps.RowScores:
            site = named[chunk.site]
            imputed = site.role == "partial" and options.method != "complete_case"
            read = self._rows[site], self._features[self.complete] if imputed else None
            return once(
                (key, scorer.info, tuple(scorer.active), chunk, read),
                partial(steps.score_chunk, scorer, chunk, self.sites, self.schema, options),
            )

        return steps.join_chunks([score(chunk) for chunk in chunks])

    def fit(self, options: Options) -> Fit:
        weights = {self.complete.name: self.weights(self.complete, options)}

        def preliminary() -> steps.Preliminary:
            return steps.preliminary(self.sites, weights, self.scores(options), self.schema, options)

        variates: list[steps.ControlVariate] = []
        verdicts: list[steps.Verdict] = []
        if options.method in FUSING_METHODS:
            key = (_settings("row_scores", options), self._game, self._rows[self.complete])
            first = once((key, "preliminary"), preliminary)
            for site in self.partial:
                own = weights[site.name] = self.weights(site, options)
                make = partial(steps.control_variates, site, own, first, self.schema, options)
                variates.append(once((key, self._rows[site]), make))
                screen = partial(steps.screen, variates[-1], options)
                verdicts.append(once((key, self._rows[site], _settings("screen", options)), screen))
        else:
            first = preliminary()
        calibration = steps.calibrate(first, variates, verdicts, options)
        values = calibration.estimates.set_index("feature").loc[list(self.schema.labels), "value"]
        parts = list(weights.values()), first, verdicts, calibration, self.schema, options
        return Fit(values.to_numpy(), verdicts, partial(steps.summarize, *parts))
