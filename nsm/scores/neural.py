"""Training the default network for an analyst, who never sees a Trainer."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.plugins.environments import LightningEnvironment

from nsm.data import ArrayDataModule
from nsm.data.loaders import as_tensor
from nsm.errors import check_choice
from nsm.nets import AdaptiveNet, ScoreNet
from nsm.progress import progress
from nsm.scores.baselines import LinearScore
from nsm.training import PropensityModule, embed
from nsm.training.failures import plain_failures
from nsm.training.quiet import quiet_lightning

LEARNING_RATE = 0.01
_MANY_ROWS = 20_000
_ROWS_TO_LOOK_FOR_COPIES = 50_000


def training_plan(rows: int) -> tuple[int, int]:
    """The batch size and the number of steps. The cost stops growing with the rows."""
    most, steps = (512, 400) if rows <= _MANY_ROWS else (1024, 500)
    return math.ceil(rows / math.ceil(rows / most)), steps


def default_options(x: Any) -> dict[str, Any]:
    """With hundreds of rows for each column the penalty matters little, so fewer are tried."""
    rows, columns = x.shape
    plentiful = rows > _MANY_ROWS and rows > 500 * columns
    return {"folds": 2, "penalties": (0.45, 1.0)} if plentiful else {}


def train_network(
    x: Any,
    treated: np.ndarray,
    *,
    seed: int,
    net: Callable[[int], ScoreNet] | Mapping[str, Any] | None = None,
) -> ScoreNet:
    """Fit a propensity network to all rows of ``x``, which is (n, D), dense or CSR.

    ``net`` makes the network from the number of columns, or holds options for ``AdaptiveNet``.
    """
    batch_size, steps = training_plan(len(treated))

    if not callable(net):
        for option in net or {}:
            check_choice("network option", option, list(signature(AdaptiveNet).parameters)[1:])

    with (
        quiet_lightning(),
        plain_failures("Nothing was matched."),
        torch.random.fork_rng(devices=[]),
        progress("Training the score", steps) as advance,
    ):
        warnings.filterwarnings("ignore", "GPU available but not used")
        torch.default_generator.manual_seed(seed)
        module = PropensityModule(
            net if callable(net) else partial(AdaptiveNet, **{**default_options(x), **(net or {})}),
            optimizer=partial(torch.optim.Adam, lr=LEARNING_RATE, betas=(0.9, 0.99), fused=True),
            scheduler=partial(
                torch.optim.lr_scheduler.OneCycleLR,
                max_lr=LEARNING_RATE,
                total_steps=steps,
                pct_start=0.15,
                final_div_factor=10,
                cycle_momentum=False,
            ),
        )
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            plugins=[LightningEnvironment()],  # one process, even inside a SLURM job
            max_steps=steps,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            callbacks=[LambdaCallback(on_train_batch_end=lambda *_: advance(1))],
        )
        data = ArrayDataModule(
            x, treated, train_rows=np.arange(len(treated)), batch_size=batch_size, shuffle_seed=seed
        )
        trainer.fit(module, datamodule=data)
    return module.net.eval()


def scores_of(net: ScoreNet, x: Any) -> tuple[np.ndarray, np.ndarray]:
    """The score (n, d) and the logit (n,), in float64. Equal rows of ``x`` get equal values."""
    # Rounding depends on a row's place in its batch, and would otherwise decide between ties.
    key = LinearScore(np.random.default_rng(0).uniform(1, 2, (2, x.shape[1])))
    if len(np.unique(key(x[:_ROWS_TO_LOOK_FOR_COPIES])[:, 0])) == min(
        x.shape[0], _ROWS_TO_LOOK_FOR_COPIES
    ):
        score, logit = embed(net, x)
        return score.astype(np.float64), logit.astype(np.float64)
    _, first, copy_of = np.unique(key(x) @ [1, 1j], return_index=True, return_inverse=True)
    score, logit = embed(net, x[first])
    return score[copy_of].astype(np.float64), logit[copy_of].astype(np.float64)


def has_linear_form(net: ScoreNet) -> bool:
    return isinstance(net, AdaptiveNet) or net.score_weights() is not None


@torch.no_grad()
def linear_form(net: Any, x: Any) -> tuple[Any, np.ndarray, bool]:
    """Features (n, p), the first layer's weights (d, p), and whether the features are expanded."""
    if not isinstance(net, AdaptiveNet):
        return x, net.score_weights().detach().double().numpy(), False
    weights = net.first_layer_axes().double().numpy()
    if net.basis.is_linear:
        return x, weights, False
    return net.basis.features(as_tensor(x)).numpy(), weights, True
