"""The reader for a CPU, one sentence at a time. `interface` describes the steps, and `plain` is the reference."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.grammar import Grammar
from dopgpu.prefixes.compiled_tables import SPREAD, SUM, Operations, Side, Tables, compiled_tables
from dopgpu.prefixes.interface import ANY_TAG, LEAST_PREDICTION_POWER, NO_WORD, Reading, Request, Tokens, over_budget
from dopgpu.prefixes.prefix_grammar import prefix_grammar
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.runtime.lanes import LANES, load_first, splat, store_first, total

_LEAST_PREDICTION = float(np.finfo(np.float64).tiny ** LEAST_PREDICTION_POWER)
_FULL = -1  # the waiting rules need more room

# An anchored rule with its left child: where it starts, where its v_left are kept, and their sum weighted by f.
_WAITING = np.dtype([("rule", "i8"), ("start", "i8"), ("values", "i8"), ("weight", "f8")])


class _Chart(NamedTuple):
    """For sentences of up to n words. Inside values are those of the spans that end at the last word read."""

    predicted: Floats  # [n + 1, nodes] f, where its gate was open
    by_rule: Floats  # [n + 1, R] its sums over the blocks of `rules_by_left`; 0 for a unary rule, which never waits
    by_symbol: Floats  # [n + 1, L + 1] and over symbols; the last is 1
    inside: Floats  # [n, nodes] by start; 0 outside the open groups
    mean: Floats  # [n, L + 1]
    is_open: Bools  # [n, groups]
    open_groups: Ints  # [n, groups] as lists
    open_count: Ints  # [n]
    gates: Bools  # [L + 2] of the prediction
    block: Floats  # [largest block] for one step's use
    is_wanted: Bools  # [R] likewise
    first_waiting: Ints  # [n + 2] by the end of the left child
    waiting: NDArray  # of _WAITING, sorted by that end; those of one rule follow each other
    left_values: Floats


@subroutine
def _sum(values: Floats, first: int, size: int) -> float:
    sums = splat(0.0)
    for done in range(0, size, LANES):
        sums = sums + load_first(values, first + done, size - done)
    return total(sums)


@subroutine
def _dot(a: Floats, b: Floats, first: int, size: int) -> float:
    sums = splat(0.0)
    for done in range(0, size, LANES):
        sums = sums + load_first(a, first + done, size - done) * load_first(b, first + done, size - done)
    return total(sums)


@subroutine
def _add_products(sums: Floats, a: Floats, b: Floats, size: int) -> float:
    """`sums += a * b`, and the sum of those products."""
    added = splat(0.0)
    for done in range(0, size, LANES):
        products = load_first(a, done, size - done) * load_first(b, done, size - done)
        store_first(sums, done, load_first(sums, done, size - done) + products, size - done)
        added = added + products
    return total(added)


@subroutine
def _clear(values: Floats, first: int, last: int) -> None:
    for index in range(np.uint64(first), np.uint64(last)):
        values[index] = 0.0


@subroutine
def _child_values(side: Side, first: int, size: int, inside: Floats, values: Floats) -> None:
    """The v of a block's children on one side."""
    for offset in range(np.uint64(size)):
        state = np.uint64(first) + offset
        values[offset] = side.alpha[state] * inside[side.site[state]] + side.beta[state] * inside[side.child[state]]


@subroutine
def _operate(operations: Operations, number: int, row: Floats) -> None:
    source = operations.source
    target = operations.target
    weight = operations.weight
    first = operations.first_edge[number]
    last = operations.first_edge[number + 1]
    if operations.kind[number] == SPREAD:
        value = splat(row[source[first]])
        shift = np.int64(target[first]) - first
        for edge in range(first, last, LANES):
            added = load_first(row, shift + edge, last - edge) + load_first(weight, edge, last - edge) * value
            store_first(row, shift + edge, added, last - edge)
    elif operations.kind[number] == SUM:
        even = odd = 0.0  # two sums, so that no addition waits for the one before
        for edge in range(np.uint64(first), np.uint64(last)):
            even, odd = odd, even + weight[edge] * row[source[edge]]
        row[target[first]] += even + odd
    else:
        for edge in range(np.uint64(first), np.uint64(last)):
            row[target[edge]] += weight[edge] * row[source[edge]]


