"""A user's own score, methods, outcome and networks, written against the public interface."""

import numpy as np
import torch
from torch import nn

from nsm.inference import Outcome
from nsm.matching import Matcher, Matches
from nsm.nets import ScoreNet
from nsm.scores import Scorer, Scores


class MeanDifference(Scorer):
    description = "the projection on the difference in means"

    def fit(self, cohort, context):
        x, treated = cohort.model_matrix.astype(float), cohort.treatment
        direction = x[treated].mean(axis=0) - x[~treated].mean(axis=0)
        return lambda rows: Scores(rows.model_matrix @ direction)


class Quartiles(Matcher):
    def describe(self, score):
        return f"quartiles of {score}"

    def match(self, units):
        score = units.score[:, 0]
        sets = np.searchsorted(np.quantile(score, [0.25, 0.5, 0.75]), score)
        sets[~units.eligible] = -1
        return Matches.from_sets(sets, units.treated, self.options.estimand)


class InversePropensity(Matcher):
    def describe(self, score):
        return f"weights from {score}"

    def match(self, units):
        e = 1 / (1 + np.exp(-units.logit))
        target = {"att": e, "atc": 1 - e, "ate": 1}[self.options.estimand]
        return Matches.from_weights(target / np.where(units.treated, e, 1 - e), units.treated)


class Count(Outcome):
    quantity = "the number of "

    def applies(self):
        return self.y.max() > 1 and (self.y >= 0).all() and (self.y % 1 == 0).all()

    def scales(self, estimator, comparison, level):
        treated, control = estimator.means(comparison)
        slopes = (1 / treated, -1 / control)
        log_ratio = estimator.delta_method(comparison, np.log(treated / control), slopes, level)
        return {"mean_ratio": log_ratio.exp()}


class Linear(ScoreNet):
    def __init__(self, in_features: int, width: int = 2):
        super().__init__()
        self.first, self.head = nn.Linear(in_features, width), nn.Linear(width, 1)

    def score(self, x):
        return self.first(x)

    def forward(self, x):
        return self.head(self.score(x)).squeeze(-1)


#: What Spy's training batches held, by row number.
SEEN = {}


class Spy(Linear):
    accepts_sparse = True

    def score(self, x):
        return super().score(x.to_dense())

    def loss(self, x, treatment, rows):
        for row, values, label in zip(rows.tolist(), x.to_dense(), treatment, strict=True):
            SEEN[row] = (values.numpy(), bool(label), x.layout)
        return super().loss(x, treatment, rows)


class Prognostic(Linear):
    """Its score is a hidden layer, which means something else in each fold's copy."""

    needs_outcome = True

    def loss(self, x, treatment, rows, outcome):
        error = torch.square(self.score(x)[:, 0] - outcome).mean()
        return super().loss(x, treatment, rows) + error
