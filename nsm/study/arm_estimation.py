"""Estimates for several arms, in the population that all of them were matched to."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from nsm.data.sampling import follow_up
from nsm.data.table import is_vector
from nsm.errors import NsmError, check_choice, counted
from nsm.inference.arms import ArmMean, arm_mean, arm_weights
from nsm.inference.clustered import sandwich
from nsm.inference.comparison import Comparison
from nsm.inference.effects import Interval, interval
from nsm.inference.survival import FollowUp, Survival, estimate_survival
from nsm.study.arm_matching import MIN_UNITS
from nsm.study.effect import Request, scale_figures
from nsm.study.result import Match
from nsm.types import Json


class ArmEstimation:
    """``matches`` and ``state`` are those of ``match_each_arm``."""

    def __init__(self, matches: Mapping[str, Match], state: Json) -> None:
        self.matches, self._state, self._first = matches, state, next(iter(matches.values()))
        self._codes = np.array(state["codes"])

    @property
    def population(self) -> str:
        """Whom every contrast is about, in words."""
        focal, units = self._state["focal"], counted(int(np.count_nonzero(self.target)), "unit")
        return f"{units} of all arms" if focal is None else f"{units} of arm '{focal}'"

    def _positions(self, arm: str) -> np.ndarray:
        """Where the cohort of an arm's match lies among all rows."""
        rows = np.flatnonzero(self.is_in(arm) | self.is_in(self._state["focal"]))
        return rows[self.matches[arm]._cohort.positions]

    def is_in(self, arm: str | None) -> np.ndarray:
        return self._codes >= 0 if arm is None else self._codes == self._state["arms"].index(arm)

    def gathered(self, read: Callable[[Match], np.ndarray]) -> np.ndarray:
        """One value for each row, from each match's for its own cohort."""
        values = np.zeros(len(self._state["codes"]), object)
        for arm, match in self.matches.items():
            values[self._positions(arm)] = read(match)
        return values

    def _numbers(self, read: Callable[[Match], np.ndarray]) -> np.ndarray:
        return self.gathered(read).astype(float)

    @cached_property
    def target(self) -> np.ndarray:
        """Each row's weight in the population: 0 unless every other arm has a match for it."""
        target, s = self.is_in(self._state["focal"]) * 1.0, self._first._design.settings
        for arm, match in self.matches.items():
            is_served = match._cohort.treatment.copy()
            is_served[match._design.comparison.focal] = True
            target[self._positions(arm)[~is_served]] = 0
        if np.count_nonzero(target) < MIN_UNITS:
            raise NsmError(
                "Hardly any unit has a match in every arm. Loosen the constraints, or merge arms."
            )
        if s.sample_weight is not None:
            target *= self._numbers(lambda m: m._cohort.numbers(s.sample_weight))
        return target

    @cached_property
    def _cluster(self) -> np.ndarray | None:
        if (name := self._first._design.settings.cluster) is None:
            return None

        def labels(match: Match) -> np.ndarray:
            codes, levels = match._cohort.categories(name)
            return np.array(levels, object)[codes]

        return pd.factorize(self.gathered(labels))[0]

    def _comparison(self, arm: str) -> Comparison:
        whole, kept = self.matches[arm]._design.comparison, self.target[self._positions(arm)] > 0
        if kept[whole.focal].all():
            return whole
        if whole.pooled is not None or (part := whole.within(kept)) is None:
            raise NsmError(
                "Weights cannot be combined with several arms and options that leave units out, "
                "since the arms would stand for different populations. Leave out trim, calipers "
                "and exact."
            )
        return part

    def _spread(self, arm: str, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self.target))
        whole[self._positions(arm)] = values
        return whole

    @cached_property
    def weights_by_arm(self) -> dict[str, np.ndarray]:
        """By arm, weights for all rows that sum to 1."""
        found = {self._state["focal"]: self.target / self.target.sum()}
        for arm in self.matches:
            found[arm] = self._spread(
                arm, arm_weights(self._comparison(arm), self.target[self._positions(arm)])
            )
        return {arm: found[arm] for arm in self._state["arms"]}

    def _means(self, request: Request, read: Callable[[Match], np.ndarray]) -> dict[str, ArmMean]:
        values = np.nan_to_num(self._numbers(read))
        shares = self.target / self.target.sum()
        found = {
            self._state["focal"]: ArmMean(shares @ values, shares * (values - shares @ values))
        }
        for arm, match in self.matches.items():
            estimator = match._estimation.estimator_of(request, read(match))
            mean = arm_mean(estimator, self._comparison(arm), self.target[self._positions(arm)])
            found[arm] = mean._replace(parts=self._spread(arm, mean.parts))
        return found

    def _variance(self, arm: str, parts: np.ndarray) -> tuple[float, float]:
        weights = self.weights_by_arm[arm] + self.weights_by_arm[self._state["reference"]]
        variance, freedom, count = sandwich(parts, weights, self._cluster)
        return variance * count / (count - 1), freedom

    def _contrast(self, arm: str, means: dict[str, ArmMean], level: float) -> Interval:
        own, reference = means[arm], means[self._state["reference"]]
        variance, freedom = self._variance(arm, own.parts - reference.parts)
        return interval(
            own.value - reference.value,
            variance + own.variance + reference.variance,
            freedom,
            level,
        )

    @property
    def _others(self) -> list[str]:
        return [arm for arm in self._state["arms"] if arm != self._state["reference"]]

    def _level(self, level: float, multiplicity: str) -> float:
        check_choice("multiplicity", multiplicity, ("none", "bonferroni"))
        return level if multiplicity == "none" else 1 - (1 - level) / len(self._others)

    def effects(self, request: Request, multiplicity: str) -> tuple[pd.DataFrame, list[str]]:
        if is_vector(request.outcome):
            raise NsmError("With several arms, give the outcome as a column's name.")
        level, doubts = self._level(request.level, multiplicity), []
        for arm, match in self.matches.items():
            match._estimation.outcomes.require(request.outcome, np.ones(len(match._cohort), bool))
            doubts += [
                self.about(arm, doubt) for doubt in match._estimation.effect(request).warnings
            ]

        def outcome(match: Match) -> np.ndarray:
            return match._estimation.outcomes.values(request.outcome)

        means = self._means(request, outcome)
        plain = self._means(replace(request, adjust="none"), outcome)
        ratios, rows = self._log_ratios(request, means), []
        for arm in self._others:
            main = self._contrast(arm, means, level)
            scales = {name: self._contrast(arm, logs, level).exp() for name, logs in ratios.items()}
            row = dict(zip(("estimate", "se", "ci_low", "ci_high"), main, strict=True))
            row["unadjusted"] = self._contrast(arm, plain, level).estimate
            rows.append(row | scale_figures(scales))
        return pd.DataFrame(rows, self.index()).assign(population=self.population), doubts

    def _log_ratios(
        self, request: Request, means: dict[str, ArmMean]
    ) -> dict[str, dict[str, ArmMean]]:
        """By scale and arm: the log of the rate, or of the risk and the odds."""
        if self._first._cohort.exposure is not None:
            times = self._means(request, lambda match: np.asarray(match._cohort.exposure))
            return {"rate_ratio": {arm: _log_ratio(means[arm], times[arm]) for arm in means}}
        if not all(m._estimation.outcomes.event(request.outcome) for m in self.matches.values()):
            return {}
        one = ArmMean(1.0, np.zeros(len(self.target)))
        rest = {arm: m._replace(value=1 - m.value, parts=-m.parts) for arm, m in means.items()}
        return {
            "risk_ratio": {arm: _log_ratio(means[arm], one) for arm in means},
            "odds_ratio": {arm: _log_ratio(means[arm], rest[arm]) for arm in means},
        }

    def index(self) -> pd.Index:
        values = dict(zip(self._state["arms"], self._state["values"], strict=True))
        return pd.Index(
            [values[arm] for arm in self._others], name=self._first._design.settings.treatment
        )

    def survival(self, request: Request, multiplicity: str) -> dict[str, Survival]:
        outcomes = self._first._estimation.outcomes
        s = self._first._design.settings
        reference = self._state["reference"]
        own = {arm: match._estimation.survival(request) for arm, match in self.matches.items()}
        time = self._numbers(lambda m: follow_up(m._cohort.source, s, m._cohort.positions))
        status = self._numbers(lambda m: m._estimation.outcomes.status(request.outcome))
        horizon, found = min(each.horizon for each in own.values()), {}
        for arm in self._others:
            both = self.weights_by_arm[arm], self.weights_by_arm[reference]
            weights = np.sum([w * np.count_nonzero(w) for w in both], axis=0)
            result = estimate_survival(
                FollowUp(time, status, self.is_in(arm), weights, self._cluster),
                partial(self._variance, arm),
                horizon,
                self._level(request.level, multiplicity),
                {
                    "outcome": str(outcomes.name(request.outcome)),
                    "event": str(outcomes.event(request.outcome)),
                    "estimand": "ate" if self._state["focal"] is None else "att",
                },
            )
            inherited = (
                w
                for each in (arm, reference)
                if each in own
                for w in own[each].warnings
                if "proportional" not in w
            )
            found[arm] = replace(
                result, warnings=tuple(dict.fromkeys([*result.warnings, *inherited]))
            )
        return found

    def about(self, arm: str, text: str) -> str:
        return f"With arm '{arm}' as the treated: {text}"


def _log_ratio(top: ArmMean, bottom: ArmMean) -> ArmMean:
    if min(top.value, bottom.value) <= 0:
        return ArmMean(math.nan, top.parts * math.nan)
    parts = top.parts / top.value - bottom.parts / bottom.value
    return ArmMean(
        math.log(top.value / bottom.value),
        parts,
        top.variance / top.value**2 + bottom.variance / bottom.value**2,
    )
