"""Weighted KS statistics against sums over every distinct value."""

import numpy as np
import pytest
from scipy import sparse

from nsm.diagnostics import ks


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize("seed", range(4))
def test_binning_changes_no_statistic(layout, seed, monkeypatch):
    monkeypatch.setattr(ks, "_BINS", [8, 1 << 15][seed % 2])
    monkeypatch.setattr(ks, "_ROWS_PER_CHUNK", 1700)
    rng, n = np.random.default_rng(seed), 6000
    treated = rng.random(n) < 0.3
    z = rng.normal(size=n) + 0.1 * (seed // 2) * treated
    rare = z * (rng.random(n) < 0.001)
    x = np.column_stack([z, z.round(), z.clip(0), 1 / z**3, 1e9 + z * 1e-4, rare, np.ones(n)])
    signed = []
    for weights in (np.ones(n), rng.exponential(size=n) * (rng.random(n) < 0.6)):
        signed.append(weights / np.where(treated, weights @ treated, -weights @ ~treated))
    expected = [
        [np.abs(np.bincount(np.unique(c, return_inverse=True)[1], s).cumsum()).max() for c in x.T]
        for s in signed
    ]
    found = ks.ks_statistics(layout(x), np.arange(x.shape[1]), signed)
    np.testing.assert_allclose(found, expected, atol=1e-12)
