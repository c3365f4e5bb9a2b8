"""Turning a command line into a network, a DataModule and a Trainer."""

import argparse
import re
import sys
import tempfile
from pathlib import Path

import yaml
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities.exceptions import MisconfigurationException

import nsm.datamodules  # noqa: F401  lets a config name a data set by its class alone
from nsm.config_files import (
    class_named,
    in_order,
    is_model_config,
    option_layer,
    read_yaml,
    with_resets,
)
from nsm.configs import find_config
from nsm.data import CohortDataModule
from nsm.errors import NsmError
from nsm.registry import allow_imports_from
from nsm.training import PropensityModule, ScoreMatching
from nsm.training.checkpoint import find_checkpoint, read_checkpoint
from nsm.training.recipe import optimisation
from nsm.types import Json

_TRAINER_DEFAULTS = {
    "max_epochs": 200,
    "devices": 1,  # several are used only on request, since they multiply the batch size
    "default_root_dir": "runs",
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
# The package `lightning` has the same classes under another name, and they do not mix with ours.
_UNIFIED, _STANDALONE = re.compile(r"(?<![\w./\\])lightning\.pytorch\."), "pytorch_lightning."
# Lines of the parser's errors that describe its own types and not the user's mistake.
_PARSER_DETAIL = (
    "Does not validate against",
    "Subtypes:",
    "Errors:",
    "Expected a <class 'NoneType'>",
    "Given value type:",
    "Given value: Namespace(",
)


class RunConfig(LightningCLI):
    """Lightning's CLI, stopping short of making the Trainer, which needs the run's folder."""

    def __init__(self, command: str, arguments: list[str]) -> None:
        super().__init__(
            PropensityModule,
            CohortDataModule,
            subclass_mode_data=True,
            args=arguments,
            run=False,
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": f"nsm {command}",
                "description": "--config takes a YAML file, or a shipped config such as demo.",
                "exit_on_error": False,
            },
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})
        parser.add_class_arguments(PropensityModule, "model", skip={"optimizer", "scheduler"})
        parser.set_defaults({"model.net": {"class_path": "nsm.nets.MLP"}})
        parser.add_lightning_class_args(
            CohortDataModule, "data", subclass_mode=True, required=False
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_optimizer_args()
        parser.add_lr_scheduler_args()
        parser.add_class_arguments(ScoreMatching, "matching")
        parser.add_argument(
            "--ckpt_path", type=str | None, help="A checkpoint to resume, evaluate or predict with."
        )
        parser.add_argument(
            "--study.enabled",
            type=bool,
            default=True,
            help="After fit, write a report and an estimate.",
        )
        for step, function in (("match", "nsm.match"), ("effect", "Match.effect")):
            parser.add_argument(
                f"--study.{step}", type=Json | None, help=f"Options of {function}, as a mapping."
            )
        parser.add_argument("--wandb.project", type=str | None, help="The W&B project.")
        parser.add_argument("--wandb.group", type=str | None, help="The run's W&B group.")
        parser.add_argument(
            "--wandb.log_checkpoint",
            type=bool,
            default=False,
            help="Also log the final checkpoint, as an artifact.",
        )

    def instantiate_classes(self) -> None:
        if not self.config.get("data"):
            raise NsmError("No data set is named. Give a config, such as --config demo.")
        self.yaml = self.parser.dump(self.config, skip_none=False)
        self.settings = yaml.safe_load(self.yaml)
        self.config_init = self.parser.instantiate_classes(self.config)
        self.datamodule = self.config_init["data"]
        self.model = self.config_init["model"]
        sections = {key: self.config_init.get(key) for key in ("optimizer", "lr_scheduler")}
        made = optimisation({key: value.as_dict() for key, value in sections.items() if value})
        self.model.make_optimizer = made.get("optimizer", self.model.make_optimizer)
        self.model.make_scheduler = made.get("scheduler")


def parse(command: str, arguments: list[str]) -> tuple[RunConfig, Json | None]:
    """The parsed command, and the checkpoint that it names, if any."""
    # The options that are needed before the rest can be parsed.
    early = argparse.ArgumentParser(prog=f"nsm {command}", add_help=False, allow_abbrev=False)
    early.add_argument("-c", "--config", action="append", default=[])
    early.add_argument("--ckpt_path")
    known, rest = early.parse_known_args([_UNIFIED.sub(_STANDALONE, word) for word in arguments])
    own = [Path(name).parent.resolve() for name in known.config if Path(name).is_file()]
    allow_imports_from([Path.cwd(), *own])

    checkpoint = None
    with tempfile.TemporaryDirectory() as scratch:
        files = [_config_file(name, Path(scratch)) for name in known.config]
        configs = in_order([(str(file), read_yaml(file)) for file in files])
        if known.ckpt_path and known.ckpt_path != "null":
            known.ckpt_path = find_checkpoint(known.ckpt_path)
            checkpoint = read_checkpoint(known.ckpt_path)
            inherited = _inherited(checkpoint.get("nsm_config", {}), command, bool(files))
            Path(scratch, "checkpoint.yaml").write_text(yaml.safe_dump(inherited), encoding="utf-8")
            configs.append((str(Path(scratch, "checkpoint.yaml")), inherited))
        if known.ckpt_path:
            rest.append(f"--ckpt_path={known.ckpt_path}")
        layers = [([f"--config={file}"], config) for file, config in configs]
        # A shipped model config with no data config runs on the simulated cohort.
        has_data = any(class_named(config, "data") for _, config in configs)
        is_shipped_model = any(is_model_config(config) for _, config in configs) and not own
        start = ["--data=nsm.datamodules.SimulatedDataModule"] * (is_shipped_model and not has_data)
        try:
            run = RunConfig(command, [*start, *with_resets([*layers, option_layer(rest)])])
        except (argparse.ArgumentError, MisconfigurationException, ValueError, TypeError) as error:
            raise _explained(error, command) from error
    if checkpoint is None and run.config.ckpt_path:
        checkpoint = read_checkpoint(Path(run.config.ckpt_path))
    return run, checkpoint


def _config_file(name: str, scratch: Path) -> Path:
    """The file, or a copy with ``pytorch_lightning``'s classes for ``lightning.pytorch``'s.

    The parser reads in the system's code page, so the copy is in ASCII.
    """
    file = find_config(name)
    content = file.read_bytes()
    if content.isascii() and not _UNIFIED.search(content.decode()):
        return file
    copy = Path(tempfile.mkdtemp(dir=scratch), file.name)
    text = yaml.safe_dump(read_yaml(file), sort_keys=False, width=float("inf"))
    copy.write_text(_UNIFIED.sub(_STANDALONE, text), encoding="ascii")
    return copy


def _inherited(saved: Json, command: str, has_config: bool) -> Json:
    """The settings that a command takes from the run that wrote its checkpoint."""
    if not saved:
        return {}
    if has_config:
        return {"model": {"net": saved["model"]["net"]}}
    if command == "fit":
        return saved
    # The devices and loggers of the training need not exist where the checkpoint is used.
    return {**saved, "trainer": {"default_root_dir": saved["trainer"]["default_root_dir"]}}


def _explained(error: BaseException, command: str) -> NsmError:
    """Our own message, if the parser wrapped one, or else the parser's."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, NsmError):
            return NsmError(str(cause))
        cause = cause.__cause__
    lines = (line.strip(" -") for line in str(error).splitlines())
    message = " ".join(line for line in lines if not line.startswith(_PARSER_DETAIL))
    if "subclass of" in message and "lightning.pytorch" in sys.modules:
        message += " A class of your own must extend pytorch_lightning's, not lightning.pytorch's."
    return NsmError(f"{message}\n'nsm {command} --help' lists the options.")
