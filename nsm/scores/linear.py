"""Scores that are affine maps of the standardised covariates."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from nsm.data.cohort import Cohort
from nsm.scores.base import FittedScore, LinearForm, ScoreContext, Scorer, Scores
from nsm.threads import for_blocks
from nsm.types import Matrix

_ROWS_TO_LOOK_FOR_COPIES = 50_000


@dataclass(frozen=True)
class LinearScore:
    """``x @ weights.T + bias``, with ``weights`` (d, D); or ``x`` itself if there are none."""

    weights: np.ndarray | None = None
    bias: np.ndarray | float = 0.0

    def __call__(self, x: Matrix) -> Matrix:
        """(n, D), dense or CSR -> (n, d), float64."""
        if self.weights is None:
            return x.astype(np.float64)
        if sparse.issparse(x):
            return x @ self.weights.T + self.bias
        # einsum gives equal rows equal scores to the last bit; BLAS does not, and ties matter.
        weights, scores = self.weights, np.empty((len(x), len(self.weights)))

        def project(rows: slice) -> None:
            scores[rows] = np.einsum(
                "ij,kj->ik", np.ascontiguousarray(x[rows], np.float64), weights
            )

        for_blocks(project, *x.shape)
        return scores + self.bias


class LinearScorer(Scorer):
    #: Whether the score is the logit of a propensity.
    is_logit: ClassVar[bool] = False
    #: Whether the paper's bounds are worth giving: the score has few columns.
    has_bounds: ClassVar[bool] = False

    @abstractmethod
    def fit_map(self, x: Matrix, cohort: Cohort, seed: int) -> LinearScore: ...

    def fit(self, cohort: Cohort, context: ScoreContext) -> FittedScore:
        def inputs(of: Cohort) -> Matrix:
            # Distances in the covariates themselves keep float64's digits.
            return of.model_matrix if self.is_logit else of.scaled(np.float64)

        x = inputs(cohort)
        fitted = self.fit_map(x, cohort, context.seed)

        def score(of: Cohort) -> Scores:
            values = fitted(x if of is cohort else inputs(of))

            def form(rows: np.ndarray | slice) -> LinearForm:
                return LinearForm(of.model_matrix[rows], np.asarray(fitted.weights))

            logit = values[:, 0] if self.is_logit else None
            return Scores(values, logit, form if self.has_bounds else None)

        return score


def first_copies(x: Matrix) -> np.ndarray:
    """(n,) the first row equal to each.

    Rounding depends on a row's place in its batch, and would otherwise decide between ties.
    """
    key = LinearScore(np.random.default_rng(0).uniform(1, 2, (2, x.shape[1])))
    sample = key(x[:_ROWS_TO_LOOK_FOR_COPIES])[:, 0]
    if len(np.unique(sample)) == len(sample):
        return np.arange(x.shape[0])
    _, first, copy_of = np.unique(key(x) @ [1, 1j], return_index=True, return_inverse=True)
    return first[copy_of]
