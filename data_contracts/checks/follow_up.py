"""A time to event's problems in words: dates for times, unknown codes, and follow-up that falls short."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from data_contracts.checks.problems import Problems
from data_contracts.conversion.convert import UNKNOWN, Converted
from data_contracts.conversion.dates import read_date
from data_contracts.readers.cells import Mask
from data_contracts.report import Problem
from data_contracts.study.contract import Term
from data_contracts.study.settings import TimedOutcome
from data_contracts.words import listed
from fushap_lib.follow_up import Counts, read_follow_up

REACHES = "follow-up reaches the horizon"
_FEWEST_UNTIMED = 5
_A_TIME = "the time from the start of follow-up to the event, or to the last contact"


def follow_up_of(site: str, table: pd.DataFrame, outcome: TimedOutcome) -> pd.DataFrame:
    """A validated table's follow-up, as the library reads it."""
    return read_follow_up(site, table[outcome.time], table[outcome.event], outcome.for_library())


@dataclass(frozen=True)
class FollowUp:
    """`columns` has all the files' rows. The event's holds positions among its codes, where 0 is censored."""

    problems: Problems
    outcome: TimedOutcome
    columns: Mapping[str, Converted]

    def not_times(self, term: Term, mask: Mask) -> Iterator[Problem]:
        """The cells that are no numbers, with dates apart."""
        problems, dates = self.problems, []
        for part in problems.parts:
            cells, codes = part.table.columns[problems.contract.source(term.name)].distinct()
            dates.append(np.array([bool(read_date(c, True) or read_date(c, False)) for c in cells])[codes])
        dated = mask & np.concatenate(dates)
        way_out = f"Send {_A_TIME}, as a number in the horizon's units: the last date less the first."
        yield from problems.in_rows(dated, term.name, f"'{term.name}' is a date", way_out)
        way_out = (
            f"Send {_A_TIME}, as a plain number without its unit. List words that stand for gaps in "
            f"{problems.setting('missing_codes')}."
        )
        yield from problems.in_rows(mask & ~dated, term.name, f"'{term.name}' is not a number", way_out)

    def unknown_codes(self, term: Term) -> Iterator[Problem]:
        positions, recode = self.columns[term.name].values, self.problems.setting("recode")
        way_out = f"0 means censored, and {self.outcome.code} the event. "
        if (positions == 0).any() or self.outcome.competing:
            way_out += (
                f"Map the site's own codes in {recode}. List those of events that rule the outcome out in "
                "outcome.competing."
            )
        else:
            way_out += (
                f"No row is 0: if the site writes 1 for censored and 2 for the event, set {recode} to "
                f"{{{term.name}: {{1: 0, 2: 1}}}}. Map any other codes in the same way."
            )
        fact = f"'{term.name}' is none of {listed(term.values or ())}"
        return self.problems.in_rows(positions == UNKNOWN, term.name, fact, way_out)

    def untimed(self, counted: Mask) -> Iterator[Problem]:
        """Such as a column of days to death, empty for the living. Dropping them would leave only deaths."""
        time, event = self.outcome.time, self.outcome.event
        if time in self.columns and event in self.columns:
            censored = counted & (self.columns[event].values == 0)
            untimed = censored & self.columns[time].gaps
            if untimed.sum() >= max(_FEWEST_UNTIMED, censored.sum() / 2):
                fact = f"most censored rows have no time: '{time}' has a gap"
                way_out = "Give each the time of its last contact. Leaving them out would overstate the risk."
                yield from self.problems.in_rows(untimed, time, fact, way_out)

    def too_short(self, table: pd.DataFrame) -> Iterator[Problem]:
        """`table` has the rows that are kept."""
        site = self.problems.contract.site
        counts = Counts.of(follow_up_of(site, table, self.outcome))
        if message := counts.problem(self.outcome.horizon):
            way_out = f"Times in other units are converted by {self.problems.setting('scale')}."
            yield Problem(
                site=site, column=self.outcome.time, count=counts.at_risk, message=message, way_out=way_out
            )

    def warnings(self) -> Iterator[str]:
        event = self.columns.get(name := self.outcome.event)
        if event is not None and event.gaps.any() and not (event.values == 0).any():
            yield (
                f"{self.problems.contract.site}: no row is censored, and '{name}' has gaps, whose rows are "
                f"left out. If an empty cell means no event, set {self.problems.setting('recode')} to "
                f'{{{name}: {{"": 0}}}}.'
            )
