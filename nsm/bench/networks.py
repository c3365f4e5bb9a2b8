"""Training networks for many draws and seeds, and matching on each as the paper does."""

import hashlib
from collections.abc import Iterator
from itertools import groupby

from scipy import sparse

from nsm.bench.measure import Record, measure, nearest_control_weights, rows_of
from nsm.bench.plan import Plan
from nsm.bench.recipe import train
from nsm.data import CohortDataModule
from nsm.data.cohort import blocks
from nsm.training import Embedding, embed
from nsm.training.evaluation import propensity_of


def run_networks(plan: Plan, names: list[str], cells: list[tuple[int, int]]) -> Iterator[Record]:
    """The methods share a recipe. Draws with the same covariates are trained together."""
    draws = sorted({draw for draw, _ in cells})
    loaded = ((draw, plan.datamodule(draw)) for draw in draws)
    for _, alike in groupby(loaded, key=lambda item: _fingerprint(item[1])):
        data = dict(alike)
        # Draws that differ only in the outcome need only one network for each seed.
        keys = {
            (draw, seed): (data[draw].prepared().treatment.tobytes(), seed)
            for draw, seed in cells
            if draw in data
        }
        members = {key: (data[draw], seed) for (draw, seed), key in keys.items()}
        nets = train(plan.methods[names[0]].fit, list(members.values()))
        embeddings = {
            key: embed(net, own.prepared().covariates)
            for (key, (own, _)), net in zip(members.items(), nets, strict=True)
        }
        for (draw, seed), key in keys.items():
            for name in names:
                for split in plan.splits:
                    match_on = plan.methods[name].use
                    metrics = _metrics(data[draw], embeddings[key], match_on, split, seed)
                    yield from (Record(draw, seed, name, split, *item) for item in metrics.items())


def _metrics(
    data: CohortDataModule, embedding: Embedding, match_on: str, split: str, seed: int
) -> dict[str, float]:
    cohort, rows = data.prepared(), rows_of(data, split)
    if match_on == "score":
        return measure(cohort, rows, nearest_control_weights(embedding.score, cohort, rows, seed))
    propensity = propensity_of(embedding.logit)
    weights = nearest_control_weights(propensity, cohort, rows, seed)
    return measure(cohort, rows, weights, propensity[rows])


def _fingerprint(data: CohortDataModule) -> bytes:
    """Equal for data with equal covariates and equal training and validation rows."""
    x, split = data.prepared().covariates, data.split()
    digest = hashlib.sha256(repr((x.shape, len(split.train))).encode())
    digest.update(split.in_sample.tobytes())
    for _, block in blocks(x):
        for part in (block.data, block.indices, block.indptr) if sparse.issparse(x) else (block,):
            digest.update(part.tobytes())
    return digest.digest()
