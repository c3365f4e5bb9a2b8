"""The paper's metrics, as torchmetrics that add up over batches and processes."""

import torch
from torch import Tensor
from torchmetrics import Metric

__all__ = ["ATTError", "CalibrationError", "Imbalance"]


class CalibrationError(Metric):
    """The mean absolute difference between the predicted and the true propensity."""

    higher_is_better = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, *, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, predicted: Tensor, true: Tensor) -> None:
        """Both are ``(n,)`` probabilities."""
        self.total += (predicted - true).abs().sum()
        self.count += true.numel()

    def compute(self) -> Tensor:
        return self.total / self.count


class _GroupMeans(Metric):
    """Weighted means of some columns among the treated and among the controls, in float64."""

    higher_is_better = False
    full_state_update = False
    sums: Tensor
    weights: Tensor

    def __init__(self, columns: int, *, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.add_state("sums", torch.zeros(2, columns, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("weights", torch.zeros(2, dtype=torch.float64), dist_reduce_fx="sum")

    def _add(self, values: Tensor, treatment: Tensor, weights: Tensor) -> None:
        treated = treatment.bool()
        by_group = torch.stack([treated, ~treated]) * weights.double()
        self.sums += by_group @ values.double()
        self.weights += by_group.sum(dim=1)

    def means(self) -> Tensor:
        """``(2, columns)``: the treated, then the controls."""
        return self.sums / self.weights[:, None]


class Imbalance(_GroupMeans):
    """The squared distance between the groups' weighted means of ``columns`` covariates."""

    def update(self, x: Tensor, treatment: Tensor, weights: Tensor) -> None:
        """``x`` is ``(n, columns)``, dense or sparse CSR; the others are ``(n,)``."""
        self._add(x, treatment, weights)

    def compute(self) -> Tensor:
        treated, controls = self.means()
        return (treated - controls).square().sum()


class ATTError(_GroupMeans):
    """How far the weighted difference in outcomes is from the treated units' mean true effect."""

    def __init__(self, *, sync_on_compute: bool = True) -> None:
        super().__init__(2, sync_on_compute=sync_on_compute)

    def update(self, outcome: Tensor, effect: Tensor, treatment: Tensor, weights: Tensor) -> None:
        """All are ``(n,)``. ``effect`` is ``mu1 - mu0``."""
        self._add(torch.stack([outcome, effect], dim=1), treatment, weights)

    def compute(self) -> Tensor:
        (treated, truth), (controls, _) = self.means()
        return (treated - controls - truth).abs()
