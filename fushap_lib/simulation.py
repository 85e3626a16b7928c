"""The paper's simulated consortia, with their true attributions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import OptionError
from fushap_lib.seeds import generator

_NOISE = 0.5
_COMPLETE_SHIFT = (0.1, 1.05)
# Mean and standard deviation. The paper gives the first three; the last two continue its pattern.
_PARTIAL_SHIFTS = ((-0.15, 0.9), (0.2, 1.1), (-0.1, 0.95), (0.15, 1.05), (-0.2, 0.9))
_LEAST_FEATURES = {"I": 3, "II": 5, "III": 6}


@dataclass(frozen=True, eq=False, kw_only=True)
class Consortium:
    """Arguments for `estimate`, and the `truth` that it should find."""

    model: Callable[[pd.DataFrame], FloatArray]
    complete: pd.DataFrame
    partial: dict[str, pd.DataFrame]
    target: pd.DataFrame
    outcome: str
    truth: pd.Series
    hidden: dict[str, pd.DataFrame]  # each partial site's missing block, which only an oracle may see


def simulate(
    design: str = "I",
    *,
    seed: int = 0,
    complete_rows: int = 300,
    partial_rows: int = 2000,
    target_rows: int = 5000,
    partial_sites: int = 3,
    features: int = 10,
    shift: str = "all",
    misalignment: float = 0.0,
) -> Consortium:
    """Draw a consortium whose features x1, x2, … are independent normals, and whose model is the truth.

    Site r lacks features 2r − 1 and 2r, starting over when the features run out.

    Args:
        design: the paper's model: "I" is linear, "II" adds products and a square, "III" is no polynomial.
        shift: which features differ from the target's in mean and spread: "all", as in the paper's
            Experiment 1; only a site's "recorded" ones, as in Experiment 3; or "none".
        misalignment: Δ of Experiment 3, added to the last site's coefficients on its missing block.
    """
    if design not in _LEAST_FEATURES:
        raise OptionError(f"'design' must be I, II or III, not {design!r}.")
    if features < _LEAST_FEATURES[design]:
        raise OptionError(f"Model {design} needs at least {_LEAST_FEATURES[design]} features.")
    if shift not in ("all", "recorded", "none"):
        raise OptionError(f"'shift' must be all, recorded or none, not {shift!r}.")
    names = _names(features)
    model = partial(_predict, design, features)

    def draw(name: str, rows: int, moments: tuple[float, float], missing: list[str]) -> pd.DataFrame:
        rng = generator(seed, "simulate", name)
        table = pd.DataFrame(rng.standard_normal((rows, features)), columns=names)
        shifted = [] if shift == "none" else [x for x in names if shift == "all" or x not in missing]
        table[shifted] = moments[0] + moments[1] * table[shifted]
        return table.assign(y=model(table) + _NOISE * rng.standard_normal(rows))

    sites, hidden = {}, {}
    for r in range(partial_sites):
        name, missing = f"site{r + 1}", [names[2 * r % features], names[(2 * r + 1) % features]]
        table = draw(name, partial_rows, _PARTIAL_SHIFTS[r % len(_PARTIAL_SHIFTS)], missing)
        if r == partial_sites - 1:
            table["y"] += misalignment * table[missing].sum(axis=1)
        sites[name], hidden[name] = table.drop(columns=missing), table[missing]
    return Consortium(
        model=model,
        complete=draw("complete", complete_rows, _COMPLETE_SHIFT, []),
        partial=sites,
        target=draw("target", target_rows, (0, 1), [])[names],
        outcome="y",
        truth=pd.Series(_truth(design, features), index=pd.Index(names, name="feature"), name="truth"),
        hidden=hidden,
    )


def _names(features: int) -> list[str]:
    return [f"x{j + 1}" for j in range(features)]


def _slopes(features: int) -> FloatArray:
    return np.arange(features, 0, -1) / features


def _predict(design: str, features: int, rows: pd.DataFrame) -> FloatArray:
    x = [rows[name].to_numpy() for name in _names(features)]
    if design == "III":
        return np.asarray(
            np.sin(x[0] * x[1]) + 0.8 * np.maximum(x[2] + x[3], 0) + 0.5 * x[4] ** 2 - 0.3 * x[5]
        )
    linear = np.asarray(sum(slope * column for slope, column in zip(_slopes(features), x, strict=True)))
    if design == "I":
        return linear
    return np.asarray(linear + 0.5 * x[0] * x[1] + 0.3 * x[2] * x[3] + 0.4 * x[4] ** 2)


def _truth(design: str, features: int) -> FloatArray:
    """With independent features and a right model, a term's variance is split among its features."""
    values = np.zeros(features) if design == "III" else _slopes(features) ** 2
    if design == "II":
        values[:5] += [0.5**2 / 2, 0.5**2 / 2, 0.3**2 / 2, 0.3**2 / 2, 2 * 0.4**2]
    if design == "III":
        sine = (1 - 1 / np.sqrt(5)) / 2  # from E[cos(2·x1·x2)] = 1/√5
        hinge = 0.8**2 * (1 - 1 / np.pi)
        values[:6] = [sine / 2, sine / 2, hinge / 2, hinge / 2, 2 * 0.5**2, 0.3**2]
    return values
