"""What the survival libraries share: a model of curves, read at the horizon as the risk of the event."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.libraries.base import Adapter
from fushap_lib.scoring.outputs import Scale

CURVE_ENTRIES = 2**23  # a library that returns whole curves gets only as many rows as fill this
_SAME_UNITS = "Check that the model's times and the horizon are in the same units"


class Survival(Adapter, ABC):
    """No message gives the times that the model was trained on, since they are rows' values."""

    @abstractmethod
    def risk(self, data: Any) -> FloatArray:
        """One minus each row's survival at the horizon."""

    @abstractmethod
    def times(self) -> FloatArray | None:
        """The times of its training rows, or None if it has no survival curve."""

    def extrapolates(self) -> bool:
        """Whether its curve is a formula, and so goes on beyond the times of its training."""
        return False

    def gives_risk(self) -> bool:
        return self.horizon is not None and self.times() is not None

    def classes(self) -> tuple[Any, ...]:
        return (0, 1) if self.gives_risk() else ()

    def predictor(self) -> Callable[[Any], Any]:
        return self.risk if self.gives_risk() else super().predictor()

    def scale(self, outcome: str | None) -> Scale:
        name, horizon = type(self.model).__name__, self.horizon
        if (times := self.times()) is None:
            return Scale.hazards(f"class, {name}, with no survival curve,")
        if horizon is None:
            return Scale(
                refusal=f"The model, a {name}, gives hazard ratios or survival curves, and those cannot be "
                "compared with a plain outcome. Give 'outcome' as a time to event, with 'time', 'event' and "
                "'horizon', and pass the model itself or in a Pipeline."
            )
        note = f"The model's risk is one minus its survival curve at time {horizon:g}."
        if times.min() <= horizon <= times.max():
            return Scale("classes", note=note)
        late = horizon > times.max()
        if self.extrapolates():
            doubt = f"The horizon of {horizon:g} is {'later' if late else 'earlier'} than every time that the"
            return Scale("classes", note=note, doubt=f"{doubt} model was trained on. {_SAME_UNITS}.")
        raise ModelError(
            f"The model's survival curve {'ends before' if late else 'starts after'} the horizon of "
            f"{horizon:g}, so it gives no risk by then. {_SAME_UNITS}, or choose "
            f"{'an earlier' if late else 'a later'} horizon."
        )


def some_rows(data: Any, rows: slice) -> Any:
    return data.iloc[rows] if isinstance(data, pd.DataFrame) else data[rows]


def last_step(times: FloatArray, horizon: float | None) -> int:
    """The place of the last time that is not after the horizon."""
    assert horizon is not None
    return int(np.searchsorted(times, horizon, side="right")) - 1
