"""Matching without replacement: each unit in turn takes the nearest row that is still free.

The pairs are those of the plain loop, but the searching is done for a batch of units at a time.
Each gets a short list of its nearest free points, and the batch is played through. Units whose
lists ran out get longer ones, and play resumes from the first of them.
"""

from collections.abc import Callable

import numpy as np

from nsm.matching.arrays import ranges, scramble, uniform
from nsm.matching.backends import build_index
from nsm.matching.candidates import TIED, Candidates
from nsm.matching.index import Index
from nsm.matching.line import LineIndex
from nsm.matching.points import Points
from nsm.matching.pool import Pool
from nsm.matching.search import search_distinct
from nsm.matching.ties import sort_ties
from nsm.progress import progress

_SHORTEST_LIST = 4
_BATCH_SIZES = (64, 16_384)
# A search has a fixed cost of about this many list entries.
_ENTRIES_PER_SEARCH = 12_000
_MOST_ENTRIES = 1 << 16
_RAN_OUT, _NO_MATCH = -2, -1


def match_greedily(
    pool: Pool, queries: Points, order: np.ndarray, k: int, backend: str
) -> Candidates:
    """Give every query a first row of the pool, in ``order``, before any gets a second."""
    index = build_index(pool, queries, k, backend, shrinking=True)
    take_turns = (
        ScalarGreedy(index, queries) if isinstance(index, LineIndex) else Greedy(index, queries)
    )
    parts = []
    with progress("Matching", len(order) * k) as advance:
        for round_number in range(k):
            parts.append(take_turns(order, round_number, advance))
            order = parts[-1].query  # a unit that found nothing will find nothing later
            if not len(order):
                break
    return Candidates.join(parts)


