"""``nsm.match`` and ``nsm.load``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nsm.progress import silence
from nsm.storage import StrPath
from nsm.study import narrative, store
from nsm.study.assessment import Assessment
from nsm.study.design import make_design
from nsm.study.inputs import Table
from nsm.study.outcome_models import OutcomeModels
from nsm.study.result import Match, warn_of
from nsm.study.sample import build_sample
from nsm.study.scoring import compute_scores
from nsm.study.settings import Settings, default_k, split_calipers


def match(
    df: Any,
    treatment: Any,
    outcome: Any = None,
    *,
    covariates: Any = None,
    exclude: Any = None,
    id: Any = None,
    score: str = "neural",
    score_columns: Any = None,
    estimand: str = "att",
    k: int | None = None,
    replace: bool = True,
    caliper: Any = None,
    exact: Any = None,
    seed: int = 0,
    treated_level: Any = None,
    method: str = "nearest",
    trim: bool = False,
    ties: str = "random",
    order: str | None = None,
    bins: int | Sequence[int] | None = None,
    backend: str = "faiss",
    network: Any = None,
    drop_missing: bool = False,
    column_names: Sequence[str] | None = None,
    progress: bool = True,
) -> Match:
    """Match treated units with controls. Problems with the result are raised as ``NsmWarning``.

    Args:
        df: A DataFrame, or an (n, D) array or SciPy sparse matrix. It is never changed.
        treatment: A column's name, or one value for each row. So are ``outcome`` and ``id``.
        outcome: Kept out of the covariates. Only ``score="double"`` looks at it when matching.
        covariates: By default, every column that has no other role and is not in ``exclude``.
        id: Labels the pairs. By default the frame's index does.
        score: ``neural``, ``neural_ps``, ``double``, ``logistic``, ``pca``, ``pca_logistic``,
            ``euclidean``, ``mahalanobis``, ``mahalanobis_controls`` or ``random``.
        score_columns: Your own columns to match on, unscaled, in place of ``score``.
        estimand: ``att``, ``atc`` or, with replacement, ``ate``.
        k: Matches for each unit. By default 1, but up to 10 for a neural score with replacement.
        replace: Whether a row may be the match of several units.
        caliper: SDs of the logit propensity (or of a single score column); a dict of raw widths
            by column; or a list of one of each.
        exact: Columns on which matches must agree.
        seed: Seeds the network, the draws among ties and the outcome model.
        treated_level: The value of ``treatment`` that means treated, where that is not obvious.
        method: ``nearest``, ``optimal`` (needs ``replace=False``) or ``cem``.
        trim: Leave out units beyond the other group's range of propensities.
        ties: ``random`` draws among equally near rows; ``all`` shares the weight among them.
        order: Who chooses first without replacement: ``largest`` or ``smallest`` propensity,
            ``data`` or ``random``.
        bins: For ``cem``, the number of bins, or one number for each column of the score.
        backend: ``faiss`` or ``kdtree``, which agree, or ``approximate``.
        network: Options of ``nsm.nets.AdaptiveNet`` as a dict, or a ``ScoreNet`` class of yours.
        drop_missing: Drop the rows that lack the treatment or the outcome.
        column_names: For an array or a sparse matrix; by default ``x0``, ``x1`` and so on.
        progress: Whether to show progress bars.
    """
    table = Table.of(df, column_names)
    in_sds, by_column = split_calipers(caliper)
    settings = Settings(
        treatment=table.adopt(treatment, "treatment"),
        treated_level=treated_level,
        outcome=table.adopt(outcome, "outcome"),
        id=table.adopt(id, "id"),
        score=None if table.names(score_columns) and score == "neural" else score,
        score_columns=table.names(score_columns),
        network=network,
        estimand=estimand.lower() if isinstance(estimand, str) else estimand,
        method=method,
        k=k,
        replace=replace,
        caliper=in_sds,
        column_calipers=[(table.names([name])[0], width) for name, width in by_column],
        exact=table.names(exact),
        trim=trim,
        ties=ties,
        order=order,
        bins=bins,
        backend=backend,
        drop_missing=drop_missing,
        seed=seed,
    )
    with silence(not progress):
        result = run_study(table, settings, covariates, exclude)
    warn_of(result.warnings)
    return result


def run_study(table: Table, settings: Settings, covariates: Any, exclude: Any) -> Match:
    settings.check()
    sample = build_sample(table, settings, covariates, exclude)
    if settings.k is None:
        n_treated = int(sample.treated.sum())
        settings = replace(settings, k=default_k(settings, n_treated, len(sample.rows) - n_treated))
    models = OutcomeModels(sample, settings)
    # What would be refused later is refused before the network trains.
    if settings.outcome is not None:
        models.values(settings.outcome)
    for name, _ in settings.column_calipers:
        sample.numbers(name, "caliper")
    design = make_design(sample, settings, compute_scores(sample, settings, models))
    assessment = Assessment(design)
    record = store.Record(assessment.warnings(), assessment.notes(), narrative.versions())
    return Match(design, record, models)


def load(path: StrPath) -> Match:
    """Read a match that ``Match.save`` wrote. Nothing in the file is executed."""
    design, record = store.load(path)
    return Match(design, record, OutcomeModels(design.sample, design.settings))
