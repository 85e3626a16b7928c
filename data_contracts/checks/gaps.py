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
        weightless: the rows of weight zero. They stand for nobody, so their gaps do not count.
        left_out: the rows that do not count, and `spare` those that `gaps: use` would keep.
    """

    def __init__(self, contract: Contract, empty: Mapping[str, Mask], weightless: Mask) -> None:
        def in_any(masks: Iterable[Mask]) -> Mask:
            found: Mask = np.logical_or.reduce([np.zeros_like(weightless), *masks])
            return found

        self.weightless, self._weight = weightless, contract.weight
        terms = [term for term in contract.terms if term.name in empty and term.part != "weight"]
        empty = {term.name: empty[term.name] & ~weightless for term in terms}
        self.by_column = {term.name: empty[term.name] for term in terms if not term.nullable}
        self.incomplete = in_any(self.by_column.values())
        self.blank = ~in_any(~empty[term.name] for term in terms if term.part == "feature")
        needed = {t.name: empty[t.name] for t in terms if t.part != "feature" or t.name == contract.cluster}
        unusable = self.blank | weightless | in_any(needed.values())
        # Nullable features let a blank row through. With an outcome it is somebody's; without, nobody's.
        nobodys = self.blank & (contract.role == "target")
        self.left_out: Mask = unusable if contract.uses_gaps else self.incomplete | nobodys | weightless
        self.spare: Mask = self.left_out & ~unusable
        self._reasons = needed if contract.uses_gaps else self.by_column

    @property
    def kept_incomplete(self) -> int:
        return int((self.incomplete & ~self.left_out).sum())

    def share(self, mask: Mask) -> float:
        """Of the rows that stand for somebody."""
        return float(mask.sum() / max((~self.weightless).sum(), 1))

    def notes(self) -> Iterator[Note]:
        if count := int(self.weightless.sum()):
            message = f"{counted(count, 'row')} of weight zero in '{self._weight}'"
            yield Note(kind="dropped", column=self._weight, count=count, message=message)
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
