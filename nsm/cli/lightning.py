"""``nsm fit``, ``validate``, ``test`` and ``predict``."""

import os
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.utilities.exceptions import SIGTERMException

from nsm.cli.run_config import RunConfig, parse
from nsm.cli.run_results import ResultWriter, write_scores
from nsm.cli.run_study import StudyWriter
from nsm.data.roles import as_list
from nsm.errors import NsmError, counted, listing
from nsm.progress import silence
from nsm.storage import new_folder, write_text
from nsm.tracking import wandb_mode, wandb_run
from nsm.training import cluster, embed
from nsm.training.checkpoint import LastCheckpoint, read_checkpoint
from nsm.training.failures import plain_failures
from nsm.training.progress_bar import TrainingProgress
from nsm.training.quiet import quiet_lightning
from nsm.training.recipe import build_trainer
from nsm.training.signals import StopOnSignal
from nsm.types import Json


def main(argv: list[str]) -> None:
    """``argv`` starts with the command."""
    command = argv[0]
    with quiet_lightning(), plain_failures("Resume it with --ckpt_path and its last.ckpt."):
        run, checkpoint = parse(command, argv[1:])
        options = cluster.fit_to_launcher(run.config.trainer.as_dict() | {"plugins": None})
        is_alone = options["num_nodes"] == 1 and options["devices"] == 1
        marker = cluster.job_marker(run.yaml, is_alone=is_alone) if command == "fit" else None
        if own := cluster.unfinished_run(options["default_root_dir"] or ".", marker):
            run.config.ckpt_path = str(own / "last.ckpt")
            checkpoint = read_checkpoint(own / "last.ckpt")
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
                wandb_id = _wandb_id(run, checkpoint) if command == "fit" else None
                _fit_or_evaluate(command, run, wandb_id, own, marker)


def _restore(run: RunConfig, checkpoint: Json, *, resuming: bool) -> None:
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


def _wandb_id(run: RunConfig, checkpoint: Json | None) -> str | None:
    """Of the run that is resumed. A checkpoint of format 1 has it only in a folder's name."""
    if checkpoint is None or "nsm_wandb_id" in checkpoint:
        return checkpoint.get("nsm_wandb_id") if checkpoint else None
    folders = sorted(Path(run.config.ckpt_path).parent.glob("wandb/*run-*_*-*"))
    return folders[-1].name.rpartition("-")[2] if folders else None


def _predict(run: RunConfig) -> None:
    """Scoring needs no loop of Lightning's, so it runs on the first device alone."""
    options = run.config.trainer
    trainer = build_trainer(
        {
            "accelerator": options.accelerator,
            "devices": options.devices[:1] if isinstance(options.devices, list) else 1,
            "default_root_dir": options.default_root_dir,
        },
        embedded=True,
    )
    if cluster.is_first_process():
        cohort = run.datamodule.prepared()
        embedding = embed(run.model.net.to(trainer.strategy.root_device), cohort.covariates)
        folder = _start_folder("predict", run, trainer.default_root_dir)
        write_scores(folder, embedding, cohort, None)
        print(f"Results are in {folder}")


def _fit_or_evaluate(
    command: str, run: RunConfig, wandb_id: str | None, folder: Path | None, marker: str | None
) -> None:
    """``folder`` is that of a requeued job's earlier start, and ``marker`` lets one find it."""
    options = run.config_init["trainer"].as_dict()
    matching = run.config_init["matching"]
    checkpoint = LastCheckpoint(run.settings)
    writer = ResultWriter(matching)
    study = StudyWriter(run.config.study.match, run.config.study.effect)
    callbacks = as_list(options["callbacks"])
    if command == "fit" and options["enable_checkpointing"] is not False:
        callbacks.append(checkpoint)
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options["enable_progress_bar"] is not False and not has_bar:
        callbacks.append(TrainingProgress())
    default_logger = options["logger"] in (None, True)
    options["logger"] = False if default_logger else options["logger"]
    options["callbacks"] = [*callbacks, matching, writer, *[study] * run.config.study.enabled]
    trainer = build_trainer(options)
    # Added last, since a Trainer without checkpointing refuses to be given a Checkpoint.
    vars(trainer)["callbacks"].append(StopOnSignal(checkpoint if checkpoint in callbacks else None))
    if run.config.wandb.log_checkpoint and command == "fit":
        has_wandb = any(isinstance(logger, WandbLogger) for logger in trainer.loggers)
        if checkpoint not in callbacks or not (default_logger or has_wandb):
            raise NsmError("--wandb.log_checkpoint needs checkpointing and the W&B logger on.")

    with ExitStack() as stack:
        stack.enter_context(silence(not trainer.is_global_zero))
        stack.enter_context(cluster.without_slurm_checkpoints())
        if not trainer.is_global_zero:  # were it to fail, Lightning would kill the first process
            stack.enter_context(suppress(SIGTERMException))
        if trainer.is_global_zero:
            folder = folder or _start_folder(command, run, trainer.default_root_dir)
            writer.folder = study.folder = folder
            if marker:
                (folder / marker).touch()
            checkpoint.path = folder / checkpoint.path
            _start_logging(trainer, run, folder, command, wandb_id, stack)
            loggers = [each for each in trainer.loggers if isinstance(each, WandbLogger)]
            checkpoint.wandb_id = loggers[0].experiment.id if loggers else wandb_id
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


def _start_folder(command: str, run: RunConfig, root: str) -> Path:
    folder = new_folder(root, f"{time.strftime('%Y%m%d-%H%M%S')}-{command}-{run.datamodule.name}")
    write_text(folder / "config.yaml", run.yaml)
    cohort = run.datamodule.prepared()
    names = cohort.column_names()
    print(f"{counted(len(cohort), 'unit')}, {counted(len(names), 'column')}: {listing(names, 12)}")
    return folder


def _start_logging(
    trainer: Trainer,
    run: RunConfig,
    folder: Path,
    command: str,
    resume: str | None,
    stack: ExitStack,
) -> None:
    if run.config.trainer.logger in (None, True) and not run.config.trainer.fast_dev_run:
        names = {"project": run.config.wandb.project, "group": run.config.wandb.group}
        opened = stack.enter_context(
            wandb_run(
                folder,
                name=None if resume else folder.name,
                job_type=command,
                resume=resume,
                **names,
            )
        )
        # Lightning defines the x axis only for a run that it starts itself.
        opened.define_metric("trainer/global_step")
        opened.define_metric("*", step_metric="trainer/global_step", step_sync=True)
        trainer.loggers = [WandbLogger(experiment=opened, save_dir=folder)]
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
