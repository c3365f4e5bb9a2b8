"""A study in order: covariates, cohort, score, matches, assessment."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import filterfalse
from typing import TYPE_CHECKING, Any

import numpy as np

from nsm.data.cohort import Cohort
from nsm.data.from_table import build_cohort, complete_rows, unusable_covariates
from nsm.data.roles import check_columns
from nsm.data.sampling import follow_up
from nsm.data.table import Table
from nsm.defaults import Defaults, Shape
from nsm.errors import NsmError, listing, recorded_warnings
from nsm.inference.comparison import focal_rows
from nsm.inference.rate import is_count
from nsm.scores import ScoreContext
from nsm.study import narrative, store
from nsm.study.assessment import Assessment
from nsm.study.data_checks import design_warnings
from nsm.study.design import Design, make_design, pool_size
from nsm.study.outcome_models import OutcomeModels
from nsm.study.outcomes import Outcomes
from nsm.study.result import Match
from nsm.study.settings import Settings
from nsm.study.trials import trials_for

if TYPE_CHECKING:
    from nsm.training.fitted import FittedNetwork


class Pipeline:
    """A cohort, on which any number of designs can be run. A network is trained only once."""

    def __init__(
        self,
        table: Table,
        settings: Settings,
        checkpoint: "FittedNetwork | None",
        overrides: Mapping[str, object],
    ) -> None:
        settings = settings.checked()
        if not isinstance(overrides, Mapping):
            raise NsmError("'defaults' must map names to values, as in defaults={'steps': 800}.")
        settings, warnings, notes = _with_covariates(table, settings, checkpoint)

        def choose(shape: Shape, treated: np.ndarray) -> Defaults:
            pool = pool_size(treated, settings.estimand)
            return Defaults.choose(shape, int(treated.sum()), pool).overridden(overrides)

        kept, on_dropping = complete_rows(table, settings)
        with recorded_warnings() as on_encoding:
            self.cohort, defaults = build_cohort(table, settings, kept, choose)
        self.settings, self._checkpoint = replace(settings, defaults=defaults), checkpoint
        self.warnings, self._notes = [*warnings, *on_dropping, *on_encoding], [*table.notes, *notes]
        self._shared: dict[str, Any] = {}

    def design(
        self,
        settings: Settings,
        models: OutcomeModels | None = None,
        outcome: np.ndarray | None = None,
    ) -> Design:
        """The ``outcome`` (n,) reaches only a score or a network that declares that it needs it."""
        cohort, scorer, trials = self.cohort, settings.scorer(), trials_for(self.cohort, settings)
        if (
            outcome is None
            or not (scorer.needs_outcome or scorer.is_neural)
            or np.isnan(outcome).any()
        ):
            outcome = None
        context = ScoreContext(
            seed=settings.seed,
            defaults=settings.chosen,
            network=settings.network,
            checkpoint=self._checkpoint,
            trials=trials,
            outcome=outcome,
            predict_outcomes=None
            if outcome is None or models is None
            else partial(models.predictions, outcome),
            shared=self._shared,
        )
        scores = scorer.fit(cohort, context)(cohort)
        k = settings.k or scores.k or (max(trials.ks) if trials else 1)
        return make_design(cohort, replace(settings, k=k), scorer, scores)

    def run(self, settings: Settings) -> Match:
        cohort, outcomes = self.cohort, Outcomes(self.cohort, settings)
        models, named = OutcomeModels(cohort, settings), settings.outcomes
        _refuse_early(cohort, settings, outcomes)
        design = self.design(
            settings, models, outcomes.values(None) if settings.outcome is not None else None
        )
        for name in named:
            outcomes.require(name, design.matches.weights > 0)
        numeric = [name for name in named if not outcomes.event(name)] + [
            *settings.score_columns,
            *dict(settings.column_calipers),
        ]
        assessment = Assessment(design)
        record = store.Record(
            list(dict.fromkeys([*self.warnings, *assessment.warnings(), *design_warnings(design)])),
            [
                *self._notes,
                *filter(None, map(cohort.source.codes_note, numeric)),
                *assessment.notes(),
            ],
            narrative.versions(),
        )
        return Match(design, record, models)


def _refuse_early(cohort: Cohort, s: Settings, outcomes: Outcomes) -> None:
    """What would be refused later is refused before a network trains."""
    for name in s.outcomes:
        outcomes.require(name, _surely_used(cohort, s) | s.scorer().needs_outcome)
    for name, _ in s.column_calipers:
        cohort.numbers(name, "caliper")
    if s.time is not None:
        follow_up(cohort.source, s, cohort.positions)
    if s.exposure is not None and s.outcome is not None and not is_count(outcomes.values(None)):
        raise NsmError(
            f"With an exposure, '{s.outcome}' must be a count: whole numbers, 0 or more."
        )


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
    for role, name in (
        ("treatment", s.treatment),
        ("follow-up", s.time),
        *(("outcome", name) for name in s.outcomes),
    ):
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
