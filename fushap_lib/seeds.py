"""Random streams that depend on their purpose alone, not on what else runs or in which order."""

import hashlib
import json

import numpy as np


def generator(seed: int, *purpose: str | int) -> np.random.Generator:
    """The stream for one purpose, such as a step and a site's name."""
    digest = hashlib.sha256(json.dumps([int(seed), *purpose]).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest))
