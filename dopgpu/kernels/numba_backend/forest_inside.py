"""The backbone's inside pass over one sentence, in float32, with vector lanes across the starts of a width.

`inside[A, span]` sums `weight * inside[B, left] * inside[C, right]` over rules and splits, and then over unary chains.
With span scores, that sum and the one over chains are each multiplied by the span's factor for A.
Values lie by symbol, width and start, each relative to its span's scale.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.kernels.numba_backend.layout import Indices, on_cache_line
from dopgpu.kernels.numba_backend.relevance import Leaves, Pcfg
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import routine, subroutine
from dopgpu.runtime.lanes import NARROW_LANES as LANES
from dopgpu.runtime.lanes import load, maximum, positive_lanes, splat, store

Singles = NDArray[np.float32]

_ZERO = np.float32(0)
PLACES = 0  # no span has this width, so `Table.row` holds there how many places each symbol has
_AT_ONCE = 4  # pairs that share the loads of their left child
_LEFT_WORD, _RIGHT_WORD, _PHRASAL = range(3)  # the kinds of binary rule; see `_Binary`

# `parent` is a place in `Table.level`. The children are places in `Table.values`, or `left` is one in `Table.sums`.
_TERM = np.dtype([("parent", "u4"), ("left", "u4"), ("right", "u4"), ("weight", "f4")])


class _Binary(NamedTuple):
    """A rule with a child that covers just one word has one split. The others are summed by pairs of children."""

    left_word: NDArray  # of _TERM
    right_word: NDArray
    phrasal: NDArray  # by left child
    left_rules: Indices  # [L + 1] in `phrasal`
    left_pairs: Indices  # [L + 1] each a multiple of _AT_ONCE
    pair_right: Indices  # places in `Table.values`


class Table(NamedTuple):
    """Room for one sentence. A span's place is `row[width] + start`."""

    row: Ints  # [n + 2] each width's first place
    values: Singles  # [L * places] relative to the span's scale
    log_scale: Floats  # [places]
    starts_here: Ints  # [groups, L] for LANES starts, a bit for each at which the symbol has had a value
    level: Singles  # [L * LANES] the sums over rules for the starts at hand; 0 between uses
    sums: Singles  # [(L + _AT_ONCE) * LANES] over splits, by right child; later the values with unary chains
    factor: Singles  # [n * LANES] by split, what brings the product of its parts to the span's scale
    lefts: Singles  # [n * LANES] by split, one left child's values times that factor
    right_place: Ints  # [n] by split, that of the right part
    span_factors: Singles  # [(1 + labels) * LANES] by `factor_column + 1`, for the starts at hand

    @staticmethod
    def places(n: int) -> int:
        """At most, for each symbol. Every width is padded to whole vectors."""
        return n * (n + 2 * LANES) // 2 + 3 * LANES


