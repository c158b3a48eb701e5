"""The backbone's inside pass over one sentence, in float32, with vector lanes across the starts of a width."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.grammar import Grammar
from dopgpu.jit import subroutine
from dopgpu.kernels.host_memory import recycled
from dopgpu.kernels.numba_backend.lanes import NARROW_LANES as LANES
from dopgpu.kernels.numba_backend.lanes import load, maximum, positive_lanes, splat, store, truth
from dopgpu.kernels.numba_backend.tables import Floats, Indices, Ints

Singles = NDArray[np.float32]

LEAST_WEIGHT = 1e-18  # so that a rule and a chain above it cannot underflow in a pass over truth values

_ZERO = np.float32(0)
_AT_ONCE = 4  # pairs that share the loads of their left child
_RULE = np.dtype([("parent", "u4"), ("source", "u4"), ("weight", "f4")])


class Grouped(NamedTuple):
    """Weighted rules, grouped by a symbol."""

    first: Indices  # [L + 1]
    rules: NDArray  # of _RULE


class UpRules(NamedTuple):
    """A rule with a child that covers just one word has one split, and is found from that child."""

    by_left_word: Grouped  # the source is the right child
    by_right_word: Grouped  # the source is the left child
    by_left_phrase: Grouped  # the source is the pair's place among those of the left child
    left_pairs: Indices  # [L + 1] each a multiple of _AT_ONCE
    pair_right: Indices
    chains: Grouped  # by their bottom, which is also the source


def up_rules(grammar: Grammar) -> UpRules:
    plain, size = grammar.derived(backbone), len(grammar.symbols)

    def grouped(key: Ints, parent: Ints, source: Ints, weight: Floats) -> Grouped:
        order = np.argsort(key, kind="stable")
        rules = np.empty(len(key), _RULE)
        rules["parent"], rules["source"] = parent[order] * LANES, source[order]
        rules["weight"] = weight[order].clip(min=LEAST_WEIGHT)
        return Grouped(np.searchsorted(key[order], np.arange(size + 1)).astype(np.uint32), rules)

    rule, phrasal = plain.binary_rule.numpy(), plain.is_phrasal.numpy()
    parent, weight = grammar.rule_parent.numpy()[rule], plain.rule_weight.numpy()[rule]
    left, right = grammar.rule_children.numpy()[:, rule]
    left_word, right_word, wide = ~phrasal[left], phrasal[left] & ~phrasal[right], phrasal[left] & phrasal[right]

    pairs, pair = np.unique(left[wide] * size + right[wide], return_inverse=True)
    place = np.arange(len(pairs)) - np.searchsorted(pairs, pairs // size * size)
    left_pairs = np.r_[0, np.cumsum(-(-np.bincount(pairs // size, minlength=size) // _AT_ONCE) * _AT_ONCE)]
    pair_right = np.zeros(left_pairs[-1], np.uint32)
    pair_right[left_pairs[pairs // size] + place] = pairs % size
    top, bottom = plain.closure_symbols.numpy()
    return UpRules(
        grouped(left[left_word], parent[left_word], right[left_word], weight[left_word]),
        grouped(right[right_word], parent[right_word], left[right_word], weight[right_word]),
        grouped(left[wide], parent[wide], place[pair] * LANES, weight[wide]),
        left_pairs.astype(np.uint32),
        pair_right,
        grouped(bottom, top, bottom, plain.closure_weight.numpy()),
    )


class Leaves(NamedTuple):
    position: Ints  # [F]
    symbol: Ints
    rule: Ints
    weight: Floats


class Table(NamedTuple):
    """Room for one sentence. A span's place is `row[width] + start`, and each symbol has `row[0]` places."""

    row: Ints  # [n + 2]
    values: Singles  # [L * places] relative to the span's scale
    log_scale: Floats  # [places]
    starts_here: Ints  # [groups, L] for LANES starts, a bit for each at which the symbol has had a value
    level: Singles  # [L * LANES] 0 between uses
    sums: Singles  # [(L + _AT_ONCE) * LANES]
    factor: Singles  # [n * LANES] by split
    lefts: Singles  # [n * LANES]
    right_place: Ints  # [n] by split

    @staticmethod
    def places(n: int) -> int:
        return n * (n + 2 * LANES) // 2 + 3 * LANES

    @staticmethod
    def of(symbols: int, n: int) -> Table:
        sizes = (symbols, symbols + _AT_ONCE, n + 1, n + 1)
        level, sums, factor, lefts = (recycled(size * LANES, np.float32) for size in sizes)
        level.fill(0)
        return Table(
            np.zeros(n + 2, np.int64),
            recycled(symbols * Table.places(n), np.float32),
            np.zeros(Table.places(n)),
            np.zeros((n // LANES + 1, symbols), np.int64),
            level,
            sums,
            factor,
            lefts,
            np.zeros(n + 1, np.int64),
        )


@subroutine
def _one_split(rules: Grouped, table: Table, word_place: int, other_place: int, split: int) -> None:
    places, factor = table.row[0], load(table.factor, split * LANES)
    for symbol in range(len(rules.first) - 1):
        if rules.first[symbol] < rules.first[symbol + 1]:
            word = load(table.values, symbol * places + word_place) * factor
            if positive_lanes(word):
                for index in range(rules.first[symbol], rules.first[symbol + 1]):
                    rule = rules.rules[index]
                    term = word * load(table.values, rule.source * places + other_place)
                    store(table.level, rule.parent, load(table.level, rule.parent) + term * splat(rule.weight))


@subroutine
def _all_splits(rules: UpRules, table: Table, width: int, start: int) -> None:
    places, values, by_left = table.row[0], table.values, rules.by_left_phrase
    for split in range(1, width):
        table.right_place[split] = table.row[width - split] + start + split
    for left in range(len(rules.left_pairs) - 1):
        first, last = rules.left_pairs[left], rules.left_pairs[left + 1]
        if first == last or not table.starts_here[start // LANES, left]:
            continue
        for split in range(1, width):
            scaled = load(values, left * places + table.row[split] + start) * load(table.factor, split * LANES)
            store(table.lefts, split * LANES, scaled)
        for pair in range(np.int64(first), np.int64(last), _AT_ONCE):
            rights = rules.pair_right[pair:]
            a, b, c, d = rights[0] * places, rights[1] * places, rights[2] * places, rights[3] * places
            sum_a = sum_b = sum_c = sum_d = splat(_ZERO)
            for split in range(1, width):
                scaled, place = load(table.lefts, split * LANES), table.right_place[split]
                sum_a, sum_b = sum_a + scaled * load(values, a + place), sum_b + scaled * load(values, b + place)
                sum_c, sum_d = sum_c + scaled * load(values, c + place), sum_d + scaled * load(values, d + place)
            for index, summed in enumerate((sum_a, sum_b, sum_c, sum_d)):
                store(table.sums, (pair - first + index) * LANES, summed)
        for index in range(by_left.first[left], by_left.first[left + 1]):
            rule = by_left.rules[index]
            term = load(table.sums, rule.source) * splat(rule.weight)
            store(table.level, rule.parent, load(table.level, rule.parent) + term)


@subroutine
def _finish(chains: Grouped, table: Table, width: int, start: int, count: int, exact: bool) -> None:
    """Apply the unary chains to `table.level`, and store it scaled. `table.factor[:LANES]` is 1 for allowed spans."""
    symbols, places, place, closed = len(chains.first) - 1, table.row[0], table.row[width] + start, table.sums
    for symbol in range(symbols):
        store(closed, symbol * LANES, load(table.level, symbol * LANES))
    for bottom in range(symbols):
        below = load(table.level, bottom * LANES)
        if chains.first[bottom] < chains.first[bottom + 1] and positive_lanes(below):
            for index in range(chains.first[bottom], chains.first[bottom + 1]):
                chain = chains.rules[index]
                store(closed, chain.parent, load(closed, chain.parent) + below * splat(chain.weight))
    peaks = splat(_ZERO)
    for symbol in range(symbols):
        peaks = maximum(peaks, load(closed, symbol * LANES))
    store(table.lefts, 0, peaks * load(table.factor, 0))
    for lane in range(count):
        peak = np.float64(table.lefts[lane])
        table.factor[lane] = 0.0 if not peak > 0 else 1.0 if exact else 1 / peak
        table.log_scale[place + lane] += 0.0 if exact else math.log(peak) if peak > 0 else -np.inf
    factor, starts_here = load(table.factor, 0), table.starts_here[start // LANES]
    for symbol in range(symbols):
        value = load(closed, symbol * LANES) * factor
        store(table.values, symbol * places + place, truth(value) if exact else maximum(value, splat(_ZERO)))
        store(table.level, symbol * LANES, splat(_ZERO))
        starts_here[symbol] |= positive_lanes(value)


@subroutine
def fill_table(rules: UpRules, table: Table, leaves: Leaves, n: int, allowed: NDArray[np.bool_], exact: bool) -> None:
    """Lanes past the sentence's end may read anything, NaN included, but no other lane reads from them."""
    row, log_scale = table.row, table.log_scale
    row[1] = 0
    for width in range(1, n + 1):
        row[width + 1] = row[width] + (n - width + LANES) // LANES * LANES
    row[0] = (row[n + 1] + LANES) | LANES  # an odd number of cache lines spreads the symbols over the cache
    table.starts_here.fill(0)
    leaf = 0
    for width in range(1, n + 1):
        for start in range(0, n - width + 1, LANES):
            count = min(LANES, n - width + 1 - start)
            for split in range(width):
                store(table.factor, split * LANES, splat(_ZERO))
            for lane in range(count):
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
                _one_split(rules.by_left_word, table, row[1] + start, row[width - 1] + start + 1, 1)
                _one_split(rules.by_right_word, table, row[1] + start + width - 1, row[width - 1] + start, width - 1)
                _all_splits(rules, table, width, start)
            _finish(rules.chains, table, width, start, count, exact)
