"""What a model tells of its features before any row is scored, for drafting and checking a study."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from fushap_lib.errors import ModelError
from fushap_lib.scoring.labels import plain
from fushap_lib.scoring.libraries import adapt
from fushap_lib.scoring.model import inputs_of


class ModelFacts:
    """`init`, `check` and `run` all ask this, and so agree. With no model, it tells nothing."""

    def __init__(self, model: object = None) -> None:
        self._adapter = adapt(model)

    @property
    def classes(self) -> list[Any]:
        return [plain(label) for label in self._adapter.classes()]

    def features(self, header: Sequence[str] = ()) -> list[str]:
        """Those that it names and reads, spelled as in a file's header."""
        unread = self._adapter.unread()
        return [name for name in self._adapter.names(header) or () if name not in unread]

    def categories(self, features: Sequence[str]) -> dict[str, tuple[Any, ...]]:
        """The features that it takes as categories, with their levels if it kept them."""
        with suppress(ModelError):  # the files then tell
            found = self._adapter.levels(
                self._adapter.names(features) or inputs_of(self._adapter, features), {}
            )
            writable = (str, int, float)
            return {
                n: own.values for n, own in found.items() if all(isinstance(v, writable) for v in own.values)
            }
        return {}

    def check(self, features: Sequence[str]) -> None:
        """Refuse features that scoring would refuse."""
        inputs_of(self._adapter, features)
