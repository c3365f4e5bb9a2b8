"""Matching without replacement: each unit in turn takes the nearest row that is still free.

The pairs are those of the plain loop, but the searching is done for a batch of units at a time.
Each gets a short list of its nearest free points, and the batch is assigned in order. Units whose
lists are exhausted get longer ones, and assignment resumes from the first. The sizes of batches and
lists adapt to the data; they change the speed, never the pairs.
"""

import numpy as np

from nsm.matching.scalar_greedy import ScalarGreedy
from nsm.neighbors.arrays import ranges, splitmix64, uniform
from nsm.neighbors.backends import build_index
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.index import Index
from nsm.neighbors.points import Points
from nsm.neighbors.pool import Pool, distinct_queries
from nsm.neighbors.sorted_index import SortedIndex
from nsm.neighbors.ties import sort_ties
from nsm.progress import progress
from nsm.threads import in_threads, thread_count

_SHORT_LIST = 4
_LONG_LIST = 20
_ENTRIES_PER_SEARCH = 16_000  # enough to outweigh a search's fixed cost
_QUERIES_PER_THREAD = 400
_EXHAUSTED, _NO_MATCH = -2, -1


def match_greedily(
    pool: Pool, queries: Points, order: np.ndarray, k: int, backend: str
) -> Candidates:
    """Give every query a first row of the pool, in ``order``, before any gets a second."""
    index = build_index(pool, queries, k, backend, removes_points=True)
    greedy = (
        ScalarGreedy(index, queries)
        if isinstance(index, SortedIndex)
        else BatchGreedy(index, queries)
    )
    rounds, rows_left = [], len(pool.members)
    with progress("Matching", len(order) * k) as advance:
        for round_number in range(k):
            parts, done = [], 0
            while done < len(order) and rows_left:
                units = order[done : done + greedy.batch_size]
                found, served = greedy.take(
                    units, splitmix64(units, pool.seed ^ (round_number << 8))
                )
                parts.append(found.renumbered(units))
                done, rows_left = done + served, rows_left - len(found.query)
                advance(served)
            rounds.append(Candidates.join(parts))
            order = rounds[-1].query  # a unit that found nothing will find nothing later
            if not len(order):
                break
    return Candidates.join(rounds)


