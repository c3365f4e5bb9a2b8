"""Early stopping that remembers the best weights, which Lightning's does not."""

import copy
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping


def validation_metrics(trainer: Trainer) -> dict[str, float]:
    return {k: float(v) for k, v in trainer.callback_metrics.items() if k.startswith("val/")}


class BestWeightsStopping(EarlyStopping):
    """Stop after ``patience`` validations without a lower loss, keeping a copy of the best."""

    def __init__(self, patience: int) -> None:
        super().__init__("val/loss", patience=patience, check_on_train_epoch_end=False)
        self.best_weights: dict[str, Any] | None = None
        self.best_metrics: dict[str, float] = {}

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        before = float(self.best_score)
        super().on_validation_end(trainer, pl_module)
        if float(self.best_score) < before:
            self.best_weights = copy.deepcopy(pl_module.state_dict())
            self.best_metrics = validation_metrics(trainer)

    def state_dict(self) -> dict[str, Any]:
        return {
            **super().state_dict(),
            "best_weights": self.best_weights,
            "best_metrics": self.best_metrics,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Lightning would take the checkpoint's patience over the one that was asked for.
        super().load_state_dict({**state_dict, "patience": self.patience})
        self.best_weights = state_dict["best_weights"]
        self.best_metrics = state_dict.get("best_metrics", {"val/loss": float(self.best_score)})
