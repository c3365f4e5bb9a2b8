"""Column summaries of dense, memory-mapped or sparse covariates, in bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nsm.errors import NsmError, counted
from nsm.types import Matrix

_CELLS_PER_CHUNK = 1 << 17


class Group(NamedTuple):
    """The rows of one arm that carry weight, and their weights, which sum to 1."""

    rows: np.ndarray
    shares: np.ndarray


class Moments(NamedTuple):
    """Weighted summaries of each column, all (D,). A constant column's are exact."""

    mean: np.ndarray
    variance: np.ndarray
    binary: np.ndarray


def as_matrix(x: Matrix, name: str = "x") -> Matrix:
    """``x`` as (n, D): CSR if it is sparse, and otherwise not copied."""
    if sparse.issparse(x):
        x = sparse.csr_array(x, dtype=np.float64)
        if not x.has_canonical_format:
            x = x.copy()
            x.sum_duplicates()
        return x
    x = np.asarray(x)
    if x.ndim not in (1, 2):
        raise NsmError(f"{name} must have one row per unit, but its shape is {x.shape}.")
    return x[:, None] if x.ndim == 1 else x


def as_treated(treated: ArrayLike, n: int) -> np.ndarray:
    """The treatment as a mask, (n,), with both arms present."""
    values = np.asarray(treated)
    if values.shape != (n,):
        raise NsmError(f"treated has shape {values.shape}, but the data has {counted(n, 'row')}.")
    if values.dtype != bool and not np.isin(values, (0, 1)).all():
        raise NsmError("treated must hold only 0 and 1, or False and True.")
    mask = values.astype(bool)
    if mask.all() or not mask.any():
        raise NsmError("Comparing the groups needs both treated units and controls.")
    return mask


def as_weights(weights: ArrayLike, n: int) -> np.ndarray:
    values = np.asarray(weights, dtype=np.float64)
    if values.shape != (n,):
        raise NsmError(f"weights has shape {values.shape}, but the data has {counted(n, 'row')}.")
    if not np.isfinite(values).all() or (values < 0).any():
        raise NsmError("weights must be finite and not negative.")
    return values


def arms(treated: ArrayLike, weights: ArrayLike | None, n: int) -> tuple[Group, Group]:
    """The treated and the control group. Without weights, every unit counts once."""
    mask = as_treated(treated, n)
    values = np.ones(n) if weights is None else as_weights(weights, n)
    groups = []
    for label, members in (("treated unit", mask), ("control", ~mask)):
        rows = np.flatnonzero(members & (values > 0))
        if not len(rows):
            raise NsmError(f"No {label} has a positive weight, so there is nothing to compare.")
        groups.append(Group(rows, values[rows] / values[rows].sum()))
    return groups[0], groups[1]


def row_chunks(n_rows: int, width: int) -> Iterator[slice]:
    step = max(16, _CELLS_PER_CHUNK // max(width, 1))
    return (slice(start, start + step) for start in range(0, n_rows, step))


def take_rows(x: Matrix, rows: np.ndarray) -> Matrix:
    """A float64 copy of some rows, sparse if ``x`` is."""
    if sparse.issparse(x):
        return x[rows]
    # Gathering along the contiguous axis is several times faster.
    taken = x.T.take(rows, axis=1).T if x.flags.f_contiguous else x[rows]
    return taken.astype(np.float64, copy=False)


def weighted_sums(x: Matrix, weights: np.ndarray) -> np.ndarray:
    """``weights @ x`` in float64: (m, n) by (n, D) gives (m, D)."""
    if sparse.issparse(x):
        return check_finite(np.asarray(weights @ x))
    total = np.zeros((len(weights), x.shape[1]))
    for chunk in row_chunks(*x.shape):
        total += weights[:, chunk] @ x[chunk].astype(np.float64, copy=False)
    return check_finite(total)


def signed_shares(groups: tuple[Group, Group], n: int) -> np.ndarray:
    """Weights, (n,), under which a sum is the treated mean minus the control mean."""
    signed = np.zeros(n)
    signed[groups[0].rows] = groups[0].shares
    signed[groups[1].rows] = -groups[1].shares
    return signed


def check_finite(summary: np.ndarray) -> np.ndarray:
    if not np.isfinite(summary).all():
        column = np.argwhere(~np.isfinite(summary))[0][-1]
        raise NsmError(
            f"Column {column} (counting from 0) has missing or infinite values. Fill them first."
        )
    return summary


def column_ranges(x: Matrix, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each column among some rows, each (D,)."""
    if sparse.issparse(x):
        return _sparse_ranges(x[rows])
    low, high = np.full(x.shape[1], np.inf), np.full(x.shape[1], -np.inf)
    for chunk in row_chunks(len(rows), x.shape[1]):
        block = take_rows(x, rows[chunk])
        low, high = np.minimum(low, block.min(axis=0)), np.maximum(high, block.max(axis=0))
    return low, high


def moments(x: Matrix, group: Group) -> Moments:
    """Means and variances. The variance is the unbiased one for reliability weights."""
    summarise = _sparse_moments if sparse.issparse(x) else _dense_moments
    with np.errstate(invalid="ignore"):
        mean, spread, binary = summarise(x, group)
    if len(group.rows) == 1:
        return Moments(check_finite(mean), np.full_like(mean, np.nan), binary)
    correction = 1 - group.shares @ group.shares
    return Moments(check_finite(mean), np.maximum(spread, 0) / correction, binary)


def _dense_moments(x: np.ndarray, group: Group) -> Moments:
    # Measuring from one of the rows keeps the precision of dates and other large values.
    origin = take_rows(x, group.rows[:1])[0]
    first, second = np.zeros((2, x.shape[1]))
    binary = (origin == 0) | (origin == 1)
    for chunk in row_chunks(len(group.rows), x.shape[1]):
        block = take_rows(x, group.rows[chunk])
        if binary.any():
            binary &= ((block == 0) | (block == 1)).all(axis=0)
        block -= origin
        first += group.shares[chunk] @ block
        second += group.shares[chunk] @ np.square(block, out=block)
    return Moments(origin + first, second - first**2, binary)


def _sparse_moments(x: Matrix, group: Group) -> Moments:
    part = x[group.rows]
    shares = np.repeat(group.shares, np.diff(part.indptr))

    def by_column(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(part.indices, values, minlength=x.shape[1])

    low, high = _sparse_ranges(part)
    mean = np.where(low == high, low, by_column(shares * part.data))
    share_of_zeros = np.where(by_column(None) == len(group.rows), 0, 1 - by_column(shares))
    spread = by_column(shares * (part.data - mean[part.indices]) ** 2) + share_of_zeros * mean**2
    return Moments(mean, spread, by_column((part.data != 0) & (part.data != 1)) == 0)


def _sparse_ranges(part: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    has_zeros = np.bincount(part.indices, minlength=part.shape[1]) < part.shape[0]
    low, high = np.where(has_zeros, 0, np.inf), np.where(has_zeros, 0, -np.inf)
    np.minimum.at(low, part.indices, part.data)
    np.maximum.at(high, part.indices, part.data)
    return low, high
