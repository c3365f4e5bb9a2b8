"""A network's balancing score: trained here, or frozen in a checkpoint."""

from dataclasses import replace

import numpy as np

from nsm.data.cohort import Cohort
from nsm.data.ordering import thinned
from nsm.diagnostics import imbalance
from nsm.scores.base import FittedScore, ScoreContext, Scorer, Scores

_TRIAL_ROWS = 50_000
_LAYER_WEIGHTS = (1.0, 2.5, 0.0)
_NETWORK = "a neural network trained to predict treatment"


class Neural(Scorer):
    description = f"the balancing score of {_NETWORK} (after Clivio et al., 2022)"
    is_neural = True

    def fit(self, cohort: Cohort, context: ScoreContext) -> FittedScore:
        from nsm.scores.network import fit_network  # imports torch

        network = fit_network(cohort, context)
        own = network(cohort)
        if own.folds is not None:
            self.description += (
                ". The network also learnt from the outcome. It was cross-fitted, and units were "
                "matched within their fold, so no unit's own outcome trained the network that "
                "chose its match"
            )
        layer_weight, notes = self._layer_weight(own, cohort, context)

        def score(of: Cohort) -> Scores:
            scores = own if of is cohort else network(of)
            values = self._select(scores, layer_weight)
            return replace(scores, score=values, notes=(*scores.notes, *notes))

        return score

    def _select(self, scores: Scores, layer_weight: float) -> np.ndarray:
        return _weighted(scores.score, layer_weight)

    def _layer_weight(
        self, scores: Scores, cohort: Cohort, context: ScoreContext
    ) -> tuple[float, tuple[str, ...]]:
        """Weigh the first layer against the logit by the imbalance that a trial match leaves.

        More dimensions give closer pairs, but on skewed covariates they favour typical controls.
        """
        score, trial = scores.score, context.trial_weights
        leads_with_logit = score.shape[1] > 1 and np.array_equal(
            score[:, 0], np.asarray(scores.logit)
        )
        # A choice made on all folds would let each unit's outcome reach its own match.
        if trial is None or not leads_with_logit or scores.folds is not None:
            return 1.0, ()
        rows = thinned(cohort.treatment, _TRIAL_ROWS)
        x, treated = cohort.model_matrix[rows], cohort.treatment[rows]
        weight = min(
            _LAYER_WEIGHTS,
            key=lambda each: imbalance(x, treated, trial(_weighted(score[rows], each), treated)),
        )
        note = (
            f"The score is the network's logit and {score.shape[1] - 1} directions of its first "
            f"layer and of the covariates, weighted by {weight:g}, which balanced best."
            if weight
            else "The score is the network's logit alone, which balanced better than with its "
            "first layer."
        )
        return weight, (note,)


class NeuralPropensity(Neural):
    description = "the logit of a neural network's propensity"

    def _select(self, scores: Scores, layer_weight: float) -> np.ndarray:
        return np.reshape(np.asarray(scores.logit), (-1, 1))

    def _layer_weight(
        self, scores: Scores, cohort: Cohort, context: ScoreContext
    ) -> tuple[float, tuple[str, ...]]:
        return 0.0, ()


def _weighted(score: np.ndarray, weight: float) -> np.ndarray:
    return np.column_stack([score[:, 0], score[:, 1:] * weight]) if weight else score[:, :1]
