"""Full matching: every unit joins a set that has both groups."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from nsm.matching.base import Matcher, Units
from nsm.matching.matches import Matches
from nsm.matching.nearest_neighbour import Nearest
from nsm.matching.optimal import distance_table
from nsm.matching.pairing import arrange_calipers
from nsm.neighbors.points import Points

MAX_OPTIMAL_CELLS = 10_000_000  # treated times controls


class Full(Matcher):
    accepts = ("caliper", "exact", "sample_weight")
    _is_optimal = True

    def describe(self, score: str) -> str:
        if self._is_optimal:
            return f"optimal full matching (Rosenbaum, 1991) on {score}"
        return f"generalised full matching (Sävje, Higgins and Sekhon, 2021) on {score}"

    def match(self, units: Units) -> Matches:
        sides = [np.flatnonzero(units.eligible & side) for side in (units.treated, ~units.treated)]
        self._is_optimal = len(sides[0]) * len(sides[1]) <= MAX_OPTIMAL_CELLS
        if not all(map(len, sides)):
            return Matches.from_weights(np.zeros(len(units.treated)), units.treated)
        sets = _optimal_sets(units, *sides) if self._is_optimal else self._generalised_sets(units)
        note = "The full matching is optimal: no other has less total distance within its sets."
        if not self._is_optimal:
            note = (
                "There are too many rows for optimal full matching, so the generalised form was "
                "used, which builds sets from each unit's nearest neighbour in the other group."
            )
            if units.calipers:
                note += " A caliper limits those neighbours, not every pair in a set."
        return replace(Matches.from_sets(sets, units.treated, self.options.estimand), notes=(note,))

    def _generalised_sets(self, units: Units) -> np.ndarray:
        """Seeds whose pairs do not overlap, closest first. Others join their neighbour's set."""
        pairs = Nearest(replace(self.options, estimand="ate")).match(units)
        unit, match, n = pairs.unit, pairs.match, len(units.treated)
        # Ties in distance are ranked at random, which keeps the rounds below few.
        shuffled = np.random.default_rng(self.options.seed).permutation(len(unit))
        waiting = shuffled[np.argsort(pairs.distance[shuffled], kind="stable")]
        sets = np.full(n, -1)
        while len(waiting):
            first, rank = np.full(n, len(waiting)), np.arange(len(waiting))
            for end in (unit, match):
                np.minimum.at(first, end[waiting], rank)
            seeds = waiting[(first[unit[waiting]] == rank) & (first[match[waiting]] == rank)]
            sets[unit[seeds]] = sets[match[seeds]] = seeds
            waiting = waiting[(sets[unit[waiting]] < 0) & (sets[match[waiting]] < 0)]
        left = sets[unit] < 0
        sets[unit[left]] = sets[match[left]]
        return sets


def _optimal_sets(units: Units, treated: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The least edge cover. The pairs that save most, and nearest neighbours for the rest."""
    values, limits = arrange_calipers(units.calipers, units.score)
    points, n = Points(units.score, units.strata, values), len(units.treated)
    table = distance_table(points.take(treated), points.take(controls), limits)
    table[units.strata[treated, None] != units.strata[controls]] = np.inf
    least = table.min(axis=1), table.min(axis=0)
    with np.errstate(invalid="ignore"):
        extra = table - least[0][:, None] - least[1]
    extra[~np.isfinite(extra)] = np.inf
    # The small bonus makes pairs, and not one large set, out of equal scores.
    bonus = 1e-12 * max(float(table.max(initial=0, where=np.isfinite(table))), 1e-100)
    rows, columns = linear_sum_assignment(np.minimum(extra - bonus, 0))
    kept = extra[rows, columns] < bonus
    edges = [(rows[kept], columns[kept])]
    for side, oriented in enumerate((table, table.T)):
        alone = np.setdiff1d(np.flatnonzero(np.isfinite(least[side])), edges[0][side])
        other = _nearest_in_turn(oriented[alone], least[side][alone])
        edges.append((other, alone) if side else (alone, other))
    first, second = (np.concatenate(ends) for ends in zip(*edges, strict=True))
    graph = sparse.coo_array((np.ones(len(first)), (treated[first], controls[second])), (n, n))
    return connected_components(graph, directed=False)[1]


def _nearest_in_turn(table: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Each row's nearest column. Rows take turns among tied ones, which keeps the weights even."""
    row, column = np.nonzero(table == least[:, None])
    counts = np.bincount(row, minlength=len(table))
    return column[np.cumsum(counts) - counts + np.arange(len(table)) % counts.clip(1)]