class Greedy:
    """Turns for any score and any constraints."""

    def __init__(self, index: Index, queries: Points) -> None:
        self._index, self._pool, self._queries = index, index.pool, queries
        self._free_slots = bytearray(b"\1") * len(self._pool.members)
        self._rows_left = self._pool.counts.copy()
        self._batch_size, self._list_length = 256, _SHORTEST_LIST

    def __call__(
        self, order: np.ndarray, round_number: int, advance: Callable[[float], None]
    ) -> Candidates:
        parts, done = [], 0
        while done < len(order) and 1 in self._free_slots:
            units = order[done : done + self._batch_size]
            salts = scramble(units, self._pool.salt ^ (round_number << 8))
            found, served = self._match_batch(self._queries.take(units), salts)
            parts.append(found.renumbered(units))
            done += served
            advance(served)
        return Candidates.join(parts)

    def _match_batch(self, queries: Points, salts: np.ndarray) -> tuple[Candidates, int]:
        lists = _Lists(self._index, queries, salts)
        size, settled = len(queries), 0
        entry, slot = np.empty(size, np.int64), np.empty(size, np.int64)
        short, length = np.arange(size), self._list_length
        while True:
            lists.fetch(short, length)
            entry[settled:], slot[settled:] = self._play(lists, settled, size)
            ran_out = entry == _RAN_OUT
            if not ran_out.any():
                break
            settled = int(ran_out.argmax())
            undone = slot[settled:]
            np.frombuffer(self._free_slots, np.uint8)[undone[undone >= 0]] = 1
            # Those near the end of their lists are likely to be the next to run out.
            nearly = (entry >= (lists.last - lists.length // 4)[:size]) & ~lists.complete[:size]
            short = settled + np.flatnonzero((ran_out | nearly)[settled:])
            length = max(
                4 * int(lists.length[:size][ran_out].min()), 2 * int(lists.length[settled])
            )
            short = short[lists.length[short] < length]
            # Where a crowd wants the same rows, its tail is better left to the next batch.
            if len(short) > (most := max(1, _MOST_ENTRIES // length)):
                size, short = short[most], short[:most]
                entry, slot = entry[:size], slot[:size]
        unit = np.flatnonzero(entry >= 0)
        point = lists.point[entry[unit]]
        np.subtract.at(self._rows_left, point, 1)
        self._index.remove(point[self._rows_left[point] == 0])
        self._adapt(lists, entry[unit] - lists.first[unit])
        return Candidates(unit, self._pool.members[slot[unit]], lists.distance[entry[unit]]), size

    def _play(self, lists: "_Lists", settled: int, size: int) -> tuple[list[int], list[int]]:
        """Let each unit take the first free slot on its list. Give the entries and the slots."""
        free, find = self._free_slots, self._free_slots.find
        starts, stops, draws = lists.start.data, lists.stop.data, lists.draw.data
        entries, slots = [], []
        for unit, first, last, complete in zip(
            range(settled, size),
            lists.first[settled:size].tolist(),
            lists.last[settled:size].tolist(),
            lists.complete[settled:size].tolist(),
            strict=True,
        ):
            for entry in range(first, last):
                slot, stop = starts[entry], stops[entry]
                if stop - slot > 1:
                    start, place = slot, slot + int(draws[unit] * (stop - slot))
                    if (slot := find(1, place, stop)) < 0 and (slot := find(1, start, place)) < 0:
                        continue
                elif not free[slot]:
                    continue
                free[slot] = 0
                break
            else:
                entry, slot = _NO_MATCH if complete else _RAN_OUT, -1
            entries.append(entry)
            slots.append(slot)
        return entries, slots

    def _adapt(self, lists: "_Lists", depths: np.ndarray) -> None:
        """Larger batches need fewer searches but longer lists. This changes speed, never pairs."""
        if len(depths):
            self._list_length = max(_SHORTEST_LIST, int(1.5 * np.quantile(depths, 0.9)) + 2)
        contested = lists.asked - _SHORTEST_LIST * len(lists.first)
        balance = _ENTRIES_PER_SEARCH * lists.searches / max(contested, 1)
        factor = np.clip(np.sqrt(balance), 0.5, 2)
        self._batch_size = int(np.clip(self._batch_size * factor, *_BATCH_SIZES))
        self._batch_size = min(self._batch_size, max(self._index.batch_size, _BATCH_SIZES[0]))


class _Lists:
    """Unit u's choices are entries ``first[u]:last[u]``; each is a span of one point's slots."""

    def __init__(self, index: Index, queries: Points, salts: np.ndarray) -> None:
        self._index, self._queries, self._salts = index, queries, salts
        self.first, self.last, self.length = np.zeros((3, len(queries)), np.int64)
        self.complete = np.zeros(len(queries), bool)
        self.draw = uniform(salts, 0)
        self.point, self.start, self.stop = np.empty((3, 0), np.int64)
        self.distance = np.empty(0)
        self.asked = self.searches = 0

    def fetch(self, units: np.ndarray, length: int) -> None:
        """Replace these units' lists with their ``length`` nearest free points."""
        pool, queries = self._index.pool, self._queries.take(units)
        distinct, found, source = search_distinct(self._index, queries, length)
        if distinct is not queries:
            offsets = found.offsets(len(distinct))
            query, entries = ranges(offsets[source], np.diff(offsets)[source])
            found = found.take(entries)._replace(query=query)
        found = sort_ties(found, found.tie_starts(), pool, self._salts[units])
        start, stop = pool.spans(queries, found.query, found.point)
        offsets = found.offsets(len(units)) + len(self.point)
        self.first[units], self.last[units], self.length[units] = offsets[:-1], offsets[1:], length
        self.complete[units] = np.diff(offsets) < length
        self.point = np.concatenate([self.point, found.point])
        self.distance = np.concatenate([self.distance, found.distance])
        self.start = np.concatenate([self.start, start])
        self.stop = np.concatenate([self.stop, stop])
        self.asked += len(units) * length
        self.searches += 1


class ScalarGreedy:
    """Turns for a scalar score: step left and right along the sorted points, over used ones."""

    def __init__(self, index: LineIndex, queries: Points) -> None:
        self._index, self._queries = index, queries
        self._position = index.positions(queries)
        self._rows_left = np.where(index.point >= 0, index.pool.counts[index.point], 0)
        # Each place links towards the nearest one on that side that is free, or a stratum's end.
        self._to_left, self._to_right = np.tile(np.arange(len(index.point), dtype=np.int32), (2, 1))

    def __call__(
        self, order: np.ndarray, round_number: int, advance: Callable[[float], None]
    ) -> Candidates:
        parts = []
        for start in range(0, len(order), _BATCH_SIZES[1]):
            units = order[start : start + _BATCH_SIZES[1]]
            parts.append(self._match_batch(units, round_number))
            advance(len(units))
        return Candidates.join(parts)

    def _match_batch(self, units: np.ndarray, round_number: int) -> Candidates:
        index, pool = self._index, self._index.pool
        own = self._queries.score[units, 0]
        values, rows_left = index.values.data, self._rows_left.data
        to_left, to_right = self._to_left.data, self._to_right.data
        reach = min(pool.reach, float(np.finfo(np.float64).max))  # a stratum's ends lie beyond
        draws = uniform(units, pool.salt ^ (round_number << 8)).tolist()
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
            if below > reach:
                place = right if above <= reach else 0
            elif above > reach or above > below * TIED:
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
        return Candidates(units[matched], pool.members[slots], distance)
