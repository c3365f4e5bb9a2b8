"""Coordinates in which float32 loses little, and a bound on what it does lose."""

import numpy as np

from nsm.matching.points import squared_norms

EPSILON32 = float(np.finfo(np.float32).eps)
_SAMPLE = 4096


class Frame:
    """Centre the scores, scale them by a power of two and, on request, turn them to their axes.

    Distances in the frame are ``scale`` times the true ones, up to rounding. Turning lets boxes
    fit a nearly low-rank score. A score of few distinct values fits best as it is.
    """

    def __init__(self, pool: np.ndarray, queries: np.ndarray, *, turn: bool) -> None:
        step = (len(pool) + len(queries)) // _SAMPLE + 1
        sample = np.concatenate([pool[::step], queries[::step]])
        self._centre = np.median(sample, axis=0)
        largest = max(pool.max(), -pool.min(), queries.max(), -queries.min(), 1e-100)
        # Squares then stay far from both ends of float32's range.
        self.scale = float(2.0 ** (40 - np.ceil(np.log2(largest))))
        self._axes = None
        if turn:
            sample = np.clip(sample, *np.quantile(sample, [0.001, 0.999], axis=0))
            n_values = (np.diff(np.sort(sample, axis=0), axis=0) > 0).sum(axis=0)
            if np.median(n_values) > 16:
                covariance = np.atleast_2d(np.cov(sample * self.scale, rowvar=False))
                self._axes = np.linalg.eigh(covariance)[1] * self.scale

    def place(self, score: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """(n, d) -> (n, d), worked out in float64."""
        placed: np.ndarray = np.empty(score.shape, dtype)
        step = max(1, 8192 // score.shape[1])  # too small a product for BLAS to start threads
        for start in range(0, len(score), step):
            part = score[start : start + step] - self._centre
            placed[start : start + step] = (
                part * self.scale if self._axes is None else part @ self._axes
            )
        return placed

    def errors(self, placed: np.ndarray, epsilon: float) -> tuple[float, np.ndarray]:
        """Bound the error of a distance from each placed query, summed from differences.

        Working to ``epsilon``, it is off by at most ``relative * distance + absolute``. Storing
        a point moves it by at most ``epsilon / 2`` times its norm, which is at most the query's
        norm plus the distance; the sum adds ``epsilon / 4`` a column. The rest covers the turn,
        underflow and the tolerance for ties.
        """
        width = placed.shape[1]
        turning = 4 * (width + 2) ** 1.5 * np.finfo(np.float64).eps
        underflow = 1e-18 + 1e-150 * self.scale
        absolute = (2 * epsilon + turning) * np.sqrt(squared_norms(placed)) + underflow
        return (width + 8) * epsilon + turning + 1e-11, absolute
