"""Where runs of samples stop, from one compiled pass over their keys. `rules` does it by tensor operations."""

import math

import numpy as np

from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.sampling.stopping.bod import bod_stop

# The rows of the table of limits, and of the counts that a scan gives.
LAST, LOG_THRESHOLD, PARSES, LOG_PARSES = range(4)
SAMPLES, WINNER, TOP, SECOND = range(4)

_NEGLIGIBLE = 1e-290  # a power of theta below which it counts as 0, as denormal numbers are slow


@subroutine
def _count(keys: Ints, slots: np.ndarray, occurrence: Ints, first: Ints, count: Ints) -> None:
    """For each sample, how often its tree has been drawn, this time included, and that tree's first sample.

    `slots` is room for a hash table, and `count` for a count at each first sample. Keys are hashes already.
    """
    mask = len(slots) - 1
    for place in range(len(slots)):
        slots[place] = len(keys)
    for number in range(len(keys)):
        key = keys[number]
        slot = np.uint64((key >> 32) & mask)
        # An empty slot counts as holding this very sample, which saves a branch on whether its tree is new.
        earliest = min(slots[slot], number)
        while keys[np.uint64(earliest)] != key:
            slot = np.uint64((np.int64(slot) + 1) & mask)
            earliest = min(slots[slot], number)
        slots[slot] = earliest
        count[number] = 0
        count[np.uint64(earliest)] += 1
        first[number] = earliest
        occurrence[number] = count[np.uint64(earliest)]


@subroutine
def _bks_stop(occurrence: Ints, limits: Floats, theta: float, powers: Floats) -> tuple[int, float]:
    """The first sample size at which Z is low enough, or else the last, and log Z there. `powers` are of 1 / theta.

    A sample that raises the top count leaves the rivals' counts as they were, as a set. Any other raises one by one.
    """
    log_theta = math.log(theta)
    threshold = math.exp(limits[LOG_THRESHOLD]) if limits[LOG_THRESHOLD] > -np.inf else -1.0
    share_of_one = 1 / limits[PARSES] if limits[PARSES] else 0.0  # too many to count are all as good as unseen
    top = 0
    second = 0
    seen = 0
    rivals = 0.0  # what those that were seen add to Z
    unseen = np.nan  # what all parses would add if none had been seen; it is worked out only where it matters
    shrink = 1 / theta
    size = 0
    is_clear = False
    while size < len(occurrence) and not is_clear:
        count = occurrence[size]
        size += 1
        seen += count == 1
        if count > top:
            top = count
            rivals = rivals * shrink if rivals > _NEGLIGIBLE else 0.0
            unseen = np.nan
        else:
            second = max(second, count)
            rivals += powers[top - count] * (1 - shrink * (count > 1))
        if rivals <= threshold:
            if np.isnan(unseen):
                unseen = math.exp(limits[LOG_PARSES] - top * log_theta)
            is_clear = rivals + unseen * max(1 - seen * share_of_one, 0.0) <= threshold

    log_rivals = np.log(rivals) if rivals > _NEGLIGIBLE or not second else (second - top) * log_theta
    log_unseen = np.log(max(limits[PARSES] - seen, 0.0)) if limits[PARSES] else limits[LOG_PARSES]
    log_z = np.logaddexp(log_rivals, log_unseen - top * log_theta)
    return size, min(log_z, limits[LOG_THRESHOLD]) if is_clear else log_z


@subroutine
def _leaders(occurrence: Ints, first: Ints) -> tuple[int, int, int]:
    """The first sample of the most frequent tree, its count and the next. Each loop is one of vectors."""
    winner = len(first)
    top = 0
    second = 0
    for number in range(len(occurrence)):
        top = max(top, occurrence[number])
    for number in range(len(occurrence)):
        winner = min(winner, first[number] if occurrence[number] == top else winner)
    for number in range(len(occurrence)):
        second = max(second, occurrence[number] if first[number] != winner else 0)
    return winner, top, second


@kernel
def scan(keys: Ints, limits: Floats, theta: float, bod_error: float) -> tuple[Ints, Floats]:
    """For W runs with `keys` [W, S] and `limits` [W, 4], the counts [4, W] and the statistic [W] where each ends.

    The statistic is Bod's estimate if `bod_error` is above 0, and otherwise log Z.
    """
    runs, size = keys.shape
    counts = np.empty((4, runs), np.int64)
    statistic = np.empty(runs)
    slot_count = 2
    while slot_count < 4 * size:  # a sparse table has few collisions, each of which is a mispredicted branch
        slot_count *= 2
    slots = np.empty(slot_count, np.int32)
    occurrence = np.empty(size, np.int64)
    first = np.empty(size, np.int64)
    count = np.empty(size, np.int64)
    powers = np.ones(size)
    for gap in range(1, size):
        powers[gap] = powers[gap - 1] / theta if powers[gap - 1] > _NEGLIGIBLE else 0.0
    for run in range(runs):
        last = int(min(limits[run, LAST], size))
        _count(keys[run, :last], slots, occurrence, first, count)
        if bod_error > 0:
            samples, statistic[run] = bod_stop(occurrence[:last], bod_error)
        else:
            samples, statistic[run] = _bks_stop(occurrence[:last], limits[run], theta, powers)
        counts[SAMPLES, run] = samples
        counts[WINNER, run], counts[TOP, run], counts[SECOND, run] = _leaders(occurrence[:samples], first)
    return counts, statistic
