"""Numbers that are not what they seem: codes for missing, codes for categories, repeated units."""

import re

import numpy as np
import pandas as pd
from scipy import stats

_USUAL_CODE = re.compile(r"-[1-9]|-?(9*[6-9]|8+|7+|6+)(\.9+|\.8+)?|-100+")
_MOST_CODES = 3
_MAX_LEVELS = 200
_MIN_GAP_IN_SHARES = 0.05
_FALSE_ALARM_RATE = 1e-4
_MIN_GROUPS = 15


def far_off_values(values: np.ndarray, *, is_outcome: bool) -> list[float]:
    """Repeated values beyond a wide gap at either end, such as -9 or 999.

    In a covariate, only the usual codes count.
    """
    distinct, counts = np.unique(values, return_counts=True)
    found = []
    for ordered, sizes in ((distinct, counts), (distinct[::-1], counts[::-1])):
        for cut in range(min(_MOST_CODES, len(distinct) - 2), 0, -1):
            if sizes[:cut].max() < 3:
                continue
            ends, rest, weights = ordered[:cut], ordered[cut:], sizes[cut:]
            mean = np.average(rest, weights=weights)
            sd = np.sqrt(np.average((rest - mean) ** 2, weights=weights))
            gap, repeats = abs(rest[0] - ends[-1]), sizes[:cut].max()
            is_code = all(_USUAL_CODE.fullmatch(f"{end:.7g}") for end in ends)
            # Spacing that is as wide among the other values is a scale's own, as in doses.
            is_apart = gap > 1.5 * np.abs(np.diff(rest)).max() or gap > np.ptp(rest)
            if is_code and (ends < 0).all() and rest.min() >= 0 and len(rest) > 20:
                is_far = gap > 0.1 * sd and gap >= 5 * np.median(np.diff(distinct))
            elif is_code:
                is_far = is_apart and gap > 2 * sd
            else:
                is_far = is_outcome and is_apart and gap > 3 * sd and len(rest) > 20 and repeats > 4
            is_small_count = (
                len(distinct) < 20 and 0 < ends.min() < 10 and repeats < 0.01 * len(values)
            )
            if is_far and sizes[:cut].sum() < len(values) / 2 and not is_small_count:
                found += ends.tolist()
                break
    return found


def acts_as_categories(values: np.ndarray, treated: np.ndarray, signed: np.ndarray) -> bool:
    """Whether a column of whole numbers is unbalanced, and its share treated zigzags.

    ``signed`` (n,) sums to 1 over the matched treated and to -1 over the matched controls.
    """
    levels, codes = np.unique(values, return_inverse=True)
    if not 3 <= len(levels) <= _MAX_LEVELS or (levels % 1).any():
        return False
    gaps, sizes = np.bincount(codes, signed), np.bincount(codes)
    if np.abs(gaps).sum() / 2 < _MIN_GAP_IN_SHARES:
        return False
    # A real quantity's share treated is a smooth curve, or has a step or two. A code's need not be.
    share = treated.mean()
    rates, weights = np.bincount(codes, treated) / sizes - share, sizes / (share * (1 - share))
    rank = (np.cumsum(sizes) - sizes / 2) / len(codes)
    degree = min(1 + len(levels) // 8, 6)
    smooth = np.polynomial.Polynomial.fit(rank, rates, degree, w=np.sqrt(weights))(rank)
    rough, freedom = weights @ (rates - smooth) ** 2, len(levels) - degree - 1
    explained = weights @ rates**2 - (len(levels) - 1)
    if stats.chi2.sf(rough, freedom) > _FALSE_ALARM_RATE or rough - freedom < 0.35 * explained:
        return False
    steps = np.diff(rates) / np.sqrt(1 / weights[1:] + 1 / weights[:-1])
    turns = np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 2.5])))
    variance = np.maximum(np.bincount(codes, signed**2), sizes / len(codes) * (signed @ signed))
    is_beyond_chance = stats.chi2.sf((gaps**2 / variance).sum(), len(levels) - 1) < 0.01
    return bool(turns and (is_beyond_chance or (turns >= 2 and len(levels) <= 8)))


def repeats_units(groups: np.ndarray, treated: np.ndarray, *, is_named_id: bool) -> bool:
    """Whether rows with one code in ``groups`` (n,), where -1 is none, belong together.

    They do if the column's name says so, or if treatment never differs among them.
    """
    known = groups >= 0
    sizes, n_treated = np.bincount(groups[known]), np.bincount(groups[known], treated[known])
    sizes, n_treated = sizes[sizes > 1], n_treated[sizes > 1]
    if len(sizes) < _MIN_GROUPS or sizes.sum() < len(groups) / 5:
        return False
    share = n_treated.sum() / sizes.sum()
    if is_named_id or not 0 < share < 1:
        return is_named_id
    mixed = np.count_nonzero((n_treated > 0) & (n_treated < sizes))
    expected = (1 - share**sizes - (1 - share) ** sizes).sum()
    # One cut on a number also makes treatment constant, and has its own warning.
    switches = np.count_nonzero(np.diff(pd.Series(n_treated > 0).astype(int)))
    fewest = min(np.count_nonzero(n_treated == 0), np.count_nonzero(n_treated == sizes))
    return bool(fewest >= 5 and mixed < 0.05 * expected and switches > 2)
