"""The most probable parse from as many exact samples as a stopping rule wants."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from torch import Tensor

from dopgpu.arguments import DEFAULT_ERROR, DEFAULT_MAX_SAMPLES, DEFAULT_THETA
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.inference.counting import count_parses
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.segments import take
from dopgpu.runtime.arrays import Floats
from dopgpu.sampling.ancestral import Ancestral
from dopgpu.sampling.stopping.rules import FIRST_BLOCK, Method, Stop, StoppingRule, bks_trace

_BYTES_PER_SAMPLE = 128

# A GPU draws samples that may not be needed in less time than the host takes to launch one more round.
_GPU_FIRST_BLOCK = 2048
_GPU_GROWTH = 8


def by_stopping_rule(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    """The most frequent tree at the sample where the rule `options.mpp` stops."""
    rule = StoppingRule(
        cast(Method, options.mpp), options.theta, options.error, options.max_samples, options.count_unseen
    )
    stops = {sentence: stop for sentence, stop, _, _ in _runs(parsed, rule, options.seed)}
    winners = parsed.index([stops[sentence].winner for sentence in parsed.with_parse])
    trees = Ancestral(parsed.chart, options.seed).trees(parsed.index(parsed.with_parse), winners)
    parses = {}
    for sentence, tree in zip(parsed.with_parse, trees, strict=True):
        stop = stops[sentence]
        parses[sentence] = Parse(
            tree, samples=stop.samples, stopped_by=stop.stopped_by, error_bound=stop.error_bound, ratio=stop.ratio
        )
    return parses


def bks_statistics(
    parsed: ParsedBatch,
    *,
    theta: float = DEFAULT_THETA,
    error: float = DEFAULT_ERROR,
    max_samples: int = DEFAULT_MAX_SAMPLES,
    count_unseen: bool = True,
    seed: int = 0,
) -> list[Floats]:
    """For each sentence, the BKS statistic Z after each sample, until it is down to `error / (1 - error)`.

    These are the runs of `mpp="bks"`. A sentence without a parse has an empty array.
    """
    rule = StoppingRule("bks", theta, error, max_samples, count_unseen)
    curves = [np.empty(0) for _ in range(len(parsed.batch))]
    for sentence, stop, keys, log_parses in _runs(parsed, rule, seed):
        curves[sentence] = bks_trace(keys[: stop.samples].cpu().numpy(), log_parses, theta, count_unseen)
    return curves


def _runs(parsed: ParsedBatch, rule: StoppingRule, seed: int) -> Iterator[tuple[int, Stop, Tensor, float]]:
    """Each parsed sentence as it finishes: its index, its stop, the keys drawn and the log of its number of parses."""
    source = Ancestral(parsed.chart, seed)
    counts = count_parses(parsed.forest)
    plans = {sentence: rule.plan(counts[sentence].log_bounded_count, 0) for sentence in parsed.with_parse}
    on_cpu = parsed.engine.grammar.device.type == "cpu"
    no_keys = parsed.index([]).view(len(plans), 0)
    waiting = [(parsed.with_parse, no_keys)] if plans else []  # sentences that are sampled together, and their keys
    while waiting:
        running, keys = waiting.pop()
        drawn = keys.shape[1]
        own = [plans[sentence] for sentence in running]
        size = max(2 * drawn, FIRST_BLOCK) if on_cpu else max(_GPU_GROWTH * drawn, _GPU_FIRST_BLOCK)
        least_wanted = min(rule.wanted(drawn, plan.log_parses) for plan in own)
        most_allowed = max(plan.last for plan in own)
        size = min(max(size, least_wanted), most_allowed)
        if len(running) > 1 and len(running) * size * _BYTES_PER_SAMPLE > parsed.engine.memory:
            half = len(running) // 2
            waiting += [(running[half:], keys[half:]), (running[:half], keys[:half])]
            continue
        keys = torch.cat([keys, source.keys(parsed.index(running), drawn, size)], 1)
        stops = rule.stops(keys, own)
        for sentence, stop, row, plan in zip(running, stops, keys, own, strict=True):
            if stop is not None:
                yield sentence, stop, row, plan.log_parses
        if going := [row for row, stop in enumerate(stops) if stop is None]:
            waiting.append(([running[row] for row in going], take(keys, parsed.index(going))))
