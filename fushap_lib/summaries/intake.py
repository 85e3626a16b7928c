"""A summary's place in a study: whether it fits, and the site that it stands for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import DataError, OptionError
from fushap_lib.mean import Versions
from fushap_lib.options import Outcome, TimeToEvent
from fushap_lib.schema import Schema
from fushap_lib.scoring.labels import as_number, positions
from fushap_lib.site import Site, alignment_set
from fushap_lib.summaries.brief import Category, Factor, is_mark
from fushap_lib.summaries.columns import Columns
from fushap_lib.summaries.summary import Caution, Summary

_CAUTIONS: dict[Caution, str] = {
    "heavy rows": "a few rows carry most of its weight, so the intervals may be too narrow.",
    "dropped rows differ": "the rows that it dropped for gaps differ from the others, enough to move the "
    "answer. Send it a brief with 'gaps: use'.",
    "few whole rows": "few of its rows have no gap, so the filling can hardly be checked there.",
}
_AGAIN = "Send the site a new brief."
_SURE_ROWS = 20  # a level that this many of the population's rows should have, and none has, is gone
_MOST_DRIFT, _SURE_Z = 0.3, 4  # of a mean since the brief, in standard deviations and in standard errors


@dataclass(frozen=True, eq=False, kw_only=True)
class SummarySite(Site):
    """A partial site that kept its rows. Its `features` has their columns, and no line."""

    summary: Summary

    @property
    def rows(self) -> int:
        return self.summary.rows

    @property
    def units(self) -> int:
        return self.summary.units

    @property
    def worth(self) -> float:
        return self.summary.worth

    @property
    def counts(self) -> dict[str, int | None] | None:
        timing = self.summary.outcome.timing
        return None if timing is None else {str(name): count for name, count in timing.counts.items()}

    def plain(self) -> Site:
        return self


def summary_site(
    name: str,
    summary: Summary,
    schema: Schema,
    *,
    outcome: Outcome,
    cluster: str | None = None,
    weight: str | None = None,
    align_on: Sequence[str] | None = None,
) -> SummarySite:
    """Refuses a summary that was made for another study."""
    for cause in (*_other_features(summary, schema), *_other_outcome(summary, outcome)):
        raise DataError(f"{name}: its summary {cause} {_AGAIN}")
    if cluster is not None and summary.cluster is None:
        raise DataError(
            f"{name}: the study has clusters, and its summary takes every row as independent. Have it made "
            "again with 'cluster'."
        )
    whole = {
        c for columns in schema.players.values() if set(columns) <= set(summary.recorded) for c in columns
    }
    if align_on is not None and alignment_set(name, align_on, summary.recorded, schema) != summary.align_on:
        raise OptionError(f"{name}: its summary was made with another 'align_on'. Have it made again.")
    notes = []
    if weight is not None and summary.weight is None:
        notes.append(f"{name} sent a summary without weights, so its rows count as unweighted.")
    if summary.dropped_rows is None:
        notes.append(f"{name} dropped rows for gaps, and withholds their number, which is small.")
    return SummarySite(
        name=name,
        role="partial",
        features=pd.DataFrame(columns=[column for column in schema.features if column in whole]),
        versions=Versions.single(0),
        total_weight=None if summary.weight is None else summary.rows,
        align_on=summary.align_on,
        dropped_rows=summary.dropped_rows or 0,
        filled={feature: count for feature, count in summary.filled.items() if count},
        notes=tuple(notes),
        warnings=tuple(f"{name}: {_CAUTIONS[caution]}" for caution in summary.cautions),
        summary=summary,
    )


def _other_features(summary: Summary, schema: Schema) -> Iterator[str]:
    own = summary.brief.features
    if extra := [name for name in own if name not in schema.features]:
        yield f"was made for other features: its brief has {_listed(extra)}, which the study has not."
    if lacking := [name for name in schema.features if name not in own]:
        yield f"was made for other features: its brief lacks {_listed(lacking)}."
    for name in summary.recorded:
        kind = "category" if name in schema.categories else schema.times.get(name, "number")
        if own[name].type != kind:
            yield f"was made for other features: it takes '{name}' as a {own[name].type}, not a {kind}."


def _other_outcome(summary: Summary, outcome: Outcome) -> Iterator[str]:
    def words(name: str, timing: Any) -> str:
        if timing is None:
            return f"'{name}'"
        competing = f", with the competing codes {list(timing.competing)}" if timing.competing else ""
        return f"'{name}' by '{timing.time}' = {timing.horizon!r}{competing}"

    own = words(summary.outcome.name, summary.outcome.timing)
    wanted = words(outcome.event, outcome) if isinstance(outcome, TimeToEvent) else words(outcome, None)
    if own != wanted:
        yield f"was made for another outcome: {own}, not {wanted}."


def coding(site: str, summary: Summary, classes: Sequence[Any] | None) -> tuple[FloatArray, FloatArray]:
    """c and M, with which the study's encoded outcome y gives the marks of the summary's classes: c + y·M."""
    names, place = summary.outcome.classes, f"{site}: its summary was made for another outcome:"
    if names is None and classes is None:
        return np.zeros(1), np.ones((1, 1))
    if names is None:
        raise DataError(
            f"{place} it takes '{summary.outcome.name}' as a number, and the model has classes. Have the "
            "site check its codes, or send it a brief with 'classes'."
        )
    if classes is None:
        low, high, *_ = values = [as_number(name) for name in names]
        if len(values) > 2 or low is None or high is None or low == high:
            raise DataError(f"{place} it has the classes {_listed(names)}, and the model predicts a number.")
        return np.array([high, -low]) / (high - low), np.array([[-1, 1]]) / (high - low)
    found = positions(names, classes)
    if found.min() < 0 or len(set(found)) < len(found):
        raise DataError(
            f"{place} it has the classes {_listed(names)}, and the model {_listed(classes)}. Have the site "
            "recode it as in training."
        )
    column = np.full(len(classes), len(names) - 1)
    column[found] = np.arange(len(names))
    marks = np.eye(len(names))[column]
    return marks[0], marks[1:] - marks[0]


def check_levels(site: SummarySite, population: pd.DataFrame) -> None:
    columns = Columns(site.summary.brief, population)
    for name in site.summary.recorded:
        feature = site.summary.brief.features[name]
        for level, share in feature.shares.items() if isinstance(feature, Category) else ():
            if level and share * len(population) >= _SURE_ROWS and not columns[name, f"= {level}"].any():
                raise DataError(
                    f"{site.name}: its summary was made for other levels: {level!r} made up {share:.0%} of "
                    f"'{name}' in its brief, and the population has none. {_AGAIN}"
                )


def age_warning(site: SummarySite, population: pd.DataFrame) -> Iterator[str]:
    """Whether the population has moved since the brief."""
    brief, drifts = site.summary.brief, {}
    columns = Columns(brief, population)
    for name in site.summary.recorded:
        for factor, mean in brief.means(name).items():
            now = columns[factor]
            drifts[factor] = abs(now.mean() - mean) / (_spread(now) if is_mark(factor) else 1)
    chance = _SURE_Z * np.sqrt(1 / brief.worth + 1 / len(population))
    if moved := dict.fromkeys(name for (name, _), size in drifts.items() if size > max(_MOST_DRIFT, chance)):
        yield (
            f"{site.name}: its brief has become too old: the population has since moved in "
            f"{', '.join(list(moved)[:5])}, so the site helps less than it could. {_AGAIN}"
        )


def balance_table(site: SummarySite, population: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """As `Weights.balance`, from the means that the summary tells. A rare mark's rows lie outside."""
    summary, columns = site.summary, site.summary.columns(population)
    found: dict[str, FloatArray] = {}

    def note(factor: Factor, measures: Sequence[float]) -> None:
        found[factor[0]] = np.maximum(found.get(factor[0], 0), measures)

    for each in summary.balance:
        if each.factor[1] not in ("square", "gap"):
            now = columns[each.factor]
            spread = _spread(now) if is_mark(each.factor) else now.std() or np.inf
            note(
                each.factor,
                [abs(each.before - now.mean()) / spread, abs(each.after - now.mean()) / spread, 0],
            )
    for name in summary.recorded:
        rare = sum(columns[factor].mean() for factor in summary.rare if factor[0] == name)
        note((name, ""), [0, 0, max(rare - summary.min_count / summary.units, 0)])
    recorded = [player for player in schema.labels if player not in site.missing(schema)]
    worst = [np.max([found[name] for name in schema.players[player]], axis=0) for player in recorded]
    table = pd.DataFrame(np.reshape(worst, (-1, 3)), columns=["before", "after", "outside"])
    table.insert(0, "feature", pd.array(recorded, dtype="str"))
    return table


def _spread(mark: FloatArray) -> float:
    """That of a rare mark is so small that a few rows would count as a wide gap."""
    return float(np.sqrt(max(mark.var(), 0.05)))


def _listed(names: Sequence[Any]) -> str:
    return ", ".join(repr(name) for name in names[:8]) + ", …" * (len(names) > 8)
