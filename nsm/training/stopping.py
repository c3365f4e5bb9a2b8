"""Early stopping that remembers the best weights, which Lightning's does not."""

import copy
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping


class BestWeightsStopping(EarlyStopping):
    """Stop after ``patience`` validations without a lower loss, keeping a copy of the best."""

    def __init__(self, patience: int) -> None:
        super().__init__("val/loss", patience=patience, check_on_train_epoch_end=False)
        self.best_weights: dict[str, Any] | None = None

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        before = float(self.best_score)
        super().on_validation_end(trainer, pl_module)
        if float(self.best_score) < before:
            self.best_weights = copy.deepcopy(pl_module.state_dict())

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "best_weights": self.best_weights}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Lightning would take the checkpoint's patience over the one that was asked for.
        super().load_state_dict({**state_dict, "patience": self.patience})
        self.best_weights = state_dict["best_weights"]
