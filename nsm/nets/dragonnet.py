"""A network with heads for the treatment and for both potential outcomes."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from nsm.errors import NsmError
from nsm.nets.base import ScoreNet
from nsm.nets.mlp import perceptron


class DragonNet(ScoreNet):
    """After Shi, Blei and Veitch (2019), without their targeted regularisation.

    A shared representation feeds a linear head for the logit and a head for each group's outcome.
    The score is the logit and the two predicted outcomes, in SDs of the outcome. Inputs are
    standardised inside the network.

    Args:
        in_features: Number of input columns.
        hidden: Width of each layer of the shared representation.
        head_width: Hidden units of each outcome head.
        treatment_weight: Of the treatment's loss, against the outcome's squared error.
        penalty: On the sum of squared weights, over the number of training rows.
        folds: For cross-fitting. Units are matched within their fold.
    """

    needs_outcome = takes_flat_rows = True
    score_name = "dragonnet"
    centre: Tensor  # (in_features + 1,), the outcome's last
    scale: Tensor
    n_rows: Tensor

    def __init__(
        self,
        in_features: int,
        *,
        hidden: Sequence[int] = (64, 64),
        head_width: int = 32,
        treatment_weight: float = 1.0,
        penalty: float = 5.0,
        folds: int = 3,
    ) -> None:
        super().__init__()
        if not hidden or min(treatment_weight, penalty) < 0:
            raise NsmError("DragonNet needs a hidden layer, and no negative weight or penalty.")
        self.shared = nn.Sequential(*perceptron([in_features, *hidden]), nn.LeakyReLU())
        self.treatment_head = nn.Linear(hidden[-1], 1)
        self.outcome_heads = nn.ModuleList(perceptron([hidden[-1], head_width, 1]) for _ in "01")
        self.treatment_weight, self.penalty, self.outcome_folds = treatment_weight, penalty, folds
        self.register_buffer("centre", torch.zeros(in_features + 1))
        self.register_buffer("scale", torch.ones(in_features + 1))
        self.register_buffer("n_rows", torch.ones(()))

    def adapt(self, x: Tensor, treatment: Tensor, *, outcome: Tensor | None = None) -> None:
        values = torch.column_stack([x, _required(outcome)])
        sd, low, high = values.std(0, correction=0), values.amin(0), values.amax(0)
        is_dummy = ((values == low) | (values == high)).all(0)
        is_dummy[-1] = False
        self.centre.copy_(values.mean(0))
        self.scale.copy_(torch.where(high > low, torch.where(is_dummy, high - low, sd), 1))
        self.n_rows.fill_(max(self.n_training_rows, len(x)))

    def score(self, x: Tensor) -> Tensor:
        shared = self.shared((x - self.centre[:-1]) / self.scale[:-1])
        return torch.cat([head(shared) for head in (self.treatment_head, *self.outcome_heads)], 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.score(x)[:, 0]

    def loss(
        self, x: Tensor, treatment: Tensor, rows: Tensor, *, outcome: Tensor | None = None
    ) -> Tensor:
        logit, without, with_treatment = self.score(x).T
        target = (_required(outcome) - self.centre[-1]) / self.scale[-1]
        error = (torch.where(treatment > 0.5, with_treatment, without) - target).square().mean()
        loss = error + self.treatment_weight * functional.binary_cross_entropy_with_logits(
            logit, treatment
        )
        if not self.training:
            return loss
        squares = [weights.square().sum() for weights in self.parameters() if weights.ndim > 1]
        return loss + self.penalty * torch.stack(squares).sum() / self.n_rows


def _required(outcome: Tensor | None) -> Tensor:
    if outcome is None:
        raise NsmError("DragonNet learns from the outcome. Pass it as outcome=.")
    return outcome
