"""A study's effect on the time to an event."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nsm.data.sampling import follow_up
from nsm.errors import NsmError
from nsm.inference import Estimator, Interval, Variance
from nsm.inference.incidence import Incidence
from nsm.inference.survival import FollowUp, Survival, estimate_survival
from nsm.study.data_checks import follow_up_warning, leaks_warning
from nsm.study.design import Design
from nsm.study.effect import Request
from nsm.study.outcomes import Outcomes


def survival_of(
    design: Design,
    outcomes: Outcomes,
    request: Request,
    variance: Variance,
    confounding: Callable[[Estimator, Interval], str | None],
) -> Survival:
    cohort, s, name = design.cohort, design.settings, outcomes.name(request.outcome)
    if not outcomes.is_censored(request.outcome):
        raise NsmError(
            f"'{name}' has no follow-up. Match again with outcome='{name}' and time=COLUMN "
            "(--time)."
        )
    time, status = follow_up(cohort.source, s, cohort.positions), outcomes.status(request.outcome)
    data = FollowUp(time, status, cohort.treatment, design.matches.weights, cohort.cluster)
    found = estimate_survival(
        data,
        partial(variance.of_sum, design.comparison),
        request.horizon,
        request.level,
        {
            "outcome": str(name),
            "event": str(outcomes.event(request.outcome)),
            "estimand": s.estimand,
        },
    )
    difference = Interval(found.risk_difference, found.risk_difference_se, np.nan, np.nan)
    stand_ins = _pseudo_values(data, found.horizon)
    remaining = confounding(Estimator(stand_ins, {}, stand_ins, variance), difference)
    doubts = [
        leaks_warning(cohort, (status == 1) * 1.0, name),
        follow_up_warning(cohort, time, s.time),
        remaining and f"{remaining} These figures are for the risk difference.",
    ]
    warnings = (*filter(None, doubts), *found.warnings, *variance.doubts(data.weights))
    return replace(found, warnings=warnings)


def _pseudo_values(data: FollowUp, horizon: float) -> np.ndarray:
    """Each row's stand-in (n,) for having the event by the horizon, which censoring may hide."""
    values = np.empty(len(data.time))
    for group in (data.treated, ~data.treated):
        fit = Incidence(data.time[group], data.status[group], np.ones(group.sum()))
        risk, parts = fit.risk_at(horizon)
        values[group] = risk + group.sum() * parts
    return values


def refuse_censoring(design: Design, outcomes: Outcomes, outcome: Any) -> None:
    """An event is a plain 0/1 outcome only if everyone was followed equally long."""
    time = follow_up(design.cohort.source, design.settings, design.cohort.positions)
    censored = time[outcomes.status(outcome) == 0]
    if len(censored) and censored.min() < time.max():
        raise NsmError(
            f"Units were followed for different times, so '{outcomes.name(outcome)}' cannot be "
            "compared as a plain yes or no. Use survival(horizon=...), and for subgroups match "
            "each apart."
        )
