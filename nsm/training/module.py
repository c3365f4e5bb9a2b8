"""The LightningModule that trains any architecture to predict treatment."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping
from torch import Tensor
from torch.nn import functional
from torch.optim import Optimizer
from torchmetrics.classification import BinaryAUROC, BinaryCalibrationError

from nsm.data.datamodule import CohortDataModule
from nsm.data.loaders import Batch, as_tensor
from nsm.diagnostics.metrics import CalibrationError
from nsm.errors import NsmError, listing
from nsm.nets import MLP, ScoreNet
from nsm.nets.cross_fitted import CrossFitted
from nsm.storage import check_format_version
from nsm.training.import_style import RefusesUnifiedTrainer
from nsm.training.networks import describe_network
from nsm.training.optimisation import check_clipping, check_schedule_length, schedule
from nsm.training.progress_bar import TrainingProgress
from nsm.training.stopping import BestWeightsStopping, validation_metrics
from nsm.types import Json, Part

CHECKPOINT_FORMAT = 2
_ROWS_TO_ADAPT_ON = 20_000
_VALUES_TO_ADAPT_ON = 2**26  # bounds the sample when wide rows have to be made dense
_PAPERS_OPTIMIZER = partial(torch.optim.SGD, lr=0.01, weight_decay=0.01)


class PropensityModule(RefusesUnifiedTrainer, LightningModule):
    """Train a network to predict treatment from the covariates.

    The network sees the outcome only if it declares that it needs it, and is then cross-fitted.

    Args:
        net: A ``ScoreNet`` class, or any function from the number of columns to a network. In
            Python, a network that is already built will do.
        optimizer: Makes the optimiser from the parameters. The default is the paper's SGD.
        scheduler: Makes a learning-rate scheduler from the optimiser. If it takes
            ``total_steps`` and has none, it is given the length of the training.
        scheduler_interval: When the scheduler advances. By default every step for OneCycleLR
            and CyclicLR, and every epoch for the others.
        patience: Stop after this many validations without a lower loss. None never stops early.
        restore_best: With a patience, end with the weights that had the lowest validation loss.
    """

    net: ScoreNet

    def __init__(
        self,
        net: Callable[[int], ScoreNet] = MLP,
        *,
        optimizer: Callable[..., Optimizer] = _PAPERS_OPTIMIZER,
        scheduler: Callable[..., Any] | None = None,
        scheduler_interval: Literal["step", "epoch"] | None = None,
        patience: int | None = None,
        restore_best: bool = True,
    ) -> None:
        super().__init__()
        if patience is not None and patience < 1:
            raise NsmError(f"patience is {patience}. Give 1 or more, or null never to stop early.")
        self._description = describe_network(net)
        if isinstance(net, ScoreNet):
            self.net = net
        else:
            self._make_net = net
        self.make_optimizer = optimizer
        self.make_scheduler = scheduler
        self.scheduler_interval = scheduler_interval
        self.restore_best = restore_best
        self.stopping = None if patience is None else BestWeightsStopping(patience)
        self.auroc = BinaryAUROC(validate_args=False)
        self.ece = BinaryCalibrationError(validate_args=False)
        self.calibration_error = CalibrationError()
        #: The encoded columns that the network was trained on.
        self.columns: list[str] | None = None
        #: The figures of the validation whose weights are the final ones, if there was one.
        self.final_validation: dict[str, float] = {}
        self._learning_rate = 0.0
        self._losses: list[Tensor] = []
        self._batch_sizes: list[int] = []
        self._logs_training = True
        self._evaluated: list[Tensor] = []
        self._weights_to_resume: dict[str, Any] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this some 40 times a step, and torch's checks on it cost a tenth of a step.
        if name in ("_current_fx_name", "_learning_rate"):
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        self._weights_to_resume = None
        self._losses, self._batch_sizes, self._evaluated = [], [], []
        data = datamodule_of(self.trainer)
        if self.stopping and not len(data.split().validation):
            raise NsmError("Early stopping needs validation rows. Add some, or drop the patience.")
        fresh = self.columns is None
        if fresh:
            self._build(data.prepared().column_names(), data.layout())
        cohort = data.prepared()
        precision = str(self.trainer.precision)
        if precision.endswith("16-true") and not all(
            getattr(part, "takes_half_precision", True) for part in self.net.modules()
        ):
            raise NsmError(
                f"This network cannot be trained at precision {precision}. Use "
                f"--trainer.precision {precision.replace('true', 'mixed')}, or 32."
            )
        if self.net.needs_outcome and cohort.outcome is None:
            raise NsmError(
                "This network learns from the outcome. Name it with --data.outcome, or in a study "
                "with --outcome (outcome=)."
            )
        self.net.n_training_rows = len(data.split().train)
        self.net.row_keys = None
        if cohort.cluster is not None and self.net.needs_outcome:
            raise NsmError(
                "A network that learns from the outcome cannot be combined with cluster, since its "
                "folds would divide clusters. Use score='double'."
            )
        if cohort.rows is not None or cohort.cluster is not None:
            keys = np.zeros(cohort.positions.max() + 1, np.int64)
            keys[cohort.positions] = (
                np.arange(len(cohort)) if cohort.cluster is None else cohort.cluster
            )
            self.net.row_keys = torch.from_numpy(keys)
        if fresh:
            self._adapt(data)

    def _build(self, columns: list[str], layout: dict[str, Part]) -> None:
        is_first, self.columns, self._layout = self.columns is None, columns, layout
        if not hasattr(self, "net"):
            net = self._make_net(len(columns))
            if not isinstance(net, ScoreNet):
                raise NsmError(f"{type(net).__name__} must be a subclass of nsm.nets.ScoreNet.")
            self.net = net
        if is_first:
            self.net.set_layout(layout)
        if self.net.needs_outcome and not isinstance(self.net, CrossFitted):
            self.net = CrossFitted(self.net, len(columns))

    def _adapt(self, data: CohortDataModule) -> None:
        if type(self.net).adapt is ScoreNet.adapt:
            return  # spares reading the sample
        cohort, rows = data.prepared(), data.split().train
        most = _ROWS_TO_ADAPT_ON
        if not self.net.accepts_sparse:
            most = min(most, _VALUES_TO_ADAPT_ON // cohort.covariates.shape[1])
        if len(rows) > most:
            rows = np.sort(np.random.default_rng(0).choice(np.sort(rows), most, replace=False))
        x = as_tensor(cohort.covariates[rows], keep_sparse=self.net.accepts_sparse)
        outcome = None if cohort.outcome is None else as_tensor(cohort.outcome[rows])
        self.net.adapt(
            self.net.shaped(x), as_tensor(cohort.treatment[rows]), **self._targets(outcome)
        )

    def _targets(self, outcome: Tensor | None) -> dict[str, Tensor]:
        return {"outcome": outcome} if self.net.needs_outcome and outcome is not None else {}

    def check_columns(self, data: CohortDataModule | None = None) -> None:
        """Refuse data other than what the network was trained on."""
        if self.columns is None:
            raise NsmError("The network is not trained. Fit it first, or give a checkpoint.")
        found = (data or datamodule_of(self.trainer)).prepared().column_names()
        if found != self.columns:
            raise NsmError(
                f"The network was trained on {len(self.columns):,} columns "
                f"({listing(self.columns)}), but this data has {len(found):,} ({listing(found)}). "
                "Use data with the same columns in the same order."
            )

    on_fit_start = on_test_start = on_predict_start = check_columns

    def on_validation_start(self) -> None:
        if self.trainer.state.fn == "validate":
            self.check_columns()

    def configure_callbacks(self) -> list[Callback]:
        # Lightning would drop the user's own EarlyStopping in favour of our subclass of it.
        own = [c for c in self.trainer.early_stopping_callbacks if type(c) is EarlyStopping]
        return [self.stopping, *own] if self.stopping else []

    def configure_optimizers(self) -> Any:
        make, interval = self.make_scheduler, self.scheduler_interval
        try:
            optimizer = self.make_optimizer(self.net.parameters())
            check_clipping(optimizer, self.trainer)
            if make is None:
                return optimizer
            scheduler = schedule(make, optimizer, self.trainer, interval)
        except ValueError as error:
            raise NsmError(f"The optimiser or its scheduler cannot be made: {error}") from error
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def on_train_start(self) -> None:
        trainer = self.trainer
        check_schedule_length(trainer)
        # An epoch of a small table takes no longer than logging it, so that needs a reader.
        readers = [c for c in vars(trainer)["callbacks"] if not isinstance(c, TrainingProgress)]
        is_watched = any(config.reduce_on_plateau for config in trainer.lr_scheduler_configs)
        self._logs_training = bool(
            trainer.loggers or readers or is_watched or trainer.limit_val_batches
        )

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, index: int) -> Batch:
        if batch.x.device == device:
            return batch
        if device.type == "mps":  # it has no sparse CSR tensors
            batch = batch._replace(x=batch.x.to_dense())
        return super().transfer_batch_to_device(batch, device, index)

    def forward(self, x: Tensor) -> Tensor:
        """The logit of the propensity: ``(n, columns) -> (n,)``."""
        return self.net(self.net.shaped(x))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self.net.loss(
            self.net.shaped(batch.x), batch.treatment, batch.rows, **self._targets(batch.outcome)
        )
        # Logging here would cost more than a small network's step, so it waits for the epoch.
        self._losses.append(loss.detach().float())
        self._batch_sizes.append(batch.rows.shape[0])
        return loss

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        optimizer.step(closure=optimizer_closure)
        self._learning_rate = optimizer.param_groups[0]["lr"]
        with torch.no_grad():
            self.net.after_step(self._learning_rate)
            if self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches:
                self.net.after_epoch()

    def on_train_epoch_end(self) -> None:
        if not self._losses:
            return
        sizes = torch.tensor(self._batch_sizes, dtype=torch.float32, device=self.device)
        totals = torch.stack([(torch.stack(self._losses) * sizes).sum(), sizes.sum()])
        self._losses, self._batch_sizes = [], []
        loss = self._mean_loss(totals)
        if self._logs_training:
            self.log("train/loss", loss, prog_bar=True)
            self.log("train/learning_rate", float(self._learning_rate))

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        logit = self(batch.x).float()
        loss = functional.binary_cross_entropy_with_logits(
            logit, batch.treatment.float(), reduction="sum"
        )
        if (targets := self._targets(batch.outcome)) and len(logit):
            own = self.net.loss(self.net.shaped(batch.x), batch.treatment, batch.rows, **targets)
            loss = own.float() * len(logit)
        self._evaluated.append(torch.stack([loss, loss.new_tensor(len(logit))]))
        probability, treatment = logit.sigmoid(), batch.treatment.long()
        self.auroc.update(probability, treatment)
        self.ece.update(probability, treatment)
        if batch.propensity is not None:
            self.calibration_error.update(probability, batch.propensity.float())

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._log_evaluation("val")

    def on_test_epoch_end(self) -> None:
        self._log_evaluation("test")

    def _log_evaluation(self, stage: str) -> None:
        totals, self._evaluated = torch.stack(self._evaluated).sum(dim=0), []
        self.log(f"{stage}/loss", self._mean_loss(totals), prog_bar=True)
        for name in ("auroc", "ece", "calibration_error"):
            metric = getattr(self, name)
            if metric.update_called:
                self.log(f"{stage}/{name}", metric.compute())
                metric.reset()

    def _mean_loss(self, totals: Tensor) -> Tensor:
        """The mean over all processes, from each one's sum and count, so all stop together."""
        total, count = self.trainer.strategy.reduce(totals, reduce_op="sum")
        if not total.isfinite() or any(weights.isnan().any() for weights in self.parameters()):
            raise NsmError(
                f"Training diverged in epoch {self.current_epoch + 1}: the loss or the weights "
                "are no longer finite. Lower the learning rate (--optimizer.lr), or scale the "
                "covariates."
            )
        return total / count

    def predict_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        x = self.net.shaped(batch.x)
        return {"rows": batch.rows, "score": self.net.score(x), "logit": self.net(x)}

    def on_train_end(self) -> None:
        self.conclude()

    def conclude(self) -> None:
        """Restore the best weights and let the network finish, once for each fit."""
        if self._weights_to_resume is not None:
            return
        self._weights_to_resume = copy.deepcopy(self.state_dict())
        self.final_validation = validation_metrics(self.trainer)
        if self.restore_best and self.stopping and self.stopping.best_weights:
            self.load_state_dict(self.stopping.best_weights)
            self.final_validation = self.stopping.best_metrics
        self.net.finish()

    def on_save_checkpoint(self, checkpoint: Json) -> None:
        data = datamodule_of(self.trainer)
        checkpoint["nsm"] = {
            "format_version": CHECKPOINT_FORMAT,
            "columns": self.columns,
            "layout": {name: list(part) for name, part in self._layout.items()},
            "net": self._description,
            "encoding": data.encoding,
            "is_replayable": data.replayable_encoding() is not None,
            # The optimiser's state belongs to the last weights, not to the concluded ones.
            "weights_to_resume": self._weights_to_resume,
        }

    def on_load_checkpoint(self, checkpoint: Json) -> None:
        saved = checkpoint.get("nsm", {})
        check_format_version(saved.get("format_version"), CHECKPOINT_FORMAT, "the checkpoint")
        layout = {n: Part(a, b, tuple(s), m) for n, (a, b, s, m) in saved.get("layout", {}).items()}
        self._build(saved["columns"], layout)
        if self._trainer is not None:
            datamodule_of(self.trainer).use_encoding(saved["encoding"])
            if self.trainer.state.fn == "fit" and saved["weights_to_resume"]:
                checkpoint["state_dict"] = saved["weights_to_resume"]


def module_of(trainer: Trainer) -> PropensityModule:
    module = trainer.lightning_module
    if not isinstance(module, PropensityModule):
        raise NsmError(f"{type(module).__name__} must be a subclass of PropensityModule.")
    return module


def datamodule_of(trainer: Trainer) -> CohortDataModule:
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, CohortDataModule):
        raise NsmError("Pass the data as datamodule=, using a subclass of CohortDataModule.")
    return data
