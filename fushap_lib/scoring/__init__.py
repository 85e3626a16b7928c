"""Row scores: the Shapley values of each row's own loss game. Nothing else touches the model."""

from fushap_lib.scoring.choice import make_scorer
from fushap_lib.scoring.libraries import model_features
from fushap_lib.scoring.outcomes import encode_outcome
from fushap_lib.scoring.scorer import Scorer
from fushap_lib.scoring.work import progress

__all__ = ["Scorer", "encode_outcome", "make_scorer", "model_features", "progress"]
