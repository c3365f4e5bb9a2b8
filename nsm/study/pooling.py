"""``nsm.pool``: one result from those of several imputations."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special, stats

from nsm.errors import NsmError
from nsm.inference import Interval
from nsm.inference.binary import number_needed
from nsm.inference.pooling import rubin
from nsm.inference.survival import GROUPS, Survival, curve_table
from nsm.study.effect import Effect, scale_fields
from nsm.types import Json

Result = TypeVar("Result", Effect, Survival)
_ENDS = ("", "_se", "_ci_low", "_ci_high")


def pool(effects: Iterable[Result]) -> Result:
    """Combine each imputation's ``effect()``, or each one's ``survival()``, by Rubin's rules.

    Ratios are pooled as logarithms.
    """
    found: list[Any] = list(effects)
    if (
        len(found) < 2
        or len(set(map(type, found))) > 1
        or not isinstance(found[0], Effect | Survival)
    ):
        raise NsmError("Give nsm.pool two or more results of effect(), or of survival().")
    for name in ("outcome", "event", "estimand", "level", "population", "horizon"):
        if len(values := {getattr(each, name, None) for each in found}) > 1:
            raise NsmError(
                f"These results differ in their {name}: {sorted(map(str, values))}. Make it the "
                "same."
            )
    warnings = tuple(shared_warnings([each.warnings for each in found]))
    figures = _effect(found) if isinstance(found[0], Effect) else _survival(found)
    pooled: Any = replace(found[0], **figures, warnings=warnings)
    return pooled


def shared_warnings(by_imputation: Sequence[Sequence[str]]) -> list[str]:
    """One of each kind, with the number of imputations that have it."""
    kinds: dict[str, list[str]] = {}
    for warnings in by_imputation:
        for warning in warnings:
            # They differ in figures and lists, which come after the first words or the first name.
            kind = re.sub(r"[\d.,%]+", "", warning).split(":")[0][:50]
            kinds.setdefault(kind, []).append(warning)
    total = len(by_imputation)
    return [
        texts[0]
        if texts == texts[:1] * total
        else f"In {min(len(texts), total)} of {total} imputations (figures are of one): {texts[0]}"
        for texts in kinds.values()
    ]


def _pooled(intervals: Sequence[Interval], level: float, *, is_ratio: bool = False) -> Interval:
    """A complete data set's degrees of freedom are read back from its interval."""
    scale = np.log if is_ratio else np.asarray
    estimates, highs = (scale([each[at] for each in intervals]) for at in (0, 3))
    errors = np.array([each.se for each in intervals])
    quantile = float(np.mean(highs - estimates) / errors.mean()) if errors.any() else 0.0
    is_normal = quantile < stats.norm.ppf((1 + level) / 2) + 1e-7
    freedom = math.inf if is_normal else float(special.stdtridf((1 + level) / 2, quantile))
    found = rubin(estimates.tolist(), errors.tolist(), level, freedom)
    return found.exp() if is_ratio else found


def _effect(effects: Sequence[Effect]) -> Json:
    level = effects[0].level
    main = _pooled([Interval(e.estimate, e.se, e.ci_low, e.ci_high) for e in effects], level)
    plain = _pooled(
        [Interval(*(getattr(e, f"unadjusted{end}") for end in _ENDS)) for e in effects], level
    )
    scales = {}
    for name in effects[0].scales:
        if name == "number_needed_to_treat":
            scales[name] = number_needed(main)
        elif all(name in e.scales for e in effects):
            scales[name] = _pooled(
                [e.scales[name] for e in effects], level, is_ratio=name.endswith("ratio")
            )
    return {
        **dict(zip(("estimate", "se", "ci_low", "ci_high"), main, strict=True)),
        **{f"unadjusted{end}": value for end, value in zip(_ENDS, plain, strict=True)},
        **dict.fromkeys(scale_fields(effects[0].scales)),
        **scale_fields(scales),
        "scales": scales,
        "n_units": round(float(np.mean([e.n_units for e in effects]))),
    }


def _survival(found: Sequence[Survival]) -> Json:
    level = found[0].level
    figures: Json = {}
    ratio = ("hazard_ratio", "log_hazard_ratio_se", "hazard_ratio_ci_low", "hazard_ratio_ci_high")
    for names in (
        ratio,
        *([f"{scale}_difference{end}" for end in _ENDS] for scale in ("risk", "rmst")),
    ):
        intervals = [Interval(*(getattr(each, name) for name in names)) for each in found]
        figures |= dict(zip(names, _pooled(intervals, level, is_ratio=names is ratio), strict=True))
    for name in (f"{scale}_{group}" for scale in ("risk", "rmst") for group in GROUPS):
        figures[name] = float(np.mean([getattr(each, name) for each in found]))
    figures["proportional_hazards_p"] = float(
        np.median([each.proportional_hazards_p for each in found])
    )
    curves = [
        _curve([each.curves[each.curves["group"] == group] for each in found], group, level)
        for group in GROUPS
    ]
    return figures | {"curves": pd.concat(curves, ignore_index=True)}


def _curve(curves: Sequence[pd.DataFrame], group: str, level: float) -> pd.DataFrame:
    times = np.unique(np.concatenate([curve["time"] for curve in curves]))

    def at(column: str, *, upcoming: bool = False) -> np.ndarray:
        """(imputations, t): the last value by each time, or else the next."""
        return np.array(
            [
                np.r_[0, c[column], 0][
                    np.searchsorted(c["time"], times, "left" if upcoming else "right") + upcoming
                ]
                for c in curves
            ]
        )

    risk = at("risk")
    events = pd.concat(curves).groupby("time")["events"].sum().to_numpy() / len(curves)
    variance = np.square(at("se")).mean(axis=0) + (1 + 1 / len(curves)) * risk.var(axis=0, ddof=1)
    counts = {"time": times, "at_risk": at("at_risk", upcoming=True).mean(axis=0), "events": events}
    return curve_table(group, counts, risk.mean(axis=0), np.sqrt(variance), level)
