"""The steps, and the chain that they form. Imports no numpy, so that `fushap status` is quick."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal, Protocol, TypeVar

from fushap_lib.options import Options, Role

T = TypeVar("T")

STEPS: dict[str, "Step"] = {}  # by name, in the order in which they are shown


@dataclass(frozen=True)
class Step:
    """All that is declared of a step. Its function is the one of its name in steps/<name>.py.

    Attributes:
        options: those that it reads, and so those in its key.
        holds: whose rows its result can hold a value of: its own site's, any that it reads, or nobody's.
        holds_with_population: the same in a study with a `population`, if that differs.
        shown: its tables that hold only statistics, which `fushap show` may print.
        unshown: its plain values that `fushap show` must not print.
        uses_model: its function also takes the `model`.
    """

    name: str
    options: tuple[str, ...] = ()
    holds: Literal["own", "read", "none"] = "read"
    holds_with_population: Literal["read"] | None = None
    shown: tuple[str, ...] = ()
    unshown: tuple[str, ...] = ()
    uses_model: bool = False

    def __post_init__(self) -> None:
        STEPS[self.name] = self

    @property
    def function(self) -> Callable[..., Any]:
        function: Callable[..., Any] = getattr(import_module(f"fushap_lib.steps.{self.name}"), self.name)
        return function

    def settings(self, options: Options) -> dict[str, Any]:
        return {name: getattr(options, name) for name in self.options}


_METHOD = ("method", "seed", "population")
_GAME = ("loss", "classes", "removal", "coalitions", "exact", "horizon")

VALIDATE = Step("validate", holds="own")  # has no function: whoever runs the chain supplies the site
FILL_GAPS = Step("fill_gaps", holds="own")
CENSORING = Step("censoring", holds="own")
DENSITY_RATIO = Step("density_ratio", _METHOD, holds="own", holds_with_population="read")
ROW_SCORES = Step("row_scores", ("scores_like", "seed", "population", "trained_on", *_GAME), uses_model=True)
# The brief names levels and has exact means, so that two runs' briefs could give rows away.
PRELIMINARY = Step("preliminary", _METHOD, shown=("estimates", "single_site"), unshown=("brief",))
CONTROL_VARIATES = Step("control_variates", _METHOD, shown=("differences",))
SCREEN = Step("screen", (*_METHOD, "screen", "level", "permutations"), holds="none")
CALIBRATE = Step("calibrate", (*_METHOD, "calibrates"), holds="none", shown=("estimates", "sites"))
PUBLISH = Step("publish", (*_METHOD, "level"), holds="none", shown=("attributions",))


class Run(Protocol[T]):
    """Does one step, for one site or for the study. A T stands for its result: the result, or a future."""

    def __call__(self, step: Step, site: str | None = None, /, **inputs: T | Sequence[T]) -> T: ...


def pipeline(run: Run[T], roles: Mapping[str, Role], options: Options) -> T:
    """Every step with its inputs, from the sites' deliveries to the published answer."""
    complete, partial, targets = (
        sorted(name for name in roles if roles[name] == role) for role in ("complete", "partial", "target")
    )
    sites = {name: run(VALIDATE, name) for name in roles}
    with_rows = [name for name in roles if name not in options.summaries]
    if options.gaps == "use":
        sites |= {name: run(FILL_GAPS, name, site=sites[name]) for name in with_rows}
    if options.horizon is not None:
        sites |= {name: run(CENSORING, name, site=sites[name]) for name in with_rows if name not in targets}
    # The sites whose own rows enter the preliminary estimate, beside the target's.
    labelled = complete + [name for name in partial if options.population and name in with_rows]
    reference = [sites[name] for name in targets or complete]
    whole = [sites[name] for name in labelled + targets]
    pooled = [sites[name] for name in partial if options.facts.pools]

    scores = run(ROW_SCORES, sites=whole + pooled)
    weights = {
        name: run(DENSITY_RATIO, name, site=sites[name], reference=reference) for name in complete + partial
    }
    preliminary = run(PRELIMINARY, sites=whole, weights=[weights[name] for name in labelled], scores=scores)
    variates = {
        name: run(CONTROL_VARIATES, name, site=sites[name], weights=weights[name], preliminary=preliminary)
        for name in partial
    }
    verdicts = [run(SCREEN, name, variate=variates[name]) for name in partial]
    calibration = run(CALIBRATE, preliminary=preliminary, variates=[*variates.values()], verdicts=verdicts)
    return run(
        PUBLISH,
        sites=[sites[name] for name in complete + partial + targets],
        weights=[*weights.values()],
        preliminary=preliminary,
        verdicts=verdicts,
        calibration=calibration,
    )
