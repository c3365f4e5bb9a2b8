"""A regression on a few dense directions of the covariates (Friedman and Stuetzle, 1981)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from nsm.inference.additive import relevance_regression

_KNOTS = np.linspace(-2.4, 2.4, 7, dtype=np.float32)
_BUMP_WIDTH = 0.8
_CLIP_SDS = 5.0
_MAX_DIRECTIONS = 7
_STEPS = 6
_LEADING = (8, 32)  # directions are sought among so many leading components, and among all
_ROWS_PER_CHUNK = 20_000


@dataclass(frozen=True)
class ProjectionPursuit:
    """A smooth curve of each index ``z @ directions``, plus the products of pairs of indices.

    Attributes:
        directions: (d, k), scaled so that each index has variance 1.
        coefficients: On ``_features`` of the indices.
    """

    directions: np.ndarray
    coefficients: np.ndarray
    intercept: float

    @classmethod
    def fit(
        cls,
        z: np.ndarray,
        y: np.ndarray,
        band: np.ndarray,
        held_out: tuple[np.ndarray, np.ndarray],
    ) -> "ProjectionPursuit":
        """Start from the linear direction, and add others while the held-out error falls.

        Args:
            z: (n, d) float32 principal components of variance 1, the leading ones first.
            y: (n,), standardised.
            band: (d,) codes from 0. A band's entries in the directions are shrunk alike.
            held_out: Other rows' ``z`` and ``y``.
        """

        def error(model: ProjectionPursuit) -> float:
            return float(np.mean((held_out[1] - model.predict(held_out[0])) ** 2))

        linear = y @ z / len(y)
        energy = (np.bincount(band, linear**2) / np.bincount(band))[band]
        linear *= (1 - 1 / (len(y) * energy + 1e-12)).clip(0.01)  # James-Stein, within each band
        best = cls._on(linear[:, None].astype(np.float32), z, y)
        best = min(best, best._refined(z, y, band), key=error)
        while best.directions.shape[1] < _MAX_DIRECTIONS:
            new = _curved_directions(z, y - best.predict(z))
            if not new.size:
                break
            wider = cls._on(np.hstack([best.directions, new]), z, y)._refined(z, y, band)
            if error(wider) >= error(best):
                break
            best = wider
        return best

    def indices(self, z: np.ndarray) -> np.ndarray:
        return (z @ self.directions).clip(-_CLIP_SDS, _CLIP_SDS)

    def predict(self, z: np.ndarray) -> np.ndarray:
        chunks = np.array_split(self.indices(z), 1 + len(z) // _ROWS_PER_CHUNK)
        return np.concatenate([_features(u) @ self.coefficients for u in chunks]) + self.intercept

    @classmethod
    def _on(cls, directions: np.ndarray, z: np.ndarray, y: np.ndarray) -> "ProjectionPursuit":
        """The best curves and products for these directions."""
        directions = directions / (z @ directions).std(axis=0).clip(1e-12)
        k = directions.shape[1]
        features = _features((z @ directions).clip(-_CLIP_SDS, _CLIP_SDS))
        alone = features.shape[1] - k * len(_KNOTS)
        group = np.r_[np.arange(alone), alone + np.tile(np.arange(k), len(_KNOTS))]
        coefficients, intercept = relevance_regression(features, y, group, 6)
        return cls(directions, coefficients.astype(np.float32), intercept)

    def _slopes(self, u: np.ndarray) -> np.ndarray:
        """The prediction's derivative by each index: (n, k)."""
        k = u.shape[1]
        linear, products, bumps = np.split(self.coefficients, [k, -k * len(_KNOTS)])
        quadratic = np.zeros((k, k), np.float32)
        quadratic[np.triu_indices(k)] = products
        along = np.ascontiguousarray(u.T)
        falls = _bumps(along) * (along - _KNOTS[:, None, None])
        curved = np.einsum("bk,bkn->nk", bumps.reshape(-1, k), falls) / _BUMP_WIDTH**2
        slopes = linear + u @ (quadratic + quadratic.T) - curved
        return slopes * (np.abs(u) < _CLIP_SDS)

    def _refined(self, z: np.ndarray, y: np.ndarray, band: np.ndarray) -> "ProjectionPursuit":
        """Gauss-Newton steps on the directions, each followed by a refit of the curves.

        Each band's prior variance follows the evidence, as in ``relevance_regression``.
        """
        model, residual = self, y - self.predict(z)
        prior = np.bincount(band, (self.directions**2).mean(axis=1)) / np.bincount(band)
        prior += 0.5 / len(band)
        for _ in range(_STEPS):
            slopes = model._slopes(model.indices(z))
            ridge = (residual.var() / prior[band] + 1e-6)[:, None].astype(np.float32)
            step = model._step(z, residual.astype(np.float32), slopes, ridge)
            model = self._on(model.directions + step, z, y)
            information = (slopes**2).sum(axis=0)
            determined = (information / (information + ridge)).sum(axis=1)
            size = np.bincount(band, (model.directions**2).sum(axis=1) + 1e-12)
            prior = size / (np.bincount(band, determined) + 1e-6)
            before, residual = residual.var(), y - model.predict(z)
            if abs(residual.var() - before) < 0.003 * before:
                break
        return model

    def _step(
        self, z: np.ndarray, residual: np.ndarray, slopes: np.ndarray, ridge: np.ndarray
    ) -> np.ndarray:
        shape, diagonal = self.directions.shape, (ridge + (slopes**2).sum(axis=0)).ravel()

        def curvature_times(flat: np.ndarray) -> np.ndarray:
            step = flat.reshape(shape)
            change = np.einsum("ij,ij->i", z @ step, slopes)
            return (z.T @ (slopes * change[:, None]) + ridge * step).ravel()

        gradient = (z.T @ (slopes * residual[:, None]) - ridge * self.directions).ravel()
        size = (len(gradient), len(gradient))
        curvature = LinearOperator(size, curvature_times, dtype=np.float32)
        scaling = LinearOperator(size, lambda flat: flat / diagonal, dtype=np.float32)
        return cg(curvature, gradient, rtol=0.05, maxiter=8, M=scaling)[0].reshape(shape)


