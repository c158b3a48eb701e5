"""The forest pass: a launch for each width going up, another going down, and one read of how many rules were kept."""

from __future__ import annotations

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import BYTES_PER_EDGE, AnchoredRules, over_budget
from dopgpu.kernels.segments import offsets, take
from dopgpu.kernels.triton_backend.cells import (
    Cells,
    Rules,
    Spans,
    own_spans,
    parts,
    rules_of,
    split_scales,
    store_factors,
    truth_if_exact,
)
from dopgpu.kernels.triton_backend.launch import kernel, launch, tile
from dopgpu.kernels.triton_backend.sparse import multiply
from dopgpu.kernels.triton_backend.tiles import IMPOSSIBLE, across, filled


class Kept(NamedTuple):
    """The kept rules in the order in which they were found, each as a code that sorts like `AnchoredRules`."""

    codes: Tensor  # [capacity]
    total: Tensor  # [1] which goes on past the capacity


@triton.jit
def _sum_pairs(
    rules: Rules, cells: Cells, spans: Spans, n: int, width: int, symbols: int, pairs: int, COLUMNS: tl.constexpr
) -> None:
    for low in range(0, pairs, COLUMNS):
        pair = low + across(COLUMNS)
        live = spans.live & (pair < pairs)
        left_symbol = tl.load(rules.pair_children + 2 * pair, pair < pairs, 0)
        right_symbol = tl.load(rules.pair_children + 2 * pair + 1, pair < pairs, 0)
        wide_left = tl.max(tl.load(rules.pair_phrasal + 2 * pair, pair < pairs, 0)) > 0
        wide_right = tl.max(tl.load(rules.pair_phrasal + 2 * pair + 1, pair < pairs, 0)) > 0
        total = filled(live.shape, 0, cells.inner)
        for left_width in range(tl.where(wide_right, 1, width - 1), tl.where(wide_left, width, 2)):
            left, right = parts(spans, width, left_width)
            total += (
                tl.load(cells.factors + spans.position * n + left_width, spans.live, 0.0)
                * tl.load(cells.inner + left * symbols + left_symbol, live, 0.0)
                * tl.load(cells.inner + right * symbols + right_symbol, live, 0.0)
            )
        tl.store(cells.pair_sums + spans.position * pairs + pair, total, live)


@kernel
def forest_inside(
    rules: Rules,
    cells: Cells,
    sentences: int,
    n: int,
    width: int,
    symbols: int,
    pairs: int,
    SPANS: tl.constexpr,
    SPLITS: tl.constexpr,
    COLUMNS: tl.constexpr,
    ROWS: tl.constexpr,
    ENTRIES: tl.constexpr,
    SYMBOLS: tl.constexpr,
) -> None:
    spans = own_spans(cells, sentences, n, width, SPANS)
    if tl.max(spans.live.to(tl.int32)) == 0:
        return
    log_scale = filled((SPANS, 1), 0, cells.inner)
    direct = cells.words + spans.position * symbols
    if width > 1:
        log_scale += IMPOSSIBLE
        for low in range(1, width, SPLITS):
            scales = split_scales(cells, spans, width, low + across(SPLITS))
            log_scale = tl.maximum(log_scale, tl.max(scales, 1, keep_dims=True))
        store_factors(cells, spans, n, width, log_scale, SPLITS)
        _sum_pairs(rules, cells, spans, n, width, symbols, pairs, COLUMNS)
        direct = cells.before_chains + spans.position * symbols
        multiply(rules.binary, symbols, cells.pair_sums + spans.position * pairs, direct, spans.live, ROWS, ENTRIES)
    closed = cells.after_chains + spans.position * symbols
    multiply(rules.chains_up, symbols, direct, closed, spans.live, ROWS, ENTRIES)

    allowed = tl.load(cells.allowed + spans.position * (n + 1) + spans.start + width, spans.live, 0) != 0
    largest = tl.zeros_like(log_scale)
    for low in range(0, symbols, SYMBOLS):
        symbol = low + across(SYMBOLS)
        values = tl.load(closed + symbol, allowed & (symbol < symbols), 0.0)
        largest = tl.maximum(largest, tl.max(values, 1, keep_dims=True))
    for low in range(0, symbols, SYMBOLS):
        symbol = low + across(SYMBOLS)
        values = tl.load(closed + symbol, allowed & (symbol < symbols), 0.0)
        values = truth_if_exact(spans, tl.where(values > 0, values / largest, 0.0))
        tl.store(cells.inner + spans.cell * symbols + symbol, values, spans.live & (symbol < symbols))
    tl.store(cells.log_scale + spans.cell, tl.where(spans.threshold == 0, 0.0, log_scale + tl.log(largest)), spans.live)


