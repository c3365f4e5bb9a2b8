"""A check for confounding that the match and the outcome model both left behind.

The estimate's bias is the matched groups' imbalance in whatever the outcome model missed. A probe
changes the weights so that one kind of imbalance goes. The change ``v`` to the weights
moves the estimate by ``v @ residual``, which has mean 0 and variance ``v**2 @ residual**2`` if
the residuals are noise.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nsm.defaults import ramp
from nsm.diagnostics import probes
from nsm.errors import check_choice
from nsm.registry import ESTIMANDS
from nsm.threads import together
from nsm.types import Matrix

# Each is a rate of 2% for each probe: two-sided, and split unevenly.
CRITICAL_Z, _LIKELY_Z, _UNLIKELY_Z = 2.33, 2.06, 3.3
_LOCAL_Z = 1.0  # neighbours in many dimensions nearly always leave some bias
# A narrow probe can prove a bias yet see little of its size. A broad, noisy one then gives that.
_CERTAIN_Z, _SIZE_Z = 4.0, 1.0
_NEIGHBOURS = "similar units' outcomes"
MIN_BIAS_IN_SES = 0.5  # at which a 95% interval still covers 92%
MAX_ROWS = 50_000
MAX_ROWS_FOR_NEIGHBOURS = 15_000
_MIN_ROWS = 30
_MAX_WIDTH = 128  # for curves, products and trees


class RemainingBias(NamedTuple):
    """The estimate less the truth, as far as one probe sees, and that figure's standard error."""

    probe: str
    bias: float
    se: float


def remaining_bias(
    x: Matrix,
    components: Callable[[np.ndarray], np.ndarray],
    treated: np.ndarray,
    weights: np.ndarray,
    residual: np.ndarray,
    *,
    estimand: str = "att",
    target: np.ndarray | None = None,
    cluster: np.ndarray | None = None,
    locality: float = 0.0,
    max_rows: int = MAX_ROWS,
    max_rows_for_neighbours: int = MAX_ROWS_FOR_NEIGHBOURS,
    seed: int = 0,
) -> list[RemainingBias]:
    """What each probe finds; nothing if a group is too small to tell.

    Args:
        x: (n, D) scaled covariates, dense or CSR.
        components: From row positions to those rows' principal components, float32.
        treated: (n,) mask.
        weights: (n,) the match's weights, on any scale within each group.
        residual: (n,) the outcome less its own group's cross-fitted prediction, or with no model
            the outcome itself. Only the groups whose outcome is imputed are read.
        estimand: Says which those are.
        target: (n,) the weights of the units that it is about, if they are not even.
        cluster: (n,) codes of rows whose residuals may go together.
        locality: 0 to 1, how far the matches were chosen as nearest in ``components``.
        max_rows: A larger study is sampled, and the standard errors allow for that.
        max_rows_for_neighbours: The same, for the search for neighbours.
        seed: Seeds the sampling.
    """
    check_choice("estimand", estimand, ESTIMANDS)
    groups = {"att": [~treated], "atc": [treated]}.get(estimand, [~treated, treated])
    focal = (weights > 0) * 1.0 if len(groups) == 2 else weights * ~groups[0]
    focal = focal if target is None else target
    cluster_of = np.arange(len(treated)) if cluster is None else cluster

    is_wide = sparse.issparse(x) or x.shape[1] > _MAX_WIDTH

    def run(most: int, *chosen: tuple[str, Callable[[_Side], np.ndarray]]) -> list[RemainingBias]:
        rows = _sample(treated, weights, most, seed)
        if min(group[rows].sum() for group in groups) < _MIN_ROWS:
            return []
        scaled, z = x[rows].astype(np.float32), np.ascontiguousarray(components(rows))
        narrow = np.ascontiguousarray(z[:, :_MAX_WIDTH]) if is_wide else scaled - scaled.mean(0)
        bias, variance = np.zeros((2, len(chosen)))
        for group in groups:
            own, left = weights * group, residual[rows][group[rows]]
            gap, whole = _gap(focal[rows], own[rows]), _gap(focal, own)
            codes = np.unique(cluster_of[rows][group[rows]], return_inverse=True)[1]
            side = _Side(scaled, z, narrow, gap, group[rows], left - left.mean(), codes)
            changes = np.array([probe(side) for _, probe in chosen])
            bias += (-1 if group is treated else 1) * (changes @ side.residual)
            variance += [np.square(np.bincount(codes, v * side.residual)).sum() for v in changes]
            # Sampling adds imbalance by chance; this bounds what it can add to the variance.
            variance += max(gap @ gap - whole @ whole, 0) * left.var()
        found = zip(chosen, bias.tolist(), np.sqrt(variance).tolist(), strict=True)
        return [RemainingBias(name, size, se) for (name, _), size, se in found]

    def trees(side: _Side) -> np.ndarray:
        return probes.balance_trees(
            side.narrow, side.gap, side.group, side.residual, side.cluster, seed=seed
        )

    def neighbours(side: _Side) -> np.ndarray:
        return probes.balance_neighbours(side.z, side.gap, side.group, locality=locality)

    def summaries(side: _Side) -> np.ndarray:
        return probes.balance_summaries(side.x, side.gap, side.group)

    chosen = [("curves and products", _curves_and_products), ("boosted trees", trees)]
    chosen += [("sums of many columns", summaries)] * is_wide
    broad, local = together(
        partial(run, max_rows, *chosen),
        partial(run, max_rows_for_neighbours, (_NEIGHBOURS, neighbours)),
    )
    return broad + local


