"""``nsm fit``, ``validate``, ``test`` and ``predict``."""

import os
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from nsm.cli.run_config import RunConfig, parse
from nsm.cli.run_results import ResultWriter, write_scores
from nsm.data.roles import as_list
from nsm.errors import NsmError, counted, listing
from nsm.progress import silence
from nsm.storage import new_folder, write_text
from nsm.tracking import wandb_mode, wandb_run
from nsm.training import embed
from nsm.training.checkpoint import LastCheckpoint
from nsm.training.failures import plain_failures
from nsm.training.progress_bar import TrainingProgress
from nsm.training.quiet import quiet_lightning


def main(argv: list[str]) -> None:
    """``argv`` starts with the command."""
    command = argv[0]
    with quiet_lightning(), plain_failures("Resume it with --ckpt_path and its last.ckpt."):
        run, checkpoint = parse(command, argv[1:])
        if checkpoint is not None:
            _restore(run, checkpoint, resuming=command == "fit")
        elif command != "fit":
            raise NsmError(f"'nsm {command}' needs a trained network. Add --ckpt_path FILE.")
        # Bad data is reported here, before a folder is made or other processes are started.
        run.datamodule.setup(command)
        run.datamodule.prepared()
        if checkpoint is not None:
            run.model.check_columns(run.datamodule)
        with silence(run.config.trainer.enable_progress_bar is False):
            if command == "predict":
                _predict(run)
            else:
                run.datamodule.split()
                _fit_or_evaluate(command, run)


def _restore(run: RunConfig, checkpoint: dict[str, Any], *, resuming: bool) -> None:
    run.datamodule.use_encoding(checkpoint["nsm"]["encoding"])
    run.model.on_load_checkpoint(checkpoint)
    to_resume = checkpoint["nsm"]["weights_to_resume"] if resuming else None
    try:
        run.model.load_state_dict(to_resume or checkpoint["state_dict"])
    except RuntimeError as error:
        raise NsmError(
            f"The weights in '{run.config.ckpt_path}' do not fit the network that the options "
            "describe. Leave out the options that change the network."
        ) from error


def _predict(run: RunConfig) -> None:
    """Scoring needs no loop of Lightning's, so it runs on the first device alone."""
    options = run.config.trainer
    trainer = _trainer(
        {
            "accelerator": options.accelerator,
            "devices": options.devices[:1] if isinstance(options.devices, list) else 1,
            "default_root_dir": options.default_root_dir,
            "logger": False,
        }
    )
    if trainer.is_global_zero:
        cohort = run.datamodule.prepared()
        embedding = embed(run.model.net.to(trainer.strategy.root_device), cohort.covariates)
        folder = _start_folder("predict", run, trainer.default_root_dir)
        write_scores(folder, embedding, cohort, None)
        print(f"Results are in {folder}")


def _fit_or_evaluate(command: str, run: RunConfig) -> None:
    options = run.config_init["trainer"].as_dict()
    matching = run.config_init["matching"]
    checkpoint = LastCheckpoint(run.settings)
    writer = ResultWriter(matching)
    callbacks = as_list(options["callbacks"])
    if command == "fit" and options["enable_checkpointing"] is not False:
        callbacks.append(checkpoint)
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options["enable_progress_bar"] is not False and not has_bar:
        callbacks.append(TrainingProgress())
    default_logger = options["logger"] in (None, True)
    options["logger"] = False if default_logger else options["logger"]
    options["callbacks"] = [*callbacks, matching, writer]
    trainer = _trainer(options)
    if run.config.wandb.log_checkpoint and command == "fit":
        has_wandb = any(isinstance(logger, WandbLogger) for logger in trainer.loggers)
        if checkpoint not in callbacks or not (default_logger or has_wandb):
            raise NsmError("--wandb.log_checkpoint needs checkpointing and the W&B logger on.")

    with ExitStack() as stack:
        stack.enter_context(silence(not trainer.is_global_zero))
        if trainer.is_global_zero:
            folder = writer.folder = _start_folder(command, run, trainer.default_root_dir)
            checkpoint.path = folder / checkpoint.path
            _start_logging(trainer, run, folder, command, default_logger, stack)
        if command == "fit":
            trainer.fit(
                run.model,
                datamodule=run.datamodule,
                ckpt_path=run.config.ckpt_path,
                weights_only=True,
            )
        else:
            getattr(trainer, command)(run.model, datamodule=run.datamodule, verbose=False)
        if run.config.wandb.log_checkpoint and command == "fit" and trainer.is_global_zero:
            _log_checkpoint(trainer, checkpoint.path)
    if trainer.is_global_zero:
        print(f"Results are in {writer.folder}")


def _trainer(options: dict[str, Any]) -> Trainer:
    try:
        return Trainer(**options)
    except ValueError as error:
        raise MisconfigurationException(str(error)) from error


def _start_folder(command: str, run: RunConfig, root: str) -> Path:
    folder = new_folder(root, f"{time.strftime('%Y%m%d-%H%M%S')}-{command}-{run.datamodule.name}")
    write_text(folder / "config.yaml", run.yaml)
    cohort = run.datamodule.prepared()
    names = cohort.column_names()
    print(f"{counted(len(cohort), 'unit')}, {counted(len(names), 'column')}: {listing(names, 12)}")
    return folder


def _start_logging(
    trainer: Trainer, run: RunConfig, folder: Path, command: str, default: bool, stack: ExitStack
) -> None:
    if default and not run.config.trainer.fast_dev_run:
        project, group = run.config.wandb.project, run.config.wandb.group
        opened = wandb_run(folder, name=folder.name, project=project, group=group, job_type=command)
        trainer.loggers = [WandbLogger(experiment=stack.enter_context(opened), save_dir=folder)]
    else:
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                # Left to itself, the user's own logger would prompt, and never finish its run.
                os.environ["WANDB_MODE"] = wandb_mode()
                stack.enter_context(logger.experiment)
    for logger in trainer.loggers:
        logger.log_hyperparams(run.settings)


def _log_checkpoint(trainer: Trainer, path: Path) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            name = f"checkpoint-{logger.experiment.id}"
            logger.experiment.log_artifact(str(path), name=name, type="model")
