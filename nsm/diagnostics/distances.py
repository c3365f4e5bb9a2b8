"""Distances between the treated and the control distribution, before or after matching."""

import os
import sys
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nsm.diagnostics.balance import mean_difference
from nsm.diagnostics.moments import (
    Group,
    Matrix,
    arms,
    as_matrix,
    check_finite,
    signed_shares,
    take_rows,
)
from nsm.errors import NsmError
from nsm.types import is_csr

TRANSPORT_UNITS = 400
_MOST_TRANSPORT_UNITS = 10_000
_POT_BACKENDS = {"torch": "PYTORCH", "jax": "JAX", "tensorflow": "TENSORFLOW", "cupy": "CUPY"}


class Wasserstein(NamedTuple):
    """A distance, and whether it was taken on a subsample, which biases it upwards."""

    distance: float
    subsampled: bool


def linear_mmd(x: Matrix, treated: ArrayLike, weights: ArrayLike | None = None) -> float:
    """The distance between the groups' weighted means of ``x``, (n, D)."""
    return float(np.linalg.norm(mean_difference(x, treated, weights)))


def wasserstein(
    x: Matrix,
    treated: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    max_units: int = TRANSPORT_UNITS,
    seed: int = 0,
) -> Wasserstein:
    """The 1-Wasserstein distance with Euclidean cost between the groups' rows of ``x``, (n, D).

    A group with more than ``max_units`` weighted units is subsampled.
    """
    check_max_units(max_units)
    x = as_matrix(x)
    groups = arms(treated, weights, x.shape[0])
    rng = np.random.default_rng(seed)
    first, second = (thin(group, max_units, rng) for group in groups)
    points = take_rows(x, np.concatenate([first.rows, second.rows]))
    distance = transport_cost(centred_gram(points), first.shares, second.shares)
    return Wasserstein(distance, any(len(group.rows) > max_units for group in groups))


def total_variation(x: ArrayLike, treated: ArrayLike, weights: ArrayLike | None = None) -> float:
    """The total variation distance, from 0 to 1, for discrete ``x``, (n, D).

    Each distinct row is an outcome of its own, so continuous covariates always give 1.
    """
    cells = _cells(x)
    signed = signed_shares(arms(treated, weights, len(cells)), len(cells))
    return float(np.abs(np.bincount(cells, signed)).sum() / 2)


def total_variation_error(
    x: ArrayLike, score: ArrayLike, treated: ArrayLike, weights: ArrayLike | None = None
) -> float:
    """The paper's error term for a discrete score, (n, d), that is a function of ``x``, (n, D).

    It is zero for a balancing score, and TV in ``x`` is at most TV in the score plus this.
    """
    cells, strata = _cells(x), _cells(score)
    stratum_of_cell = np.zeros(cells.max() + 1, dtype=np.intp)
    if len(strata) == len(cells):
        stratum_of_cell[cells] = strata
    if not np.array_equal(stratum_of_cell[cells], strata):
        raise NsmError("The score must be a function of x: equal rows need equal scores.")
    groups = arms(treated, weights, len(cells))
    mass = np.bincount(cells, None if weights is None else np.asarray(weights, dtype=float))
    stratum_mass = np.bincount(stratum_of_cell, mass)[stratum_of_cell]
    within_stratum = np.divide(mass, stratum_mass, out=np.zeros(len(mass)), where=stratum_mass > 0)
    error = 0.0
    for group in groups:
        observed = np.bincount(cells[group.rows], group.shares, minlength=len(mass))
        expected = np.bincount(stratum_of_cell, observed)[stratum_of_cell] * within_stratum
        error += np.abs(observed - expected).sum() / 2
    return float(error)


def _cells(x: ArrayLike) -> np.ndarray:
    if is_csr(x):
        raise NsmError("Total variation needs a dense array of a few discrete columns.")
    return np.unique(as_matrix(x), axis=0, return_inverse=True)[1].ravel()


def check_max_units(max_units: int) -> None:
    if not isinstance(max_units, int) or not 2 <= max_units <= _MOST_TRANSPORT_UNITS:
        raise NsmError(
            f"max_units must be a whole number from 2 to {_MOST_TRANSPORT_UNITS:,}, "
            f"not {max_units!r}."
        )


def thin(
    group: Group, size: int, rng: np.random.Generator, along: np.ndarray | None = None
) -> Group:
    """At most ``size`` of a group's units, weighted to stand for all of it.

    Systematic sampling in the order of ``along``, (n,), keeps that variable's quantiles.
    """
    if len(group.rows) <= size:
        return group
    order = rng.permutation(len(group.rows)) if along is None else np.argsort(along[group.rows])
    reached = np.cumsum(group.shares[order])
    targets = (np.arange(size) + rng.random()) / size * reached[-1]
    drawn, counts = np.unique(order[np.searchsorted(reached, targets)], return_counts=True)
    return Group(group.rows[drawn], counts / size)


def centred_gram(points: Matrix) -> np.ndarray:
    """Inner products, (m, m), of m rows about their mean. Sparse rows stay sparse."""
    if not is_csr(points):
        centred = check_finite(points) - points.mean(axis=0)
        return centred @ centred.T
    check_finite(points.sum(axis=0))
    gram = sparse.csr_array(points @ points.T).toarray()
    means = gram.mean(axis=0)
    return gram - means - means[:, None] + means.mean()


def transport_cost(gram: np.ndarray, source: np.ndarray, target: np.ndarray) -> float:
    """Optimal transport from the first ``len(source)`` points of a Gram matrix to the rest."""
    split, squares = len(source), np.diag(gram)
    squared = squares[:split, None] + squares[split:] - 2 * gram[:split, split:]
    cost = np.sqrt(np.maximum(squared, 0))
    scale = cost.max() or 1.0  # the solver's tolerances are absolute
    return float(scale * _import_pot().emd2(source, target, cost / scale, numItermax=10**9))


def _import_pot() -> ModuleType:
    """Import POT without the array libraries that it would load, unless they are in use."""
    switches = {
        f"POT_BACKEND_DISABLE_{backend}"
        for module, backend in _POT_BACKENDS.items()
        if module not in sys.modules and "ot" not in sys.modules
    } - set(os.environ)
    os.environ.update(dict.fromkeys(switches, "1"))
    try:
        import ot
    finally:
        for switch in switches:
            del os.environ[switch]
    return ot
