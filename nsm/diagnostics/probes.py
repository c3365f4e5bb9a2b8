"""Ways to reweight a matched group so that some kind of imbalance goes.

Each takes covariates, ``gap`` (n,), which is the target's weights less the group's, and the
group's mask (n,). It returns the changes to the weights of the group's rows, which sum to 0.
No row's change depends on its own outcome, and only ``balance_trees`` sees the others'.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from nsm.errors import NsmError
from nsm.openmp import import_lightgbm
from nsm.types import Matrix, is_csr

_RIDGE = 0.2  # as a share of the kernel's mean diagonal
_ITERATIONS = 15
_BINS = 6
_NEIGHBOURS = 40
_SLOPE_RIDGE = 0.1
_TREES = 30
_TREE_SETTINGS = {
    "objective": "l2",
    "num_leaves": 8,
    "min_data_in_leaf": 10,
    "learning_rate": 0.25,
    "max_bin": 31,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "verbose": -1,
}


def balance_means(x: Matrix, gap: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Balance the columns of ``x``, (n, D), dense or CSR."""
    own = x[group]
    mean = np.ravel(own.mean(axis=0))
    squares = own.multiply(own) if sparse.issparse(own) else own * own
    variance = (np.ravel(squares.mean(axis=0)) - mean**2).clip(0)
    # Standardised, with a floor on the variance of rare columns.
    precision = (1 / (variance + 0.1 * variance.mean() + 1e-12)).astype(x.dtype)
    return _kernel_ridge(
        lambda v: own @ (precision * (v @ own)),
        own @ (precision * (gap.astype(x.dtype) @ x)),
        float(variance @ precision),
    )


def balance_summaries(x: Matrix, gap: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Balance two sums of many columns: each row's entries, and its lean towards the other group.

    A signal that is spread thinly is lost in the noise of balancing every column.
    """
    contrast = np.where(group, -1 / group.sum(), 1 / (~group).sum()).astype(x.dtype)
    lengths = np.ravel((x.multiply(x) if is_csr(x) else x * x).sum(axis=1))
    lean = x @ (contrast @ x) - contrast * lengths  # without the row's own part in the difference
    sums = np.column_stack([lean, np.ravel((x != 0).sum(axis=1))])
    return balance_means(
        np.hstack([sums, (sums - np.quantile(sums, 0.8, axis=0)).clip(0)]), gap, group
    )


def balance_curves(x: np.ndarray, gap: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Balance the shares above each column's quantiles, and so any curve in one column."""
    cuts = np.quantile(x[:: 1 + len(x) // 2000], np.arange(1, _BINS) / _BINS, axis=0)
    is_new = np.diff(cuts, axis=0, prepend=-np.inf) > 0
    steps = [x[:, new] > cut[new] for cut, new in zip(cuts, is_new, strict=True)]
    return balance_means(np.hstack(steps).astype(np.float32), gap, group)


def balance_products(z: np.ndarray, gap: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Balance all squares and products of the centred columns ``z``, (n, d), never forming them."""
    own = z[group]

    def kernel_times(v: np.ndarray, rows: np.ndarray = own) -> np.ndarray:
        """``sum_j (own_i . rows_j)**2 v_j`` for each i."""
        return np.einsum("ij,ij->i", own @ (rows.T @ (rows * v[:, None])), own)

    diagonal = float(np.mean(np.einsum("ij,ij->i", own, own) ** 2))
    return _kernel_ridge(kernel_times, kernel_times(gap.astype(z.dtype), z), diagonal)


def balance_neighbours(
    z: np.ndarray, gap: np.ndarray, group: np.ndarray, *, locality: float = 0.0
) -> np.ndarray:
    """Balance what each row's neighbours in the group say of it, at a distance of 0.

    The error of the r-th neighbour grows with its squared distance, so a line through the ranks is
    extrapolated to 0 (Richardson). Both sides are smoothed alike, so that the smoother's own bias
    cancels. But where the matches are themselves the nearest rows in ``z``, that would cancel
    their bias too, so the share ``locality`` of the group's side is left unsmoothed.
    """
    from sklearn.neighbors import NearestNeighbors

    pool, queries = z[group], np.flatnonzero(gap)
    ranks = min(_NEIGHBOURS, len(pool) - 1)
    search = NearestNeighbors(n_neighbors=ranks + 1, algorithm="brute", metric="sqeuclidean")
    squared, found = search.fit(pool).kneighbors(z[queries])
    is_own = group[queries]
    others = found != np.where(is_own, np.cumsum(group)[queries] - 1, -1)[:, None]
    others[others.all(axis=1), -1] = False
    squared, found = squared[others].reshape(-1, ranks), found[others].reshape(-1, ranks)
    shares = gap[queries] * np.where(is_own, 1 - locality, 1)
    by_rank = np.average(squared.clip(0), axis=0, weights=np.abs(shares))
    centred = by_rank - by_rank.mean()
    # A least-squares intercept, as weights on the ranks. The ridge bounds their size.
    spread = centred @ centred + _SLOPE_RIDGE * by_rank.mean() ** 2 + 1e-12
    on_rank = 1 / ranks - by_rank.mean() * centred / spread
    smoothed = np.bincount(found.ravel(), np.outer(shares, on_rank).ravel(), len(pool))
    return smoothed + locality * gap[group]


def balance_trees(
    x: np.ndarray,
    gap: np.ndarray,
    group: np.ndarray,
    residual: np.ndarray,
    cluster: np.ndarray,
    *,
    seed: int = 0,
) -> np.ndarray:
    """In each half of the group, balance what boosted trees learned from the other half.

    ``residual`` and ``cluster``, which the halves never divide, hold the group's rows only.
    """
    own, change = x[group], np.zeros(len(residual))
    try:
        lightgbm = import_lightgbm()
    except NsmError:  # the other probes still run
        return change
    first = np.random.default_rng([seed, 5]).permutation(cluster.max() + 1)[cluster] % 2 == 0
    for half in (first, ~first) if cluster.any() else ():
        data = lightgbm.Dataset(own[~half], residual[~half] / (residual.std() or 1.0))
        fitted = np.asarray(lightgbm.train(_TREE_SETTINGS, data, _TREES).predict(x, num_threads=1))
        centred = fitted[group][half] - fitted[group][half].mean()
        change[half] = (gap @ fitted) * centred / (centred @ centred + 1e-9) / 2
    return change


def _kernel_ridge(
    kernel_times: Callable[[np.ndarray], np.ndarray], imbalance: np.ndarray, diagonal: float
) -> np.ndarray:
    """``(K + ridge)^-1 imbalance`` with ``K`` centred, by a few steps of conjugate gradients."""
    size, scale = len(imbalance), max(diagonal, 1e-12)

    def times(v: np.ndarray) -> np.ndarray:
        centred = (v - v.mean()).astype(imbalance.dtype)
        product: np.ndarray = kernel_times(centred).astype(np.float64)
        return (product - product.mean()) / scale + _RIDGE * v

    target = imbalance.astype(np.float64) / scale
    system = LinearOperator((size, size), times, dtype=np.float64)
    return cg(system, target - target.mean(), rtol=0.01, maxiter=_ITERATIONS)[0]
