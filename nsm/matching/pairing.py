"""What the methods that list pairs have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nsm import scratch
from nsm.errors import NsmError
from nsm.matching.base import Caliper, Matcher, Units
from nsm.matching.matches import Matches
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.points import Points
from nsm.neighbors.pool import Limits
from nsm.types import Matrix

#: The groups whose units are given matches; True is the treated.
FOCAL_GROUPS = {"att": (True,), "atc": (False,), "ate": (True, False)}


class PairMatcher(Matcher):
    """Gives each focal group's units matches from the other group."""

    def check(self) -> None:
        if self.options.estimand == "ate" and not self.options.replace:
            raise NsmError(
                "estimand='ate' cannot be combined with replace=False: every unit of both groups "
                "needs a match. Use nearest matching with replacement, or estimate the ATT or ATC."
            )

    @abstractmethod
    def pair(
        self, queries: Points, rows: Points, k: int, limits: Limits, order: np.ndarray | None
    ) -> tuple[Candidates, list[str], float | None]:
        """Up to k ``rows`` for each query; notes; and the recall of an approximate search."""

    def match(self, units: Units) -> Matches:
        values, limits = arrange_calipers(units.calipers, units.score)
        points = Points(units.score, units.strata, values)
        parts, notes, recalls = [], [], []
        for group in FOCAL_GROUPS[self.options.estimand]:
            focal = np.flatnonzero(units.eligible & (units.treated == group))
            others = np.flatnonzero(units.eligible & (units.treated != group))
            if len(focal) and len(others):
                k = min(int(self.options.k), len(others))
                order = None if units.order is None else units.order[focal]
                sides = [scratch.spill_fields(points.take(rows)) for rows in (focal, others)]
                found, said, recall = self.pair(sides[0], sides[1], k, limits, order)
                parts.append(Candidates(focal[found.query], others[found.point], found.distance))
                notes += said
                recalls += [] if recall is None else [(recall, len(focal))]
        recall = sum(r * n for r, n in recalls) / sum(n for _, n in recalls) if recalls else None
        if recall is not None:
            notes.append(
                f"The search was allowed to be approximate. In a sample of units, {recall:.1%} of "
                "the matches were true nearest neighbours."
            )
        pairs = Candidates.join(parts)
        matches = Matches.from_pairs(*pairs, units.treated, disjoint=not self.options.replace)
        return replace(matches, notes=tuple(notes), recall=recall)


def arrange_calipers(calipers: Sequence[Caliper], score: Matrix) -> tuple[np.ndarray, Limits]:
    """Values (n, c) and limits. A caliper on a scalar score just limits the distance."""
    n_rows, max_distance, kept = score.shape[0], np.inf, []
    for caliper in calipers:
        values = np.asarray(caliper.values)
        if score.shape[1] == 1 and np.array_equal(values, score[:, 0]):
            max_distance = min(max_distance, float(caliper.width))
        elif caliper.width < np.inf:
            kept.append((values, float(caliper.width)))
    # A pool merges rows that differ in the last caliper alone, so that is the one with most values.
    kept.sort(key=lambda entry: len(np.unique(entry[0][:: n_rows // 10_000 + 1])))
    columns = np.column_stack([values for values, _ in kept]) if kept else np.empty((n_rows, 0))
    return columns, Limits(np.array([width for _, width in kept]), max_distance)
