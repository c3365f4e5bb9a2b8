"""From a cohort to a network's raw outputs, for an analyst who never sees a Trainer."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from nsm import scratch
from nsm.data.cohort import Cohort
from nsm.data.datamodule import StudyDataModule
from nsm.data.loaders import as_tensor
from nsm.errors import recorded_warnings
from nsm.nets import AdaptiveNet, ScoreNet
from nsm.scores.base import FittedScore, LinearForm, ScoreContext, Scores
from nsm.scores.linear import first_copies
from nsm.training.embedding import embed, folds_of
from nsm.training.networks import is_default_network, network_factory
from nsm.training.recipe import Recipe, small_steps
from nsm.types import Matrix

_ROWS_PER_BATCH = 1024
_LINEAR_MAP = "The bounds need a linear map, so they use the one that feeds the network's logit."


def fit_network(cohort: Cohort, context: ScoreContext) -> FittedScore:
    """The checkpoint's network, or else one trained on all the cohort's rows."""
    inputs: Callable[[Cohort], Matrix] = Cohort.network_inputs
    notes: tuple[str, ...] = ()
    if (frozen := context.checkpoint) is not None:
        net, inputs = frozen.net, frozen.inputs
        notes = (f"The network and its encoder are those of '{frozen.source}', not retrained.",)
    else:
        if is_default_network(context.network):
            inputs = _model_matrix
        if isinstance(context.network, ScoreNet):
            notes = ("A copy of your network was trained further. To freeze one, use checkpoint=.",)
        net = train_network(
            replace(cohort, covariates=inputs(cohort), outcome=context.outcome), context
        )

    def score(of: Cohort) -> Scores:
        with recorded_warnings() as doubts:
            x = inputs(of)
        values, logit = scores_of(net, x)
        if frozen is not None and _is_reversed(logit, of.treatment):
            doubts.append(
                f"The network of '{frozen.source}' gives the controls higher propensities than the "
                "treated. Check that the same value means treated, and that the columns mean what "
                "they did in training."
            )
        has_form = isinstance(net, AdaptiveNet) or net.score_weights() is not None
        form = partial(_linear_form, net, x) if has_form else None
        scores = Scores(values, logit, form, folds_of(net, x), notes, tuple(doubts))
        if isinstance(net, AdaptiveNet) and frozen is None and of is cohort:
            return replace(scores, held_out_logit=partial(_held_out_logit, net, x, cohort.cluster))
        return scores

    return score


def _model_matrix(cohort: Cohort) -> Matrix:
    return cohort.model_matrix


def train_network(cohort: Cohort, context: ScoreContext) -> ScoreNet:
    """``cohort.covariates`` are the network's inputs."""
    network, defaults = context.network, context.defaults
    if is_default_network(network):
        options: dict[str, object] = {"basis": "linear" if defaults.linear_basis else "ramps"}
        options["score_width"] = defaults.score_width
        if defaults.fewer_members:
            options |= {"folds": 2, "penalties": (0.45, 1.0)}
        network = options | dict(network if isinstance(network, Mapping) else {})
    recipe = Recipe.default(network_factory(network), defaults)
    is_small = is_default_network(context.network) and not defaults.linear_basis
    with warnings.catch_warnings(), small_steps() if is_small else nullcontext():
        warnings.filterwarnings("ignore", "GPU available but not used")
        return recipe.fit(StudyDataModule(cohort), context.seed, "Nothing was matched.").eval()


def scores_of(net: ScoreNet, x: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The score (n, d) and the logit (n,), in float64. Equal rows of ``x`` get equal values."""
    first = first_copies(x)
    is_first = first == np.arange(len(first))
    if is_first.all():
        score, logit = embed(net, x)
    else:
        copy_of = (np.cumsum(is_first) - 1)[first]
        score, logit = (
            part[copy_of] for part in embed(net, scratch.take(x, is_first.nonzero()[0]))
        )
    return scratch.spill(score.astype(np.float64)), scratch.spill(logit.astype(np.float64))


@torch.no_grad()
def _held_out_logit(
    net: AdaptiveNet, x: Matrix, cluster: np.ndarray | None, rows: np.ndarray
) -> np.ndarray:
    keys = torch.arange(x.shape[0]) if cluster is None else torch.as_tensor(cluster).long()
    batches = np.array_split(rows, 1 + len(rows) // _ROWS_PER_BATCH)
    logits = [
        net.held_out_logit(as_tensor(x[part], keep_sparse=True), keys[part]) for part in batches
    ]
    return torch.cat(logits).double().numpy()


def _is_reversed(logit: np.ndarray, treated: np.ndarray) -> bool:
    """Whether the treated's mean logit is below the controls' by three standard errors."""
    error = logit.std() * np.sqrt(1 / treated.sum() + 1 / (~treated).sum())
    return bool(logit[~treated].mean() - logit[treated].mean() > 3 * error)


@torch.no_grad()
def _linear_form(net: ScoreNet, x: Matrix, rows: np.ndarray | slice) -> LinearForm:
    weights = net.first_layer_axes() if isinstance(net, AdaptiveNet) else net.score_weights()
    matrix = torch.as_tensor(weights).detach().cpu().double().numpy()
    if not isinstance(net, AdaptiveNet) or net.basis.is_linear:
        return LinearForm(x[rows], matrix, (_LINEAR_MAP,))
    features = net.basis.features(as_tensor(x[rows]).to(net.first)).float().cpu().numpy()
    expanded = (
        f"That map is linear in {features.shape[1]:,} expanded features (piecewise-linear "
        "pieces and products of the covariates), so the distances and bounds apply to those "
        "features and not to the covariates themselves."
    )
    return LinearForm(features, matrix, (_LINEAR_MAP, expanded))
