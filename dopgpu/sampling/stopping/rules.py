"""When to stop sampling and take the most frequent tree; Chappelier and Rajman (2001), section 2.5.

The rules see only a hash of each sampled tree and the number of parses K. Samples may arrive in blocks of any size:
the answer is always the one that a check after every single sample would give.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast, get_args

import numpy as np
import torch
from torch import Tensor

from dopgpu.arguments import (
    DEFAULT_ERROR,
    DEFAULT_MAX_SAMPLES,
    DEFAULT_THETA,
    check_choice,
    check_error,
    check_samples,
    check_theta,
    check_whole,
)
from dopgpu.errors import DopError
from dopgpu.kernels import segments
from dopgpu.kernels.segments import to_device, to_host
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.devices import widest_float
from dopgpu.sampling.stopping.bem import bem_size_within
from dopgpu.sampling.stopping.bkst import bks_log_threshold, plan_truncation
from dopgpu.sampling.stopping.scan import LAST, LOG_PARSES, LOG_THRESHOLD, PARSES, scan

Method = Literal["fixed", "bod", "bem", "bks", "bkst"]
StoppedBy = Literal["fixed", "bod", "bem", "bks", "max-samples", "single-parse"]

FIRST_BLOCK = 64
_LOG_SINGLE_PARSE = math.log(1.5)  # log K arrives rounded
_LOG_LARGEST_EXACT_COUNT = 53 * math.log(2)


@dataclass(frozen=True)
class Stop:
    """Where a run ended, and what the samples up to there say.

    Attributes:
        samples: How many samples the run used.
        stopped_by: The condition that ended it.
        winner: The index of the first sample of the most frequent tree; a tie goes to the tree seen first.
        error_bound: The rule's ``error`` if the BEM size ended the run. Bod's estimate under his method, or None if
            that is 1 or more. Otherwise the BKS bound Z / (1 + Z).
        ratio: The top count over the second count; infinite if only one tree was seen.
    """

    samples: int
    stopped_by: StoppedBy
    winner: int
    error_bound: float | None
    ratio: float


class Plan(NamedTuple):
    """What a rule makes of a sentence's number of parses."""

    log_parses: float
    last: int  # the size at which the run ends whatever was drawn
    reason: StoppedBy  # why it does
    log_threshold: float  # of Z, at which it ends before that


class Ends(NamedTuple):
    """Where each of W runs ends."""

    statistic: Tensor  # [W] Bod's estimate, or log Z
    samples: Tensor  # [W]
    winner: Tensor  # [W] the first sample of the most frequent tree
    top: Tensor  # [W] its count
    second: Tensor  # [W] and the next


