"""The forest pass, one sentence at a time: the backbone's inside values, then its posteriors from the root down."""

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
from dopgpu.kernels.host_memory import recycled
from dopgpu.kernels.numba_backend.backbone import (
    LANES,
    LEAST_WEIGHT,
    Leaves,
    Singles,
    Table,
    UpRules,
    fill_table,
    up_rules,
)
from dopgpu.kernels.numba_backend.tables import Floats, Indices, Ints
from dopgpu.kernels.threads import over_ranges, without_denormals

_RULE = np.dtype(
    [("left", "i4"), ("right", "i4"), ("weight", "f4"), ("wide_left", "?"), ("wide_right", "?")], align=True
)


class _DownRules(NamedTuple):
    symbol_rules: Indices  # [L + 1]
    rules: NDArray  # [R] of _RULE
    top_chains: Indices  # [L + 1]
    chain_bottom: Indices
    chain_weight: Floats
    most_repeats: float  # how often a unary chain is expected to pass one symbol, at most


def _down_rules(grammar: Grammar) -> _DownRules:
    plain = grammar.derived(backbone)
    rules = np.empty(len(grammar.rule_parent), _RULE)
    rules["left"], rules["right"] = grammar.rule_children.numpy()
    rules["wide_left"], rules["wide_right"] = plain.is_phrasal.numpy()[grammar.rule_children.numpy()]
    rules["weight"] = plain.rule_weight.numpy().clip(min=LEAST_WEIGHT)
    (top, bottom), weight = plain.closure_symbols.numpy(), plain.closure_weight.numpy()
    order = np.argsort(top, kind="stable")
    return _DownRules(
        grammar.symbol_rules.numpy().astype(np.uint32),
        rules,
        np.searchsorted(top[order], np.arange(len(grammar.symbols) + 1)).astype(np.uint32),
        bottom[order].astype(np.uint32),
        weight[order].clip(min=LEAST_WEIGHT),
        1.001 + weight[top == bottom].max(initial=0),
    )


class _Flow(NamedTuple):
    """The posterior mass that has come down from binary rules, by `_span`."""

    by_symbol: Singles  # [spans * L]
    by_span: Floats  # [spans]
    outer: Floats  # [L] outside values in the span at hand
    factor: Floats  # [n] by split


@subroutine
def _span(start: int, end: int) -> int:
    return (end * (end - 1) >> 1) + start


@subroutine
def _pack(rule: int, start: int, split: int, end: int) -> int:
    return rule << 36 | start << 24 | split << 12 | end


@subroutine
def _outside_values(down: _DownRules, table: Table, flow: _Flow, start: int, end: int, exact: bool) -> None:
    symbols, place = len(flow.outer), table.row[end - start] + start
    arrived = flow.by_symbol[_span(start, end) * symbols :]
    flow.outer[:] = 0.0
    for symbol in range(symbols):
        if arrived[symbol] > 0:
            outer = 1.0 if exact else np.float64(arrived[symbol]) / table.values[symbol * table.row[0] + place]
            flow.outer[symbol] += outer
            for chain in range(down.top_chains[symbol], down.top_chains[symbol + 1]):
                flow.outer[down.chain_bottom[chain]] += outer * down.chain_weight[chain]


