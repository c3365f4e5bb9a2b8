"""Predicting a group's outcome for every unit, never from a model that saw that unit's own."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from nsm import scratch
from nsm.errors import NsmError
from nsm.inference.learners import Learner, Rows
from nsm.progress import progress
from nsm.threads import sharing_blas
from nsm.types import Matrix

MIN_ROWS = 10
_MAX_TRAINING_ROWS = 100_000
_MAX_BLENDING_ROWS = 500_000
_BLOCK = 20_000


@dataclass(frozen=True)
class OutcomeFit:
    """Cross-fitted predictions, and other versions of them that show how far to trust them.

    Attributes:
        prediction: (n,).
        variants: (n, v), the predictions that were blended.
        shares: (v,) their weights in the blend.
        by_fold: (n, folds), each fold's model on all rows; no columns without averaging.
    """

    prediction: np.ndarray
    variants: np.ndarray
    shares: np.ndarray
    by_fold: np.ndarray

    @classmethod
    def constant(cls, rows: int, value: float = 0.0) -> "OutcomeFit":
        return cls(np.full(rows, value), np.empty((rows, 0)), np.empty(0), np.empty((rows, 0)))


def cross_fit(
    x: Matrix,
    y: np.ndarray,
    group: np.ndarray,
    learner: Learner,
    *,
    seed: int,
    folds: int = 5,
    averaging: bool = True,
    cluster: np.ndarray | None = None,
    in_parallel: bool = False,
) -> OutcomeFit:
    """Learn ``y`` (n,) from the rows marked in ``group`` (n,).

    A row outside it gets the mean of all folds' predictions, or without ``averaging`` one fold's.
    A ``cluster`` (n,) is never divided, and its rows get the model that saw none of them.
    ``in_parallel`` is for a learner that can run on several threads at once.
    """
    rng = np.random.default_rng([seed, 1])
    members, outside = rng.permutation(np.flatnonzero(group)), np.flatnonzero(~group)
    if len(members) < MIN_ROWS or x.shape[1] == 0 or np.ptp(y[members]) == 0:
        return OutcomeFit.constant(len(y), y[members].mean())
    folds = min(folds, len(members))
    members, outside = scratch.spill(members), scratch.spill(outside)
    fold = scratch.spill(np.arange(len(y)) % folds)
    fold[members] = np.arange(len(members)) % folds
    if cluster is not None:
        seen = pd.unique(cluster[members])
        if len(seen) < 2:
            return OutcomeFit.constant(len(y), y[members].mean())
        folds = min(folds, len(seen))
        fold_of = np.arange(cluster.max() + 1) % folds
        fold_of[seen] = np.arange(len(seen)) % folds
        fold, outside = fold_of[cluster], outside[~np.isin(cluster[outside], seen)]
        if len(members) - np.bincount(fold[members]).max() < MIN_ROWS // 2:
            return OutcomeFit.constant(len(y), y[members].mean())

    def predictions_of(number: int) -> np.ndarray:
        train = members[fold[members] != number][:_MAX_TRAINING_ROWS]
        stopping = members[fold[members] == number][: _MAX_TRAINING_ROWS // 5]
        predict = learner(Rows(x[train], y[train]), Rows(x[stopping], y[stopping]), seed + number)
        rows = np.arange(len(y)) if averaging else np.flatnonzero(fold == number)
        blocks = np.array_split(rows, 1 + len(rows) // _BLOCK)
        return np.vstack([predict(x[block]) for block in blocks])

    by_fold, own, each = [], [], sharing_blas if in_parallel else map
    with progress("Fitting the outcome model", folds) as advance:
        for number, predictions in enumerate(each(predictions_of, range(folds))):
            own.append(predictions[fold == number] if averaging else predictions)
            by_fold += [predictions] if averaging else []
            advance(1)
    width = min(part.shape[1] for part in own)
    variants = scratch.empty((len(y), width))
    for number, part in enumerate(own):
        variants[fold == number] = part[:, :width]
    stacked = np.array([part[:, :width] for part in by_fold]).reshape(-1, len(y), width)
    if averaging:
        variants[outside] = stacked[:, outside].mean(axis=0)
    if not np.isfinite(variants).all():
        raise NsmError("The outcome model predicted values that are not finite. Try adjust='auto'.")
    # A little of a poor learner lowers the squared error as shrinkage does, and adds its bias.
    judges = members[:_MAX_BLENDING_ROWS]
    shares = blend(variants[judges], y[judges]) ** 2
    shares /= shares.sum()
    return OutcomeFit(scratch.spill(variants @ shares), variants, shares, (stacked @ shares).T)


def blend(variants: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each of the ``variants`` (n, v) gets its share of the mix with the least squared error."""
    errors = variants - y[:, None]
    errors /= np.linalg.norm(errors, axis=0).min() or 1.0
    # Scaled to sum to 1, the least |errors @ s|^2 + (sum(s) - 1)^2 solves the constrained problem.
    shares = nnls(np.vstack([errors, np.ones(errors.shape[1])]), np.r_[np.zeros(len(y)), 1])[0]
    return shares / shares.sum()
