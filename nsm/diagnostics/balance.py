"""Covariate balance before and after matching, by MatchIt's conventions."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from nsm.diagnostics.moments import (
    Group,
    Matrix,
    Moments,
    arms,
    as_matrix,
    moments,
    signed_shares,
    weighted_sums,
)
from nsm.errors import NsmError, check_choice, counted
from nsm.neighbors.arrays import run_starts
from nsm.registry import ESTIMANDS
from nsm.threads import in_threads

_KS_BINS = 4096


def balance_table(
    x: Matrix,
    treated: ArrayLike,
    weights: ArrayLike,
    *,
    names: Sequence[str],
    estimand: str,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Means, raw and standardised differences, variance ratios and KS statistics by covariate.

    ``x`` is (n, D) on its raw scale, dense or sparse; ``treated`` and ``weights`` are (n,).
    Differences are treated minus control, and ratios treated over control. A 0/1 column has no
    variance ratio. See `standardised_differences` for the SMD's denominator. The sample
    before matching is weighted by ``sample_weight``, (n,).
    """
    x = as_matrix(x)
    check_names(names, x)
    check_choice("estimand", estimand, ESTIMANDS)
    samples = {"before": arms(treated, sample_weight, x.shape[0])}
    samples["after"] = arms(treated, weights, x.shape[0])
    found = {when: _of_each(x, pair) for when, pair in samples.items()}
    binary = found["before"][0].binary & found["before"][1].binary
    scale = _denominator(*found["before"], estimand)

    columns = {}
    for when, (of_treated, of_controls) in found.items():
        columns[f"mean_treated_{when}"] = of_treated.mean
        columns[f"mean_control_{when}"] = of_controls.mean
    differences = {when: pair[0].mean - pair[1].mean for when, pair in found.items()}
    for when, difference in differences.items():
        columns[f"raw_difference_{when}"] = difference
    for when, difference in differences.items():
        columns[f"smd_{when}"] = _standardise(difference, scale)
    for when, (of_treated, of_controls) in found.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = of_treated.variance / of_controls.variance
        columns[f"variance_ratio_{when}"] = np.where(binary, np.nan, ratio)
    ks = np.abs([differences["before"], differences["after"]])
    find_ks = _sparse_ks if sparse.issparse(x) else _dense_ks
    ks[:, ~binary] = find_ks(x, np.flatnonzero(~binary), samples["before"], samples["after"])
    columns["ks_before"], columns["ks_after"] = ks
    return pd.DataFrame(columns, index=pd.Index(list(names), name="covariate"))


def standardised_differences(
    x: Matrix,
    treated: ArrayLike,
    weights: ArrayLike | None,
    estimand: str = "att",
    *,
    sample_weight: ArrayLike | None = None,
) -> np.ndarray:
    """Each covariate's standardised mean difference under ``weights``, (D,).

    The denominator comes from the sample before matching: the treated SD for the ATT, the
    control SD for the ATC, and the root mean of the two variances for the ATE or when the chosen
    SD is zero. If that is zero too, any difference is infinite. ``weights=None`` is the sample
    before matching.
    """
    x = as_matrix(x)
    check_choice("estimand", estimand, ESTIMANDS)
    before = _of_each(x, arms(treated, sample_weight, x.shape[0]))
    after = before
    if weights is not None:
        after = _of_each(x, arms(treated, weights, x.shape[0]))
    return _standardise(after[0].mean - after[1].mean, _denominator(before[0], before[1], estimand))


def smd_scale(
    x: Matrix, treated: ArrayLike, estimand: str, sample_weight: ArrayLike | None = None
) -> np.ndarray:
    """The denominators of `standardised_differences`, (D,)."""
    x = as_matrix(x)
    return _denominator(*_of_each(x, arms(treated, sample_weight, x.shape[0])), estimand)


def mean_difference(x: Matrix, treated: ArrayLike, weights: ArrayLike | None) -> np.ndarray:
    """The weighted treated mean minus the weighted control mean, (D,)."""
    x = as_matrix(x)
    signed = signed_shares(arms(treated, weights, x.shape[0]), x.shape[0])
    return weighted_sums(x, signed[None])[0]


