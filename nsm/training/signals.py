"""Stopping all processes at one step when any gets SIGTERM, or SLURM's SIGUSR1."""

import signal
import threading
import time
from types import FrameType

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.utilities.exceptions import SIGTERMException

from nsm.training import cluster
from nsm.training.checkpoint import LastCheckpoint

_SECONDS_TO_FINISH_EPOCH = 5.0  # only a checkpoint between epochs resumes exactly


class RequeueException(SIGTERMException):
    """SLURM was asked to start the job again."""


class StopOnSignal(Checkpoint):
    """Lightning's own handlers talk to the other processes from inside a step, and can hang.

    It is a ``Checkpoint`` so that its hooks run after the module's and the other callbacks'.
    """

    def __init__(self, checkpoint: LastCheckpoint | None) -> None:
        self.checkpoint = checkpoint
        self._received: float | None = None
        self._requeues = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning puts the earlier handlers back when the training ends.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._note)
            if cluster.slurm_job() is not None:
                signal.signal(signal.SIGUSR1, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._received = self._received or time.monotonic()
        self._requeues |= number != signal.SIGTERM

    def on_train_batch_end(self, trainer: Trainer, *arguments: object, **options: object) -> None:
        self._stop_after(trainer, _SECONDS_TO_FINISH_EPOCH)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop_after(trainer, 0.0)

    def _stop_after(self, trainer: Trainer, seconds: float) -> None:
        is_due = self._received is not None and time.monotonic() - self._received >= seconds
        requeues = self._requeues
        if trainer.world_size > 1:
            flags = torch.tensor([is_due, requeues], device=trainer.strategy.root_device).float()
            is_due, requeues = trainer.strategy.reduce(flags, reduce_op="sum").bool().tolist()
        if not is_due:
            return
        if self.checkpoint is not None:
            self.checkpoint.save(trainer)
        trainer.strategy.barrier()
        is_requeued = requeues and trainer.is_global_zero and cluster.requeue()
        raise RequeueException if is_requeued else SIGTERMException
