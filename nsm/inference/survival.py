"""A time to an event: curves, the hazard ratio, and differences at a horizon."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from nsm.diagnostics import effective_sample_size
from nsm.errors import NsmError, counted
from nsm.inference.cox import fit_cox
from nsm.inference.effects import interval
from nsm.inference.incidence import Incidence
from nsm.types import Json

GROUPS = {"treated": True, "control": False}
_FEW_EVENTS = 10
_LEFT_AT_HORIZON = 0.1


class FollowUp(NamedTuple):
    """All are (n,). ``status`` is 0 if censored, 1 for the event and 2 for a competing one."""

    time: np.ndarray
    status: np.ndarray
    treated: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Survival:
    """The effect on a time to an event. Differences are treated less control.

    Attributes:
        hazard_ratio: The marginal one; with competing events, that of this cause.
        risk_difference: In the chance of the event by the ``horizon``.
        rmst_difference: In the mean time without the event, up to the ``horizon``.
        proportional_hazards_p: A small value says that the hazard ratio changes with time.
        curves: For each ``group`` and ``time``: ``at_risk``, ``events``, ``survival`` and ``risk``,
            which is the cumulative incidence, with its ``se`` and pointwise intervals.
    """

    outcome: str
    event: str
    estimand: str
    level: float
    horizon: float
    has_competing_events: bool
    hazard_ratio: float
    log_hazard_ratio_se: float
    hazard_ratio_ci_low: float
    hazard_ratio_ci_high: float
    risk_treated: float
    risk_control: float
    risk_difference: float
    risk_difference_se: float
    risk_difference_ci_low: float
    risk_difference_ci_high: float
    rmst_treated: float
    rmst_control: float
    rmst_difference: float
    rmst_difference_se: float
    rmst_difference_ci_low: float
    rmst_difference_ci_high: float
    proportional_hazards_p: float
    curves: pd.DataFrame = field(repr=False)
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        labels = {
            "hazard_ratio": "Hazard ratio",
            "risk_difference": f"Risk difference at {self.horizon:g}",
            "rmst_difference": f"Restricted mean difference to {self.horizon:g}",
        }
        lines = [f"{self.estimand.upper()} on the time to {self.outcome} = {self.event}"]
        for name, label in labels.items():
            value, low, high = (getattr(self, name + end) for end in ("", "_ci_low", "_ci_high"))
            lines.append(
                f"{label}: {value:,.4g} ({100 * self.level:g}% CI {low:,.4g} to {high:,.4g})"
            )
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def estimate_survival(
    data: FollowUp,
    variance: Callable[[np.ndarray], tuple[float, float]],
    horizon: float | None,
    level: float,
    labels: Json,
) -> Survival:
    """``variance`` gives that of a sum of parts (n,), with its degrees of freedom."""
    used = data.weights > 0
    rows = {name: np.flatnonzero(used & (data.treated == value)) for name, value in GROUPS.items()}
    for name, own in rows.items():
        if not (data.status[own] == 1).any():
            raise NsmError(
                f"The matched {name} group has no event in '{labels['outcome']}', so there is no "
                "hazard ratio or interval. Check event_level, or gather longer follow-up."
            )
    fits = {
        name: Incidence(data.time[r], data.status[r], data.weights[r]) for name, r in rows.items()
    }
    horizon = _checked_horizon(horizon, fits)
    figures: Json = {}
    for scale, measure, sign in (("risk", Incidence.risk_at, 1), ("rmst", Incidence.time_lost, -1)):
        parts = np.zeros(len(used))
        for name, fit in fits.items():
            value, own = measure(fit, horizon)
            figures[f"{scale}_{name}"] = value if sign > 0 else horizon - value
            parts[rows[name]] = own if GROUPS[name] else -own
        found = interval(
            figures[f"{scale}_treated"] - figures[f"{scale}_control"], *variance(parts), level
        )
        figures |= zip(
            (f"{scale}_difference{end}" for end in ("", "_se", "_ci_low", "_ci_high")),
            found,
            strict=True,
        )
    figures |= _hazard_ratio(data, variance, level)
    curves = []
    for name, fit in fits.items():
        counts = {"time": fit.times, "at_risk": fit.at_risk, "events": fit.events}
        se = fit.standard_errors(None if data.cluster is None else data.cluster[rows[name]])
        curves.append(curve_table(name, counts, fit.risk.clip(0, 1), se, level))
    return Survival(
        **labels,
        **figures,
        level=level,
        horizon=horizon,
        has_competing_events=bool((data.status[used] == 2).any()),
        curves=pd.concat(curves, ignore_index=True),
        warnings=tuple(_doubts(data, rows, horizon, figures)),
    )


def _checked_horizon(horizon: float | None, fits: dict[str, Incidence]) -> float:
    """By default, a round time at which a tenth of each group is still followed."""
    if horizon is None:
        latest = min(
            fit.times[fit.at_risk >= _LEFT_AT_HORIZON * fit.at_risk[0]][-1] for fit in fits.values()
        )
        unit = 10.0 ** (math.floor(math.log10(latest)) - 1) if latest > 0 else 1.0
        return min(float(f"{math.floor(latest / unit + 1e-9) * unit:.2g}"), float(latest))
    if isinstance(horizon, bool) or not isinstance(horizon, Real) or not 0 < horizon < math.inf:
        raise NsmError(
            f"'horizon' must be a time above 0, in the follow-up's units, not {horizon!r}."
        )
    name, fit = min(fits.items(), key=lambda item: item[1].times[-1])
    if horizon > fit.times[-1]:
        raise NsmError(
            f"The horizon {horizon:g} is past the matched {name} group's last follow-up, at "
            f"{fit.times[-1]:g}. Choose one no later than that."
        )
    return float(horizon)


def _hazard_ratio(
    data: FollowUp, variance: Callable[[np.ndarray], tuple[float, float]], level: float
) -> dict[str, float]:
    used = data.weights > 0
    cox = fit_cox(data.time[used], data.status[used] == 1, data.treated[used], data.weights[used])
    if cox is None:
        raise NsmError(
            "The hazard ratio is 0 or infinite, since one group's events all come after the other "
            "has left. Check that follow-up starts at the same point in both."
        )
    parts, trend_parts = np.zeros((2, len(used)))
    parts[used], trend_parts[used] = cox.parts, cox.trend_parts
    ratio = interval(cox.log_ratio, *variance(parts), level).exp()
    spread, freedom = variance(trend_parts)
    z = abs(cox.trend) / math.sqrt(spread) if spread > 1e-20 else 0.0
    return {
        "hazard_ratio": ratio.estimate,
        "log_hazard_ratio_se": ratio.se,
        "hazard_ratio_ci_low": ratio.low,
        "hazard_ratio_ci_high": ratio.high,
        "proportional_hazards_p": float(2 * stats.t.sf(z, freedom)),
    }


def curve_table(
    group: str, counts: dict[str, np.ndarray], risk: np.ndarray, se: np.ndarray, level: float
) -> pd.DataFrame:
    """The band is symmetric in log(-log(1 - risk)), and so stays between 0 and 1."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        widening = np.exp(stats.norm.ppf((1 + level) / 2) * se / ((1 - risk) * -np.log1p(-risk)))
        low, high = (
            np.where((risk > 0) & (risk < 1), 1 - (1 - risk) ** power, risk)
            for power in (1 / widening, widening)
        )
    columns = {
        "group": group,
        **counts,
        "survival": 1 - risk,
        "se": se,
        "ci_low": 1 - high,
        "ci_high": 1 - low,
    }
    return pd.DataFrame(columns | {"risk": risk, "risk_ci_low": low, "risk_ci_high": high})


def _doubts(
    data: FollowUp, rows: dict[str, np.ndarray], horizon: float, figures: dict[str, float]
) -> list[str]:
    doubts = []
    if (p := figures["proportional_hazards_p"]) < 0.01:
        doubts.append(
            f"The hazards are not proportional (p = {p:.1g}), so the hazard ratio is an average "
            "that depends on the length of follow-up. Prefer the curves and the differences."
        )
    sizes = {
        "event": lambda own: (data.status[own] == 1) & (data.time[own] <= horizon),
        "unit still followed": lambda own: data.time[own] >= horizon,
    }
    for noun, counts in sizes.items():
        fewest = round(
            min(effective_sample_size(data.weights[own[counts(own)]]) for own in rows.values())
        )
        if fewest < _FEW_EVENTS:
            what = (
                counted(fewest, "event")
                if noun == "event"
                else f"{counted(fewest, 'unit')} still followed"
            )
            doubts.append(
                f"At the horizon one matched group has in effect only {what}, so intervals may be "
                "too narrow."
            )
    return doubts
