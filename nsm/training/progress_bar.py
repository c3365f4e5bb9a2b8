"""One progress bar for a whole training."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar

from nsm.progress import progress

_BATCHES_PER_UPDATE = 20


class TrainingProgress(ProgressBar):
    """Lightning's bars redraw at each step, which takes longer than a small network's step."""

    def __init__(self) -> None:
        super().__init__()
        self._stack = ExitStack()
        self._advance: Callable[[float], None] = _ignore
        self._enabled = True
        self._shown = 0.0

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._enabled:
            self._shown = 0
            total = trainer.estimated_stepping_batches
            self._advance = self._stack.enter_context(progress("Training", total))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        if index % _BATCHES_PER_UPDATE == 0:
            self._advance(trainer.global_step - self._shown)
            self._shown = trainer.global_step

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stack.close()
        self._advance = _ignore

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.on_train_end(trainer, pl_module)


def _ignore(amount: float) -> None:
    pass
