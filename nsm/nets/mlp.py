"""The paper's multilayer perceptron."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from nsm.errors import NsmError
from nsm.nets.base import ScoreNet


class MLP(ScoreNet):
    """Linear layers with a LeakyReLU between each two.

    Args:
        in_features: Number of input columns.
        hidden: Width of each hidden layer.
        score_layer: The hidden layer, counted from 1, whose output before its activation is the
            balancing score.
    """

    takes_flat_rows = True

    def __init__(
        self, in_features: int, *, hidden: Sequence[int] = (5, 100, 100), score_layer: int = 1
    ) -> None:
        super().__init__()
        if not 1 <= score_layer <= len(hidden):
            raise NsmError(
                f"score_layer is {score_layer}, but the network has {len(hidden)} hidden layers, "
                "counted from 1. Choose one of them."
            )
        self.layers = perceptron([in_features, *hidden, 1])
        self.score_layer = score_layer
        self.score_name = f"nn_layer{score_layer}"

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x).squeeze(-1)

    def score(self, x: Tensor) -> Tensor:
        return self.layers[: 2 * self.score_layer - 1](x)

    def score_weights(self) -> Tensor | None:
        return self.layers.get_parameter("0.weight").detach() if self.score_layer == 1 else None


def perceptron(widths: Sequence[int]) -> nn.Sequential:
    """Linear layers from ``widths[0]`` to ``widths[-1]``, with no activation at either end."""
    if min(widths) < 1:
        raise NsmError(f"Every layer needs at least one unit, but the widths are {list(widths)}.")
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.LeakyReLU()]
    return nn.Sequential(*layers[:-1])
