"""The inside pass of the backbone PCFG, for the spans of one width.

    direct[A] = sum over rules A -> B C and splits of p(A -> B C) * inside_left[B] * inside_right[C]
    inside[A] = direct[A] + sum over B of p(A -> ... -> B by unary rules) * direct[B]

A program takes one span, and fills its row of the chart (see backbone.py). Its lanes lie across pairs of children,
which are summed over the splits once for all rules that share them, and then across rules. A rule with a child that is
one word has one split, and is only looked at where the word has that symbol.

With span scores, `direct[A]` and the sum over chains are each multiplied by the span's factor for A.
Where a sentence's threshold is 0, values are 1 for what is possible, scales are 0, and no factor counts.
"""

from __future__ import annotations

import triton
import triton.language as tl

from dopgpu.kernels.triton_backend.backbone import (
    CHAINS,
    EMPTY,
    HEADER,
    PAIR_RULES,
    PAIR_TILE,
    SCALE,
    SOURCE,
    SYMBOL_TILE,
    TARGET,
    WEIGHT,
    WORD_CHAINS,
    WORD_RULES,
    add_product,
    row_of,
    row_stride,
    split_factor,
    weigh,
)
from dopgpu.kernels.triton_backend.launch import WARP, kernel

INSIDE_WARPS = 2
_LANES = tl.constexpr(INSIDE_WARPS * WARP.value)
_ENTRY_TILE = tl.constexpr(512)  # of the matrix from pairs to parents

_LEAST_VALUE = tl.constexpr(1e-36)  # below which a value counts as 0, so that the way down can divide by any other


@triton.jit
def _largest_scale(rows: tl.tensor, symbols: tl.tensor, start: tl.tensor, end: tl.tensor) -> tl.tensor:
    """Of the products of the two rows at any split. The span's sums are taken on it, so that none overflows."""
    scales = tl.full([WARP], EMPTY, tl.float32)
    for low in range(start + 1, end, WARP):
        split = tl.minimum(low + tl.arange(0, WARP), end - 1)
        left = row_of(rows, symbols, start, split)
        right = row_of(rows, symbols, split, end)
        scales = tl.maximum(scales, tl.load(left + SCALE) + tl.load(right + SCALE))
    return tl.max(scales)


@triton.jit
def _sum_pairs(
    sums: tl.tensor,
    pairs: tl.tensor,
    pair_count: tl.tensor,
    rows: tl.tensor,
    symbols: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    scale: tl.tensor,
) -> None:
    """For each pair of children B C, store the sum over the splits of `inside_left[B] * inside_right[C]`."""
    lane = tl.arange(0, PAIR_TILE)
    for low in range(0, pair_count, PAIR_TILE):
        left_child = tl.load(pairs + low + lane)
        right_child = tl.load(pairs + pair_count + low + lane)
        total = tl.zeros([PAIR_TILE], tl.float32)
        # These step from scale to scale, so that the address of each value takes one addition.
        left = row_of(rows, symbols, start, start + 1) + SCALE
        right = row_of(rows, symbols, start + 1, end) + SCALE
        for split in range(start + 1, end):
            factor = tl.exp2(tl.load(left) + tl.load(right) - scale)
            total += factor * tl.load(left + left_child) * tl.load(right + right_child)
            left += split * row_stride(symbols)
            right += row_stride(symbols)
        tl.store(sums + low + lane, total)


@triton.jit
def _add_word_rules(
    row: tl.tensor,
    word: tl.tensor,
    sibling: tl.tensor,
    scale: tl.tensor,
    entries: tl.tensor,
    entry_count: tl.tensor,
    bounds: tl.tensor,
    word_symbols: tl.tensor,
) -> None:
    """Add the rules for each symbol that the row `word` has. `bounds` are those of the word's side."""
    factor = split_factor(word, sibling, scale)
    sources = entries + SOURCE * entry_count
    targets = entries + TARGET * entry_count
    weights = entries + WEIGHT * entry_count
    for low in range(0, word_symbols, _LANES):
        symbols = low + tl.arange(0, _LANES)
        # The symbols that the word has take turns, from the last; -1 marks the others.
        waiting = tl.where(tl.load(word + symbols, symbols < word_symbols, 0.0) > 0, symbols, -1)
        symbol = tl.max(waiting)
        while symbol >= 0:
            first = tl.load(bounds + symbol)
            last = tl.load(bounds + symbol + 1)
            word_value = factor * tl.load(word + symbol)
            add_product(row, sibling, word_value, targets, sources, weights, first, last, _LANES, VOLATILE=False)
            waiting = tl.where(waiting == symbol, -1, waiting)
            symbol = tl.max(waiting)


