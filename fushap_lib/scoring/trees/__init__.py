"""Exact scores for trees whose outputs add up."""

from fushap_lib.scoring.trees.forest import Forest
from fushap_lib.scoring.trees.path import TreePlan, Trees
from fushap_lib.scoring.trees.readers import read_forest

__all__ = ["Forest", "TreePlan", "Trees", "read_forest"]
