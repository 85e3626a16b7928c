"""What shows only between sites: other units, other codes, other spellings, the same rows twice."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from data_contracts.checks import meanings
from data_contracts.checks.follow_up import follow_up_of
from data_contracts.checks.meanings import Levels
from data_contracts.checks.overlap import Fingerprint, fingerprint, shared_rows
from data_contracts.checks.swaps import Flag, flags_of, swapped_codes
from data_contracts.report import Problem, SiteReport
from data_contracts.study.matching import Value
from data_contracts.study.settings import Column, Outcome, Study
from data_contracts.words import counted, fold, listed, spelled
from fushap_lib import follow_up
from fushap_lib.population import LEAST_CLUSTERS, LEAST_ROWS
from fushap_lib.site import as_text
from fushap_lib.summaries.summary import Summary

T = TypeVar("T")
_SAMPLE = 20_000
_FEWEST = 10


@dataclass(frozen=True)
class _Spread:
    """Where a column's values lie at one site."""

    low: float  # the quartiles
    median: float
    high: float
    width: float  # from the first decile to the last
    distinct: int


def compare_sites(
    study: Study, tables: Mapping[str, pd.DataFrame | Summary | None], reports: Iterable[SiteReport] = ()
) -> list[str]:
    """All that `Comparison` finds, as warnings."""
    comparison = Comparison(study)
    for site in tables:
        comparison.add(site, tables[site])
    problems = [f"{p.site}: {p.message} {p.way_out}" for p in comparison.problems()]
    return [*problems, *comparison.warnings(reports)]


