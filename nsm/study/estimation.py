"""From a design and an outcome to effects: overall, by subgroup and for each unit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nsm import scratch
from nsm.data.roles import as_list
from nsm.diagnostics.confounding import RemainingBias, confounding_warning, remaining_bias
from nsm.errors import NsmError, counted, listing
from nsm.inference import Estimator, Interval, Outcome, Variance, sensitivity
from nsm.inference.crossfit import MIN_ROWS
from nsm.inference.survival import Survival
from nsm.inference.variance import neighbour_residuals, reuse_factor
from nsm.registry import OUTCOMES, VARIANCES
from nsm.study.data_checks import outcome_warnings
from nsm.study.design import Design
from nsm.study.effect import Effect, Request, scale_fields
from nsm.study.outcome_models import IMPUTED_GROUPS, OutcomeModels, cache_key
from nsm.study.outcomes import Outcomes
from nsm.study.time_to_event import refuse_censoring, survival_of

_MAX_SUBGROUPS = 100
_FEW_UNITS = 30


class Estimation:
    """Estimates for one design. Outcome models and neighbour searches are done once."""

    def __init__(self, design: Design, models: OutcomeModels) -> None:
        self._design, self._models = design, models
        self.outcomes = Outcomes(design.cohort, design.settings)
        self._parts: dict[bytes, Estimation] = {}
        self._effects: dict[tuple[object, ...], Effect] = {}
        self._estimators: dict[tuple[bytes, object], Estimator] = {}
        self._checks: dict[tuple[bytes, object], list[RemainingBias]] = {}

    @cached_property
    def variance(self) -> Variance:
        kinds = (kind(self._design.cohort) for kind in VARIANCES.newest_first())
        return next(kind for kind in kinds if kind.applies(self._design.comparison))

    def of(self, request: Request) -> "Estimation":
        """Itself or, for an outcome that unmatched rows lack, the estimation without those rows."""
        known = ~np.isnan(self.outcomes.values(request.outcome))
        if known.all():
            return self
        self.outcomes.require(request.outcome, self._design.matches.weights > 0)
        if (key := np.packbits(known).tobytes()) not in self._parts:
            design = self._design.among(known)
            self._parts[key] = Estimation(design, OutcomeModels(design.cohort, design.settings))
        return self._parts[key]

    def outcome(self, request: Request) -> Outcome:
        y = self.outcomes.values(request.outcome)
        kinds = (
            kind(y, self._design.cohort, partial(self.estimator_of, request))
            for kind in OUTCOMES.newest_first()
        )
        return next(kind for kind in kinds if kind.applies())

    def unit_effects(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """The focal units' positions in the user's data, and their effects."""
        comparison = self._design.comparison
        rows = self._design.cohort.positions[comparison.focal]
        return rows, self.estimator(request).unit_effects(comparison)

    def survival(self, request: Request) -> Survival:
        return survival_of(self._design, self.outcomes, request, self.variance, self.confounding)

    def estimator(self, request: Request) -> Estimator:
        if self.outcomes.is_censored(request.outcome):
            refuse_censoring(self._design, self.outcomes, request.outcome)
        return self.estimator_of(request, self.outcomes.values(request.outcome))

    def estimator_of(self, request: Request, y: np.ndarray) -> Estimator:
        treated = self._design.cohort.treatment
        imputed = IMPUTED_GROUPS[self._design.settings.estimand]
        can_fit = all((treated == group).sum() >= MIN_ROWS for group in imputed)
        adjust = request.adjust if can_fit else "none"
        if (key := cache_key(y, adjust)) not in self._estimators:
            is_plain = isinstance(adjust, str) and adjust == "none"
            self._estimators[key] = self._plain(y) if is_plain else self._corrected(y, adjust)
        estimator, is_survey = self._estimators[key], self._design.cohort.sample_weight is not None
        return (
            replace(estimator, modelled_effect=None)
            if request.population or is_survey
            else estimator
        )

    def _plain(self, y: np.ndarray) -> Estimator:
        design = self._design
        if not self.variance.uses_neighbours:
            return Estimator(y, {}, y, self.variance)
        residuals = neighbour_residuals(
            y,
            design.scores.score,
            design.cohort.treatment,
            reuse_factor(design.comparison) > 0,
            strata=design.strata,
            backend=design.settings.backend,
            seed=design.settings.seed,
        )
        return Estimator(y, {}, scratch.spill(residuals), self.variance)

    def _corrected(self, y: np.ndarray, adjust: object) -> Estimator:
        logit = self._design.logit
        fits, residuals = self._models.fits(y, adjust, logit), np.zeros(len(y))
        for group, fit in fits.items():
            rows = self._design.cohort.treatment == group
            residuals[rows] = (y - fit.prediction)[rows]
        residuals = scratch.spill(residuals)
        return Estimator(y, fits, residuals, self.variance, self._models.modelled_effect(y, fits))

    def effect(self, request: Request) -> Effect:
        y, name = self.estimator(request).y, self.outcomes.name(request.outcome)
        labels = name, self.outcomes.event(request.outcome)
        key = *cache_key(y, request.adjust), *labels, request.level, request.population
        if key not in self._effects:
            self._effects[key] = self._effect(request)
        return replace(self._effects[key], scales=dict(self._effects[key].scales))

    def _effect(self, request: Request) -> Effect:
        design, adjust, level = self._design, request.adjust, request.level
        comparison, estimator = design.comparison, self.estimator(request)
        if len(comparison.focal) < 2 or np.bincount(design.cohort.treatment).min() < 2:
            raise NsmError(
                "An interval needs at least two matched units and two rows in each group, and "
                "this match has fewer. Loosen its constraints, or gather more data."
            )
        outcome, main = self.outcome(request), estimator.difference(comparison, level)
        plain = self.estimator(Request(request.outcome, "none")).difference(comparison, level)
        scales = outcome.scales(estimator, comparison, level)
        name = self.outcomes.name(request.outcome)
        asked = adjust if isinstance(adjust, str) else type(adjust).__name__
        doubts = outcome_warnings(design.cohort, outcome.y, name)
        doubts += self._doubts(outcome, main, plain, scales)
        doubts += filter(None, [self.confounding(estimator, main)])
        if asked != "none" and not estimator.fits:
            doubts.append(
                f"A group has under {MIN_ROWS} rows, too few for an outcome model, so the estimate "
                "is not bias-corrected."
            )
        doubts += self.variance.doubts(design.matches.weights)
        return Effect(
            outcome=str(name),
            event=self.outcomes.event(request.outcome),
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
            **scale_fields(scales),
            scales=scales,
            warnings=tuple(doubts),
        )

    def confounding(self, estimator: Estimator, main: Interval) -> str | None:
        y, treated = estimator.y, self._design.cohort.treatment
        return confounding_warning(
            self.remaining_bias(estimator),
            main.se,
            removed=float(y[treated].mean() - y[~treated].mean()) - main.estimate,
            locality=self._design.scores.locality,
            is_corrected=bool(estimator.fits),
        )

    def remaining_bias(self, estimator: Estimator) -> list[RemainingBias]:
        design, cohort, residual = self._design, self._design.cohort, estimator.y.copy()
        for group, fit in estimator.fits.items():
            residual -= np.where(cohort.treatment == group, fit.prediction, 0)
        if (key := cache_key(residual, None)) not in self._checks:
            self._checks[key] = remaining_bias(
                cohort.model_matrix,
                cohort.components,
                cohort.treatment,
                design.matches.weights,
                residual,
                estimand=design.settings.estimand,
                target=None if design.comparison.pooled is None else design.comparison.pooled[1],
                cluster=cohort.cluster,
                locality=design.scores.locality,
                seed=design.settings.seed,
            )
        return self._checks[key]

    def _doubts(
        self, outcome: Outcome, main: Interval, plain: Interval, scales: dict[str, Interval]
    ) -> list[str]:
        y, weights = outcome.y, self._design.matches.weights
        doubts = ["The outcome is the same for every matched unit, so it shows nothing."]
        if np.ptp(y[weights > 0]):
            doubts = outcome.doubts(weights, scales)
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
        (by,) = design.cohort.source.names([by])
        codes, levels = design.cohort.categories(by, "subgroups")
        if by in (settings.treatment, settings.outcome, self.outcomes.name(outcome)):
            raise NsmError(f"Subgroups must be fixed before treatment, and '{by}' is not.")
        if len(levels) > _MAX_SUBGROUPS:
            raise NsmError(
                f"Column '{by}' has {len(levels):,} values, too many for subgroups. "
                f"Group them into at most {_MAX_SUBGROUPS}."
            )
        estimator, plain = self.estimator(request), self.estimator(Request(outcome, "none"))
        kind = self.outcome(request)
        rows: dict[Any, tuple[float, ...]] = {}
        from_other_subgroups, uninformative = 0.0, []
        for code in np.unique(codes[design.comparison.focal]):
            if (part := design.comparison.within(codes == code)) is None:
                rows[levels[code]] = (
                    (codes[design.comparison.focal] == code).sum(),
                    *[math.nan] * 5,
                )
                uninformative.append(levels[code])
                continue
            unadjusted = float(part.mean(plain.unit_effects(part)))
            rows[levels[code]] = (len(part.focal), *estimator.difference(part, level), unadjusted)
            compared = np.r_[part.focal, np.flatnonzero(part.usage()[0])]
            if np.ptp(plain.y[compared]) == 0:
                rows[levels[code]] = (*rows[levels[code]][:2], *[math.nan] * 3, unadjusted)
            if kind.is_scarce(compared):
                uninformative.append(levels[code])
            from_other_subgroups += part.matched_mean((codes != code).astype(float)).sum()
        columns = ["n_units", "estimate", "se", "ci_low", "ci_high", "unadjusted"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis(by)
        doubts = []
        if (share := from_other_subgroups / len(design.comparison.focal)) > 0.05:
            doubts.append(
                f"{share:.0%} of the matches come from another subgroup of '{by}', so these "
                f"effects may be biased. Match exactly on '{by}' to compare like with like."
            )
        if design.comparison.pooled is not None:
            doubts.append(
                "The weights balance the whole groups, and need not balance those within each "
                f"value of '{by}'. The correction allows for that; the unadjusted figures do not."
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
        difference = Interval(effect.estimate, effect.se, effect.ci_low, effect.ci_high)
        ratios = self.outcome(request).risk_ratios(
            difference, effect.scales, design.matches.weights
        )
        e_values = sensitivity.e_values(*ratios)
        rows = np.concatenate([design.matches.unit, design.matches.match])
        is_simple = design.cohort.cluster is None and design.comparison.pooled is None
        if not (len(rows) and is_simple) or np.bincount(rows).max() > 1:
            return sensitivity.Sensitivity(*e_values, None, None)
        bounds = sensitivity.rosenbaum_bounds(plain.unit_effects(design.comparison), gammas)
        return sensitivity.Sensitivity(*e_values, *bounds)
