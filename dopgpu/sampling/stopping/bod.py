"""Bod's estimate of the probability that the most frequent parse is not the best; Chappelier and Rajman, section 2.5.

It is the sum over rivals i of (1 - (sqrt f_1 - sqrt f_i)^2)^n. That is a bound for the true probabilities, but
with observed relative frequencies f in their place it guarantees nothing.
"""

import math

import numpy as np

from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel


@kernel
def bod_stop(occurrence: Ints, error: float) -> tuple[int, float]:
    """The first sample size whose estimate is at most ``error``, or else the last, and the estimate there.

    ``occurrence``, shape (samples,), says for each sample how often its tree has been drawn, this time included.
    """
    trees_with_count = np.zeros(len(occurrence) + 1, dtype=np.int64)
    top = 0
    second = 0
    estimate = 1.0
    for size in range(1, len(occurrence) + 1):
        count = occurrence[size - 1]
        if count > top:
            top = count
        else:  # only rivals are tallied; a tied one that takes the lead just swaps places with the leader
            trees_with_count[count - 1] -= 1
            trees_with_count[count] += 1
            second = max(second, count)

        # With no rival yet the sum is empty and would stop every run at once, so suppose that one is drawn next.
        estimate = 0.0 if second else (2 * math.sqrt(size) / (size + 1)) ** size
        for rival in range(second, 0, -1):
            estimate += trees_with_count[rival] * (1 - (math.sqrt(top) - math.sqrt(rival)) ** 2 / size) ** size
            if estimate > error and size < len(occurrence):
                break
        if estimate <= error:
            return size, estimate
    return len(occurrence), estimate
