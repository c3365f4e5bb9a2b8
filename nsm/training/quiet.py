"""Keeping Lightning's advertisements and false alarms out of the user's output."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_FALSE_ALARMS = (
    r".*isinstance\(treespec, LeafSpec\)",
    r"Total length of `list` across ranks is zero",  # no validation rows
    r"You have overridden `transfer_batch_to_device`",
    r"The number of training batches",  # we log once an epoch
    r"It is recommended to use `self.log\(.*sync_dist=True",  # we reduce before logging
    r"LightningCLI's args parameter",
    r"Using `DistributedSampler` with the dataloaders",  # our loaders do not pad
    r"(?s).*(JSONARGPARSE_DEPRECATION|will be removed in v5\.0\.0)",  # we stay below version 5
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's notices inside the block. Warnings that may matter still show."""
    with warnings.catch_warnings(), ExitStack() as stack:
        for message in _FALSE_ALARMS:
            warnings.filterwarnings("ignore", message)
        # Once the package `lightning` is imported, ours write to its loggers.
        for name in (
            "pytorch_lightning",
            "lightning_fabric",
            "lightning.pytorch",
            "lightning.fabric",
        ):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield
