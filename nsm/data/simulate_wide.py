"""Cohorts whose confounding is spread over many columns. The effect is 1 unless stated."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import expit

from nsm.data.cohort import Cohort
from nsm.data.simulate import assign, check_size


def directions_cohort(n: int = 5000, *, columns: int = 100, seed: int = 0) -> Cohort:
    """Standard normal covariates, confounded through three random orthonormal directions u.

    The logit is ``-1.3 + 0.5 u1 + 0.45 u2^2 + 0.5 u1 u3``, and ``mu0 = u1 + u2^2 + u1 u3``.
    """
    check_size(n, columns, fewest_columns=3)
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, columns), dtype=np.float32)
    u1, u2, u3 = (x @ np.linalg.qr(rng.standard_normal((columns, 3)))[0]).T
    return assign(x, -1.3 + 0.5 * u1 + 0.45 * u2**2 + 0.5 * u1 * u3, u1 + u2**2 + u1 * u3, 1.0, rng)


def factors_cohort(n: int = 4000, *, columns: int = 300, seed: int = 0) -> Cohort:
    """Five normal factors u times random loadings, plus unit noise.

    The logit is ``-1.2 + 0.5 u1 + 0.4 u2^2 + 0.5 u3 u4``, and ``mu0 = u1 + u2^2 + u3 u4``.
    """
    check_size(n, columns, fewest_columns=5)
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((n, 5))
    x = u @ rng.standard_normal((5, columns)) + rng.standard_normal((n, columns))
    u1, u2, u3, u4, _ = u.T
    logit = -1.2 + 0.5 * u1 + 0.4 * u2**2 + 0.5 * u3 * u4
    return assign(x.astype(np.float32), logit, u1 + u2**2 + u3 * u4, 1.0, rng)


def claims_cohort(n: int = 10_000, *, columns: int = 2000, seed: int = 0) -> Cohort:
    """Rare binary codes, as CSR, whose rates share a gamma frailty; the outcome is binary.

    With s the standardised count of a random 15% of the codes, the logit is ``-1.2 + 0.8 s`` and
    the outcome's is ``-2.6 + 0.8 s - 0.3 t``.
    """
    check_size(n, columns, fewest_columns=20)
    rng = np.random.default_rng(seed)
    rates, frailty = rng.lognormal(-5, 1, columns), rng.gamma(2, 0.5, n)
    blocks = [
        sparse.csr_array(rng.random((len(part), columns)) < np.outer(part, rates), dtype=np.float32)
        for part in np.array_split(frailty, 1 + n * columns // 2**22)
    ]
    x = sparse.vstack(blocks, format="csr")
    count = x[:, rng.choice(columns, round(0.15 * columns), replace=False)].sum(axis=1)
    s = (count - count.mean()) / (count.std() or 1.0)
    propensity, mu0, mu1 = expit(-1.2 + 0.8 * s), expit(-2.6 + 0.8 * s), expit(-2.9 + 0.8 * s)
    treatment = rng.random(n) < propensity
    outcome = rng.random(n) < np.where(treatment, mu1, mu0)
    return Cohort(x, treatment, outcome.astype(float), mu0, mu1, propensity)


def hidden_label_cohort(covariates: object, labels: ArrayLike, *, seed: int = 0) -> Cohort:
    """Real content, confounded by its label, which the cohort does not hold.

    Each label gets a normal value a, standardised over rows. The logit is ``-0.8 + 0.8 a``, and
    ``mu0 = a``.
    """
    rng = np.random.default_rng(seed)
    codes, levels = pd.factorize(np.asarray(labels), sort=True)
    a = rng.standard_normal(len(levels))[codes]
    a = (a - a.mean()) / (a.std() or 1.0)
    return assign(covariates, -0.8 + 0.8 * a, a, 1.0, rng)
