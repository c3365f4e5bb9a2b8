"""Warnings in plain sentences. Each function returns None when there is nothing to warn of."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsm.diagnostics.moments import arms
from nsm.diagnostics.overlap import EXTREME_PROPENSITY, Overlap, effective_sample_size
from nsm.errors import check_choice, counted, listing
from nsm.registry import ESTIMANDS

SMD_THRESHOLD = 0.1
_POOR_OVERLAP_SHARE = 0.1
_FEW_EFFECTIVE_UNITS = 30
_CONCENTRATED_SHARE = 0.1


def balance_warning(
    table: pd.DataFrame, *, threshold: float = SMD_THRESHOLD, noun: str = "covariate"
) -> str | None:
    """Name the covariates of a `balance_table` whose SMD after matching passes the threshold.

    If the table has a column ``beyond_chance``, only those that it marks count.
    """
    sizes = table["smd_after"].abs()
    poor = sizes[~(sizes <= threshold) & table.get("beyond_chance", True)]
    if poor.empty:
        return None
    worst = ", ".join(
        f"'{name}' ({size:.2f})" if np.isfinite(size) else f"'{name}' (no overlap)"
        for name, size in poor.sort_values(ascending=False, kind="stable").head(3).items()
    )
    return (
        f"Balance is poor on {len(poor):,} of {counted(len(table), noun)}: after matching, "
        f"the groups' means still differ by more than {threshold:g} standard deviations"
        f"{', most on' if len(poor) > 3 else ' on'} {worst}. The estimate may be biased. "
        "Try a caliper or exact matching on these covariates; method='entropy', which makes means "
        "equal; or method='overlap'. nsm.compare_designs (nsm compare) tries several at once."
    )


def overlap_warning(summary: Overlap, *, estimand: str) -> str | None:
    """Warn when over a tenth of the units that need a match have few or no counterparts."""
    check_choice("estimand", estimand, ESTIMANDS)
    s = summary
    sides = {
        "atc": ("controls", "treated unit", s.n_control, s.n_control_outside, s.n_control_extreme),
        "att": ("treated units", "control", s.n_treated, s.n_treated_outside, s.n_treated_extreme),
    }
    findings = []
    for side in {"ate": ("att", "atc"), "ato": ()}.get(estimand, (estimand,)):
        group, other, total, outside, extreme = sides[side]
        # When one group is far the larger, extreme propensities are normal for its members.
        lopsided = total / (s.n_treated + s.n_control) > 0.8
        if outside > _POOR_OVERLAP_SHARE * total:
            count, problem = outside, f"have a propensity beyond that of any {other}"
        elif extreme > _POOR_OVERLAP_SHARE * total and not lopsided:
            count, problem = extreme, f"had over a {EXTREME_PROPENSITY:.0%} chance of being so"
        else:
            continue
        findings.append(f"{count:,} of {total:,} {group} ({count / total:.0%}) {problem}")
    if not findings:
        return None
    return (
        f"Overlap is poor: {', and '.join(findings)}. They have few or no comparable units, so "
        "the estimate extrapolates for them. Trim to common support or set a caliper, either of "
        "which changes whom the estimate describes."
    )


def separation_warning(names: Sequence[str]) -> str | None:
    """Word the result of `separating_covariates`."""
    if not len(names):
        return None
    verb, pronoun = ("separates", "it") if len(names) == 1 else ("each separate", "one")
    return (
        f"There is no overlap: {listing(names)} {verb} the treated units from the controls "
        f"perfectly, so no match can be comparable. If {pronoun} records the treatment or follows "
        "from it, exclude it. If it is a confounder, this data cannot show the effect."
    )


def sample_size_warning(treated: ArrayLike, weights: ArrayLike) -> str | None:
    """Warn when a group's effective size is under 30, or under a tenth of the other group's."""
    groups = arms(treated, weights, np.size(treated))
    sizes = [effective_sample_size(group.shares) for group in groups]
    smaller = int(np.argmin(sizes))
    size, used = sizes[smaller], len(groups[smaller].rows)
    uneven = size < 0.9 * used
    few = round(size, 6) < _FEW_EFFECTIVE_UNITS
    if not few and not (uneven and size < _CONCENTRATED_SHARE * max(sizes)):
        return None
    units = counted(used, ("matched treated unit", "matched control")[smaller])
    if uneven:
        return (
            f"The effective sample is small: some units are reused so often that the {units} "
            f"carry as much information as {size:,.1f} equally weighted ones. A few outcomes "
            "drive the estimate. Try a larger k, a caliper or trimming to common support."
        )
    return (
        f"The effective sample is small: the estimate rests on {units}. Standard errors and "
        "intervals are large-sample approximations, and may be too narrow here."
    )
