"""Every unit's balancing score and logit, computed in batches and shared between processes."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning import Trainer

from nsm.data.cohort import row_blocks
from nsm.data.disk import DiskMatrix
from nsm.data.loaders import Share, as_tensor, ordered_batches
from nsm.errors import NsmError
from nsm.nets import AdaptiveNet, ScoreNet
from nsm.nets.cross_fitted import CrossFitted
from nsm.progress import progress
from nsm.threads import in_threads

_FEWEST_SHARED_BATCHES = 16


class Embedding(NamedTuple):
    """``score`` is ``(n, score width)`` and ``logit`` is ``(n,)``; float32, in row order."""

    score: np.ndarray
    logit: np.ndarray


@contextmanager
def one_thread() -> Iterator[None]:
    """Inside the block, each of torch's operations runs on the thread that calls it."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def embed(net: ScoreNet, covariates: Any, *, trainer: Trainer | None = None) -> Embedding:
    """Run ``(n, columns)`` covariates, dense, CSR or on disk, through the network.

    With a trainer, each process embeds its share on its own device, and all get the whole.
    """
    n, keep_sparse = covariates.shape[0], net.accepts_sparse
    # Rounding depends on the batch, so the cuts must not depend on the number of processes.
    batches = ordered_batches(
        covariates, np.arange(n), keep_sparse=keep_sparse, at_least=min(n, _FEWEST_SHARED_BATCHES)
    )
    share = Share(trainer.global_rank, trainer.world_size) if trainer else Share()
    ranges = [slice(rows[0], rows[-1] + 1) for rows in batches]
    mine = [ranges[number] for number in share.of(np.arange(len(ranges)))]
    del batches

    home = next(net.parameters())
    home_device, dtype = home.device, home.dtype
    device = trainer.strategy.root_device if trainer else home_device
    modes = {module: module.training for module in net.modules()}
    outputs = None
    # Threads that share each of its tiny operations mostly wait, so they take whole batches.
    is_small = type(net) is AdaptiveNet and device.type == "cpu"
    is_small = is_small and not isinstance(covariates, DiskMatrix)

    @torch.no_grad()
    def run(rows: slice) -> np.ndarray:
        x = as_tensor(covariates[rows], keep_sparse=keep_sparse and device.type != "mps")
        parts = net.score_and_logit(net.shaped(x.to(device, dtype)))
        return torch.column_stack(parts).float().cpu().numpy()

    net.to(device).eval()
    try:
        if share.world_size > 1:
            _take_first_process_state(net)
        with one_thread() if is_small else nullcontext(), progress("Scoring", len(mine)) as advance:
            for rows, output in zip(
                mine, (in_threads if is_small else map)(run, mine), strict=True
            ):
                if outputs is None:
                    outputs = np.empty((mine[-1].stop - rows.start, output.shape[1]), np.float32)
                outputs[rows.start - mine[0].start : rows.stop - mine[0].start] = output
                advance(1)
    finally:
        net.to(home_device)
        for module, training in modes.items():
            module.training = training

    whole = gather(outputs, share)
    if not np.isfinite(whole).all():
        raise NsmError(
            "The network gives scores that are not finite. Train it with a lower learning rate, "
            "or scale the covariates."
        )
    return Embedding(whole[:, :-1], whole[:, -1])


def folds_of(net: ScoreNet, covariates: Any) -> np.ndarray | None:
    """Each row's fold, (n,), if the network is cross-fitted."""
    if not isinstance(net, CrossFitted):
        return None
    parts = (as_tensor(x).to(net.multipliers.device) for _, x in row_blocks(covariates, dense=True))
    return torch.cat([net.fold(x).cpu() for x in parts]).numpy()


def _take_first_process_state(net: ScoreNet) -> None:
    """Buffers such as batch normalisation's drift apart, and scores must be comparable."""
    for tensor in net.state_dict().values():
        if isinstance(tensor, torch.Tensor):
            shared = tensor.contiguous()
            torch.distributed.broadcast(shared, src=0)
            tensor.copy_(shared)


def gather(part: np.ndarray | None, share: Share) -> np.ndarray:
    """Join each process's part in rank order. The parts may differ in length, or be None."""
    parts = [part] * share.world_size
    if share.world_size > 1:
        torch.distributed.all_gather_object(parts, part)
    present = [part for part in parts if part is not None]
    return present[0] if len(present) == 1 else np.concatenate(present)
