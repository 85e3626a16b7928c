"""What a method can do differently. As it stands, it takes the complete site's weighted mean."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import ClassVar

import numpy as np
import pandas as pd

from fushap_lib.arrays import ByOutcome, FloatArray
from fushap_lib.mean import Sample
from fushap_lib.methods.fusion import Fusion, wald_test
from fushap_lib.options import Options
from fushap_lib.outputs import Calibration, ControlVariate, Preliminary, RowScores
from fushap_lib.result import Result
from fushap_lib.schema import Schema
from fushap_lib.site import Site


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a preliminary estimate is made from. `sample` holds the complete rows with their weights."""

    sites: Sequence[Site]
    complete: Site
    sample: Sample
    outcome: ByOutcome
    scores: RowScores


@dataclass(frozen=True)
class Estimator:
    """A method, set up for one study. The steps call these hooks, in this order."""

    schema: Schema
    options: Options

    # For the report: literature beyond SAGE and FUSHAP, and how the intervals were made.
    references: ClassVar[tuple[str, ...]] = ()
    quantiles: ClassVar[str] = ""

    def weights(self, site: Site, reference: pd.DataFrame, aligned: Sequence[str]) -> FloatArray:
        """Weights with mean 1 that make the site resemble `reference` in the `aligned` features."""
        return np.ones(site.rows)

    @property
    def splits(self) -> bool:
        """Whether to keep a and b of s = a + y·b, so that the target's rows can be scored too."""
        return False

    def unused(self, sites: Sequence[Site]) -> Sequence[str]:
        """The players that take no part in the game."""
        return ()

    def fill(self, rows: pd.DataFrame, complete: pd.DataFrame) -> pd.DataFrame:
        """A partial site's rows with every feature, for a method that `pools` them."""
        raise NotImplementedError

    def preliminary(self, plain: Preliminary, evidence: Evidence) -> Preliminary:
        """The estimate before fusion. `plain` holds C[w·s]."""
        return plain

    def variate(self, site: Site, sample: Sample, y: ByOutcome, preliminary: Preliminary) -> ControlVariate:
        """A partial site's control variate, for a method that `fuses`."""
        raise NotImplementedError

    def test(self, variate: ControlVariate) -> tuple[float, FloatArray]:
        """The screen's p-value, and each player's |z|."""
        return wald_test(variate)

    def fusion(self, preliminary: Preliminary, variates: Sequence[ControlVariate]) -> Fusion:
        """How the variates are added, and how uncertain the sum is."""
        return Fusion(preliminary, variates, self.options)

    def notes(self, calibration: Calibration, *, has_target: bool) -> Iterator[str]:
        yield (
            f"The intervals of '{self.options.method}' cover sampling error only. They leave out the "
            "method's bias and the differences between sites."
        )

    def sentences(self, result: Result, aligned: str) -> Iterator[str]:
        """For a manuscript: what was done. `aligned` names the features that rows were weighted on."""
        raise NotImplementedError


def estimator(schema: Schema, options: Options) -> Estimator:
    """The method that the options name."""
    method: Estimator = resolve_name(options.facts.estimator)(schema, options)
    return method