class BatchGreedy:
    """Greedy matching for any score and any constraints."""

    def __init__(self, index: Index, queries: Points) -> None:
        self._index, self._pool, self._queries = index, index.pool, queries
        # By slot; see _Lists.single_slot.
        self._free = bytearray(b"\1") * (len(self._pool.members) + 1)
        self._rows_left = self._pool.counts.copy()
        self.batch_size = min(256, index.batch_size)
        # A unit whose short list runs out is *contended*. This is how far down its list it has to
        # go for each contended unit ahead of it: 1 if they all want the same rows.
        self._contention = 0.1
        self._all_contended = index.scans_everything

    def take(self, units: np.ndarray, unit_seeds: np.ndarray) -> tuple[Candidates, int]:
        """Give the first units their nearest free rows. Also say how many were processed."""
        lists = _Lists(self._index, self._queries.take(units), unit_seeds)
        entry, slot = np.full(len(units), _EXHAUSTED), np.full(len(units), -1)
        if not self._all_contended:
            lists.fetch(np.arange(len(units)), np.full(len(units), _SHORT_LIST))
            self._assign(lists, entry, slot, 0)
        contended = short = np.flatnonzero(entry == _EXHAUSTED)
        lengths = _LONG_LIST + (self._contention * np.arange(len(short))).astype(np.int64)
        while len(short):
            undone = slot[short[0] :]
            np.frombuffer(self._free, np.uint8)[undone[undone >= 0]] = 1
            # Units beyond _ENTRIES_PER_SEARCH list entries wait for the next batch.
            fit = max(1, int(np.searchsorted(np.cumsum(lengths), _ENTRIES_PER_SEARCH)))
            if fit < len(short):
                entry, slot = entry[: short[fit]], slot[: short[fit]]
            lists.fetch(short[:fit], lengths[:fit])
            self._assign(lists, entry, slot, int(short[0]))
            short = self._needing_longer_lists(lists, entry)
            # A search for few units is mostly fixed cost, so their lists can be longer.
            lengths = 3 * lists.length[short] + 1000 // (len(short) + 16)

        unit = np.flatnonzero(entry >= 0)
        point = lists.point[entry[unit]]
        np.subtract.at(self._rows_left, point, 1)
        self._index.remove(point[self._rows_left[point] == 0])
        self._adapt(
            entry - lists.first[: len(entry)], contended[contended < len(entry)], len(units)
        )
        found = Candidates(unit, self._pool.members[slot[unit]], lists.distance[entry[unit]])
        return found, len(entry)

    def _assign(
        self, lists: "_Lists", entries: np.ndarray, slots: np.ndarray, settled: int
    ) -> None:
        """From unit ``settled`` on, let each take the first free slot on its list."""
        free, find, shared = self._free, self._free.find, len(self._free) - 1
        single_slots, starts, stops = lists.single_slot.data, lists.start.data, lists.stop.data
        firsts, lasts, draws = lists.first.data, lists.last.data, lists.draw.data
        entry_of, slot_of, complete = entries.data, slots.data, lists.complete.data
        for unit in range(settled, len(entries)):
            for entry in range(firsts[unit], lasts[unit]):
                if not free[slot := single_slots[entry]]:
                    continue
                if slot == shared:
                    start, stop = starts[entry], stops[entry]
                    place = start + int(draws[unit] * (stop - start))
                    if (slot := find(1, place, stop)) < 0 and (slot := find(1, start, place)) < 0:
                        continue
                free[slot] = 0
                break
            else:
                entry, slot = _NO_MATCH if complete[unit] else _EXHAUSTED, -1
            entry_of[unit], slot_of[unit] = entry, slot

    @staticmethod
    def _needing_longer_lists(lists: "_Lists", entry: np.ndarray) -> np.ndarray:
        """Units with exhausted lists, and later ones that have used two thirds of theirs."""
        exhausted, size = entry == _EXHAUSTED, len(entry)
        nearly = (entry >= (lists.last - lists.length // 3)[:size]) & ~lists.complete[:size]
        return np.flatnonzero((exhausted | nearly) & np.logical_or.accumulate(exhausted))

    def _adapt(self, depth: np.ndarray, contended: np.ndarray, offered: int) -> None:
        served = len(depth)
        self._all_contended = self._index.scans_everything or (depth >= _SHORT_LIST).mean() > 0.4
        if len(contended) > _LONG_LIST:
            needed = (depth[contended] - _LONG_LIST / 2) / (np.arange(len(contended)) + _LONG_LIST)
            self._contention = float(np.clip(3 * np.quantile(needed, 0.9), 0, 1))
        wanted = served + served // 8 + 8 if served < offered else 2 * served
        self.batch_size = min(wanted, self._index.batch_size)


class _Lists:
    """Unit u's choices are entries ``first[u]:last[u]``, each a span ``start:stop`` of slots.

    ``single_slot`` is the slot of a span of one, or else an extra slot that is always free, so
    that passing over a used row takes a single look-up.
    """

    def __init__(self, index: Index, queries: Points, unit_seeds: np.ndarray) -> None:
        self._index, self._queries, self._unit_seeds = index, queries, unit_seeds
        self.first, self.last, self.length = np.zeros((3, len(queries)), np.int64)
        self.complete = np.zeros(len(queries), bool)
        self.draw = uniform(unit_seeds, 0)
        self.point, self.start, self.stop, self.single_slot = np.empty((4, 0), np.int64)
        self.distance = np.empty(0)

    def fetch(self, units: np.ndarray, lengths: np.ndarray) -> None:
        """Replace these units' lists with that many of their nearest free points."""
        pool, queries = self._index.pool, self._queries.take(units)
        distinct, source = distinct_queries(pool, queries)
        longest = np.zeros(len(distinct), np.int64)
        np.maximum.at(longest, source, lengths)
        found = self._search(distinct, longest)
        if distinct is not queries:
            offsets = found.offsets(len(distinct))
            query, entries = ranges(offsets[source], np.diff(offsets)[source])
            found = found.take(entries)._replace(query=query)
        found = sort_ties(found, found.tie_starts(), pool, self._unit_seeds[units])
        start, stop = pool.spans(queries, found.query, found.point)
        offsets = found.offsets(len(units)) + len(self.point)
        self.first[units], self.last[units], self.length[units] = offsets[:-1], offsets[1:], lengths
        self.complete[units] = np.diff(offsets) < longest[source]
        self.point = np.concatenate([self.point, found.point])
        self.distance = np.concatenate([self.distance, found.distance])
        self.start = np.concatenate([self.start, start])
        self.stop = np.concatenate([self.stop, stop])
        self.single_slot = np.where(self.stop - self.start > 1, len(pool.members), self.start)

    def _search(self, queries: Points, lengths: np.ndarray) -> Candidates:
        n_parts = min(thread_count(), len(queries) // _QUERIES_PER_THREAD)
        if n_parts < 2 or not self._index.use_threads:
            return self._index.search_each(queries, lengths)

        def search(rows: np.ndarray) -> Candidates:
            return self._index.search_each(queries.take(rows), lengths[rows]).renumbered(rows)

        parts = np.array_split(np.arange(len(queries)), n_parts)
        return Candidates.join(list(in_threads(search, parts)))
