"""Where to truncate the sequential BKS rule so that it keeps its promise.

Chappelier and Rajman (2001), section 2.5.1, truncate at the BEM size. That size uses up the allowed error on its own,
and stopping some runs earlier only adds to it: with 3 parses and theta 2, a promise of 5% becomes 6.2%. So:

- With few parses, BKS keeps the whole error, and the run is truncated at the first size at which the exact error of
  the combined rule, at the least favourable configuration, is small enough.
- Otherwise the error is split between the two rules, and the union bound gives the promise.
- If the sample cap comes before the truncation, nothing is truncated, and BKS keeps the whole error.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dopgpu.sampling.stopping.bem import LARGEST_SIZE, bem_size_bounds, bem_size_within

# Nearly every run ends by BKS, so BKS gets most of a split error.
BEM_SHARE = 0.1
EXACT_MAX_PARSES = 4

# The exact search is limited by states visited, not by time, so that every machine finds the same plan.
_STATE_BUDGET = 500_000
_STATES_PER_STEP = 400  # the fixed cost of a step
_NEGLIGIBLE_SHARE = 1e-8


class Truncation(NamedTuple):
    """The error that the BKS rule runs with, and the sample size that ends the run (``math.inf`` for none)."""

    bks_error: float
    size: float


def bks_log_threshold(error: float) -> float:
    """BKS stops once log Z is at most this. The slack keeps rounding from deciding when Z hits it exactly."""
    return math.log(error) - math.log1p(-error) + 1e-9


def plan_truncation(log_parses: float, theta: float, error: float, cap: int, needed: float = math.inf) -> Truncation:
    """The BKST rule for ``exp(log_parses)`` parses, at least two, when at most ``cap`` samples may be drawn.

    Most runs end long before their truncation, so a size beyond the `needed` samples may be given as ``math.inf``.
    """
    untruncated = Truncation(error, math.inf)
    if log_parses < math.log(EXACT_MAX_PARSES + 0.5):
        size = _exact_truncation(round(math.exp(log_parses)), theta, error)
        if size is not None:
            return Truncation(error, size) if size <= cap else untruncated
    if log_parses < math.log(cap):
        lower, upper = bem_size_bounds(log_parses, theta, BEM_SHARE * error)
        if needed < lower and upper <= cap:
            return Truncation((1 - BEM_SHARE) * error, math.inf)
    split_size = bem_size_within(log_parses, theta, BEM_SHARE * error, cap)
    return Truncation((1 - BEM_SHARE) * error, split_size) if split_size <= cap else untruncated


@lru_cache(maxsize=1024)
def _exact_truncation(parses: int, theta: float, error: float) -> int | None:
    """The first truncation that errs rarely enough; None if it is too slow to find, or later than a split error's.

    If any parse is equally likely to be the best, the sorted gaps between the top count and all counts form a Markov
    chain. Parse i is the best with probability theta^-gap_i / (1 + Z), so a run that ends errs with Z / (1 + Z).
    """
    latest = bem_size_within(math.log(parses), theta, BEM_SHARE * error, LARGEST_SIZE)
    threshold = math.exp(bks_log_threshold(error))
    gaps = np.zeros((1, parses), dtype=np.int64)  # (states, parses), ascending, so the leader's 0 comes first
    mass: np.ndarray = np.ones(1)  # (states,): the probability of being there, not yet stopped
    ended_wrong = 0.0
    visited = 0
    size = 0
    while size < latest and visited < _STATE_BUDGET and len(mass):
        size += 1
        odds = theta ** -gaps.astype(np.float64)
        draw = (1 + (theta - 1) * (odds / odds.sum(axis=1, keepdims=True))) / (theta + parses - 1)
        successors = np.sort((gaps[:, None, :] - np.eye(parses, dtype=np.int64)).reshape(-1, parses), axis=1)
        successors = successors - successors[:, :1]
        codes = np.ravel_multi_index(tuple(successors.T), tuple(successors.max(axis=0) + 1))
        _, first, state = np.unique(codes, return_index=True, return_inverse=True)
        gaps = successors[first]
        mass = np.bincount(state, (mass[:, None] * draw).ravel())
        visited += len(successors) + _STATES_PER_STEP

        z = (theta ** -gaps[:, 1:].astype(np.float64)).sum(axis=1)
        wrong = mass * z / (1 + z)
        if ended_wrong + wrong.sum() <= error * (1 + 1e-12):
            return size
        stopped = z <= threshold
        dropped = ~stopped & (mass < _NEGLIGIBLE_SHARE * error)  # counted as wrong, to stay on the safe side
        ended_wrong += wrong[stopped].sum() + mass[dropped].sum()
        running = ~(stopped | dropped)
        gaps = gaps[running]
        mass = mass[running]
    return None