@triton.jit
def _store_scaled(
    row: tl.tensor, direct: tl.tensor, chained: tl.tensor, symbols: tl.tensor, scale: tl.tensor, exact: tl.tensor
) -> None:
    """Store `direct + chained` in the row, with the power of two that scales it, and clear `chained`."""
    lane = tl.arange(0, SYMBOL_TILE)
    peaks = tl.zeros([SYMBOL_TILE], tl.float32)
    for low in range(0, symbols, SYMBOL_TILE):
        live = lane < symbols - low
        through_chains = tl.load(chained + low + lane, live, 0.0, volatile=True)
        value = tl.load(direct + low + lane, live, 0.0, volatile=True) + through_chains
        peaks = tl.maximum(peaks, value)
        tl.debug_barrier()
        tl.store(chained + low + lane, 0.0, through_chains > 0)
        tl.store(row + low + lane, value, value > 0)
    peak = tl.max(peaks)
    exponent = (peak.to(tl.int32, bitcast=True) >> 23) - 127  # from the bits of a float32
    factor = ((127 - exponent) << 23).to(tl.float32, bitcast=True)  # 2**-exponent, exactly
    tl.debug_barrier()
    for low in range(0, symbols, SYMBOL_TILE):
        value = tl.load(row + low + lane, lane < symbols - low, 0.0)
        scaled = tl.where(exact, 1.0, tl.where(value * factor > _LEAST_VALUE, value * factor, 0.0))
        tl.debug_barrier()
        tl.store(row + low + lane, scaled, value > 0)
    tl.store(row + SCALE, tl.where(peak > 0, tl.where(exact, 0.0, scale + exponent), EMPTY))


@kernel
def forest_inside(
    chart: tl.tensor,
    first_row: tl.tensor,  # [B + 1]
    length: tl.tensor,  # [B]
    thresholds: tl.tensor,  # [B]
    words: tl.tensor,  # [B, n, L] the weights of the lexical rules, which get their span's factors here
    entries: tl.tensor,
    bounds: tl.tensor,
    entry_count: int,
    symbols: int,
    n: int,
    span_factors: tl.tensor,  # [B, n, n + 1, factor_count]
    factor_count: int,  # 0 without span scores
    labels: tl.tensor,
    pairs: tl.tensor,
    pair_sums: tl.tensor,  # [B, n, Q] room for the span that starts at each word
    allowed: tl.tensor,  # [B, n, n + 1], if `constrained`
    constrained: int,
    pair_count: int,
    word_symbols: int,
    width: int,
) -> None:
    sentence = tl.program_id(0)
    start = tl.program_id(1)
    end = start + width
    if end > tl.load(length + sentence):
        return
    rows = chart + tl.load(first_row + sentence) * row_stride(symbols) + HEADER
    row = row_of(rows, symbols, start, end)
    position = sentence.to(tl.int64) * n + start
    if tl.load(allowed + position * (n + 1) + end, constrained != 0, 1) == 0:
        tl.store(row + SCALE, EMPTY)
        return

    # First `direct`: the word's own weights, or the sum over the binary rules.
    sources = entries + SOURCE * entry_count
    targets = entries + TARGET * entry_count
    weights = entries + WEIGHT * entry_count
    direct = words + position * symbols
    first_chain = tl.load(bounds + WORD_CHAINS)
    scale = 0.0
    if width > 1:
        direct = row
        first_chain = tl.load(bounds + CHAINS)
        scale = _largest_scale(rows, symbols, start, end)
        sums = pair_sums + position * pair_count
        _sum_pairs(sums, pairs, pair_count, rows, symbols, start, end, scale)
        tl.debug_barrier()
        first = tl.load(bounds + PAIR_RULES)
        last = tl.load(bounds + PAIR_RULES + 1)
        add_product(row, sums, 1.0, targets, sources, weights, first, last, _ENTRY_TILE, VOLATILE=False)
        for side in range(2):  # the word is the span's first, and then its last
            at = start + side * (width - 1)
            word = row_of(rows, symbols, at, at + 1)
            sibling = row_of(rows, symbols, start + 1 - side, end - side)
            own_bounds = bounds + WORD_RULES + side * word_symbols
            _add_word_rules(row, word, sibling, scale, entries, entry_count, own_bounds, word_symbols)
        tl.debug_barrier()

    # Then the chains of unary rules above it.
    exact = tl.load(thresholds + sentence) == 0
    factors = span_factors + (position * (n + 1) + end) * factor_count
    factors_used = tl.where(exact, 0, factor_count)
    weigh(direct, symbols, factors, factors_used, labels)
    chained = row + symbols  # no posterior is there yet
    end_chain = tl.load(bounds + CHAINS + 1)
    add_product(chained, direct, 1.0, targets, sources, weights, first_chain, end_chain, SYMBOL_TILE, VOLATILE=True)
    tl.debug_barrier()
    weigh(chained, symbols, factors, factors_used, labels)
    _store_scaled(row, direct, chained, symbols, scale, exact)
