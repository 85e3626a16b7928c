"""What an estimate returns."""

from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from fushap_lib import display
from fushap_lib.shares import share_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Scoring:
    """How the rows were scored."""

    path: str  # "linear", "trees", "sampling", "enumeration" or "coalitions"
    loss: str  # a loss's name, or a function's
    removal: str
    background_rows: int  # how many rows stood in for absent features
    background_available: int  # how many could have
    own_loss: bool = False  # whether the loss is the user's function, whatever its name


@dataclass(frozen=True)
class Gain:
    """How much the model lowers the loss, against knowing no feature. The attributions add up to it."""

    value: float
    std_error: float
    ci_low: float
    ci_high: float


@dataclass(frozen=True)
class RelativeGain:
    """The gain, as a share of the loss of giving every row the model's average prediction."""

    value: float
    ci_low: float
    ci_high: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SageResult:
    """Attributions with their uncertainty. Tables are indexed by feature; intervals are at 95%.

    Attributes:
        table: value, std_error, ci_low, ci_high, rank (1 is the largest).
        covariance: of the values, feature by feature.
        simultaneous: ci_low, ci_high, rank_low, rank_high: intervals that hold for all features at once.
        warnings: reasons to doubt the numbers.
        notes: what was dropped, subsampled or done differently.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame
    simultaneous: pd.DataFrame
    gain: Gain
    scoring: Scoring
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def shares(self) -> pd.DataFrame:
        """Each attribution as a share of the gain: value, ci_low, ci_high. The values add up to 1.

        All are NaN unless the gain's interval lies above zero: a share of what may be nothing has no meaning.
        """
        if self.gain.ci_low > 0:
            return share_table(self.table, self.covariance)
        return pd.DataFrame(float("nan"), self.table.index, ["value", "ci_low", "ci_high"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the attributions with their intervals, on `ax` or on a new figure."""
        table = display.by_value(self.table)
        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots(figsize=(6.4, 1.0 + 0.34 * len(table)), layout="constrained")
        display.draw_intervals(ax, table)
        display.label_axes(ax, table.index, self.scoring.loss)
        return ax

    def __repr__(self) -> str:
        tables = [display.aligned(*table) for table in self._tables()]
        remarks = "\n".join(f"{kind}: {text}" for kind, text in self._remarks())
        return "\n\n".join(part for part in (self._heading(), *tables, remarks) if part)

    def _repr_html_(self) -> str:
        parts = [f"<p>{escape(self._heading())}</p>", *(display.html_table(*t) for t in self._tables())]
        parts += [f"<p><strong>{kind}:</strong> {escape(text)}</p>" for kind, text in self._remarks()]
        # The classes keep MathJax 2 and 3 from typesetting a name such as $x$.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _heading(self, title: str = "Attributions") -> str:
        number, gain = display.number_format(display.records(self.table, "feature")), self.gain
        return (
            f"{title}. Together the features reduce {display.loss_name(self.scoring.loss)} by "
            f"{number(gain.value)} (95% interval {display.interval(gain.ci_low, gain.ci_high, number)})."
        )

    def _tables(self) -> list[tuple[list[list[str]], tuple[int, ...]]]:
        return [
            (display.attribution_cells(display.records(self.table, "feature")), display.ATTRIBUTION_NUMBERS)
        ]

    def _remarks(self) -> list[tuple[str, str]]:
        kinds = {"Warning": self.warnings, "Note": self.notes}
        return [(kind, display.plain(text)) for kind, texts in kinds.items() for text in texts]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(SageResult):
    """Attributions for the target population, and what each site did for them.

    Attributes:
        sites: by site: role, rows, effective_rows, p_value, included, weight, reason, dropped_rows,
            imbalance_before, imbalance_after.
        missing: each site's missing block, as players.
        align_on: the features that a site is weighted on, for the sites where they were chosen.
        balance: site, feature, before, after: the distance of the site's mean from the target's, in the
            target's standard deviations, before and after weighting.
        between_sites: by feature, the share of the interval's width that differences between sites make.
        without_partial: the same method's `table` with no partial site.
        single_site: the `table` of the complete site's plain mean.
        leave_one_out: the values with one partial site (row) left out, by feature (column).
        population: the sites that the answer is about.
        by_site: with the option `population`, by site and feature: value, std_error, ci_low, ci_high.
        filled: by site (row) and feature (column), the share of the values that were filled.
        follow_up: for a time to event, by labelled site, what had become of its rows at the horizon:
            events, competing, censored, at_risk. A count that a summary withholds is missing.
        with_weights: the sites whose rows have sampling weights.
        summaries: the sites that sent a summary in place of their rows.
        relative_gain: the share that the model removes of the loss of giving every row its average
            prediction. None if the gain may be zero, the loss is the user's own, or the method pools rows.
        performance: how good the model is in the population, by measure: value, ci_low, ci_high.
        calibration_curve: for a classifier, by class: predicted, observed, ci_low, ci_high.
    """

    method: str
    sites: pd.DataFrame
    missing: dict[str, tuple[str, ...]]
    balance: pd.DataFrame
    between_sites: pd.Series
    without_partial: pd.DataFrame
    single_site: pd.DataFrame
    leave_one_out: pd.DataFrame
    population: tuple[str, ...] = ()
    by_site: pd.DataFrame = field(default_factory=pd.DataFrame)
    filled: pd.DataFrame = field(default_factory=pd.DataFrame)
    align_on: dict[str, tuple[str, ...]] = field(default_factory=dict)
    follow_up: pd.DataFrame | None = None
    with_weights: tuple[str, ...] = ()
    summaries: tuple[str, ...] = ()
    relative_gain: RelativeGain | None = None
    performance: pd.DataFrame = field(default_factory=pd.DataFrame)
    calibration_curve: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _heading(self, title: str = "Attributions") -> str:
        return super()._heading(f"{title} (method: {self.method})")

    def _tables(self) -> list[tuple[list[list[str]], tuple[int, ...]]]:
        sites = display.site_cells(display.records(self.sites, "site"))
        return [*super()._tables(), (sites, display.SITE_NUMBERS)]
