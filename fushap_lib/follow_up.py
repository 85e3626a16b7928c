"""A time to event, read at a horizon: what is known of each row, and whether that is enough."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fushap_lib.errors import DataError
from fushap_lib.options import TimeToEvent
from fushap_lib.tables import finite_numbers, refuse_rows, time_kind

# A row's `event` is one of the first three. Its `status` is the same, as of the horizon.
CENSORED, EVENT, COMPETING, AT_RISK = range(4)

# Those who reach the horizon stand in for all who were lost, so none of them may stand for too many.
_LEAST_AT_RISK, _MOST_LOST = 10, 20
_OTHER_UNITS = 5  # days and weeks differ by 7


def read_follow_up(site: str, time: pd.Series, event: pd.Series, outcome: TimeToEvent) -> pd.DataFrame:
    """Each row's time, event and status. A row with a gap in either column has no status."""
    if kind := time_kind(time):
        raise DataError(
            f"{site}: '{outcome.time}' is a {kind}. Give each row's time as a number, in the horizon's units."
        )
    times, codes = finite_numbers(time), finite_numbers(event)
    refuse_rows(
        site,
        f"'{outcome.time}' is not a finite number of zero or more",
        time.notna().to_numpy() & ~(times >= 0),
        "It must be the time from the start of follow-up to the event, or to the last contact.",
    )
    kinds = [codes == 0, codes == outcome.code, np.isin(codes, outcome.competing)]
    events = np.select(kinds, [CENSORED, EVENT, COMPETING], np.nan)
    refuse_rows(
        site,
        f"'{outcome.event}' has an unknown code",
        event.notna().to_numpy() & np.isnan(events),
        f"It must be 0 for censored, {outcome.code} for the event, or a code listed in 'competing'.",
    )
    reached = (times > outcome.horizon) | ((times == outcome.horizon) & (events == CENSORED))
    status = np.where(np.isnan(times + events), np.nan, np.where(reached, AT_RISK, events))
    return pd.DataFrame({"time": times, "event": events, "status": status})


def as_recorded(follow_up: pd.DataFrame) -> pd.Series:
    """The outcome before censoring is allowed for: 1 for the event, 0 for none, and 2 if it is unknown."""
    return follow_up["status"].map({EVENT: 1, COMPETING: 0, AT_RISK: 0, CENSORED: 2})


@dataclass(frozen=True)
class Counts:
    """A site's rows by what had become of them at the horizon."""

    events: int
    competing: int
    censored: int
    at_risk: int

    @classmethod
    def of(cls, follow_up: pd.DataFrame) -> "Counts":
        return cls(*(int((follow_up["status"] == s).sum()) for s in (EVENT, COMPETING, CENSORED, AT_RISK)))

    def problem(self, horizon: float) -> str | None:
        """Why the risk by the horizon cannot be told from these rows, if it cannot."""
        if self.at_risk >= max(min(_LEAST_AT_RISK, self.censored), self.censored / _MOST_LOST):
            return None
        cause = "too few people are left at risk at" if self.at_risk else "follow-up ends before"
        return (
            f"{cause} the horizon of {horizon:g}: of {sum(vars(self).values()):,} rows, {self.at_risk:,} are "
            f"followed that long, {self.events + self.competing:,} have an event before it and "
            f"{self.censored:,} are censored before it. Check the units of the times, or choose an earlier "
            "horizon."
        )


def other_units(follow_ups: Mapping[str, pd.DataFrame], horizon: float) -> Iterator[tuple[str, str]]:
    """Each site whose times look to be in other units, and the reason.

    Sites may follow people for long or for short, but their events come at about the same pace. So a site's
    mean time must differ from the others', and its events per unit of time the other way.
    """
    totals = {
        site: (len(rows), rows["time"].sum(), (rows["event"] > 0).sum()) for site, rows in follow_ups.items()
    }
    paces = {s: np.log([time / n, time / max(events, 1)]) for s, (n, time, events) in totals.items() if time}
    for site, own in paces.items():
        if others := [pace for other, pace in paces.items() if other != site]:
            apart = own - np.median(others, axis=0)
            # Of two sites that disagree, the one at fault is the one that fits the horizon worse.
            typical = np.median(others, axis=0)[0]
            odd = abs(own[0] - np.log(horizon)) > abs(typical - np.log(horizon)) or len(others) > 2
            if odd and apart[0] * apart[1] > 0 and np.sqrt(apart.prod()) > np.log(_OTHER_UNITS):
                times, side = np.exp(abs(apart[0])), "longer" if apart[0] > 0 else "shorter"
                yield (
                    site,
                    f"its times look to be in other units: on average they are {times:,.0f} times {side} "
                    "than the other sites'. Give every site's times in the units of the horizon.",
                )
