"""The forest pass, one sentence at a time, over the part of the backbone that the sentence can use."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import BYTES_PER_EDGE, AnchoredRules, over_budget
from dopgpu.kernels.numba_backend.forest_inside import Table, fill_table
from dopgpu.kernels.numba_backend.forest_outside import Posteriors, probable_rules
from dopgpu.kernels.numba_backend.recognition import possible_rules
from dopgpu.kernels.numba_backend.relevance import LEAST_WEIGHT, Leaves, Plain, plain_rules, relevant_part
from dopgpu.kernels.numba_backend.rule_codes import unpack
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import kernel
from dopgpu.runtime.threads import over_ranges, without_denormals

_FIRST_ROOM = 2**21  # codes; pages that are not written cost nothing


@kernel
def _prune(
    whole: Plain,
    room: tuple[Table, Posteriors] | None,
    exact: bool | None,
    leaves: Leaves,
    first_leaf: Ints,
    lengths: Ints,
    start_symbols: Ints,
    thresholds: Floats,
    allowed: Bools,
    parsable: Bools,
    codes: Ints,
    first: int,
    last: int,
    limit: int,
) -> tuple[Ints, Ints]:
    """The codes of sentences `first` to `last`, backwards, and where each one's end; no ends past `limit`.

    Either `room` or `exact` is None, and numba does not compile the pass that goes with it.
    """
    ends = np.zeros(last - first + 1, np.int64)
    for sentence in range(last - 1, first - 1, -1):
        n, threshold, size = lengths[sentence], thresholds[sentence], ends[sentence - first + 1]
        low, high = first_leaf[sentence], first_leaf[sentence + 1]
        own = Leaves(leaves.position[low:high], leaves.symbol[low:high], leaves.rule[low:high], leaves.weight[low:high])
        part, own = relevant_part(whole, own, n, start_symbols[sentence])
        if exact is not None:
            codes, size, parsable[sentence] = possible_rules(part, own, n, allowed[sentence], codes, size, limit)
        if room is not None:
            table, posteriors = room
            fill_table(part, table, own, n, allowed[sentence])
            codes, size, parsable[sentence] = probable_rules(
                part, table, posteriors, own, n, threshold, codes, size, limit
            )
        if size > limit:
            return codes, ends[:0]
        ends[sentence - first] = size
    return codes, ends


def prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    whole, symbols = grammar.derived(plain_rules), len(grammar.symbols)
    lengths, leaf_rule = batch.length.numpy(), batch.leaf_rule.numpy()
    symbol = grammar.rule_parent.numpy()[leaf_rule]
    weight = batch.leaf_count.numpy() / grammar.derived(backbone).symbol_count.numpy()[symbol]
    leaves = Leaves(batch.leaf_position.numpy(), symbol, leaf_rule, np.maximum(weight, LEAST_WEIGHT))
    first_leaf = batch.leaf_sentence.numpy().searchsorted(np.arange(len(batch) + 1))
    allowed = np.ones((len(batch), 0, 0), np.bool_) if batch.allowed is None else batch.allowed.contiguous().numpy()
    parsable, exact = np.zeros(len(batch), np.bool_), threshold.numpy() == 0
    sentences = (leaves, first_leaf, lengths, batch.start_symbol.numpy(), threshold.numpy(), allowed, parsable)
    if 8 * symbols * Table.places(batch.longest) > min(memory, 2**35):  # places in the table have 32 bits
        raise over_budget(memory)

    def run(first: int, last: int, limit: int) -> Ints:
        n = int(lengths[first:last].max())
        way = (None, True) if exact[first] else ((Table.of(symbols, n), Posteriors.of(symbols, n)), None)
        codes = recycled(min(_FIRST_ROOM, limit), np.int64)
        with without_denormals():
            codes, ends = _prune(whole, *way, *sentences, codes, first, last, limit)
        if not len(ends):
            raise over_budget(memory)
        columns = recycled(5 * ends[0], np.int64).reshape(5, -1)
        unpack(codes, ends, first, columns)
        return columns

    def run_alike(first: int, last: int) -> list[Ints]:
        changes = first + 1 + (exact[first + 1 : last] != exact[first : last - 1]).nonzero()[0]
        found, limit = [], memory // BYTES_PER_EDGE
        for low, high in pairwise([first, *changes.tolist(), last]):
            found.append(run(low, high, limit))
            limit -= found[-1].shape[1]
        return found

    parts = [part for alike in over_ranges(run_alike, len(batch)) for part in alike]
    columns = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
    return AnchoredRules(*map(torch.from_numpy, columns)), torch.from_numpy(parsable)