@subroutine
def _open(chart: _Chart, start: int, group: int) -> None:
    if not chart.is_open[start, group]:
        chart.is_open[start, group] = True
        chart.open_groups[start, chart.open_count[start]] = group
        chart.open_count[start] += 1


@subroutine
def _block(tables: Tables, group: int) -> tuple[int, int]:
    """Its first node and its size."""
    return tables.group_start[group], tables.group_start[group + 1] - tables.group_start[group]


@subroutine
def _entries(tables: Tables, word: int) -> tuple[int, int]:
    """The word's range in `states_by_word`."""
    return (0, 0) if word == NO_WORD else (tables.first_by_word[word], tables.first_by_word[word + 1])


@subroutine
def _predict(tables: Tables, chart: _Chart, position: int, word: int, all_words: bool) -> None:
    """Only as far as `word` needs it, unless `all_words` are wanted."""
    for gate in range(len(chart.gates)):
        chart.gates[gate] = all_words or tables.always_open[gate]
    for entry in range(*_entries(tables, word)):
        chart.gates[tables.group_symbol[tables.state_rule[tables.states_by_word[entry]]]] = True
    row = chart.predicted[position]
    for number in range(len(tables.prediction.gate)):
        if chart.gates[tables.prediction.gate[number]]:
            _operate(tables.prediction, number, row)
    # A symbol is predicted as often as it is a left child, on top of what `_advance` expects of it.
    for symbol in range(len(tables.first_by_left) - 1):
        if chart.gates[symbol]:
            for entry in range(tables.first_by_left[symbol], tables.first_by_left[symbol + 1]):
                rule = tables.rules_by_left[entry]
                first, size = _block(tables, rule)
                weight = _sum(row, first, size)
                chart.by_rule[position, entry] = weight * (tables.rule_right[rule] >= 0)
                chart.by_symbol[position, symbol] += weight


@subroutine
def _scan(tables: Tables, chart: _Chart, position: int, word: int, label: int) -> tuple[float, float]:
    """The weight of the token, and that of the tags that can have it."""
    row = chart.predicted[position]
    weight = 0.0
    tag_weight = 0.0
    for entry in range(*_entries(tables, word)):
        state = tables.states_by_word[entry]
        rule = tables.state_rule[state]
        if label == ANY_TAG or label == tables.rule_label[rule]:
            weight += row[state]
            if not chart.is_open[position, rule]:
                first, size = _block(tables, rule)
                tag_weight += _sum(row, first, size)
                _open(chart, position, rule)
    for entry in range(*_entries(tables, word)):
        state = tables.states_by_word[entry]
        if chart.is_open[position, tables.state_rule[state]]:
            chart.inside[position, state] = 1 / weight
    return weight, tag_weight


@subroutine
def _finish_span(tables: Tables, chart: _Chart, start: int) -> None:
    """From the blocks of its lexical and binary rules to its sites, its unary rules and its means."""
    inside = chart.inside[start]
    rule_count = len(tables.rule_right)
    for index in range(chart.open_count[start]):
        rule = chart.open_groups[start, index]
        _open(chart, start, rule_count + tables.group_symbol[rule])
        for run in range(tables.rule_runs[rule], tables.rule_runs[rule + 1]):
            first = tables.run_start[run]
            inside[tables.run_site[run]] += _dot(tables.gamma, inside, first, tables.run_start[run + 1] - first)
    unary = tables.unary
    for number in range(len(unary.gate)):
        if (
            chart.is_open[start, unary.gate[number]]
            and chart.by_symbol[start, tables.group_symbol[unary.opens[number]]]
        ):
            _open(chart, start, unary.opens[number])
            _operate(unary, number, inside)
    for index in range(chart.open_count[start]):
        group = chart.open_groups[start, index]
        if group < rule_count:
            first, size = _block(tables, group)
            posterior = _dot(chart.predicted[start], inside, first, size)
            if posterior > 0:
                symbol = tables.group_symbol[group]
                chart.mean[start, symbol] += posterior / chart.by_symbol[start, symbol]


@subroutine
def _complete(tables: Tables, chart: _Chart, middle: int, threshold: float) -> None:
    """Give the span that starts at `middle` to the rules that wait there."""
    gathered = -1  # the rule whose v_right are in `block`
    for number in range(chart.first_waiting[middle], chart.first_waiting[middle + 1]):
        waiting = chart.waiting[number]
        rule = waiting["rule"]
        if waiting["weight"] * chart.mean[middle, tables.rule_right[rule]] > threshold:
            first, size = _block(tables, rule)
            if rule != gathered:
                _child_values(tables.right, first, size, chart.inside[middle], chart.block)
                gathered = rule
            start = waiting["start"]
            _open(chart, start, rule)
            _add_products(chart.inside[start, first:], chart.left_values[waiting["values"] :], chart.block, size)


