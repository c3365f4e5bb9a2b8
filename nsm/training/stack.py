"""Training many replicates of the paper's network in one pass."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from scipy import sparse
from threadpoolctl import threadpool_limits
from torch import Tensor, optim
from torch.nn import functional
from torch.utils.data import DataLoader

from nsm.data.cohort import Split
from nsm.data.loaders import as_tensor
from nsm.errors import NsmError
from nsm.nets import MLP
from nsm.training.cluster import without_slurm_checkpoints
from nsm.training.quiet import quiet_lightning
from nsm.training.recipe import build_trainer
from nsm.training.stacked_mlp import StackedMLP

#: These update each weight from its own history alone, so the members cannot affect each other.
STACKABLE_OPTIMIZERS = (optim.SGD, optim.Adam, optim.AdamW, optim.RMSprop, optim.Adagrad)
_VALIDATION_BATCH = 512


def train_stack(
    nets: Sequence[MLP],
    covariates: Any,
    treatments: np.ndarray,
    split: Split,
    *,
    shuffle_seeds: Sequence[int],
    optimizer: Callable[..., optim.Optimizer],
    batch_size: int = 100,
    max_epochs: int = 200,
    patience: int | None = None,
    restore_best: bool = True,
    check_val_every_n_epoch: int = 1,
    accelerator: str = "auto",
) -> list[int]:
    """Give each network the weights that ``PropensityModule`` would train it to alone.

    Args:
        nets: Networks of one shape. They are changed in place.
        covariates: ``(n, columns)``, dense or CSR, shared by all.
        treatments: ``(len(nets), n)``, each network's labels.
        split: The rows to train and validate on, shared by all.
        shuffle_seeds: Each network's ``CohortDataModule.shuffle_seed``.

    The other arguments are those of ``PropensityModule``, the DataModule and the Trainer.

    Returns:
        The number of epochs after which each network stopped.
    """
    if treatments.shape != (len(nets), covariates.shape[0]) or len(shuffle_seeds) != len(nets):
        raise NsmError("Give each network one shuffle seed, and one treatment for every row.")
    if patience is not None and (patience < 1 or not len(split.validation)):
        raise NsmError("Early stopping needs validation rows and a patience of 1 or more.")
    module = _StackModule(
        nets, covariates, treatments, shuffle_seeds, optimizer, batch_size, patience, restore_best
    )
    # NumPy's and torch's idle threads spin and starve each other, so a stack keeps to one core.
    # Divergence is reported by the module.
    with quiet_lightning(), threadpool_limits(1), np.errstate(all="ignore"):
        options = {
            "accelerator": accelerator,
            "max_epochs": max_epochs,
            "check_val_every_n_epoch": check_val_every_n_epoch,
            "limit_val_batches": 0 if patience is None else None,
            "barebones": True,
        }
        trainer = build_trainer(options, embedded=True)
        with without_slurm_checkpoints():
            trainer.fit(module, _once(np.sort(split.train)), _once(np.sort(split.validation)))
    return module.epochs.tolist()


def _once(rows: np.ndarray) -> DataLoader:
    """One step of Lightning's is a whole epoch, since its overhead rivals a batch's work."""
    return DataLoader([rows], batch_size=None)  # type: ignore[arg-type]


class _StackModule(LightningModule):
    """A member that stops is copied out, and what the stack does to it afterwards is ignored."""

    def __init__(
        self,
        nets: Sequence[MLP],
        covariates: Any,
        treatments: np.ndarray,
        shuffle_seeds: Sequence[int],
        optimizer: Callable[..., optim.Optimizer],
        batch_size: int,
        patience: int | None,
        restore_best: bool,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.nets, self.stack = list(nets), StackedMLP(nets)
        ones = np.ones((covariates.shape[0], 1), np.float32)
        if sparse.issparse(covariates):
            self.x = sparse.hstack([covariates, ones], format="csr", dtype=np.float32)
        else:
            self.x = np.hstack([covariates, ones], dtype=np.float32)
        self.treatments = treatments.astype(np.float32)
        # Members with one seed see the same batches, which are then fetched only once.
        self.seeds = shuffle_seeds[:1] if len(set(shuffle_seeds)) == 1 else shuffle_seeds
        self.make_optimizer, self.batch_size = optimizer, batch_size
        self.patience, self.keeps_best = patience, restore_best and patience is not None
        self.running = np.ones(len(nets), bool)
        self.epochs = np.zeros(len(nets), int)
        self.waited = np.zeros(len(nets), int)
        self.best_loss = np.full(len(nets), np.inf)

    def configure_optimizers(self) -> optim.Optimizer:
        try:
            return self.make_optimizer(self.stack.parameters())
        except ValueError as error:
            raise NsmError(f"The optimiser cannot be made: {error}") from error

    def _fetch(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """``rows`` is ``(members or 1, batch)``."""
        x = as_tensor(self.x[rows.ravel()]).unflatten(0, rows.shape).to(self.device)
        return x.mT, as_tensor(np.take_along_axis(self.treatments, rows, 1)).to(self.device)

    def training_step(self, rows: Tensor) -> None:
        optimizer = self.trainer.optimizers[0]
        generators = [np.random.default_rng([seed, self.current_epoch]) for seed in self.seeds]
        orders = np.stack([rng.permutation(rows.cpu().numpy()) for rng in generators])
        for start in range(0, len(rows), self.batch_size):
            self.stack.set_gradients(*self._fetch(orders[:, start : start + self.batch_size]))
            optimizer.step()
        self.epochs += self.running
        totals = torch.stack([weights.sum(dim=(1, 2)) for weights in self.stack.layers]).sum(dim=0)
        if not totals.isfinite().cpu().numpy()[self.running].all():
            raise NsmError(
                f"Training diverged in epoch {self.current_epoch + 1}: the weights are no longer "
                "finite. Lower the learning rate (optimizer.lr), or scale the covariates."
            )

    def validation_step(self, rows: Tensor) -> None:
        total = torch.zeros(len(self.nets), device=self.device)
        for part in rows.cpu().split(_VALIDATION_BATCH):
            x, treatment = self._fetch(part.numpy()[None])
            total += functional.binary_cross_entropy_with_logits(
                self.stack(x), treatment, reduction="none"
            ).sum(dim=1)
        loss = (total / len(rows)).cpu().numpy()
        improved = self.running & (loss < self.best_loss)
        self.best_loss[improved] = loss[improved]
        self.waited = np.where(improved, 0, self.waited + 1)
        stopping = self.running & (self.waited == self.patience)
        self._copy_out(improved if self.keeps_best else stopping)
        self.running &= ~stopping
        self.trainer.should_stop = not self.running.any()

    def on_train_end(self) -> None:
        has_best = self.keeps_best & np.isfinite(self.best_loss)
        self._copy_out(self.running & ~has_best)

    def _copy_out(self, members: np.ndarray) -> None:
        for member in np.flatnonzero(members).tolist():
            self.stack.copy_to(self.nets[member], member)
