"""Training the paper's network on ACIC, against a bare PyTorch loop.

ACIC has a fixed number of rows, so a smaller size shortens the training in proportion.
"""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import nn
from torch.nn import functional

import nsm
from benchmarks.harness import Case, Stopwatch, require
from benchmarks.pipeline import load_libraries
from nsm import bench
from nsm.bench.runner import STACK_SIZE
from nsm.cli import lightning
from nsm.datamodules import ACIC2016DataModule

ACIC_ROWS = 4802


def _epochs(rows: int) -> int:
    return max(1, round(200 * rows / ACIC_ROWS))


def train_bare(x: torch.Tensor, treatment: torch.Tensor, *, epochs: int = 200) -> nn.Module:
    """The paper's network and recipe in plain PyTorch. Both tensors are float32."""
    net = nn.Sequential(
        *(nn.Linear(x.shape[1], 5), nn.LeakyReLU()),
        *(nn.Linear(5, 100), nn.LeakyReLU()),
        *(nn.Linear(100, 100), nn.LeakyReLU()),
        *(nn.Linear(100, 1), nn.Flatten(0)),
    )
    optimizer = torch.optim.SGD(net.parameters(), lr=0.01, weight_decay=0.01)
    for _ in range(epochs):
        for batch in torch.randperm(len(x)).split(100):
            optimizer.zero_grad()
            functional.binary_cross_entropy_with_logits(net(x[batch]), treatment[batch]).backward()
            optimizer.step()
    return net


def bare_loop(rows: int, stopwatch: Stopwatch) -> None:
    """The baseline: one network on the training rows of ACIC's first draw."""
    data = ACIC2016DataModule()
    cohort, train = data.prepared(), data.split().train
    x = torch.from_numpy(cohort.covariates[train].astype(np.float32))
    treatment = torch.from_numpy(cohort.treatment[train].astype(np.float32))
    torch.manual_seed(0)
    train_bare(x, treatment, epochs=1)  # the first optimiser imports much of torch
    with stopwatch:
        net = train_bare(x, treatment, epochs=_epochs(rows))
    loss = functional.binary_cross_entropy_with_logits(net(x), treatment)
    require(loss < np.log(2) or rows < ACIC_ROWS, "the network beats a coin")


def stacked_run(rows: int, stopwatch: Stopwatch) -> None:
    """A run's share of one stack: reading its draw, training, matching on both scores, saving."""
    network = {"network": "acic2016", "options": {"trainer.max_epochs": _epochs(rows)}}
    methods = {"nn_layer1": network, "nn_ps": network | {"match_on": "propensity"}}
    plan = bench.load_plan(
        {"extends": "acic2016", "methods": methods}, draws=STACK_SIZE, seeds=1, methods=[*methods]
    )
    for draw in plan.draws:
        plan.datamodule(draw).raw()  # downloads are not timed
    with tempfile.TemporaryDirectory() as folder, stopwatch:
        results = bench.run(plan, folder)
    stopwatch.seconds /= STACK_SIZE
    error = results.summary()["mean"]["nn_ps", "in_sample", "calibration_error"]
    require(error < 0.06 or rows < ACIC_ROWS, "the calibration error is near the paper's 0.055")


class TimeTraining(Callback):
    """Times from the first epoch's start to the last one's end, validation and logging included."""

    stopwatch: ClassVar[Stopwatch]
    epochs: ClassVar[int] = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stopwatch.__enter__()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stopwatch.__exit__()
        TimeTraining.epochs = trainer.current_epoch


def fit_command(rows: int, stopwatch: Stopwatch) -> None:
    TimeTraining.stopwatch = stopwatch
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        options = {
            "default_root_dir": folder,
            "max_epochs": _epochs(rows),
            "callbacks+": "benchmarks.training.TimeTraining",
        }
        arguments = [f"--trainer.{name}={value}" for name, value in options.items()]
        lightning.main(["fit", "--config=acic2016", *arguments])
    require(TimeTraining.epochs == _epochs(rows), "every epoch was trained")


def default_study(rows: int, stopwatch: Stopwatch) -> None:
    """``nsm.match`` and its effect on all of the first draw."""
    load_libraries(neural=True)
    cohort = ACIC2016DataModule().raw()
    with stopwatch:
        effect = nsm.match(cohort.covariates, cohort.treatment, cohort.outcome).effect()
    require(abs(effect.estimate - cohort.true_att()) < 0.3, "the estimate is near the truth")


def cases() -> Iterator[Case]:
    yield Case("nsm bench acic2016, time per run", stacked_run, ACIC_ROWS, bare_loop, ratio=0.4)
    yield Case("nsm fit --config acic2016, training", fit_command, ACIC_ROWS, bare_loop, ratio=2.5)
    yield Case("nsm.match and effect on acic2016", default_study, ACIC_ROWS, bare_loop, ratio=2)
