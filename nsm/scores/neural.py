"""A network's balancing score: trained here, or frozen in a checkpoint."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nsm.data.cohort import Cohort
from nsm.scores.base import FittedScore, ScoreContext, Scorer, Scores
from nsm.scores.selection import select_score

#: From a cohort and the network's outputs on it, to what is matched on.
Choice = Callable[[Cohort, Scores], Scores]
_NETWORK = "a neural network trained to predict treatment"


class Neural(Scorer):
    description = f"the balancing score of {_NETWORK} (after Clivio et al., 2022)"
    is_neural = True

    def fit(self, cohort: Cohort, context: ScoreContext) -> FittedScore:
        from nsm.scores.network import fit_network  # imports torch

        if "network" not in context.shared:
            network = fit_network(cohort, context)
            context.shared["network"] = network, network(cohort)
        network, own = context.shared["network"]
        if own.folds is not None:
            self.description += (
                ". The network also learnt from the outcome. It was cross-fitted, and units were "
                "matched within their fold, so no unit's own outcome trained the network that "
                "chose its match"
            )
        choose = self._choice(cohort, own, context)
        return lambda of: choose(of, own if of is cohort else network(of))

    def _choice(self, cohort: Cohort, scores: Scores, context: ScoreContext) -> Choice:
        """The default network's score leads with its logit. Any other is used as it is."""
        values = scores.score
        has_parts = values.shape[1] > 1 and np.array_equal(values[:, 0], np.asarray(scores.logit))
        # A choice made on all folds would let each unit's outcome reach its own match.
        if context.trials is None or not has_parts or scores.folds is not None:
            return lambda of, raw: raw
        return select_score(cohort, scores, context, context.trials).apply


class NeuralPropensity(Neural):
    description = "the logit of a neural network's propensity"

    def _choice(self, cohort: Cohort, scores: Scores, context: ScoreContext) -> Choice:
        return lambda of, raw: replace(raw, score=np.reshape(np.asarray(raw.logit), (-1, 1)))