@subroutine
def _pass_down(
    down: _DownRules,
    table: Table,
    flow: _Flow,
    leaves: Leaves,
    start: int,
    end: int,
    threshold: float,
    found: Ints,
    size: int,
) -> int:
    """Pass one span's posteriors on to its parts, and add its rules to `found` in falling order."""
    symbols, places, row, values, width = len(flow.outer), table.row[0], table.row, table.values, end - start
    place, starts_here, lane = row[width] + start, table.starts_here[start // LANES], start % LANES
    for split in range(1, width):
        parts = table.log_scale[row[split] + start] + table.log_scale[row[width - split] + start + split]
        flow.factor[split] = math.exp(parts - table.log_scale[place])
    for symbol in range(symbols - 1, -1, -1):
        outer = flow.outer[np.uint64(symbol)]
        if outer == 0 or outer * values[np.uint64(symbol * places + place)] <= threshold:
            continue
        for index in range(np.int64(down.symbol_rules[symbol + 1]) - 1, np.int64(down.symbol_rules[symbol]) - 1, -1):
            rule = down.rules[np.uint64(index)]
            if rule.right < 0:
                mass = 0.0
                if rule.left >= 0:
                    mass = outer * rule.weight * values[rule.left * places + place]
                for leaf in range(len(leaves.rule) if width == 1 and rule.left < 0 else 0):
                    if leaves.rule[leaf] == index and leaves.position[leaf] == start:
                        mass = outer * leaves.weight[leaf] * math.exp(-table.log_scale[place])
                found[size] = _pack(index, start, end, end)
                size += mass > threshold
            elif starts_here[np.uint64(rule.left)] >> lane & 1:
                for split in range(
                    width - 1 if rule.wide_left else min(1, width - 1), 0 if rule.wide_right else max(0, width - 2), -1
                ):
                    part = np.float64(values[np.uint64(rule.left * places + row[np.uint64(split)] + start)])
                    part *= values[np.uint64(rule.right * places + row[np.uint64(width - split)] + start + split)]
                    if part > 0:
                        mass = outer * rule.weight * part * flow.factor[np.uint64(split)]
                        left, right = _span(start, start + split), _span(start + split, end)
                        flow.by_symbol[np.uint64(left * symbols + rule.left)] += mass
                        flow.by_symbol[np.uint64(right * symbols + rule.right)] += mass
                        flow.by_span[np.uint64(left)] += mass
                        flow.by_span[np.uint64(right)] += mass
                        found[np.uint64(size)] = _pack(index, start, start + split, end)
                        size += mass > threshold
    return size


@kernel
def _prune(
    up: UpRules,
    down: _DownRules,
    table: Table,
    flow: _Flow,
    leaves: Leaves,
    first_leaf: Ints,
    lengths: Ints,
    start_symbols: Ints,
    thresholds: Floats,
    allowed: NDArray[np.bool_],
    parsable: NDArray[np.bool_],
    first: int,
    last: int,
    limit: int,
) -> tuple[Ints, Ints]:
    """The packed rules of sentences `first` to `last`, backwards, and where each one's end; no ends past `limit`."""
    symbols = len(flow.outer)
    found, size = np.empty(0, np.int64), 0
    ends = np.zeros(last - first + 1, np.int64)
    for sentence in range(last - 1, first - 1, -1):
        n, threshold, low, high = (
            lengths[sentence],
            thresholds[sentence],
            first_leaf[sentence],
            first_leaf[sentence + 1],
        )
        own = Leaves(leaves.position[low:high], leaves.symbol[low:high], leaves.rule[low:high], leaves.weight[low:high])
        fill_table(up, table, own, n, allowed[sentence], threshold == 0)
        parsable[sentence] = table.values[start_symbols[sentence] * table.row[0] + table.row[n]] > 0
        flow.by_symbol[: _span(n, n) * symbols] = 0
        flow.by_span[:] = 0
        flow.by_symbol[_span(0, n) * symbols + start_symbols[sentence]] = flow.by_span[_span(0, n)] = parsable[sentence]
        for width in range(n, 0, -1):
            for start in range(n - width, -1, -1):
                if flow.by_span[_span(start, start + width)] * down.most_repeats <= threshold:
                    continue
                room = size + len(down.rules) * width + 1
                if room > len(found):
                    grown = np.empty(2 * room, np.int64)
                    for index in range(size):
                        grown[index] = found[index]
                    found = grown
                _outside_values(down, table, flow, start, start + width, threshold == 0)
                size = _pass_down(down, table, flow, own, start, start + width, threshold, found, size)
                if size > limit:
                    return found, ends[:0]
        ends[sentence - first] = size
    return found, ends


@kernel
def _unpack(found: Ints, ends: Ints, first: int, columns: Ints) -> None:
    for sentence in range(len(ends) - 1):
        for index in range(ends[sentence + 1], ends[sentence]):
            code, at = found[index], np.uint64(ends[0] - 1 - index)
            columns[0, at], columns[4, at] = first + sentence, code >> 36
            columns[1, at], columns[2, at], columns[3, at] = code >> 24 & 4095, code >> 12 & 4095, code & 4095


def prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    rules, symbols = (grammar.derived(up_rules), grammar.derived(_down_rules)), len(grammar.symbols)
    lengths, leaf_rule = batch.length.numpy(), batch.leaf_rule.numpy()
    symbol = grammar.rule_parent.numpy()[leaf_rule]
    weight = batch.leaf_count.numpy() / grammar.derived(backbone).symbol_count.numpy()[symbol]
    leaves = Leaves(batch.leaf_position.numpy(), symbol, leaf_rule, weight.clip(min=LEAST_WEIGHT))
    first_leaf = np.searchsorted(batch.leaf_sentence.numpy(), np.arange(len(batch) + 1))
    allowed = np.ones((len(batch), 0, 0), np.bool_) if batch.allowed is None else batch.allowed.contiguous().numpy()
    parsable = np.zeros(len(batch), np.bool_)
    sentences = (leaves, first_leaf, lengths, batch.start_symbol.numpy(), threshold.numpy(), allowed, parsable)
    if 8 * symbols * Table.places(batch.longest) > memory:
        raise over_budget(memory)

    def run(first: int, last: int) -> Ints:
        n = int(lengths[first:last].max())
        spans = n * (n + 1) // 2
        flow = _Flow(recycled(spans * symbols, np.float32), np.empty(spans), np.empty(symbols), np.empty(n))
        with without_denormals():
            found, ends = _prune(*rules, Table.of(symbols, n), flow, *sentences, first, last, memory // BYTES_PER_EDGE)
        if not len(ends):
            raise over_budget(memory)
        columns = recycled(5 * ends[0], np.int64).reshape(5, -1)
        _unpack(found, ends, first, columns)
        return columns

    parts = over_ranges(run, len(batch))
    columns = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
    return AnchoredRules(*torch.from_numpy(columns)), torch.from_numpy(parsable)