@triton.jit
def _keep(kept: Kept, capacity: int, code: tl.tensor, mask: tl.tensor) -> None:
    place = tl.atomic_add(kept.total + tl.zeros(mask.shape, tl.int64), 1, mask, sem="relaxed")
    tl.store(kept.codes + place, code, mask & (place < capacity))


@kernel
def forest_outside(
    rules: Rules,
    cells: Cells,
    flow: tl.tensor,
    kept: Kept,
    capacity: int,
    sentences: int,
    n: int,
    width: int,
    symbols: int,
    rule_count: int,
    SPANS: tl.constexpr,
    SPLITS: tl.constexpr,
    COLUMNS: tl.constexpr,
    ROWS: tl.constexpr,
    ENTRIES: tl.constexpr,
    SYMBOLS: tl.constexpr,
) -> None:
    """`flow` [cell_count, L] is the posterior that has come down to each item from wider spans."""
    spans = own_spans(cells, sentences, n, width, SPANS)
    inner = cells.inner + spans.cell * symbols
    arrived = cells.before_chains + spans.position * symbols
    reached = tl.zeros((SPANS, SYMBOLS), tl.int32)
    for low in range(0, symbols, SYMBOLS):
        symbol = low + across(SYMBOLS)
        present = spans.live & (symbol < symbols)
        value = tl.load(inner + symbol, present, 0.0)
        share = tl.where(value > 0, tl.load(flow + spans.cell * symbols + symbol, present, 0.0) / value, 0.0)
        tl.store(arrived + symbol, truth_if_exact(spans, share), present)
        reached |= (share > 0).to(tl.int32)
    if tl.max(reached) == 0:
        return
    outer = cells.after_chains + spans.position * symbols
    multiply(rules.chains_down, symbols, arrived, outer, spans.live, ROWS, ENTRIES)
    log_scale = tl.load(cells.log_scale + spans.cell, spans.live, 0.0)
    store_factors(cells, spans, n, width, log_scale, SPLITS)
    word_scale = tl.exp(log_scale)

    for low in range(0, rule_count, COLUMNS):
        rule = low + across(COLUMNS)
        present = spans.live & (rule < rule_count)
        parent = tl.load(rules.parent + rule, rule < rule_count, 0)
        weight = truth_if_exact(spans, tl.load(outer + parent, present, 0.0))
        live = weight * tl.load(inner + parent, present, 0.0) > spans.threshold
        if tl.max(live.to(tl.int32)) > 0:
            left_symbol = tl.load(rules.children + 2 * rule, rule < rule_count, 0)
            right_symbol = tl.load(rules.children + 2 * rule + 1, rule < rule_count, 0)
            code = (((spans.sentence * n + width - 1) * n + spans.start) * rule_count + rule) * (n + 1) + spans.start
            is_word = live & (left_symbol < 0) & (spans.cell == spans.word_cell)
            word = tl.load(cells.words + spans.position * symbols + parent, is_word, 0.0)
            mass = tl.where(is_word, weight * word / word_scale, 0.0)
            weight *= tl.load(rules.weight + rule, rule < rule_count, 0.0)
            mass += weight * tl.load(inner + left_symbol, live & (left_symbol >= 0) & (right_symbol < 0), 0.0)
            _keep(kept, capacity, code + width, live & (mass > spans.threshold))

            live &= right_symbol >= 0
            for left_width in range(1, width):
                left_cell, right_cell = parts(spans, width, left_width)
                left = left_cell * symbols + left_symbol
                right = right_cell * symbols + right_symbol
                mass = weight * tl.load(cells.inner + left, live, 0.0) * tl.load(cells.inner + right, live, 0.0)
                mass *= tl.load(cells.factors + spans.position * n + left_width, spans.live, 0.0)
                tl.atomic_add(flow + left, mass, live & (mass > 0), sem="relaxed")
                tl.atomic_add(flow + right, mass, live & (mass > 0), sem="relaxed")
                _keep(kept, capacity, code + left_width, live & (mass > spans.threshold))


