"""The most probable parse from a fixed number of samples."""

import math
from typing import NamedTuple

import numpy as np
import torch

from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse, parse_of
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.kernels.segments import to_host
from dopgpu.runtime.arrays import Bools, Ints
from dopgpu.sampling.ancestral import Ancestral
from dopgpu.sampling.tally import first_and_count, standings

_MOST_CONTENDERS = 16
_DEVIATIONS = 3  # a tree whose count is further than this below the leader's is no contender


class Leaders(NamedTuple):
    """The K most frequent sampled trees of each of P sentences."""

    counts: Ints  # [P, K] falling; 0 where there are fewer
    chosen: Bools  # [P, K] true at the start of each row
    parses: TreeArrays  # the chosen ones


def leading_trees(
    parsed: ParsedBatch, sentences: list[int], options: Options, at_least: int = 1, *, contenders: bool = True
) -> Leaders:
    """Of each sentence, the `at_least` most frequent, and the `contenders`, which may be behind the first by chance."""
    source = Ancestral(parsed.chart, options.seed)
    keys = source.keys(parsed.index(sentences), 0, options.samples)
    first, counts = first_and_count(to_host(standings(keys, max(at_least, _MOST_CONTENDERS)))[0], options.samples)
    chosen = (counts[:, :1] - counts) ** 2 <= _DEVIATIONS**2 * (counts[:, :1] + counts)
    chosen[:, _MOST_CONTENDERS if contenders else 0 :] = False
    chosen[:, :at_least] = True
    chosen &= counts > 0
    walkers = np.array([np.array(sentences)[chosen.nonzero()[0]], first[chosen]])
    return Leaders(counts, chosen, source.parses(*torch.from_numpy(walkers).to(keys.device)))


def by_sampling(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    """The most frequent tree or, under `rescore`, the most probable of the leading ones (Goodman 2001, section 1.5)."""
    rescore = options.mpp == "rescore"
    counts, chosen, parses = leading_trees(parsed, parsed.with_parse, options, contenders=rescore)
    table, (log_probs,) = parses.read(parsed.score(parses) if rescore else parses.sentence)
    scores, sizes = np.full(chosen.shape, -np.inf), chosen.sum(1)
    scores[chosen] = log_probs
    # The margin keeps rounding from deciding a tie, which goes to the more frequent tree on every back end.
    best = sizes.cumsum() - sizes + (scores >= scores.max(1, keepdims=True) - 1e-9).argmax(1)
    rows = zip(parsed.with_parse, table.trees(best), log_probs[best].tolist(), counts[:, :2].tolist(), strict=True)
    return {
        sentence: parse_of(
            tree,
            log_prob=log_prob if rescore else None,
            samples=options.samples,
            stopped_by="fixed",
            ratio=tops[0] / tops[1] if any(tops[1:]) else math.inf,
        )
        for sentence, tree, log_prob, tops in rows
    }
