"""The most probable parse from a fixed number of samples."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from dopgpu.chart.ancestral import Ancestral
from dopgpu.chart.parses import Parses
from dopgpu.chart.posterior import Posterior
from dopgpu.chart.samples import Tally
from dopgpu.decode.options import Options
from dopgpu.decode.result import Parse
from dopgpu.kernels.segments import take

_MOST_CONTENDERS = 16
_DEVIATIONS = 3.0  # a tree whose count is further than this below the leader's is not rescored


def contenders(tally: Tally) -> Tensor:
    """The indexes in `tally` of the trees whose counts could be behind the leader's by chance."""
    top = take(tally.count, tally.leader)
    close = (top - tally.count) ** 2 <= int(_DEVIATIONS**2) * (top + tally.count)
    return (close & (tally.rank < _MOST_CONTENDERS)).nonzero()[:, 0]


def leading_samples(posterior: Posterior, options: Options, *, rescore: bool) -> tuple[Parses, dict[int, float]]:
    """Each parsed sentence's most frequent tree and, to `rescore`, its contenders; and the two best counts' ratio."""
    source, parsed = Ancestral(posterior._chart, options.seed), posterior._index(posterior._parsed)
    tally = Tally.of(source.keys(parsed, 0, options.samples), torch.ones_like(parsed, dtype=torch.bool))
    bounds = torch.searchsorted(tally.sentence, torch.arange(len(parsed) + 1, device=parsed.device))
    leaders = bounds[:-1]
    second = take(tally.count, (leaders + 1).clamp_(max=len(tally.count) - 1)) * (bounds.diff() > 1)
    chosen = contenders(tally) if rescore else leaders
    parses = source.parses(take(parsed, take(tally.sentence, chosen)), take(tally.first, chosen))
    counts = torch.stack([take(tally.count, leaders), second]).T.tolist()
    return parses, {s: a / b if b else math.inf for s, (a, b) in zip(posterior._parsed, counts, strict=True)}


def by_sampling(posterior: Posterior, options: Options) -> dict[int, Parse]:
    """The most frequent tree or, under `rescore`, the most probable of the leading ones (Goodman 2001, section 1.5)."""
    rescore = options.mpp == "rescore"
    parses, ratios = leading_samples(posterior, options, rescore=rescore)
    scores: list[Any] = posterior._score(parses).tolist() if rescore else [None] * len(parses)
    best: dict[int, int] = {}
    for index, sentence in enumerate(parses.sentence.tolist()):
        # The margin keeps rounding from deciding a tie, which goes to the more frequent tree on every back end.
        if sentence not in best or scores[index] > scores[best[sentence]] + 1e-9:
            best[sentence] = index
    return {
        sentence: Parse(
            tree, log_prob=scores[index], samples=options.samples, stopped_by="fixed", ratio=ratios[sentence]
        )
        for (sentence, index), tree in zip(best.items(), parses.trees(list(best.values())), strict=True)
    }
