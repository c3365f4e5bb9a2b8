"""The score that a study matches on, and the propensity that goes with it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nsm.diagnostics import imbalance
from nsm.matching import match_units
from nsm.scores.baselines import PROPENSITY_BASELINES, fit_baseline, fit_logistic
from nsm.study.choices import NEURAL_SCORES
from nsm.study.outcome_models import OutcomeModels
from nsm.study.sample import Sample
from nsm.study.settings import Settings

_TRIAL_ROWS = 50_000
_LAYER_WEIGHTS = (1.0, 2.5, 0.0)
_PROGNOSTIC_WEIGHT = 0.5


class LinearForm(NamedTuple):
    """A balancing score ``features @ weights.T``, to which the paper's bounds apply."""

    features: Any
    weights: np.ndarray
    expanded: bool = False


@dataclass(frozen=True)
class Scores:
    """Attributes:
    score: (n, d), dense or CSR.
    logit: (n,) the propensity's logit. A score with none of its own gets a logistic model's.
    has_own_logit: Whether the logit came with the score.
    linear_form: From rows of the model matrix to the score's linear form, if it has one.
    """

    score: Any
    logit: np.ndarray
    has_own_logit: bool
    linear_form: Callable[[Any], LinearForm] | None = None
    notes: tuple[str, ...] = ()


def compute_scores(sample: Sample, settings: Settings, models: OutcomeModels) -> Scores:
    name = settings.score
    if name is None:
        columns = [sample.numbers(column, "score_columns") for column in settings.score_columns]
        return Scores(np.column_stack(columns), _plain_logit(sample, settings), False)
    if name in NEURAL_SCORES:
        return _neural(sample, settings, models)
    # Distances in the covariates themselves deserve all their digits.
    x = sample.model_matrix if name in PROPENSITY_BASELINES else sample.scaled(np.float64)
    fitted = fit_baseline(name, x, sample.treated, seed=settings.seed)
    score, weights, form = fitted(x), fitted.weights, None
    if weights is not None and name in (*PROPENSITY_BASELINES, "pca"):
        form = lambda rows: LinearForm(rows, weights)  # noqa: E731
    if name in PROPENSITY_BASELINES:
        return Scores(score, score[:, 0], True, form)
    return Scores(score, _plain_logit(sample, settings), False, form)


def _plain_logit(sample: Sample, settings: Settings) -> np.ndarray:
    """For the overlap check, and for a caliper or trimming when the score is no propensity."""
    x, treated = sample.model_matrix, sample.treated
    decides = settings.caliper is not None or settings.trim or settings.order is not None
    rows = slice(None) if decides else _thinned(treated)
    # With few rows for each column, an unpenalised fit would separate any two groups.
    crowded = min(treated.sum(), (~treated).sum()) < 5 * x.shape[1]
    penalty = 1 / x.shape[1] if crowded else 1e6
    return fit_logistic(x[rows], treated[rows], inverse_penalty=penalty)(x)[:, 0]


def _neural(sample: Sample, settings: Settings, models: OutcomeModels) -> Scores:
    from nsm.scores import neural

    x = sample.model_matrix
    net = neural.train_network(x, sample.treated, seed=settings.seed, net=settings.network)
    score, logit = neural.scores_of(net, x)
    notes: tuple[str, ...] = ()
    if settings.score == "neural_ps":
        score = logit[:, None]
    elif score.shape[1] > 1 and np.array_equal(score[:, 0], logit):
        score, notes = _least_imbalanced(score, sample, settings)
    if settings.score == "double":
        spread = _PROGNOSTIC_WEIGHT * float(np.sqrt(score.var(axis=0).sum()))
        fits = models.fits(models.values(settings.outcome), "auto").values()
        prognostic = np.column_stack([fit.prediction - fit.prediction.mean() for fit in fits])
        prognostic *= spread / max(float(np.sqrt(prognostic.var(axis=0).sum())), 1e-300)
        score = np.column_stack([score, prognostic])
    if not neural.has_linear_form(net):
        return Scores(score, logit, True, notes=notes)
    return Scores(
        score, logit, True, lambda rows: LinearForm(*neural.linear_form(net, rows)), notes
    )


def _least_imbalanced(
    score: np.ndarray, sample: Sample, settings: Settings
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Weigh the first layer against the logit by the imbalance that a trial match leaves.

    More dimensions give closer pairs, but on skewed covariates they favour typical controls.
    """
    rows = _thinned(sample.treated)
    x, treated = sample.model_matrix[rows], sample.treated[rows]

    def weighted(score: np.ndarray, weight: float) -> np.ndarray:
        return np.column_stack([score[:, 0], score[:, 1:] * weight]) if weight else score[:, :1]

    def left_by(weight: float) -> float:
        trial = match_units(
            weighted(score[rows], weight),
            treated,
            estimand=settings.estimand,
            k=settings.k or 1,
            backend="kdtree" if settings.backend == "kdtree" else "faiss",
            seed=settings.seed,
        )
        return imbalance(x, treated, trial.weights)

    weight = min(_LAYER_WEIGHTS, key=left_by)
    note = (
        "The score is the network's logit alone, which balanced better than with its first layer."
    )
    if weight:
        note = (
            f"The score is the network's logit and {score.shape[1] - 1} directions of its first "
            f"layer and of the covariates, weighted by {weight:g}, which balanced best."
        )
    return weighted(score, weight), (note,)


def _thinned(treated: np.ndarray) -> np.ndarray:
    """The same share of each group, about as many rows as a trial needs."""
    step = 1 + len(treated) // _TRIAL_ROWS
    return np.sort(np.concatenate([np.flatnonzero(group)[::step] for group in (treated, ~treated)]))
