"""Checks of what the upper bounds assume: a balancing score, and elliptical or Gaussian x."""

from typing import NamedTuple

import numpy as np
from scipy import special

from nsm.diagnostics.distances import thin
from nsm.diagnostics.moments import Group, Matrix, take_rows
from nsm.diagnostics.projection import Projection
from nsm.types import dense

SIGNIFICANCE = 0.01
CHECKED_UNITS = 2000
_CHECKED_COLUMNS = 200
_DRAWS = 299


class Chance(NamedTuple):
    """The root mean square that sampling noise alone gives a quantity, and its p-value."""

    typical: float
    p_value: float


def residual_chance(
    size: float,
    signed: np.ndarray,
    x: Matrix,
    score: np.ndarray,
    projection: Projection,
    rng: np.random.Generator,
) -> Chance:
    """Set ``size``, the norm of ``signed @ residuals``, against noise, by a multiplier bootstrap.

    ``signed`` is (n,). The null is that the residuals have mean zero whatever their weight.
    """
    rows = np.flatnonzero(signed)
    total = signed @ signed
    sample = thin(Group(rows, signed[rows] ** 2 / total), CHECKED_UNITS, rng)
    multipliers = rng.standard_normal((_DRAWS, len(sample.rows))) * np.sqrt(total * sample.shares)
    points, scores = take_rows(x, sample.rows), score[sample.rows]
    sizes = np.concatenate(
        [
            np.linalg.norm(projection.residual_sums(points, scores, part), axis=1)
            for part in np.array_split(multipliers, 1 + x.shape[1] // 4000)
        ]
    )
    # A score that determines x leaves residuals that are only rounding error.
    explained = np.sum(projection.slopes * projection.covariance)
    rounding = 1e-6 * np.sqrt(abs(explained)) + 1e-12 * np.linalg.norm(projection.x_mean)
    p_value = (1 + np.sum(sizes + rounding >= size)) / (1 + _DRAWS)
    return Chance(float(np.sqrt(np.mean(sizes**2))), float(p_value))


def curvature_p_value(
    x: Matrix,
    score: np.ndarray,
    projection: Projection,
    direction: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Test that E[x | score] is linear along ``direction``, (d,), as it is for elliptical x.

    ``x`` and ``score`` are a sample of rows.
    """
    centred = score - projection.score_mean
    square = (centred @ direction) ** 2
    design = np.column_stack([np.ones(len(square)), centred])
    curve = square - design @ np.linalg.lstsq(design, square)[0]
    if curve @ curve <= 1e-12 * (square @ square):
        return 1.0  # any function of a two-valued score is linear
    curve /= np.abs(curve).sum()
    size = float(np.linalg.norm(projection.residual_sums(x, score, curve[None])))
    return residual_chance(size, curve, x, score, projection, rng).p_value


def spread_p_value(squares: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Test that two groups' squared residual norms, one after the other, have the same mean."""
    signed = np.concatenate([first, -second])
    deviations = squares - squares.mean()
    variance = signed**2 @ deviations**2
    if variance <= 0:
        return 1.0
    return float(2 * special.ndtr(-abs(signed @ deviations) / np.sqrt(variance)))


def count_non_gaussian(x: Matrix) -> tuple[int, int]:
    """How many varying columns of a sample of rows are plainly not Gaussian, of how many checked.

    The limits on skewness and kurtosis are wide enough for noise not to reach them.
    """
    columns = x[:, :: -(-x.shape[1] // _CHECKED_COLUMNS)]
    values = dense(columns)
    low, high = values.min(axis=0), values.max(axis=0)
    two_valued = ((values == low) | (values == high)).all(axis=0)[low < high]
    values = values[:, low < high]
    z = (values - values.mean(axis=0)) / values.std(axis=0)
    squares = z * z
    skewed = np.abs((squares * z).mean(axis=0)) > 0.2 + 4 * np.sqrt(6 / len(z))
    tailed = np.abs((squares * squares).mean(axis=0) - 3) > 0.5 + 5 * np.sqrt(24 / len(z))
    return int((two_valued | skewed | tailed).sum()), values.shape[1]
