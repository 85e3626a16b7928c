"""The features of a study, and the players that they form."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from fushap_lib.errors import OptionError
from fushap_lib.options import suggestion

if TYPE_CHECKING:
    from fushap_lib.tables import Given


@dataclass(frozen=True)
class Schema:
    """What is known of the features before any row is read.

    It holds no category's levels: a step learns those from the rows that it reads, so that one site's
    levels cannot change another site's numbers.

    Attributes:
        times: the features that are a "date" or a "duration". The steps hold them as numbers.
        given: a caller's own table. Only scoring reads it, to call the model as its user does.
    """

    features: tuple[str, ...]
    categories: frozenset[str] = frozenset()
    nullable: frozenset[str] = frozenset()
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    times: Mapping[str, str] = field(default_factory=dict)
    given: "Given | None" = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not self.features:
            raise OptionError("There are no features. Name at least one.")
        if twice := _repeated(self.features):
            raise OptionError(f"'features' names {twice} more than once.")
        self.check_names("'nullable'", self.nullable)
        for group, columns in self.groups.items():
            if isinstance(columns, str) or not len(columns):
                raise OptionError(f"The group '{group}' must be a list of one or more features.")
            self.check_names(f"The group '{group}'", columns)
        grouped = [column for columns in self.groups.values() for column in columns]
        if twice := _repeated(grouped):
            raise OptionError(f"{twice} is grouped more than once. A feature can play in one group only.")
        if clash := sorted(set(self.groups) & set(self.features) - set(grouped)):
            raise OptionError(f"The group '{clash[0]}' has the name of a feature outside it. Rename it.")

    def check_names(self, place: str, names: Iterable[str]) -> None:
        """Refuse a name that is no feature."""
        for name in names:
            if name not in self.features:
                hint = suggestion(name, self.features)
                raise OptionError(f"{place} names '{name}', which is not a feature.{hint}")

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The players in the order that the user gave the features: the order of every result."""
        group_of = {column: group for group, columns in self.groups.items() for column in columns}
        return tuple(dict.fromkeys(group_of.get(feature, feature) for feature in self.features))

    @cached_property
    def players(self) -> dict[str, tuple[str, ...]]:
        """Each player's columns. Steps compute in this order, by name, whatever the user's is."""
        return {name: tuple(sorted(self.groups.get(name, (name,)))) for name in sorted(self.labels)}


def _repeated(names: Iterable[str]) -> str:
    return ", ".join(f"'{name}'" for name, count in Counter(names).items() if count > 1)
