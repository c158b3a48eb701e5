"""Many independent runs of a stopping rule on each sentence, side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.errors import warn
from dopgpu.kernels.segments import take
from dopgpu.runtime.caching import LeanPickle
from dopgpu.sampling.samples import Samples, by_sentence, with_source
from dopgpu.sampling.sources import Source
from dopgpu.sampling.stopping.rules import StoppingRule
from dopgpu.sampling.stopping.scan import LAST
from dopgpu.trees.tree import Tree

# Run r takes the samples from number r times this on. So run 0 is the one that `parse` makes with the same seed.
RUN_STRIDE = 2**39

_BYTES_PER_SAMPLE = 128
_GROWTH = 3  # a run that goes on gets one more sample for this many that it has, so few are drawn in vain
_LEAST_ROUND = 2**15  # samples, below which a CPU's round costs more than its samples
_GPU_LEAST_ROUND = 2**21
_MOST_KEYS = 2**20  # of the runs that a CPU takes together, so that they stay in its cache


class Sampler(NamedTuple):
    """What runs need of a distribution over B sentences."""

    # From sorted sentences [W], and from each one's `base` number [W] on, the keys [W, last - first] of its samples.
    keys: Callable[[Tensor, int, int, Tensor], Tensor]
    log_parses: Sequence[float]  # [B] the log of each sentence's number of trees
    memory: int  # in bytes


@dataclass(frozen=True, eq=False)
class StoppingRuns(LeanPickle):
    """R runs of a stopping rule on each of B sentences. One without a parse has 0 samples, and no choice."""

    samples: Tensor  # [B, R] how many each run took
    hit: Tensor  # [B, R] whether it chose a tree that is proved to be the most probable, or ties with that
    capped: Tensor  # [B, R] whether `max_samples` ended it, which voids the rule's guarantee
    proved: Tensor  # [B] whether the sentence's most probable tree is known; if not, no run counts as a hit
    _choices: Samples = field(repr=False)

    @property
    def parsed(self) -> Tensor:
        """[B] whether the sentence has a parse."""
        return self._choices.parsed

    @property
    def tree_index(self) -> Tensor:
        """[B, R] each run's choice, as a row among the distinct trees in the order of `counts`; -1 without a parse."""
        return self._choices.tree_index

    def trees(self) -> list[list[Tree]]:
        """The tree that each run chose."""
        return self._choices.trees()

    def counts(self) -> list[Counter[Tree]]:
        """How many runs chose each tree, from the most to the fewest."""
        return self._choices.counts()

    def log_probs(self) -> Tensor:
        """[B, R] the exact log P(tree | sentence) of each run's choice."""
        return self._choices.log_probs()


class _Chosen(Source):
    """Its sample r of a sentence is the one of another source that run r chose."""

    def __init__(self, source: Source, numbers: Tensor) -> None:
        self._source = source
        self._numbers = numbers  # [B, R]
        self.labels = source.labels
        self.words = source.words
        self.lengths = source.lengths
        self.positions = source.positions
        self.keys_are_trees = source.keys_are_trees

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        return self._source.trees(sentence, self._numbers[sentence, number])

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        return self._source.brackets(sentence, self._numbers[sentence, number])

    def log_probs(self, sentence: Tensor, number: Tensor) -> Tensor:
        return self._source.log_probs(sentence, self._numbers[sentence, number])


def _outcomes(rule: StoppingRule, sampler: Sampler, sentence: Tensor, base: Tensor) -> Tensor:
    """[4, W] for these runs [W], the size, whether it was capped, and the number and the key of the chosen sample."""
    outcomes = sentence.new_zeros(4, len(sentence))
    on_cpu = sentence.device.type == "cpu"
    least_round = _LEAST_ROUND if on_cpu else _GPU_LEAST_ROUND
    most_keys = min(sampler.memory // _BYTES_PER_SAMPLE, _MOST_KEYS if on_cpu else sampler.memory)
    # Runs that are sampled together, and their keys so far.
    waiting = [(torch.arange(len(sentence), device=sentence.device), sentence.new_empty(len(sentence), 0))]
    while waiting:
        running, keys = waiting.pop()
        if not len(running):
            continue
        own_sentence = take(sentence, running)
        distinct, owner = own_sentence.unique_consecutive(return_inverse=True)
        log_parses = [sampler.log_parses[index] for index in distinct.tolist()]
        drawn = keys.shape[1]
        size = drawn + max(drawn // _GROWTH, min(least_round // len(running), 8 * drawn + 64), 4)
        plans = [rule.plan(each, size) for each in log_parses]
        if rule.method in ("fixed", "bem"):  # no run ends before its plan does
            size = max(size, min(plan.last for plan in plans))
        size = min(size, max(plan.last for plan in plans))
        if len(running) > 1 and len(running) * size > most_keys:
            waiting += zip(running.chunk(2), keys.chunk(2), strict=True)
            continue

        own_base = take(base, running)
        keys = torch.cat([keys, sampler.keys(own_sentence, drawn, size, own_base)], 1)
        limits = take(rule.limits(plans, keys.device), owner)
        ends = rule.ends(keys, limits)
        is_clear = rule.is_clear(ends.statistic, limits)
        has_cap = take(owner.new_tensor([plan.reason == "max-samples" for plan in plans]), owner)
        chosen_key = keys.gather(1, ends.winner[:, None])[:, 0]
        outcomes[:, running] = torch.stack([ends.samples, has_cap * ~is_clear, own_base + ends.winner, chosen_key])
        going = (~is_clear & (limits[:, LAST] > size)).nonzero()[:, 0]
        waiting.append((take(running, going), take(keys, going)))
    return outcomes


def stopping_runs(
    rule: StoppingRule, runs: int, sampler: Sampler, first: Samples, best: Sequence[float | None]
) -> StoppingRuns:
    """`first` are any samples of the sampler's, and `best` has the log probability of each proved best tree."""
    parsed = first.parsed
    sentences = parsed.nonzero()[:, 0]
    bases = torch.arange(runs, device=parsed.device) * RUN_STRIDE
    outcomes = _outcomes(rule, sampler, sentences.repeat_interleave(runs), bases.repeat(len(sentences)))
    samples, capped, numbers, keys = (by_sentence(row, parsed, runs) for row in outcomes)
    choices = with_source(replace(first, keys=keys), partial(_Chosen, numbers=numbers))
    log_probs = choices.log_probs()
    tie = 1e-9 if log_probs.dtype == torch.float64 else 5e-4  # as in a proof
    to_reach = log_probs.new_tensor([torch.inf if each is None else each - tie for each in best])
    hit = log_probs >= to_reach[:, None]
    proved = to_reach.isfinite()
    if unproved := len(sentences) - sum(each is not None for each in best):
        warn(f"for {unproved} of {len(best)} sentences no tree is proved to be the best, so no run counts as a hit")
    return StoppingRuns(samples, hit, capped.bool(), proved, choices)
