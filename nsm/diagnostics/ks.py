"""Weighted Kolmogorov-Smirnov statistics between the treated and the controls."""

from collections.abc import Sequence

import numpy as np

from nsm.neighbors.arrays import run_starts
from nsm.threads import in_threads
from nsm.types import Matrix, is_csr

_FEWEST_TO_BIN = 4096
_BINS = 1 << 15  # with a bit for the group, a bin's number fits 16 bits
_ROWS_PER_CHUNK = 1 << 18


def ks_statistics(x: Matrix, columns: np.ndarray, signed: Sequence[np.ndarray]) -> np.ndarray:
    """(m, columns), under m sets of shares (n,) that are negative for the controls."""
    is_treated = np.logical_or.reduce([shares > 0 for shares in signed])
    stored = x.tocsc() if is_csr(x) else None

    def of_column(column: int) -> list[float]:
        if stored is not None:
            entries = slice(stored.indptr[column], stored.indptr[column + 1])
            values, rows = np.append(stored.data[entries], 0.0), stored.indices[entries]
            # Signed shares sum to zero, so the unstored zeros make one point with the remainder.
            return [_gap(values, np.append(each[rows], -each[rows].sum())) for each in signed]
        values = np.ascontiguousarray(x[:, column], np.float64)
        if len(values) < _FEWEST_TO_BIN:
            return [_gap(values, shares) for shares in signed]
        bins = _bins(values)
        bins += is_treated
        return [_binned_gap(values, bins, shares) for shares in signed]

    each = map if stored is not None else in_threads
    return np.array(list(each(of_column, columns.tolist()))).reshape(-1, len(signed)).T


def _gap(values: np.ndarray, signed: np.ndarray, before: np.ndarray | None = None) -> float:
    """``before`` is, for each value, the sum of the shares of lesser values that were left out."""
    order = np.argsort(values)
    gaps = np.cumsum(signed[order]) + (0 if before is None else before[order])
    return float(np.abs(gaps[run_starts(values[order[::-1]])[::-1]]).max(initial=0))


def _bins(values: np.ndarray) -> np.ndarray:
    """Even numbers that ascend with the values."""
    low, high = np.sort(values[:: len(values) // 1000])[[2, -3]]
    bins = np.empty(len(values), np.uint16)
    for start in range(0, len(values), _ROWS_PER_CHUNK):
        place = values[start : start + _ROWS_PER_CHUNK].clip(low, high)
        place -= low
        place *= (_BINS - 1) / max(high - low, 1e-300)
        bins[start : start + _ROWS_PER_CHUNK] = place
    bins += bins
    return bins


def _binned_gap(values: np.ndarray, bins: np.ndarray, signed: np.ndarray) -> float:
    """Sorts only the bins in which the largest gap can lie. Odd ``bins`` hold the treated."""
    chunks = [slice(at, at + _ROWS_PER_CHUNK) for at in range(0, len(values), _ROWS_PER_CHUNK)]
    totals = np.sum([np.bincount(bins[rows], signed[rows], 2 * _BINS) for rows in chunks], axis=0)
    down, up = totals.reshape(-1, 2).T
    ends = np.cumsum(up + down)
    reached = float(np.abs(ends).max())
    is_open = np.maximum(ends - down, up - ends) > reached * (1 + 1e-12)
    either = np.repeat(is_open, 2)
    rows = np.concatenate([np.flatnonzero(either.take(bins[part])) + part.start for part in chunks])
    before = np.cumsum((up + down) * ~is_open)[bins[rows] // 2]
    return max(reached, _gap(values[rows], signed[rows], before))
