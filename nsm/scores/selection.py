"""Choosing the score and the number of matches, blind to the outcome.

Balancing scores run from the propensity, the coarsest, to the covariates themselves (Rosenbaum and
Rubin, 1983). Each candidate gets a trial match, and the least estimated squared error wins.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from nsm import scratch
from nsm.data.cohort import Cohort
from nsm.data.ordering import thinned
from nsm.diagnostics.moments import arms, signed_shares
from nsm.matching import Matches
from nsm.scores.base import ScoreContext, Scores, Trials
from nsm.scores.kernel import KernelLogit
from nsm.scores.linear import first_copies

_LAYER_WEIGHTS = (0.0, 1.0, 2.5)
_COMPONENT_WEIGHT = 1.3  # the components' total SD in the wide score, in logits
_CONFOUNDING = 0.5  # the assumed slope of the outcome on the true logit, in SDs of its noise
_TRIAL_ROWS = 15_000
_KERNEL_ROWS = 50_000
_MAX_LANDMARKS = 700
_KERNEL_BUDGET = 1e10  # rows x landmarks**2
_ROWS_PER_CHUNK = 20_000
_PAIRS_FOR_DISTANCE = 10_000


class Candidate(NamedTuple):
    """``layer_weight`` is that of the network's other columns, or None for the wide score."""

    layer_weight: float | None
    k: int


