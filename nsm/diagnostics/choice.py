"""Choosing among layers and score widths without looking at the outcome."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
from numpy.typing import ArrayLike

from nsm.diagnostics.bounds import ScoreDiagnostics, score_diagnostics
from nsm.diagnostics.moments import Matrix, as_matrix
from nsm.errors import NsmError, check_choice, listing
from nsm.progress import progress

_MEASURED = ("imbalance", "wasserstein")
_BOUNDS = (
    "mmd_lower",
    "mmd_upper",
    "mmd_width",
    "mmd_upper_with_error",
    "wasserstein_lower",
    "wasserstein_upper",
    "wasserstein_width",
)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A score, (n, d), the weights from matching on it, (n,), and W, (d, D), if it is linear."""

    score: ArrayLike
    weights: ArrayLike
    weight_matrix: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class ScoreChoice:
    """The chosen name, every criterion by candidate (best first), and each one's diagnostics."""

    best: str
    table: pd.DataFrame
    diagnostics: Mapping[str, ScoreDiagnostics]


def choose_score(
    candidates: Mapping[str, Candidate],
    x: Matrix,
    treated: ArrayLike,
    *,
    by: str = "imbalance",
    seed: int = 0,
) -> ScoreChoice:
    """Choose the candidate with the least of a criterion after matching; the first wins a tie.

    ``by`` is a measurement in ``x``, (n, D): "imbalance" or "wasserstein". Or, for linear scores,
    it is "mmd_" or "wasserstein_" followed by "lower", "upper" or "width" (the gap between the
    bounds), or "mmd_upper_with_error". A bound without the error term trusts that every candidate
    is a balancing score, and so can favour one that ignores a confounder.
    """
    check_choice("criterion", by, _MEASURED + _BOUNDS)
    if not candidates:
        raise NsmError("There are no candidates to choose from.")
    non_linear = [name for name, item in candidates.items() if item.weight_matrix is None]
    if by in _BOUNDS and non_linear:
        raise NsmError(
            f"Choosing by '{by}' needs a weight_matrix for {listing(non_linear)}. Only linear "
            "scores have one; compare others with by='imbalance'."
        )
    x = as_matrix(x)
    found = {}
    with progress("Comparing scores", len(candidates)) as advance:
        for name, item in candidates.items():
            found[name] = score_diagnostics(
                x, item.score, treated, item.weights, weight_matrix=item.weight_matrix, seed=seed
            )
            advance(1)
    table = pd.DataFrame(
        [_criteria(diagnostics) for diagnostics in found.values()],
        index=pd.Index(list(found), name="candidate"),
    ).sort_values(by, kind="stable")
    return ScoreChoice(table.index[0], table, found)


def _criteria(diagnostics: ScoreDiagnostics) -> dict[str, float]:
    mmd, transport = (diagnostics.distances[name, "after"] for name in ("mmd", "wasserstein"))
    criteria = {"imbalance": mmd.covariates**2, "wasserstein": transport.covariates}
    for name, distances in (("mmd", mmd), ("wasserstein", transport)):
        if distances.lower is not None and distances.upper is not None:
            criteria[f"{name}_lower"] = distances.lower
            criteria[f"{name}_upper"] = distances.upper
            criteria[f"{name}_width"] = distances.upper - distances.lower
    if mmd.upper is not None:
        criteria["mmd_upper_with_error"] = mmd.upper + mmd.unexplained
    return criteria
