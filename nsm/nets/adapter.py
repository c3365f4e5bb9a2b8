"""Turning any torch encoder into a score network."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from nsm.errors import NsmError
from nsm.nets.base import ScoreNet
from nsm.nets.mlp import perceptron


class EncoderNet(ScoreNet):
    """An encoder, then a linear score layer, then a head that gives the logit.

    Args:
        in_features: Number of input columns.
        encoder: Any module that takes a batch of units. Its output is flattened.
        input_shape: The shape of one unit as the encoder takes it, such as ``[1, 28, 28]``.
            Units are stored as flat rows, and stay flat if this is not given.
        score_width: Width of the balancing score.
        hidden: Width of each hidden layer of the head.
    """

    def __init__(
        self,
        in_features: int,
        *,
        encoder: nn.Module,
        input_shape: Sequence[int] | None = None,
        score_width: int = 5,
        hidden: Sequence[int] = (100, 100),
    ) -> None:
        super().__init__()
        self.input_shape = tuple(input_shape or (in_features,))
        if math.prod(self.input_shape) != in_features:
            raise NsmError(
                f"input_shape {list(self.input_shape)} holds {math.prod(self.input_shape):,} "
                f"values, but each unit has {in_features:,}. Give the shape of one unit."
            )
        self.encoder = encoder
        self.score_layer = perceptron([self._encoded_width(in_features), score_width])
        self.head = perceptron([score_width, *hidden, 1])

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.score(x)).squeeze(-1)

    def score(self, x: Tensor) -> Tensor:
        return self.score_layer(self._encode(x))

    def _encode(self, x: Tensor) -> Tensor:
        return self.encoder(x.unflatten(1, self.input_shape)).flatten(1)

    @torch.no_grad()
    def _encoded_width(self, in_features: int) -> int:
        # Evaluation mode keeps the trial pass out of batch normalisation's statistics.
        modes = {module: module.training for module in self.encoder.modules()}
        self.encoder.eval()
        width = self._encode(torch.zeros(2, in_features)).shape[1]
        for module, training in modes.items():
            module.training = training
        return width
