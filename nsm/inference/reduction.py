"""Fewer columns for the learners that cannot take thousands."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from nsm.types import Matrix, dense, is_csr

_MAX_EXACT_COLUMNS = 600
_APPROXIMATE_COMPONENTS = 64
_SCREENED_COLUMNS = 150
_LEADING_COMPONENTS = 16
_BAND_RATIO = 3


def _variances(x: Matrix) -> np.ndarray:
    squares = x.multiply(x) if is_csr(x) else x * x
    return (np.ravel(squares.mean(axis=0)) - np.ravel(x.mean(axis=0)) ** 2).clip(1e-12)


@dataclass(frozen=True)
class Whitening:
    """Principal components of variance 1, the leading ones first.

    Attributes:
        band: (d,) codes that are equal where the variances were within a factor of about 3.
    """

    axes: np.ndarray
    centre: np.ndarray
    band: np.ndarray

    @classmethod
    def fit(cls, x: Matrix, seed: int) -> "Whitening":
        if is_csr(x) or x.shape[1] > _MAX_EXACT_COLUMNS:
            from sklearn.utils.extmath import randomized_svd

            variance = _variances(x)
            # Between raw, where common columns' noise swamps the components, and standardised.
            weight = 1 / np.sqrt(variance + np.median(np.append(variance[variance > 1e-12], 1e-12)))
            weighted = (x.multiply(weight).tocsr() if is_csr(x) else x * weight).astype(np.float32)
            count = min(_APPROXIMATE_COMPONENTS, *x.shape)
            axes = (randomized_svd(weighted, count, n_iter=4, random_state=seed)[2] * weight).T
            variance, rotation = linalg.eigh(np.atleast_2d(np.cov(x @ axes, rowvar=False)))
            axes = axes @ rotation
        else:
            variance, axes = linalg.eigh(np.atleast_2d(np.cov(x, rowvar=False)))
        kept = np.flatnonzero(variance > 1e-5 * variance[-1])[::-1]
        axes = (axes[:, kept] / np.sqrt(variance[kept])).astype(np.float32)
        steps = np.log(variance[-1] / variance[kept]) // np.log(_BAND_RATIO)
        centre = (np.ravel(x.mean(axis=0)) @ axes).astype(np.float32)
        return cls(axes, centre, np.unique(steps, return_inverse=True)[1])

    def __call__(self, x: Matrix, width: int | None = None) -> np.ndarray:
        return (x @ self.axes[:, :width] - self.centre[:width]).astype(np.float32, copy=False)


def screening(
    x: Matrix, y: np.ndarray, whitening: Whitening, *, keep_last: int = 0
) -> Callable[[Matrix], np.ndarray]:
    """The leading components, and the columns most tied to what those leave over."""
    last = np.arange(x.shape[1] - keep_last, x.shape[1])
    design = np.column_stack(
        [whitening(x, _LEADING_COMPONENTS), dense(x[:, last]), np.ones(len(y))]
    )
    residual = y - design @ np.linalg.lstsq(design, y)[0]
    evidence = np.abs(x.T @ residual) / np.sqrt(_variances(x) * (residual @ residual) + 1e-300)
    # Keeping only what chance would rarely give stops the selection itself from overfitting.
    best = np.argsort(-evidence, kind="stable")[:_SCREENED_COLUMNS]
    columns = np.union1d(best[evidence[best] > np.sqrt(2 * np.log(x.shape[1])) - 0.5], last)
    # Numbers among dummies or counts may act through curves, which the screening cannot see.
    full = np.flatnonzero(np.ravel((x != 0).mean(axis=0)) > 0.5)
    columns = np.union1d(columns, full) if len(full) <= _SCREENED_COLUMNS else columns
    return lambda x: np.hstack([whitening(x, _LEADING_COMPONENTS), dense(x[:, columns])])
