"""Coarsened exact matching: cut each column into bins, and compare units that share all bins."""

from collections.abc import Sequence

import numpy as np

from nsm.errors import NsmError, counted


def default_bins(n_rows: int, n_columns: int) -> int:
    """Sturges' rule, lowered until there are no more cells than rows, but at least two."""
    sturges = int(np.ceil(np.log2(n_rows))) + 1
    return max(2, min(sturges, int(n_rows ** (1 / n_columns) + 1e-9)))


def coarsen(score: np.ndarray, strata: np.ndarray, bins: int | Sequence[int]) -> np.ndarray:
    """(n,) cell codes. Bins are of equal width; a column with no more values keeps each apart."""
    if np.ndim(bins) and np.shape(bins) != score.shape[1:]:
        raise NsmError(
            f"'bins' has {counted(np.size(bins), 'number')} and the score has "
            f"{counted(score.shape[1], 'column')}. Give one number, or one for each column."
        )
    cells = strata
    for column, count in zip(score.T, np.broadcast_to(bins, score.shape[1]), strict=True):
        values = np.unique(column)
        if len(values) <= count:
            edges = values[1:]
        else:
            edges = np.linspace(values[0], values[-1], count + 1)[1:-1]
        codes = np.searchsorted(edges, column, "right")
        cells = np.unique(cells * (len(edges) + 1) + codes, return_inverse=True)[1]
    return cells


def weigh_cells(
    cells: np.ndarray, treated: np.ndarray, estimand: str
) -> tuple[np.ndarray, np.ndarray]:
    """Unscaled weights and subclasses, both (n,). A cell counts only if it holds both groups."""
    size = np.bincount(cells)
    n_treated = np.bincount(cells[treated], minlength=len(size))
    n_controls = size - n_treated
    mixed = (n_treated > 0) & (n_controls > 0)
    target = {"att": n_treated, "atc": n_controls, "ate": size}[estimand] * mixed
    weights = target[cells] / np.where(treated, n_treated[cells], n_controls[cells])
    return weights, np.where(mixed, np.cumsum(mixed) - 1, -1)[cells]
