"""Reading a W&B grid sweep, so that it can run without W&B's server."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from nsm.config_files import read_yaml
from nsm.configs import find_config
from nsm.errors import NsmError, check_choice
from nsm.storage import write_json
from nsm.training.module import module_of

LOGGED_METRICS = "logged.json"


@dataclass(frozen=True)
class Grid:
    """``arguments`` follow ``nsm fit``, with ``${args}`` where a point's own go."""

    arguments: list[str]
    parameters: dict[str, list[Any]]
    metric: str
    goal: str

    def points(self) -> list[dict[str, Any]]:
        combinations = product(*self.parameters.values())
        return [dict(zip(self.parameters, values, strict=True)) for values in combinations]

    def arguments_for(self, point: dict[str, Any]) -> list[str]:
        """What W&B's agent would pass."""
        place = self.arguments.index("${args}")
        own = [f"--{name}={value}" for name, value in point.items()]
        return [*self.arguments[:place], *own, *self.arguments[place + 1 :]]


def read_grid(name_or_path: str) -> Grid:
    path = find_config(name_or_path, group="sweeps")
    sweep = read_yaml(path)
    if not isinstance(sweep, dict) or sweep.get("method") != "grid":
        raise NsmError(f"'{path}' needs 'method: grid'. Other searches need W&B's own agent.")
    command = [str(word) for word in sweep.get("command") or [] if word != "${env}"]
    if command[:2] != ["nsm", "fit"] or [word for word in command if "${" in word] != ["${args}"]:
        raise NsmError(f"The 'command' in '{path}' must be a list like [nsm, fit, ..., ${{args}}].")
    metric, described = sweep.get("metric"), sweep.get("parameters")
    if not (isinstance(metric, dict) and "name" in metric and isinstance(described, dict)):
        raise NsmError(f"'{path}' needs 'parameters', and a 'metric' with a 'name'.")
    goal = metric.get("goal", "minimize")
    check_choice("goal", goal, ("minimize", "maximize"))
    parameters = {name: _values(name, description) for name, description in described.items()}
    return Grid(command[2:], parameters, metric["name"], goal)


def _values(name: str, description: Any) -> list[Any]:
    match description:
        case {"values": [_, *_] as values}:
            return list(values)
        case {"value": value}:
            return [value]
    raise NsmError(f"Parameter '{name}' needs a list of 'values', or one 'value'.")


class KeepLoggedMetrics(Callback):
    """Write what W&B ranks runs by: each metric's last value, and the final weights' ``val/``."""

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._logged = dict(trainer.callback_metrics)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            path = Path(trainer.default_root_dir, LOGGED_METRICS)
            write_json(path, self._logged | module_of(trainer).final_validation, overwrite=True)
