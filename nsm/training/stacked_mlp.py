"""Many perceptrons of one shape, held and differentiated as one batch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from nsm.nets import MLP

_SLOPE = nn.LeakyReLU().negative_slope


class StackedMLP(nn.Module):
    """A copy of each network's weights. A layer is ``(members, outputs, inputs + 1)``.

    The last column is the bias, so activations are ``(members, width + 1, rows)`` and end with a
    row of ones. With that layout, kept buffers and a written-out backward pass, a step takes
    about two thirds of autograd's time, and most of it is the matrix products.
    """

    def __init__(self, nets: Sequence[MLP]) -> None:
        super().__init__()
        self.layers = nn.ParameterList(
            torch.stack([torch.column_stack([one.weight, one.bias]) for one in layer]).detach()
            for layer in zip(*map(_linear_layers, nets), strict=True)
        )
        self._workspaces: dict[int, tuple[list[Tensor], list[Tensor]]] = {}

    @torch.no_grad()
    def copy_to(self, net: MLP, member: int) -> None:
        for linear, weights in zip(_linear_layers(net), self.layers, strict=True):
            linear.weight.copy_(weights[member, :, :-1])
            linear.bias.copy_(weights[member, :, -1])

    @torch.no_grad()
    def forward(self, x: Tensor) -> Tensor:
        """``(members or 1, columns + 1, rows) -> (members, rows)`` logits, until the next call."""
        outputs, _ = self._workspace(x)
        for weights, output in zip(self.layers, outputs, strict=True):
            _multiply(weights, x, output[:, :-1])
            x = output if output is outputs[-1] else functional.leaky_relu_(output, _SLOPE)
        return x[:, 0]

    @torch.no_grad()
    def set_gradients(self, x: Tensor, treatment: Tensor) -> None:
        """Of each member's mean cross-entropy. ``treatment`` is ``(members, rows)``."""
        outputs, slopes = self._workspace(x)
        slopes[-1][:, 0] = (self.forward(x).sigmoid() - treatment) / x.shape[-1]
        inputs = [x, *outputs]
        for number, weights in reversed(list(enumerate(self.layers))):
            if weights.grad is None:
                weights.grad = torch.empty_like(weights)
            _multiply(slopes[number], inputs[number].mT, weights.grad)
            if number:
                below = slopes[number - 1]
                _multiply(weights[:, :, :-1].mT, slopes[number], below)
                torch.ops.aten.leaky_relu_backward.grad_input(
                    below, inputs[number][:, :-1], _SLOPE, True, grad_input=below
                )

    def _workspace(self, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Each layer's output, and the loss's derivative with respect to it."""
        rows = x.shape[-1]
        if rows not in self._workspaces:
            sizes = [weights.shape[:2] for weights in self.layers]
            self._workspaces[rows] = (
                [x.new_ones(members, width + 1, rows) for members, width in sizes],
                [x.new_empty(members, width, rows) for members, width in sizes],
            )
        return self._workspaces[rows]


def _linear_layers(net: MLP) -> list[nn.Linear]:
    return [layer for layer in net.layers if isinstance(layer, nn.Linear)]


def _multiply(left: Tensor, right: Tensor, out: Tensor) -> None:
    if left.shape[-1] == 1:
        torch.mul(left, right, out=out)
    elif out.is_cpu:  # NumPy writes into a slice without a copy, and is quicker on small matrices
        np.matmul(left.detach().numpy(), right.numpy(), out=out.numpy())
    else:
        out.copy_(left @ right)
