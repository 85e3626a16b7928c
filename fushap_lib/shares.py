"""Attributions as shares of their sum."""

import numpy as np
import pandas as pd


def share_table(table: pd.DataFrame, covariance: pd.DataFrame) -> pd.DataFrame:
    """φ/G with Fieller's interval: every ρ for which φ − ρ·G lies within q standard errors of zero.

    q is the quantile of the feature's own interval, so that both intervals hold zero or neither does.
    """
    gain, with_gain = table["value"].sum(), covariance.sum(axis=1)[table.index]
    share, error, gain_variance = table["value"] / gain, table["std_error"], with_gain.sum()
    scale = ((table["ci_high"] - table["value"]) / error / gain).where(error > 0, 0) ** 2
    # Of the residual φ − share·G. Solving for the distance from `share` keeps large terms from cancelling.
    variance = (error**2 - 2 * share * with_gain + share**2 * gain_variance).clip(lower=0)
    lean, room = scale * (share * gain_variance - with_gain), 1 - scale * gain_variance
    room = room.where(room > 0)  # otherwise the interval has no ends
    half = np.sqrt(lean**2 + room * scale * variance)
    return pd.DataFrame(
        {"value": share, "ci_low": share + (lean - half) / room, "ci_high": share + (lean + half) / room}
    )
