"""Running the Lightning commands in this process, and networks that stand for a user's own."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import Callback, Trainer
from torch import nn

from nsm.cli.main import main
from nsm.nets import MLP
from nsm.training.quiet import quiet_lightning

PLAIN = ["--trainer.logger", "false", "--matching.bounds", "false", "--study.enabled", "false"]
SMALL = ["--config", "demo", "--data.rows", "503", "--trainer.max_epochs", "3"]


def run(root, command, *arguments, plain=True):
    """Run a command that must succeed, and return the one folder that it made."""
    before = set(root.glob("*"))
    options = [*(PLAIN if plain else []), *map(str, arguments)]
    assert main([command, "--trainer.default_root_dir", str(root), *options]) == 0
    (folder,) = set(root.glob("*")) - before
    return folder


def failure(capsys, root, command, *arguments):
    """Run a command that must fail, and return its message."""
    options = ["--trainer.default_root_dir", str(root), *PLAIN, *map(str, arguments)]
    assert main([command, *options]) == 1
    message = capsys.readouterr().err
    assert message.count("Error: ") == 1 and "Traceback" not in message
    return message


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def scores(folder):
    return pd.read_parquet(folder / "scores.parquet")


def fit(module, data, ckpt_path=None, **options):
    defaults = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    defaults |= {"enable_model_summary": False, "num_sanity_val_steps": 0, "accelerator": "cpu"}
    with quiet_lightning():
        trainer = Trainer(**defaults | options)
        trainer.fit(module, datamodule=data, ckpt_path=ckpt_path, weights_only=True)
    return trainer


def wandb_records(folder):
    """Every record in the one offline run under a folder."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # W&B's service may still be writing the file after the run has finished
    (path,) = folder.rglob("*.wandb")
    content, at, pending, records = path.read_bytes(), 7, b"", []
    # LevelDB's log format: 32 KiB blocks of pieces, each with a 7-byte header.
    while at + 7 <= len(content):
        if (left := 32768 - at % 32768) < 7:
            at += left
            continue
        length, kind = int.from_bytes(content[at + 4 : at + 6], "little"), content[at + 6]
        pending += content[at + 7 : at + 7 + length]
        at += 7 + length
        if kind in (1, 4):
            records.append(Record.FromString(pending))
            pending = b""
    return records


class CountingNet(MLP):
    """Notes in a file for each process the inputs that it is asked to embed.

    Its score also depends on a buffer that ends up different in each process.
    """

    def __init__(self, in_features: int):
        super().__init__(in_features)
        self.rank = int(os.environ.get("LOCAL_RANK", 0))
        self.register_buffer("drift", torch.zeros(()))

    def finish(self):
        self.drift += self.rank

    def score(self, x):
        with Path(f"embedded-{self.rank}.bin").open("ab") as file:
            file.write(x.numpy().tobytes())
        return super().score(x) + self.drift


class SmallCNN(nn.Sequential):
    def __init__(self, channels: int = 4):
        layers = nn.Conv2d(1, channels, 3), nn.BatchNorm2d(channels), nn.ReLU()
        super().__init__(*layers, nn.AdaptiveMaxPool2d(1))


class Stop(Callback):
    """Sends this process a signal in the middle of the third epoch."""

    def __init__(self, number: int):
        self.number = number

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        if (trainer.current_epoch, batch_idx) == (2, 1):
            os.kill(os.getpid(), self.number)


def first_layer(folder, x):
    """The first layer's output, by hand from a run's checkpoint."""
    weights = torch.load(folder / "last.ckpt", weights_only=True)["state_dict"]
    matrix, bias = (weights[f"net.layers.0.{name}"].numpy() for name in ("weight", "bias"))
    return np.asarray(x, np.float64) @ matrix.T + bias
