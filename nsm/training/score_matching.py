"""The callback that embeds every unit, matches, and reports how good the match is."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger

from nsm.data.loaders import Share
from nsm.errors import NsmError, NsmWarning, check_choice
from nsm.neighbors.device import searching_on
from nsm.training.embedding import embed, folds_of
from nsm.training.evaluation import (
    Evaluation,
    in_sample_bounds,
    match_split,
    measure,
    propensity_of,
    weights_of,
)
from nsm.training.import_style import RefusesUnifiedTrainer
from nsm.training.module import datamodule_of, module_of
from nsm.training.wandb_log import log_evaluation

_MAX_TRAINING_LOSS = 2 * np.log(2)  # twice the loss of always saying one half


class ScoreMatching(RefusesUnifiedTrainer, Callback):
    """Match on the network's score and on its propensity, after training and when testing.

    The latest ``Evaluation`` is kept as ``result``, and its metrics go to every logger.

    Args:
        every_n_epochs: Also match during training, this often.
        backend: The neighbour search. Both are exact.
        seed: Seeds the draws among tied controls.
        bounds: At the end, also compute the paper's bounds, unless the covariates are very large.
    """

    def __init__(
        self,
        *,
        every_n_epochs: int | None = None,
        backend: str = "faiss",
        seed: int = 0,
        bounds: bool = True,
    ) -> None:
        if every_n_epochs is not None and every_n_epochs < 1:
            raise NsmError(f"every_n_epochs is {every_n_epochs}. Give 1 or more, or null.")
        if seed < 0:
            raise NsmError(f"The matching seed is {seed}. Give 0 or more.")
        check_choice("backend", backend, ("faiss", "kdtree"))
        self.every_n_epochs = every_n_epochs
        self.backend = backend
        self.seed = seed
        self.bounds = bounds
        self.result: Evaluation | None = None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.every_n_epochs and (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            pl_module.log_dict(self._evaluate(trainer).metrics)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module_of(trainer).conclude()
        self._report(trainer)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer)

    def _evaluate(self, trainer: Trainer) -> Evaluation:
        self.result = None  # frees the last one's arrays
        data, net = datamodule_of(trainer), module_of(trainer).net
        cohort, split = data.prepared(), data.split()
        splits = {"in_sample": np.zeros(len(cohort), bool), "hold_out": np.zeros(len(cohort), bool)}
        splits["in_sample"][split.in_sample] = splits["hold_out"][split.test] = True
        splits = {name: members for name, members in splits.items() if members.any()}

        embedding = embed(net, cohort.covariates, trainer=trainer)
        match = partial(
            match_split,
            treatment=cohort.treatment,
            seed=self.seed,
            folds=folds_of(net, cohort.covariates),
            share=Share(trainer.global_rank, trainer.world_size),
            backend=self.backend,
        )
        pairs = {}
        device, propensity = trainer.strategy.root_device, propensity_of(embedding.logit)[:, None]
        with searching_on(device.type, device.index):
            for name, members in splits.items():
                pairs[name, net.score_name] = match(embedding.score, members=members)
                pairs[name, "nn_ps"] = match(propensity, members=members)
        del propensity
        measured: Any = None
        if trainer.is_global_zero:
            weights = {
                method: weights_of((pairs[name, method] for name in splits), len(cohort))
                for method in (net.score_name, "nn_ps")
            }
            weights["no_matching"] = np.ones(len(cohort), np.uint8)
            predicted = {"nn_ps": lambda rows: propensity_of(embedding.logit[rows])}
            measured = measure(cohort, splits, weights, predicted)
        metrics, balance = trainer.strategy.broadcast(measured)
        for name, rows in (("train", split.train), ("val", split.validation)):
            if len(rows):
                margin = np.where(cohort.treatment[rows], -1, 1) * embedding.logit[rows]
                metrics[f"{name}/final_loss"] = float(np.logaddexp(0, margin).mean())
        self.result = Evaluation(embedding, splits, pairs, metrics, balance)
        return self.result

    def _report(self, trainer: Trainer) -> None:
        result = self._evaluate(trainer)
        if not trainer.is_global_zero:
            return
        if (loss := result.metrics["train/final_loss"]) > _MAX_TRAINING_LOSS:
            warnings.warn(
                f"The network's loss on the training rows is {loss:.3g}, where tossing a coin "
                "gives 0.693. Do not rely on its matches. Lower the learning rate, or scale the "
                "covariates.",
                NsmWarning,
                stacklevel=2,
            )
        if self.bounds:
            result = self.result = _with_bounds(result, trainer)
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                treatment = datamodule_of(trainer).prepared().treatment
                log_evaluation(logger, result, treatment, step=trainer.global_step)
                # Sweeps rank runs by the summary, which would hold the last epoch's figures.
                logger.experiment.summary.update(module_of(trainer).final_validation)
            else:
                logger.log_metrics(result.metrics, step=trainer.global_step)


def _with_bounds(result: Evaluation, trainer: Trainer) -> Evaluation:
    try:
        bounds = in_sample_bounds(datamodule_of(trainer).prepared(), result, module_of(trainer).net)
    except NsmError as error:  # the match itself is still worth having
        warnings.warn(f"The bounds are left out. {error}", NsmWarning, stacklevel=2)
        return result
    if bounds is None:
        return result
    figures = {f"bounds/{name}": value for name, value in bounds.metrics().items()}
    return replace(result, bounds=bounds, metrics=result.metrics | figures)