@subroutine
def _wait(tables: Tables, chart: _Chart, rule: int, start: int, end: int, used: int) -> float:
    """Keep the rule's v_left after the `used` ones, and add f * v_left to `block`. Gives the sum of that."""
    first, size = _block(tables, rule)
    values = chart.left_values[used:]
    predicted = chart.predicted[start, first:]
    _child_values(tables.left, first, size, chart.inside[start], values)
    for offset in range(size):
        values[offset] = values[offset] if predicted[offset] >= _LEAST_PREDICTION else 0.0
    waiting = chart.waiting[chart.first_waiting[end + 1]]
    chart.first_waiting[end + 1] += 1
    waiting["rule"] = rule
    waiting["start"] = start
    waiting["values"] = used
    waiting["weight"] = _add_products(chart.block, predicted, values, size)
    return waiting["weight"]


@subroutine
def _expect(right: Side, first: int, size: int, weights: Floats, row: Floats) -> None:
    """Pass the `weights` of a block's states to their right children. Neighbours mostly have the same site."""
    site = right.site[first]
    at_site = 0.0
    for offset in range(np.uint64(size)):
        state = np.uint64(first) + offset
        if right.site[state] != site:
            row[site] += at_site
            site = right.site[state]
            at_site = 0.0
        at_site += right.alpha[state] * weights[offset]
        row[right.child[state]] += right.beta[state] * weights[offset]
    row[site] += at_site


@subroutine
def _mark_wanted(tables: Tables, chart: _Chart, end: int, threshold: float) -> None:
    """Mark the entries of `rules_by_left` that take any span as their left child."""
    rule_count = len(tables.rule_right)
    for start in range(end):
        by_rule = chart.by_rule[start]
        for group in chart.open_groups[start, : chart.open_count[start]]:
            symbol = group - rule_count
            if symbol >= 0 and chart.mean[start, symbol]:
                mean = chart.mean[start, symbol]
                for entry in range(
                    np.uint64(tables.first_by_left[symbol]), np.uint64(tables.first_by_left[symbol + 1])
                ):
                    chart.is_wanted[entry] |= by_rule[entry] * mean > threshold


@subroutine
def _advance(tables: Tables, chart: _Chart, end: int, threshold: float, used: int) -> int:
    """Gives how many of the `left_values` are used then, or _FULL."""
    chart.first_waiting[end + 1] = chart.first_waiting[end]
    _mark_wanted(tables, chart, end, threshold)
    for entry in range(len(tables.rules_by_left)):
        if not chart.is_wanted[entry]:
            continue
        chart.is_wanted[entry] = False
        rule = tables.rules_by_left[entry]
        first, size = _block(tables, rule)
        _clear(chart.block, 0, size)
        for start in range(end):
            mean = chart.mean[start, tables.rule_left[rule]]
            if mean and chart.by_rule[start, entry] * mean > threshold:
                if used + size > len(chart.left_values) or chart.first_waiting[end + 1] == len(chart.waiting):
                    return _FULL
                chart.by_symbol[end, tables.rule_right[rule]] += _wait(tables, chart, rule, start, end, used)
                used += size
        _expect(tables.right, first, size, chart.block, chart.predicted[end])
    return used


@subroutine
def _close_spans(tables: Tables, chart: _Chart, end: int) -> None:
    for start in range(end):
        for group in chart.open_groups[start, : chart.open_count[start]]:
            _clear(chart.inside[start], tables.group_start[group], tables.group_start[group + 1])
            chart.mean[start, tables.group_symbol[group]] = 0.0
            chart.is_open[start, group] = False
        chart.open_count[start] = 0


@subroutine
def _clear_predictions(chart: _Chart, position: int) -> None:
    _clear(chart.predicted[position], 0, chart.predicted.shape[1])
    _clear(chart.by_symbol[position], 0, chart.by_symbol.shape[1] - 1)
    chart.by_symbol[position, -1] = 1.0