def confounding_warning(
    findings: list[RemainingBias],
    se: float,
    *,
    removed: float = 0.0,
    locality: float = 0.0,
    is_corrected: bool = True,
) -> str | None:
    """Warn of a bias that is beyond chance, and large beside the estimate's standard error.

    ``removed`` is the raw difference less the estimate. Where that is large, what is left of the
    bias is likely to have its sign, so less evidence is asked on that side and more on the other.
    Without a correction, the standard error already allows for chance imbalance, so the bias must
    be twice as large.
    """
    sure = ramp(abs(removed), 2 * se, 6 * se) if se > 0 else 0.0

    def is_clear(finding: RemainingBias) -> bool:
        z = _UNLIKELY_Z
        if finding.bias * removed > 0:
            z = _LIKELY_Z + (_LOCAL_Z - _LIKELY_Z) * locality * (finding.probe == _NEIGHBOURS)
        critical = CRITICAL_Z + sure * (z - CRITICAL_Z)
        if any(each.bias * np.sign(finding.bias) > _CERTAIN_Z * each.se > 0 for each in findings):
            critical = min(critical, _SIZE_Z)
        return abs(finding.bias) > max(
            critical * finding.se, MIN_BIAS_IN_SES * se * (2 - is_corrected)
        )

    clear = list(filter(is_clear, findings))
    if not clear:
        return None
    worst = max(clear, key=lambda finding: abs(finding.bias))
    return (
        "Confounding remains: the matched groups still differ in ways that predict the outcome. "
        f"Judged by {worst.probe}, the estimate is too {'high' if worst.bias > 0 else 'low'} by "
        f"roughly {abs(worst.bias):.2g}, beside a standard error of {se:.2g}. That size is a guide "
        "and no correction, but the interval may miss the truth. Try another score or outcome "
        "model, or covariates that describe the units better."
    )


class _Side(NamedTuple):
    """One imputed group in a sample of rows. ``narrow`` is ``x`` or, if that is wide, ``z``."""

    x: Matrix
    z: np.ndarray
    narrow: np.ndarray
    gap: np.ndarray
    group: np.ndarray
    residual: np.ndarray
    cluster: np.ndarray


def _curves_and_products(side: _Side) -> np.ndarray:
    """Each step balances what the ones before it left."""
    left = side.gap.copy()
    for balance, columns in (
        (probes.balance_curves, side.narrow),
        (probes.balance_products, side.narrow),
        (probes.balance_means, side.x),
    ):
        left[side.group] -= balance(columns, left, side.group)
    return (side.gap - left)[side.group]


def _gap(target: np.ndarray, own: np.ndarray) -> np.ndarray:
    return target / target.sum() - own / own.sum()


def _sample(treated: np.ndarray, weights: np.ndarray, most: int, seed: int) -> np.ndarray:
    """At most ``most`` rows, shared as evenly as can be among each group's used and unused rows."""
    if len(treated) <= most:
        return np.arange(len(treated))
    rng, kind = np.random.default_rng([seed, 3]), 2 * treated + (weights > 0)
    parts: list[np.ndarray] = []
    strata = sorted((np.flatnonzero(kind == code) for code in range(4)), key=len)
    for done, stratum in enumerate(strata):
        room = (most - sum(map(len, parts))) // (len(strata) - done)
        parts.append(rng.choice(stratum, min(room, len(stratum)), replace=False))
    return np.sort(np.concatenate(parts))
