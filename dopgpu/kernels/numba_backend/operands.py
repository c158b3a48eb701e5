"""For a dense forest: each item's values, laid out once in the order in which the rules above it read them.

An edge has to look up a child's state for each of its own. Where a rule has several splits on average, as in an exact
forest, many edges repeat the same lookups. Done once, they leave an edge a product of two contiguous vectors.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.numba_backend.layout import (
    ENTRY,
    Graph,
    Indices,
    Values,
    Weights,
    accumulate,
    item_end,
    span_order,
    weights,
)
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.runtime.lanes import LANES, load, splat, store

_LEFT, _RIGHT = range(2)
_LEAST_SPLITS = 2  # that a rule's bundles have on average
_LEAST_REUSE = 4  # terms for each link that has to be listed
_MOST_ROOM = 2  # times that of the states


class _Links(NamedTuple):
    """The links of the chosen rules, by the symbol that they lead to."""

    rule_place: Indices  # [R, 2] of a rule's links in the vector of its child
    by_symbol: Ints  # [2 L + 1] by `2 * symbol + side`, in `alpha` and `beta`
    stride: int  # 0 if all links have the same weights, else 1
    alpha: Floats
    beta: Floats
    by_rule: Ints  # [2 R + 1] by `2 * rule + side`, the `entries` that lead to a rule's states
    entries: NDArray  # of ENTRY, whose `state` is a place in the vector


class Operands(NamedTuple):
    """An item has a vector for each side, which holds `alpha * E + beta * u` for the links that lead to its symbol."""

    chosen: Bools  # [R] the rules whose operands are laid out
    links: _Links
    item_place: Ints  # [I, 2] of the item's vectors in the buffer, or -1
    size: int  # of the buffer


def _rules_that_gain(grammar: Grammar, graph: Graph) -> Ints:
    """Those with small blocks first, so that they share cache lines."""
    size = grammar.block_size.numpy()
    edges = np.bincount(graph.bundle_rule, np.diff(graph.bundle_edges), len(size))
    rules = np.flatnonzero(edges > _LEAST_SPLITS * np.bincount(graph.bundle_rule, minlength=len(size)))
    pays = edges[rules] @ size[rules] > _LEAST_REUSE * 2 * size[rules].sum()
    return rules[np.argsort(size[rules] > LANES, kind="stable")] if pays else rules[:0]


def _no_operands(grammar: Grammar) -> Operands:
    ints = np.empty(0, np.int64)
    floats = np.empty(0)
    links = _Links(np.empty((0, 2), np.uint32), ints, 0, floats, floats, ints, np.empty(0, ENTRY))
    return Operands(np.zeros(len(grammar.rule_parent), np.bool_), links, np.empty((0, 2), np.int64), 0)


def operands(grammar: Grammar, graph: Graph) -> Operands:
    """No rule is chosen where that would not pay."""
    is_dense = len(graph.edge_left) > _LEAST_SPLITS * len(graph.bundle_rule)
    nothing = grammar.derived(_no_operands)
    if not is_dense or grammar.is_latent:
        return nothing
    rules = _rules_that_gain(grammar, graph)
    if not len(rules):
        return nothing
    chosen = np.bincount(rules, minlength=len(nothing.chosen)) > 0
    children = grammar.rule_children.numpy()
    links = _Links(*_list_links(grammar.derived(weights), rules, children, grammar.symbol_rules.numpy()))
    plan = Operands(chosen, links, *_place_items(graph, chosen, links.by_symbol))
    return plan if plan.size <= _MOST_ROOM * graph.bundle_states[-1] else nothing


@kernel
def _list_links(table: Weights, rules: Ints, children: Ints, symbol_rules: Ints) -> tuple:
    """The fields of `_Links`, by two counting sorts: of links by their symbol, and of entries by their child's rule."""
    rule_place = np.zeros((children.shape[1], 2), np.uint32)
    symbol_links = np.zeros(2 * len(symbol_rules) - 1, np.int64)
    # Counts go two places on and cursors one, so that the cursors end as the starts of the following rules.
    rule_entries = np.zeros(rule_place.size + 2, np.int64)
    for rule in rules:
        for side in range(2):
            child = children[side, rule]
            rule_place[rule, side] = symbol_links[2 * child + side + 1]
            symbol_links[2 * child + side + 1] += table.block_start[rule + 1] - table.block_start[rule]
            for run in range(table.side_runs[2 * rule + side], table.side_runs[2 * rule + side + 1]):
                below = 2 * (symbol_rules[child] + table.run_rank[run]) + side
                rule_entries[below + 2] += table.run_entries[run + 1] - table.run_entries[run]
    accumulate(symbol_links)
    accumulate(rule_entries)

    # All links get the weights of the first, and only those that differ are written again.
    first_link = table.block_start[rules[0]]
    usual_alpha = table.alpha[first_link]
    usual_beta = table.beta[first_link]
    stride = 0
    alpha = np.empty(symbol_links[-1] + LANES)
    beta = np.empty(symbol_links[-1] + LANES)
    alpha[:] = usual_alpha
    beta[:] = usual_beta
    entries = np.empty(rule_entries[-1], ENTRY)
    for rule in rules:
        for side in range(2):
            child = children[side, rule]
            link = table.block_start[rule] + side * table.state_count
            place = symbol_links[2 * child + side] + rule_place[rule, side]
            if table.stride[2 * rule + side] or table.alpha[link] != usual_alpha or table.beta[link] != usual_beta:
                stride = 1
                for offset in range(table.block_start[rule + 1] - table.block_start[rule]):
                    alpha[place + offset] = table.alpha[link + offset]
                    beta[place + offset] = table.beta[link + offset]
            for run in range(table.side_runs[2 * rule + side], table.side_runs[2 * rule + side + 1]):
                cursor = 2 * (symbol_rules[child] + table.run_rank[run]) + side + 1
                for old in table.entries[table.run_entries[run] : table.run_entries[run + 1]]:
                    entry = entries[np.uint64(rule_entries[cursor])]
                    entry.state = rule_place[rule, side] + old.state
                    entry.child = old.child
                    rule_entries[cursor] += 1
    return rule_place, symbol_links, stride, alpha, beta, rule_entries[:-1], entries


