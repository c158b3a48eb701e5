"""The forest pass, one sentence at a time, with vector lanes across the starts of a width."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.grammar import Grammar
from dopgpu.jit import kernel, subroutine
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import BYTES_PER_EDGE, AnchoredRules, over_budget
from dopgpu.kernels.numba_backend.lanes import LANES, load, maximum, positive_lanes, splat, store, truth
from dopgpu.kernels.threads import over_ranges

Floats = NDArray[np.float64]
Indices = NDArray[np.uint32]
Ints = NDArray[np.int64]


class _Rules(NamedTuple):
    """The backbone, by left child for the way up and by parent for the way down."""

    left_pairs: Indices  # [L + 1]
    pair_right: Indices  # [Q]
    pair_rules: Indices  # [Q + 1]
    binary_parent: Indices  # [B]
    binary_weight: Floats  # [B]
    bottom_chains: Indices  # [L + 1]
    chain_top: Indices  # [C]
    chain_bottom: Indices  # [C]
    chain_weight: Floats  # [C]
    symbol_rules: Indices  # [L + 1]
    rule_left: Ints  # [R]
    rule_right: Ints  # [R]
    rule_weight: Floats  # [R]


def _rules(grammar: Grammar) -> _Rules:
    plain = grammar.derived(backbone)
    symbols = torch.arange(len(grammar.symbols) + 1, device=grammar.device)

    def indices(tensor: Tensor) -> Indices:
        return tensor.numpy().astype(np.uint32)

    return _Rules(
        indices(torch.searchsorted(plain.pair_children[0], symbols)),
        indices(plain.pair_children[1]),
        indices(plain.pair_rules),
        indices(grammar.rule_parent[plain.binary_rule]),
        plain.rule_weight[plain.binary_rule].numpy(),
        indices(torch.searchsorted(plain.closure_symbols[1], symbols)),
        indices(plain.closure_symbols[0]),
        indices(plain.closure_symbols[1]),
        plain.closure_weight.numpy(),
        indices(grammar.symbol_rules),
        grammar.rule_children[0].numpy(),
        grammar.rule_children[1].numpy(),
        plain.rule_weight.numpy(),
    )


class _Leaves(NamedTuple):
    position: Ints  # [F]
    symbol: Ints
    rule: Ints
    weight: Floats


class _Work(NamedTuple):
    """Room for one sentence. A span's place is `row[width] + start`, and each symbol has `row[0]` places."""

    row: Ints  # [n + 2]
    values: Floats  # [L * places] relative to the span's scale
    log_scale: Floats  # [places]
    flow: Floats  # [spans * L] by `_span`; all 0 between sentences
    has_flow: NDArray[np.bool_]  # [places]
    widest_from: NDArray[np.int16]  # [n + LANES, L] the widest span with a value, by its start
    widest_in_group: Ints  # [groups, L] the same for LANES starts at once
    widest: Ints  # [L]
    level: Floats  # [L * LANES]
    closed: Floats  # [L * LANES]
    factor: Floats  # [n * LANES] by split
    lefts: Floats  # [n * LANES]
    outer: Floats  # [L]


