"""The forest pass, one sentence at a time, over the part of the backbone that the sentence can use."""

from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch, BatchArrays
from dopgpu.kernels.forest import BYTES_PER_EDGE, AnchoredRules, over_budget
from dopgpu.kernels.numba_backend.forest_inside import Singles, Table, fill_table, new_table
from dopgpu.kernels.numba_backend.forest_outside import new_posteriors, probable_rules
from dopgpu.kernels.numba_backend.layout import lower_bound
from dopgpu.kernels.numba_backend.recognition import possible_rules
from dopgpu.kernels.numba_backend.relevance import Plain, plain_rules, relevant_part
from dopgpu.kernels.numba_backend.rule_codes import unpack
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import kernel
from dopgpu.runtime.threads import over_ranges, without_denormals

_FIRST_ROOM = 2**21  # codes for an exact pass; pages that are not written cost nothing


@kernel
def _prune(
    whole: Plain,
    room: tuple[int, int] | None,
    exact: bool | None,
    leaves: tuple[Ints, Ints, Ints, Floats],
    sentences: tuple[Ints, Ints, Bools, Singles, Floats, Bools],
    codes: Ints,
    first: int,
    last: int,
    limit: int,
) -> tuple[Ints, Ints]:
    """The codes of sentences `first` to `last`, backwards, and where each one's end; no ends past `limit`.

    `room` is the words and the places of the table. It or `exact` is None, and numba does not compile that one's pass.
    """
    (owner, position, rule, count) = leaves
    (lengths, roots, allowed, factors, thresholds, parsable) = sentences
    ends = np.zeros(last - first + 1, np.int64)
    if room is not None:
        table = new_table(whole.symbols, room[0], room[1])
        posteriors = new_posteriors(whole.symbols, room[0])
    for sentence in range(last - 1, first - 1, -1):
        n = lengths[sentence]
        threshold = thresholds[sentence]
        size = ends[sentence - first + 1]
        low = lower_bound(owner, 0, len(owner), sentence)
        high = lower_bound(owner, 0, len(owner), sentence + 1)
        part, own = relevant_part(whole, position[low:high], rule[low:high], count[low:high], n, roots[sentence])
        if exact is not None:
            codes, size, parsable[sentence] = possible_rules(part, own, n, allowed[sentence], codes, size, limit)
        if room is not None:
            fill_table(part, table, own, n, allowed[sentence], factors[sentence])
            codes, size, parsable[sentence] = probable_rules(
                part, table, posteriors, own, n, factors[sentence], threshold, codes, size, limit
            )
        if size > limit:
            return codes, ends[:0]
        ends[sentence - first] = size
    return codes, ends


def rule_columns(
    grammar: Grammar, batch: BatchArrays, thresholds: Floats, memory: int, allowed: Any = None, factors: Any = None
) -> tuple:
    """What `prune` gives, as arrays, with the rules together [5, E]. The last two are as in `Batch`."""
    whole = grammar.derived(plain_rules)
    size = len(thresholds)
    n = max(batch.length.tolist())
    if 8 * whole.symbols * Table.places(n) > min(memory, 2**35):  # places in the table have 32 bits
        raise over_budget(memory)
    allowed = np.empty((size, 0, 0), np.bool_) if allowed is None else allowed.contiguous().numpy()
    factors = np.empty((size, 0, 0, 0), np.float32) if factors is None else factors.contiguous().numpy()
    parsable = np.zeros(size, np.bool_)
    room = (n, Table.places(n))
    leaves = batch[3:7]
    sentences = (batch.length, batch.start_symbol, allowed, factors, thresholds, parsable)

    def run(first: int, last: int) -> list[Ints]:
        found = []
        limit = memory // BYTES_PER_EDGE
        for is_pruned, alike in groupby(thresholds[first:last].tolist(), bool):
            count = len(list(alike))
            way = (room, None) if is_pruned else (None, True)
            codes = recycled(0 if is_pruned else min(_FIRST_ROOM, limit), np.int64)
            with without_denormals():
                codes, ends = _prune(whole, *way, leaves, sentences, codes, first, first + count, limit)
            if not len(ends):
                raise over_budget(memory)
            found.append(recycled(5 * ends[0], np.int64).reshape(5, -1))
            unpack(codes, ends, first, found[-1])
            first = first + count
            limit = limit - ends[0]
        return found

    parts = [part for alike in over_ranges(run, size) for part in alike]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, 1), parsable


def prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    columns, parsable = rule_columns(
        grammar, batch.arrays, threshold.numpy(), memory, batch.allowed, batch.span_factors
    )
    return AnchoredRules(*map(torch.from_numpy, columns)), torch.from_numpy(parsable)
