"""Simulated cohorts in which the treatment's effect is known."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from nsm.data.cohort import Cohort
from nsm.errors import NsmError


def interaction_cohort(n: int = 100_000, *, columns: int = 50, seed: int = 0) -> Cohort:
    """Standard normal float32 covariates, confounded through a product that a linear score misses.

    The logit is ``-0.9 + 0.5 x0 - 0.5 x1 + 0.4 x2 x3 + 0.3 x4``, and the outcome is
    ``x0 + x2 x3 + sin(x1) + 2 t`` plus standard normal noise.
    """
    check_size(n, columns, fewest_columns=5)
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, columns), dtype=np.float32)
    x0, x1, x2, x3, x4 = x[:, :5].T.astype(np.float64, order="C")
    logit = -0.9 + 0.5 * x0 - 0.5 * x1 + 0.4 * x2 * x3 + 0.3 * x4
    return assign(x, logit, x0 + x2 * x3 + np.sin(x1), 2.0, rng)


def sparse_cohort(
    n: int = 100_000, *, columns: int = 20_000, per_row: int = 100, seed: int = 0
) -> Cohort:
    """CSR word counts, ``per_row`` words a document, confounded by the document's topic.

    The vocabulary is split between two topics, and within each a word's frequency falls with its
    rank. Treatment and outcome both rise with the share of words from the first topic, which is
    a linear function of the counts. The effect is 2.
    """
    check_size(n, columns, fewest_columns=2)
    rng = np.random.default_rng(seed)
    topic_size = columns // 2
    in_first = rng.random((n, per_row), dtype=np.float32) < rng.beta(2, 2, (n, 1))
    words = (rng.random((n, per_row), dtype=np.float32) ** 2 * topic_size).astype(np.int32)
    words = 2 * np.minimum(words, topic_size - 1) + ~in_first
    starts = np.arange(
        0, words.size + 1, per_row, dtype=np.int32 if words.size < 2**31 else np.int64
    )
    counts = sparse.csr_array(
        (np.ones(words.size, np.float32), words.ravel(), starts), shape=(n, columns)
    )
    counts.sum_duplicates()
    leaning = (in_first.mean(axis=1) - 0.5) / 0.23  # about one standard deviation
    return assign(counts, -0.7 + 0.8 * leaning, leaning + 0.25 * leaning**2, 2.0, rng)


def clinic_cohort(n: int = 4000, *, seed: int = 0) -> Cohort:
    """A DataFrame of patients, of whom the sicker are likelier to get a blood-pressure drug.

    The outcome is systolic pressure a year later. The drug lowers it by about 5 mmHg, yet the
    treated end up higher than the controls.
    """
    check_size(n, 1, fewest_columns=1)
    rng = np.random.default_rng(seed)
    age = rng.normal(58, 11, n).clip(25, 90).round()
    bmi = rng.normal(27.5, 4.2, n).clip(16, 50).round(1)
    smoker = rng.random(n) < 0.22
    diabetes = rng.random(n) < expit(-1.8 + 0.12 * (bmi - 27.5) + 0.03 * (age - 58))
    pressure = (138 + 0.35 * (age - 58) + 0.7 * (bmi - 27.5) + rng.normal(0, 12, n)).round()
    clinic = rng.choice(["north", "south", "west"], n, p=[0.45, 0.35, 0.2])
    patients = pd.DataFrame(
        {
            "age": age.astype(int),
            "sex": rng.choice(["female", "male"], n),
            "bmi": bmi,
            "smoker": smoker.astype(int),
            "diabetes": diabetes.astype(int),
            "baseline_sbp": pressure.astype(int),
            "cholesterol": rng.normal(5.3, 0.9, n).round(1),
            "clinic": clinic,
        }
    )
    excess = pressure - 138
    risk = 0.25 * (age - 58) + 0.4 * (bmi - 27.5) + 4.0 * smoker + 5.0 * diabetes
    logit = -1.3 + 0.04 * excess + 0.08 * risk + 0.4 * (clinic == "south")
    return assign(patients, logit, 138 + 0.7 * excess + risk, -4.5 - 0.06 * excess, rng, noise=5)


def demo_table(n: int = 4000, *, seed: int = 0) -> tuple[pd.DataFrame, float]:
    """``clinic_cohort`` with columns ``patient``, ``treated`` and ``followup_sbp``, and its ATT."""
    cohort = clinic_cohort(n, seed=seed)
    table = cohort.covariates.assign(
        treated=cohort.treatment.astype(int), followup_sbp=cohort.outcome
    ).round({"followup_sbp": 1})
    table.insert(0, "patient", [f"P{number:05d}" for number in range(1, n + 1)])
    return table, cohort.true_att()


def assign(
    covariates: object,
    logit: np.ndarray,
    mu0: np.ndarray,
    effect: np.ndarray | float,
    rng: np.random.Generator,
    *,
    noise: float = 1.0,
) -> Cohort:
    """Draw the treatments, and outcomes with normal noise."""
    propensity = expit(logit)
    treatment = rng.random(len(logit)) < propensity
    mu1 = mu0 + effect
    outcome = np.where(treatment, mu1, mu0) + rng.normal(0, noise, len(logit))
    return Cohort(covariates, treatment, outcome, mu0, mu1, propensity)


def check_size(n: int, columns: int, *, fewest_columns: int) -> None:
    if n < 1:
        raise NsmError(f"A cohort cannot have {n} rows. Ask for at least 1.")
    if columns < fewest_columns:
        raise NsmError(f"This cohort needs at least {fewest_columns} columns, not {columns}.")
