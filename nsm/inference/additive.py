"""A sparse Bayesian regression on curves of single covariates and on their products."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from nsm.threads import for_blocks

_CLIP_SDS = 5.0
_MAX_RAMPS = 700
_STRONGEST = 10  # covariates whose products are tried
_SCREENED_PAIRS = 15
_ROWS_PER_CHUNK = 2000
_ROWS_TO_PRUNE = 20_000
_LEAST_EVIDENCE = 2.5  # chi-squared for each coefficient of a curve, where chance gives about 1


def relevance_regression(
    features: np.ndarray, y: np.ndarray, group: np.ndarray, iterations: int
) -> tuple[np.ndarray, float]:
    """Ridge regression with one penalty for each group of features, set by the evidence.

    This is MacKay's automatic relevance determination. ``features`` is (n, p) and ``group`` (p,).
    Returns the coefficients and the intercept.
    """
    rows, mean = len(y), features.mean(axis=0, dtype=np.float64)
    target, gram, moment = y - y.mean(), np.zeros((len(group), len(group))), np.zeros(len(group))
    for start in range(0, rows, _ROWS_PER_CHUNK):
        centred = features[start : start + _ROWS_PER_CHUNK] - mean
        gram += centred.T @ centred
        moment += target[start : start + _ROWS_PER_CHUNK] @ centred
    total = float(target @ target)
    groups = group.max() + 1
    penalty = np.full(groups, max(0.1 * rows, 0.2 * len(group)))
    coefficients = np.zeros(len(group))
    for _ in range(iterations):
        active = np.flatnonzero(penalty[group] < 300 * rows)
        coefficients = np.zeros(len(group))
        if not len(active):
            break
        own = penalty[group[active]]
        root = linalg.cholesky(gram[np.ix_(active, active)] + np.diag(own), lower=True)
        inverse_root = linalg.lapack.dtrtri(root, lower=True)[0]
        coefficients[active] = inverse_root.T @ (inverse_root @ moment[active])
        determined = (1 - own * (inverse_root**2).sum(axis=0)).clip(0)
        residual = total - 2 * coefficients @ moment + coefficients @ gram @ coefficients
        noise = max(float(residual), 0.0) / max(rows - 1 - float(determined.sum()), 1)
        evidence = noise * np.bincount(group[active], determined, groups) + 1e-9
        size = np.bincount(group, coefficients**2, groups) + 1e-18
        penalty = (evidence / size).clip(1e-6 * rows, None)
    return coefficients, float(y.mean() - mean @ coefficients)


@dataclass(frozen=True)
class _Ramps:
    """Each feature is one standardised covariate, clipped to [low, high] and rescaled."""

    column: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray
    group: np.ndarray  # a covariate's line and its bends are penalised apart

    @classmethod
    def fit(cls, z: np.ndarray) -> tuple["_Ramps", np.ndarray]:
        """Also gives the features of ``z``, (n, p)."""
        ordered = np.sort(z, axis=0)
        continuous = (np.diff(ordered, axis=0) > 0).sum(axis=0) > 1
        intervals = min(8, len(z) // 60, _MAX_RAMPS // max(1, continuous.sum()) - 2)
        levels = np.r_[0, 0.02, np.arange(1, intervals) / max(intervals, 1), 0.98, 1]
        pieces = []
        for j in range(z.shape[1]):
            pieces.append((j, -_CLIP_SDS, _CLIP_SDS, 2 * j))
            if continuous[j] and intervals > 1:
                knots = np.unique(ordered[(levels * (len(z) - 1)).astype(int), j])
                pieces += [(j, low, high, 2 * j + 1) for low, high in itertools.pairwise(knots)]
        column, low, high, group = map(np.array, zip(*pieces, strict=True))
        floor = 0.15 * np.minimum(high - low, 3)
        features, scale = np.empty((len(z), len(column)), order="F"), np.empty(len(column))
        for p, feature in enumerate(features.T):
            z[:, column[p]].clip(low[p], high[p], out=feature)
            variance = feature @ feature / len(z) - (feature.sum() / len(z)) ** 2
            scale[p] = 1 / np.sqrt(max(variance, floor[p] ** 2))
            feature *= scale[p]
        return cls(column, low, high, scale, group), features

    def curves(self, z: np.ndarray, coefficients: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The fitted curve of each of ``columns``: (n, columns)."""
        curves = np.zeros((len(z), len(columns)), order="F")
        for position, j in enumerate(columns):
            own = np.flatnonzero((self.column == j) & (coefficients != 0))
            if len(own):
                ramps = np.maximum(z[:, j], self.low[own, None])
                np.minimum(ramps, self.high[own, None], out=ramps)
                np.dot(self.scale[own] * coefficients[own], ramps, out=curves[:, position])
        return curves


def _screened_pairs(z: np.ndarray, residual: np.ndarray) -> list[tuple[int, int]]:
    weighted = z * residual[:, None]
    evidence = np.abs(weighted.T @ z) / np.sqrt((weighted**2).T @ z**2 + 1e-12)
    evidence = np.triu(evidence, 1).ravel()
    best = np.argsort(-evidence, kind="stable")[:_SCREENED_PAIRS]
    return list(zip(*np.divmod(best[evidence[best] > 3], z.shape[1]), strict=True))


