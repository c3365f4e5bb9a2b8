"""Methods of matching, and their weights. Arrays in, arrays out."""

from nsm.matching.base import Caliper, Matcher, MatchOptions, Units
from nsm.matching.matches import Matches
from nsm.matching.units import check_options, common_support, match_units
from nsm.neighbors import measure_recall, nearest

__all__ = [
    "Caliper",
    "MatchOptions",
    "Matcher",
    "Matches",
    "Units",
    "check_options",
    "common_support",
    "match_units",
    "measure_recall",
    "nearest",
]
