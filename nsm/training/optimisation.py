"""Making a learning-rate schedule from its description."""

import inspect
from collections.abc import Callable
from typing import Any

from pytorch_lightning import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR, ReduceLROnPlateau

from nsm.errors import NsmError


def schedule(
    make: Callable[..., Any], optimizer: Optimizer, trainer: Trainer, interval: str | None
) -> Any:
    """Lightning's description of a scheduler, with ``total_steps`` filled in if it is left open."""
    defaults = {name: value.default for name, value in inspect.signature(make).parameters.items()}
    if defaults.get("total_steps", 0) in (None, inspect.Parameter.empty) and not (
        defaults.get("epochs") and defaults.get("steps_per_epoch")
    ):
        scheduler = make(optimizer, total_steps=int(trainer.estimated_stepping_batches))
    else:
        scheduler = make(optimizer)
    usual = "step" if isinstance(scheduler, OneCycleLR | CyclicLR) else "epoch"
    description = {"scheduler": scheduler, "interval": interval or usual}
    if isinstance(scheduler, ReduceLROnPlateau):
        description["monitor"] = getattr(scheduler, "monitor", "val/loss")
        description["frequency"] = trainer.check_val_every_n_epoch or 1
    return description


def check_schedule_length(trainer: Trainer) -> None:
    """Refuse at the start a training that would outrun its one cycle, as a longer resume does."""
    for config in trainer.lr_scheduler_configs:
        if isinstance(config.scheduler, OneCycleLR) and config.interval == "step":
            planned, asked = config.scheduler.total_steps, trainer.estimated_stepping_batches
            if asked > planned:
                raise NsmError(
                    f"The one-cycle schedule has {planned:,} steps, but this training would take "
                    f"{asked:,}. Lower max_epochs, or start a new run."
                )


def check_clipping(optimizer: Optimizer, trainer: Trainer) -> None:
    """A fused optimiser unscales gradients itself, so Lightning cannot clip them."""
    is_mixed = str(trainer.precision).endswith("mixed")
    if is_mixed and trainer.gradient_clip_val and optimizer.defaults.get("fused"):
        raise NsmError(
            "A fused optimiser cannot be combined with gradient clipping at precision "
            f"{trainer.precision}. Set --optimizer.fused false, or drop the gradient_clip_val."
        )
