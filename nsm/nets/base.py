"""The interface between an architecture and the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor, nn
from torch.nn import functional

from nsm.types import Part


class ScoreNet(nn.Module, ABC):
    """A propensity network with a balancing score inside it.

    The constructor's first argument is the number of input columns, which is filled in from the
    data. Implement ``forward`` and ``score``; the rest is optional. The logit must depend on the
    input only through the score, since that is what makes the score a balancing score.

    Examples:
        >>> import torch
        >>> from nsm.nets import ScoreNet
        >>> class Narrow(ScoreNet):
        ...     def __init__(self, columns):
        ...         super().__init__()
        ...         self.first, self.head = torch.nn.Linear(columns, 2), torch.nn.Linear(2, 1)
        ...
        ...     def score(self, x):
        ...         return self.first(x)
        ...
        ...     def forward(self, x):
        ...         return self.head(self.score(x).tanh()).squeeze(1)
        >>> Narrow(8).score(torch.zeros(5, 8)).shape
        torch.Size([5, 2])
    """

    #: If true, sparse data arrives as ``torch.sparse_csr`` batches, and dense data as it is.
    accepts_sparse: ClassVar[bool] = False
    #: If true, ``loss`` and ``adapt`` also get the keyword ``outcome``, early stopping follows
    #: ``loss``, and the network is cross-fitted in ``outcome_folds`` copies.
    needs_outcome: ClassVar[bool] = False
    outcome_folds: int = 3
    #: If false, and the only covariate is an array or images, ``x`` comes as ``(n, *shape)``.
    takes_flat_rows: ClassVar[bool] = False
    #: If false, the precisions ``16-true`` and ``bf16-true`` are refused.
    takes_half_precision: ClassVar[bool] = True
    #: What results call matching on this network's score.
    score_name: str = "nn_layer1"
    #: The size of the whole training split. It is set before ``adapt``, and again on resuming.
    n_training_rows: int = 0
    #: Indexed by ``rows``, numbers that do not depend on the file's order, for assigning folds.
    #: A cluster's rows share one. None if the row numbers themselves serve.
    row_keys: Tensor | None = None
    #: Where each block of covariates lies in a row; ordinary columns are called ``""``.
    layout: Mapping[str, Part] = {}

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """The logit of the propensity: ``(n, columns) -> (n,)``."""

    @abstractmethod
    def score(self, x: Tensor) -> Tensor:
        """The balancing score: ``(n, columns) -> (n, score width)``."""

    def set_layout(self, layout: Mapping[str, Part]) -> None:
        """Called once the network is built, before it is adapted or its weights are loaded."""
        self.layout = layout

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """Each block of a batch by name, as ``(n, *shape)``."""
        rows = x.to_dense().flatten(1)
        return {n: rows[:, p.start : p.stop].unflatten(1, p.shape) for n, p in self.layout.items()}

    def shaped(self, x: Tensor) -> Tensor:
        """A batch of flat rows, as this network takes them."""
        shapes = [part.shape for part in self.layout.values()]
        if self.takes_flat_rows or len(shapes) != 1 or len(shapes[0]) == 1:
            return x
        return x.to_dense().unflatten(1, shapes[0])

    def score_and_logit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both at once. Override it if they share work that is worth doing only once."""
        return self.score(x), self(x)

    def score_weights(self) -> Tensor | None:
        """``W`` of shape ``(score width, columns)`` if the score is ``W x + b``, else None."""
        return None

    def loss(self, x: Tensor, treatment: Tensor, rows: Tensor) -> Tensor:
        """A batch's loss. ``treatment`` is 0.0 or 1.0; ``rows`` are the user's row numbers."""
        return functional.binary_cross_entropy_with_logits(self(x), treatment)

    def adapt(self, x: Tensor, treatment: Tensor) -> None:
        """Set up from a sample of the training rows, before the optimiser is made.

        A network that resizes tensors here must also resize them when it loads a state dict,
        for instance in a ``register_load_state_dict_pre_hook``.
        """

    def after_step(self, learning_rate: float) -> None:
        """Called without gradients after each optimiser step, with that step's learning rate."""

    def after_epoch(self) -> None:
        """Called without gradients after each epoch's last step, before its validation."""

    def finish(self) -> None:
        """Called once when training ends, after early stopping has restored the best weights."""
