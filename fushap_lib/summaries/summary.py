"""The summary: all that the estimator takes from a partial site."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from fushap_lib.arrays import FloatArray
from fushap_lib.summaries.brief import FAR, MOST_CLASSES, Brief, Factor, Term, is_mark
from fushap_lib.summaries.columns import Columns
from fushap_lib.summaries.disclosure import LEAST_COUNT, most_terms
from fushap_lib.summaries.document import Count, Document, Part, Real

Caution = Literal["heavy rows", "dropped rows differ", "few whole rows"]
Told = Count | None  # None is withheld
Size = Annotated[float, Field(ge=0, le=1e200)]
Bounded = Annotated[float, Field(ge=-(FAR**2), le=FAR**2)]


class Timing(Part):
    """A time to event, and the site's rows by what had become of them at the horizon."""

    time: str
    horizon: Real
    competing: tuple[Count, ...]
    counts: dict[Literal["events", "competing", "censored", "at_risk"], Told]


class Response(Part):
    """What was regressed: a number, or a mark for each of the `classes` but the first.

    The rows of any class that is not named count as the last, which is the smallest.
    """

    name: str
    classes: Annotated[tuple[str, ...], Field(min_length=2, max_length=MOST_CLASSES)] | None
    timing: Timing | None = None

    @property
    def width(self) -> int:
        return 1 if self.classes is None else len(self.classes) - 1


class Balance(Part):
    """A factor's mean, before and after the site is weighted to the brief."""

    factor: Factor
    before: Bounded
    after: Bounded


class Summary(Document):
    """A partial site's regression of the outcome on the terms of a brief. It holds no row.

    Attributes:
        units: independent rows or clusters.
        worth: how many equal rows the rows are worth under their sampling weights.
        effective_rows: the same once they are balanced too.
        filled: by feature, the number of gaps that were filled.
        rare: the marks that fewer than `min_count` rows have.
        hosts: the levels whose terms and means take in their feature's rare levels.
        noise: the residuals' mean square, over all classes. `noise_variance` is that of its error.
        coefficients: for the constant and then each term, one for each column of the outcome.
        covariance_root: the lines of an upper triangle R, whose RᵀR is the coefficients' covariance.
        term_means: only if the site is declared to be like the population, by an empty `align_on`.
    """

    noun: ClassVar[str] = "summary"

    outcome: Response
    recorded: tuple[str, ...]
    align_on: tuple[str, ...] | None
    cluster: str | None
    weight: str | None
    min_count: Annotated[Count, Field(ge=LEAST_COUNT)]
    rows: Count
    units: Count
    worth: Size
    effective_rows: Size
    dropped_rows: Told
    filled: dict[str, Told]
    cautions: tuple[Caution, ...]
    rare: tuple[Factor, ...]
    hosts: tuple[Factor, ...]
    balance: tuple[Balance, ...]
    noise: Size
    noise_variance: Size
    terms: tuple[Term, ...]
    term_means: tuple[Bounded, ...] | None
    coefficients: tuple[tuple[Real, ...], ...]
    covariance_root: tuple[tuple[Real, ...], ...]
    brief: Brief

    def columns(self, rows: pd.DataFrame) -> Columns:
        return Columns(self.brief, rows, self.rare, self.hosts)

    def root(self) -> FloatArray:
        size = len(self.covariance_root)
        root = np.zeros((size, size))
        root[np.triu_indices(size)] = np.concatenate(self.covariance_root)
        return root

    def faults(self) -> Iterator[str]:
        yield from self.brief.faults()
        recorded, width = set(self.recorded), self.outcome.width
        if not recorded <= self.brief.features.keys() or len(recorded) < len(self.recorded):
            yield "it records a feature twice, or one that its brief does not have"
        known = {factor for name in recorded for factor in self.brief.factors(name)}
        factors = {
            *self.rare,
            *self.hosts,
            *(each.factor for each in self.balance),
            *(f for t in self.terms for f in t),
        }
        if not factors <= known or not {*self.filled, *(self.align_on or ())} <= recorded:
            yield "it has a term that its brief does not allow"
        if len(set(self.terms)) < len(self.terms) or not all(map(is_mark, self.rare)):
            yield "it has a term twice, or calls a number rare"
        size = (1 + len(self.terms)) * width
        if (
            [len(line) for line in self.coefficients] != [width] * (1 + len(self.terms))
            or [len(line) for line in self.covariance_root] != list(range(size, 0, -1))
            or (self.term_means is None) != (self.align_on != ())
            or (self.term_means is not None and len(self.term_means) != len(self.terms))
            or not size
        ):
            yield "its numbers do not fit its terms"
        if self.terms and size > most_terms(self.rows):
            yield "it has more terms than its rows allow"
        if not 1 <= min(self.effective_rows, self.worth) <= max(self.effective_rows, self.worth) <= self.rows:
            yield "its rows cannot be worth what it says"
        timed = [] if self.outcome.timing is None else list(self.outcome.timing.counts.values())
        counts = [count for count in (self.units, *self.filled.values(), *timed) if count]
        small = not self.units or 0 < (self.dropped_rows or 0) < self.min_count
        if small or not all(self.min_count <= count <= self.rows for count in counts):
            yield "a count is below 'min_count' or above its rows"
        if self.outcome.classes and len(set(self.outcome.classes)) < len(self.outcome.classes):
            yield "it names a class twice"
        # The constant's error is at least that of the outcome's plain mean, but for chance.
        if np.square(self.root()).sum() < 0.01 * self.noise / self.rows:
            yield "its coefficients are surer than its rows allow"
