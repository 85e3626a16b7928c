"""Try the model on a few rows, to find the layout in which it predicts as it does for its user."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import ModelError
from fushap_lib.schema import Schema
from fushap_lib.scoring.checks import agree
from fushap_lib.scoring.layout import FLOAT, WHOLE, Layout, cast, make_layout, quoted
from fushap_lib.scoring.libraries.base import Adapter
from fushap_lib.scoring.outputs import as_array
from fushap_lib.tables import as_numbers, varied_rows

_AS_CATEGORY = "If it holds codes, make it a category, with the values that the model was trained on."


class Trial:
    """The layout that a model needs, and the guard that it then predicts as on the user's own rows.

    Attributes:
        own: some of the user's rows as they were given. A study's files have no types, and so no such rows.
        rows: the same as the steps hold them, or else some of the background's.
        outputs: the model's for those rows, or None if it fails on them in every layout.
    """

    def __init__(
        self,
        adapter: Adapter,
        call: Callable[[Any], Any],
        inputs: tuple[str, ...],
        background: pd.DataFrame,
        schema: Schema,
    ) -> None:
        self._adapter, self._call, self._given = adapter, call, schema.given
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self._floats_will_do: set[str] = set()
        own = schema.given.sample(schema.features, schema.nullable) if schema.given else None
        self.own = own if own is not None and len(own) else None
        self.rows = varied_rows(background)
        if self.own is not None:
            numbers = [name for name in schema.features if name not in schema.categories]
            self.rows = self.own.assign(**{name: as_numbers(self.own[name]) for name in numbers})
        sample = {**background, **({} if self.own is None else self.own.select_dtypes("category"))}
        self._layout_with = partial(
            make_layout, adapter, inputs, background=background, schema=schema, own=self.own
        )
        self.layout = self._layout_with(adapter.levels(adapter.names(inputs) or inputs, sample))
        self._learned = {name for name, levels in self.layout.columns.levels.items() if levels.from_model}
        whole = self._whole_columns()
        if self.own is None:  # as pandas would read them from a file
            self.layout = self.layout.retyped(dict.fromkeys(whole, WHOLE))
        self.outputs = None
        for layout in self._layouts(whole, background):
            if (outputs := self._predict(layout)) is not None:
                self.layout, self.outputs = layout, outputs
                break
        if self.outputs is not None and (
            open_types := [*whole, *(self.layout.times if self.own is None else ())]
        ):
            self._settle(open_types)
        if self.own is not None:
            self._guard(self.own[list(inputs)])
        self.doubts += [
            f"The model was trained to use '{name}', but its predictions do not change with that feature's "
            "values here. It keeps no list of its levels, so check that they are spelled as in training."
            for name in adapter.unlisted_categories(inputs)
            if self.rows[name].nunique() > 1 and not self._matters(name, self.layout)
        ]

    def table(self, layout: Layout, rows: pd.DataFrame | None = None) -> pd.DataFrame:
        """The rows in a layout's types."""
        rows = self.rows if rows is None else rows
        columns = layout.columns.including(rows)
        return layout.typed(columns.table(columns.matrix(rows), layout.inputs))[0]

    def check_floats(self, names: list[str]) -> None:
        """Refuse fractions and gaps in columns of integers, if the model depends on their being integers."""
        for name in set(names) - self._floats_will_do:
            if self._differs(self._predict(self.layout.retyped({name: FLOAT}))):
                raise ModelError(
                    f"The model depends on getting '{name}' as {self.layout.types[name]}, but some rows have "
                    f"values there that do not fit that type, such as fractions or gaps. {_AS_CATEGORY}"
                )
            self._floats_will_do.add(name)

    def _whole_columns(self) -> list[str]:
        """The columns that the model may have learned as integers or as floats, whatever they are here."""
        if not self._adapter.reads_types() or (self.own is not None and not self._adapter.kind):
            return []
        others = {*self.layout.columns.levels, *self.layout.times}
        return [
            n
            for n in self.layout.inputs
            if n not in others and cast(self.rows[n].to_numpy(), WHOLE) is not None
        ]

    def _layouts(self, whole: list[str], background: pd.DataFrame) -> Iterator[Layout]:
        """The likeliest first. The next is tried only if the model fails."""
        layout = self.layout
        yield layout
        if layout.types:
            yield replace(layout, types={})
        if any(name not in layout.types for name in whole):
            yield layout.retyped(dict.fromkeys(whole, WHOLE))
        if layout.times and self.own is None:
            yield layout.flipped(list(layout.times))
        if self._learned and self.own is not None:
            yield self._layout_with({})
        if layout.pack is not None:
            yield replace(layout, pack=None)
        elif self._given and self._given.native:
            yield replace(layout, pack=self._given.native)
        if levels := self._adapter.later_levels(layout.inputs, background):
            self._learned |= levels.keys()
            yield layout.with_levels(levels, background)

    def _settle(self, names: list[str]) -> None:
        """A model that spells its codes knows 2 or 2.0, and ignores the other without a word."""
        for name in names if self._differs(self._predict(self.layout.flipped(names))) else ():
            other = self.layout.flipped([name])
            if (outputs := self._predict(other)) is None or not self._differs(outputs):
                continue
            matters_now = self._matters(name, self.layout)
            if self._matters(name, other) == matters_now and self.own is None:
                given, unused = (self.table(layout)[name].dtype for layout in (self.layout, other))
                self.doubts.append(
                    f"The model predicts differently for '{name}' as {given} and as {unused}, and a study "
                    f"does not say which it was trained on. It got {given}. {_AS_CATEGORY}"
                )
            elif not matters_now and self._matters(name, other):
                self.layout, self.outputs = other, outputs
                self._learned.add(name)

    def _matters(self, name: str, layout: Layout) -> bool:
        moved = self.rows.assign(**{name: self.rows[name].array.take(np.arange(len(self.rows)) - 1)})
        before, after = self._predict(layout), self._predict(layout, moved)
        return before is not None and after is not None and not agree(before, after)

    def _guard(self, own: pd.DataFrame) -> None:
        """Stop if the model predicts differently for the user's rows than for the same rows in our layout."""
        ours = self.table(self.layout)
        if (own.equals(ours) and not own.attrs) or not self._differs(self._attempt(own, self.layout)):
            return
        if not self._differs(self._attempt(own, self.layout, by_position=True)):
            return  # it numbers its results afresh
        # Where the model recorded a column's type, that counts for more than the type of the user's table.
        plain = own.reset_index(drop=True)
        changed = [name for name in own if not plain[name].equals(ours[name])]
        learned = [name for name in changed if name in self._learned and own[name].dtype != ours[name].dtype]
        plain = plain.assign(**{name: ours[name] for name in learned})
        theirs = self._attempt(plain, self.layout)
        if self.outputs is None and (theirs is None or learned):
            return  # the model's own failure says more
        if learned and not self._differs(theirs):
            self.notes.append(
                f"The model got {quoted(learned)} in the type that it was trained on. In your table's own "
                "type, it would predict differently."
            )
            return
        if self.outputs is not None and self._differs(self._predict(self.layout)):
            return  # it is random, which is noted elsewhere
        if not self._differs(theirs):
            raise ModelError(
                "The model's predictions depend on the table's index, which a mixture of two rows does not "
                "have. Make it read the features alone: what it looks up by the index must be a column."
            )
        assert theirs is not None
        swapped = {name: self._attempt(plain.assign(**{name: ours[name]}), self.layout) for name in changed}
        names = [
            name for name, found in swapped.items() if found is None or not agree(found, theirs)
        ] or changed
        types = "; ".join(
            f"'{n}' is {own[n].dtype} in your table, and would be {ours[n].dtype}" for n in names
        )
        raise ModelError(
            "The model predicts differently for your own rows than for the same rows as fushap presents "
            f"them, because of {quoted(names) or 'something other than their values'}. "
            f"{types}{'. ' if types else ''}fushap keeps a number to 15 digits, a time to the microsecond, "
            "and one spelling of each level. Convert the column to a type that keeps all that the model "
            "reads, such as text, and convert it back in a function around the model."
        )

    def _differs(self, outputs: FloatArray | None) -> bool:
        """Whether the model gave these, and they are not those of the chosen layout."""
        if outputs is None:
            return False
        return self.outputs is None or not (agree(self.outputs, outputs) or agree(outputs, self.outputs))

    def _predict(self, layout: Layout, rows: pd.DataFrame | None = None) -> FloatArray | None:
        return self._attempt(self.table(layout, rows), layout)

    def _attempt(
        self, table: pd.DataFrame, layout: Layout, *, by_position: bool = False
    ) -> FloatArray | None:
        try:
            returned = self._call(layout.packed(table.copy()))
            return as_array(np.asarray(returned) if by_position else returned, len(table), table.index)
        except MemoryError:
            raise
        except Exception:
            return None
