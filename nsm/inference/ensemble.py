"""The default outcome model: three learners, for three ways in which covariates can act."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nsm import scratch
from nsm.data.ordering import thinned
from nsm.defaults import Defaults
from nsm.inference.additive import AdditiveRegression
from nsm.inference.crossfit import blend
from nsm.inference.learners import Predictor, Rows, linear
from nsm.inference.projection_pursuit import ProjectionPursuit
from nsm.inference.reduction import Whitening, screening
from nsm.inference.trees import fit_trees
from nsm.threads import for_blocks
from nsm.types import Matrix, dense, is_csr

_MAX_ROWS = 20_000  # for all but the trees and the ridge; training rows come shuffled
_MAX_PURSUIT_ROWS, _MAX_PURSUIT_VALUES = 40_000, 4_000_000
# The directions' share in a blend with the first learner.
_WORTH_REFINING, _WORTH_REFINING_IF_HUGE = 0.3, 0.5


def with_summaries(x: Matrix, logit: np.ndarray | None) -> tuple[Matrix, int]:
    """Append the propensity's logit, and for sparse rows their number of entries.

    A penalty shrinks a signal that is spread over many columns. These carry it in one.
    """
    columns = [] if logit is None else [logit]
    columns += [np.diff(x.indptr)] if is_csr(x) else []
    scaled = [(column - column.mean()) / column.std() for column in columns if np.ptp(column)]
    if not scaled:
        return x, 0
    extra = np.column_stack(scaled).astype(x.dtype)
    if is_csr(x):
        return sparse.hstack([x, extra], format="csr"), len(scaled)
    joined = scratch.empty((len(x), x.shape[1] + len(scaled)), x.dtype)
    for_blocks(lambda rows: np.concatenate([x[rows], extra[rows]], 1, joined[rows]), *x.shape)
    return joined, len(scaled)


@dataclass(frozen=True)
class Ensemble:
    """Learners for one matrix ``x``, whose last ``summaries`` columns are never screened out."""

    x: Matrix
    summaries: int
    treated: np.ndarray
    defaults: Defaults
    seed: int

    @cached_property
    def _whitening(self) -> Whitening:
        return Whitening.fit(self.x[thinned(self.treated, _MAX_ROWS)], self.seed)

    def stacked(self, train: Rows, stopping: Rows, seed: int) -> Predictor:
        """Curves with trees on top; trees alone or, if wide, a ridge; and dense directions."""
        narrow, wide = self._narrowing(train), self.defaults.outcome_screening
        learners = [self._boosted(narrow, train, stopping, seed)]
        if wide:
            learners.append(self._ridge(train, stopping, seed))
        elif not self.defaults.outcome_large:
            trees = fit_trees(train.map(narrow), stopping.map(narrow), leaves=4, seed=seed)
            learners.append(lambda x: trees(narrow(x)))
        if self.defaults.outcome_directions and len(self._whitening.band):
            learners.append(self._directions(learners[0], train, stopping, seed))
        return lambda x: np.column_stack([predict(x) for predict in learners])

    def additive(self, train: Rows, _: Rows, seed: int) -> Predictor:
        """Curves of single covariates alone: quick, for a model that need not be the best."""
        narrow = self._narrowing(train)
        model = AdditiveRegression(interactions=False, large=self.defaults.outcome_large)
        model.fit(*train.head(_MAX_ROWS).map(narrow))
        return lambda x: model.predict(narrow(x))[:, None]

    def _narrowing(self, train: Rows) -> Callable[[Matrix], np.ndarray]:
        if not self.defaults.outcome_screening:
            return dense
        return screening(*train.head(_MAX_ROWS), self._whitening, keep_last=self.summaries)

    def _boosted(
        self, columns: Callable[[Matrix], np.ndarray], train: Rows, stopping: Rows, seed: int
    ) -> Predictor:
        """Trees that start from an additive regression."""
        train, stopping = train.map(columns), stopping.map(columns)
        large = self.defaults.outcome_large
        smooth = AdditiveRegression(large=large).fit(*train.head(self.defaults.outcome_rows))
        left = train.less(smooth.predict), stopping.less(smooth.predict)
        trees = fit_trees(*left, leaves=16 if large else 6, large=large, seed=seed)

        def predict(x: Matrix) -> np.ndarray:
            few = columns(x)
            return smooth.predict(few) + trees(few)

        return predict

    def _ridge(self, train: Rows, stopping: Rows, seed: int) -> Predictor:
        """A ridge regression that starts from curves of the summaries."""
        if not self.summaries:
            return linear(train, stopping, seed)

        def last(x: Matrix) -> np.ndarray:
            return dense(x[:, -self.summaries :])

        smooth = AdditiveRegression(interactions=False).fit(*train.head(_MAX_ROWS).map(last))

        def curves(x: Matrix) -> np.ndarray:
            return smooth.predict(last(x))

        ridge = linear(train.less(curves), stopping.less(curves), seed)
        return lambda x: curves(x) + ridge(x)[:, 0]

    def _directions(self, rival: Predictor, train: Rows, stopping: Rows, seed: int) -> Predictor:
        """Projection pursuit and, if that holds its own, curves and trees on what it leaves."""
        whiten, centre, spread = self._whitening, train.y.mean(), train.y.std() or 1.0
        most = min(_MAX_PURSUIT_ROWS, _MAX_PURSUIT_VALUES // len(whiten.band))
        (z, y), held_out = (
            (whiten(rows.x), (rows.y - centre) / spread)
            for rows in (train.head(most), stopping.head(most))
        )
        model = ProjectionPursuit.fit(z, y, whiten.band, held_out)

        def pursuit(x: Matrix) -> np.ndarray:
            return centre + spread * model.predict(whiten(x))

        x, y = stopping.head(_MAX_ROWS)
        least = _WORTH_REFINING if self.defaults.outcome_averaging else _WORTH_REFINING_IF_HUGE
        if blend(np.column_stack([pursuit(x), rival(x)]), y)[0] < least:
            return pursuit
        train, stopping = train.less(pursuit), stopping.less(pursuit)
        narrow = self._narrowing(train)
        rest = self._boosted(
            lambda x: np.hstack([model.indices(whiten(x)), narrow(x)]), train, stopping, seed
        )
        return lambda x: pursuit(x) + rest(x)
