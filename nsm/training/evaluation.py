"""Matching on a network's outputs, and measuring the match as the paper does."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from nsm.data.cohort import Cohort, blocks
from nsm.data.disk import DiskMatrix
from nsm.data.loaders import Share, as_tensor
from nsm.diagnostics import ScoreDiagnostics, score_diagnostics
from nsm.diagnostics.metrics import ATTError, CalibrationError, Imbalance
from nsm.nets import ScoreNet
from nsm.progress import progress
from nsm.training.embedding import Embedding, gather
from nsm.training.slabs import nearest_controls

_MOST_VALUES_FOR_BOUNDS = 2**25  # they need a copy of the in-sample covariates
_WIDEST_SCORE_FOR_BOUNDS = 512


class Pairs(NamedTuple):
    """Each treated unit's row, its control's row, and the distance between them."""

    unit: np.ndarray
    match: np.ndarray
    distance: np.ndarray


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of matching on a network.

    Attributes:
        embedding: Every unit's score and logit.
        splits: For ``in_sample`` and ``hold_out``, a mask of shape ``(n,)``.
        pairs: By split and method.
        metrics: Keyed like ``in_sample/nn_layer1/att_error``.
        balance: For each split and prepared covariate, the treated mean, and each method's
            difference in means. The squared differences add up to the imbalance.
        bounds: The paper's bounds for the in-sample match on the score, if they were computed.
    """

    embedding: Embedding
    splits: dict[str, np.ndarray]
    pairs: dict[tuple[str, str], Pairs]
    metrics: dict[str, float]
    balance: pd.DataFrame
    bounds: ScoreDiagnostics | None = None


def propensity_of(logit: np.ndarray) -> np.ndarray:
    # In float32, different logits would round to the same probability and tie.
    return expit(logit, dtype=np.float64)


def match_splits(
    embedding: Embedding,
    treatment: np.ndarray,
    splits: dict[str, np.ndarray],
    *,
    score_name: str,
    share: Share,
    backend: str,
    seed: int,
) -> dict[tuple[str, str], Pairs]:
    """Give each treated unit the nearest control of its split, on the score and the propensity.

    Each process searches for its share of the treated units, and all get the whole.
    """
    pairs = {}
    for split, members in splits.items():
        treated = np.flatnonzero(members & treatment)
        controls = np.flatnonzero(members & ~treatment)
        mine = share.of(treated)
        for method in (score_name, "nn_ps"):
            points = embedding.score
            if method == "nn_ps":
                points = propensity_of(embedding.logit)[:, None]
            found = nearest_controls(points, mine, controls, backend=backend, seed=seed)
            pairs[split, method] = Pairs(treated, *(gather(part, share) for part in found))
    return pairs


def measure(
    cohort: Cohort,
    logit: np.ndarray,
    splits: dict[str, np.ndarray],
    pairs: dict[tuple[str, str], Pairs],
) -> tuple[dict[str, float], pd.DataFrame]:
    """The metrics and the balance table of an ``Evaluation``, in one pass over the covariates."""
    weights = _weights(cohort.treatment, pairs)
    cases = [(split, method) for split in splits for method in weights]
    width = cohort.covariates.shape[1]
    imbalance = {case: Imbalance(width, sync_on_compute=False) for case in cases}
    att_error = {case: ATTError(sync_on_compute=False) for case in cases}
    calibration = {(split, "nn_ps"): CalibrationError(sync_on_compute=False) for split in splits}

    with progress("Measuring balance", len(cohort)) as advance:
        for rows, block in blocks(cohort.covariates):
            x = as_tensor(block, keep_sparse=True, dtype=np.float64)
            treatment = torch.tensor(cohort.treatment[rows])
            truth = _outcome_and_effect(cohort, rows)
            for split, method in cases:
                weight = torch.from_numpy(weights[method][rows] * splits[split][rows])
                imbalance[split, method].update(x, treatment, weight)
                if truth:
                    att_error[split, method].update(*truth, treatment, weight)
            if cohort.propensity is not None:
                both = torch.tensor(np.stack([propensity_of(logit[rows]), cohort.propensity[rows]]))
                for split, members in splits.items():
                    calibration[split, "nn_ps"].update(*both[:, members[rows]])
            advance(len(treatment))

    measured: dict[str, dict] = {
        "att_error": att_error,
        "imbalance": imbalance,
        "calibration_error": calibration,
    }
    metrics = {
        f"{split}/{method}/{name}": float(by_case[split, method].compute())
        for split, method in cases
        for name, by_case in measured.items()
        if (split, method) in by_case and by_case[split, method].update_called
    }
    return metrics, _balance(imbalance, cohort.column_names())


def in_sample_bounds(cohort: Cohort, result: Evaluation, net: ScoreNet) -> ScoreDiagnostics | None:
    """None where the covariates are on disk or very large, or the score is very wide."""
    x, score = cohort.covariates, result.embedding.score
    if isinstance(x, DiskMatrix) or x.size > _MOST_VALUES_FOR_BOUNDS:
        return None
    if score.shape[1] > _WIDEST_SCORE_FOR_BOUNDS:
        return None
    rows = np.flatnonzero(result.splits["in_sample"])
    weights = _weights(cohort.treatment, result.pairs)[net.score_name][rows]
    matrix = net.score_weights()
    return score_diagnostics(
        x[rows],
        score[rows],
        cohort.treatment[rows],
        weights,
        weight_matrix=None if matrix is None else matrix.detach().double().cpu().numpy(),
    )


def _weights(treatment: np.ndarray, pairs: dict[tuple[str, str], Pairs]) -> dict[str, np.ndarray]:
    """Each method's weights, ``(n,)``. One array serves all splits, since they share no unit."""
    weights: dict[str, np.ndarray] = {}
    for (_, method), found in pairs.items():
        if method not in weights:
            weights[method] = treatment.astype(np.int32)
        weights[method] += np.bincount(found.match, minlength=len(treatment))
    return {**weights, "no_matching": np.ones(len(treatment), np.uint8)}


def _outcome_and_effect(cohort: Cohort, rows: slice) -> tuple[torch.Tensor, torch.Tensor] | None:
    if cohort.outcome is None or cohort.mu0 is None or cohort.mu1 is None:
        return None
    return torch.tensor(cohort.outcome[rows]), torch.tensor(cohort.mu1[rows] - cohort.mu0[rows])


def _balance(imbalance: dict[tuple[str, str], Imbalance], names: list[str]) -> pd.DataFrame:
    tables: dict[str, dict] = {}
    for (split, method), metric in imbalance.items():
        treated, controls = metric.means().numpy()
        table = tables.setdefault(split, {"split": split, "covariate": names})
        table |= {"mean_treated": treated, f"difference_{method}": treated - controls}
    return pd.concat(map(pd.DataFrame, tables.values()), ignore_index=True)
