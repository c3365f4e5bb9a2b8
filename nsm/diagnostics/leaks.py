"""Covariates that give the outcome away, as only those measured after treatment can."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from nsm.errors import listing

_MIN_ROWS = 40
_MAX_UNEXPLAINED = 0.002  # of a number's variance; an honest baseline leaves fifty times that
_MAX_MISCLASSIFIED = 0.1  # of the units with the rarer outcome; an AUC of 0.97 leaves twice that
_MIN_RARER = 20
_MIN_EXPECTED = 50  # events, in a group that has none
_FORMULA_TERMS = 4
_DIFFERENCES = 30


def leaking_columns(x: np.ndarray, y: np.ndarray) -> list[int]:
    """The columns of ``x`` (n, D) from which ``y`` (n,) can all but be computed."""
    varying = np.flatnonzero(np.ptp(x, axis=0))
    if len(y) < _MIN_ROWS or not len(varying) or not np.ptp(y):
        return []
    x, is_binary = x[:, varying], len(np.unique(y)) == 2
    found = _reveal_event(x, y == y.max()) if is_binary else _reveal_number(x, y)
    return varying[list(dict.fromkeys(found))].tolist()


def leak_warning(names: Sequence[str], outcome: str) -> str | None:
    if not names:
        return None
    return (
        f"The outcome '{outcome}' can all but be computed from {listing(names, 8)}. A covariate "
        "that was measured after treatment, or that records the outcome itself, hides the effect "
        "and makes the interval far too narrow. Leave out any such with --exclude (exclude=)."
    )


def _reveal_event(x: np.ndarray, event: np.ndarray) -> Iterator[int]:
    """By a threshold on a column or on a difference, such as of two dates; or by ruling it out."""
    rarer = min(event.sum(), (~event).sum())
    if rarer < _MIN_RARER:
        return
    alone = [
        j for j, column in enumerate(x.T) if _errors(column, event) <= _MAX_MISCLASSIFIED * rarer
    ]
    yield from alone
    two_valued = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
    numbers = np.setdiff1d(np.flatnonzero(~two_valued), alone)
    if len(numbers) > 1:
        alike = np.triu(np.corrcoef(x[:, numbers].T), 1)
        closest = np.argsort(-alike, axis=None)[:_DIFFERENCES]
        for i, j in zip(*np.unravel_index(closest, alike.shape), strict=True):
            difference = x[:, numbers[i]] - x[:, numbers[j]]
            if alike[i, j] > 0.5 and _errors(difference, event) <= _MAX_MISCLASSIFIED * rarer:
                yield from numbers[[j, i]].tolist()
    for j in np.flatnonzero(two_valued):
        for side in (x[:, j] == x[0, j], x[:, j] != x[0, j]):
            expected = side.sum() * rarer / len(event)
            if expected >= max(_MIN_EXPECTED, 0.15 * rarer) and event[side].std() == 0:
                yield int(j)


def _errors(column: np.ndarray, event: np.ndarray) -> int:
    """The fewest rows that a threshold on ``column`` gets wrong."""
    order = np.argsort(column)
    below = np.flatnonzero(np.diff(column[order])) + 1
    wrong = 2 * np.cumsum(event[order])[below - 1] - below + (~event).sum()
    return int(np.minimum(wrong, len(event) - wrong).min(initial=len(event)))


def _reveal_number(x: np.ndarray, y: np.ndarray) -> Iterator[int]:
    """By a formula in a few columns, such as a change or a ratio; or by being a cut of it."""
    z, target = (x - x.mean(axis=0)) / x.std(axis=0), (y - y.mean()) / y.std()
    gram = z.T @ z + 1e-6 * len(y) * np.eye(z.shape[1])
    # A difference of two similar columns shows only when both are in the regression.
    inverse = linalg.inv(gram)
    strength = (inverse @ (z.T @ target)) ** 2 / np.diag(inverse)
    for ranking in (strength, np.abs(z.T @ target)):
        best = np.argsort(-ranking)[:_FORMULA_TERMS].tolist()
        if _unexplained(z[:, best], target) < _MAX_UNEXPLAINED:
            for column in best[::-1]:
                rest = [each for each in best if each != column]
                best = (
                    rest if rest and _unexplained(z[:, rest], target) < _MAX_UNEXPLAINED else best
                )
            yield from best
            break
    for j in np.flatnonzero(((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)):
        low, high = sorted((y[x[:, j] == x[0, j]], y[x[:, j] != x[0, j]]), key=np.mean)
        # A huge honest effect would leave a gap between the two sides.
        if min(len(low), len(high)) >= _MIN_RARER and 0 < high.min() - low.max() < 0.15 * y.std():
            yield int(j)


def _unexplained(z: np.ndarray, target: np.ndarray) -> float:
    """The share of the variance that a cubic polynomial in ``z`` leaves."""
    padded = np.column_stack([z, np.ones(len(z))])
    powers = itertools.combinations_with_replacement(range(padded.shape[1]), 3)
    design = np.column_stack([padded[:, list(factors)].prod(axis=1) for factors in powers])
    freedom = len(z) - design.shape[1]
    residual = target - design @ np.linalg.lstsq(design, target)[0]
    return float(residual @ residual) / freedom if freedom > len(z) / 2 else 1.0