@dataclass(frozen=True)
class StoppingRule:
    """A rule for ending a run of samples.

    If the best parse is at least ``theta`` times as probable as the next, ``bem``, ``bks`` and ``bkst`` miss it with
    probability at most ``error``, unless ``max_samples`` ends the run first. ``bod`` promises nothing.

    Attributes:
        method: ``fixed`` takes ``max_samples`` samples, ``bem`` a number that depends on K alone. ``bod`` and ``bks``
            go on until the lead is clear. ``bkst`` is ``bks`` with a last size; see `bkst`.
        theta: The assumed least ratio between the probabilities of the two best parses.
        error: The accepted probability of picking another parse than the best.
        max_samples: No run is longer.
        count_unseen: Whether Z sums over all K parses. Without the unseen ones BKS stops sooner, and promises nothing.
    """

    method: Method
    theta: float = DEFAULT_THETA
    error: float = DEFAULT_ERROR
    max_samples: int = DEFAULT_MAX_SAMPLES
    count_unseen: bool = True

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise DopError(f"unknown stopping rule {self.method!r}; choose from {', '.join(get_args(Method))}")
        check_theta(self.theta)
        check_error(self.error)
        check_whole("max_samples", self.max_samples, 1)

    def plan(self, log_parses: float, needed: float = math.inf) -> Plan:
        """For a sentence with `exp(log_parses)` distinct parses. It holds for the first `needed` samples at least."""
        _check_log_parses(log_parses)
        if log_parses < _LOG_SINGLE_PARSE:
            return Plan(log_parses, 1, "single-parse", -math.inf)
        error = self.error
        size = math.inf
        if self.method == "bkst":
            error, size = plan_truncation(log_parses, self.theta, self.error, self.max_samples, needed)
        elif self.method == "bem":
            size = bem_size_within(log_parses, self.theta, self.error, self.max_samples)
        threshold = bks_log_threshold(error) if self.method in ("bks", "bkst") else -math.inf
        if size <= self.max_samples:
            return Plan(log_parses, int(size), "bem", threshold)
        return Plan(log_parses, self.max_samples, "fixed" if self.method == "fixed" else "max-samples", threshold)

    def wanted(self, drawn: int, log_parses: float) -> int:
        """How many samples to have in all after the next block, when ``drawn`` were not enough."""
        last = self.plan(log_parses, drawn).last
        if self.method in ("fixed", "bem"):
            return last
        first_block = FIRST_BLOCK
        if self.method != "bod" and self.count_unseen:
            # Even a unanimous sample needs this many to outweigh the unseen parses.
            unanimous = (log_parses - bks_log_threshold(self.error)) / math.log(self.theta)
            first_block = max(first_block, math.ceil(min(2 * unanimous, last)))
        return min(last, max(first_block, 2 * drawn))

    def apply(self, keys: Ints, log_parses: float) -> Stop | None:
        """`stops` for one sentence, with ``keys`` of shape (samples,)."""
        plan = self.plan(log_parses, 0)
        return self.stops(torch.from_numpy(keys)[None], [plan])[0] if len(keys) else None

    def stops(self, keys: Tensor, plans: Sequence[Plan]) -> list[Stop | None]:
        """Where each of B runs stops, or None if it needs more samples. `keys` [B, S] hash the trees as drawn."""
        statistic, *counts = to_host(*self.ends(keys, self.limits(plans, keys.device)))
        statistics = statistic.tolist()
        columns = [column.tolist() for column in counts]
        plans = [self.plan(plan.log_parses, size) for plan, size in zip(plans, columns[0], strict=True)]
        if any(plan.last < size for plan, size in zip(plans, columns[0], strict=True)):  # it was not planned that far
            return self.stops(keys, plans)
        return list(map(self._stop, plans, statistics, *columns))

    def limits(self, plans: Sequence[Plan], device: torch.device) -> Tensor:
        """[len(plans), 4] the plans as numbers, in the columns that `scan` names."""
        rows = [(plan.last, plan.log_threshold, *_parses(plan.log_parses, self.count_unseen)) for plan in plans]
        return to_device(torch.from_numpy(np.array(rows, np.float64)).to(widest_float(device)), device)

    def ends(self, keys: Tensor, limits: Tensor) -> Ends:
        """Of W runs with `keys` [W, S] and `limits` [W, 4]. One that needs more samples ends at the last of these."""
        if segments.is_on_host(keys) or self.method == "bod":  # his estimate is no running sum
            on_host = keys.cpu().contiguous().numpy(), limits.cpu().double().numpy()
            counts, statistic = scan(*on_host, float(self.theta), float(self.error) if self.method == "bod" else 0.0)
            statistics = to_device(torch.from_numpy(statistic).to(limits.dtype), keys.device)
            return Ends(statistics, *to_device(torch.from_numpy(counts), keys.device))
        occurrence, first = _occurrences(keys)
        place = torch.arange(keys.shape[1], device=keys.device)
        log_z = _log_z(occurrence, limits[:, PARSES, None], limits[:, LOG_PARSES, None], self.theta)
        is_over = (log_z <= limits[:, LOG_THRESHOLD, None]) | (place + 1 >= limits[:, LAST, None])
        samples = torch.where(is_over, place + 1, len(place)).amin(1)
        leaders = _leaders(occurrence * (place < samples[:, None]), first)
        return Ends(log_z.gather(1, samples[:, None] - 1)[:, 0], samples, *leaders)

    def is_clear(self, statistic: Tensor, limits: Tensor) -> Tensor:
        """[W] whether the lead is great enough to stop."""
        return statistic <= (self.error if self.method == "bod" else limits[:, LOG_THRESHOLD])

    def _stop(self, plan: Plan, statistic: float, samples: int, winner: int, top: int, second: int) -> Stop | None:
        """`statistic` is Bod's estimate, or log Z, after the last of the `samples`."""
        reason = plan.reason
        bound: float | None
        if reason == "single-parse":
            bound = 0.0
        elif self.method == "bod":
            reason = "bod" if statistic <= self.error else reason
            bound = statistic if statistic < 1 else None
        elif statistic <= plan.log_threshold:
            reason = "bks"
            bound = min(_bks_bound(statistic), self.error)
        else:
            bound = self.error if reason == "bem" else _bks_bound(statistic)
        if reason == plan.reason and samples < plan.last:
            return None
        return Stop(samples, reason, winner, bound, top / second if second else math.inf)


