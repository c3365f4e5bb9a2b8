"""The user's own columns as the score, unscaled."""

import numpy as np

from nsm.data.cohort import Cohort
from nsm.errors import listing
from nsm.scores.base import FittedScore, ScoreContext, Scorer, Scores
from nsm.types import Column


class OwnColumns(Scorer):
    def __init__(self, columns: list[Column]) -> None:
        self.columns, self.description = columns, listing(columns)

    def fit(self, cohort: Cohort, context: ScoreContext) -> FittedScore:
        return lambda of: Scores(
            np.column_stack([of.numbers(name, "score_columns") for name in self.columns])
        )
