"""The posteriors of the backbone PCFG, passed down from the spans of one width.

    arrived[A] = (the posterior that has come down to A from wider spans) / inside[A]
    outside[B] = arrived[B] + sum over A of arrived[A] * p(A -> ... -> B by unary rules)
    posterior of A -> B C at a split = outside[A] * p(A -> B C) * inside_left[B] * inside_right[C]

With span scores, the sum over chains and each rule also take the span's factor for A.

A program takes one span, and ends at once if too little has reached it. Otherwise it takes in turn each symbol whose
posterior is above the threshold, with its lanes across that symbol's rules and, if those are few, also its splits.
It adds their posteriors to the children's rows of the chart (see backbone.py), and writes down the rules that are above
the threshold.
"""

from __future__ import annotations

import triton
import triton.language as tl

from dopgpu.kernels.triton_backend.backbone import (
    ANY_SPLIT,
    CHAINS,
    HEADER,
    KINDS,
    LEFT,
    NO_SPLIT,
    NUMBER,
    ONE_SPLIT,
    RIGHT,
    SCALE,
    SOURCE,
    SYMBOL_TILE,
    TARGET,
    WEIGHT,
    WORD_CHAINS,
    add_product,
    row_of,
    row_stride,
    span_factor,
    weigh,
)
from dopgpu.kernels.triton_backend.launch import WARP, kernel

OUTSIDE_WARPS = 2
_LANES = tl.constexpr(OUTSIDE_WARPS * WARP.value)


@triton.jit
def _keep(kept: tl.tensor, capacity: tl.tensor, code: tl.tensor, mask: tl.tensor) -> None:
    """Append each `code` under the `mask` to `kept`, whose first element counts them."""
    place = 1 + tl.atomic_add(kept + tl.zeros(mask.shape, tl.int32), 1, mask, sem="relaxed")
    tl.store(kept + place, code, mask & (place <= capacity))


@triton.jit
def _total_posterior(row: tl.tensor, symbols: tl.tensor) -> tl.tensor:
    """What has come down to the span, summed over its symbols."""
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


