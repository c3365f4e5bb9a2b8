"""From a design and an outcome to effects: overall, by subgroup and for each unit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nsm.data.roles import as_list
from nsm.diagnostics import effective_sample_size
from nsm.errors import NsmError, counted, listing
from nsm.inference import sensitivity
from nsm.inference.crossfit import MIN_ROWS
from nsm.inference.effects import Estimator, Interval
from nsm.inference.variance import neighbour_noise, reuse_factor
from nsm.study.design import Design
from nsm.study.effect import Effect, Request
from nsm.study.inputs import is_vector
from nsm.study.outcome_models import IMPUTED_GROUPS, OutcomeModels, fingerprint

_MAX_SUBGROUPS = 100
_FEW_EVENTS = 10
_FEW_UNITS = 30


def is_binary(y: np.ndarray) -> bool:
    return bool(((y == 0) | (y == 1)).all())


class Estimation:
    """Estimates for one design. Outcome models and neighbour searches are done once."""

    def __init__(self, design: Design, models: OutcomeModels) -> None:
        self._design, self._models = design, models
        self._estimators: dict[tuple[bytes, str], Estimator] = {}

    @property
    def _can_fit_a_model(self) -> bool:
        treated, groups = (
            self._design.sample.treated,
            IMPUTED_GROUPS[self._design.settings.estimand],
        )
        return all((treated == group).sum() >= MIN_ROWS for group in groups)

    def estimator(self, request: Request) -> Estimator:
        outcome = self._design.settings.outcome if request.outcome is None else request.outcome
        if outcome is None:
            raise NsmError("Name the outcome, as in effect('y'), or give outcome= to nsm.match.")
        y = self._models.values(outcome)
        adjust = request.adjust if self._can_fit_a_model else "none"
        key = (fingerprint(y), adjust) if isinstance(adjust, str) else None
        if key in self._estimators:
            estimator = self._estimators[key]
        else:
            estimator = self._plain(y) if key and adjust == "none" else self._corrected(y, adjust)
            if key is not None:
                self._estimators[key] = estimator
        return replace(estimator, modelled_effect=None) if request.population else estimator

    def _plain(self, y: np.ndarray) -> Estimator:
        design = self._design
        noise = neighbour_noise(
            y,
            design.scores.score,
            design.sample.treated,
            reuse_factor(design.comparison) > 0,
            strata=design.strata,
            backend=design.settings.backend,
            seed=design.settings.seed,
        )
        return Estimator(y, {}, noise)

    def _corrected(self, y: np.ndarray, adjust: Any) -> Estimator:
        fits, noise = self._models.fits(y, adjust), np.zeros(len(y))
        for group, fit in fits.items():
            rows = self._design.sample.treated == group
            noise[rows] = (y - fit.prediction)[rows] ** 2
        return Estimator(y, fits, noise, self._models.modelled_effect(y, fits))

    def effect(self, request: Request) -> Effect:
        design, outcome, adjust, level = (
            self._design,
            request.outcome,
            request.adjust,
            request.level,
        )
        comparison, estimator = design.comparison, self.estimator(request)
        if len(comparison.focal) < 2 or np.bincount(design.sample.treated).min() < 2:
            raise NsmError(
                "An interval needs at least two matched units and two rows in each group, and "
                "this match has fewer. Loosen its constraints, or gather more data."
            )
        main = estimator.difference(comparison, level)
        plain = self.estimator(Request(outcome, "none")).difference(comparison, level)
        ratio = estimator.risk_ratio(comparison, level) if is_binary(estimator.y) else None
        name = design.settings.outcome if outcome is None else outcome
        asked = adjust if isinstance(adjust, str) else type(adjust).__name__
        doubts = self._doubts(estimator, main, plain, ratio)
        if asked != "none" and not estimator.fits:
            doubts.append(
                f"A group has under {MIN_ROWS} rows, too few for an outcome model, so the estimate "
                "is not bias-corrected."
            )
        return Effect(
            outcome="outcome" if is_vector(name) else str(name),
            estimand=design.settings.estimand,
            adjust=asked if estimator.fits else "none",
            level=level,
            population=estimator.modelled_effect is None,
            estimate=main.estimate,
            se=main.se,
            ci_low=main.low,
            ci_high=main.high,
            unadjusted=plain.estimate,
            unadjusted_se=plain.se,
            unadjusted_ci_low=plain.low,
            unadjusted_ci_high=plain.high,
            n_units=len(comparison.focal),
            risk_ratio=ratio and ratio.estimate,
            risk_ratio_ci_low=ratio and ratio.low,
            risk_ratio_ci_high=ratio and ratio.high,
            warnings=tuple(doubts),
        )

    def _doubts(
        self, estimator: Estimator, main: Interval, plain: Interval, ratio: Interval | None
    ) -> list[str]:
        treated, weights = self._design.sample.treated, self._design.matches.weights
        y, doubts = estimator.y, []
        if np.ptp(y[weights > 0]) == 0:
            doubts.append("The outcome is the same for every matched unit, so it shows nothing.")
        elif is_binary(y):
            fewest = min(
                round(effective_sample_size(weights[(treated == group) & (y == value)]))
                for group in (False, True)
                for value in (0, 1)
            )
            if fewest < _FEW_EVENTS:
                doubts.append(
                    f"One matched group has in effect only {counted(fewest, 'unit')} with the "
                    "rarer outcome, so the interval may be too narrow."
                )
            if ratio is None:
                doubts.append(
                    "There is no risk ratio, as one group's estimated risk is not above 0."
                )
        correction = main.estimate - plain.estimate
        if abs(correction) > max(3 * plain.se, 0.1 * float(y.std())):
            doubts.append(
                f"The bias correction moved the estimate by {correction:,.3g}, far beyond sampling "
                "error. It rests on the outcome model more than on the matches, and the interval "
                "may be too narrow if that model is wrong. Look at the balance and the overlap."
            )
        return doubts

    def subgroups(self, request: Request, by: Any) -> tuple[pd.DataFrame, list[str]]:
        """The table, and reasons to doubt it."""
        design, settings = self._design, self._design.settings
        outcome, level = request.outcome, request.level
        codes, levels = design.sample.categories(by, "subgroups")
        if by in (settings.treatment, settings.outcome, None if is_vector(outcome) else outcome):
            raise NsmError(f"Subgroups must be fixed before treatment, and '{by}' is not.")
        if len(levels) > _MAX_SUBGROUPS:
            raise NsmError(
                f"Column '{by}' has {len(levels):,} values, too many for subgroups. "
                f"Group them into at most {_MAX_SUBGROUPS}."
            )
        estimator, plain = self.estimator(request), self.estimator(Request(outcome, "none"))
        rows: dict[Any, tuple[float, ...]] = {}
        strangers, uninformative = 0.0, []
        for code in np.unique(codes[design.comparison.focal]):
            part = design.comparison.restricted(codes[design.comparison.focal] == code)
            unadjusted = plain.unit_effects(part).mean()
            rows[levels[code]] = (len(part.focal), *estimator.difference(part, level), unadjusted)
            outcomes = plain.y[np.r_[part.focal, np.flatnonzero(part.usage()[0])]]
            if np.ptp(outcomes) == 0:
                rows[levels[code]] = (*rows[levels[code]][:2], *[math.nan] * 3, unadjusted)
            if is_binary(outcomes) and min(outcomes.sum(), (1 - outcomes).sum()) < 2 * _FEW_EVENTS:
                uninformative.append(levels[code])
            strangers += part.matched_mean((codes != code).astype(float)).sum()
        columns = ["n_units", "estimate", "se", "ci_low", "ci_high", "unadjusted"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis(by)
        doubts = []
        if (share := strangers / len(design.comparison.focal)) > 0.05:
            doubts.append(
                f"{share:.0%} of the matches come from another subgroup of '{by}', so these "
                f"effects may be biased. Match exactly on '{by}' to compare like with like."
            )
        if small := int((table["n_units"] < _FEW_UNITS).sum()):
            doubts.append(
                f"In {counted(small, 'subgroup')} of '{by}' there are under {_FEW_UNITS} matched "
                "units, so intervals there may be too narrow."
            )
        if uninformative:
            doubts.append(
                f"Few units have the rarer outcome where '{by}' is {listing(uninformative)}, so "
                "intervals there may be too narrow."
            )
        return table, doubts

    def sensitivity(
        self, effect: Effect, request: Request, gammas: Sequence[float]
    ) -> sensitivity.Sensitivity:
        gammas = as_list(gammas)
        if not all(isinstance(gamma, Real) and 1 <= float(gamma) < math.inf for gamma in gammas):
            raise NsmError(f"Every gamma must be a number, 1 or more; these are {list(gammas)}.")
        design, plain = self._design, self.estimator(Request(request.outcome, "none"))
        ratios = [effect.risk_ratio, effect.risk_ratio_ci_low, effect.risk_ratio_ci_high]
        if not is_binary(plain.y):
            weights, treated = design.matches.weights, design.sample.treated
            spreads = [np.cov(plain.y[g], aweights=weights[g], ddof=0) for g in (treated, ~treated)]
            sd = math.sqrt(np.mean(spreads))
            ends = effect.estimate, effect.ci_low, effect.ci_high
            ratios = [sensitivity.approximate_risk_ratio(end, sd) for end in ends]
        e_values = sensitivity.e_values(*(math.nan if r is None else r for r in ratios))
        rows = np.concatenate([design.matches.unit, design.matches.match])
        if not len(rows) or np.bincount(rows).max() > 1:
            return sensitivity.Sensitivity(*e_values, None, None)
        bounds = sensitivity.rosenbaum_bounds(plain.unit_effects(design.comparison), gammas)
        return sensitivity.Sensitivity(*e_values, *bounds)
