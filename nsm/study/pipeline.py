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
from nsm.errors import NsmError, listing
from nsm.matching import match_units
from nsm.scores import ScoreContext
from nsm.study import narrative, store
from nsm.study.assessment import Assessment
from nsm.study.design import make_design, pool_size
from nsm.study.outcome_models import OutcomeModels
from nsm.study.result import Match
from nsm.study.settings import Settings

if TYPE_CHECKING:
    from nsm.training.fitted import FittedNetwork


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
    cohort, defaults = build_cohort(table, settings, kept, choose)
    settings = replace(settings, defaults=defaults, k=settings.k or _default_k(cohort, settings))
    models, scorer = OutcomeModels(cohort, settings), settings.scorer()

    # What would be refused later is refused before a network trains.
    outcome = None if settings.outcome is None else models.values(settings.outcome)
    for name, _ in settings.column_calipers:
        cohort.numbers(name, "caliper")

    context = ScoreContext(
        seed=settings.seed,
        defaults=defaults,
        network=settings.network,
        checkpoint=checkpoint,
        trial_weights=partial(_trial_weights, settings),
        outcome=outcome if scorer.needs_outcome or scorer.is_neural else None,
        predict_outcomes=models.predictions if scorer.needs_outcome else None,
    )
    design = make_design(cohort, settings, scorer, scorer.fit(cohort, context)(cohort))
    assessment = Assessment(design)
    record = store.Record(
        [*warnings, *on_dropping, *assessment.warnings()],
        [*notes, *assessment.notes()],
        narrative.versions(),
    )
    return Match(design, record, models)


def _with_covariates(
    table: Table, s: Settings, checkpoint: "FittedNetwork | None"
) -> tuple[Settings, list[str], list[str]]:
    """The settings with their covariates listed, and warnings and notes on those left out."""
    chosen, warnings, notes = s.choose_covariates(table.columns), [], []
    check_columns(s.design_columns, table.columns, "named for matching")
    for role, name in (("treatment", s.treatment), ("outcome", s.outcome)):
        if name is not None and name in s.design_columns:
            raise NsmError(f"Column '{name}' is the {role}, so units cannot be matched on it.")
    if not len(table.frame):
        raise NsmError("The table has no rows.")
    if checkpoint is not None:
        trained_on = checkpoint.covariates_in(table, s)
        others = list(filterfalse(set(trained_on).__contains__, chosen))
        chosen = trained_on if s.covariates is None else [*trained_on, *others]
        if others:
            use = "They are adjusted for, but not matched on."
            if s.covariates is None:
                use = "They are not adjusted for; to add them, list them in covariates."
            notes.append(f"The checkpoint was trained without {listing(others)}. {use}")
        if s.treated_level is None:
            s = replace(s, treated_level=checkpoint.treated_level_of(s.treatment))
    elif s.covariates is None:
        left_out = unusable_covariates(table, chosen, s.exact)
        chosen = [name for name in chosen if name not in left_out]
        warnings = [
            f"Column '{name}' looks like an id or free text, so it was left out and is not "
            "adjusted for. If that is right, name it as the id or exclude it; if not, list it in "
            "covariates."
            for name in left_out
            if name not in s.design_columns
        ]
    chosen = chosen or [*dict.fromkeys(s.score_columns)]
    if not chosen:
        raise NsmError(" ".join(["No column is left to be a covariate.", *warnings]))
    return replace(s, covariates=chosen, exclude=[]), warnings, notes


def _default_k(cohort: Cohort, s: Settings) -> int:
    if not (s.scorer().is_neural and "k" in s.matcher().accepts and s.replace):
        return 1
    return matches_per_unit(len(cohort), pool_size(cohort.treatment, s.estimand))


def _trial_weights(s: Settings, score: np.ndarray, treated: np.ndarray) -> np.ndarray:
    backend = "kdtree" if s.backend == "kdtree" else "faiss"
    trial = match_units(
        score, treated, estimand=s.estimand, k=s.k or 1, backend=backend, seed=s.seed
    )
    return trial.weights
