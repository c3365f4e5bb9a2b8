"""A study in order: covariates, cohort, score, matches, assessment."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import filterfalse
from typing import TYPE_CHECKING

import numpy as np

from nsm.data.cohort import Cohort
from nsm.data.from_table import build_cohort, complete_rows, unusable_covariates
from nsm.data.roles import check_columns
from nsm.data.table import Table
from nsm.defaults import Defaults, Shape, matches_per_unit
from nsm.errors import NsmError, listing, recorded_warnings
from nsm.matching import Matches, match_units
from nsm.scores import ScoreContext
from nsm.scores.base import Trials
from nsm.study import narrative, store
from nsm.study.assessment import Assessment
from nsm.study.data_checks import design_warnings
from nsm.study.design import focal_rows, make_design, pool_size
from nsm.study.outcome_models import OutcomeModels
from nsm.study.outcomes import Outcomes
from nsm.study.result import Match
from nsm.study.settings import Settings

if TYPE_CHECKING:
    from nsm.training.fitted import FittedNetwork

_FEWER_MATCHES = (1, 2, 3, 5)


def run_study(
    table: Table,
    settings: Settings,
    checkpoint: "FittedNetwork | None",
    overrides: Mapping[str, object],
) -> Match:
    settings.check()
    if not isinstance(overrides, Mapping):
        raise NsmError("'defaults' must map names to values, as in defaults={'steps': 800}.")
    settings, warnings, notes = _with_covariates(table, settings, checkpoint)

    def choose(shape: Shape, treated: np.ndarray) -> Defaults:
        pool = pool_size(treated, settings.estimand)
        return Defaults.choose(shape, int(treated.sum()), pool).overridden(overrides)

    kept, on_dropping = complete_rows(table, settings)
    with recorded_warnings() as on_encoding:
        cohort, defaults = build_cohort(table, settings, kept, choose)
    settings = replace(settings, defaults=defaults)
    models, scorer = OutcomeModels(cohort, settings), settings.scorer()

    # What would be refused later is refused before a network trains.
    outcomes = Outcomes(cohort, settings)
    outcome = None if settings.outcome is None else outcomes.values(None)
    if outcome is not None:
        outcomes.require(None, _surely_used(cohort, settings) | scorer.needs_outcome)
    for name, _ in settings.column_calipers:
        cohort.numbers(name, "caliper")

    trials = _trials(cohort, settings)
    seen = None
    if outcome is not None and (scorer.needs_outcome or scorer.is_neural):
        seen = None if np.isnan(outcome).any() else outcome
    context = ScoreContext(
        seed=settings.seed,
        defaults=defaults,
        network=settings.network,
        checkpoint=checkpoint,
        trials=trials,
        outcome=seen,
        predict_outcomes=None if seen is None else partial(models.predictions, seen),
    )
    scores = scorer.fit(cohort, context)(cohort)
    settings = replace(settings, k=settings.k or scores.k or max(trials.ks))
    design = make_design(cohort, settings, scorer, scores)
    if outcome is not None:
        outcomes.require(None, design.matches.weights > 0)
    assessment = Assessment(design)
    numeric = [settings.outcome, *settings.score_columns, *dict(settings.column_calipers)]
    if outcome is None or outcomes.event(None):
        del numeric[0]
    notes = [*table.notes, *notes, *filter(None, map(table.codes_note, numeric))]
    record = store.Record(
        list(
            dict.fromkeys(
                [
                    *warnings,
                    *on_dropping,
                    *on_encoding,
                    *assessment.warnings(),
                    *design_warnings(design),
                ]
            )
        ),
        [*notes, *assessment.notes()],
        narrative.versions(),
    )
    return Match(design, record, models)


def _surely_used(cohort: Cohort, s: Settings) -> np.ndarray:
    """The rows (n,) that will be matched whatever the score. Others need no outcome, if unused."""
    may_drop = s.caliper is not None or s.design_columns or s.trim or not s.replace
    if may_drop or "k" not in s.matcher().accepts:
        return np.zeros(len(cohort), bool)
    return focal_rows(cohort.treatment, s.estimand)


def _with_covariates(
    table: Table, s: Settings, checkpoint: "FittedNetwork | None"
) -> tuple[Settings, list[str], list[str]]:
    """The settings with their covariates listed, and warnings and notes on those left out."""
    trained_on = []
    if checkpoint is not None:
        own = checkpoint.roles_in(table, s)
        trained_on = own.pop("covariates")
        s = replace(s, categorical=[*dict.fromkeys([*s.categorical, *own.pop("categorical", ())])])
        s = replace(s, **{role: getattr(s, role) or value for role, value in own.items()})
    chosen, warnings, notes = s.choose_covariates(table.columns), [], []
    check_columns(s.design_columns, table.columns, "named for matching")
    for role, name in (("treatment", s.treatment), ("outcome", s.outcome)):
        if name is not None and name in s.design_columns:
            raise NsmError(f"Column '{name}' is the {role}, so units cannot be matched on it.")
    if not len(table.frame):
        raise NsmError("The table has no rows.")
    if checkpoint is not None:
        others = list(filterfalse(set(trained_on).__contains__, chosen))
        chosen = trained_on if s.covariates is None else [*trained_on, *others]
        if others:
            use = "They are adjusted for, but not matched on."
            if s.covariates is None:
                use = "They are not adjusted for; to add them, list them in covariates."
            notes.append(f"The checkpoint was trained without {listing(others)}. {use}")
        if s.treated_level is None:
            s = replace(s, treated_level=checkpoint.level_of("treatment", s.treatment))
        if s.event_level is None:
            s = replace(s, event_level=checkpoint.level_of("outcome", s.outcome))
    elif s.covariates is None:
        left_out = unusable_covariates(
            table, [n for n in chosen if n not in s.categorical], s.exact
        )
        chosen = [name for name in chosen if name not in left_out]
        warnings = [
            f"Column '{name}' looks like an id or free text, so it was left out and is not "
            "adjusted for. Name free text with --text (text=) and an id with --id, or exclude the "
            "column. If it is neither, list it in covariates."
            for name in left_out
            if name not in s.design_columns
        ]
    chosen = chosen or [*dict.fromkeys(s.score_columns)]
    if not (chosen or s.text or s.images or table.arrays or table.codes):
        raise NsmError(" ".join(["No column is left to be a covariate.", *warnings]))
    return replace(s, covariates=chosen, exclude=[]), warnings, notes


def _trials(cohort: Cohort, s: Settings) -> Trials:
    def match(score: np.ndarray, rows: np.ndarray, k: int) -> Matches:
        backend, treated = "kdtree" if s.backend == "kdtree" else "faiss", cohort.treatment[rows]
        return match_units(score, treated, estimand=s.estimand, k=k, backend=backend, seed=s.seed)

    makes_pairs, ks = "k" in s.matcher().accepts, [s.k or 1]
    if s.k is None and s.scorer().is_neural and makes_pairs and s.replace:
        most = matches_per_unit(len(cohort), pool_size(cohort.treatment, s.estimand))
        ks = [*(k for k in _FEWER_MATCHES if k < most), most]
    return Trials(match, ks, makes_pairs)