class Comparison:
    """Takes the sites' tables one by one, and keeps only their follow-up and their clusters."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.specs: dict[str, Column] = dict(study.features)
        # Sites may well differ in how long they follow people, and in which codes for events they need.
        self.outcome = study.outcome if isinstance(study.outcome, Outcome) else None
        if self.outcome:
            self.specs[self.outcome.name] = self.outcome
        self.follow_ups: dict[str, pd.DataFrame] = {}
        self.cluster_names: dict[str, set[str]] = {}
        self.weighted: dict[str, bool] = {}
        self.spreads: dict[str, dict[str, _Spread]] = defaultdict(dict)
        self.levels: dict[str, dict[str, Levels]] = defaultdict(dict)
        self.outcomes: dict[str, Levels | None] = {}
        self.flags: dict[str, dict[str, Flag]] = {}
        self.clusters: dict[str, str] = {}
        self.prints: dict[str, Fingerprint] = {}
        self.regressions: dict[object, list[str]] = defaultdict(list)  # with the sites that sent each

    def add(self, site: str, table: pd.DataFrame | Summary | None) -> None:
        """A site whose table is None is passed over."""
        if table is None:
            return
        if isinstance(table, Summary):
            self.weighted[site] = table.weight is not None
            self.regressions[table.rows, table.coefficients, table.noise].append(site)
            return
        names = [name for name in self.specs if name in table]
        for name in names:
            column = table[name]
            is_number = self.specs[name].type != "category" and column.dtype.kind == "f"
            if is_number:
                values = column.to_numpy()[:: len(column) // _SAMPLE + 1]
                if len(values := values[~np.isnan(values)]) >= _FEWEST:
                    self.spreads[name][site] = _spread(values)
            if not is_number or len(np.unique(values)) <= meanings.MOST_CODES:
                self.levels[name][site] = meanings.levels_of(column)
        self.flags[site] = flags_of(table, sorted(names, key=lambda name: name in self.study.features))
        if (outcome := self.outcome) and outcome.name in table and outcome.values is None:
            self.outcomes[site] = self.levels[outcome.name].get(site)
        if (timed := self.study.timed) and timed.time in table:
            self.follow_ups[site] = follow_up_of(site, table, timed)
            names += [timed.time, timed.event]
        self.weighted[site] = self.study.weight in table
        if self.study.cluster in table and self.study.sites[site].role != "partial":
            self.cluster_names[site] = set(as_text(table[self.study.cluster].drop_duplicates()))
        if self.study.cluster in table and self.study.cluster not in self.specs:
            self.clusters[site] = _kind_of_clusters(table[self.study.cluster])
        self.prints[site] = fingerprint(table, names)

    def problems(self) -> list[Problem]:
        return [*self._other_outcomes(), *self._no_weights()]

    def too_few(self, reports: Sequence[SiteReport]) -> list[Problem]:
        """What the estimator needs of the complete sites together, and of the targets."""
        found = []
        for role in ("complete", "target"):
            pooled = [report for report in reports if report.role == role]
            if not pooled or {report.site for report in pooled} != set(self.study.sites_with(role)):
                continue
            rows = sum(report.rows - report.incomplete_rows * (role == "complete") for report in pooled)
            kind = (
                "that have the outcome and no gap in any feature" if role == "complete" else "of the target"
            )
            needs = [(rows, LEAST_ROWS, f"{role} rows", f"Send more rows {kind}.")]
            if self.study.cluster is not None:
                clusters = len(set().union(*(self.cluster_names[report.site] for report in pooled)))
                way_out = f"Send rows with more values of '{self.study.cluster}', or check `cluster`."
                needs.append((clusters, LEAST_CLUSTERS, f"clusters of {role} rows", way_out))
            found += [
                Problem(
                    site=" + ".join(report.site for report in pooled),
                    count=count,
                    message=f"there are {count} {things} in all, and an estimate needs {least}.",
                    way_out=way_out,
                )
                for count, least, things, way_out in needs
                if count < least
            ]
        return found

    def _other_outcomes(self) -> list[Problem]:
        outcomes = self._in_order(self.outcomes)
        return list(meanings.other_outcomes(self.outcome.name, outcomes)) if self.outcome else []

    def _no_weights(self) -> Iterator[Problem]:
        weight, sites = self.study.weight, list(self.study.sites)
        if weight is not None and all(self.weighted.get(site) is False for site in sites):
            yield Problem(
                site=sites[0],
                column=weight,
                message=f"neither this site nor any other has weights in a column '{weight}'.",
                way_out="Correct `weight` in the study file, or take it out.",
            )

    def warnings(self, reports: Iterable[SiteReport]) -> list[str]:
        """The reports have the files' value labels."""
        labels = self._in_order({report.site: report.labels for report in reports})
        found: list[str] = []
        for name, spec in self.specs.items():
            spreads, levels = self._in_order(self.spreads[name]), self._in_order(self.levels[name])
            found += _other_units(name, spreads)
            if spec is not self.outcome or not self._other_outcomes():
                declared = spec.values is not None
                words = {site: set(some) for site, some in levels.items() if site not in spreads}
                spellings = [] if declared or spec.type == "number" else _other_spellings(name, words)
                found += list(spellings) or meanings.other_codes(name, levels, declared=declared)
            named = {site: own[name] for site, own in labels.items() if name in own}
            found += list(meanings.other_labels(name, named)) or swapped_codes(
                name, self._in_order(self.flags)
            )
        kinds = {kind: site for site, kind in reversed(self._in_order(self.clusters).items())}
        if len(kinds) > 1:
            found.append(
                f"'{self.study.cluster}' has {' and '.join(f'{k} at {s}' for k, s in kinds.items())}, "
                "so these sites share no cluster. If they should, write a day as 2026-01-31 at every site."
            )
        if timed := self.study.timed:
            odd = follow_up.other_units(self._in_order(self.follow_ups), timed.horizon)
            found += [f"{site}: {reason}" for site, reason in odd]
        found += [
            f"{' and '.join(sorted(sites))} sent the same summary. Rows that count twice make the intervals "
            "too narrow: keep it at one site."
            for sites in self.regressions.values()
            if len(sites) > 1
        ]
        return found + _same_rows(self._in_order(self.prints))

    def _in_order(self, by_site: Mapping[str, T]) -> dict[str, T]:
        """Complete sites come first, and so settle ties about which site is the odd one."""
        order = sorted(by_site, key=lambda site: (self.study.sites[site].role != "complete", site))
        return {site: by_site[site] for site in order}


