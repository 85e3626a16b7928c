"""`estimate`, with each step remembered by what it reads, so that methods and sweeps share their work."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar
from uuid import uuid4

import joblib
import pandas as pd

from benchmarks.paper.reference import Floats
from fushap_lib import Consortium
from fushap_lib.inputs import infer_schema, name_tables
from fushap_lib.methods.base import estimator
from fushap_lib.options import Options
from fushap_lib.outputs import Verdict
from fushap_lib.pipeline import CALIBRATE, DENSITY_RATIO, PUBLISH, SCREEN, VALIDATE, Step, pipeline
from fushap_lib.population import population, with_role
from fushap_lib.result import Result
from fushap_lib.scoring import model_features
from fushap_lib.site import make_site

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


def _content(table: pd.DataFrame | pd.Series | None) -> bytes:
    return b"" if table is None else hashlib.sha256(pd.util.hash_pandas_object(table).to_numpy()).digest()


def with_hidden_columns(consortium: Consortium) -> Consortium:
    """Baseline (F), the oracle, is `single_site` on this: all labelled rows, with nothing missing."""
    whole = [table.join(consortium.hidden[name]) for name, table in consortium.partial.items()]
    return replace(
        consortium, complete=pd.concat([consortium.complete, *whole], ignore_index=True), partial={}
    )


@dataclass(frozen=True, eq=False)
class Lazy:
    """A step's result, computed when it is first asked for. `key` names all that it reads."""

    key: Hashable
    make: Callable[[], Any]

    def __call__(self) -> Any:
        return once(self.key, self.make)


@dataclass(frozen=True, eq=False)
class Fit:
    """What `estimate` would give, step by step. The intervals, which only `result` has, are costly."""

    steps: dict[tuple[str, str | None], Lazy]
    labels: list[str]

    def of(self, step: Step, site: str | None = None) -> Any:
        return self.steps[step.name, site]()

    @property
    def values(self) -> Floats:
        return self.of(CALIBRATE).estimates.set_index("feature").loc[self.labels, "value"].to_numpy()

    @property
    def verdicts(self) -> list[Verdict]:
        return [verdict() for (step, _), verdict in self.steps.items() if step == SCREEN.name]

    def result(self) -> Result:
        return self.of(PUBLISH)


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
        self.target = population(self.sites)
        self._model = joblib.hash(self.model)
        self._features = {s.name: (s.name, s.align_on, *s.features, _content(s.features)) for s in self.sites}
        self._outcomes = {site.name: _content(site.outcome) for site in self.sites}

    def weights_key(self, site: str) -> Hashable:
        """All that a site's weights read. No outcome is among it, so Models I to III share them."""
        return self._features[site], *(self._features[s.name] for s in with_role(self.sites, "target"))

    def fit(self, options: Options, changes: Mapping[Step, Callable[[Any], Any]] = {}) -> Fit:
        """`changes` alter what some steps give, to try another reading of the method."""
        method, named = estimator(self.schema, options), {site.name: site for site in self.sites}
        steps: dict[tuple[str, str | None], Lazy] = {}

        def run(step: Step, site: str | None = None, /, **inputs: Any) -> Lazy:
            if step is VALIDATE:
                return Lazy((self._features[str(site)], self._outcomes[str(site)]), lambda: named[str(site)])
            model = [self.model] if step.uses_model else []
            read = _each(inputs, lambda lazy: lazy.key), step.settings(options), self._model
            if step is DENSITY_RATIO:
                read = self.weights_key(str(site)), type(method).weights, options.seed
            key = hashlib.sha256(repr((step.name, read)).encode()).digest()
            lazy = Lazy(key, lambda: step.function(method, *model, **_each(inputs, Lazy.__call__)))
            changed = Lazy(uuid4(), lambda: changes[step](lazy())) if step in changes else lazy
            return steps.setdefault((step.name, site), changed)

        pipeline(run, {site.name: site.role for site in self.sites}, options)
        return Fit(steps, list(self.schema.labels))


def _each(inputs: Mapping[str, Any], get: Callable[[Lazy], Any]) -> dict[str, Any]:
    return {name: [*map(get, read)] if isinstance(read, list) else get(read) for name, read in inputs.items()}
