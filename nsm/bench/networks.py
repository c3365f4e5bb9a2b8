"""Training networks for many draws and seeds, and matching on each as the paper does."""

import hashlib
from collections.abc import Iterator
from itertools import groupby

from scipy import sparse

from nsm.bench.measure import Record, match_and_measure, records
from nsm.bench.plan import Plan
from nsm.bench.recipes import train
from nsm.data import CohortDataModule
from nsm.data.cohort import row_blocks
from nsm.training.embedding import embed, folds_of
from nsm.training.evaluation import propensity_of


def run_networks(plan: Plan, names: list[str], cells: list[tuple[int, int]]) -> Iterator[Record]:
    """The methods share a recipe. Draws with the same covariates are trained together."""
    draws = sorted({draw for draw, _ in cells})
    recipe = plan.methods[names[0]].fit
    loaded = ((draw, plan.datamodule(draw)) for draw in draws)
    for _, alike in groupby(loaded, key=lambda item: _fingerprint(item[1])):
        data = dict(alike)
        # Draws that differ only in the outcome share a network. Only a stack has several
        # draws, and its networks never see the outcome.
        keys = {
            (draw, seed): (data[draw].prepared().treatment.tobytes(), seed)
            for draw, seed in cells
            if draw in data
        }
        members = {key: (data[draw], seed) for (draw, seed), key in keys.items()}
        nets = train(recipe, list(members.values()))
        x = next(iter(data.values())).prepared().covariates
        embeddings = {
            key: (embed(net, x), folds_of(net, x)) for key, net in zip(members, nets, strict=True)
        }
        for (draw, seed), key in keys.items():
            (score, logit), folds = embeddings[key]
            for name in names:
                propensity = (
                    propensity_of(logit) if plan.methods[name].use == "propensity" else None
                )
                metrics = match_and_measure(
                    data[draw], plan.splits, score, propensity, seed=seed, folds=folds
                )
                yield from records(draw, seed, name, metrics)


def _fingerprint(data: CohortDataModule) -> bytes:
    """Equal for data with equal covariates and equal training and validation rows."""
    x, split = data.prepared().covariates, data.split()
    digest = hashlib.sha256(repr((x.shape, len(split.train))).encode())
    digest.update(split.in_sample.tobytes())
    for _, block in row_blocks(x):
        for part in (block.data, block.indices, block.indptr) if sparse.issparse(x) else (block,):
            digest.update(part.tobytes())
    return digest.digest()
