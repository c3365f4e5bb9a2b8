"""A tree of nested boxes over each stratum, built for all strata at once, a level at a time."""

import numpy as np

from nsm.neighbors.arrays import group_order, offsets_of, ranges, run_starts
from nsm.threads import in_threads

CELL_SIZE = 32
_POINTS_PER_SORT = 1 << 16
_SAMPLE = 16  # points of a node that choose the column to split


class KDForest:
    """Node s is the root of stratum s. Node i has the children ``child[i]`` and ``child[i] + 1``.

    A leaf has ``child`` -1 and is a *cell* of the search. ``cells`` (n_cells, CELL_SIZE) lists
    their points, padded with n. The cells under node i are ``first_cell[i]:last_cell[i]``, and its
    ``size[i]`` remaining points lie between ``low[i]`` and ``high[i]``. A search relies on those
    boxes alone, so the choice of splits affects only its speed.

    Args:
        low, high: (n, columns) the box that each point covers. The last columns are calipers.
        strata: (n,) codes.
        widths: The calipers' widths.
    """

    def __init__(
        self, low: np.ndarray, high: np.ndarray, strata: np.ndarray, widths: np.ndarray
    ) -> None:
        self._point_low, self._point_high = low, high
        offsets = offsets_of(np.append(np.bincount(strata), 0))  # the last root is empty
        self.n_roots = len(offsets) - 1
        order, start, stop = self._grow(group_order(strata), offsets[:-1], offsets[1:], widths)

        leaves = np.flatnonzero((self.child < 0) & (stop > start))
        self.leaves = leaves = leaves[group_order(start[leaves])]
        cell, place = ranges(np.zeros_like(leaves), (stop - start)[leaves])
        self.cells = np.full((len(leaves), CELL_SIZE), len(low))
        self.cells[cell, place] = order
        self._cell_of = np.empty(len(low), np.int32)
        self._cell_of[order] = cell
        self.first_cell, self.last_cell = np.searchsorted(start[leaves], [start, stop])

        self._parent = np.full(len(start), -1)
        self._parent[self.n_roots :] = np.repeat(np.flatnonzero(self.child >= 0), 2)
        self._present = np.append(np.ones(len(low), bool), False)
        self.size = np.zeros(len(start), np.int64)
        self.low = np.full((len(start), low.shape[1]), np.inf)
        self.high = -self.low
        self._refit(np.arange(len(leaves)))

    def remove(self, points: np.ndarray) -> None:
        """Shrink the boxes, so that a search passes over regions that have been used up."""
        self._present[points] = False
        self._refit(_distinct(self._cell_of[points]))

    def roots(self, strata: np.ndarray) -> np.ndarray:
        return np.minimum(strata, self.n_roots - 1)

    def nearest_cells(self, coordinates: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """(n,) a cell near each row of ``coordinates`` (n, columns), by the splits alone."""
        node, rows = self.roots(strata), np.arange(len(strata)) * coordinates.shape[1]
        below = np.where(self.child < 0, np.arange(len(self.child)), self.child)
        for _ in range(self._depth):
            node = below[node] + (coordinates.take(rows + self._column[node]) >= self._cut[node])
        return self.first_cell[node]

    def _grow(
        self, order: np.ndarray, start: np.ndarray, stop: np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split until all nodes fit a cell. Give the points' order and each node's span of it."""
        levels, n_nodes = [], 0
        while len(start):
            n_nodes += len(start)
            child, column = np.full(len(start), -1), np.zeros(len(start), np.int64)
            cut = np.full(len(start), np.inf)
            levels.append((start, stop, child, column, cut))
            large = np.flatnonzero(stop - start > CELL_SIZE)
            if not len(large):
                break
            start, stop = start[large], stop[large]
            child[large] = n_nodes + 2 * np.arange(len(large))
            step = int(np.clip(_POINTS_PER_SORT // (stop - start).mean(), 1, 256))
            splits = in_threads(
                lambda spans: _split(self._point_low, order, *spans, widths),
                [(start[i : i + step], stop[i : i + step]) for i in range(0, len(start), step)],
            )
            column[large], middle = map(np.concatenate, zip(*splits, strict=True))
            cut[large] = self._point_low[order[middle], column[large]]
            start, stop = np.ravel([start, middle], "F"), np.ravel([middle, stop], "F")
        self._depth = len(levels) - 1
        start, stop, self.child, self._column, self._cut = map(
            np.concatenate, zip(*levels, strict=True)
        )
        return order, start, stop

    def _refit(self, cells: np.ndarray) -> None:
        for first in range(0, len(cells), 512):
            part = cells[first : first + 512]
            points, nodes = self.cells[part].T, self.leaves[part]
            absent = ~self._present[points]
            self.size[nodes] = CELL_SIZE - absent.sum(axis=0)
            corners = self._point_low.take(points, axis=0, mode="clip")
            corners[absent] = np.inf
            self.low[nodes] = corners.min(axis=0)
            if self._point_high is not self._point_low:
                corners = self._point_high.take(points, axis=0, mode="clip")
            corners[absent] = -np.inf
            self.high[nodes] = corners.max(axis=0)
        nodes = self.leaves[cells]
        while len(nodes := _distinct(self._parent[nodes[nodes >= self.n_roots]])):
            left = self.child[nodes]
            self.size[nodes] = self.size[left] + self.size[left + 1]
            self.low[nodes] = np.minimum(self.low.take(left, 0), self.low.take(left + 1, 0))
            self.high[nodes] = np.maximum(self.high.take(left, 0), self.high.take(left + 1, 0))


def _distinct(values: np.ndarray) -> np.ndarray:
    values = np.sort(values, kind="stable")  # mostly in order already
    return values[run_starts(values)]


def _split(
    coordinates: np.ndarray,
    order: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    widths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sort each ``order[start:stop]`` by one column, in place. Give the columns and the middles."""
    size, nodes = stop - start, np.arange(len(start))
    spaced = start + (np.arange(_SAMPLE)[:, None] * (size - 1)) // (_SAMPLE - 1)
    sample = coordinates.take(order[spaced], axis=0)
    column = _choose_columns(sample, widths)

    # One sort of 16-bit keys, the node and the coarsened value, serves all nodes. Only the values
    # near the median need telling apart.
    value_bits = 16 - (len(start) - 1).bit_length()
    low, high = np.sort(sample[:, nodes, column], axis=0)[[2, -3]]
    places = ranges(start, size)[1] if (start[1:] > stop[:-1]).any() else slice(start[0], stop[-1])
    points = order[places]
    value = coordinates.take(points * coordinates.shape[1] + np.repeat(column, size))
    value -= np.repeat(low, size)
    value *= np.repeat((2**value_bits - 3) / np.maximum(high - low, 1e-100), size)
    value += 1
    key = np.clip(value, 0, 2**value_bits - 1, out=value).astype(np.uint16)
    key |= np.repeat((nodes << value_bits).astype(np.uint16), size)
    by_key = np.argsort(key, kind="stable")
    order[places], key = points[by_key], key[by_key]

    # Fill the cells, but cut between distinct keys where that is not too lopsided: on a column
    # with few values, the two boxes would otherwise overlap.
    first = offsets_of(size)[:-1]
    half = (size + CELL_SIZE) // (2 * CELL_SIZE) * CELL_SIZE
    before = np.searchsorted(key, key[first + half], "left") - first
    after = np.searchsorted(key, key[first + half], "right") - first
    edge = np.where(np.abs(2 * before - size) <= np.abs(2 * after - size), before, after)
    usable = (after - before > 3) & (np.minimum(edge, size - edge) > size // 32)
    return column, start + np.where(usable, edge, half)


def _choose_columns(sample: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(sample, nodes, columns) -> the widest column of the score, unless a caliper cuts deeper."""
    n_scores = sample.shape[2] - len(widths)
    spread = sample.var(axis=0)[:, :n_scores]
    column = spread.argmax(axis=1)
    if len(widths):
        extent = np.ptp(sample[:, :, n_scores:], axis=0) / np.maximum(widths, 1e-100)
        # A node that is a few widths across has enough admissible points for any query near it.
        cuts = (extent.max(axis=1) > 4) | (spread.max(axis=1) == 0)
        column[cuts] = n_scores + extent[cuts].argmax(axis=1)
    return column
