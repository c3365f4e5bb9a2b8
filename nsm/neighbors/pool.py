"""The units to choose from, with identical scores merged so that ties cost no search."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nsm.neighbors.arrays import (
    bisect,
    group_order,
    offsets_of,
    order_within,
    run_starts,
    singletons,
    splitmix64,
    uniform,
)
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.points import Points, pair_distances, take_rows
from nsm.types import is_csr


class Limits(NamedTuple):
    """The calipers' ``widths`` (c,), and ``max_distance``, the greatest distance allowed."""

    widths: np.ndarray
    max_distance: float


NO_LIMITS = Limits(np.empty(0), np.inf)


class Pool:
    """Distinct ``points``; point p stands for the rows ``members[offsets[p]:offsets[p + 1]]``.

    A position in ``members`` is a *slot*. A point's rows share their score, their stratum and all
    caliper values but the last. They are sorted by that last one, so the rows that a query may
    take fill one span of slots; without calipers they lie in a seeded random order.
    """

    def __init__(self, rows: Points, *, seed: int, limits: Limits = NO_LIMITS) -> None:
        self.widths, self.max_distance = limits
        self.seed = seed
        self.members, starts = group_identical(
            Points(rows.score, rows.strata, rows.calipers[:, :-1])
        )
        self.offsets = np.append(np.flatnonzero(starts), len(rows))
        self.counts = np.diff(self.offsets)
        self.has_repeats = len(self.counts) < len(rows)
        self.points = rows
        self.highest = rows.calipers  # points.calipers holds the lowest value of each point's rows
        if self.has_repeats:
            self._order_members(rows, starts)
            self.points = rows.take(self.members[self.offsets[:-1]])
            self.highest = take_rows(rows.calipers, self.members[self.offsets[1:] - 1])
        self._slot_values = rows.calipers[self.members, -1] if len(self.widths) else np.empty(0)
        self.stratum_offsets = offsets_of(np.bincount(self.points.strata))
        self.free = np.ones(len(self), bool)  # cleared once all a point's rows are used up

    def __len__(self) -> int:
        return len(self.counts)

    def constrains(self, queries: Points) -> bool:
        """Whether strata or calipers may keep a point from one of these queries."""
        return len(self.widths) > 0 or len(self.stratum_offsets) > 2 or bool(queries.strata.any())

    @cached_property
    def max_duplicates(self) -> int:
        """The most points that share a score and a stratum, and differ only in caliper values."""
        if len(self.widths) < 2:
            return 1
        _, starts = group_identical(replace(self.points, calipers=np.empty((len(self), 0))))
        return int(np.diff(np.flatnonzero(starts), append=len(self)).max())

    def _order_members(self, rows: Points, starts: np.ndarray) -> None:
        slots = np.flatnonzero(~singletons(starts))
        point, members = np.cumsum(starts[slots]), self.members[slots]
        members = members[order_within(point, uniform(members, self.seed ^ 1))]
        if len(self.widths):
            members = members[order_within(point, rows.calipers[members, -1])]
        self.members[slots] = members

    def stratum_span(self, strata: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each stratum starts and stops, were the points sorted by stratum."""
        offsets = self.stratum_offsets
        return offsets.take(strata, mode="clip"), offsets.take(strata + 1, mode="clip")

    def spans(
        self, queries: Points, query: np.ndarray, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each pair, the start and stop of the point's slots within the last caliper."""
        start, stop = self.offsets[point], self.offsets[point + 1]
        if self.has_repeats and len(self.widths):
            mixed = np.flatnonzero(self.points.calipers[point, -1] < self.highest[point, -1])
            within = (self._slot_values, start[mixed], stop[mixed])
            value, width = queries.calipers[query[mixed], -1], self.widths[-1]
            start[mixed] = bisect(*within, value, -width)
            stop[mixed] = bisect(*within, value, np.nextafter(width, np.inf))
        return start, stop

    def admits(self, queries: Points, query: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Mark the pairs whose point is free and has a row within the calipers. Broadcasts."""
        allowed = self.free[point] & np.ones(query.shape, bool)
        for column, width in enumerate(self.widths):
            value = queries.calipers[:, column][query]
            gap = self.points.calipers[:, column][point] - value
            allowed &= gap <= width
            if self.has_repeats:
                gap = self.highest[:, column][point] - value
            allowed &= gap >= -width
        if self.has_repeats and len(self.widths):
            check = allowed & (self.counts[point] > 1)
            query, point = np.broadcast_arrays(query, point)
            start, stop = self.spans(queries, query[check], point[check])
            allowed[check] = stop > start
        return allowed

    def measure(self, queries: Points, query: np.ndarray, point: np.ndarray) -> Candidates:
        """The admissible ones among pairs from the same stratum, with their exact distances."""
        allowed = self.admits(queries, query, point)
        if not allowed.all():
            entries = np.flatnonzero(allowed)
            query, point = query[entries], point[entries]
        distance = pair_distances(queries.score, query, self.points.score, point)
        return Candidates(query, point, distance).take(distance <= self.max_distance)


def distinct_queries(pool: Pool, queries: Points) -> tuple[Points, np.ndarray]:
    """The queries to search, and (n,) which of them stands for each; merged if most are repeats."""
    source = np.arange(len(queries))
    if 2 * len(pool) >= len(pool.members):
        return queries, source
    order, starts = group_identical(queries)
    source[order] = np.cumsum(starts) - 1
    return queries.take(order[starts]), source


def group_identical(rows: Points) -> tuple[np.ndarray, np.ndarray]:
    """An order (n,) that brings identical rows together, and a mask of where each group starts.

    If all rows differ, they keep their order. Rows are compared in full before they are merged,
    so a collision of fingerprints can only leave a group in two parts.
    """
    if not is_csr(rows.score):  # rows that differ in a few columns need no more work
        few = replace(rows, score=rows.score[:, :: rows.score.shape[1] // 3 + 1])
        if run_starts(np.sort(_fingerprints(few))).all():
            return np.arange(len(rows)), np.ones(len(rows), bool)
    fingerprint = _fingerprints(rows)
    order = group_order((fingerprint >> np.uint64(32)).astype(np.uint32))
    fingerprint = fingerprint[order]
    starts = run_starts(fingerprint >> np.uint64(32))
    shared = np.flatnonzero(~singletons(starts))
    by_rest = group_order(
        np.cumsum(starts[shared]), group_order(fingerprint[shared].astype(np.uint32))
    )
    order[shared] = order[shared[by_rest]]
    starts[shared] = run_starts(fingerprint[shared[by_rest]])
    repeats = np.flatnonzero(~starts)
    row, before = order[repeats], order[repeats - 1]
    starts[repeats] = (
        (pair_distances(rows.score, row, rows.score, before) > 0)
        | (rows.strata[row] != rows.strata[before])
        | (take_rows(rows.calipers, row) != take_rows(rows.calipers, before)).any(axis=1)
    )
    return (np.arange(len(rows)) if starts.all() else order), starts


def _fingerprints(rows: Points) -> np.ndarray:
    score, columns = rows.score, list(rows.calipers.T)
    fingerprint = rows.strata.astype(np.uint64)
    if is_csr(score):
        running = np.zeros(score.nnz + 1, np.uint64)
        np.cumsum(splitmix64(score.indices, score.data.view(np.uint64)), out=running[1:])
        fingerprint += np.diff(running[score.indptr])
    else:
        columns += list(score.T)
    for column in columns:
        fingerprint = splitmix64(fingerprint, (column + 0.0).view(np.uint64))  # -0.0 becomes 0.0
    return fingerprint
