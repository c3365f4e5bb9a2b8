"""Sandwich variances for clustered rows and for survey samples."""

import numpy as np

from nsm.inference.comparison import Comparison
from nsm.inference.variance import Variance

_FEW_CLUSTERS = 20


def sandwich(
    parts: np.ndarray, weights: np.ndarray, cluster: np.ndarray | None
) -> tuple[float, float, int]:
    """The sum of the clusters' squared ``parts``, its degrees of freedom, and their number."""
    cluster = np.arange(len(parts)) if cluster is None else cluster
    sizes, sums = np.bincount(cluster, np.abs(weights)), np.bincount(cluster, parts)
    # Satterthwaite's rule, for errors that go together within a cluster.
    freedom = (sizes**2).sum() ** 2 / (sizes**4).sum()
    return float(sums @ sums), max(float(freedom) - 1, 1.0), int(np.count_nonzero(sizes))


class Clustered(Variance):
    """Clusters are independent, and taken as drawn with replacement. Without any, rows are."""

    description = of_sum_description = "are cluster-robust"
    uses_neighbours = False

    def applies(self, comparison: Comparison) -> bool:
        return self.cohort.cluster is not None

    def of_mean(
        self, comparison: Comparison, effects: np.ndarray, residuals: np.ndarray
    ) -> tuple[float, float]:
        variance, freedom, count = self._sandwich(
            comparison, comparison.influence(effects, residuals)
        )
        return variance * count / (count - 1) if count > 1 else np.nan, freedom

    def of_sum(self, comparison: Comparison, parts: np.ndarray) -> tuple[float, float]:
        return self._sandwich(comparison, parts)[:2]

    def _sandwich(self, comparison: Comparison, parts: np.ndarray) -> tuple[float, float, int]:
        weights = comparison.usage()[0].copy()
        weights[comparison.focal] += comparison.weight
        return sandwich(parts, weights, self.cohort.cluster)

    def doubts(self, weights: np.ndarray) -> list[str]:
        cluster, treated = self.cohort.cluster, self.cohort.treatment
        if cluster is None:
            return []
        counts = [len(np.unique(cluster[group & (weights > 0)])) for group in (treated, ~treated)]
        if min(counts) >= _FEW_CLUSTERS:
            return []
        return [
            f"There are few clusters: the matched treated lie in {counts[0]:,} and the controls in "
            f"{counts[1]:,}. With under {_FEW_CLUSTERS}, intervals may be too narrow."
        ]


class DesignBased(Clustered):
    """As for a survey with one stage of sampling and no strata."""

    description = of_sum_description = "are design-based, by linearisation"

    def applies(self, comparison: Comparison) -> bool:
        return self.cohort.sample_weight is not None

    def of_sum(self, comparison: Comparison, parts: np.ndarray) -> tuple[float, float]:
        variance, freedom, count = self._sandwich(comparison, parts)
        return variance * count / (count - 1) if count > 1 else np.nan, freedom
