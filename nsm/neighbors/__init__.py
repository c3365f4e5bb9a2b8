"""Exact and approximate neighbour search. Arrays in, arrays out."""

from nsm.neighbors.search import measure_recall, nearest

__all__ = ["measure_recall", "nearest"]
