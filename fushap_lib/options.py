"""The options that the library and the study file share: their choices, defaults and cross-checks."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import count
from math import isfinite
from numbers import Integral, Real
from typing import Any, Literal, cast, get_args

from fushap_lib.errors import OptionError
from fushap_lib.registry import METHODS, Method

Role = Literal["complete", "partial", "target"]
Link = Literal["identity", "log", "logit", "probit", "cloglog"]  # of a table of coefficients
LossName = Literal["squared_error", "log_loss", "absolute_error"]
Removal = Literal["marginal", "conditional"]
Gaps = Literal["drop", "use"]
Calibration = Literal["per_site", "per_feature"]
# A function takes (outcomes, predictions), as scikit-learn's metrics do, and returns one loss per row.
Loss = str | Callable[[Any, Any], Any]
SPLITTING_LOSSES = (None, "squared_error", "log_loss")  # under which a row's scores are a(x) + y·b(x)


@dataclass(frozen=True)
class TimeToEvent:
    """An outcome: whether an event happens by the `horizon`. `time` and `event` name columns.

    The event column has 0 for a censored row, the `code` of the event, or one that is `competing`.
    """

    time: str
    event: str
    horizon: float
    competing: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        horizon, codes = self.horizon, self.competing
        if (
            isinstance(horizon, bool)
            or not isinstance(horizon, Real)
            or not (isfinite(horizon) and horizon > 0)
        ):
            raise OptionError(
                f"'horizon' must be a number above 0, in the units of the times, not {horizon!r}."
            )
        if self.time == self.event:
            raise OptionError("The outcome's 'time' and 'event' must be two columns.")
        listed = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
        if not all(
            isinstance(code, Real) and float(code).is_integer() and float(code) > 0 for code in listed
        ):
            raise OptionError(
                f"'competing' must list whole numbers above 0, as 0 means censored, not {codes!r}."
            )
        object.__setattr__(self, "horizon", float(horizon))
        object.__setattr__(self, "competing", tuple(sorted({int(code) for code in listed})))

    @property
    def code(self) -> int:
        """The event's own: 1, or the next that is not competing."""
        return next(code for code in count(1) if code not in self.competing)


Outcome = str | TimeToEvent


def as_outcome(outcome: Any) -> Outcome:
    """A column's name, or a mapping with the fields of a `TimeToEvent`."""

    def name(label: Any) -> Any:
        return str(label) if isinstance(label, Real) else label

    if not isinstance(outcome, Mapping):
        return cast(Outcome, name(outcome))
    known = ("time", "event", "horizon", "competing")
    if unknown := [key for key in outcome if key not in known]:
        raise OptionError(f"'outcome' has no key {unknown[0]!r}.{suggestion(unknown[0], known)}")
    if lacking := [key for key in known[:3] if outcome.get(key) is None]:
        raise OptionError(
            f"A time to event needs 'time', 'event' and 'horizon', and '{lacking[0]}' is not given."
        )
    competing = () if outcome.get("competing") is None else outcome["competing"]
    return TimeToEvent(name(outcome["time"]), name(outcome["event"]), outcome["horizon"], competing)


def outcome_columns(outcome: Outcome) -> tuple[str, ...]:
    return (outcome.time, outcome.event) if isinstance(outcome, TimeToEvent) else (outcome,)


