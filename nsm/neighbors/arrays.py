"""Small array routines: ranges, runs, sorting, and random numbers that depend only on keys."""

import numpy as np


def ranges(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join ``range(start, start + count)`` for each entry; give each value's entry, and values."""
    entry = np.repeat(np.arange(len(counts)), counts)
    return entry, np.arange(len(entry)) + (starts - (np.cumsum(counts) - counts))[entry]


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """(n,) sizes -> (n + 1,) boundaries."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def run_starts(values: np.ndarray) -> np.ndarray:
    """Mark each value that differs from the one before."""
    starts = np.ones(len(values), bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def singletons(starts: np.ndarray) -> np.ndarray:
    """Given the starts of runs, mark the runs of length one."""
    return starts & np.append(starts[1:], True)


def group_order(codes: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
    """Sort ``order``, by default all positions, stably by their codes, which are not negative.

    NumPy sorts 16-bit keys by radix, several times faster than any wider type.
    """
    for shift in range(0, int(codes.max(initial=0)).bit_length(), 16):
        digits = (codes >> shift).astype(np.uint16)
        if order is None:
            order = np.argsort(digits, kind="stable")
        else:
            order = order[np.argsort(digits[order], kind="stable")]
    return np.arange(len(codes)) if order is None else order


def order_within(codes: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    """The stable order by code and then by value: ``np.lexsort((values, codes))``, but faster."""
    codes = np.zeros(len(values), np.int8) if codes is None else codes
    if len(values) < 512:
        return np.lexsort((values, codes))
    with np.errstate(over="ignore"):
        bits = (values.astype(np.float32) + 0).view(np.int32)
    rounded = (bits ^ ((bits >> 31) | np.int32(-(2**31)))).view(np.uint32)  # sorts like the floats
    order = group_order(codes, group_order(rounded))
    if values.dtype == np.float32:
        return order
    # Mend the runs in which rounding hid a difference.
    values, starts = values[order], run_starts(rounded[order]) | run_starts(codes[order])
    wrong = (values[1:] < values[:-1]) & ~starts[1:]
    if wrong.any():
        run = np.cumsum(starts)
        is_wrong = np.zeros(run[-1] + 1, bool)
        is_wrong[run[1:][wrong]] = True
        places = np.flatnonzero(is_wrong[run])
        order[places] = order[places[np.lexsort((values[places], run[places]))]]
    return order


def bisect(
    values: np.ndarray, start: np.ndarray, stop: np.ndarray, origin: np.ndarray, limit: float
) -> np.ndarray:
    """In each sorted ``values[start:stop]``, find the first with ``value - origin >= limit``."""
    position = start.copy()
    for power in reversed(range(int((stop - start).max(initial=0)).bit_length())):
        ahead = position + (1 << power)
        short = (ahead <= stop) & (values.take(ahead - 1, mode="clip") - origin < limit)
        position += short.astype(np.int64) << power
    return position


def splitmix64(keys: np.ndarray, seed: np.ndarray | int) -> np.ndarray:
    """Uniform 64-bit numbers from integer keys and a seed (SplitMix64's output function)."""
    mixed = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed += np.asarray(seed).astype(np.uint64)
    mixed ^= mixed >> np.uint64(30)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(27)
    mixed *= np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def uniform(keys: np.ndarray, seed: np.ndarray | int) -> np.ndarray:
    """Like ``splitmix64``, but strictly between 0 and 1."""
    return ((splitmix64(keys, seed) >> np.uint64(12)).astype(np.int64) + 0.5) * 2.0**-52


def hash_seed(seed: int) -> int:
    """A 64-bit hash of the seed, so that consecutive seeds share no draws."""
    return int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
