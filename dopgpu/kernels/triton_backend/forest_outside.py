"""The posteriors of the backbone PCFG, passed down from the spans of one width.

    arrived[A] = (the posterior that has come down to A from wider spans) / inside[A]
    outside[B] = arrived[B] + sum over A of arrived[A] * p(A -> ... -> B by unary rules)
    posterior of A -> B C at a split = outside[A] * p(A -> B C) * inside_left[B] * inside_right[C]

With span scores, the sum over chains and each rule also take the span's factor for A.

A program takes one span, and ends at once if too little has reached it. Otherwise it takes in turn each symbol whose
posterior is above the threshold, with its lanes across that symbol's rules. It adds their posteriors to the children's
rows of the chart (see backbone.py), and writes down the rules that are above the threshold.
"""

from __future__ import annotations

import triton
import triton.language as tl

from dopgpu.kernels.triton_backend.backbone import (
    CHAINS,
    HEADER,
    SYMBOL_TILE,
    WORD_CHAINS,
    add_product,
    row_of,
    span_factor,
    split_factor,
    weigh,
)
from dopgpu.kernels.triton_backend.launch import kernel

_RULE_TILE = tl.constexpr(32)


@triton.jit
def _keep(kept: tl.tensor, capacity: tl.tensor, code: tl.tensor, mask: tl.tensor) -> None:
    place = 1 + tl.atomic_add(kept + tl.zeros(mask.shape, tl.int32), 1, mask, sem="relaxed")
    tl.store(kept + place, code, mask & (place <= capacity))


@triton.jit
def _total_posterior(row: tl.tensor, symbols: tl.tensor) -> tl.tensor:
    lane = tl.arange(0, SYMBOL_TILE)
    total = tl.zeros([SYMBOL_TILE], tl.float32)
    for low in range(0, symbols, SYMBOL_TILE):
        live = lane < symbols - low
        as_left = row + symbols + low
        total += tl.load(as_left + lane, live, 0.0) + tl.load(as_left + symbols + lane, live, 0.0)
    return tl.sum(total)


@triton.jit
def _store_arrived(row: tl.tensor, symbols: tl.tensor, exact: tl.tensor) -> None:
    """Put `arrived` in the place of both posteriors."""
    lane = tl.arange(0, SYMBOL_TILE)
    for low in range(0, symbols, SYMBOL_TILE):
        live = lane < symbols - low
        as_left = row + symbols + low
        posterior = tl.load(as_left + lane, live, 0.0) + tl.load(as_left + symbols + lane, live, 0.0)
        live = posterior > 0
        arrived = tl.where(exact, 1.0, posterior / tl.load(row + low + lane, live, 1.0))
        tl.debug_barrier()
        tl.store(as_left + lane, arrived, live)
        tl.store(as_left + symbols + lane, arrived, live)


@kernel
def forest_outside(
    chart: tl.tensor,
    first_row: tl.tensor,  # [B + 1]
    length: tl.tensor,  # [B]
    threshold: tl.tensor,  # [B]
    words: tl.tensor,  # [B, n, L] the weights of the lexical rules, times their span's factors
    entries: tl.tensor,
    bounds: tl.tensor,
    entry_count: int,
    symbols: int,
    n: int,
    span_factors: tl.tensor,  # [B, n, n + 1, factor_count]
    factor_count: int,  # 0 without span scores
    labels: tl.tensor,
    rules: tl.tensor,
    symbol_rules: tl.tensor,
    kept: tl.tensor,  # [1 + capacity] how many rules are kept, even beyond the capacity, and their codes in any order
    capacity: int,
    rule_count: int,
    most_repeats: float,
    word_symbols: int,
    width: int,
) -> None:
    sentence = tl.program_id(0)
    start = tl.program_id(1)
    end = start + width
    if end > tl.load(length + sentence):
        return
    rows = chart + tl.load(first_row + sentence) * (HEADER + 3 * symbols) + HEADER
    row = row_of(rows, symbols, start, end)
    least = tl.load(threshold + sentence)
    if _total_posterior(row, symbols) * most_repeats <= least:
        return
    _store_arrived(row, symbols, least == 0)
    tl.debug_barrier()
    position = sentence.to(tl.int64) * n + start
    factors = span_factors + (position * (n + 1) + end) * factor_count
    heeded = tl.where(least == 0, 0, factor_count)
    weigh(row + symbols, symbols, factors, heeded, labels)
    outside = row + 2 * symbols
    scale = tl.load(row - 1)
    first = tl.load(bounds + tl.where(width == 1, WORD_CHAINS, CHAINS))
    last = tl.load(bounds + CHAINS + 1)
    tops = entries + entry_count
    weights = entries + 2 * entry_count
    add_product(outside, row + symbols, 1.0, entries, tops, weights, first, last, 128, False)
    tl.debug_barrier()

    word = words + position * symbols
    span_code = ((sentence.to(tl.int64) * n + width - 1) * n + start) * rule_count
    for low in range(0, symbols, SYMBOL_TILE):
        parents = low + tl.arange(0, SYMBOL_TILE)
        outers = tl.load(outside + parents, parents < symbols, 0.0, volatile=True)
        waiting = tl.where(outers * tl.load(row + parents, outers > 0, 0.0) > least, parents, -1)
        parent = tl.max(waiting)
        while parent >= 0:
            outer = tl.where(least == 0, 1.0, tl.load(outside + parent, volatile=True))
            word_mass = outer * tl.load(word + parent, width == 1, 0.0) * tl.exp2(-tl.where(width == 1, scale, 0.0))
            outer *= span_factor(factors, heeded, labels, parent, heeded > 0)
            last_rule = tl.load(symbol_rules + parent + 1)
            for first_rule in range(tl.load(symbol_rules + parent), last_rule, _RULE_TILE):
                rule = rules + first_rule + tl.arange(0, _RULE_TILE)
                live = tl.arange(0, _RULE_TILE) < last_rule - first_rule
                left_symbol = tl.load(rule, live, -1)
                right_symbol = tl.load(rule + rule_count, live, -1)
                weight = outer * tl.load(rule + 2 * rule_count, live, 0).to(tl.float32, bitcast=True)
                code = (span_code + tl.load(rule + 3 * rule_count, live, 0)) * (n + 1)
                binary = right_symbol >= 0
                unary_mass = weight * tl.load(row + left_symbol, (left_symbol >= 0) & ~binary, 0.0)
                _keep(kept, capacity, code + end, live & (tl.where(left_symbol < 0, word_mass, unary_mass) > least))

                first_split = tl.where(tl.max(right_symbol) >= word_symbols, start + 1, tl.maximum(end - 1, start + 1))
                last_split = tl.where(tl.max(left_symbol) >= word_symbols, end, tl.minimum(start + 2, end))
                for split in range(first_split, last_split):
                    left = row_of(rows, symbols, start, split)
                    right = row_of(rows, symbols, split, end)
                    mass = split_factor(left, right, scale) * tl.load(left + left_symbol, binary, 0.0)
                    mass = mass * tl.load(right + right_symbol, mass > 0, 0.0) * weight
                    tl.atomic_add(left + symbols + left_symbol, mass, mass > 0, sem="relaxed")
                    tl.atomic_add(right + 2 * symbols + right_symbol, mass, mass > 0, sem="relaxed")
                    _keep(kept, capacity, code + split, mass > least)
            waiting = tl.where(waiting == parent, -1, waiting)
            parent = tl.max(waiting)