def _bumps(u: np.ndarray) -> np.ndarray:
    """(k, n) -> (knots, k, n)."""
    gaps = u - _KNOTS[:, None, None]
    gaps *= gaps
    gaps *= -0.5 / _BUMP_WIDTH**2
    return np.exp(gaps, out=gaps)


def _features(indices: np.ndarray) -> np.ndarray:
    """The indices, their squares and products, and bumps along each."""
    u = np.ascontiguousarray(indices.T)
    first, second = np.triu_indices(len(u))
    return np.vstack([u, u[first] * u[second], *_bumps(u)]).T


def _curved_directions(z: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Up to two eigenvectors of ``E[residual z z']`` that stand out from noise (Li, 1992)."""
    limit = 3 * residual.std()
    residual = residual.clip(-limit, limit)
    residual = (residual - residual.mean()).astype(np.float32)
    found, strongest = np.zeros((z.shape[1], 0), np.float32), 1.0
    for width in {min(width, z.shape[1]) for width in (*_LEADING, z.shape[1])}:
        leading = z[:, :width]
        lengths = np.einsum("ij,ij->i", leading, leading)
        # Far-out rows would otherwise give eigenvectors of their own.
        weights = residual * np.minimum(1, 2 * width / lengths.clip(1e-12))
        values, vectors = linalg.eigh(leading.T @ (leading * weights[:, None]))
        # Wigner's semicircle: the eigenvalues of pure noise end here.
        edge = 2 * np.sqrt(weights**2 @ lengths**2 / width) + 1e-12
        order = np.argsort(-np.abs(values))[:2]
        strength = np.abs(values[order]) / edge
        if strength[0] > strongest:
            strongest = strength[0]
            found = np.pad(vectors[:, order[strength > 1]], ((0, z.shape[1] - width), (0, 0)))
    return found
