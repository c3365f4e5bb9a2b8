"""Exact neighbours among millions of controls, indexing only part of them at a time."""

import math
from itertools import pairwise

import numpy as np
from scipy import sparse

from nsm.neighbors import nearest
from nsm.types import Matrix

# A search takes several times the memory of its points, more than all else in a streamed run.
_CONTROLS_PER_SLAB = 1_200_000


def nearest_controls(
    points: Matrix, treated: np.ndarray, controls: np.ndarray, *, backend: str, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each ``treated`` row of ``points``, ``(n, d)``, the nearest control's row and distance.

    The controls are cut into slabs along one axis. A unit searches the slab that it lies in, and
    another only if that is nearer than the match it has. Equal points share a slab, so their
    ties are still broken by the seeded draw.
    """
    if sparse.issparse(points):
        axis = np.zeros(points.shape[0])  # one slab
    else:
        axis = points[:, points[:: 1 + len(points) // 10_000].std(axis=0).argmax()]
    count = math.ceil(len(controls) / _CONTROLS_PER_SLAB)
    cuts = np.quantile(axis[controls], np.arange(1, count) / count, method="lower")
    edges = np.r_[-np.inf, np.unique(cuts), np.inf]
    position = axis[treated].astype(np.float64)
    match, distance = np.full(len(treated), -1), np.full(len(treated), np.inf)

    for own_slab in (True, False):
        for low, high in pairwise(edges):
            asks = (low <= position) & (position < high)
            if not own_slab:
                asks = ~asks & (np.maximum(low - position, position - high) < distance)
            pool = controls[((low <= axis) & (axis < high))[controls]]
            asking = np.flatnonzero(asks)
            if len(asking) and len(pool):
                rows = treated[asking]
                found, at = nearest(
                    points[rows], points[pool], backend=backend, seed=seed, query_keys=rows
                )
                better = found[:, 0] < distance[asking]
                match[asking[better]] = pool[at[better, 0]]
                distance[asking[better]] = found[better, 0]
    return match, distance