def _empty_chart(grammar: Grammar, batch: Batch, threshold: Tensor, pairs: int) -> Cells:
    n, symbols, positions = batch.longest, len(grammar.symbols), len(batch) * batch.longest
    leaf_symbol = take(grammar.rule_parent, batch.leaf_rule)
    words = threshold.new_zeros(positions, symbols)
    leaf_weight = batch.leaf_count / take(grammar.derived(backbone).symbol_count, leaf_symbol)
    words[batch.leaf_sentence * n + batch.leaf_position, leaf_symbol] = leaf_weight
    allowed = threshold.new_ones(len(batch), n, n + 1, dtype=torch.int8)
    if batch.allowed is not None:
        allowed.copy_(batch.allowed)
    return Cells(
        batch.length,
        offsets(batch.length**2),
        threshold.contiguous(),
        allowed,
        words,
        threshold.new_empty(batch.cell_count, symbols),
        threshold.new_empty(batch.cell_count),
        *(threshold.new_empty(positions, size) for size in (n, pairs, symbols, symbols)),
    )


def _decoded(codes: Tensor, n: int, rule_count: int) -> AnchoredRules:
    digits = []
    for base in (n + 1, rule_count, n, n):
        digits.append(codes % base)
        codes = codes // base
    split, rule, start, narrower = digits
    return AnchoredRules(codes, start, split, start + narrower + 1, rule)


def prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    rules, device = grammar.derived(rules_of), grammar.device
    size, n, symbols = len(batch), batch.longest, len(grammar.symbols)
    pairs, rule_count = len(rules.pair_children), len(rules.parent)
    capacity = min(memory // BYTES_PER_EDGE, batch.cell_count * rule_count * n, 2**31 - 1)
    numbers = batch.cell_count * (2 * symbols + 1) + size * n * (2 * n + pairs + 3 * symbols)
    if numbers * threshold.element_size() + capacity * 8 > memory:
        raise over_budget(memory)
    cells = _empty_chart(grammar, batch, threshold, pairs)

    def over_spans(function: object, width: int, columns: int, *arguments: object) -> None:
        count = size * (n - width + 1)
        spans = tile(1, count, 64)
        tiles = (tile(32, width, 64), tile(256, columns, 4096), tile(64, symbols, 64), tile(8, pairs, 32))
        sizes = (size, n, width, symbols, columns, spans, *tiles, tile(128, symbols, 512))
        launch(function, device, count, spans, rules, cells, *arguments, *sizes)

    for width in range(1, n + 1):
        over_spans(forest_inside, width, pairs)
    root = (cells.first_cell[1:] - batch.length) * symbols + batch.start_symbol
    parsable = take(cells.inner.view(-1), root) > 0
    flow = torch.zeros_like(cells.inner).view(-1).scatter_(0, root, parsable.to(grammar.dtype))
    kept = Kept(root.new_empty(capacity), root.new_zeros(1))
    for width in range(n, 0, -1):
        over_spans(forest_outside, width, rule_count, flow, kept, capacity)
    count = int(kept.total)
    if count > capacity:
        raise over_budget(memory)
    return _decoded(kept.codes[:count].sort().values, n, rule_count), parsable
