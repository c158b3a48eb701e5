"""The fixed sample size of Bechhofer, Elmaghraby and Morse (BEM); Chappelier and Rajman (2001), section 2.5.1.

If the best of K parses is at least ``theta`` times as probable as the next, picking the most frequent one errs most
often at the *least favourable configuration*, where the K - 1 rivals are equally probable and the best parse is
exactly ``theta`` times as probable as each. All probabilities here are taken there, with ties broken at random.
"""

import math
from functools import lru_cache
from numbers import Integral

import numpy as np
import scipy
from numpy.typing import NDArray

from dopgpu.arguments import check_error, check_theta
from dopgpu.errors import DopError
from dopgpu.runtime.arrays import Floats, Ints

# Sizes are exact within these three limits: the first two bound the time, the third stays clear of rounding.
EXACT_MAX_PARSES = 1000
EXACT_MAX_SIZE = 20_000
EXACT_MIN_ERROR = 1e-6

LARGEST_SIZE = 2**62
_ROUNDING = 1e-10
# Past this expected count the normal approximation is accurate, and a sum over all counts would be slow.
_LARGEST_SUMMED_COUNT = 1e7


def bem_sample_size(parses: int, theta: float, error: float) -> float:
    """The smallest sample whose most frequent parse is the best with probability at least ``1 - error``.

    An int, or ``math.inf`` above ``LARGEST_SIZE``. Past the ``EXACT_`` limits it may be larger than needed.
    """
    if not isinstance(parses, Integral) or parses < 1:
        raise DopError(f"the number of parses must be a whole number of at least 1, not {parses!r}")
    check_theta(theta)
    check_error(error)
    return bem_size_within(math.log(parses), theta, error, LARGEST_SIZE)


def bem_size_within(log_parses: float, theta: float, error: float, cap: int) -> float:
    """The BEM size for ``exp(log_parses)`` parses, or ``math.inf`` if it exceeds ``cap``; fast if far above it."""
    # The best parse must at least be drawn, which has probability below size * theta / K.
    if log_parses + math.log1p(-error) - math.log(theta) > math.log(cap) or log_parses > 700:
        return math.inf
    parses = round(math.exp(log_parses))
    if (parses - 1) / (theta + parses - 1) <= error:
        return 1
    if _fano_lower_bound(parses, theta, error) > cap:
        return math.inf
    size = _size(parses, theta, error)
    return size if size <= cap else math.inf


def bem_size_bounds(log_parses: float, theta: float, error: float) -> tuple[float, float]:
    """Sizes that the BEM size lies between, for a few microseconds; that size itself can take many milliseconds."""
    parses = round(math.exp(log_parses))
    if (parses - 1) / (theta + parses - 1) <= error:
        return 1, 1
    # Chernoff's bound for each rival, doubled, as the sizes beyond the ``EXACT_`` limits may be larger than needed.
    gap = (math.sqrt(theta) - 1) ** 2 / (theta + parses - 1)
    upper = 2 * (math.log(parses - 1) - math.log(error)) / gap + 10 if gap else math.inf
    return _fano_lower_bound(parses, theta, error), upper


def _fano_lower_bound(parses: int, theta: float, error: float) -> float:
    """No method can name the best parse from fewer samples: the nats needed over the nats in one sample."""
    theta = max(theta, 1.001)  # avoids cancellation below; a larger theta only lowers the bound
    needed = (1 - error) * math.log((1 - error) * parses) + error * (math.log(error) - math.log1p(-1 / parses))
    per_sample = math.log(theta) * (theta / (theta + parses - 1)) - math.log1p((theta - 1) / parses)
    return needed / per_sample


@lru_cache(maxsize=4096)
def _size(parses: int, theta: float, error: float) -> int:
    size = _approximate_size(parses, theta, error)
    if parses <= EXACT_MAX_PARSES and size <= EXACT_MAX_SIZE and error >= EXACT_MIN_ERROR:
        return _exact_size(parses, theta, error, guess=size)
    return size


def _exact_size(parses: int, theta: float, error: float, guess: int) -> int:
    """Slide a window of sizes from ``guess`` until it holds the first that is large enough."""
    while True:
        sizes, errors = exact_errors_near(parses, theta, guess)
        enough = errors <= error + _ROUNDING
        if not enough.any():
            guess = int(sizes[-1])
        elif enough[0] and sizes[0] > 1:
            guess = int(sizes[0])
        else:
            return int(sizes[enough.argmax()])


