"""The forest pass: a launch for each width going up, another going down, and one read of how many rules were kept."""

from __future__ import annotations

import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import BYTES_PER_EDGE, AnchoredRules, over_budget
from dopgpu.kernels.segments import offsets, take
from dopgpu.kernels.triton_backend.backbone import HEADER, LEAST_WEIGHT, Tables, row_size, tables_of
from dopgpu.kernels.triton_backend.forest_inside import INSIDE_WARPS, forest_inside
from dopgpu.kernels.triton_backend.forest_outside import OUTSIDE_WARPS, forest_outside
from dopgpu.kernels.triton_backend.launch import launch, launching
from dopgpu.runtime.overlap import about_to_wait


def _word_weights(grammar: Grammar, tables: Tables, batch: Batch, n: int) -> Tensor:
    """[B, n, L] the weight of each symbol's lexical rule."""
    weight = (batch.leaf_count * take(tables.leaf_weight, batch.leaf_rule)).clamp_(min=LEAST_WEIGHT).float()
    symbol = take(tables.number, take(grammar.rule_parent, batch.leaf_rule))
    words = weight.new_zeros(len(batch), n, tables.symbols)
    return words.index_put_((batch.leaf_sentence, batch.leaf_position, symbol), weight)


def _decoded(codes: Tensor, n: int, rule_count: int) -> AnchoredRules:
    """A code has the digits sentence, width - 1, start, rule and split, so that codes sort as `AnchoredRules` do."""
    digits = []
    for base in (n + 1, rule_count, n, n):
        digits.append(codes % base)
        codes = codes // base
    split, rule, start, narrower = digits
    return AnchoredRules(codes, start, split, start + narrower + 1, rule)


def prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    tables = grammar.derived(tables_of)
    size = len(batch)
    n = batch.longest
    symbols = tables.symbols
    pair_count = tables.pairs.shape[1]
    rule_count = tables.rules.shape[1]
    chart_size = (batch.cell_count + size * n) // 2 * row_size(symbols)  # m words have (m * m + m) / 2 spans
    capacity = min(memory // BYTES_PER_EDGE, batch.cell_count * rule_count * n, 2**31 - 2)
    floats = chart_size + size * n * (symbols + pair_count)
    if floats * torch.float32.itemsize + capacity * torch.int64.itemsize > memory:
        raise over_budget(memory)

    words = _word_weights(grammar, tables, batch, n)
    length = batch.length.contiguous()
    chart = words.new_zeros(chart_size)
    first_row = offsets(length * (length + 1) >> 1)
    sentences = (chart, first_row, length, threshold.float().contiguous(), words)
    factors = batch.span_factors
    scores = (words, 0, tables.labels) if factors is None else (factors.contiguous(), factors.shape[-1], tables.labels)
    shared = (*sentences, tables.entries, tables.bounds, tables.entries.shape[1], symbols, n, *scores)
    allowed = length.new_empty(1, dtype=torch.bool) if batch.allowed is None else batch.allowed.contiguous()
    pair_sums = words.new_empty(size, n, pair_count)
    up = (tables.pairs, pair_sums, allowed, int(batch.allowed is not None), pair_count, tables.word_symbols)
    kept = length.new_empty(1 + capacity)
    kept[:1].zero_()
    down = (tables.rules, tables.rule_bounds, kept, capacity, rule_count, tables.most_repeats, tables.word_symbols)
    root_row = first_row[1:] - length  # the first of those that end with the sentence
    root = root_row * row_size(symbols) + HEADER.value + take(tables.number, batch.start_symbol)

    with launching(chart):
        for width in range(1, n + 1):
            launch(forest_inside, (size, n - width + 1), *shared, *up, width, warps=INSIDE_WARPS)
        parsable = take(chart, root) > 0
        chart.scatter_(0, root + symbols, parsable.float())  # a root's posterior is 1
        for width in range(n, 0, -1):
            launch(forest_outside, (size, n - width + 1), *shared, *down, width, warps=OUTSIDE_WARPS)
    about_to_wait()
    count = int(kept[0])
    if count > capacity:
        raise over_budget(memory)
    return _decoded(kept[1 : 1 + count].sort().values, n, rule_count), parsable