def _kind_of_clusters(labels: pd.Series) -> str:
    sample = labels.iloc[:: len(labels) // 200 + 1].astype(str)
    if sample.str.match(r"\d{4}-\d\d-\d\d").mean() < 0.5:
        return "labels that are no dates"
    return "times of day" if sample.str.contains(":").any() else "dates"


def _same_rows(prints: Mapping[str, Fingerprint]) -> list[str]:
    pairs = sorted(shared_rows(prints), key=lambda pair: (-pair[2], pair[:2]))
    warnings = [
        f"{first} and {second} seem to have the same rows: {counted(count, 'row')} equal in every column "
        "that both record, far more than chance would give. Rows that count twice make the intervals too "
        "narrow: keep them at one site."
        for first, second, count in pairs[:20]
    ]
    if len(pairs) > 20:
        warnings.append(f"{len(pairs) - 20:,} more pairs of sites seem to have the same rows.")
    return warnings


def _spread(values: np.ndarray) -> _Spread:
    # Zero is zero in any unit, and a heap of dry days would hide how much rain falls.
    amounts = values[values > 0] if values.min() == 0 and np.count_nonzero(values) >= _FEWEST else values
    first, low, median, high, last = np.quantile(amounts, [0.1, 0.25, 0.5, 0.75, 0.9]).tolist()
    return _Spread(low, median, high, last - first, len(np.unique(values)))


def _other_units(name: str, sites: dict[str, _Spread]) -> Iterator[str]:
    usual = min(
        sites,
        key=lambda site: sum(_ratio(sites[site], other) is not None for other in sites.values()),
        default="",
    )
    for site, spread in sites.items():
        if spread.distinct == 1 and sum(other.distinct >= _FEWEST for other in sites.values()) * 2 >= len(
            sites
        ):
            yield (
                f"{site}: '{name}' has one value in every row, and varies at other sites. If that is a "
                f"sentinel for a gap, list it in sites.{site}.missing_codes, and the feature as missing."
            )
        elif (ratio := _ratio(spread, sites[usual])) is not None:
            # Units jump. Where several sites lie between the two, as for rainfall, places merely differ.
            if sum(_alike(other, spread) and _alike(other, sites[usual]) for other in sites.values()) >= 3:
                continue
            factor = float(f"{max(ratio, 1 / ratio):.2g}")
            yield (
                f"{site}: '{name}' seems to be in other units than at {usual}: its values are about "
                f"{factor:,g} times {'larger' if ratio > 1 else 'smaller'}. If so, set sites.{site}.scale."
            )


def _alike(one: _Spread, other: _Spread) -> bool:
    return (
        min(one.width, other.width) > 0 and min(one.distinct, other.distinct) >= 5 and not _ratio(one, other)
    )


def _ratio(one: _Spread, other: _Spread) -> float | None:
    """The factor between two sites if it looks like other units, which move centre and width alike."""
    if not one.width or not other.width or min(one.distinct, other.distinct) < 5:
        return None
    widths = one.width / other.width
    if one.median * other.median > 0:
        centres = one.median / other.median
        apart = one.low > other.high or other.low > one.high
        # A skewed column overlaps itself even when it is tripled.
        least_centres, least_widths = (1.7, 1.4) if apart else (3, 3)
        for direction in (1, -1):
            if centres**direction >= least_centres and widths**direction >= least_widths:
                return centres
    return None if 1 / 6 < widths < 6 else widths


def _other_spellings(name: str, sites: Mapping[str, set[Value]]) -> Iterator[str]:
    """Where `values` are not declared, nothing makes the sites spell them alike."""
    first, known = next(iter(sites.items()), ("", set[Value]()))
    folded = {fold(spelled(value)) for value in known}
    odd = [
        site
        for site, values in sites.items()
        if values.isdisjoint(known) or any(fold(spelled(value)) in folded for value in values - known)
    ]
    if odd:
        yield (
            f"The values of '{name}' are written in another way at {listed(odd)} than at {first}, so the "
            "model takes them for other categories. List the column's `values` in the study file."
        )