def named_rule(
    name: str, theta: float, error: float, max_samples: int, count_unseen: bool, samples: int
) -> StoppingRule:
    """By its name among the values of the option `mpp`."""
    check_choice("rule", name, ("bkst", "bks", "bem", "bod", "frequency"))
    check_samples(samples)
    if name == "frequency":
        return StoppingRule("fixed", theta, error, samples)
    return StoppingRule(cast(Method, name), theta, error, max_samples, count_unseen)


def bks_trace(keys: Ints, log_parses: float, theta: float, count_unseen: bool = True) -> Floats:
    """The BKS statistic Z after each sample, shape (samples,) like ``keys``; infinite where it exceeds a float."""
    _check_log_parses(log_parses)
    check_theta(theta)
    occurrence, _ = _occurrences(torch.from_numpy(keys)[None])
    parses, log_all = occurrence.new_tensor(_parses(log_parses, count_unseen), dtype=torch.float64)
    (log_z,) = _log_z(occurrence, parses, log_all, theta)
    return log_z.exp().numpy()


def _check_log_parses(log_parses: float) -> None:
    if not log_parses > -_LOG_SINGLE_PARSE:
        raise DopError(f"a stopping rule needs at least one parse, but the log of their number is {log_parses}")


def _occurrences(keys: Tensor) -> tuple[Tensor, Tensor]:
    """[B, S] for each sample, how often its tree has been drawn, this time included, and that tree's first sample."""
    grouped, order = keys.sort(dim=1, stable=True)
    place = torch.arange(keys.shape[1], device=keys.device)
    run_start = (place * (grouped != grouped.roll(1, 1))).cummax(1).values
    occurrence = grouped.scatter(1, order, place + 1 - run_start)
    first = grouped.scatter_(1, order, order.gather(1, run_start))
    return occurrence, first


def _leaders(occurrence: Tensor, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """[B] the first sample of the most frequent tree, its count and the next. Samples that do not count have 0."""
    top = occurrence.amax(1)
    winner = first.masked_fill(occurrence < top[:, None], first.shape[1]).amin(1)
    return winner, top, occurrence.masked_fill(first == winner[:, None], 0).amax(1)


def _parses(log_parses: float, count_unseen: bool) -> tuple[float, float]:
    """The number of parses that Z sums over, or 0 if a float cannot count them, and its log."""
    # An observed-only Z would be 0 after the first sample, so until a rival is seen it counts one as unseen.
    log_all = log_parses if count_unseen else min(log_parses, math.log(2))
    if log_all > _LOG_LARGEST_EXACT_COUNT:
        return 0.0, log_all
    parses = round(math.exp(log_all))
    return parses, math.log(parses)


def _log_z(occurrence: Tensor, parses: Tensor, log_all: Tensor, theta: float) -> Tensor:
    """[B, S] the log of Z, the sum over rivals of theta^(count - top count), after each sample. `_parses` gives [B, 1].

    A sample that raises the top count leaves the rivals' counts as they were, as a set. Any other raises one of them
    by one. So the sum of theta^count over rivals is a running sum of positive terms, and nothing cancels.
    """
    log_theta = math.log(theta)
    count = occurrence.to(widest_float(occurrence.device))
    top = count.cummax(1).values
    is_new = count == 1
    log_growth = (count * log_theta + (math.log(theta - 1) - log_theta)).masked_fill_(is_new, log_theta)
    raises_top = top > torch.nn.functional.pad(top[:, :-1], (1, 0))
    log_seen_rivals = log_growth.masked_fill_(raises_top, -math.inf).logcumsumexp(1)

    unseen = (parses - is_new.cumsum(1)).clamp_(min=0)  # unary cycles can give more trees than K counts
    return torch.logaddexp(log_seen_rivals, torch.where(parses > 0, unseen.log_(), log_all)).sub_(top * log_theta)


def _bks_bound(log_z: float) -> float:
    """Z / (1 + Z), without overflow."""
    return math.exp(-np.logaddexp(0.0, -log_z))
