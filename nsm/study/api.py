"""``nsm.match`` and ``nsm.load``."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from nsm.data.events import Codes
from nsm.data.table import Table
from nsm.progress import silence
from nsm.registry import METHODS, SCORES
from nsm.storage import StrPath
from nsm.study import store
from nsm.study.outcome_models import OutcomeModels
from nsm.study.pipeline import run_study
from nsm.study.result import Match, warn_of
from nsm.study.settings import Settings, split_calipers

if TYPE_CHECKING:
    from nsm.matching import Matcher
    from nsm.scores import Scorer
    from nsm.training.fitted import FittedNetwork
    from nsm.training.networks import Network


def match(
    df: Any,
    treatment: Any,
    outcome: Any = None,
    *,
    covariates: Any = None,
    exclude: Any = None,
    id: Any = None,
    score: "str | type[Scorer]" = "neural",
    score_columns: Any = None,
    estimand: str = "att",
    k: int | None = None,
    replace: bool = True,
    caliper: Any = None,
    exact: Any = None,
    seed: int = 0,
    treated_level: Any = None,
    method: "str | type[Matcher]" = "nearest",
    trim: bool = False,
    ties: str = "random",
    order: str | None = None,
    bins: int | Sequence[int] | None = None,
    backend: str = "faiss",
    network: "Network" = None,
    checkpoint: "StrPath | FittedNetwork | None" = None,
    defaults: Mapping[str, object] | None = None,
    text: Any = None,
    text_model: StrPath | None = None,
    images: Any = None,
    image_model: StrPath | None = None,
    arrays: Mapping[str, ArrayLike] | None = None,
    codes: Codes | Sequence[Codes] | None = None,
    categorical: Any = None,
    event_level: Any = None,
    drop_missing: bool = False,
    column_names: Sequence[str] | None = None,
    progress: bool = True,
) -> Match:
    """Match treated units with controls. Problems with the result are raised as ``NsmWarning``.

    Args:
        df: A DataFrame, or an (n, D) array or SciPy sparse matrix. It is never changed.
        treatment: A column's name, or one value for each row. So are ``outcome`` and ``id``.
        outcome: Kept out of the covariates. Matching is blind to it, except with
            ``score="double"`` or a network that declares that it needs the outcome.
        covariates: By default, every column that has no other role and is not in ``exclude``.
        id: Labels the pairs. By default the frame's index does.
        score: ``neural``, ``neural_ps``, ``double``, ``logistic``, ``pca``, ``pca_logistic``,
            ``euclidean``, ``mahalanobis``, ``mahalanobis_controls``, ``random``, or a ``Scorer``.
        score_columns: Your own columns to match on, unscaled, in place of ``score``.
        estimand: ``att``, ``atc`` or, with replacement, ``ate``.
        k: Matches for each unit. By default 1, but up to 10 for a neural score with replacement.
        replace: Whether a row may be the match of several units.
        caliper: SDs of the logit propensity (or of a single score column); a dict of raw widths
            by column; or a list of one of each.
        exact: Columns on which matches must agree.
        seed: Seeds the network, the draws among ties and the outcome model.
        treated_level: The value of ``treatment`` that means treated, where that is not obvious.
        method: ``nearest``, ``optimal`` (needs ``replace=False``), ``cem``, or a ``Matcher``.
        trim: Leave out units beyond the other group's range of propensities.
        ties: ``random`` draws among equally near rows; ``all`` shares the weight among them.
        order: Who chooses first without replacement: ``largest`` or ``smallest`` propensity,
            ``data`` or ``random``.
        bins: For ``cem``, the number of bins, or one number for each column of the score.
        backend: ``faiss`` or ``kdtree``, which agree, or ``approximate``.
        network: Options of ``nsm.nets.AdaptiveNet`` as a dict; or a ``ScoreNet`` class, its path,
            or a dict with ``class_path`` and ``init_args``. Of an object, a copy is trained.
        checkpoint: A run's folder or its ``.ckpt`` file. Its weights and encoder are used as they
            are, and the covariates are by default those that it was trained on.
        defaults: Overrides for the choices that depend on the data's size and width.
        text: Columns of free text.
        text_model: A sentence-transformers name or folder. By default n-grams serve.
        images: Columns of paths to image files.
        image_model: A transformers name or folder. By default the pixels serve, shrunk.
        arrays: By name, ``(n, ...)`` numbers. They reach your own network in their shape, unscaled.
        codes: Code histories, as ``nsm.Codes`` or a list of them.
        categorical: Covariates whose numbers are codes for categories.
        event_level: Which of the outcome's two values is the event, where that is not obvious.
        drop_missing: Drop the rows that lack the treatment or the outcome.
        column_names: For an array or a sparse matrix; by default ``x0``, ``x1`` and so on.
        progress: Whether to show progress bars, here and in the result's methods.
    """
    table = Table.of(df, column_names)
    table.attach(arrays, codes)
    in_sds, by_column = split_calipers(caliper)
    frozen = None
    if checkpoint is not None:
        from nsm.training.fitted import FittedNetwork  # imports torch

        frozen = FittedNetwork.of(checkpoint, network)
    settings = Settings(
        treatment=table.adopt(treatment, "treatment"),
        treated_level=treated_level,
        outcome=table.adopt(outcome, "outcome"),
        id=table.adopt(table.linking_id if id is None else id, "id"),
        covariates=None if covariates is None else table.names(covariates),
        categorical=table.names(categorical),
        event_level=event_level,
        exclude=table.names(exclude),
        text=table.names(text),
        text_model=None if text_model is None else str(text_model),
        images=table.names(images),
        image_model=None if image_model is None else str(image_model),
        links=table.links,
        arrays=list(table.arrays),
        codes=[each.options() for each in table.codes],
        score=None if table.names(score_columns) and score == "neural" else SCORES.name_of(score),
        score_columns=table.names(score_columns),
        network=network,
        checkpoint=frozen.source if frozen else None,
        estimand=estimand.lower() if isinstance(estimand, str) else estimand,
        method=METHODS.name_of(method),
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
        result = run_study(table, settings, frozen, defaults or {})
    warn_of(result.warnings, stacklevel=3)
    return result


def load(path: StrPath, *, progress: bool = True) -> Match:
    """Read a match that ``Match.save`` wrote. Nothing in the file is executed."""
    design, record = store.load(path)
    with silence(not progress):
        return Match(design, record, OutcomeModels(design.cohort, design.settings))