@triton.jit
def _open_rules(
    rule: tl.tensor, rule_count: tl.tensor, live: tl.tensor, span_code: tl.tensor, n: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """The children and the weight of each `rule`, and its code in this span, which lacks only the split."""
    left_symbol = tl.load(rule + LEFT * rule_count, live, -1)
    right_symbol = tl.load(rule + RIGHT * rule_count, live, -1)
    weight = tl.load(rule + WEIGHT * rule_count, live, 0).to(tl.float32, bitcast=True)
    code = (span_code + tl.load(rule + NUMBER * rule_count, live, 0)) * (n + 1)
    return left_symbol, right_symbol, weight, code


@triton.jit
def _pass_down(
    left: tl.tensor,
    right: tl.tensor,
    left_symbol: tl.tensor,
    right_symbol: tl.tensor,
    symbols: tl.tensor,
    weight: tl.tensor,
    scale: tl.tensor,
    live: tl.tensor,
) -> tl.tensor:
    """The posteriors of binary rules over the rows `left` and `right`, which are also added to their children's."""
    left_value = left + left_symbol
    right_value = right + right_symbol
    factor = tl.exp2(tl.load(left + SCALE, live, 0.0) + tl.load(right + SCALE, live, 0.0) - scale)
    posterior = factor * tl.load(left_value, live, 0.0)
    posterior = posterior * tl.load(right_value, posterior > 0, 0.0) * weight
    tl.atomic_add(left_value + symbols, posterior, posterior > 0, sem="relaxed")
    tl.atomic_add(right_value + 2 * symbols, posterior, posterior > 0, sem="relaxed")
    return posterior


@triton.jit
def _share_out(
    rows: tl.tensor,
    symbols: tl.tensor,
    word_symbols: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    rules: tl.tensor,
    rule_count: tl.tensor,
    bounds: tl.tensor,
    outside: tl.tensor,
    lexical_posterior: tl.tensor,
    threshold: tl.tensor,
    kept: tl.tensor,
    capacity: tl.tensor,
    span_code: tl.tensor,
    n: tl.tensor,
) -> None:
    """Share one parent's posterior among its rules and their splits. `bounds` are those of its kinds of rule."""
    lane = tl.arange(0, _LANES)
    row = row_of(rows, symbols, start, end)
    scale = tl.load(row + SCALE)
    has_splits = end - start > 1

    # Up to `_LANES` rules at a time. If they fit in the lanes several times over, each copy takes other splits.
    first_with_word = tl.load(bounds + ONE_SPLIT)
    for low in range(tl.load(bounds + ANY_SPLIT), tl.where(has_splits, first_with_word, 0), _LANES):
        count = tl.minimum(first_with_word - low, _LANES)
        splits_at_once = _LANES // count
        live = lane < count * splits_at_once
        left_symbol, right_symbol, weight, code = _open_rules(
            rules + low + lane % count, rule_count, live, span_code, n
        )
        weight *= outside
        split = tl.where(live, start + 1 + lane // count, end)
        right = row_of(rows, symbols, split, end)
        for _ in range(start + 1, end, splits_at_once):
            left = row_of(rows, symbols, start, split)
            posterior = _pass_down(left, right, left_symbol, right_symbol, symbols, weight, scale, split < end)
            _keep(kept, capacity, code + split, posterior > threshold)
            split += splits_at_once
            right += splits_at_once * row_stride(symbols)

    # The other rules have one split at most, so each takes one lane.
    first = tl.load(bounds + tl.where(has_splits, ONE_SPLIT, NO_SPLIT))
    last = tl.load(bounds + KINDS)
    for offset in range(0, last - first, _LANES):
        live = lane < last - first - offset
        left_symbol, right_symbol, weight, code = _open_rules(
            rules + first + offset + lane, rule_count, live, span_code, n
        )
        weight *= outside
        binary = right_symbol >= 0
        beside_word = tl.where(left_symbol < word_symbols, start + 1, end - 1)
        split = tl.where(binary, beside_word, end)
        left = row_of(rows, symbols, start, split)
        right = row_of(rows, symbols, split, end)
        posterior = _pass_down(left, right, left_symbol, right_symbol, symbols, weight, scale, binary)
        # What a unary rule passes down is in its child's `outside` already.
        unary_posterior = weight * tl.load(row + left_symbol, (left_symbol >= 0) & ~binary, 0.0)
        posterior = tl.where(binary, posterior, tl.where(left_symbol < 0, lexical_posterior, unary_posterior))
        _keep(kept, capacity, code + split, live & (posterior > threshold))


@kernel
def forest_outside(
    chart: tl.tensor,
    first_row: tl.tensor,  # [B + 1]
    length: tl.tensor,  # [B]
    thresholds: tl.tensor,  # [B]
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
    rule_bounds: tl.tensor,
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
    rows = chart + tl.load(first_row + sentence) * row_stride(symbols) + HEADER
    row = row_of(rows, symbols, start, end)
    threshold = tl.load(thresholds + sentence)
    if _total_posterior(row, symbols) * most_repeats <= threshold:
        return

    # The row's two vectors of posteriors become `arrived` and `outside`.
    exact = threshold == 0
    _store_arrived(row, symbols, exact)
    tl.debug_barrier()
    arrived = row + symbols
    outside = row + 2 * symbols
    position = sentence.to(tl.int64) * n + start
    factors = span_factors + (position * (n + 1) + end) * factor_count
    factors_used = tl.where(exact, 0, factor_count)
    weigh(arrived, symbols, factors, factors_used, labels)
    first = tl.load(bounds + tl.where(width == 1, WORD_CHAINS, CHAINS))
    last = tl.load(bounds + CHAINS + 1)
    bottoms = entries + SOURCE * entry_count
    tops = entries + TARGET * entry_count
    weights = entries + WEIGHT * entry_count
    add_product(outside, arrived, 1.0, bottoms, tops, weights, first, last, SYMBOL_TILE, VOLATILE=False)
    tl.debug_barrier()

    word = words + position * symbols
    word_factor = tl.exp2(-tl.load(row + SCALE, width == 1, 0.0))  # brings a lexical weight to the row's scale
    span_code = ((sentence.to(tl.int64) * n + width - 1) * n + start) * rule_count
    for low in range(0, symbols, SYMBOL_TILE):
        parents = low + tl.arange(0, SYMBOL_TILE)
        outsides = tl.load(outside + parents, parents < symbols, 0.0, volatile=True)
        # The parents above the threshold take turns, from the last; -1 marks the others.
        waiting = tl.where(outsides * tl.load(row + parents, outsides > 0, 0.0) > threshold, parents, -1)
        parent = tl.max(waiting)
        while parent >= 0:
            parent_outside = tl.where(exact, 1.0, tl.load(outside + parent, volatile=True))
            lexical_posterior = parent_outside * tl.load(word + parent, width == 1, 0.0) * word_factor
            parent_outside *= span_factor(factors, factors_used, labels, parent, factors_used > 0)
            _share_out(
                rows,
                symbols,
                word_symbols,
                start,
                end,
                rules,
                rule_count,
                rule_bounds + parent * KINDS,
                parent_outside,
                lexical_posterior,
                threshold,
                kept,
                capacity,
                span_code,
                n,
            )
            waiting = tl.where(waiting == parent, -1, waiting)
            parent = tl.max(waiting)
