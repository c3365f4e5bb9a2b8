"""Whether the groups are comparable at all, and how much of the sample a match really uses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nsm.diagnostics.balance import check_names
from nsm.diagnostics.moments import Matrix, as_matrix, as_treated, as_weights, column_ranges
from nsm.errors import NsmError

EXTREME_PROPENSITY = 0.95


@dataclass(frozen=True)
class Reuse:
    """How often the units that serve as matches do so."""

    n_pairs: int
    n_used: int
    n_reused: int
    mean_uses: float
    max_uses: int


@dataclass(frozen=True)
class Overlap:
    """How the groups' propensities overlap before matching.

    A unit is *outside* when it lies beyond the other group's range, and *extreme* when its
    probability of being in its own group exceeds 0.95.
    """

    n_treated: int
    n_control: int
    treated_range: tuple[float, float]
    control_range: tuple[float, float]
    n_treated_outside: int
    n_control_outside: int
    n_treated_extreme: int
    n_control_extreme: int


def effective_sample_size(weights: ArrayLike) -> float:
    """(sum w)^2 / sum w^2 of one group's weights, (n,). Zero if no unit has weight."""
    values = as_weights(weights, np.size(weights))
    return float(values.sum() ** 2 / (values @ values)) if values.any() else 0.0


def reuse(matches: ArrayLike) -> Reuse:
    """Summarise the match column of the pairs, (n_pairs,): one row number or label a pair."""
    uses = np.unique(np.asarray(matches), return_counts=True)[1]
    return Reuse(
        n_pairs=int(uses.sum()),
        n_used=len(uses),
        n_reused=int((uses > 1).sum()),
        mean_uses=float(uses.mean()) if len(uses) else 0.0,
        max_uses=int(uses.max(initial=0)),
    )


def overlap(propensity: ArrayLike, treated: ArrayLike) -> Overlap:
    """Summarise the propensity, (n,), which is a probability and not a logit."""
    values = np.asarray(propensity, dtype=np.float64)
    if values.ndim != 1 or not ((values >= 0) & (values <= 1)).all():
        raise NsmError("The propensity must be one probability, from 0 to 1, for each unit.")
    mask = as_treated(treated, len(values))
    of_treated, of_controls = values[mask], values[~mask]

    def count_outside(own: np.ndarray, other: np.ndarray) -> int:
        return int(((own < other.min()) | (own > other.max())).sum())

    return Overlap(
        n_treated=len(of_treated),
        n_control=len(of_controls),
        treated_range=(float(of_treated.min()), float(of_treated.max())),
        control_range=(float(of_controls.min()), float(of_controls.max())),
        n_treated_outside=count_outside(of_treated, of_controls),
        n_control_outside=count_outside(of_controls, of_treated),
        n_treated_extreme=int((of_treated > EXTREME_PROPENSITY).sum()),
        n_control_extreme=int((1 - of_controls > EXTREME_PROPENSITY).sum()),
    )


def separating_covariates(x: Matrix, treated: ArrayLike, names: Sequence[str]) -> list[str]:
    """The columns of ``x``, (n, D), on which one group lies wholly above the other."""
    x = as_matrix(x)
    check_names(names, x)
    mask = as_treated(treated, x.shape[0])
    groups = np.flatnonzero(mask), np.flatnonzero(~mask)
    # Ranges that already meet on a few rows meet on all, which settles most data at once.
    for limit in (256, None):
        (low_t, high_t), (low_c, high_c) = (column_ranges(x, rows[:limit]) for rows in groups)
        apart = (high_t < low_c) | (high_c < low_t)
        if not apart.any():
            break
    return [name for name, separates in zip(names, apart, strict=True) if separates]
