"""The most probable parse from as many exact samples as a stopping rule wants, or from another sampler's estimates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray

from dopgpu.chart.ancestral import Ancestral
from dopgpu.chart.given import parses_of
from dopgpu.chart.posterior import Posterior
from dopgpu.decode.options import Options
from dopgpu.decode.result import Parse
from dopgpu.decode.stopping import Method, Stop, StoppingRule, bks_trace
from dopgpu.errors import DopError
from dopgpu.kernels.segments import expand, log_sums, take
from dopgpu.names import DEFAULT_ERROR, DEFAULT_MAX_SAMPLES, DEFAULT_THETA

Keys = NDArray[np.int64]

_BYTES_PER_SAMPLE = 64
_RESCORED = 16  # trees with the greatest estimates


def by_stopping_rule(posterior: Posterior, options: Options) -> dict[int, Parse]:
    """The most frequent tree at the sample where the rule `options.mpp` stops."""
    rule = StoppingRule(
        cast(Method, options.mpp), options.theta, options.error, options.max_samples, options.count_unseen
    )
    stops = {sentence: stop for sentence, stop, _, _ in _runs(posterior, rule, options.seed)}
    winners = posterior._index([stops[sentence].winner for sentence in posterior._parsed])
    trees = Ancestral(posterior._chart, options.seed).trees(posterior._index(posterior._parsed), winners)
    return {
        sentence: Parse(tree, samples=s.samples, stopped_by=s.stopped_by, error_bound=s.error_bound, ratio=s.ratio)
        for sentence, tree in zip(posterior._parsed, trees, strict=True)
        for s in [stops[sentence]]
    }


def bks_statistics(
    posterior: Posterior,
    *,
    theta: float = DEFAULT_THETA,
    error: float = DEFAULT_ERROR,
    max_samples: int = DEFAULT_MAX_SAMPLES,
    count_unseen: bool = True,
    seed: int = 0,
) -> list[NDArray[np.float64]]:
    """For each sentence, the BKS statistic Z after each sample, until it is down to `error / (1 - error)`.

    These are the runs of `mpp="bks"`. A sentence without a parse has an empty array.
    """
    rule = StoppingRule("bks", theta, error, max_samples, count_unseen)
    curves = [np.empty(0) for _ in range(len(posterior))]
    for sentence, stop, keys, log_parses in _runs(posterior, rule, seed):
        curves[sentence] = bks_trace(keys[: stop.samples], log_parses, theta, count_unseen)
    return curves


def _runs(posterior: Posterior, rule: StoppingRule, seed: int) -> Iterator[tuple[int, Stop, Keys, float]]:
    """Each parsed sentence as it finishes: its index, its stop, the keys drawn and the log of its number of parses."""
    source, parsed = Ancestral(posterior._chart, seed), posterior._parsed
    log_parses = [count.log_bounded_count for count in posterior.parse_counts()]
    at_once = max(1, posterior._engine.memory // (_BYTES_PER_SAMPLE * rule.max_samples))
    for low in range(0, len(parsed), at_once):
        running = {sentence: np.empty(0, np.int64) for sentence in parsed[low : low + at_once]}
        while running:
            drawn = [len(keys) for keys in running.values()]
            sizes = [rule.wanted(size, log_parses[s]) - size for s, size in zip(running, drawn, strict=True)]
            row, rank = expand(posterior._index(sizes), sum(sizes))
            walkers = source.walkers(
                take(posterior._index(list(running)), row), take(posterior._index(drawn), row) + rank
            )
            pieces = zip(*(column.split(source.piece) for column in walkers), strict=True)
            blocks = torch.cat([source.chart.draw(*piece) for piece in pieces]).cpu().split(sizes)
            for sentence, block in zip(list(running), blocks, strict=True):
                keys = running[sentence] = np.concatenate([running[sentence], block.numpy()])
                if (stop := rule.apply(keys, log_parses[sentence])) is not None:
                    del running[sentence]
                    yield sentence, stop, keys, log_parses[sentence]


def by_estimates(posterior: Posterior, options: Options) -> dict[int, Parse]:
    """The tree with the greatest estimate under `options.method`, or the best of the leading ones, or a proved one."""
    if options.mpp not in ("frequency", "rescore", "certify"):
        raise DopError(
            f"the stopping rule {options.mpp} holds for independent, unweighted, exact samples only; "
            f"with the {options.method} sampler, use frequency, rescore or certify"
        )
    samples = posterior.sample(options.samples, seed=options.seed, method=options.method)
    estimates = samples.estimates(2 if options.mpp == "frequency" else max(_RESCORED, options.k_best or 1))
    scores: dict[int, list[float]] = {}
    if options.mpp != "frequency":
        pairs = [(sentence, estimate.tree) for sentence, leading in enumerate(estimates) for estimate in leading]
        parses, pair = parses_of(posterior._engine.grammar, posterior._batch, pairs)
        for (sentence, _), score in zip(
            pairs, log_sums(posterior._score(parses), pair, len(pairs)).tolist(), strict=True
        ):
            scores.setdefault(sentence, []).append(score)
    if options.mpp == "certify":
        from dopgpu.decode.certify import certified_from

        known = {s: {e.tree: score for e, score in zip(estimates[s], scores[s], strict=True)} for s in scores}
        return certified_from(posterior, options, known)

    found = {}
    for sentence in posterior._parsed:
        leading, rescored = estimates[sentence], scores.get(sentence)
        # The margin keeps rounding from deciding a tie, which goes to the greater estimate.
        best = int(np.argmax(np.array(rescored) >= max(rescored) - 1e-9)) if rescored else 0
        second = leading[1].estimate if leading[1:] else 0
        found[sentence] = Parse(
            leading[best].tree,
            log_prob=rescored[best] if rescored else None,
            samples=options.samples,
            stopped_by="fixed",
            ratio=leading[0].estimate / second if second else math.inf,
        )
    return found
