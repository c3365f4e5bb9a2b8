"""One group's weighted cumulative incidence: Aalen and Johansen's, or one less Kaplan and Meier's.

Errors come from the infinitesimal jackknife, in time and memory that are linear after a sort.
"""

import numpy as np


def _reverse_sum(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1])[::-1]


class Incidence:
    """``status`` (n,) is 0 if censored, 1 for the event and 2 for a competing one.

    Attributes:
        times: (t,) the distinct times, ascending.
        risk: (t,) the chance of the event by each.
        at_risk: (t,) the weight still followed just before each.
    """

    def __init__(self, time: np.ndarray, status: np.ndarray, weight: np.ndarray) -> None:
        self.times, self._slot = np.unique(time, return_inverse=True)
        self._status, self._weight = status, weight
        self.at_risk = _reverse_sum(np.bincount(self._slot, weight))
        self.events = np.bincount(self._slot, weight * (status == 1))
        self._hazard = (np.bincount(self._slot, weight * (status > 0)) / self.at_risk).clip(max=1)
        self.event_free = np.cumprod(1 - self._hazard)
        self._free_before = np.r_[1, self.event_free[:-1]]
        self.risk = np.cumsum(self._free_before * self.events / self.at_risk)
        left = self.at_risk * (1 - self._hazard)
        self._per_left = np.divide(1, left, out=np.zeros(len(left)), where=self._hazard < 1 - 1e-12)

    def risk_at(self, horizon: float) -> tuple[float, np.ndarray]:
        """The risk, and each row's weighted part (n,) in its error."""
        reached = self.times <= horizon
        risk = float(self.risk[reached][-1]) if reached.any() else 0.0
        return risk, self._weight * self._terms(reached, -(risk - self.risk) * reached)[0]

    def time_lost(self, horizon: float) -> tuple[float, np.ndarray]:
        """The area under the risk up to ``horizon``, and each row's part in its error."""
        remaining = (horizon - self.times).clip(0)
        areas = _reverse_sum(self.risk * -np.diff(remaining, append=0))
        parts = self._terms(remaining, self.risk * remaining - areas)[0]
        return float(areas[0]), self._weight * parts

    def _terms(self, on_event: np.ndarray, on_exit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sums over time of the martingale increments of the event and of any exit, so weighted.

        Returns each row's whole sum (n,), and that of a row still at risk after each time (t,).
        """
        on_event, on_exit = on_event * self._free_before / self.at_risk, on_exit * self._per_left
        expected = np.cumsum(on_event * self.events / self.at_risk + on_exit * self._hazard)
        own = on_event[self._slot] * (self._status == 1) + on_exit[self._slot] * (self._status > 0)
        return own - expected[self._slot], -expected

    def standard_errors(self, cluster: np.ndarray | None) -> np.ndarray:
        """Of ``risk``, (t,), where only the rows of one ``cluster`` (n,) depend on each other."""
        ones = np.ones(len(self.times))
        (p, p_waiting), (q, q_waiting) = self._terms(ones, self.risk), self._terms(0 * ones, ones)
        # At time t a cluster's part is state @ factors[t]; its state changes only as a row leaves.
        factors = np.array([ones, -self.risk, p_waiting - self.risk * q_waiting])
        cluster = np.arange(len(p)) if cluster is None else cluster
        order = np.lexsort((self._slot, cluster))
        steps = (np.array([p, q, -np.ones(len(p))]) * self._weight)[:, order]
        starts = np.flatnonzero(np.diff(cluster[order], prepend=-1))
        sizes = np.diff(starts, append=len(order))
        totals = np.add.reduceat(self._weight[order], starts)
        after = np.cumsum(steps, axis=1)
        after -= np.repeat(after[:, starts] - steps[:, starts], sizes, axis=1)
        after[2] += np.repeat(totals, sizes)
        before, variance = after - steps, factors[2] ** 2 * (totals @ totals)
        for i, j in zip(*np.triu_indices(3), strict=True):
            change = np.bincount(self._slot[order], after[i] * after[j] - before[i] * before[j])
            variance += (1 + (i != j)) * factors[i] * factors[j] * np.cumsum(change)
        return np.sqrt(variance.clip(0))