@kernel
def _read(
    tables: Tables, chart: _Chart, tokens: Tokens, threshold: float, all_words: int, probability: Floats, tags: Floats
) -> int:
    """Fill `probability` and `tags` [n + 1] as far as they are defined, and give how far that is, or _FULL.

    From the position `all_words` on, the predictions are whole.
    """
    length = len(tokens.word)
    used = 0
    for position in range(length + 1):
        _clear_predictions(chart, position)
        row = chart.predicted[position]
        if position:
            row[tables.end_node] = chart.inside[0, tables.start_site]
            used = _advance(tables, chart, position, threshold, used)
            _close_spans(tables, chart, position)
        else:
            row[tables.start_site] = 1.0
            chart.by_symbol[0, tables.start_symbol] = 1.0
        if used == _FULL:
            return _FULL
        kept = row[tables.end_node] + _sum(chart.by_symbol[position], 0, chart.by_symbol.shape[1] - 1)
        if not kept:
            return position
        word = tokens.word[position] if position < length else NO_WORD
        _predict(tables, chart, position, word, position >= all_words)
        weight = tag_weight = row[tables.end_node]
        if position < length:
            weight, tag_weight = _scan(tables, chart, position, word, tokens.label[position])
        probability[position] = weight / kept
        tags[position] = tag_weight / kept
        if position == length or not weight:
            _close_spans(tables, chart, min(position + 1, length))
            return position + 1
        for start in range(position, -1, -1):
            if chart.open_count[start]:
                _finish_span(tables, chart, start)
                _complete(tables, chart, start, threshold)
    return length + 1


def _new_chart(grammar: Grammar, length: int, memory: int) -> _Chart:
    """The room for waiting rules is what an exact reading can need, if that fits. Pages are touched only when used."""
    prefixes = grammar.derived(prefix_grammar)
    tables = grammar.derived(compiled_tables)
    symbols = len(grammar.symbols) + 1
    groups = len(tables.group_symbol)
    sizes = np.diff(tables.group_start[: len(tables.rule_right) + 1])
    layout = {
        "predicted": ((length + 1, prefixes.prediction.size), np.float64),
        "by_rule": ((length + 1, len(sizes)), np.float64),
        "by_symbol": ((length + 1, symbols), np.float64),
        "inside": ((length, prefixes.unary.size), np.float64),
        "mean": ((length, symbols), np.float64),
        "is_open": ((length, groups), np.bool_),
        "open_groups": ((length, groups), np.int64),
        "open_count": ((length,), np.int64),
        "gates": ((symbols + 1,), np.bool_),
        "block": ((int(sizes.max()),), np.float64),
        "is_wanted": ((len(sizes),), np.bool_),
        "first_waiting": ((length + 2,), np.int64),
    }
    room = memory - sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layout.values())
    room -= 2 * 8 * (len(grammar.lexicon.words) + 1)  # for one position's entropy
    if room < 0:
        raise over_budget()
    spans = length * (length + 1) // 2
    rules = spans * int(np.count_nonzero(tables.rule_right >= 0))
    states = spans * int(sizes[tables.rule_right >= 0].sum())
    share = min(1, room / max(1, rules * _WAITING.itemsize + states * 8))
    return _Chart(
        **{name: np.zeros(shape, kind) for name, (shape, kind) in layout.items()},
        waiting=np.empty(int(share * rules), _WAITING),
        left_values=np.empty(int(share * states)),
    )


def read(grammar: Grammar, sentences: Sequence[Tokens], request: Request, memory: int) -> list[Reading]:
    tables = grammar.derived(compiled_tables)
    chart = _new_chart(grammar, max(len(tokens.word) for tokens in sentences), memory)
    next_words = chart.predicted[:, grammar.derived(prefix_grammar).first_word : tables.end_node + 1]
    readings = []
    for tokens in sentences:
        length = len(tokens.word)
        reading = Reading.unread(length)
        all_words = 0 if request.entropy else length + (not request.following)
        done = _read(tables, chart, tokens, request.threshold, all_words, reading.probability, reading.tag_probability)
        if done == _FULL:
            raise over_budget()
        if request.entropy:
            reading.entropy[:done] = [_entropy(weights) for weights in next_words[:done]]
        if request.following and done > length:
            reading = reading._replace(following=next_words[length] / next_words[length].sum())
        readings.append(reading)
    return readings


def _entropy(weights: Floats) -> float:
    whole = weights.sum()
    return max(0.0, np.log(whole) - weights @ np.log(weights.clip(min=_LEAST_PREDICTION)) / whole)
