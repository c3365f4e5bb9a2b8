"""How a network is trained: an ``nsm fit`` config, with options on top, apart from its data."""

import argparse
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import torch
import yaml
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser
from scipy import sparse

from nsm.bench.reading import import_class, read_yaml
from nsm.configs import find_config
from nsm.data import CohortDataModule
from nsm.errors import NsmError
from nsm.nets import MLP, ScoreNet
from nsm.training import PropensityModule
from nsm.training.failures import plain_failures
from nsm.training.quiet import quiet_lightning
from nsm.training.stack import STACKABLE_OPTIMIZERS, train_stack

_SECTIONS = ("model", "optimizer", "lr_scheduler", "trainer")
_STACKABLE_MODEL_OPTIONS = {"net", "scheduler_interval", "patience", "restore_best"}
_STACKABLE_TRAINER_OPTIONS = {"max_epochs", "check_val_every_n_epoch", "accelerator"}
# Runs are many and each uses one device, so they keep no log or checkpoint of their own.
_FIXED_TRAINER_OPTIONS: dict[str, Any] = {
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


@cache
def _parser() -> LightningArgumentParser:
    parser = LightningArgumentParser(exit_on_error=False)
    parser.add_argument("--config", action="config")
    parser.add_class_arguments(
        PropensityModule, "model", skip={"optimizer", "scheduler"}, instantiate=False
    )
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    parser.add_optimizer_args()
    parser.add_lr_scheduler_args()
    parser.add_argument("--data.batch_size", type=int)
    parser.set_defaults({"model.net": {"class_path": "nsm.nets.MLP"}})
    return parser


def resolve_recipe(config: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Everything that decides the training, as plain values. ``options`` have dotted names."""
    content = read_yaml(find_config(config))
    if not isinstance(content, dict):
        raise NsmError(f"'{config}' is not a config for 'nsm fit'.")
    sections = {key: content[key] for key in _SECTIONS if content.get(key)}
    data = content.get("data") or {}
    sections["data"] = {"batch_size": (data.get("init_args") or data).get("batch_size")}
    arguments = [
        f"--{name}={value if isinstance(value, str) else json.dumps(value, default=str)}"
        for name, value in {"config": sections, **options}.items()
    ]
    try:
        recipe = yaml.safe_load(_parser().dump(_parser().parse_args(arguments), skip_none=False))
    except (argparse.ArgumentError, TypeError, ValueError) as error:
        raise NsmError(f"The network's options cannot be used: {error}") from error
    defaults = _parser().get_defaults().trainer
    recipe["trainer"] = {"max_epochs": 200} | {
        key: value
        for key, value in recipe["trainer"].items()
        if value != defaults[key] and key not in _FIXED_TRAINER_OPTIONS
    }
    if (size := recipe["data"]["batch_size"]) is not None and size < 1:
        raise NsmError(f"data.batch_size is {size}. It must be at least 1.")
    return json.loads(json.dumps(recipe))


def can_stack(recipe: dict[str, Any]) -> bool:
    """Whether training in a stack gives what training alone does."""
    optimizer = recipe.get("optimizer")
    return bool(
        import_class(recipe["model"]["net"]["class_path"]) is MLP
        and (optimizer and import_class(optimizer["class_path"]) in STACKABLE_OPTIMIZERS)
        and not recipe.get("lr_scheduler")
        and recipe["model"].keys() <= _STACKABLE_MODEL_OPTIONS
        and recipe["trainer"].keys() <= _STACKABLE_TRAINER_OPTIONS
    )


def train(
    recipe: dict[str, Any], members: Sequence[tuple[CohortDataModule, int]]
) -> list[ScoreNet]:
    """A network for each (data, seed), as ``nsm fit`` trains it. All share covariates and split."""
    data = members[0][0]
    x = data.prepared().covariates
    in_memory = isinstance(x, np.ndarray) or sparse.issparse(x)
    usual_batches = type(data).train_dataloader is CohortDataModule.train_dataloader
    with plain_failures("Repeat the command to resume it."):
        if can_stack(recipe) and in_memory and usual_batches:
            return _train_together(recipe, members)
        return [_train_alone(recipe, *member) for member in members]


def _train_together(
    recipe: dict[str, Any], members: Sequence[tuple[CohortDataModule, int]]
) -> list[ScoreNet]:
    model, trainer = _instantiate(recipe)
    data, nets = members[0][0], []
    for _, seed in members:
        with _seeded(seed):
            nets.append(model["net"](data.prepared().covariates.shape[1]))
    with _seeded(0):  # Lightning's loaders draw from torch's generator
        train_stack(
            nets,
            data.prepared().covariates,
            np.stack([own.prepared().treatment for own, _ in members]),
            data.split(),
            shuffle_seeds=[seed for _, seed in members],
            optimizer=model["optimizer"],
            batch_size=recipe["data"]["batch_size"] or data.batch_size,
            patience=model["patience"],
            restore_best=model["restore_best"],
            **trainer,
        )
    return nets


def _train_alone(recipe: dict[str, Any], data: CohortDataModule, seed: int) -> ScoreNet:
    data.batch_size, data.shuffle_seed = recipe["data"]["batch_size"] or data.batch_size, seed
    with _seeded(seed), quiet_lightning():
        model, trainer = _instantiate(recipe)
        module = PropensityModule(**model)
        Trainer(**trainer, **_FIXED_TRAINER_OPTIONS).fit(module, datamodule=data)
    return module.net


def _instantiate(recipe: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of ``PropensityModule`` and of the Trainer."""
    sections = {key: recipe[key] for key in ("model", "trainer")}
    made = _parser().instantiate_classes(_parser().parse_object(sections))
    model = made.model.as_dict()
    for argument, section in (("optimizer", "optimizer"), ("scheduler", "lr_scheduler")):
        if chosen := recipe.get(section):
            options = chosen.get("init_args", {}) | chosen.get("dict_kwargs", {})
            model[argument] = partial(import_class(chosen["class_path"]), **options)
    return model, {key: made.trainer[key] for key in recipe["trainer"]}


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield
