"""The neural score together with a prognostic score."""

from dataclasses import replace

import numpy as np

from nsm.data.cohort import Cohort
from nsm.errors import NsmError
from nsm.scores.base import FittedScore, ScoreContext, Scores
from nsm.scores.neural import Neural

_PROGNOSTIC_WEIGHT = 0.5  # its total SD over the neural score's


class Double(Neural):
    description = (
        "the balancing score of a neural network trained to predict treatment, together with a "
        "cross-fitted prognostic score"
    )
    needs_outcome = True

    def fit(self, cohort: Cohort, context: ScoreContext) -> FittedScore:
        neural, predict = super().fit(cohort, context), context.predict_outcomes

        def score(of: Cohort) -> Scores:
            if predict is None or of is not cohort:
                raise NsmError("score='double' scores only its own study. Use {match: ...}.")
            scores = neural(of)
            spread = _PROGNOSTIC_WEIGHT * float(np.sqrt(scores.score.var(axis=0).sum()))
            prognostic = np.column_stack(
                [column - column.mean() for column in predict(scores.logit)]
            )
            prognostic *= spread / max(float(np.sqrt(prognostic.var(axis=0).sum())), 1e-300)
            return replace(scores, score=np.column_stack([scores.score, prognostic]))

        return score
