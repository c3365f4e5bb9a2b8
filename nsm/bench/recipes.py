"""A benchmark's networks: an ``nsm fit`` config with options on top, trained alone or stacked."""

import argparse
import json
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import yaml
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser
from scipy import sparse

from nsm.config_files import option_layer, read_yaml, with_resets
from nsm.configs import find_config
from nsm.data import CohortDataModule
from nsm.errors import NsmError
from nsm.nets import MLP, ScoreNet
from nsm.registry import import_class
from nsm.training import PropensityModule
from nsm.training.failures import plain_failures
from nsm.training.quiet import quiet_lightning
from nsm.training.recipe import EMBEDDED, Recipe, optimisation, seeded
from nsm.training.stack import STACKABLE_OPTIMIZERS, train_stack
from nsm.types import Json

_SECTIONS = ("model", "optimizer", "lr_scheduler", "trainer")
_STACKABLE_MODEL_OPTIONS = {"net", "scheduler_interval", "patience", "restore_best"}
_STACKABLE_TRAINER_OPTIONS = {"max_epochs", "check_val_every_n_epoch", "accelerator"}
_IF_STOPPED = "Repeat the command to resume it."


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


def resolve_recipe(config: str, options: Mapping[str, object]) -> Json:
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
    layers = [(arguments[:1], sections), option_layer(arguments[1:])]
    try:
        recipe = yaml.safe_load(
            _parser().dump(_parser().parse_args(with_resets(layers)), skip_none=False)
        )
    except (argparse.ArgumentError, TypeError, ValueError) as error:
        raise NsmError(f"The network's options cannot be used: {error}") from error
    defaults = _parser().get_defaults().trainer
    recipe["trainer"] = {"max_epochs": 200} | {
        key: value
        for key, value in recipe["trainer"].items()
        if value != defaults[key] and key not in EMBEDDED
    }
    if (size := recipe["data"]["batch_size"]) is not None and size < 1:
        raise NsmError(f"data.batch_size is {size}. It must be at least 1.")
    return json.loads(json.dumps(recipe))


def can_stack(recipe: Json) -> bool:
    """Whether training in a stack gives what training alone does."""
    optimizer = recipe.get("optimizer")
    return bool(
        import_class(recipe["model"]["net"]["class_path"]) is MLP
        and (optimizer and import_class(optimizer["class_path"]) in STACKABLE_OPTIMIZERS)
        and not recipe.get("lr_scheduler")
        and recipe["model"].keys() <= _STACKABLE_MODEL_OPTIONS
        and recipe["trainer"].keys() <= _STACKABLE_TRAINER_OPTIONS
    )


def train(settings: Json, members: Sequence[tuple[CohortDataModule, int]]) -> list[ScoreNet]:
    """A network for each (data, seed), as ``nsm fit`` trains it. All share covariates and split."""
    data = members[0][0]
    x = data.prepared().covariates
    in_memory = isinstance(x, np.ndarray) or sparse.issparse(x)
    usual_batches = type(data).train_dataloader is CohortDataModule.train_dataloader
    if not (can_stack(settings) and in_memory and usual_batches):
        return [_recipe(settings, seed).fit(own, seed, _IF_STOPPED) for own, seed in members]
    recipe, nets = _recipe(settings, 0), []
    for _, seed in members:
        with seeded(seed):
            nets.append(recipe.model["net"](x.shape[1]))
    with plain_failures(_IF_STOPPED), seeded(0):  # Lightning's loaders draw from torch's generator
        train_stack(
            nets,
            x,
            np.stack([own.prepared().treatment for own, _ in members]),
            data.split(),
            shuffle_seeds=[seed for _, seed in members],
            batch_size=recipe.batch_size or data.batch_size,
            **{key: recipe.model[key] for key in ("optimizer", "patience", "restore_best")},
            **recipe.trainer,
        )
    return nets


def _recipe(settings: Json, seed: int) -> Recipe:
    sections = {key: settings[key] for key in ("model", "trainer")}
    with quiet_lightning(), seeded(seed):  # a nested class, such as an encoder, is built here
        made = _parser().instantiate_classes(_parser().parse_object(sections))
    trainer = {key: made.trainer[key] for key in settings["trainer"]}
    model = made.model.as_dict() | optimisation(settings)
    return Recipe(model, trainer, settings["data"]["batch_size"])
