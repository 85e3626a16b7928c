"""Which of a brief's factors and terms a site's rows can bear, and the site's balance on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from fushap_lib.arrays import BoolArray, FloatArray
from fushap_lib.learners.weights import extended, weights_towards
from fushap_lib.site import Site
from fushap_lib.summaries.brief import FAR, NEAR, Brief, Factor, Number, Term, is_mark
from fushap_lib.summaries.briefing import spans_hold
from fushap_lib.summaries.columns import Columns, reach
from fushap_lib.summaries.disclosure import Guard, most_terms, usual_value

MOST_COEFFICIENTS = 320  # their covariance then fits in 1 MB
_MOST_PAIRED = 24


@dataclass
class Terms:
    """What a site's rows allow.

    Attributes:
        linear: each feature's first term, then the other levels.
        balanced: the factors whose means may be told.
        rare: the marks that too few rows have.
        hosts: the levels that take in their feature's rare ones.
        far: the numbers that mostly lie far outside the population's.
    """

    columns: Columns
    guard: Guard
    linear: list[Factor] = field(default_factory=list)
    balanced: list[Factor] = field(default_factory=list)
    rare: list[Factor] = field(default_factory=list)
    hosts: list[Factor] = field(default_factory=list)
    far: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, site: Site, brief: Brief, least: int) -> "Terms":
        rows = site.plain()
        terms = cls(Columns(brief, rows.features), Guard(least, rows.clusters))
        ranked: list[tuple[int, Factor]] = []
        for name in sorted(site.features.columns):
            number = isinstance(brief.features[name], Number)
            ranked += enumerate(terms._of_number(name) if number else terms._of_category(name))
        terms.columns = Columns(brief, rows.features, terms.rare, terms.hosts)
        most = min(most_terms(site.rows), MOST_COEFFICIENTS) - 1
        terms.linear = [factor for _, factor in sorted(ranked, key=lambda pair: pair[0])][: max(most, 0)]
        for name, part in terms.linear:
            own = [(name, "near"), (name, "square")] if part == "value" else [(name, part)]
            terms.balanced += [factor for factor in own if terms._bears(factor)]
        return terms

    def _of_number(self, name: str) -> Iterator[Factor]:
        factors, columns = self.columns.brief.factors(name), self.columns
        if (name, "value") in factors:
            z = columns.standard(name)
            if np.mean(np.abs(z) == FAR) > 0.5:
                self.far.append(name)
            elif self._bears((name, "value")):
                yield name, "value"
            else:
                self.rare += [
                    f for f in ((name, "low"), (name, "high")) if not self.guard.enough(columns[f] > 0)
                ]
        if (gap := (name, "gap")) in factors:
            if self._bears(gap):
                yield gap
            elif not self.guard.enough(columns[gap] > 0):
                self.rare.append(gap)

    def _of_category(self, name: str) -> list[Factor]:
        """The commonest level has no term. Rare ones join the least common of the others."""
        counts = {f: self.guard.count(self.columns[f] > 0) for f in self.columns.brief.means(name)}
        named = sorted((f for f in counts if counts[f] >= self.guard.least), key=lambda f: -counts[f])[1:]
        if rare := [factor for factor, count in counts.items() if count < self.guard.least]:
            self.rare += rare
            self.hosts += named[-1:]
        return named

    def _bears(self, factor: Factor) -> bool:
        column = self.columns[factor]
        if is_mark(factor):
            return self.guard.enough(column > 0, column == 0)
        # Rows beyond the limit all count alike, and so would not hide one row within it.
        within = np.abs(self.columns.standard(factor[0])) < (NEAR if factor[1] in ("near", "square") else FAR)
        return self.guard.supports(column) and not self.guard.thin(within & (column != usual_value(column)))

    def far_cause(self) -> str:
        return (
            f"most of its values of {', '.join(self.far)} lie over {FAR:g} standard deviations from the "
            "population's, as with other units"
        )

    def weights(self, site: Site) -> FloatArray:
        """For each line, the weight that brings the site's `aligned` features to the brief's means."""
        brief, factors = self.columns.brief, [f for f in self.balanced if f[0] in site.aligned]
        if not factors:
            return site.sample.weights
        means = [sum(brief.means(f[0])[each] for each in self.columns.joined(f)) for f in factors]
        own = self.columns.table(factors) * reach(factors)
        weights = weights_towards(own, means * reach(factors), brief.worth, site.versions.weights)
        if len(site.features) == site.rows:
            return weights
        return extended(weights, own, self.columns.of(site.features).table(factors) * reach(factors))

    def curved(self, ranked: Sequence[Factor], most: int) -> list[Term]:
        """Up to `most` bends and products. Those of the first of the `ranked` linear terms come first."""
        leading: dict[str, Factor] = {}
        for name, part in ranked:
            leading.setdefault(name, (name, "near" if part == "value" else part))
        candidates: list[tuple[int, Term]] = []
        for rank, name in enumerate(leading, 1):
            if (name, "value") in ranked:
                bends = sorted(f for f in self.columns.brief.factors(name) if f[1].startswith("bend"))
                candidates += [(rank * min(place, 2), (f,)) for place, f in enumerate(bends, 1)]
        paired = [(rank, f) for rank, f in enumerate(leading.values(), 1) if f in self.balanced]
        candidates += [(r * s, (f, g)) for (r, f), (s, g) in combinations(paired[:_MOST_PAIRED], 2)]
        chosen: list[Term] = []
        for _, term in sorted(candidates):
            if len(chosen) < most and (self._bends(term[0], chosen) if len(term) == 1 else self._pairs(term)):
                chosen.append(term)
        return chosen

    def _bends(self, bend: Factor, chosen: list[Term]) -> bool:
        others = [term[0] for term in chosen if len(term) == 1 and term[0][0] == bend[0]]
        knots = [self.columns.knot(factor) for factor in (bend, *others)]
        return spans_hold(self.columns.standard(bend[0]), knots, self.guard) and self._bears(bend)

    def _pairs(self, term: Term) -> bool:
        """With its two factors, a product tells each cell of their table apart."""

        def sides(column: FloatArray) -> list[BoolArray]:
            unusual = column != usual_value(column)
            return [unusual, ~unusual] if np.ptp(column[unusual]) == 0 else [unusual]

        first, second = (self.columns[factor] for factor in term)
        cells = [one & other for one in sides(first) for other in sides(second)]
        return self.guard.enough(*cells) and self.guard.supports(first * second)
