"""Which of a site's rows have gaps, and which of those are left out."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from data_contracts.readers.cells import Mask
from data_contracts.report import Note
from data_contracts.study.contract import Contract
from data_contracts.words import counted


class Gaps:
    """Masks over a site's rows.

    Attributes:
        by_column: the gaps of each column that is not nullable, and `incomplete` the rows with any of them.
        blank: the rows with no value in any feature.
        left_out: the rows that do not count, and `spare` those that `gaps: use` would keep.
    """

    def __init__(self, contract: Contract, empty: Mapping[str, Mask], rows: int) -> None:
        def in_any(masks: Iterable[Mask]) -> Mask:
            found: Mask = np.logical_or.reduce([np.zeros(rows, dtype=bool), *masks])
            return found

        terms = [term for term in contract.terms if term.name in empty]
        self.by_column = {term.name: empty[term.name] for term in terms if not term.nullable}
        self.incomplete = in_any(self.by_column.values())
        self.blank = ~in_any(~empty[term.name] for term in terms if term.part == "feature")
        needed = {t.name: empty[t.name] for t in terms if t.part != "feature" or t.name == contract.cluster}
        unusable = self.blank | in_any(needed.values())
        # Nullable features let a blank row through. With an outcome it is somebody's; without, nobody's.
        nobodys = self.blank & (contract.role == "target")
        self.left_out: Mask = unusable if contract.uses_gaps else self.incomplete | nobodys
        self.spare: Mask = self.left_out & ~unusable
        self._reasons = needed if contract.uses_gaps else self.by_column

    @property
    def kept_incomplete(self) -> int:
        return int((self.incomplete & ~self.left_out).sum())

    def notes(self) -> Iterator[Note]:
        for name, mask in self._reasons.items():
            if count := int(mask.sum()):
                message = f"{counted(count, 'row')} with a gap in '{name}'"
                yield Note(kind="dropped", column=name, count=count, message=message)
        if count := int((self.blank & self.left_out).sum()):
            message = f"{counted(count, 'row')} with no value in any feature"
            yield Note(kind="dropped", count=count, message=message)
        if count := self.kept_incomplete:
            message = f"{counted(count, 'row')} with a gap, kept by `gaps: use`"
            yield Note(kind="detected", count=count, message=message)
