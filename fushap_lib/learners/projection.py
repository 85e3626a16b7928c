"""What a site's own features tell of the outcome model m and of the scores' slopes b."""

import numpy as np
import pandas as pd

from fushap_lib.arrays import ByOutcome, FloatArray, Slopes
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.folds import Folds
from fushap_lib.learners.ridge import cross_fit
from fushap_lib.mean import Sample
from fushap_lib.schema import Schema
from fushap_lib.site import Site

# The features that the model leans on most get curves, and the first of those get products too.
_MOST_CURVED = 24
_MOST_PAIRED = 14


def project(
    b: Slopes,
    m: ByOutcome,
    features: pd.DataFrame,
    complete: Sample,
    target: Sample,
    site: Site,
    schema: Schema,
    rng: np.random.Generator,
) -> tuple[Slopes, ByOutcome, Slopes, ByOutcome]:
    """g ≈ E[b | the site's features] and m_r ≈ E[m | them] on the rows of `features`, then on the site's.

    `features` begins with the complete rows and ends with the target's, on which the models are fitted. No
    row is predicted by a model that saw its cluster.
    """
    training = slice(-target.lines, None)
    reliance = dict(zip(schema.players, b[training].var(axis=0).sum(axis=1), strict=True))
    ranked = [
        column
        for player in sorted(schema.players, key=lambda player: -reliance[player])
        for column in schema.players[player]
        if column in site.features
    ]
    basis = Basis(features[training], ranked, schema)

    def expand(rows: pd.DataFrame) -> list[FloatArray]:
        curves = basis.hinges(rows, ranked[:_MOST_CURVED])
        return [basis.linear(rows), curves, basis.products(rows, ranked[:_MOST_PAIRED], most=_MOST_PAIRED)]

    blocks = expand(features)
    design, widths = np.hstack(blocks), np.cumsum([block.shape[1] for block in blocks]).tolist()
    responses = np.hstack([b.reshape(len(b), -1), m])
    folds = Folds(target, rng)
    models = cross_fit(design[training], responses[training], folds.training, widths)
    shared_folds = folds.assign(complete) if target.name == complete.name else folds.assign(complete, target)
    shared_folds[training] = folds.training
    shared = models.predict(design, shared_folds)
    own = models.predict(np.hstack(expand(site.features)), folds.assign(site.sample))
    k, shape = m.shape[1], (-1, *b.shape[1:])
    return shared[:, :-k].reshape(shape), shared[:, -k:], own[:, :-k].reshape(shape), own[:, -k:]
