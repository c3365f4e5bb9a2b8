"""The paper's bounds on imbalance in the covariates, from imbalance in a score.

Clivio et al., Neural Score Matching for High-Dimensional Causal Inference, AISTATS 2022, section 4.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsm.diagnostics.assumptions import (
    CHECKED_UNITS,
    SIGNIFICANCE,
    count_non_gaussian,
    curvature_p_value,
    residual_chance,
    spread_p_value,
)
from nsm.diagnostics.distances import (
    TRANSPORT_UNITS,
    centred_gram,
    check_max_units,
    thin,
    transport_cost,
)
from nsm.diagnostics.moments import (
    Group,
    Matrix,
    arms,
    as_matrix,
    signed_shares,
    take_rows,
    weighted_sums,
)
from nsm.diagnostics.projection import Projection, as_score, project
from nsm.errors import NsmError

_DISTANCE_LABELS = {"mmd": "Linear MMD", "wasserstein": "Wasserstein"}
_COLUMN_LABELS = {
    "score": "In the score",
    "lower": "Lower bound",
    "covariates": "In the covariates",
    "upper": "Upper bound",
    "expected": "Expected if balancing",
    "unexplained": "Unexplained",
}


@dataclass(frozen=True, kw_only=True)
class Distances:
    """One distance between the groups, at one stage.

    Attributes:
        score, covariates: the distance in each space.
        lower, upper: the bounds on ``covariates``; None unless the score is linear.
        expected: what ``covariates`` would be in a sample of this size if the assumptions held.
        unexplained: the error term. For the MMD it is the norm of the mean difference that
            regression on the score leaves; for Wasserstein, the excess over ``expected``.
        p_value: of the hypothesis that, given the score, the groups' covariates have the same
            mean (MMD) or spread (Wasserstein).
    """

    score: float
    covariates: float
    expected: float
    unexplained: float
    p_value: float
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, kw_only=True)
class ScoreDiagnostics:
    """Distances by name ("mmd", "wasserstein") and stage ("before", "after"), with caveats.

    ``weight_norm`` and ``inverse_norm`` are the operator norms of W and of Sigma W'(W Sigma W')+.
    """

    distances: Mapping[tuple[str, str], Distances]
    weight_norm: float | None
    inverse_norm: float | None
    notes: tuple[str, ...]

    def metrics(self) -> dict[str, float]:
        """Every figure, under keys such as ``mmd_covariates_after``."""
        figures = {
            f"{name}_{field}_{stage}": value
            for (name, stage), distances in self.distances.items()
            for field, value in asdict(distances).items()
        }
        figures.update(weight_norm=self.weight_norm, inverse_norm=self.inverse_norm)
        return {key: float(value) for key, value in figures.items() if value is not None}

    def table(self) -> pd.DataFrame:
        """One row for each distance and stage, labelled for people to read."""
        rows = {
            f"{_DISTANCE_LABELS[name]}, {stage} matching": asdict(distances)
            for (name, stage), distances in self.distances.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index")[list(_COLUMN_LABELS)]
        return table.dropna(axis=1).rename(columns=_COLUMN_LABELS).rename_axis("Distance")


@dataclass(frozen=True, eq=False)
class _Problem:
    x: Matrix
    score: np.ndarray
    projection: Projection
    norms: tuple[float, float] | None
    rng: np.random.Generator

    def bounds(self, in_score: float) -> dict[str, float]:
        if self.norms is None:
            return {}
        weight_norm, inverse_norm = self.norms
        lower = in_score / weight_norm if weight_norm else 0.0
        return {"lower": lower, "upper": in_score * inverse_norm}


def score_diagnostics(
    x: Matrix,
    score: ArrayLike,
    treated: ArrayLike,
    weights: ArrayLike,
    *,
    weight_matrix: ArrayLike | None = None,
    max_units: int = TRANSPORT_UNITS,
    seed: int = 0,
) -> ScoreDiagnostics:
    """How imbalance in a score relates to imbalance in the covariates, before and after matching.

    Args:
        x: (n, D), dense, memory-mapped or sparse, on the scale that the score was computed from.
        score: (n, d).
        treated: (n,) booleans.
        weights: (n,), from the match.
        weight_matrix: W, (d, D), if the score is ``x @ W.T`` plus a bias. It adds the bounds.
        max_units: units of each group in the Wasserstein distances. The MMD uses all.
    """
    check_max_units(max_units)
    x = as_matrix(x)
    n = x.shape[0]
    score = as_score(score, n)
    stages = {"before": arms(treated, None, n), "after": arms(treated, weights, n)}
    rng = np.random.default_rng(seed)
    projection = project(x, score)
    checked = np.sort(rng.choice(n, min(n, CHECKED_UNITS), replace=False))
    some_x, some_scores = take_rows(x, checked), score[checked]
    norms = None
    if weight_matrix is not None:
        matrix = _check_linear(some_x, some_scores, weight_matrix)
        norms = float(np.linalg.norm(matrix, 2)), float(np.linalg.norm(projection.slopes, 2))
    problem = _Problem(x, score, projection, norms, rng)

    distances = {("mmd", stage): _mmd(problem, groups) for stage, groups in stages.items()}
    # The direction in which the score separates the groups, the one for subsamples to preserve.
    separation = weighted_sums(score, signed_shares(stages["before"], n)[None])[0]
    direction = projection.score_precision @ separation
    along = score @ direction.astype(np.result_type(score, np.float32))
    for stage, groups in stages.items():
        first, second = (thin(group, max_units, rng, along) for group in groups)
        distances["wasserstein", stage] = _wasserstein(problem, first, second)

    curved = curvature_p_value(some_x, some_scores, projection, direction, rng) <= SIGNIFICANCE
    notes = _balance_notes(distances, curved=curved)
    notes += _bound_notes(distances, count_non_gaussian(some_x))
    if max(len(group.rows) for group in stages["before"]) > max_units:
        notes.append(
            f"Wasserstein distances use a subsample of at most {max_units:,} units of each group, "
            "which overstates them. The linear MMD uses every unit."
        )
    weight_norm, inverse_norm = norms or (None, None)
    return ScoreDiagnostics(
        distances=distances, weight_norm=weight_norm, inverse_norm=inverse_norm, notes=tuple(notes)
    )


def _check_linear(x: Matrix, score: np.ndarray, weight_matrix: ArrayLike) -> np.ndarray:
    matrix = np.atleast_2d(np.asarray(weight_matrix, dtype=np.float64))
    shape = (score.shape[1], x.shape[1])
    if matrix.shape != shape:
        raise NsmError(f"weight_matrix has shape {matrix.shape}; this score and x need {shape}.")
    bias = score - x @ matrix.T
    tolerance = 1e-2 * np.ptp(score, axis=0).max() + 1e-6 * np.abs(score).max()
    if not np.ptp(bias, axis=0).max() <= tolerance:
        raise NsmError(
            "The score is not x @ weight_matrix.T plus a bias, so the bounds do not apply. Pass x "
            "as the network sees it and the score before any activation, or omit weight_matrix."
        )
    return matrix


def _mmd(problem: _Problem, groups: tuple[Group, Group]) -> Distances:
    x, score, projection = problem.x, problem.score, problem.projection
    signed = signed_shares(groups, len(score))
    in_x, in_score = weighted_sums(x, signed[None])[0], weighted_sums(score, signed[None])[0]
    explained = projection.slopes @ in_score
    unexplained = float(np.linalg.norm(in_x - explained))
    chance = residual_chance(unexplained, signed, x, score, projection, problem.rng)
    distance = float(np.linalg.norm(in_score))
    return Distances(
        score=distance,
        covariates=float(np.linalg.norm(in_x)),
        expected=float(np.hypot(np.linalg.norm(explained), chance.typical)),
        unexplained=unexplained,
        p_value=chance.p_value,
        **problem.bounds(distance),
    )


def _wasserstein(problem: _Problem, first: Group, second: Group) -> Distances:
    rows = np.concatenate([first.rows, second.rows])
    points, score = take_rows(problem.x, rows), take_rows(problem.score, rows)
    score -= score.mean(axis=0)
    slopes = problem.projection.slopes
    gram = centred_gram(points)
    # With x = fitted + residual, inner products give both parts without densifying x.
    x_by_slopes = points @ slopes
    fitted_by_slopes = score @ (slopes.T @ slopes)
    residual_by_slopes = x_by_slopes - x_by_slopes.mean(axis=0) - fitted_by_slopes
    fitted, mixed = fitted_by_slopes @ score.T, residual_by_slopes @ score.T
    residual = gram - fitted - mixed - mixed.T
    # Under the assumptions, residuals are independent of score and group, so they can be swapped.
    swap = problem.rng.permutation(len(rows))
    swapped = fitted + mixed[swap] + mixed[swap].T + residual[swap][:, swap]
    in_score, in_x, expected = (
        transport_cost(products, first.shares, second.shares)
        for products in (score @ score.T, gram, swapped)
    )
    squares = np.diag(residual)
    only_rounding = squares.sum() <= 1e-9 * np.trace(gram)
    return Distances(
        score=in_score,
        covariates=in_x,
        expected=expected,
        unexplained=max(0.0, in_x - expected),
        p_value=1.0 if only_rounding else spread_p_value(squares, first.shares, second.shares),
        **problem.bounds(in_score),
    )


def _balance_notes(distances: Mapping[tuple[str, str], Distances], *, curved: bool) -> list[str]:
    notes = []
    for stage in ("before", "after"):
        mmd = distances["mmd", stage]
        if mmd.p_value <= SIGNIFICANCE:
            cause = "This suggests that it is not a balancing score"
            if curved:
                cause += ", unless the curvature noted below is to blame"
            notes.append(
                f"{stage.capitalize()} matching, the score leaves {mmd.unexplained:.3g} of a "
                f"linear MMD of {mmd.covariates:.3g} unexplained, more than chance would. {cause}."
            )
        if distances["wasserstein", stage].p_value <= SIGNIFICANCE:
            notes.append(
                f"{stage.capitalize()} matching, the groups differ in spread in directions that "
                "the score ignores, which a balancing score of Gaussian covariates rules out."
            )
    if curved:
        notes.append(
            "The covariates' means follow a curve in the score. The upper bounds assume a straight "
            "line, which elliptical covariates and a linear score would give."
        )
    return notes


def _bound_notes(
    distances: Mapping[tuple[str, str], Distances], shapes: tuple[int, int]
) -> list[str]:
    if distances["mmd", "after"].upper is None:
        return ["There are no bounds, because they need the weights of a linear score."]
    notes = []
    if shapes[0]:
        notes.append(
            f"The data is plainly not Gaussian in {shapes[0]:,} of {shapes[1]:,} columns checked. "
            "The upper bounds assume Gaussian (Wasserstein) or elliptical (MMD) covariates, so "
            "they are not guaranteed here. The lower bounds always hold."
        )
    if any(d.upper is not None and d.covariates > 1.001 * d.upper for d in distances.values()):
        notes.append(
            "A measured distance exceeds its upper bound. The bounds are for populations, and "
            "sampling noise adds to a distance: compare it with the one expected if balancing."
        )
    return notes
