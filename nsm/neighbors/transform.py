"""Coordinates in which float32 loses little, and a bound on what it does lose."""

import numpy as np

from nsm.neighbors.points import squared_norms

EPSILON32 = float(np.finfo(np.float32).eps)
_SAMPLE = 4096


class Float32Transform:
    """Centre the scores, scale them by a power of two and, on request, rotate to principal axes.

    Transformed distances are ``scale`` times the true ones, up to rounding. Rotation makes the
    bounding boxes of a nearly low-rank score small. A score of few distinct values is not rotated.
    """

    def __init__(self, pool: np.ndarray, queries: np.ndarray, *, rotate: bool) -> None:
        step = (len(pool) + len(queries)) // _SAMPLE + 1
        sample = np.concatenate([pool[::step], queries[::step]])
        self._centre = np.median(sample, axis=0)
        largest = max(pool.max(), -pool.min(), queries.max(), -queries.min(), 1e-100)
        # Squares then stay far from both ends of float32's range.
        self.scale = float(2.0 ** (40 - np.ceil(np.log2(largest))))
        self._axes = None
        if rotate:
            sample = np.clip(sample, *np.quantile(sample, [0.001, 0.999], axis=0))
            n_values = (np.diff(np.sort(sample, axis=0), axis=0) > 0).sum(axis=0)
            if np.median(n_values) > 16:
                covariance = np.atleast_2d(np.cov(sample * self.scale, rowvar=False))
                self._axes = np.linalg.eigh(covariance)[1] * self.scale

    def apply(self, score: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """(n, d) -> (n, d), worked out in float64."""
        transformed: np.ndarray = np.empty(score.shape, dtype)
        step = max(1, 8192 // score.shape[1])  # too small a product for BLAS to start threads
        for start in range(0, len(score), step):
            part = score[start : start + step] - self._centre
            transformed[start : start + step] = (
                part * self.scale if self._axes is None else part @ self._axes
            )
        return transformed

    def errors(self, transformed: np.ndarray, epsilon: float) -> tuple[float, np.ndarray]:
        """Bound the error of a distance from each transformed query, summed from differences.

        Working to ``epsilon``, it is off by at most ``relative * distance + absolute``. Storing
        a point moves it by at most ``epsilon / 2`` times its norm, which is at most the query's
        norm plus the distance; the sum adds ``epsilon / 4`` a column. The rest covers the rotation,
        underflow and the tolerance for ties.
        """
        width = transformed.shape[1]
        rotation = 4 * (width + 2) ** 1.5 * np.finfo(np.float64).eps
        underflow = 1e-18 + 1e-150 * self.scale
        absolute = (2 * epsilon + rotation) * np.sqrt(squared_norms(transformed)) + underflow
        return (width + 8) * epsilon + rotation + 1e-11, absolute
