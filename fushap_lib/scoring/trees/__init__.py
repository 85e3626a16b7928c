"""Exact scores for trees whose outputs add up."""
