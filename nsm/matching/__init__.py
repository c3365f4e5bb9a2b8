"""Neighbour search, assignment and weights. Arrays in, arrays out."""

from nsm.matching.matches import Matches
from nsm.matching.options import Caliper, check_options
from nsm.matching.units import common_support, match_units
from nsm.neighbors.search import measure_recall, nearest

__all__ = [
    "Caliper",
    "Matches",
    "check_options",
    "common_support",
    "match_units",
    "measure_recall",
    "nearest",
]
