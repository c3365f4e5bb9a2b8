"""Units as the search sees them, and the one float64 distance that decides every match."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nsm.errors import NsmError, counted
from nsm.types import Matrix, is_csr

Score: TypeAlias = Matrix  # (n, d) in float64

_LARGEST_VALUE = 1e150  # squares must stay finite
_VALUES_PER_STEP = 1 << 20


@dataclass(frozen=True)
class Points:
    """``score`` (n, d), ``strata`` (n,) codes from 0, and ``calipers`` (n, c) caliper values."""

    score: Score
    strata: np.ndarray
    calipers: np.ndarray

    @classmethod
    def unconstrained(cls, score: Score) -> "Points":
        rows = score.shape[0]
        return cls(score, np.zeros(rows, np.int64), np.empty((rows, 0)))

    def __len__(self) -> int:
        return len(self.strata)

    def take(self, rows: np.ndarray) -> "Points":
        return Points(
            take_rows(self.score, rows), self.strata[rows], take_rows(self.calipers, rows)
        )


def take_rows(matrix: Score, rows: np.ndarray) -> Score:
    """``matrix[rows]``; ``take`` is several times faster on narrow arrays."""
    if is_csr(matrix):
        return matrix[rows]
    return matrix.take(rows, axis=0) if matrix.shape[1] else np.empty((len(rows), 0))


def as_score(values: ArrayLike | Score, name: str) -> Score:
    """Check the values and give them as (n, d) float64, dense or CSR as they came."""
    try:
        if is_csr(values):
            score = _as_csr(values)
        else:
            score = np.asarray(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise NsmError(f"'{name}' must hold numbers only ({error}).") from None
    if score.ndim == 1:
        score = score[:, None]
    if score.ndim != 2 or score.shape[1] == 0:
        raise NsmError(f"'{name}' has shape {score.shape}. Give one row of numbers for each unit.")
    stored = score.data if is_csr(score) else score
    if stored.size and not -_LARGEST_VALUE < stored.min() <= stored.max() < _LARGEST_VALUE:
        bad = ~(np.abs(stored) < _LARGEST_VALUE)
        rows = np.unique(score.tocoo().row[bad] if is_csr(score) else np.nonzero(bad)[0])
        raise NsmError(
            f"'{name}' is missing, infinite or beyond {_LARGEST_VALUE:g} in "
            f"{counted(len(rows), 'row')}, first at position {rows[0]}. Fill or drop those rows."
        )
    return score


def _as_csr(matrix: sparse.csr_array) -> Score:
    if matrix.ndim == 1 or matrix.shape[1] == 1:
        return matrix.toarray().astype(np.float64)
    score = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    score.sum_duplicates()
    score.eliminate_zeros()
    return score


def squared_norms(score: Score) -> np.ndarray:
    """(n, d) -> (n,)."""
    if is_csr(score):
        return score.power(2) @ np.ones(score.shape[1])
    return np.einsum("ij,ij->i", score, score)


def pair_distances(left: Score, rows: np.ndarray, right: Score, others: np.ndarray) -> np.ndarray:
    """Distances from ``left[rows]`` to ``right[others]``, from differences, which cannot cancel."""
    if left.shape[1] == 1:
        return np.abs(left[:, 0][rows] - right[:, 0][others])
    width = max(_row_width(left), _row_width(right))
    step = max(1, _VALUES_PER_STEP // width)
    squared = np.empty(len(rows))
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        squared[part] = squared_norms(take_rows(left, rows[part]) - take_rows(right, others[part]))
    return np.sqrt(squared, out=squared)


def _row_width(score: Score) -> int:
    return score.nnz // max(1, score.shape[0]) + 1 if is_csr(score) else score.shape[1]
