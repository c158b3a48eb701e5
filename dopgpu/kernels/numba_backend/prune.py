"""The forest pass, one sentence at a time, over the part of the backbone that the sentence can use."""

from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import BYTES_PER_EDGE, AnchoredRules, over_budget
from dopgpu.kernels.numba_backend.forest_inside import Singles, Table, fill_table, new_table
from dopgpu.kernels.numba_backend.forest_outside import new_posteriors, probable_rules
from dopgpu.kernels.numba_backend.layout import lower_bound
from dopgpu.kernels.numba_backend.recognition import possible_rules
from dopgpu.kernels.numba_backend.relevance import Pcfg, backbone_arrays, relevant_part
from dopgpu.kernels.numba_backend.rule_codes import unpack
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import kernel
from dopgpu.runtime.threads import over_ranges, without_denormals

_FIRST_ROOM = 2**21  # codes for an exact pass; pages that are not written cost nothing


@kernel
def _prune(
    whole: Pcfg,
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
    owner, position, rule, count = leaves
    lengths, roots, allowed, factors, thresholds, parsable = sentences
    ends = np.zeros(last - first + 1, np.int64)
    if room is not None:
        longest, places = room
        table = new_table(whole.symbols, longest, places)
        posteriors = new_posteriors(whole.symbols, longest)
    for sentence in range(last - 1, first - 1, -1):
        n = lengths[sentence]
        threshold = thresholds[sentence]
        size = ends[sentence - first + 1]  # the codes so far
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


def prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    whole = grammar.derived(backbone_arrays)
    size = len(batch)
    places = Table.places(batch.longest)
    # The table and the posteriors take 4 bytes a value each, and a place in the table has 32 bits.
    if 8 * whole.symbols * places > min(memory, 8 * 2**32):
        raise over_budget(memory)
    allowed = np.empty((size, 0, 0), np.bool_) if batch.allowed is None else batch.allowed.contiguous().numpy()
    factors = np.empty((size, 0, 0, 0), np.float32)
    if batch.span_factors is not None:
        factors = batch.span_factors.contiguous().numpy()
    thresholds = threshold.numpy()
    parsable = np.zeros(size, np.bool_)
    leaves = tuple(
        each.numpy() for each in (batch.leaf_sentence, batch.leaf_position, batch.leaf_rule, batch.leaf_count)
    )
    sentences = (batch.length.numpy(), batch.start_symbol.numpy(), allowed, factors, thresholds, parsable)

    def run(first: int, last: int) -> list[Ints]:
        """The rules [5, E] of each run of sentences that are all pruned or all exact."""
        found = []
        limit = memory // BYTES_PER_EDGE
        for is_pruned, alike in groupby(thresholds[first:last].tolist(), bool):
            count = len(list(alike))
            room = (batch.longest, places) if is_pruned else None
            exact = None if is_pruned else True
            codes = recycled(0 if is_pruned else min(_FIRST_ROOM, limit), np.int64)
            with without_denormals():
                codes, ends = _prune(whole, room, exact, leaves, sentences, codes, first, first + count, limit)
            if not len(ends):
                raise over_budget(memory)
            edge_count = ends[0]
            columns = recycled(5 * edge_count, np.int64).reshape(5, -1)
            unpack(codes, ends, first, tuple(columns))
            found.append(columns)
            first += count
            limit -= edge_count
        return found

    parts = [part for alike in over_ranges(run, size) for part in alike]
    columns = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
    return AnchoredRules(*map(torch.from_numpy, columns)), torch.from_numpy(parsable)