@kernel
def _place_items(graph: Graph, chosen: Bools, symbol_links: Ints) -> tuple[Ints, int]:
    """`item_place` and `size`. The buffer has the left vectors, and then the right ones.

    Right children are done with when the spans' end moves on, and left ones when the sentence does, so their room is
    used again.
    """
    item_place = np.full((len(graph.item_span), 2), -1, np.int64)
    symbol = graph.item_symbol
    for bundle in range(len(graph.bundle_rule)):  # a 0 marks the vectors that are needed
        if chosen[graph.bundle_rule[bundle]]:
            for edge in range(np.uint64(graph.bundle_edges[bundle]), np.uint64(graph.bundle_edges[bundle + 1])):
                item_place[np.uint64(graph.edge_left[edge]), _LEFT] = 0
                item_place[np.uint64(graph.edge_right[edge]), _RIGHT] = 0
    used = np.zeros(2, np.int64)
    most = np.zeros(2, np.int64)
    for sentence in range(len(graph.sentence_items) - 1):
        used[_LEFT] = 0
        end = 0
        for first, last in span_order(graph, sentence):
            if item_end(graph, first) != end:
                end = item_end(graph, first)
                used[_RIGHT] = 0
            for item in range(first, last):
                for side in range(2):
                    if item_place[item, side] == 0:
                        links = symbol_links[2 * symbol[item] + side + 1] - symbol_links[2 * symbol[item] + side]
                        item_place[item, side] = used[side]
                        used[side] += links
                        most[side] = max(most[side], used[side] + LANES)
    for item in range(len(symbol)):
        item_place[item, _RIGHT] += most[_LEFT] * (item_place[item, _RIGHT] >= 0)
    return item_place, most[_LEFT] + most[_RIGHT]


@subroutine
def lay_out(plan: Operands, graph: Graph, values: Values, buffer: Floats, item: int) -> None:
    """Write the vectors of an item whose values are final."""
    links = plan.links
    for side in range(2):
        if plan.item_place[item, side] < 0:
            continue
        own = 2 * graph.item_symbol[item] + side
        stride = np.uint64(links.stride)
        first = links.by_symbol[own] * links.stride
        vector = buffer[plan.item_place[item, side] :]
        substitute = splat(values.sites[graph.item_sites[item]])
        beta = links.beta[first:]
        # First `alpha * E` for all links, and then `beta * u` for those whose child state the item has.
        for offset in range(0, links.by_symbol[own + 1] - links.by_symbol[own], LANES):
            store(vector, offset, load(links.alpha, first + offset * links.stride) * substitute)
        for bundle in range(np.uint64(graph.item_bundles[item]), np.uint64(graph.item_bundles[item + 1])):
            below = np.uint64(2 * graph.bundle_rule[bundle] + side)
            block = np.uint64(graph.bundle_states[bundle])
            for index in range(np.uint64(links.by_rule[below]), np.uint64(links.by_rule[below + np.uint64(1)])):
                entry = links.entries[index]
                vector[entry.state] += beta[entry.state * stride] * values.states[block + entry.child]
