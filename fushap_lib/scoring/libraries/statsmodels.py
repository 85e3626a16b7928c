"""The results of statsmodels' regressions, fitted by formula or on arrays."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.libraries.base import Adapter, Sample
from fushap_lib.scoring.libraries.formulas import is_bare, listed_levels, variables
from fushap_lib.scoring.outputs import OFFSET_WAY_OUT, Scale


class Statsmodels(Adapter):
    @cached_property
    def fit(self) -> Any:
        """What statsmodels calls the model: the data and the likelihood, without the coefficients."""
        if not hasattr(self.model, "params") or not hasattr(self.model, "model"):
            raise ModelError(
                f"The model, a {type(self.model).__name__}, is not fitted. Pass what `fit` returns."
            )
        if type(self.model.model).__module__.startswith("statsmodels.tsa"):
            raise ModelError("The model is of a time series, and does not predict from a row's own features.")
        return self.model.model

    def _is(self, *classes: str) -> bool:
        parts = (self.fit, family := getattr(self.fit, "family", None), getattr(family, "link", None))
        return any(parent.__name__ in classes for part in parts for parent in type(part).__mro__)

    @cached_property
    def _factors(self) -> dict[str, Sequence[Any] | None] | None:
        """The formula's factors, each with its levels if it is a category. None if there is no formula."""
        data = self.fit.data
        if (design := getattr(data, "model_spec", None) or getattr(data, "design_info", None)) is None:
            return None
        if hasattr(design, "factor_infos"):  # patsy's
            factors = [factor for term in design.terms for factor in term.factors]
            return {factor.code: design.factor_infos[factor].categories for factor in factors}
        return {code: state.get("categories") for code, (_, state) in design.encoder_state.items()}

    @cached_property
    def _design(self) -> list[str]:
        """Without a formula, the array's columns. Some models add their other parameters to the names."""
        count = len(getattr(self.model, "_results", self.model).params)
        names = list(self.fit.data.xnames or (f"x{at}" for at in range(count)))  # `remove_data` may lose them
        if self._is("GenericZeroInflated"):
            return [name for name in names if not name.startswith("inflate_") and name != "alpha"]
        width = getattr(self.fit, "k_vars", None) or count - getattr(self.fit, "k_extra", 0)
        return names[: width if self.fit.exog is None else self.fit.exog.shape[1]]

    @cached_property
    def _constant(self) -> tuple[int, float] | None:
        """The position and the value of the array's column for the intercept."""
        if (place := self.fit.data.const_idx) is None:
            return None
        return int(place), 1.0 if self.fit.exog is None else float(self.fit.exog[0, place])

    def names(self, columns: Iterable[Any] = ()) -> tuple[str, ...] | None:
        if self._factors is not None:
            frame = getattr(self.fit.data, "frame", None)
            found = (name for code in self._factors for name in variables(code, frame))
            return tuple(dict.fromkeys(found))
        names = [str(n) for at, n in enumerate(self._design) if not self._constant or at != self._constant[0]]
        made_up = all(re.fullmatch(r"x\d+", name) for name in names)
        data = self.fit.data
        from_table = (
            type(data).__name__ == "PandasData" if data.orig_exog is None else hasattr(data.orig_exog, "iloc")
        )
        return None if made_up and not (from_table and data.xnames) else tuple(names)

    def count(self) -> int | None:
        return None if self._factors is not None else len(self._design) - bool(self._constant)

    def takes(self, count: int) -> bool:
        return count in (self.count(), len(self._design))  # the table may bring its own constant

    def reads_words(self) -> bool:
        return self._factors is not None

    def reads_types(self) -> bool:
        return self._factors is not None

    def levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        found, frame = {}, getattr(self.fit.data, "frame", None)
        for name in names if self._factors else ():
            uses = {c: known for c, known in (self._factors or {}).items() if name in variables(c, frame)}
            dtype = getattr(frame[name], "dtype", None) if frame is not None and name in frame else None
            if isinstance(dtype, pd.CategoricalDtype):
                found[name] = replace(
                    Levels.learned(name, dtype.categories, "category"), ordered=dtype.ordered
                )
            elif levels := listed_levels(name, uses):
                found[name] = levels
            elif dtype is not None and dtype.kind in "bO" and frame is not None:
                found[name] = Levels.learned(name, frame[name].unique(), "plain")
        return found

    def classes(self) -> tuple[Any, ...]:
        if self._is("OrderedModel"):
            return tuple(self.fit.labels)
        if self._is("MultinomialModel"):
            labels = [str(label) for _, label in sorted(self.fit._ynames_map.items())]
            return tuple(_level(label) or label for label in labels)
        # A formula makes two columns of an outcome in words, and the model predicts the first.
        names = self.fit.endog_names if self._factors is not None and self._is("Binomial") else None
        levels = [_level(name) for name in names] if isinstance(names, list) else []
        return tuple(reversed(levels)) if levels and all(levels) else ()

    def predictor(self) -> Callable[[Any], Any]:
        if self._is("PHReg"):
            return lambda table: self.model.predict(self._exog(table)).predicted_values
        return lambda table: self.model.predict(self._exog(table))

    def _exog(self, table: Any) -> Any:
        if self._factors is not None:
            return table
        numbers = np.asarray(table, dtype=np.float64)
        if self._constant is None or numbers.shape[1] == len(self._design):
            return numbers
        return np.insert(numbers, *self._constant, axis=1)

    def scale(self, outcome: str | None) -> Scale:
        fit = self.fit
        cause = f"class, {type(fit).__name__},"
        if self._is("PHReg"):
            return Scale.hazards(cause)
        for extra in ("offset", "exposure"):
            values = getattr(fit, extra, None)
            if getattr(fit, f"_has_{extra}", False) or (values is not None and np.any(values)):
                raise ModelError(
                    f"The model was fitted with an {extra}, which is no part of a row. {OFFSET_WAY_OUT}"
                )
        response = str(getattr(fit, "formula", None) or "").partition("~")[0].strip()
        if self._is("MultinomialModel", "OrderedModel"):
            return Scale("classes")
        if self._is("BinaryModel", "Binomial"):
            return Scale.share(cause if self._is("BinaryModel") else "binomial family")
        if outcome in variables(response, None) and not is_bare(response, str(outcome)):
            return Scale(
                refusal=f"The model predicts {response}, and the outcome is '{outcome}' itself. Name a "
                f"column that holds {response} as the outcome, or pass a function that converts the "
                "predictions."
            )
        return Scale.count("log link") if self._is("CountModel", "Log") else Scale()

    def notes(self) -> list[str]:
        return ["The mixed model predicts by its fixed effects alone."] if self._is("MixedLM") else []

    def linear(self, names: Sequence[str]) -> tuple[FloatArray, float] | None:
        if self._factors is not None or not self._is("RegressionModel", "RLM"):
            return None
        slopes = np.asarray(getattr(self.model, "_results", self.model).params, dtype=np.float64)
        if self._constant is None:
            return slopes, 0.0
        return np.delete(slopes, self._constant[0]), float(slopes[self._constant[0]] * self._constant[1])


def _level(name: str) -> str | None:
    """The level in a name such as died[yes]."""
    found = re.fullmatch(r".*?\[(.*)\]", name)
    return found[1] if found else None


ADAPTER = Statsmodels
