"""Coarsened exact matching: cut each column into bins, and compare units that share all bins."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from nsm.errors import NsmError, counted
from nsm.matching.base import Matcher, Units
from nsm.matching.matches import Matches


class CoarsenedExact(Matcher):
    accepts = ("bins", "exact", "sample_weight")
    remedy = "use fewer bins or fewer columns"

    def describe(self, score: str) -> str:
        return f"coarsened exact matching on {score}"

    def why_unmatched(self) -> str:
        return "in cells of one group"

    def match(self, units: Units) -> Matches:
        if sparse.issparse(units.score):
            raise NsmError(
                "method='cem' cannot coarsen a sparse score. Match on a few dense columns, such as "
                "the neural score, or use method='nearest'."
            )
        cells, bins, notes = np.full(len(units.treated), -1), self.options.bins, []
        if units.eligible.any():
            score = units.score[units.eligible]
            if bins is None:
                bins = default_bins(*score.shape)
                notes.append(f"Each column was cut into at most {bins} bins; 'bins' changes that.")
            cells[units.eligible] = coarsen(score, units.strata[units.eligible], bins)
        matches = Matches.from_sets(cells, units.treated, self.options.estimand)
        return replace(matches, notes=tuple(notes))


def default_bins(n_rows: int, n_columns: int) -> int:
    """Sturges' rule, lowered until there are no more cells than rows, but at least two."""
    sturges = int(np.ceil(np.log2(n_rows))) + 1
    return max(2, min(sturges, int(n_rows ** (1 / n_columns) + 1e-9)))


def coarsen(score: np.ndarray, strata: np.ndarray, bins: int | Sequence[int]) -> np.ndarray:
    """(n,) cell codes. Bins are of equal width; a column with no more values keeps each apart."""
    if np.ndim(bins) and np.shape(bins) != score.shape[1:]:
        raise NsmError(
            f"'bins' has {counted(np.size(bins), 'number')} and the score has "
            f"{counted(score.shape[1], 'column')}. Give one number, or one for each column."
        )
    cells = strata
    for column, count in zip(score.T, np.broadcast_to(bins, score.shape[1]), strict=True):
        values = np.unique(column)
        if len(values) <= count:
            edges = values[1:]
        else:
            edges = np.linspace(values[0], values[-1], count + 1)[1:-1]
        codes = np.searchsorted(edges, column, "right")
        cells = np.unique(cells * (len(edges) + 1) + codes, return_inverse=True)[1]
    return cells
