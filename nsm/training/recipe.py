"""How a network is trained: network, optimiser, schedule and stopping. Trainers are built here."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import yaml
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment

from nsm.configs import find_config
from nsm.data import CohortDataModule
from nsm.defaults import Defaults
from nsm.errors import NsmError
from nsm.nets import ScoreNet
from nsm.registry import import_class
from nsm.training.cluster import fit_to_launcher, without_slurm_checkpoints
from nsm.training.embedding import one_thread
from nsm.training.failures import plain_failures
from nsm.training.module import PropensityModule
from nsm.training.networks import Factory
from nsm.training.progress_bar import TrainingProgress
from nsm.training.quiet import quiet_lightning
from nsm.types import Json

#: For a training inside other work: one device, and no log or checkpoint of its own.
EMBEDDED: Json = {
    "devices": 1,
    "num_nodes": 1,
    "strategy": "auto",
    "logger": False,
    "default_root_dir": None,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


def build_trainer(options: Json, *, embedded: bool = False) -> Trainer:
    if embedded:
        one_process = {"plugins": [LightningEnvironment()]}  # even inside a SLURM job
        options = one_process | EMBEDDED | options
    try:
        return Trainer(**options if embedded else fit_to_launcher(options))
    except ValueError as error:
        raise NsmError(f"The trainer's options cannot be used: {error}") from error


def optimisation(config: Json) -> dict[str, Callable[..., Any]]:
    """The ``optimizer`` and ``scheduler`` of ``PropensityModule``, where a config has them."""
    made = {}
    for argument, section in (("optimizer", "optimizer"), ("scheduler", "lr_scheduler")):
        if chosen := config.get(section):
            options = dict(chosen.get("init_args") or {}) | dict(chosen.get("dict_kwargs") or {})
            made[argument] = partial(import_class(chosen["class_path"]), **options)
    return dict(made)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch inside the block, and leave the caller's generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


@contextmanager
def small_steps() -> Iterator[None]:
    """For many tiny operations, which more threads and the garbage collector only slow down."""
    may_freeze = not gc.get_freeze_count()
    if may_freeze:
        gc.freeze()
    try:
        with one_thread():
            yield
    finally:
        if may_freeze:
            gc.unfreeze()


@dataclass(frozen=True)
class Recipe:
    """The arguments of ``PropensityModule`` and of the Trainer, and the batch size if it is set."""

    model: Json
    trainer: Json
    batch_size: int | None = None

    @classmethod
    def default(cls, net: Factory, defaults: Defaults) -> "Recipe":
        """That of ``configs/adaptive.yaml``, for as long as the data's size asks."""
        config = yaml.safe_load(find_config("adaptive").read_text(encoding="utf-8"))
        config["optimizer"]["init_args"]["fused"] = True  # the same update, in one call
        trainer = {"accelerator": "cpu", "max_steps": defaults.steps, "limit_val_batches": 0}
        trainer |= {"enable_progress_bar": True, "callbacks": [TrainingProgress()]}
        return cls({"net": net, **optimisation(config)}, trainer, defaults.batch_size)

    def fit(self, data: CohortDataModule, seed: int, if_stopped: str) -> ScoreNet:
        """Train on one device. ``if_stopped`` ends the message for a SIGTERM."""
        data.batch_size, data.shuffle_seed = self.batch_size or data.batch_size, seed
        with quiet_lightning(), plain_failures(if_stopped), seeded(seed):
            module = PropensityModule(**self.model)
            with without_slurm_checkpoints():
                build_trainer(self.trainer, embedded=True).fit(module, datamodule=data)
        return module.net