class AdditiveRegression:
    """A curve for each covariate; then, if asked, a refit with the most promising interactions.

    Smooth trends cost trees many splits and they cannot extend them, which is where a bias
    correction needs its model most. A ``large`` one drops the bends that chance explains, which
    would take most of the time in predicting many rows, and tries more products.
    """

    def __init__(self, *, interactions: bool = True, large: bool = False) -> None:
        self.interactions, self.large = interactions, large

    def fit(self, x: np.ndarray, y: np.ndarray) -> "AdditiveRegression":
        self._mean, sd = x.mean(axis=0, dtype=np.float64), x.std(axis=0, dtype=np.float64)
        # The floor stops a rare dummy from being clipped, or from being fitted without restraint.
        self._sd = np.where(sd > 0, np.maximum(sd, 0.2 * np.minimum(np.ptp(x, axis=0), 1)), np.inf)
        self._y_sd = float(y.std()) or 1.0
        z, y = self._standardise(x), y / self._y_sd
        self._ramps, features = _Ramps.fit(z[:_ROWS_TO_PRUNE] if self.large else z)
        if self.large:
            self._ramps = ramps = self._pruned(features, y[:_ROWS_TO_PRUNE])
            features = z[:, ramps.column]
            features.clip(ramps.low, ramps.high, out=features)
            features *= ramps.scale
        group = self._ramps.group
        self._first, self._intercept = relevance_regression(features, y, group, 4)
        self._main, self._on_products = self._first, np.zeros(0)
        if self.interactions and self._first.any():
            self._choose_products(z, y, y - features @ self._first - self._intercept)
            kept, products = np.flatnonzero(self._first), self._products(z)
            both, self._intercept = relevance_regression(
                np.hstack([features[:, kept], products]),
                y,
                np.r_[group[kept], group.max() + 1 + np.arange(products.shape[1])],
                5,
            )
            self._main = np.zeros_like(self._first)
            self._main[kept], self._on_products = both[: len(kept)], both[len(kept) :]
        return self

    def _pruned(self, features: np.ndarray, y: np.ndarray) -> _Ramps:
        """Keep every line, and the bends that explain what the lines and the others leave."""
        ramps = self._ramps
        kept = ramps.group % 2 == 0
        for _ in range(2):  # strong curves hide weak ones, until they are fitted
            chosen = features[:, kept]
            slopes, intercept = relevance_regression(chosen, y, ramps.group[kept], 2)
            residual = y - chosen @ slopes - intercept
            for group in np.unique(ramps.group[~kept]):
                own = np.flatnonzero(ramps.group == group)
                bends = features[:, own[0] : own[-1] + 1]
                mean, moment = bends.mean(axis=0), residual @ bends
                gram = bends.T @ bends - len(y) * np.outer(mean, mean) + np.eye(len(own))
                explained = moment @ np.linalg.solve(gram, moment)
                kept[own] = explained > _LEAST_EVIDENCE * len(own) * residual.var()
        return _Ramps(*(values[kept] for values in vars(ramps).values()))

    def _standardise(self, x: np.ndarray) -> np.ndarray:
        z = np.subtract(x, self._mean, order="F")
        z /= self._sd
        return z.clip(-_CLIP_SDS, _CLIP_SDS, out=z)

    def _choose_products(self, z: np.ndarray, y: np.ndarray, residual: np.ndarray) -> None:
        curves = self._ramps.curves(z, self._first, np.arange(z.shape[1]))
        spread = curves.std(axis=0)
        self._strong = np.argsort(-spread, kind="stable")[: min(_STRONGEST, (spread > 0).sum())]
        strong = curves[:, self._strong]
        strong = np.column_stack([strong, strong.sum(axis=1)])
        self._curve_mean, self._curve_sd = strong.mean(axis=0), strong.std(axis=0) + 1e-12
        # A product can matter although neither factor does, so the residual nominates pairs too.
        screened = _screened_pairs(z, residual)
        if self.large:  # a logit among the columns stands in for a product, roughly, and hides it
            screened += _screened_pairs(z, y - y.mean())
        among = (
            range(z.shape[1]) if z.shape[1] ** 2 <= min(400, len(z) / 5) else sorted(self._strong)
        )
        self._pairs = sorted({*itertools.combinations_with_replacement(among, 2), *screened})

    def _products(self, z: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
        """Products of covariates, products of their curves, and bends in the curves' sum."""
        curves = self._ramps.curves(z, self._first, self._strong)
        curves = np.column_stack([curves, curves.sum(axis=1)])
        curves = np.asfortranarray((curves - self._curve_mean) / self._curve_sd)
        total, curves = curves[:, -1], curves[:, :-1].clip(-4, 4)
        factors = [(z[:, i], z[:, j]) for i, j in self._pairs]
        factors += itertools.combinations(curves.T, 2)
        factors += [(total - knot, total > knot) for knot in (-1, 0, 1, 2)]
        if wanted is not None:
            factors = list(itertools.compress(factors, wanted))
        products = np.empty((len(z), len(factors)), order="F")
        for position, (left, right) in enumerate(factors):
            np.multiply(left, right, out=products[:, position])
        return products

    def predict(self, x: np.ndarray) -> np.ndarray:
        ramps = self._ramps
        curved = np.unique(ramps.column[(self._main != 0) & (ramps.group % 2 == 1)])
        on_lines = self._main * ramps.scale * ~np.isin(ramps.column, curved)
        slopes = np.bincount(ramps.column, on_lines, x.shape[1])
        wanted = self._on_products != 0
        prediction = np.full(len(x), self._intercept)

        def add(rows: slice) -> None:
            z = self._standardise(x[rows])
            prediction[rows] += z @ slopes + ramps.curves(z, self._main, curved).sum(axis=1)
            if wanted.any():
                prediction[rows] += self._products(z, wanted) @ self._on_products[wanted]

        for_blocks(add, len(x), 10)
        return prediction * self._y_sd
