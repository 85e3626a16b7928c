"""The options that the library and the study file share. Imports nothing heavy, so that keys are cheap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from fushap_lib.errors import OptionError

FUSING_METHODS = ("orthogonal", "paper")
# These score the partial sites' own rows, so `row_scores` reads those sites too.
POOLING_METHODS = ("impute_mean", "impute_mice", "per_site", "complete_case")
METHODS = (*FUSING_METHODS, "single_site", "weighted", *POOLING_METHODS)
# These methods differ only after the rows are scored.
SAME_SCORES = {"paper": "single_site", "weighted": "single_site", "per_site": "impute_mean"}
LOSSES = ("squared_error", "log_loss", "absolute_error")
REMOVALS = ("marginal", "conditional")
CALIBRATIONS = ("per_site", "per_feature")

# A function takes (outcomes, predictions), as scikit-learn's metrics do, and returns one loss per row.
Loss = str | Callable[[Any, Any], Any]

# The options that each step reads, and so the ones that belong in its key.
STEP_OPTIONS = {
    "density_ratio": ("method", "seed"),
    "row_scores": ("method", "seed", "loss", "classes", "removal", "coalitions", "exact"),
    "preliminary": ("method", "seed"),
    "control_variates": ("method", "seed"),
    "screen": ("method", "seed", "screen", "level", "permutations"),
    "calibrate": ("method", "seed", "calibrates"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to estimate. None stands for a default that depends on the method or the model."""

    method: str = "orthogonal"
    seed: int = 0
    loss: Loss | None = None
    classes: Sequence[Any] | None = None
    removal: str = "marginal"
    coalitions: int | None = None
    exact: bool = False
    screen: bool = True
    alpha: float | None = None
    permutations: int = 1000
    calibration: str | None = None

    def __post_init__(self) -> None:
        _check_choice("method", self.method, METHODS)
        _check_choice("removal", self.removal, REMOVALS)
        _check_choice("calibration", self.calibrates, CALIBRATIONS)
        if self.loss is not None and not callable(self.loss):
            _check_choice("loss", self.loss, LOSSES)
        _check_count("seed", self.seed, least=0)
        _check_count("permutations", self.permutations, least=1)
        for name in ("exact", "screen"):
            if getattr(self, name) not in (True, False):
                raise OptionError(f"'{name}' must be true or false, not {getattr(self, name)!r}.")
        if self.coalitions is not None:
            _check_count("coalitions", self.coalitions, least=1)
            if self.exact:
                raise OptionError("'exact' uses every coalition and 'coalitions' samples them. Set only one.")
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise OptionError(f"'alpha' must lie between 0 and 1, not {self.alpha!r}.")
        if self.method == "paper" and self.screen and self.level * (1 + self.permutations) <= 1:
            raise OptionError(
                f"{self.permutations} permutations can give no p-value under alpha = {self.level}, so the "
                f"screen would pass every site. Set 'permutations' to at least {int(1 / self.level)}."
            )

    @property
    def level(self) -> float:
        """The screen's level: `alpha`, or the method's default."""
        if self.alpha is not None:
            return self.alpha
        return 0.05 if self.method == "paper" else 0.001

    @property
    def calibrates(self) -> str:
        """`calibration`, or the method's default."""
        if self.calibration is not None:
            return self.calibration
        return "per_site" if self.method == "paper" else "per_feature"


def suggestion(word: object, known: Sequence[str]) -> str:
    """' Did you mean ...?' for the nearest known word, or nothing."""
    nearest = get_close_matches(str(word), known, n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise OptionError(
            f"'{name}' must be one of {', '.join(choices)}, not {value!r}.{suggestion(value, choices)}"
        )


def _check_count(name: str, value: object, *, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"'{name}' must be a whole number of at least {least}, not {value!r}.")
