"""A study's design: its cohort, scores and matches, and the step that makes the matches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from nsm import scratch
from nsm.data.blocks.base import Block, Terms
from nsm.data.cohort import Cohort
from nsm.data.ordering import thinned
from nsm.diagnostics.balance import Balance
from nsm.errors import NsmError
from nsm.inference.comparison import Comparison, focal_rows
from nsm.matching import Caliper, Matcher, Matches, Units, common_support
from nsm.matching.population import with_sample_weights
from nsm.neighbors.points import as_score
from nsm.scores import Scorer, Scores
from nsm.scores.logistic import fit_logistic
from nsm.study.settings import Settings

_ROWS_FOR_OVERLAP = 50_000


@dataclass(frozen=True)
class Design:
    """Arrays are in the cohort's order.

    Attributes:
        logit: (n,) the score's own, or else a logistic regression's.
        eligible: (n,) the rows that trimming kept.
        caliper_width: The propensity caliper in raw units.
        description: The method and the score in words, to complete "we used ...".
        used_outcome: Whether the score learnt from the outcome.
    """

    cohort: Cohort
    settings: Settings
    scores: Scores
    logit: np.ndarray
    matches: Matches
    eligible: np.ndarray
    caliper_width: float | None
    description: str
    used_outcome: bool

    @cached_property
    def comparison(self) -> Comparison:
        cohort, estimand = self.cohort, self.settings.estimand
        comparison = Comparison.of(self.matches, cohort.treatment, estimand, cohort.sample_weight)
        return scratch.spill_fields(comparison)

    @cached_property
    def balances(self) -> list[tuple[Block, Terms, Balance]]:
        """For each block of covariates, over all rows."""
        cohort = self.cohort
        rest = cohort.treatment, self.matches.weights, self.settings.estimand, cohort.sample_weight
        return [(block, terms, Balance(terms.x, *rest)) for block, terms in cohort.terms]

    @cached_property
    def is_focal(self) -> np.ndarray:
        """(n,) the rows that the estimand is about, matched or not."""
        return focal_rows(self.cohort.treatment, self.settings.estimand)

    @cached_property
    def strata(self) -> np.ndarray | None:
        return strata_of(self.cohort, self.settings, self.scores.folds)

    def among(self, kept: np.ndarray) -> "Design":
        """Without the rows that the mask ``kept`` (n,) leaves out, none of which is matched."""
        cohort, matches, scores, number = self.cohort, self.matches, self.scores, kept.cumsum() - 1
        rows = np.flatnonzero(kept)
        return replace(
            self,
            cohort=cohort.take(rows),
            scores=Scores(
                scores.score[rows],
                folds=None if scores.folds is None else scores.folds[rows],
                locality=scores.locality,
            ),
            logit=self.logit[rows],
            matches=replace(
                matches,
                unit=number[matches.unit],
                match=number[matches.match],
                weights=matches.weights[rows],
                subclass=matches.subclass[rows],
            ),
            eligible=self.eligible[rows],
        )


def pool_size(treated: np.ndarray, estimand: str) -> int:
    """The rows that matches are drawn from; for the ATE, the smaller group."""
    sizes = {"att": int((~treated).sum()), "atc": int(treated.sum())}
    return sizes.get(estimand, min(sizes.values()))


def make_design(cohort: Cohort, settings: Settings, scorer: Scorer, scores: Scores) -> Design:
    s, treated, scores = settings, cohort.treatment, _checked(scores, len(cohort))
    matcher = s.matcher(within_folds=scores.folds is not None)
    logit = _plain_logit(cohort, s, matcher) if scores.logit is None else scores.logit
    own_column = len(s.score_columns) == 1
    propensity = scores.score[:, 0] if own_column else logit
    calipers = [raw_caliper(cohort.numbers(name, "caliper"), w) for name, w in s.column_calipers]
    width = None if s.caliper is None else s.caliper * float(propensity.std(ddof=1))
    if width is not None:
        calipers.append(Caliper(propensity, width))
    strata = strata_of(cohort, s, scores.folds)
    has_propensity = own_column or scores.logit is not None
    matched_on = scorer.description
    if not (matcher.uses_distances or own_column):
        matched_on = f"the propensity that goes with {matched_on}"
        if scores.logit is None or scores.score.shape[1] == 1:
            matched_on = (
                "a logistic regression's propensity" if scores.logit is None else scorer.description
            )
        scores = replace(scores, score=logit[:, None])
    units = Units(
        score=scores.score,
        treated=treated,
        eligible=np.ones(len(treated), bool),
        strata=np.zeros(len(treated), np.int64) if strata is None else strata,
        calipers=calipers,
        order=None if s.replace else _match_order(cohort, s, propensity, has_propensity),
        logit=logit,
        covariates=cohort.model_matrix,
        raw_covariates=cohort.covariates,
        names=cohort.column_names(),
        propensity=propensity if own_column else scratch.spill(expit(logit)),
        sample_weight=cohort.sample_weight,
    )
    eligible = _after_trimming(units, propensity, s)
    units = replace(units, eligible=eligible)
    matches = scratch.spill_fields(with_sample_weights(matcher.match(units), units, s.estimand))
    if matches.weights[~eligible].any():
        raise NsmError(f"method='{s.method}' used rows that were trimmed. Leave out trim.")
    if not matches.weights.any():
        remedies = [
            "widen the caliper" * bool(calipers),
            "match exactly on fewer or coarser columns" * bool(s.exact),
            "check the overlap without trimming" * bool(s.trim),
            matcher.remedy,
        ]
        advice = ", or ".join(filter(None, remedies)) or "use another method or more rows"
        raise NsmError(f"No unit has an admissible match. Try to {advice}.")
    description = matcher.describe(matched_on)
    used_outcome = scorer.needs_outcome or scores.folds is not None
    return Design(cohort, s, scores, logit, matches, eligible, width, description, used_outcome)


def _after_trimming(units: Units, propensity: np.ndarray, s: Settings) -> np.ndarray:
    if not 0 < s.trim < 1:
        return common_support(propensity, units.treated) if s.trim else units.eligible
    probability = units.probabilities(s.method)
    return (probability >= s.trim) & (probability <= 1 - s.trim)


def raw_caliper(values: np.ndarray, width: float) -> Caliper:
    """Widened by the values' rounding error, so that 5.0 and 5.1 are within 0.1."""
    with np.errstate(over="ignore"):
        was_single = (values % 1).any() and np.array_equal(values.astype(np.float32), values)
    precision = np.finfo(np.float32 if was_single else np.float64).eps
    error = 2 * float(precision) * float(np.abs(values).max())
    return Caliper(values, width + min(error, 0.01 * width))