@subroutine
def _combine(rules: _Rules, work: _Work, width: int, start: int) -> None:
    """Apply the binary rules to the LANES spans from `start`, into `work.level`."""
    places, row, values = work.row[0], work.row, work.values
    for left in range(len(work.widest)):
        last = min(width - 1, work.widest_in_group[start // LANES, left])
        if last == 0:
            continue
        for split in range(1, last + 1):
            scaled = load(values, left * places + row[split] + start) * load(work.factor, split * LANES)
            store(work.lefts, split * LANES, scaled)
        for pair in range(rules.left_pairs[left], rules.left_pairs[left + 1]):
            right = rules.pair_right[pair]
            first = max(1, width - work.widest[right])
            if first > last:
                continue
            base = right * places + start
            summed = splat(0.0)
            for split in range(first, last + 1):
                summed = summed + load(work.lefts, split * LANES) * load(
                    values, base + row[np.uint64(width - split)] + split
                )
            for rule in range(rules.pair_rules[pair], rules.pair_rules[pair + 1]):
                parent = rules.binary_parent[rule] * LANES
                store(work.level, parent, load(work.level, parent) + summed * splat(rules.binary_weight[rule]))


@subroutine
def _finish(rules: _Rules, work: _Work, width: int, start: int, count: int, exact: bool) -> None:
    """Apply the unary chains to `work.level`, and store it scaled. `work.factor[:LANES]` is 1 for allowed spans."""
    symbols, places = len(work.widest), work.row[0]
    place = work.row[width] + start
    for symbol in range(symbols):
        store(work.closed, symbol * LANES, load(work.level, symbol * LANES))
    for bottom in range(symbols):
        below = load(work.level, bottom * LANES)
        if positive_lanes(below):
            for chain in range(rules.bottom_chains[bottom], rules.bottom_chains[bottom + 1]):
                top = rules.chain_top[chain] * LANES
                store(work.closed, top, load(work.closed, top) + below * splat(rules.chain_weight[chain]))
    largest = splat(0.0)
    for symbol in range(symbols):
        largest = maximum(largest, load(work.closed, symbol * LANES))
    store(work.lefts, 0, largest * load(work.factor, 0))
    for lane in range(count):
        peak = work.lefts[lane]
        work.factor[lane] = 1 / peak if peak > 1e-300 else 0.0
        work.log_scale[place + lane] += 0.0 if exact else math.log(peak) if peak > 1e-300 else -np.inf
    for symbol in range(symbols):
        value = load(work.closed, symbol * LANES) * load(work.factor, 0)
        store(work.values, symbol * places + place, truth(value) if exact else value)
        store(work.level, symbol * LANES, splat(0.0))
        present = positive_lanes(value)
        if present:
            work.widest[symbol] = work.widest_in_group[start // LANES, symbol] = width
            for lane in range(LANES):
                before = work.widest_from[start + lane, symbol]
                work.widest_from[start + lane, symbol] = width if present >> lane & 1 else before


@subroutine
def _inside(rules: _Rules, work: _Work, leaves: _Leaves, n: int, allowed: NDArray[np.bool_], exact: bool) -> None:
    row, log_scale = work.row, work.log_scale
    leaf = 0
    for width in range(1, n + 1):
        for start in range(0, n - width + 1, LANES):
            count = min(LANES, n - width + 1 - start)
            for split in range(width):
                store(work.factor, split * LANES, splat(0.0))
            for lane in range(count):
                at = start + lane
                work.factor[lane] = 1.0 if allowed.size == 0 or allowed[at, at + width] else 0.0
                scale = 0.0 if width == 1 else -1e300
                for split in range(1, width):
                    scale = max(scale, log_scale[row[split] + at] + log_scale[row[width - split] + at + split])
                for split in range(1, width):
                    parts = log_scale[row[split] + at] + log_scale[row[width - split] + at + split]
                    work.factor[split * LANES + lane] = math.exp(parts - scale)
                log_scale[row[width] + at] = scale
            while leaf < len(leaves.rule) and leaves.position[leaf] < start + LANES:
                work.level[leaves.symbol[leaf] * LANES + leaves.position[leaf] - start] = leaves.weight[leaf]
                leaf += 1
            _combine(rules, work, width, start)
            _finish(rules, work, width, start, count, exact)


@subroutine
def _span(start: int, end: int) -> int:
    return end * (end - 1) // 2 + start


@subroutine
def _pass_down(
    rules: _Rules, work: _Work, leaves: _Leaves, start: int, end: int, threshold: float, found: Ints, size: int
) -> int:
    """Pass one span's posteriors on to its parts, and add its rules to `found` in falling order."""
    symbols, places, row, values, outer = len(work.widest), work.row[0], work.row, work.values, work.outer
    width, exact = end - start, threshold == 0
    place, span = row[width] + start, _span(start, end) * symbols
    for symbol in range(symbols):
        flow = work.flow[span + symbol]
        work.flow[span + symbol] = 0.0
        work.level[symbol] = outer[symbol] = (
            0.0 if flow == 0 else 1.0 if exact else flow / values[symbol * places + place]
        )
    for chain in range(len(rules.chain_top)):
        outer[rules.chain_bottom[chain]] += work.level[rules.chain_top[chain]] * rules.chain_weight[chain]
    for split in range(1, width):
        parts = work.log_scale[row[split] + start] + work.log_scale[row[width - split] + start + split]
        work.factor[split] = math.exp(parts - work.log_scale[place])
        work.has_flow[row[split] + start] = work.has_flow[row[width - split] + start + split] = True

    for symbol in range(symbols - 1, -1, -1):
        work.level[symbol] = 0.0
        if outer[symbol] == 0 or outer[symbol] * values[symbol * places + place] <= threshold:
            continue
        for rule in range(np.int64(rules.symbol_rules[symbol + 1]) - 1, np.int64(rules.symbol_rules[symbol]) - 1, -1):
            left, right = rules.rule_left[rule], rules.rule_right[rule]
            if right >= 0:
                weight = outer[symbol] * rules.rule_weight[rule]
                last = min(width - 1, work.widest_from[start, np.uint64(left)])
                for split in range(last, max(0, width - work.widest[np.uint64(right)] - 1), -1):
                    part = values[np.uint64(left * places + row[np.uint64(split)] + start)]
                    part *= values[np.uint64(right * places + row[np.uint64(width - split)] + start + split)]
                    if part == 0:
                        continue
                    mass = weight * part * work.factor[np.uint64(split)]
                    work.flow[np.uint64(_span(start, start + split) * symbols + left)] += mass
                    work.flow[np.uint64(_span(start + split, end) * symbols + right)] += mass
                    if mass > threshold:
                        found[np.uint64(size)] = _pack(rule, start, start + split, end)
                        size += 1
                continue
            mass = 0.0
            if left >= 0:
                mass = outer[symbol] * rules.rule_weight[rule] * values[left * places + place]
            elif width == 1:
                for leaf in range(len(leaves.rule)):
                    if leaves.rule[leaf] == rule and leaves.position[leaf] == start:
                        mass = outer[symbol] * leaves.weight[leaf] * math.exp(-work.log_scale[place])
            if mass > threshold:
                found[size] = _pack(rule, start, end, end)
                size += 1
    return size


@subroutine
def _pack(rule: int, start: int, split: int, end: int) -> int:
    return rule << 36 | start << 24 | split << 12 | end


@kernel
def _prune(
    rules: _Rules,
    work: _Work,
    leaves: _Leaves,
    first_leaf: Ints,
    lengths: Ints,
    start_symbols: Ints,
    thresholds: Floats,
    allowed: NDArray[np.bool_],
    parsable: NDArray[np.bool_],
    first: int,
    last: int,
    limit: int,
) -> tuple[Ints, bool]:
    """The rules [5, E] of sentences `first` to `last`, and whether they were no more than `limit`."""
    symbols, row = len(work.widest), work.row
    found, size = np.empty(1 << 16, np.int64), 0
    ends = np.zeros(last - first + 1, np.int64)
    for sentence in range(last - 1, first - 1, -1):
        n, low, high = lengths[sentence], first_leaf[sentence], first_leaf[sentence + 1]
        own = _Leaves(
            leaves.position[low:high], leaves.symbol[low:high], leaves.rule[low:high], leaves.weight[low:high]
        )
        row[1] = 0
        for width in range(1, n + 1):
            row[width + 1] = row[width] + (n - width + LANES) // LANES * LANES
        row[0] = (row[n + 1] + LANES) | LANES  # an odd number of cache lines spreads the symbols over the cache
        work.widest.fill(0)
        work.widest_from.fill(0)
        work.widest_in_group.fill(0)
        work.has_flow.fill(False)
        _inside(rules, work, own, n, allowed[sentence], thresholds[sentence] == 0)
        parsable[sentence] = work.values[start_symbols[sentence] * row[0] + row[n]] > 0
        if parsable[sentence]:
            work.flow[_span(0, n) * symbols + start_symbols[sentence]] = 1.0
            work.has_flow[row[n]] = True
        for width in range(n, 0, -1):
            for start in range(n - width, -1, -1):
                if not work.has_flow[row[width] + start]:
                    continue
                room = size + len(rules.rule_left) * width
                if room > len(found):
                    grown = np.empty(2 * room, np.int64)
                    for index in range(size):
                        grown[index] = found[index]
                    found = grown
                size = _pass_down(rules, work, own, start, start + width, thresholds[sentence], found, size)
                if size > limit:
                    return np.empty((5, 0), np.int64), False
        ends[sentence - first] = size
    columns = np.empty((5, size), np.int64)
    for sentence in range(first, last):
        for index in range(ends[sentence - first + 1], ends[sentence - first]):
            code, at = found[index], np.uint64(size - 1 - index)
            columns[0, at], columns[4, at] = sentence, code >> 36
            columns[1, at], columns[2, at], columns[3, at] = code >> 24 & 4095, code >> 12 & 4095, code & 4095
    return columns, True


def _aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no stored vector lies across two."""
    room = np.zeros(size + LANES)
    return room[-room.ctypes.data % 64 // 8 :][:size]


def _work(symbols: int, n: int, memory: int) -> _Work:
    places = n * (n + 2 * LANES) // 2 + 3 * LANES
    if 16 * symbols * places > memory:
        raise over_budget(memory)
    return _Work(
        np.zeros(n + 2, np.int64),
        _aligned(symbols * places),
        np.zeros(places),
        np.zeros(n * (n + 1) // 2 * symbols),
        np.zeros(places, np.bool_),
        np.zeros((n + LANES, symbols), np.int16),
        np.zeros((n // LANES + 1, symbols), np.int64),
        np.zeros(symbols, np.int64),
        *(_aligned(size * LANES) for size in (symbols, symbols, n + 1, n + 1)),
        np.zeros(symbols),
    )


def prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    rules, lengths, leaf_rule = grammar.derived(_rules), batch.length.numpy(), batch.leaf_rule.numpy()
    symbol = grammar.rule_parent.numpy()[leaf_rule]
    weight = batch.leaf_count.numpy() / grammar.derived(backbone).symbol_count.numpy()[symbol]
    leaves = _Leaves(batch.leaf_position.numpy(), symbol, leaf_rule, weight)
    first_leaf = np.searchsorted(batch.leaf_sentence.numpy(), np.arange(len(batch) + 1))
    allowed = np.ones((len(batch), 0, 0), np.bool_) if batch.allowed is None else batch.allowed.contiguous().numpy()
    parsable = np.zeros(len(batch), np.bool_)
    sentences = (first_leaf, lengths, batch.start_symbol.numpy(), threshold.numpy(), allowed, parsable)

    def run(first: int, last: int) -> Ints:
        work = _work(len(grammar.symbols), int(lengths[first:last].max()), memory)
        columns, complete = _prune(rules, work, leaves, *sentences, first, last, memory // BYTES_PER_EDGE)
        if not complete:
            raise over_budget(memory)
        return columns

    parts = over_ranges(run, len(batch))
    columns = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
    return AnchoredRules(*torch.from_numpy(columns)), torch.from_numpy(parsable)
