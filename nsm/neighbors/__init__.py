"""Exact and approximate neighbour search. Arrays in, arrays out."""

from nsm.neighbors.recall import measure_recall
from nsm.neighbors.search import nearest

__all__ = ["measure_recall", "nearest"]