def horizon_of(outcome: Outcome) -> float | None:
    return outcome.horizon if isinstance(outcome, TimeToEvent) else None


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to estimate. None stands for a default that depends on the method or the model.

    Attributes:
        horizon: the outcome's, if it is a time to event.
        summaries: the partial sites that send a summary in place of their rows.
    """

    method: str = "orthogonal"
    seed: int = 0
    loss: Loss | None = None
    classes: Sequence[Any] | None = None
    removal: Removal = "marginal"
    coalitions: int | None = None
    exact: bool = False
    screen: bool = True
    alpha: float | None = None
    permutations: int = 1000
    calibration: str | None = None
    population: str | Sequence[str] | None = None
    gaps: Gaps = "drop"
    trained_on: Sequence[str] = ()
    weight: str | None = None
    horizon: float | None = None
    summaries: Sequence[str] = ()

    def __post_init__(self) -> None:
        _check_choice("method", self.method, list(METHODS))
        _check_choice("removal", self.removal, get_args(Removal))
        _check_choice("gaps", self.gaps, get_args(Gaps))
        if self.population is not None and not (
            isinstance(self.population, str) and self.population == "all"
        ):
            object.__setattr__(self, "population", _site_names("population", self.population))
            if not self.population:
                raise OptionError("'population' must be 'all', or a list of one or more labelled sites.")
        object.__setattr__(self, "trained_on", _site_names("trained_on", self.trained_on or ()))
        _check_choice("calibration", self.calibrates, get_args(Calibration))
        if self.loss is not None and not callable(self.loss):
            _check_choice("loss", self.loss, get_args(LossName))
        _check_count("seed", self.seed, least=0)
        _check_count("permutations", self.permutations, least=1)
        for name in ("exact", "screen"):
            if getattr(self, name) not in (True, False):
                raise OptionError(f"'{name}' must be true or false, not {getattr(self, name)!r}.")
        if self.coalitions is not None:
            _check_count("coalitions", self.coalitions, least=1)
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise OptionError(f"'alpha' must lie between 0 and 1, not {self.alpha!r}.")
        for _, conflict in option_conflicts(self):
            raise OptionError(conflict)

    @property
    def facts(self) -> Method:
        return METHODS[self.method]

    @property
    def level(self) -> float:
        """The screen's level: `alpha`, or the method's default."""
        return self.facts.alpha if self.alpha is None else self.alpha

    @property
    def calibrates(self) -> str:
        """`calibration`, or the method's default."""
        return self.facts.calibration if self.calibration is None else self.calibration

    @property
    def scores_like(self) -> str:
        """Methods that agree in this share their row scores."""
        return self.facts.scores_like or self.method

    def counts(self, site: str) -> bool:
        """Whether a labelled site is in the `population`."""
        return self.population == "all" or site in (self.population or ())


def option_conflicts(options: Any) -> Iterator[tuple[str, str]]:
    """Each option that is at odds with another, and why. `options` may be a study."""
    method = METHODS[options.method]
    if options.exact and options.coalitions is not None:
        yield "coalitions", "'exact' uses every coalition and 'coalitions' samples them. Set only one."
    for name, words, asked, served in (
        ("population", "'population'", options.population is not None, method.consortium),
        ("gaps", "'gaps: use'", options.gaps == "use", method.fills),
        ("weight", "'weight'", options.weight is not None, method.weighs),
        ("outcome", "a time to event", options.horizon is not None, method.weighs),
    ):
        if asked and not served:
            yield name, f"The method '{options.method}' cannot serve {words}. Use the default method."
    for site in options.summaries:
        yield from _summary_conflicts(options, site)
    level = options.alpha or method.alpha
    if method.permutes and options.screen and level * (1 + options.permutations) <= 1:
        yield (
            "permutations",
            f"{options.permutations} permutations can give no p-value under alpha = {level}, so the screen "
            f"would pass every site. Set 'permutations' to at least {int(1 / level)}.",
        )


def _summary_conflicts(options: Any, site: str) -> Iterator[tuple[str, str]]:
    method, cause = METHODS[options.method], f"{site} sends a summary, and"
    if method.pools or method.permutes:
        yield "method", f"{cause} the method '{options.method}' needs its rows. Use the default method."
    elif method.fuses and options.loss not in SPLITTING_LOSSES:
        yield "loss", f"{cause} this 'loss' needs its rows. Use squared_error or log_loss."
    if options.population == "all" or site in (options.population or ()):
        yield (
            "population",
            f"{cause} the model must see the rows of every site in the 'population'. List the other sites "
            "there, or use a target.",
        )


def least_values(rows: int, role: Role) -> float:
    """How many values a feature needs for its gaps to be filled. With fewer, a partial site gives it up."""
    return max(min(15, rows / 2), 0.2 * rows * (role == "partial"))


def suggestion(word: object, known: Collection[str]) -> str:
    """' Did you mean ...?' for the nearest known word, or nothing."""
    nearest = get_close_matches(str(word), known, n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def untrainable(site: str, role: str) -> str:
    """Why a site that is not complete cannot be in `trained_on`."""
    return (
        f"'{site}' is a {role} site, and a model can be refitted only on rows with every feature and the "
        "outcome. If the model was trained on that site's rows, give fushap other rows of it."
    )


def _site_names(option: str, names: Any) -> tuple[str, ...]:
    if not isinstance(names, Iterable) or hasattr(names, "columns"):
        raise OptionError(f"'{option}' must be a list of sites' names. A lone complete table is 'complete'.")
    return tuple(sorted(set(map(str, [names] if isinstance(names, str) else names))))


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise OptionError(
            f"'{name}' must be one of {', '.join(choices)}, not {value!r}.{suggestion(value, choices)}"
        )


def _check_count(name: str, value: object, *, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"'{name}' must be a whole number of at least {least}, not {value!r}.")
