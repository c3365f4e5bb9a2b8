"""Matching on a network's outputs, and measuring the match as the paper does."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from nsm.data.cohort import Cohort, row_blocks
from nsm.data.disk import DiskMatrix
from nsm.data.loaders import Share, as_tensor
from nsm.diagnostics import ScoreDiagnostics, score_diagnostics
from nsm.diagnostics.metrics import ATTError, CalibrationError, Imbalance
from nsm.diagnostics.projection import MAX_SCORE_WIDTH
from nsm.errors import NsmError
from nsm.nets import ScoreNet
from nsm.progress import progress
from nsm.training.embedding import Embedding, gather
from nsm.training.slabs import nearest_controls
from nsm.types import Matrix

_MOST_VALUES_FOR_BOUNDS = 2**25  # they need a copy of the in-sample covariates
_ONE_PROCESS = Share()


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


def match_split(
    points: Matrix,
    treatment: np.ndarray,
    members: np.ndarray,
    *,
    seed: int,
    folds: np.ndarray | None = None,
    share: Share = _ONE_PROCESS,
    backend: str = "faiss",
) -> Pairs:
    """The paper's matching: each treated member's nearest control among the ``members`` (n,).

    With ``folds``, that is within its fold. Each process searches for its share of the units.
    """
    parts = []
    for group in [members] if folds is None else [members & (folds == f) for f in np.unique(folds)]:
        treated, controls = np.flatnonzero(group & treatment), np.flatnonzero(group & ~treatment)
        if len(treated) and len(controls):
            found = nearest_controls(
                points, share.of(treated), controls, backend=backend, seed=seed
            )
            parts.append(Pairs(treated, *(gather(part, share) for part in found)))
    if not parts:
        raise NsmError("No fold of a split has both groups. Use more rows, or fewer folds.")
    if len(parts) == 1:
        return parts[0]
    joined = Pairs(*map(np.concatenate, zip(*parts, strict=True)))
    return Pairs(*(values[np.argsort(joined.unit)] for values in joined))


def measure(
    cohort: Cohort,
    splits: dict[str, np.ndarray],
    weights: dict[str, np.ndarray],
    propensities: Mapping[str, Callable[[slice], np.ndarray]],
) -> tuple[dict[str, float], pd.DataFrame]:
    """The paper's metrics and the balance table, in one pass over the covariates.

    ``weights`` are (n,) by method. ``propensities`` give a method's for a slice of the rows.
    """
    cases = [(split, method) for split in splits for method in weights]
    width = cohort.covariates.shape[1]
    imbalance = {case: Imbalance(width, sync_on_compute=False) for case in cases}
    att_error = {case: ATTError(sync_on_compute=False) for case in cases}
    calibration = {case: CalibrationError(sync_on_compute=False) for case in cases}

    with progress("Measuring balance", len(cohort)) as advance:
        for rows, block in row_blocks(cohort.covariates):
            x = as_tensor(block, keep_sparse=True, dtype=np.float64)
            treatment = torch.tensor(cohort.treatment[rows])
            truth = _outcome_and_effect(cohort, rows)
            for split, method in cases:
                members = splits[split][rows]
                weight = torch.from_numpy(weights[method][rows] * members)
                imbalance[split, method].update(x, treatment, weight)
                if truth:
                    att_error[split, method].update(*truth, treatment, weight)
                if method in propensities and cohort.propensity is not None:
                    both = np.stack([propensities[method](rows), cohort.propensity[rows]])
                    calibration[split, method].update(*torch.tensor(both[:, members]))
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
        if by_case[split, method].update_called
    }
    return metrics, _balance(imbalance, cohort.column_names())


def in_sample_bounds(cohort: Cohort, result: Evaluation, net: ScoreNet) -> ScoreDiagnostics | None:
    """None where the covariates are on disk or very large, or the score is very wide."""
    x, score = cohort.covariates, result.embedding.score
    if isinstance(x, DiskMatrix) or x.size > _MOST_VALUES_FOR_BOUNDS:
        return None
    if score.shape[1] > MAX_SCORE_WIDTH:
        return None
    rows = np.flatnonzero(result.splits["in_sample"])
    weights = weights_of([result.pairs["in_sample", net.score_name]], len(cohort))[rows]
    matrix = net.score_weights()
    return score_diagnostics(
        x[rows],
        score[rows],
        cohort.treatment[rows],
        weights,
        weight_matrix=None if matrix is None else matrix.detach().cpu().double().numpy(),
    )


def weights_of(pairs: Iterable[Pairs], n: int) -> np.ndarray:
    """How often each row is in a pair, (n,). One array serves splits that share no unit."""
    weights = np.zeros(n, np.int32)
    for found in pairs:
        weights[found.unit] = 1
        weights += np.bincount(found.match, minlength=n)
    return weights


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
