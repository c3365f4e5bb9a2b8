"""One checkpoint a run, which is whole whenever the run is killed."""

import time
from pathlib import Path

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from nsm.errors import NsmError
from nsm.storage import StrPath, atomic_path, check_format_version
from nsm.training.module import CHECKPOINT_FORMAT, module_of
from nsm.types import Json

_TRAINING_TIME_PER_SAVE = 50  # so that saving takes about 2% of a run, however short its epochs


class LastCheckpoint(Checkpoint):
    """Keep ``path`` up to date: at the end of an epoch, now and then, and when training ends.

    ``config`` is stored with the weights, so that the checkpoint is all a later command needs.
    """

    def __init__(self, config: Json) -> None:
        self.path = Path("last.ckpt")
        self.config = config
        #: The id of the W&B run, which a resumed run continues.
        self.wandb_id: str | None = None
        self._due = 0.0

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.strategy.broadcast(time.monotonic() >= self._due):
            self.save(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module_of(trainer).conclude()
        self.save(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: Json
    ) -> None:
        checkpoint["nsm_config"] = self.config
        checkpoint["nsm_wandb_id"] = self.wandb_id

    def save(self, trainer: Trainer) -> None:
        started = time.monotonic()
        if trainer.is_global_zero:
            # Lightning's own write is not atomic when the temporary folder is on another disk.
            with atomic_path(self.path, overwrite=True) as scratch:
                trainer.save_checkpoint(scratch, weights_only=False)
        else:
            trainer.save_checkpoint(self.path, weights_only=False)  # takes part, writes nothing
        self._due = started + _TRAINING_TIME_PER_SAVE * (time.monotonic() - started)


def find_checkpoint(run: StrPath) -> Path:
    """The file itself, or a run folder's ``last.ckpt``."""
    path = Path(run).expanduser()
    if path.is_dir() and not (path / "last.ckpt").is_file():
        inside = sorted(found.parent for found in path.glob("*/last.ckpt"))
        hint = (
            f"Give one run's folder, such as '{inside[-1]}'." if inside else "Give a run's folder."
        )
        raise NsmError(f"The folder '{path}' has no last.ckpt. {hint}")
    return path / "last.ckpt" if path.is_dir() else path


def read_checkpoint(path: Path) -> Json:
    """Load a checkpoint without running any code in it."""
    if not path.is_file():
        raise NsmError(f"There is no checkpoint '{path}'. Give a run's last.ckpt.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint.get("nsm", {}).get("format_version")
    except Exception as error:  # torch raises many kinds, depending on where the damage is
        raise NsmError(
            f"'{path}' is cut short, or is not a checkpoint of plain weights. Give a run's "
            "last.ckpt."
        ) from error
    check_format_version(version, CHECKPOINT_FORMAT, path)
    return checkpoint
