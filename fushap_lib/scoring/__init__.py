"""Row scores: the Shapley values of each row's own loss game. Nothing else touches the model.

The names below load on first use, so that the list of model libraries can be read without numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fushap_lib.scoring.choice import make_scorer
    from fushap_lib.scoring.labels import encode_outcome
    from fushap_lib.scoring.libraries import model_features
    from fushap_lib.scoring.scorer import Scorer
    from fushap_lib.scoring.work import progress

__all__ = ["Scorer", "encode_outcome", "make_scorer", "model_features", "progress"]
_MODULES = dict(zip(__all__, ["scorer", "labels", "choice", "libraries", "work"], strict=True))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
