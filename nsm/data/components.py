"""Covariates as a few hundred columns in which Euclidean distance means similarity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nsm.types import Matrix, dense, is_csr

WIDTH = 256
_SVD_WIDTH = 128  # for blocks too wide or sparse for an exact decomposition
_MAX_EXACT_COLUMNS = 1000
_LENGTH_SD = 0.7  # beside rows of norm 1, which vary about as much


class ColumnGroup(NamedTuple):
    """Columns that belong together.

    Attributes:
        columns: Their positions in the covariate matrix.
        same_units: Whether they share a scale, as pixels and an embedding's columns do.
    """

    columns: np.ndarray
    same_units: bool = False


@dataclass(frozen=True)
class _Projection:
    """One block's scaling and principal axes. Only a sparse block has ``idf`` and a length."""

    columns: np.ndarray
    scale: np.ndarray
    idf: np.ndarray | None
    origin: np.ndarray
    axes: np.ndarray
    length_scale: float = 0.0

    def __call__(self, x: Matrix) -> np.ndarray:
        block = x[:, self.columns]
        if self.idf is None:
            return _scaled(block, self.origin, self.scale) @ self.axes
        length = _log_lengths(block, self.scale) * self.length_scale
        return np.column_stack(
            [_unit_rows(_tf_idf(block, self.scale, self.idf) @ self.axes), length]
        )


@dataclass(frozen=True)
class Components:
    """Each block's principal components, by falling variance. Blocks share a total of 1 equally.

    - Columns of one unit keep their relative scales.
    - Other dense columns are divided by their ranges (Gower, 1971). Dividing by SDs would inflate
      an image's border and rare categories.
    - Sparse columns get TF-IDF weights, and rows of length 1, so that the distance is the cosine.
      Their log length is one more column, since the cosine's nearest rows are the long ones.
    """

    projections: tuple[_Projection, ...]
    order: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(
        cls, x: Matrix, blocks: Sequence[ColumnGroup] = (), *, width: int = WIDTH, seed: int = 0
    ) -> "Components":
        """``x`` is (n, D), dense or CSR. With no ``blocks``, all its columns are one."""
        blocks = blocks or [ColumnGroup(np.arange(x.shape[1]))]
        projections = tuple(_fit_block(x, block, width, seed) for block in blocks)
        parts = [projection(x) for projection in projections]
        scales = [
            np.full(part.shape[1], 1 / max(np.sqrt(part.var(axis=0).sum()), 1e-6)) for part in parts
        ]
        joined, scale = np.hstack(parts), np.concatenate(scales)
        variance = joined.var(axis=0) * scale**2
        order = np.argsort(-variance, kind="stable")[:width]
        scale = scale[order] / max(np.sqrt(variance[order].sum()), 1e-6)
        return cls(projections, order, joined.mean(axis=0)[order], scale.astype(np.float32))

    def __call__(self, x: Matrix) -> np.ndarray:
        """(n, D) -> (n, at most width), float32."""
        joined = np.hstack([projection(x) for projection in self.projections])
        return (joined.take(self.order, axis=1) - self.centre) * self.scale


def _fit_block(x: Matrix, block: ColumnGroup, width: int, seed: int) -> _Projection:
    values = x[:, block.columns]
    if is_csr(values) and not block.same_units and values.nnz < 0.3 * np.prod(values.shape):
        present = np.ravel((values != 0).sum(axis=0))
        scale = present / np.ravel(abs(values).sum(axis=0)).clip(1e-300)
        idf = np.log((1 + x.shape[0]) / (1 + present))
        axes = _leading_axes(_tf_idf(values, scale, idf), width, seed)
        length_scale = _LENGTH_SD / max(float(_log_lengths(values, scale).std()), 0.1)
        return _Projection(block.columns, scale, idf, np.empty(0), axes, length_scale)
    values = dense(values)
    ranges = np.ptp(values, axis=0).astype(np.float64)
    if block.same_units or _has_unit_rows(values):
        ranges[:] = ranges.max()
    origin, scale = values.mean(axis=0), 1 / np.where(ranges > 0, ranges, np.inf)
    axes = _leading_axes(_scaled(values, origin, scale), width, seed)
    return _Projection(block.columns, scale, None, origin, axes)


def _has_unit_rows(x: np.ndarray) -> bool:
    """The mark of an embedding that came as plain columns. An empty text's row may be zero."""
    lengths = np.linalg.norm(x, axis=1)
    return bool(np.all((np.abs(lengths - 1) < 0.01) | (lengths == 0)))


def _leading_axes(x: Matrix, width: int, seed: int) -> np.ndarray:
    """Right singular vectors, (D, at most width)."""
    if is_csr(x) or x.shape[1] > _MAX_EXACT_COLUMNS:
        from sklearn.utils.extmath import randomized_svd

        count = min(width, _SVD_WIDTH, *x.shape)
        return np.ascontiguousarray(randomized_svd(x, count, n_iter=2, random_state=seed)[2].T)
    return np.ascontiguousarray(np.linalg.eigh(x.T @ x)[1][:, ::-1][:, :width])


def _scaled(x: Matrix, origin: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return ((dense(x) - origin) * scale).astype(np.float32)


def _tf_idf(x: Matrix, scale: np.ndarray, idf: np.ndarray) -> sparse.csr_array:
    """``sqrt(|x| / its column's mean non-zero value) * idf``, with rows of length 1."""
    from sklearn.preprocessing import normalize

    x = sparse.csr_array(x)
    values = np.sqrt(np.abs(x.data) * scale[x.indices]) * idf[x.indices]
    return normalize(sparse.csr_array((values.astype(np.float32), x.indices, x.indptr), x.shape))


def _log_lengths(x: Matrix, scale: np.ndarray) -> np.ndarray:
    return np.log1p(abs(x) @ scale).astype(np.float32)


def _unit_rows(x: np.ndarray) -> np.ndarray:
    return x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-12)