@dataclass(frozen=True)
class Selection:
    """A choice, which can be applied to any rows.

    Attributes:
        share: The kernel model's part in the mix that predicts held-out treatments best.
        width: The components in the wide score.
    """

    fitted_on: Cohort
    kernel: KernelLogit
    share: float
    width: int
    chosen: Candidate

    def values(self, cohort: Cohort, network: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The score of ``rows``. ``network`` is (n, d), with the logit first."""
        weight, network = self.chosen.layer_weight, network.take(rows, axis=0)
        logit = network[:, :1].copy()
        if weight is not None:
            network[:, 1:] *= weight
            return network if weight else logit
        parts = []
        for chunk in np.array_split(rows, 1 + len(rows) // _ROWS_PER_CHUNK):
            z = self.fitted_on.projection(cohort.covariates[chunk])
            parts.append(np.column_stack([self.kernel(z), _COMPONENT_WEIGHT * z[:, : self.width]]))
        wide = np.hstack([(1 - self.share) * logit, self.share * np.vstack(parts)])
        return wide[first_copies(cohort.model_matrix[rows])]

    def apply(self, cohort: Cohort, scores: Scores) -> Scores:
        values = scratch.spill(self.values(cohort, scores.score, np.arange(len(cohort))))
        weight, what = self.chosen.layer_weight, "the network's logit alone"
        if weight is None:
            what = (
                f"the network's logit, weighted by {1 - self.share:.2f}, with a kernel model's "
                f"logit and {values.shape[1] - 2} principal components of the covariates"
            )
        elif weight:
            what = (
                f"the network's logit and {values.shape[1] - 1} directions from inside it, "
                f"weighted by {weight:g}"
            )
        note = f"The score is {what}. In trial matches it left the least bias and variance."
        locality = self.share if weight is None else 0.0
        notes = (*scores.notes, note)
        return replace(scores, score=values, k=self.chosen.k, locality=locality, notes=notes)


def select_score(
    cohort: Cohort, scores: Scores, context: ScoreContext, trials: Trials
) -> Selection:
    """Pick the candidate with the least ``bias**2 + mean(SMD**2) + variance``.

    That is the squared error for an outcome made of the true logit, a random linear function and
    unit noise. The true logit is taken to be the mix of the network's and the kernel model's.
    """
    treated, defaults = cohort.treatment, context.defaults
    rows = thinned(treated, _TRIAL_ROWS)
    fitted = thinned(treated, _KERNEL_ROWS) if defaults.score_components else rows
    landmarks = min(_MAX_LANDMARKS, len(fitted) // 2, int((_KERNEL_BUDGET / len(cohort)) ** 0.5))
    kernel = KernelLogit.fit(
        cohort.components(fitted),
        treated[fitted],
        n_landmarks=max(landmarks, 1),
        cluster=None if cohort.cluster is None else cohort.cluster[fitted],
        seed=context.seed,
    )
    held_out = scores.held_out_logit(fitted) if scores.held_out_logit else scores.score[fitted, 0]
    share = _stacking_share(expit(held_out), kernel.held_out, treated[fitted])
    selection = Selection(cohort, kernel, share, defaults.score_components, Candidate(0.0, 1))
    risk = _Risk(cohort, rows, scores.score[rows, 0], selection, defaults.distance_cost)

    most, risks = max(trials.ks), {}
    may_be_wide = share and trials.allows_wide and defaults.score_components
    for weight in [*_LAYER_WEIGHTS, *[None] * bool(may_be_wide)]:
        values = replace(selection, chosen=Candidate(weight, most)).values(
            cohort, scores.score, rows
        )
        matches = trials.match(values, scores.score[rows, 0], rows, most)
        # In a few dimensions further neighbours are hardly worse, and choosing k only adds noise.
        for k in sorted(trials.ks, reverse=True) if weight is None else [most]:
            risks[Candidate(weight, k)] = risk(matches, k) * (1 - trials.least_gain * (weight == 0))
    return replace(selection, chosen=min(risks, key=risks.__getitem__))


def _stacking_share(first: np.ndarray, second: np.ndarray, treated: np.ndarray) -> float:
    """The second propensity's part in the mix with the least squared error."""
    gap = second - first
    return float(np.clip((treated - first) @ gap / (gap @ gap + 1e-300), 0, 1))


class _Risk:
    """The estimated squared error of trial matches among ``rows``."""

    def __init__(
        self, cohort: Cohort, rows: np.ndarray, logit: np.ndarray, selection: Selection, cost: float
    ) -> None:
        self.x, self.treated, self.logit = cohort.model_matrix[rows], cohort.treatment[rows], logit
        self.z, self.share, self.distance_cost = cohort.components(rows), selection.share, cost
        self.kernel_logit = selection.kernel(self.z)
        squares = sparse.csr_array(self.x).power(2) if sparse.issparse(self.x) else self.x**2
        spread = np.ravel(squares.mean(axis=0)) - np.ravel(self.x.mean(axis=0)) ** 2
        self.total_variance = max(float(spread.sum()), 1e-12)

    def __call__(self, matches: Matches, k: int) -> float:
        """With each unit's k nearest of its matches."""
        if not len(matches.unit):
            return np.inf
        n = len(self.treated)
        rank = np.arange(len(matches.unit)) - np.searchsorted(matches.unit, matches.unit)
        unit, match = matches.unit[rank < k], matches.match[rank < k]
        received = np.bincount(unit, minlength=n)
        weights = (received > 0) + np.bincount(match, 1 / received[unit], n)
        signed = signed_shares(arms(self.treated, weights, n), n)
        step = 1 + len(unit) // _PAIRS_FOR_DISTANCE // k * k  # coprime with k, so ranks count alike
        squared_distance = np.square(self.z[unit[::step]] - self.z[match[::step]]).sum(axis=1)
        # In a pair whose true logits differ by d, the treated one's is higher by d**2 / 2 on
        # average. What no model learnt of d is taken to grow with distance as the kernel's does.
        unseen = self.distance_cost * self.kernel_logit.var() * squared_distance.mean() / 2
        by_kernel, by_network = abs(signed @ self.kernel_logit) + unseen, abs(signed @ self.logit)
        bias = _CONFOUNDING * (by_kernel * self.share + by_network * (1 - self.share))
        smd = float(np.square(signed.astype(self.x.dtype) @ self.x).sum()) / self.total_variance
        return float(bias**2 + smd + signed @ signed)
