"""Reading YAML configs, and putting those of ``nsm fit`` in the order in which they apply."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from nsm.errors import NsmError, suggestion
from nsm.types import Json

_OPTIMISATION = ("optimizer", "lr_scheduler")


def read_yaml(path: Path) -> Any:
    from jsonargparse import get_loader  # unlike PyYAML's, it reads 1e-3 as a number

    try:
        return get_loader("yaml")(path.read_text(encoding="utf-8-sig"))
    except (yaml.YAMLError, UnicodeDecodeError) as error:
        raise NsmError(f"'{path}' is not valid YAML: {error}") from error


def check_keys(content: object, known: Sequence[str], where: str) -> None:
    if not isinstance(content, Mapping):
        raise NsmError(f"Expected keys and values in {where}, but found {content!r:.60}.")
    for key in content:
        if key not in known:
            raise NsmError(f"Unknown key '{key}' in {where}. {suggestion(key, known)}")


def class_named(config: object, *keys: str) -> str | None:
    """The class that a config names under these keys, without its module."""
    for key in keys:
        config = config.get(key) if isinstance(config, Mapping) else None
    path = config.get("class_path") if isinstance(config, Mapping) else config
    return path.rpartition(".")[2] if isinstance(path, str) else None


def is_model_config(config: object) -> bool:
    """It names a network and no data set."""
    return bool(class_named(config, "model", "net") and not class_named(config, "data"))


def in_order(configs: list[tuple[str, Json]]) -> list[tuple[str, Json]]:
    """A data config's own recipe is only a start, so the last goes before any model config."""
    models = [place for place, (_, config) in enumerate(configs) if is_model_config(config)]
    data = [place for place, (_, config) in enumerate(configs) if class_named(config, "data")]
    if not (models and data):
        return configs
    later = range(models[0], len(configs))
    order = [*range(models[0]), *sorted(later, key=lambda place: place not in data)]
    return [configs[place] for place in order]


def with_resets(layers: Sequence[tuple[Sequence[str], Json]]) -> list[str]:
    """Each layer's arguments, after any that stop it inheriting what belongs to another class.

    The parser would keep every argument that a new optimiser or scheduler also takes.
    """
    arguments: list[str] = []
    current: dict[str, str | None] = {}
    for own, config in layers:
        named = {section: class_named(config, section) for section in _OPTIMISATION}
        stale = [s for s, name in named.items() if name and current.get(s) not in (None, name)]
        if (
            named["optimizer"]
            and class_named(config, "model", "net")
            and current.get("lr_scheduler")
        ):
            # A network with its own optimiser is a whole recipe, and takes no other's schedule.
            stale += ["lr_scheduler"]
            arguments.append("--trainer.max_steps=-1")
        arguments += [*(f"--{section}=null" for section in stale), *own]
        current |= dict.fromkeys(stale) | {s: name for s, name in named.items() if name}
    return arguments


def option_layer(arguments: Sequence[str]) -> tuple[Sequence[str], Json]:
    """Command-line options as a layer, with the optimiser and scheduler classes that they name."""
    config: Json = {}
    for word, following in zip(arguments, [*arguments[1:], ""], strict=False):
        option, has_value, value = word.partition("=")
        section = option.removeprefix("--").removesuffix(".class_path")
        if option.startswith("--") and section in _OPTIMISATION:
            try:
                config[section] = yaml.safe_load(value if has_value else following)
            except yaml.YAMLError:
                continue  # the parser reports it
    return arguments, config
