"""Turning any torch encoder into a score network."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from nsm.errors import NsmError, check_choice
from nsm.nets.base import ScoreNet
from nsm.nets.mlp import perceptron
from nsm.types import Part


class EncoderNet(ScoreNet):
    """An encoder, then a linear score layer, then a head that gives the logit.

    Args:
        in_features: Number of input columns.
        encoder: Any module that takes a batch of units. Its output is flattened.
        input_shape: The shape of one unit as the encoder takes it, such as ``[1, 28, 28]``.
            Units are stored as flat rows, and stay flat if this is not given.
        score_width: Width of the balancing score.
        hidden: Width of each hidden layer of the head.
        block: The array or images that the encoder takes, where there are other covariates too.
            Those join the encoder's output.
    """

    takes_flat_rows = True

    def __init__(
        self,
        in_features: int,
        *,
        encoder: nn.Module,
        input_shape: Sequence[int] | None = None,
        score_width: int = 5,
        hidden: Sequence[int] = (100, 100),
        block: str | None = None,
    ) -> None:
        super().__init__()
        self.input_shape, self.block = tuple(input_shape or (in_features,)), block
        size = math.prod(self.input_shape)
        if size > in_features or (block is None and size < in_features):
            raise NsmError(
                f"input_shape {list(self.input_shape)} holds {size:,} values, but each unit has "
                f"{in_features:,}. Give the shape of one unit, or name the encoder's block."
            )
        self.encoder, self._start, self._size = encoder, 0, size
        self.score_layer = perceptron([self._encoded_width(in_features), score_width])
        self.head = perceptron([score_width, *hidden, 1])

    def set_layout(self, layout: Mapping[str, Part]) -> None:
        super().set_layout(layout)
        if self.block is not None:
            check_choice("block", self.block, [name for name in layout if name])
            self._start, stop, shape, _ = layout[self.block]
            if stop - self._start != self._size:
                raise NsmError(
                    f"Block '{self.block}' has shape {list(shape)}. Give that input_shape."
                )

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.score(x)).squeeze(-1)

    def score(self, x: Tensor) -> Tensor:
        return self.score_layer(self._encode(x))

    def _encode(self, x: Tensor) -> Tensor:
        before, own, after = x.tensor_split([self._start, self._start + self._size], dim=1)
        encoded = self.encoder(own.unflatten(1, self.input_shape)).flatten(1)
        return torch.cat([encoded, before, after], dim=1) if self.block else encoded

    @torch.no_grad()
    def _encoded_width(self, in_features: int) -> int:
        # Evaluation mode keeps the trial pass out of batch normalisation's statistics.
        modes = {module: module.training for module in self.encoder.modules()}
        self.encoder.eval()
        width = self._encode(torch.zeros(2, in_features)).shape[1]
        for module, training in modes.items():
            module.training = training
        return width