@routine
def new_table(symbols: int, n: int, places: int) -> Table:
    level = on_cache_line(symbols * LANES, np.float32)
    sums = on_cache_line((symbols + _AT_ONCE) * LANES, np.float32)
    factor = on_cache_line((n + 1) * LANES, np.float32)
    lefts = on_cache_line((n + 1) * LANES, np.float32)
    values = on_cache_line(symbols * places, np.float32)
    starts_here = np.zeros((n // LANES + 1, symbols), np.int64)
    row = np.zeros(n + 2, np.int64)
    right_place = np.zeros(n + 1, np.int64)
    level[:] = 0
    span_factors = on_cache_line((1 + symbols) * LANES, np.float32)
    span_factors[:] = 1
    return Table(row, values, np.zeros(places), starts_here, level, sums, factor, lefts, right_place, span_factors)


@subroutine
def factor_column(pcfg: Pcfg, symbol: int, columns: int) -> int:
    """Which of a span's factors a symbol takes, as they are by label or one for all; -1 if it is hidden."""
    return min(pcfg.labels[symbol], columns - 1)


@routine
def _binary_rules(pcfg: Pcfg, places: int) -> _Binary:
    """The rules by their kind, with each symbol turned into its place in a table."""
    size = len(pcfg.by_children)
    terms = np.empty((3, size), _TERM)
    counts = np.zeros(3, np.int64)
    left_rules = np.zeros(pcfg.symbols + 1, np.uint32)
    left_pairs = np.zeros(pcfg.symbols + 1, np.uint32)
    pair_right = np.zeros(size + _AT_ONCE * pcfg.symbols, np.uint32)
    pairs = 0
    at = 0
    for left in range(pcfg.symbols):
        right = -1
        while at < size and pcfg.rules[pcfg.by_children[at]].left == left:
            rule = pcfg.rules[pcfg.by_children[at]]
            kind = (_PHRASAL if rule.wide_last else _RIGHT_WORD) if rule.wide_left else _LEFT_WORD
            term = terms[kind, counts[kind]]
            term.parent = rule.parent * LANES
            term.weight = rule.weight
            term.left = left * places
            term.right = rule.right * places
            if kind == _PHRASAL:
                pairs += rule.right != right
                right = rule.right
                pair_right[pairs - 1] = term.right
                term.left = (pairs - 1 - left_pairs[left]) * LANES
            counts[kind] += 1
            at += 1
        pairs += -pairs % _AT_ONCE
        left_rules[left + 1] = counts[_PHRASAL]
        left_pairs[left + 1] = pairs
    left_word = terms[_LEFT_WORD, : counts[_LEFT_WORD]]
    right_word = terms[_RIGHT_WORD, : counts[_RIGHT_WORD]]
    return _Binary(left_word, right_word, terms[_PHRASAL], left_rules, left_pairs, pair_right)


@subroutine
def _one_split(terms: NDArray, table: Table, width: int, start: int, split: int) -> None:
    """Add rules to `table.level` for LANES spans from `start`, whose left parts have `split` words."""
    left = table.row[split] + start
    right = table.row[width - split] + start + split
    factor = load(table.factor, split * LANES)
    for term in terms:
        product = load(table.values, term.left + left) * factor * load(table.values, term.right + right)
        store(table.level, term.parent, load(table.level, term.parent) + product * splat(term.weight))


@subroutine
def _all_splits(rules: _Binary, table: Table, width: int, start: int) -> None:
    """Add the phrasal rules to `table.level`. A pair of children is summed over the splits once for all its rules."""
    places = table.row[PLACES]
    values = table.values
    for split in range(1, width):
        table.right_place[split] = table.row[width - split] + start + split
    for left in range(len(rules.left_pairs) - 1):
        first = rules.left_pairs[left]
        last = rules.left_pairs[left + 1]
        if first == last or not table.starts_here[start // LANES, left]:
            continue
        for split in range(1, width):
            scaled = load(values, left * places + table.row[split] + start) * load(table.factor, split * LANES)
            store(table.lefts, split * LANES, scaled)
        for pair in range(np.int64(first), np.int64(last), _AT_ONCE):
            rights = rules.pair_right[pair:]  # unrolled, so that the four sums stay in registers
            a = rights[0]
            b = rights[1]
            c = rights[2]
            d = rights[3]
            sum_a = sum_b = sum_c = sum_d = splat(_ZERO)
            for split in range(1, width):
                scaled = load(table.lefts, split * LANES)
                place = table.right_place[np.uint64(split)]
                sum_a = sum_a + scaled * load(values, a + place)
                sum_b = sum_b + scaled * load(values, b + place)
                sum_c = sum_c + scaled * load(values, c + place)
                sum_d = sum_d + scaled * load(values, d + place)
            for index, summed in enumerate((sum_a, sum_b, sum_c, sum_d)):
                store(table.sums, (pair - first + index) * LANES, summed)
        for index in range(rules.left_rules[left], rules.left_rules[left + 1]):
            term = rules.phrasal[index]
            product = load(table.sums, term.left) * splat(term.weight)
            store(table.level, term.parent, load(table.level, term.parent) + product)


@subroutine
def _finish(pcfg: Pcfg, table: Table, width: int, start: int, count: int, factors: Singles) -> None:
    """Apply the `factors` and the unary chains to `table.level`, and store it scaled.

    `table.factor[:LANES]` is 1 for allowed spans.
    """
    places = table.row[PLACES]
    place = table.row[width] + start
    closed = table.sums
    columns = factors.shape[2]
    for lane in range(count):
        for column in range(columns):
            table.span_factors[(column + 1) * LANES + lane] = factors[start + lane, start + lane + width, column]
    if columns:
        for symbol in range(pcfg.symbols):
            own = load(table.span_factors, (factor_column(pcfg, symbol, columns) + 1) * LANES)
            store(table.level, symbol * LANES, load(table.level, symbol * LANES) * own)
    for symbol in range(pcfg.symbols):
        store(closed, symbol * LANES, load(table.level, symbol * LANES))
    for chain in pcfg.chains:
        if width > 1 and not chain.wide:
            break
        below = load(table.level, chain.bottom * LANES) * splat(np.float32(chain.weight))
        if columns:
            below = below * load(table.span_factors, (factor_column(pcfg, chain.top, columns) + 1) * LANES)
        store(closed, chain.top * LANES, load(closed, chain.top * LANES) + below)
    # Scale each span so that its largest value is 1.
    peaks = splat(_ZERO)
    for symbol in range(pcfg.symbols):
        peaks = maximum(peaks, load(closed, symbol * LANES))
    store(table.lefts, 0, peaks * load(table.factor, 0))
    for lane in range(count):
        peak = np.float64(table.lefts[lane])
        table.factor[lane] = 1 / peak if peak > 0 else 0.0
        table.log_scale[place + lane] += math.log(peak) if peak > 0 else -np.inf
    factor = load(table.factor, 0)
    starts_here = table.starts_here[start // LANES]
    for symbol in range(pcfg.symbols):
        value = load(closed, symbol * LANES) * factor
        store(table.values, symbol * places + place, maximum(value, splat(_ZERO)))  # which turns NaN into 0
        store(table.level, symbol * LANES, splat(_ZERO))
        starts_here[symbol] |= positive_lanes(value)


@routine
def fill_table(pcfg: Pcfg, table: Table, leaves: Leaves, n: int, allowed: Bools, factors: Singles) -> None:
    """`allowed` and `factors` are the sentence's part of those in `Batch`, or empty.

    Lanes past the sentence's end may read anything, NaN included, but no other lane reads from them.
    """
    row = table.row
    log_scale = table.log_scale
    row[1] = 0
    for width in range(1, n + 1):
        row[width + 1] = row[width] + (n - width + LANES) // LANES * LANES
    row[PLACES] = (row[n + 1] + LANES) | LANES  # an odd number of cache lines spreads the symbols
    rules = _binary_rules(pcfg, row[PLACES])
    table.starts_here.fill(0)
    leaf = 0
    for width in range(1, n + 1):
        for start in range(0, n - width + 1, LANES):
            count = min(LANES, n - width + 1 - start)
            for split in range(width):
                store(table.factor, split * LANES, splat(_ZERO))
            for lane in range(count):  # a span takes the scale of its largest split
                at = start + lane
                table.factor[lane] = 1.0 if allowed.size == 0 or allowed[at, at + width] else 0.0
                scale = 0.0 if width == 1 else -1e300
                for split in range(1, width):
                    scale = max(scale, log_scale[row[split] + at] + log_scale[row[width - split] + at + split])
                for split in range(1, width):
                    parts = log_scale[row[split] + at] + log_scale[row[width - split] + at + split]
                    table.factor[split * LANES + lane] = math.exp(np.float32(parts - scale))
                log_scale[row[width] + at] = scale
            while leaf < len(leaves.rule) and leaves.position[leaf] < start + LANES:
                table.level[leaves.symbol[leaf] * LANES + leaves.position[leaf] - start] = leaves.weight[leaf]
                leaf += 1
            if width > 1:
                _one_split(rules.left_word, table, width, start, 1)
                _one_split(rules.right_word, table, width, start, width - 1)
                _all_splits(rules, table, width, start)
            _finish(pcfg, table, width, start, count, factors)
