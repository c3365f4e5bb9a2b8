"""Covariate balance before and after matching, by MatchIt's conventions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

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

STAGES = ("before", "after")


@dataclass(frozen=True, eq=False)
class Balance:
    """The groups' covariates before and after matching. Their moments are computed once."""

    x: Matrix
    treated: ArrayLike
    weights: ArrayLike | None
    estimand: str
    sample_weight: ArrayLike | None

    def among(self, rows: np.ndarray, columns: slice) -> "Balance":
        weights, sample_weight = (
            None if each is None else np.asarray(each)[rows]
            for each in (self.weights, self.sample_weight)
        )
        x, treated = self.x[:, columns][rows], np.asarray(self.treated)[rows]
        return Balance(x, treated, weights, self.estimand, sample_weight)

    def _groups(self, stage: str, n: int) -> tuple[Group, Group]:
        is_before = stage == "before" or self.weights is None
        return arms(self.treated, self.sample_weight if is_before else self.weights, n)

    @cached_property
    def moments(self) -> dict[str, tuple[Moments, Moments]]:
        """By stage, the treated's and the controls'."""
        check_choice("estimand", self.estimand, ESTIMANDS)
        x = as_matrix(self.x)
        return {stage: _of_each(x, self._groups(stage, x.shape[0])) for stage in STAGES}

    def difference(self, stage: str) -> np.ndarray:
        treated, controls = self.moments[stage]
        return np.asarray(treated.mean - controls.mean)

    def smd(self, stage: str) -> np.ndarray:
        scale = _denominator(*self.moments["before"], self.estimand)
        return _standardise(self.difference(stage), scale)

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        x = as_matrix(self.x)
        check_names(names, x)
        found, n, columns = self.moments, x.shape[0], {}
        binary = found["before"][0].binary & found["before"][1].binary
        for stage, (treated, controls) in found.items():
            columns[f"mean_treated_{stage}"] = treated.mean
            columns[f"mean_control_{stage}"] = controls.mean
        columns |= {f"raw_difference_{stage}": self.difference(stage) for stage in STAGES}
        columns |= {f"smd_{stage}": self.smd(stage) for stage in STAGES}
        for stage, (treated, controls) in found.items():
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = treated.variance / controls.variance
            columns[f"variance_ratio_{stage}"] = np.where(binary, np.nan, ratio)
        ks = np.abs([self.difference(stage) for stage in STAGES])
        signed = [scratch.spill(signed_shares(self._groups(stage, n), n)) for stage in STAGES]
        ks[:, ~binary] = ks_statistics(x, np.flatnonzero(~binary), signed)
        columns["ks_before"], columns["ks_after"] = ks
        return pd.DataFrame(columns, index=pd.Index(list(names), name="covariate"))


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
    return Balance(x, treated, weights, estimand, sample_weight).table(names)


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
    return Balance(x, treated, weights, estimand, sample_weight).smd("after")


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