def imbalance(x: Matrix, treated: ArrayLike, weights: ArrayLike | None) -> float:
    """The paper's imbalance: the squared distance between the groups' weighted means.

    It depends on the scale of ``x``, (n, D); the paper standardises its covariates first.
    """
    difference = mean_difference(x, treated, weights)
    return float(difference @ difference)


def check_names(names: Sequence[str], x: Matrix) -> None:
    if len(names) != x.shape[1]:
        raise NsmError(
            f"Got {counted(len(names), 'name')} for {counted(x.shape[1], 'covariate column')}."
        )


def _of_each(x: Matrix, groups: tuple[Group, Group]) -> tuple[Moments, Moments]:
    treated, control = in_threads(partial(moments, x), groups)
    return treated, control


def _denominator(treated: Moments, control: Moments, estimand: str) -> np.ndarray:
    binary = treated.binary & control.binary
    # A group of one unit has no variance; counting it as zero brings in the other group's.
    of_treated, of_controls = (
        np.nan_to_num(np.where(binary, group.mean * (1 - group.mean), group.variance))
        for group in (treated, control)
    )
    pooled = (of_treated + of_controls) / 2
    chosen = {"att": of_treated, "atc": of_controls}.get(estimand, pooled)
    return np.sqrt(np.where(chosen > 0, chosen, pooled))


def _standardise(difference: np.ndarray, scale: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0.0, difference / scale)


def _largest_gap(values: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """KS statistics, (m,), of values (k,) under m sets of signed shares, (m, k)."""
    order = np.argsort(values)
    ordered = values[order]
    gaps = np.cumsum(signed.take(order, axis=1), axis=1)[:, :-1]
    return np.abs(gaps[:, ordered[1:] != ordered[:-1]]).max(axis=1, initial=0)


def _binned_gap(values: np.ndarray, bins: np.ndarray, signed: np.ndarray) -> float:
    """A KS statistic that sorts only the bins in which the largest gap can lie.

    ``bins`` (n,) ascend with the ``values``, and are even for controls and odd for the treated.
    """
    down, up = np.bincount(bins, signed, 2 * _KS_BINS).reshape(-1, 2).T
    ends = np.cumsum(up + down)
    reached = np.abs(ends).max()
    is_open = np.maximum(ends - down, up - ends) > reached * (1 + 1e-12)
    rows = np.flatnonzero(np.repeat(is_open, 2)[bins])
    rows = rows[np.argsort(values[rows])]
    gaps = np.cumsum(signed[rows]) + np.cumsum((up + down) * ~is_open)[bins[rows] // 2]
    return float(np.abs(gaps[run_starts(values[rows][::-1])[::-1]]).max(initial=reached))


def _dense_ks(
    x: np.ndarray, columns: np.ndarray, before: tuple[Group, Group], after: tuple[Group, Group]
) -> np.ndarray:
    signed = np.stack([signed_shares(pair, len(x)) for pair in (before, after)])
    is_treated = (signed > 0).any(axis=0)

    def of_column(column: int) -> np.ndarray:
        values = np.ascontiguousarray(x[:, column], np.float64)
        if len(values) < _KS_BINS:
            return _largest_gap(values, signed)
        sample = np.sort(values[:: len(values) // 1000])
        low, high = sample[2], sample[-3]
        place = values.clip(low, high)
        place -= low
        place *= (_KS_BINS - 1) / max(high - low, 1e-300)
        bins = place.astype(np.intp)
        bins += bins
        bins += is_treated
        return np.array([_binned_gap(values, bins, shares) for shares in signed])

    return np.array(list(in_threads(of_column, columns.tolist()))).reshape(-1, 2).T


def _sparse_ks(
    x: sparse.csr_array,
    columns: np.ndarray,
    before: tuple[Group, Group],
    after: tuple[Group, Group],
) -> np.ndarray:
    signed = np.stack([signed_shares(pair, x.shape[0]) for pair in (before, after)])
    x = x.tocsc()
    ks = np.empty((2, len(columns)))
    for position, column in enumerate(columns):
        stored = slice(x.indptr[column], x.indptr[column + 1])
        shares = signed.take(x.indices[stored], axis=1)
        # Signed shares sum to zero, so all the unstored zeros make one point with the remainder.
        shares = np.concatenate([shares, -shares.sum(axis=1, keepdims=True)], axis=1)
        ks[:, position] = _largest_gap(np.append(x.data[stored], 0.0), shares)
    return ks
