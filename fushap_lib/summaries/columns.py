"""A brief's factors and terms, as columns of numbers for some rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.site import level_codes
from fushap_lib.summaries.brief import FAR, NEAR, Brief, Category, Factor, Term, is_mark


class Columns:
    """A level among the `hosts` also stands for the `rare` levels of its feature."""

    def __init__(
        self, brief: Brief, rows: pd.DataFrame, rare: Sequence[Factor] = (), hosts: Sequence[Factor] = ()
    ) -> None:
        self.brief, self._rows, self.rare, self.hosts = brief, rows, rare, hosts
        self._standard: dict[str, FloatArray] = {}
        self._levels: dict[str, IntArray] = {}

    def __getitem__(self, factor: Factor) -> FloatArray:
        (name, part), feature = factor, self.brief.features[factor[0]]
        if isinstance(feature, Category):
            own = self.joined(factor)
            marks = np.array([level in own for level in self.brief.means(name)], dtype=float)
            return marks[self._places(name, feature)]
        if part == "gap":
            return np.asarray(self._rows[name].isna(), dtype=float)
        z = self.standard(name)
        if part in ("low", "high"):
            return np.asarray(z < 0 if part == "low" else z > 0, dtype=float)
        if part in ("near", "square"):
            return z.clip(-NEAR, NEAR) if part == "near" else z.clip(-NEAR, NEAR) ** 2 / 2
        if part == "value":
            return z
        # A bend opens towards its nearer tail, which keeps it apart from the value.
        knot = self.knot(factor)
        return np.maximum(knot - z if knot < 0 else z - knot, 0)

    def joined(self, factor: Factor) -> list[Factor]:
        return [factor, *(each for each in self.rare if each[0] == factor[0] and factor in self.hosts)]

    def of(self, rows: pd.DataFrame) -> "Columns":
        return self if rows is self._rows else Columns(self.brief, rows, self.rare, self.hosts)

    def knot(self, factor: Factor) -> float:
        scale = getattr(self.brief.features[factor[0]], "scale")  # noqa: B009
        return float(scale.bends[int(factor[1].removeprefix("bend ")) - 1])

    def standard(self, name: str) -> FloatArray:
        """A number in the population's standard deviations, no further than FAR. A gap is 0."""
        if name not in self._standard:
            scale = getattr(self.brief.features[name], "scale")  # noqa: B009
            with np.errstate(over="ignore"):
                z = (self._rows[name].to_numpy(dtype=float) - scale.mean) / scale.sd
            self._standard[name] = np.where(np.isnan(z), 0, z.clip(-FAR, FAR))
        return self._standard[name]

    def design(self, terms: Sequence[Term]) -> FloatArray:
        """A column of ones, then the terms."""
        table = np.ones((len(self._rows), 1 + len(terms)), order="F")
        for place, term in enumerate(terms, 1):
            for factor in term:
                table[:, place] *= self[factor]
        return table

    def table(self, factors: Sequence[Factor]) -> FloatArray:
        return self.design([(factor,) for factor in factors])[:, 1:]

    def _places(self, name: str, feature: Category) -> IntArray:
        """Among the brief's levels. Any other is last."""
        if name not in self._levels:
            codes, words = level_codes(self._rows[name])
            self._levels[name] = pd.Index(list(feature.shares), dtype=object).get_indexer(words)[codes]
        return self._levels[name]


def reach(factors: Sequence[Factor]) -> FloatArray:
    """Multipliers under which the factors vary about as much as each other, but for rare marks."""
    return np.array([np.sqrt(2) if is_mark(factor) else 1.0 for factor in factors])