def exact_errors_near(parses: int, theta: float, size: int) -> tuple[Ints, Floats]:
    """Consecutive sample sizes around ``size``, and the error probability at each; both of shape (window,).

    If the sample size is Poisson, the counts are independent. Let A and B be the generating functions of one rival's
    count, cut off at m and at m - 1. The best parse, drawn m times, then beats the rivals and wins any tie with
    generating function (A^K - B^K) / (K (A - B)). A Fourier transform reads off the coefficient of each total,
    and dividing by that total's Poisson probability fixes the sample size again.
    """
    rival_mean = size / (theta + parses - 1)
    best_mean = theta * rival_mean
    counts = np.arange(_likely_counts(rival_mean)[0], _likely_counts(best_mean)[-1] + 1)
    points = 2 * math.ceil(6 * math.sqrt(size) + 20)  # totals this far apart alias, and are too rare to matter
    roots_of_unity = np.exp(-2j * np.pi * np.arange(points) / points)
    powers = roots_of_unity[np.outer(counts, np.arange(points // 2 + 1)) % points]  # (counts, frequencies)

    rival_equal = _poisson(counts, rival_mean)[:, None] * powers
    rival_at_most = rival_equal.cumsum(axis=0)
    wins = _power_quotient(rival_at_most, rival_at_most - rival_equal, parses) / parses
    joint = np.fft.irfft((_poisson(counts, best_mean)[:, None] * powers * wins).sum(axis=0), points)

    reach = math.ceil(3 * math.sqrt(size))
    sizes = np.arange(max(1, size - reach), size + reach + 1)
    return sizes, 1 - joint[sizes % points] / _poisson(sizes, size)


def _power_quotient(a: NDArray[np.complex128], b: NDArray[np.complex128], exponent: int) -> NDArray[np.complex128]:
    """Elementwise (a^exponent - b^exponent) / (a - b) by repeated squaring, which is stable where a is close to b."""
    quotient = np.ones_like(a)
    a_power = a
    b_power = b
    for bit in f"{exponent:b}"[1:]:
        quotient = quotient * (a_power + b_power)
        a_power = a_power * a_power
        b_power = b_power * b_power
        if bit == "1":
            quotient = quotient * a + b_power
            a_power = a_power * a
            b_power = b_power * b
    return quotient


def _approximate_size(parses: int, theta: float, error: float) -> int:
    """The normal approximation, raised where it is too small, as it is when counts are low or ``error`` is tiny."""
    size = max(1, math.ceil(_normal_size(parses, theta, error)))
    if size * (theta / (theta + parses - 1)) > _LARGEST_SUMMED_COUNT:
        return math.ceil(1.01 * size)
    while _poisson_error(parses, theta, size) > error:
        size = math.ceil(1.01 * size)
    return size


def _normal_size(parses: int, theta: float, error: float) -> float:
    """Chappelier and Rajman, footnote 15: after the arcsine transform, counts are normal with equal variances."""
    total = theta + parses - 1
    angle = math.atan(math.sqrt(theta / (parses - 1))) - math.asin(math.sqrt(1 / total))
    anticorrelation = math.sqrt(theta / (total - 1) / (parses - 1))

    # Gupta's tabulated constant: the lead at which one standard normal beats K - 1 others often enough.
    step = 0.1
    noise = np.arange(-40, 10, step)  # (grid,); the far left tail is where tiny errors come from
    weights = step * np.exp(-(noise**2) / 2) / math.sqrt(2 * math.pi)
    too_small = 0.0
    lead = 128.0
    for _ in range(30):
        middle = (too_small + lead) / 2
        log_wins = float(parses - 1) * np.maximum(scipy.special.log_ndtr(noise + middle), -1000)
        if -weights @ np.expm1(log_wins) > error:
            too_small = middle
        else:
            lead = middle
    return min(lead**2 * (1 + anticorrelation) / max(4 * angle**2, 1e-300), 2.0 * LARGEST_SIZE)


def _poisson_error(parses: int, theta: float, size: int) -> float:
    """The error when the sample size is Poisson with mean ``size``.

    The error falls ever more slowly as a sample grows, so a random size does worse than a fixed one. Counting each
    tied rival as half a defeat overstates the error too.
    """
    rival_mean = size / (theta + parses - 1)
    counts = _likely_counts(theta * rival_mean, deviations=40)
    beaten_by_one = scipy.special.pdtrc(counts, rival_mean) + _poisson(counts, rival_mean) / 2
    beaten = -np.expm1(float(parses - 1) * np.log1p(-np.minimum(beaten_by_one, 1 - 1e-16)))
    return float(_poisson(counts, theta * rival_mean) @ beaten)


def _likely_counts(mean: float, deviations: int = 8) -> Ints:
    """The consecutive values, shape (counts,), outside which a Poisson variable has no weight to speak of."""
    spread = deviations * math.sqrt(mean) + 20
    return np.arange(max(0, math.floor(mean - spread)), math.ceil(mean + spread))


def _poisson(counts: Ints, mean: float) -> Floats:
    """The Poisson probability of each count; shape (counts,)."""
    return np.exp(scipy.special.xlogy(counts, mean) - mean - scipy.special.gammaln(counts + 1))