def _checked(scores: Scores, rows: int) -> Scores:
    score = as_score(scores.score, "score")
    logit = None if scores.logit is None else as_score(scores.logit, "logit").ravel()
    if score.shape[0] != rows or (logit is not None and len(logit) != rows):
        raise NsmError(
            f"A score must give one row, and at most one logit, for each of {rows:,} units."
        )
    return replace(scores, score=score, logit=logit)


def strata_of(cohort: Cohort, s: Settings, folds: np.ndarray | None) -> np.ndarray | None:
    """(n,) codes that are equal where the fold and all the ``exact`` columns are."""
    strata = folds
    for name in s.exact:
        codes, levels = cohort.categories(name, "exact")
        strata = codes if strata is None else pd.factorize(strata * len(levels) + codes)[0]
    return strata


def _plain_logit(cohort: Cohort, s: Settings, matcher: Matcher) -> np.ndarray:
    """For the overlap check, and for a caliper or trimming when the score is no propensity."""
    x, treated = cohort.model_matrix, cohort.treatment
    decides = s.caliper is not None or s.trim or s.order is not None or not matcher.uses_distances
    rows = slice(None) if decides else thinned(treated, _ROWS_FOR_OVERLAP)
    weight = None if cohort.sample_weight is None else cohort.sample_weight[rows]
    return fit_logistic(x[rows], treated[rows], weight, penalty=s.chosen.logistic_penalty)(x)[:, 0]


def _match_order(
    cohort: Cohort, s: Settings, propensity: np.ndarray, has_propensity: bool
) -> np.ndarray:
    """Each row's priority without replacement, lowest first."""
    order = s.order
    if order is None and has_propensity:
        order = "smallest" if s.estimand == "atc" else "largest"
    if order is None and s.id is not None:
        return np.arange(len(propensity), dtype=float)  # by id, so sorting the file changes nothing
    if order == "random":
        return np.random.default_rng([s.seed, 2]).permutation(len(propensity)).astype(float)
    by_row = cohort.positions.astype(float)
    return {"largest": -propensity, "smallest": propensity}.get(order or "data", by_row)
