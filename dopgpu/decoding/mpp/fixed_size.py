"""The most probable parse from a fixed number of samples."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.kernels.segments import to_device, to_host
from dopgpu.runtime.arrays import Bools, Ints
from dopgpu.sampling.ancestral import Ancestral
from dopgpu.sampling.tally import first_and_count, rank_keys

MOST_CONTENDERS = 16
_DEVIATIONS = 3  # a tree whose count is further than this below the leader's is no contender
TIE = 1e-9  # keeps rounding from deciding between log scores, so that the more frequent tree wins on every back end


class Leaders(NamedTuple):
    """The K most frequent sampled trees of each of P sentences."""

    counts: Ints  # [P, K] falling; 0 where there are fewer
    chosen: Bools  # [P, K] true at the start of each row
    parses: TreeArrays  # the chosen ones


def is_contender(count: Any, most: Any) -> Any:
    """From numbers or arrays: whether a tree's `count` may be behind the leader's by chance."""
    return (most - count) ** 2 <= _DEVIATIONS**2 * (most + count)


def lead(counts: Sequence[int]) -> float:
    """The first of these falling counts over the second."""
    return counts[0] / counts[1] if any(counts[1:2]) else math.inf


def leading_trees(
    parsed: ParsedBatch, sentences: list[int], options: Options, at_least: int = 1, *, contenders: bool = True
) -> Leaders:
    """Of each sentence, the `at_least` most frequent, and the `contenders`, which may be behind the first by chance."""
    source = Ancestral(parsed.chart, options.seed)
    keys = source.keys(parsed.index(sentences), 0, options.samples)
    (leading,) = to_host(rank_keys(keys, max(at_least, MOST_CONTENDERS)))
    first, counts = first_and_count(leading, options.samples)
    chosen = is_contender(counts, counts[:, :1])
    chosen[:, MOST_CONTENDERS if contenders else 0 :] = False
    chosen[:, :at_least] = True
    chosen &= counts > 0
    row, _ = chosen.nonzero()
    sentence, number = to_device(torch.from_numpy(np.stack([np.array(sentences)[row], first[chosen]])), keys.device)
    return Leaders(counts, chosen, source.parses(sentence, number))


def by_sampling(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    """The most frequent tree or, under `rescore`, the most probable of the leading ones (Goodman 2001, section 1.5)."""
    rescore = options.mpp == "rescore"
    counts, chosen, parses = leading_trees(parsed, parsed.with_parse, options, contenders=rescore)
    if rescore:
        table, (log_probs,) = parses.read(parsed.score(parses))
        scores = np.full(chosen.shape, -np.inf)
        scores[chosen] = log_probs
        best_rank = (scores >= scores.max(1, keepdims=True) - TIE).argmax(1)
        sizes = chosen.sum(1)
        best = sizes.cumsum() - sizes + best_rank  # among all the chosen trees
        best_log_probs = log_probs[best].tolist()
    else:
        table, _ = parses.read()
        best = np.arange(len(counts))
        best_log_probs = [None] * len(counts)
    rows = zip(parsed.with_parse, table.trees(best), best_log_probs, counts[:, :2].tolist(), strict=True)
    return {
        sentence: Parse(tree, log_prob=log_prob, samples=options.samples, stopped_by="fixed", ratio=lead(top_two))
        for sentence, tree, log_prob, top_two in rows
    }
