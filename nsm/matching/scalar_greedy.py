"""Greedy matching on a scalar score: step left and right in sorted order, past used points."""

import numpy as np

from nsm.neighbors.arrays import uniform
from nsm.neighbors.candidates import TIED, Candidates
from nsm.neighbors.points import Points
from nsm.neighbors.sorted_index import SortedIndex


class ScalarGreedy:
    """For a pool without calipers, other than one on the score itself."""

    batch_size = 16_384

    def __init__(self, index: SortedIndex, queries: Points) -> None:
        self._index, self._queries = index, queries
        self._position = index.positions(queries)
        self._rows_left = np.where(index.point >= 0, index.pool.counts[index.point], 0)
        # Each place links towards the nearest one on that side that is free, or a stratum's end.
        self._to_left, self._to_right = np.tile(np.arange(len(index.point), dtype=np.int32), (2, 1))

    def take(self, units: np.ndarray, unit_seeds: np.ndarray) -> tuple[Candidates, int]:
        """Give each unit its nearest free row. Also say how many units were processed."""
        index, pool = self._index, self._index.pool
        own = self._queries.score[units, 0]
        values, rows_left = index.values.data, self._rows_left.data
        to_left, to_right = self._to_left.data, self._to_right.data
        # A stratum's ends lie beyond.
        max_distance = min(pool.max_distance, float(np.finfo(np.float64).max))
        draws = uniform(unit_seeds, 0).tolist()
        places, ranks = [], []
        for value, right, draw in zip(
            own.tolist(), self._position[units].tolist(), draws, strict=True
        ):
            left = right - 1
            while (link := to_left[left]) != left:
                to_left[left] = left = to_left[link]
            while (link := to_right[right]) != right:
                to_right[right] = right = to_right[link]
            below, above = value - values[left], values[right] - value
            if below > max_distance:
                place = right if above <= max_distance else 0
            elif above > max_distance or above > below * TIED:
                place = left
            elif below > above * TIED:
                place = right
            else:
                goes_left = draw * (rows_left[left] + rows_left[right]) < rows_left[left]
                place = left if goes_left else right
            rank = 0
            if place:
                rows_left[place] = rank = rows_left[place] - 1
                if not rank:
                    to_left[place], to_right[place] = place - 1, place + 1
            places.append(place)
            ranks.append(rank)
        taken = np.array(places)
        matched = np.flatnonzero(taken)
        taken = taken[matched]
        slots = pool.offsets[index.point[taken]] + np.array(ranks)[matched]
        distance = np.abs(own[matched] - index.values[taken])
        return Candidates(matched, pool.members[slots], distance), len(units)
