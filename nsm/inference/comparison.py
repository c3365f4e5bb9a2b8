"""Who is compared with whom: one form for pairs, sets and plain weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nsm import scratch
from nsm.matching import Matches


def focal_rows(treated: np.ndarray, estimand: str) -> np.ndarray:
    """(n,) the rows that the estimand is about."""
    return {"att": treated, "atc": ~treated}.get(estimand, treated | ~treated)


@dataclass(frozen=True)
class Comparison:
    """Each focal unit is compared with a weighted set of rows from the other group.

    Attributes:
        treated: (n,) mask.
        focal: (m,) the rows whose effects are averaged.
        set_of: (m,) each focal unit's set.
        shares: (sets, n), each set's weights, which sum to 1.
        weight: (m,) each focal unit's weight in the average, with mean 1.
    """

    treated: np.ndarray
    focal: np.ndarray
    set_of: np.ndarray
    shares: sparse.csr_array
    weight: np.ndarray
    #: Where there are only weights: each row's, and its weight in the population of interest.
    pooled: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(
        cls,
        matches: Matches,
        treated: np.ndarray,
        estimand: str,
        sample_weight: np.ndarray | None = None,
    ) -> "Comparison":
        """With a ``sample_weight`` (n,), which the matches' weights include, only those count."""
        if sample_weight is not None or not (len(matches.unit) or (matches.subclass >= 0).any()):
            target = matches.weights * focal_rows(treated, estimand)
            if estimand == "ate":
                is_focal = (
                    np.bincount(matches.unit, minlength=len(treated))
                    if len(matches.unit)
                    else matches.weights
                )
                target = (is_focal > 0) * (1.0 if sample_weight is None else sample_weight)
            return cls.of_weights(matches.weights, target, treated)
        if len(matches.unit):
            starts = np.flatnonzero(np.diff(matches.unit, prepend=-1))
            shares = sparse.csr_array(
                (matches.weight, matches.match, np.append(starts, len(matches.unit))),
                shape=(len(starts), len(treated)),
                copy=True,  # SciPy sorts the indices in place, which would reorder the pairs
            )
            return cls(
                treated, matches.unit[starts], np.arange(len(starts)), shares, np.ones(len(starts))
            )
        rows = np.flatnonzero(matches.subclass >= 0)
        side = 2 * matches.subclass[rows].astype(np.int64) + treated[rows]
        sizes = np.bincount(side)
        shares = sparse.csr_array((1 / sizes[side], (side, rows)), shape=(len(sizes), len(treated)))
        is_focal = focal_rows(treated, estimand)[rows]
        return cls(treated, rows[is_focal], side[is_focal] ^ 1, shares, np.ones(is_focal.sum()))

    @classmethod
    def of_weights(
        cls, weights: np.ndarray, target: np.ndarray, treated: np.ndarray
    ) -> "Comparison":
        """Each group is one set, so that the estimate is the difference in weighted means.

        ``target`` (n,) weighs the focal units, and is 0 for the others.
        """
        groups, focal = np.stack([~treated, treated]), np.flatnonzero(target)
        shares = groups * weights / (groups @ weights)[:, None]
        # A row that is itself focal lends the other group only what is left of its weight.
        borrowed = (groups @ target)[::-1, None]
        shares = np.where(
            borrowed > 0, (target.sum() * shares - groups * target) / borrowed.clip(1e-300), 0
        )
        weight = target[focal] / target[focal].mean()
        return cls(
            treated, focal, 1 - treated[focal], sparse.csr_array(shares), weight, (weights, target)
        )

    def within(self, rows: np.ndarray) -> "Comparison | None":
        """For the focal units in the mask ``rows`` (n,). None if they have nobody to compare with.

        Pairs and sets keep their matches. Weights balance only whole groups, so both are cut down.
        """
        if self.pooled is None:
            mask = rows[self.focal]
            weight = self.weight[mask] / self.weight[mask].mean()
            return replace(self, focal=self.focal[mask], set_of=self.set_of[mask], weight=weight)
        weights, target = (values * rows for values in self.pooled)
        has_both = weights[self.treated].any() and weights[~self.treated].any()
        return self.of_weights(weights, target, self.treated) if has_both else None

    def influence(self, effects: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Each row's part (n,) in the error of the mean of unit ``effects`` (m,).

        A match's residual counts at its own row, and not at the units that it serves.
        """
        lent, signed = self.usage()[0], np.where(self.treated, residuals, -residuals)
        for group in (self.treated, ~self.treated):
            if total := lent[group].sum():
                signed[group] -= lent[group] @ signed[group] / total
        own = effects - self.matched_mean(signed)
        parts = lent * signed
        parts[self.focal] += self.weight * (own - self.mean(own))
        return parts / len(self.focal)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over the focal units: (m, ...) -> (...)."""
        return (values.T * self.weight).T.mean(axis=0)

    def matched_mean(self, values: np.ndarray) -> np.ndarray:
        """Each focal unit's mean of ``values`` over its set: (n, ...) -> (m, ...)."""
        return (self.shares @ values)[self.set_of]

    def usage(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the sum of the weights that it is given, and the sum of their squares."""
        return self._usage

    @cached_property
    def _usage(self) -> tuple[np.ndarray, np.ndarray]:
        users, squares = (
            np.bincount(self.set_of, self.weight**power, self.shares.shape[0]) for power in (1, 2)
        )
        used = scratch.spill(self.shares.T @ users)
        used_squared = scratch.spill(self.shares.power(2).T @ squares)
        used.flags.writeable = used_squared.flags.writeable = False  # every caller shares them
        return used, used_squared
