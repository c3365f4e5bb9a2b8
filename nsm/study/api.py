"""The functions with which a study starts."""

import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from nsm.config_files import check_keys
from nsm.data.events import Codes
from nsm.progress import silence
from nsm.storage import StrPath
from nsm.study.arguments import Arguments
from nsm.study.arm_matching import match_each_arm
from nsm.study.arms import ArmsMatch
from nsm.study.collection import load_any
from nsm.study.designs import Designs
from nsm.study.imputation import ImputedMatch
from nsm.study.result import Match, warn_of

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
    trim: bool | float = False,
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
    time: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    sample_weight: Any = None,
    negative_controls: Any = None,
    subclasses: int | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    drop_missing: bool = False,
    column_names: Sequence[str] | None = None,
    progress: bool = True,
) -> Match:
    """Match treated units with controls. Problems with the result are raised as ``NsmWarning``.

    Args:
        df: A DataFrame, or an (n, D) array or SciPy sparse matrix. It is never changed.
        treatment: A column's name, or one value for each row. So are ``outcome`` and ``id``.
        outcome: Kept out of the covariates. Matching is blind to it, except with
            ``score="double"`` or a network that declares that it needs the outcome. A list of
            columns names several.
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
        method: ``nearest``, ``optimal`` (needs ``replace=False``), ``cem``, ``subclass``, ``full``,
            ``cardinality``, ``ipw``, ``overlap``, ``entropy``, or a ``Matcher``.
        trim: Leave out units beyond the other group's range of propensities; or, given a number
            such as 0.05, those whose propensity is that near to 0 or 1.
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
        time: Follow-up, which makes the outcome an event: durations, or two columns of dates.
        exposure: The time over which the outcome was counted, for a rate ratio.
        cluster: Rows that belong together. It is a covariate only if it is listed as one.
        sample_weight: Survey weights, so that the effect is the population's.
        negative_controls: Outcomes on which treatment can have no effect.
        subclasses: For ``subclass``, how many; by default 6.
        tolerance: For ``cardinality``, the largest SMD, by default 0.05; for ``entropy``, 0.
        time_limit: For ``cardinality``, the seconds that its search may take; by default 60.
        drop_missing: Drop the rows that lack the treatment or the outcome.
        column_names: For an array or a sparse matrix; by default ``x0``, ``x1`` and so on.
        progress: Whether to show progress bars, here and in the result's methods.

    Examples:
        >>> import nsm
        >>> from nsm.data.simulate import demo_table
        >>> df, truth = demo_table(1500)
        >>> m = nsm.match(df, "treated", "followup_sbp", id="patient")
        >>> list(m.pairs.columns)
        ['unit', 'match', 'distance', 'weight']
        >>> effect = m.effect()
        >>> bool(effect.ci_low < truth < effect.ci_high)
        True
    """
    arguments = Arguments.of(locals())
    with silence(not progress):
        pipeline = arguments.pipeline()
        result = pipeline.run(pipeline.settings)
    warn_of(result.warnings, stacklevel=3)
    return result


def _arguments(df: Any, treatment: Any, outcome: Any, options: Mapping[str, Any]) -> Arguments:
    """``options`` are those of ``match``."""
    signature = inspect.signature(match)
    check_keys(options, list(signature.parameters), "the options")
    bound = signature.bind(df, treatment, outcome, **options)
    bound.apply_defaults()
    return Arguments.of(bound.arguments)


def match_imputed(
    df: Any, treatment: Any, outcome: Any = None, *, imputation: Any, **options: Any
) -> ImputedMatch:
    """Match within each imputation of a stacked table. The result pools by Rubin's rules.

    Args:
        imputation: The column that numbers the imputations, such as mice's ``.imp``.
        options: Those of ``nsm.match``.

    Examples:
        >>> import nsm, pandas as pd
        >>> one = pd.DataFrame({"t": [1, 1, 0, 0], "age": [30, 50, 31, 49], "y": [5, 9, 4, 6]})
        >>> other = one.assign(y=[5, 11, 4, 6])
        >>> stacked = pd.concat([one.assign(imp=1), other.assign(imp=2)])
        >>> m = nsm.match_imputed(stacked, "t", "y", imputation="imp", score="euclidean")
        >>> m.effect(adjust="none").estimate  # the mean of 2 and 3
        2.5
    """
    with silence(not options.get("progress", True)):
        result = ImputedMatch.run(_arguments(df, treatment, outcome, options), imputation)
    warn_of(result.warnings, stacklevel=3)
    return result


def match_arms(
    df: Any,
    treatment: Any,
    outcome: Any = None,
    *,
    reference: Any,
    focal: Any = None,
    **options: Any,
) -> ArmsMatch:
    """Compare each of several arms with a ``reference`` arm, all in one population.

    Args:
        focal: The arm whose units are that population. By default it is everyone.
        options: Those of ``nsm.match``.

    Examples:
        >>> import nsm, pandas as pd
        >>> df = pd.DataFrame({"arm": list("abc") * 40, "age": [30 + n // 3 for n in range(120)]})
        >>> df["y"] = df["age"] + df["arm"].map({"a": 0, "b": 2, "c": 5})
        >>> m = nsm.match_arms(df, "arm", "y", reference="a", score="euclidean")
        >>> m.effects(adjust="none")["estimate"].round(6).to_dict()
        {'b': 2.0, 'c': 5.0}
    """
    estimand = options.pop("estimand", None)
    with silence(not options.get("progress", True)):
        result = ArmsMatch(
            *match_each_arm(_arguments(df, treatment, outcome, options), reference, focal, estimand)
        )
    warn_of(result.warnings, stacklevel=3)
    return result


def compare_designs(
    df: Any,
    treatment: Any,
    outcome: Any = None,
    *,
    designs: Mapping[str, Mapping[str, Any]] | None = None,
    **options: Any,
) -> Designs:
    """Try several designs on scores that are trained once. The outcome is never read.

    Args:
        outcome: Named only to keep it out of the covariates.
        designs: By name, each design's own options of ``nsm.match``. By default a usual set.
        options: Those of ``nsm.match`` that all designs share.

    Examples:
        >>> import nsm
        >>> from nsm.data.simulate import demo_table
        >>> df, truth = demo_table(1500)
        >>> designs = {"pairs": {"replace": False}, "weights": {"method": "entropy"}}
        >>> options = {"id": "patient", "score": "logistic", "designs": designs}
        >>> nsm.compare_designs(df, "treated", "followup_sbp", **options).best
        'weights'
    """
    with silence(not options.get("progress", True)):
        return Designs(_arguments(df, treatment, outcome, options), designs)


def load(path: StrPath, *, progress: bool = True) -> Any:
    """Read what a match's ``save`` wrote: a ``Match``, ``ImputedMatch`` or ``ArmsMatch``.

    Nothing in the file is executed.

    Examples:
        >>> import nsm
        >>> from nsm.data.simulate import demo_table
        >>> df, truth = demo_table(1500)
        >>> m = nsm.match(df, "treated", "followup_sbp", id="patient", score="logistic")
        >>> nsm.load(m.save("study.nsm")).pairs.equals(m.pairs)
        True
    """
    with silence(not progress):
        return load_any(path, {"imputations": ImputedMatch, "arms": ArmsMatch})
