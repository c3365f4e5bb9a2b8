"""Covariate balance before and after matching, by MatchIt's conventions."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsm import scratch
from nsm.diagnostics.ks import ks_statistics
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
from nsm.registry import ESTIMANDS
from nsm.threads import in_threads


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

    Examples:
        >>> import numpy as np
        >>> from nsm.diagnostics import balance_table
        >>> age, treated = np.array([[40.0], [50], [60], [20], [50]]), [1, 1, 1, 0, 0]
        >>> table = balance_table(age, treated, [1, 1, 1, 0, 1], names=["age"], estimand="att")
        >>> table.loc["age", ["smd_before", "smd_after"]].round(6).tolist()
        [1.5, 0.0]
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
    signed = [scratch.spill(signed_shares(samples.pop(when), x.shape[0])) for when in found]
    ks[:, ~binary] = ks_statistics(x, np.flatnonzero(~binary), signed)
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
