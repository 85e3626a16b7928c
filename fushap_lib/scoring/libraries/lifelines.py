"""lifelines' regressions, fitted by formula or on a table's columns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import ModelError, OptionError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.ensembles import links
from fushap_lib.scoring.libraries import formulas
from fushap_lib.scoring.libraries.base import Adapter, Sample, fitted
from fushap_lib.scoring.libraries.survival import CURVE_ENTRIES, Survival, last_step
from fushap_lib.scoring.outputs import Scale
from fushap_lib.scoring.work import spans

_INTERCEPT = "Intercept"
# The risk as a function of (log time − location) × precision, and the sign of the precision's logarithm.
_ACCELERATED: dict[str, tuple[Callable[[FloatArray], Any], int]] = {
    "WeibullAFTFitter": (links.cloglog, 1),
    "LogLogisticAFTFitter": (special.expit, 1),
    "LogNormalAFTFitter": (special.ndtr, -1),
}
_COX_SETTINGS = ("baseline_estimation_method", "penalizer", "strata", "l1_ratio", "breakpoints")


class Lifelines(Survival):
    @cached_property
    def _regressors(self) -> dict[str, Any]:
        """For each of its parameters, a list of columns or formulaic's specification."""
        model = self.model
        if not any(parent.__name__ == "RegressionFitter" for parent in type(model).__mro__):
            raise ModelError(
                f"The model, a {type(model).__name__}, gives every row the same curve, so it has nothing to "
                "attribute. Pass a regression, such as a CoxPHFitter."
            )
        return dict(fitted(model, lambda: getattr(model, "_model", model).regressors.mappings))

    @cached_property
    def _strata(self) -> list[str]:
        strata = getattr(self.model, "strata", None)
        return [] if strata is None else strata if isinstance(strata, list) else [strata]

    @cached_property
    def _columns(self) -> dict[tuple[str, Any], list[str]]:
        """The features behind each column of the design, by its parameter and its name."""
        found: dict[tuple[str, Any], list[str]] = {}
        for parameter, spec in self._regressors.items():
            if isinstance(spec, list):
                found |= {(parameter, name): [str(name)] * (name != _INTERCEPT) for name in spec}
                continue
            for term, _, columns in spec.structure:
                read = [name for factor in term.factors for name in _variables(factor.expr, spec)]
                found |= {(parameter, column): list(dict.fromkeys(read)) for column in columns}
        return found

    @property
    def _breslow(self) -> bool:
        return getattr(self.model, "baseline_estimation_method", None) == "breslow"

    def names(self, columns: Iterable[Any] = ()) -> tuple[str, ...]:
        read = (name for names in self._columns.values() for name in names)
        return tuple(dict.fromkeys([*read, *map(str, self._strata)]))

    def reads_words(self) -> bool:
        return self.reads_types()

    def reads_types(self) -> bool:
        plain = all(isinstance(spec, list) for spec in self._regressors.values())
        return not (plain and self.kind) or bool(self._strata)

    def levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        specs = [spec for spec in self._regressors.values() if not isinstance(spec, list)]
        found = {}
        for name in names:
            uses = {
                code: state.get("categories")
                for spec in specs
                for code, (_, state) in spec.encoder_state.items()
                if name in _variables(code, spec)
            }
            if name in self._strata and self._breslow:
                known = self._baselines.index.get_level_values(self._strata.index(name)).unique()
                found[name] = Levels.learned(name, known, "plain")
            elif levels := formulas.listed_levels(name, uses):
                found[name] = levels
        return found

    def times(self) -> FloatArray | None:
        if not self._regressors or not hasattr(self.model, "predict_survival_function"):
            return None
        return np.asarray(getattr(self.model, "durations", getattr(self.model, "timeline", None)), float)

    def extrapolates(self) -> bool:
        return not (self._breslow or self._additive)

    @property
    def _additive(self) -> bool:
        return hasattr(self.model, "cumulative_hazards_")

    def scale(self, outcome: str | None) -> Scale:
        scale = super().scale(outcome)
        if scale.refusal:
            return scale
        if self._additive:
            return replace(scale, note=f"{scale.note} Where its hazards add up to less than 0, it is 0.")
        if self._breslow and self._strata:
            ends = self.model._predicted_partial_hazards_.groupby(level=self._strata)["T"].max()
            if short := int((ends < self.horizon).sum()):
                doubt = (
                    f"In {short:,} of the model's {len(ends):,} strata, the survival curve ends before the "
                    "horizon. lifelines holds it level from there, so their risk may be too low."
                )
                return replace(scale, doubt=doubt)
        return scale

    def predictor(self) -> Callable[[Any], Any]:
        return self.risk if self.gives_risk() else self._hazard_ratios

    def _hazard_ratios(self, data: Any) -> Any:
        """For a loss of the user's own."""
        return self.model.predict_partial_hazard(data)

    def risk(self, data: Any) -> FloatArray:
        data = data.reset_index(drop=True)
        if self._additive:  # it ignores `times`, and returns whole curves
            times = self.model.cumulative_hazards_.index.to_numpy()
            step, parts = last_step(times, self.horizon), spans(len(data), CURVE_ENTRIES // len(times))
            if step < 0:
                return np.zeros(len(data))
            curves = (self.model.predict_survival_function(data.iloc[part]) for part in parts)
            return np.concatenate([(1 - part.iloc[step].to_numpy()).clip(0) for part in curves])
        survival = self.model.predict_survival_function(data, times=[self.horizon]).iloc[0]
        return np.asarray(1 - survival.reindex(data.index))  # strata come back one after another

    @cached_property
    def _baselines(self) -> pd.Series:
        """By stratum, the logarithm of Cox's baseline cumulative hazard at the horizon."""
        curves = self.model.baseline_cumulative_hazard_
        at_horizon = {key: np.interp(self.horizon or 0, curves.index, own) for key, own in curves.items()}
        return np.log(pd.Series(at_horizon).clip(lower=np.finfo(float).tiny))

    def steps(self) -> list[Adapter]:
        """Cox's and the accelerated models are a design, and then a function of one or two sums."""
        cox = self.kind == "CoxPHFitter" and self._breslow
        if not (self.gives_risk() and (cox or self.kind in _ACCELERATED)):
            return [self]
        return [part(self.model, self.kind, self.horizon) for part in (_Design, _Sums)]

    @cached_property
    def _varying(self) -> list[tuple[str, Any]]:
        return [column for column, features in self._columns.items() if features]

    def refitter(self) -> Callable[[Any, Any, FloatArray | None], Any] | None:
        known = self.kind in ("CoxPHFitter", *_ACCELERATED) and self.gives_risk()
        if not known or getattr(self.model, "entry_col", None):
            raise OptionError(
                "'trained_on' can refit only lifelines' Cox and accelerated failure time models, and none "
                "with late entry. Give fushap rows that the model has not seen, and take out 'trained_on'."
            )
        return self._refit

    def _refit(self, rows: pd.DataFrame, outcome: Any, weights: FloatArray | None) -> Any:
        model, settings = self.model, dict[str, Any]()
        main, *ancillary = map(_formula, self._regressors.values())
        if self.kind == "CoxPHFitter":
            knots = {"knots": model.knots} if model.knots is not None else {}
            own = {name: getattr(model, name) for name in _COX_SETTINGS}
            fresh = type(model)(**own, **(knots or {"n_baseline_knots": model.n_baseline_knots}))
        else:
            fresh = type(model)(
                penalizer=model.penalizer, l1_ratio=model.l1_ratio, fit_intercept=model.fit_intercept
            )
            settings["ancillary"] = ancillary[0]
        longer = "_" * max(map(len, self.names()))  # than any feature's name
        extra = {f"time{longer}": outcome["time"], f"event{longer}": outcome["event"]}
        if weights is not None:
            extra[f"weight{longer}"], settings["weights_col"] = weights, f"weight{longer}"
        return fresh.fit(rows.assign(**extra), f"time{longer}", f"event{longer}", formula=main, **settings)


class _Design(Lifelines):
    """The columns that depend on the features, then each row's baseline if there are strata."""

    def steps(self) -> list[Adapter]:
        return [self]

    def transform(self, data: Any) -> Any:
        design = self.model.regressors.transform_df(data)[self._varying].reindex(data.index).to_numpy()
        if not self._strata:
            return design
        keys = data.set_index(self._strata).index
        return np.column_stack([design, self._baselines.reindex(keys)])

    def trace(self, owners: IntArray) -> IntArray | None:
        owner_of = dict(zip(self.names(), owners, strict=True))
        read = [self._columns[column] for column in self._varying] + [self._strata] * bool(self._strata)
        players = [{owner_of[str(name)] for name in names} for names in read]
        return np.array([min(own) for own in players]) if all(len(own) == 1 for own in players) else None


class _Sums(_Design):
    def names(self, columns: Iterable[Any] = ()) -> Any:
        return None

    def risk(self, data: Any) -> FloatArray:
        (slopes, intercepts), horizon = self._line, self.horizon
        sums = np.einsum("rc,kc->kr", data, slopes) + intercepts[:, None]
        if self.kind not in _ACCELERATED:
            return links.cloglog(sums[0])
        link, sign = _ACCELERATED[self.kind]
        return np.asarray(link((np.log(horizon or 0) - sums[0]) * np.exp(sign * sums[1])))

    @cached_property
    def _line(self) -> tuple[FloatArray, FloatArray]:
        """The slopes and the intercept of each sum."""
        model = self.model
        if self.kind not in _ACCELERATED:
            slopes, centre = model.params_[[name for _, name in self._varying]], model._norm_mean
            intercept = -slopes @ centre[slopes.index] + (0 if self._strata else self._baselines.iloc[0])
            return np.array([[*slopes, *[1] * bool(self._strata)]]), np.array([intercept])
        estimates, parameters = model.params_, list(self._regressors)
        lines = [[estimates[column] * (column[0] == own) for column in self._varying] for own in parameters]
        return np.array(lines), np.array([estimates.get((own, _INTERCEPT), 0) for own in parameters])

    def direct(self) -> Callable[[FloatArray], FloatArray] | None:
        return self.risk


def _variables(code: str, spec: Any) -> list[str]:
    columns = spec.variables_by_source.get("data", ())
    return formulas.variables(code, {name for column in columns for name in (str(column), str(column.root))})


def _formula(spec: Any) -> str:
    if isinstance(spec, list):
        return " + ".join("1" if name == _INTERCEPT else f"`{name}`" for name in spec)
    terms = [
        ":".join(f"`{f.expr}`" if f.eval_method.value == "lookup" else f.expr for f in term.factors)
        for term in spec.terms
    ]
    return " + ".join(terms if "1" in terms else ["0", *terms])


ADAPTER = Lifelines
