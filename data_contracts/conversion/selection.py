"""Which rows of a file are a site's: those with its name in a pooled file, and those that meet `where`."""

from collections.abc import Sequence
from datetime import date, datetime

import numpy as np

from data_contracts.conversion.convert import OPERATORS, NumberColumn
from data_contracts.conversion.dates import day_orders, read_date
from data_contracts.conversion.numerals import decimal_mark
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import Cell, Integers, Mask, RawTable, from_cells
from data_contracts.study.contract import Condition, Contract, Rules
from data_contracts.study.fields import Bound, parse_bounds
from data_contracts.study.matching import Value, Vocabulary, is_gap
from data_contracts.words import counted, first_rows, suggestion


class Selector:
    """Picks rows of one table. What many sites ask of it is worked out once."""

    def __init__(self, table: RawTable) -> None:
        self.table = table
        self._distinct: dict[str, tuple[list[Cell], Integers]] = {}
        self._compared: dict[str, tuple[Mask, Mask, Mask]] = {}
        self._orders: dict[str, list[bool]] = {}
        self._matched: dict[str, Integers] = {}

    def distinct(self, column: str, setting: str) -> tuple[list[Cell], Integers]:
        if column not in self.table.columns:
            hint = suggestion(column, self.table.header)
            key = setting.rpartition(".")[2]
            raise UnreadableError(
                f"there is no column '{column}', which `{key}` needs.{hint}",
                f"Correct {setting}." if "." in setting else "Correct `where`, or move it under some sites.",
                column=column,
            )
        if column not in self._distinct:
            self._distinct[column] = self.table.columns[column].distinct()
        return self._distinct[column]

    def day_orders(self, column: str) -> list[bool]:
        """What the whole column shows of the order of day and month, also in other sites' rows."""
        if column not in self._orders:
            cells = self.distinct(column, "")[0] if column in self.table.columns else []
            self._orders[column] = day_orders(cells, None)
        return self._orders[column]

    def match(self, column: str, values: Sequence[Value], setting: str) -> Integers:
        """Each row's position among the values, or -1."""
        cells, codes = self.distinct(column, setting)
        if (key := repr((column, values))) not in self._matched:
            wanted, labels = Vocabulary(values), self.table.columns[column].labels
            found = [wanted.find_labelled(cell, labels) for cell in cells]
            self._matched[key] = np.array([-1 if index is None else index for index in found])
        return self._matched[key][codes]

    def meeting(self, contract: Contract, rows: Mask) -> tuple[Mask, set[tuple[str, Value]]]:
        """Those of the rows that meet `where`, and which of its columns and values the table has."""
        seen, comparisons = set(), []
        for condition in contract.where:
            found = self.match(contract.resolve(condition.column), condition.values, condition.setting)
            # A value that the column holds, such as the age group <18, is no comparison.
            if found.max(initial=-1) < 0 and (bounds := parse_bounds(condition.values)):
                comparisons.append((condition, bounds))
                seen |= {(condition.column, value) for value in condition.values}
            else:
                rows = rows & (found >= 0)
                seen |= {(condition.column, condition.values[i]) for i in np.unique(found) if i >= 0}
        for condition, bounds in comparisons:
            rows = self._within(contract, condition, bounds, rows)
        return rows, seen

    def _within(self, contract: Contract, condition: Condition, bounds: list[Bound], rows: Mask) -> Mask:
        column = contract.resolve(condition.column)
        cells, codes = self.distinct(column, condition.setting)
        for bound in bounds:
            of_dates, rules = isinstance(bound.limit, date), contract.rules(column)
            key = repr(
                (column, bound, rules.missing_codes, contract.reading.decimal, contract.reading.day_first)
            )
            if key not in self._compared:
                coded = Vocabulary(rules.missing_codes)
                known = ["" if is_gap(cell) or coded.find(cell) is not None else cell for cell in cells]
                self._compared[key] = (_dates if of_dates else self._numbers)(known, bound, contract)
            holds, unreadable, doubtful = (mask[codes] & rows for mask in self._compared[key])
            for mask, (fact, way_out) in zip((unreadable, doubtful), _FAULTS[of_dates], strict=True):
                if numbers := self.table.rows[mask].tolist():
                    message = f"'{column}' {fact} in {counted(len(numbers), 'row')} {first_rows(numbers)}"
                    message += f", so `{condition.setting}` cannot compare it."
                    raise UnreadableError(message, way_out, rows=numbers, column=column)
            rows = holds
        return rows

    def _numbers(self, cells: list[Cell], bound: Bound, contract: Contract) -> tuple[Mask, Mask, Mask]:
        column, given = NumberColumn(from_cells(cells), Rules()), contract.reading.decimal
        numerals = column.numerals
        mark = given or (numerals and decimal_mark(numerals, numerals.evidence(), self.table.separator))
        read = column.convert(mark or None, strict=given is not None)
        return (
            OPERATORS[bound.operator](read.values, bound.limit) & ~read.gaps,
            read.unreadable,
            read.ambiguous,
        )


def _dates(cells: list[Cell], bound: Bound, contract: Contract) -> tuple[Mask, Mask, Mask]:
    """Which cells meet the bound, are no dates, and meet it in only one order of day and month.

    A time counts as it is written, whatever its zone. Against a bound without one, only its day counts.
    """

    def meets(moment: datetime | None) -> int:
        if moment is None:
            return -1
        value = moment.replace(tzinfo=None) if isinstance(bound.limit, datetime) else moment.date()
        return int(OPERATORS[bound.operator](value, bound.limit))

    orders = day_orders(cells, contract.reading.day_first) or [True, False]
    verdicts = np.array([[meets(read_date(cell, order)) for cell in cells] for order in orders])
    least, most = verdicts.min(axis=0), verdicts.max(axis=0)
    return least == 1, (most < 0) & [cell != "" for cell in cells], least != most


# By whether dates are compared: what is said of a cell that cannot be read, and of one with two readings.
_FAULTS = {
    False: (
        ("is not a number", "Mend those cells, or list them in `missing_codes`. A date is '>= 2015-01-01'."),
        ("is ambiguous", """Set `decimal` to "," or "."."""),
    ),
    True: (
        ("is not a date", "Write dates as 2015-01-31, or list those cells in `missing_codes`."),
        ("could have the day or the month first", "Set `day_first` to true or false."),
    ),
}
