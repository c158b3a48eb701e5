"""Cutting slices: from the root down, the edges that reach their thresholds. The host does it, as it follows pointers.

There are two kinds of thresholds.

*Guided.* Each edge has one of its own, which is uniform. Its height is its probability of surviving, and its weight the
inverse of that. A derivation must not meet a threshold twice, so the first unary rule that closes a cycle leads to a
copy of its child, called *looping*, from where the rules on cycles have none.

*De Bondt's.* Each item has one, and the height of a binary rule is its probability. Other rules always survive.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.kernels.randomness import FIRST_MULTIPLIER, GOLDEN, POSITION_BITS, SECOND_MULTIPLIER
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.sampling.slices.guide import Candidates, Guide, Rules, cell, edge_code, list_candidates, log_total

_SURE = 0.1  # the posterior from which an edge is in every slice; an item counts as at least so probable
_FLATTENING = 2 / 3  # a power on the heights, as the backbone is surer than it should be of what DOP will prefer
_LOG_LEAST_HEIGHT = math.log(1e-4)  # so that what the backbone despises is still found

# The columns of items. USED is a node of the derivation, or -1, and KEY sorts the items as a forest has them.
CHAIN, START, END, SYMBOL, LOOPING, USED, FIRST_EDGE, KEY = range(8)
SPAN_SHIFT = 24  # the bits of a key below those of its chain and span
_ROOT_BIT = 1 << (SPAN_SHIFT - 1)  # puts the root last in its span
_PLAIN_BIT = 1 << (SPAN_SHIFT - 2)  # puts an item after the looping ones
ITEM, RULE, SPLIT, LEFT, RIGHT = range(5)  # the columns of edges
ITEM_COUNT, EDGE_COUNT = range(2)  # the entries of `Cut.sizes`


class Thresholds(NamedTuple):
    """The log of a threshold is `log_scale`, plus that of a uniform number if they are `random`."""

    log_scale: float
    random: bool
    log_heights: Floats  # [R] under de Bondt's, where the derivation has no binary rule; empty if they are guided


class Nodes(NamedTuple):
    """The V nodes of some derivations, each derivation's in preorder."""

    owner: Ints  # the chain, or the sample
    rule: Ints
    start: Ints
    end: Ints
    substituted: Ints  # whether a fragment starts here

    @staticmethod
    def joined(parts: Sequence["Nodes"]) -> "Nodes":
        """Sorted by owner."""
        rows = np.concatenate([np.empty((5, 0), np.int64), *parts], axis=1)
        order = Nodes(*rows).owner.argsort(kind="stable")
        return Nodes(*rows.take(order, axis=1))

    def where(self, chosen: Bools) -> "Nodes":
        return Nodes(*(column[chosen] for column in self))


class Cut(NamedTuple):
    """Room for slices. A chain's first item is its root, and an item's edges are together, by rule and split."""

    items: Ints  # [I, 8]
    edges: Ints  # [E, 5]
    log_levels: Floats  # [E] the height of a guided edge; under de Bondt's, the level of the item's threshold
    sizes: Ints  # [2] how many items and edges there are so far
    numbers: NDArray[np.int32]  # [X, L, 2] by span, symbol and looping: 1 more than the item, while a chain is cut

    @staticmethod
    def room(edges: int, numbers: NDArray[np.int32]) -> "Cut":
        return Cut(
            items=np.empty((edges, 8), np.int64),
            edges=np.empty((edges, 5), np.int64),
            log_levels=np.empty(edges),
            sizes=np.zeros(2, np.int64),
            numbers=numbers,
        )


@subroutine
def _uniform(stream: int, code: int) -> float:
    """In (0, 1], as `randomness.streams` would draw it."""
    bits = np.uint64(stream) + np.uint64(code) * np.uint64(GOLDEN)
    for shift, multiplier in ((30, FIRST_MULTIPLIER), (27, SECOND_MULTIPLIER)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return (np.int64(bits >> np.uint64(11)) + 1) * 2.0**-53


@subroutine
def _item(cut: Cut, chain: int, start: int, end: int, symbol: int, looping: int) -> int:
    """The item's number; it is added if it is new."""
    here = cell(start, end)
    if not cut.numbers[here, symbol, looping]:
        row = cut.items[cut.sizes[ITEM_COUNT]]
        row[CHAIN] = chain
        row[START] = start
        row[END] = end
        row[SYMBOL] = symbol
        row[LOOPING] = looping
        row[USED] = -1
        row[FIRST_EDGE] = 0
        span = (((chain << POSITION_BITS) | (end - start)) << POSITION_BITS) | start
        row[KEY] = (span << SPAN_SHIFT) | (0 if looping else _PLAIN_BIT) | symbol
        cut.sizes[ITEM_COUNT] += 1
        cut.numbers[here, symbol, looping] = cut.sizes[ITEM_COUNT]
    return cut.numbers[here, symbol, looping] - 1


@subroutine
def _child_loops(rules: Rules, rule: int, parent: int, looping: int) -> int:
    """Whether the rule's child is a looping copy. Every cycle has a rule whose child is no earlier than its parent."""
    return int(rules.on_cycle[rule] and (looping > 0 or parent <= rules.left[rule]))


@subroutine
def _survivors(
    rules: Rules, found: Candidates, count: int, item: Ints, lift: float, log_scale: float, stream: int, used_code: int
) -> int:
    """Keep the candidates of an item that reach their guided thresholds, with the logs of their heights as values."""
    start = item[START]
    end = item[END]
    looping = item[LOOPING]
    kept = 0
    for each in range(count):
        rule = found.rule[each]
        split = found.split[each]
        log_height = max((found.log_value[each] + lift) * _FLATTENING, _LOG_LEAST_HEIGHT)
        level = 0.0 if looping and rules.on_cycle[rule] else min(0.0, log_height - log_scale)
        code = edge_code(rule, start, split, end)
        threshold = 0.0 if code == used_code else _uniform(stream, 2 * code + looping)
        # Most edges fail this test, which follows from the next and needs no exponential.
        if threshold * level**4 <= 24:
            found.rule[kept] = rule
            found.split[kept] = split
            found.log_value[kept] = level
            kept += threshold <= math.exp(level)
    return kept


@subroutine
def _add_derivation(rules: Rules, current: Nodes, cut: Cut, chain: int, node: int, guided: bool) -> bool:
    """Add the items of a chain's derivation, which starts at `node`; False if there is no room."""
    looping = 0
    while node < len(current.owner) and current.owner[node] == chain:
        if cut.sizes[ITEM_COUNT] >= len(cut.items):
            return False
        rule = current.rule[node]
        item = _item(cut, chain, current.start[node], current.end[node], rules.parent[rule], looping)
        has_threshold = rules.right[rule] >= 0 or (guided and not (looping and rules.on_cycle[rule]))
        if has_threshold:
            cut.items[item, USED] = node
        looping = _child_loops(rules, rule, rules.parent[rule], looping) if guided else 0
        node += 1
    return True


@subroutine
def _add_edges(
    rules: Rules,
    guide: Guide,
    thresholds: Thresholds,
    current: Nodes,
    found: Candidates,
    cut: Cut,
    item: int,
    stream: int,
) -> bool:
    """Add the edges of an item that survive, and their children; False if there is no room."""
    guided = not len(thresholds.log_heights)
    own = cut.items[item]
    chain = own[CHAIN]
    start = own[START]
    end = own[END]
    symbol = own[SYMBOL]
    used = own[USED]
    own[FIRST_EDGE] = cut.sizes[EDGE_COUNT]
    level = thresholds.log_scale
    heights = thresholds.log_heights
    count = list_candidates(rules, guide, found, start, end, symbol)
    if guided:
        used_code = -1
        if used >= 0:
            used_split = current.end[used + 1] if rules.right[current.rule[used]] >= 0 else end
            used_code = edge_code(current.rule[used], start, used_split, end)
        # What turns a candidate's value into its posterior, over `_SURE`.
        here = cell(start, end)
        lift = math.log(max(guide.posterior[here, symbol] / _SURE, 1.0)) - log_total(rules, guide, here, symbol)
        count = _survivors(rules, found, count, own, lift, level, stream, used_code)
    elif thresholds.random:
        level += math.log(_uniform(stream, edge_code(symbol, start, end, end)))
        if used >= 0:  # the threshold is then uniform below the probability of the derivation's own rule
            level += rules.log_theta[current.rule[used]]
            heights = rules.log_theta

    for each in range(count):
        rule = found.rule[each]
        split = found.split[each]
        if guided:
            level = found.log_value[each]
        elif rules.right[rule] >= 0 and heights[rule] < level:
            continue
        edge = cut.sizes[EDGE_COUNT]
        if max(cut.sizes[ITEM_COUNT] + 1, edge) >= len(cut.items):
            return False
        left_loops = _child_loops(rules, rule, symbol, own[LOOPING]) if guided else 0
        row = cut.edges[edge]
        row[ITEM] = item
        row[RULE] = rule
        row[SPLIT] = split
        row[LEFT] = _item(cut, chain, start, split, rules.left[rule], left_loops) if rules.left[rule] >= 0 else -1
        row[RIGHT] = _item(cut, chain, split, end, rules.right[rule], 0) if rules.right[rule] >= 0 else -1
        cut.log_levels[edge] = level
        cut.sizes[EDGE_COUNT] += 1
    return True


@kernel
def cut_slice(
    rules: Rules,
    guide: Guide,
    thresholds: Thresholds,
    current: Nodes,
    found: Candidates,
    cut: Cut,
    chains: Ints,
    streams: Ints,
    root: int,
) -> bool:
    """Add to `cut` a slice for each of some `chains` of one sentence, in order; False if there is no room."""
    guided = not len(thresholds.log_heights)
    length = len(guide.leaves)
    has_parse = guide.log_inside[cell(0, length), root] > -np.inf
    node = 0
    for chain in chains:
        first_item = cut.sizes[ITEM_COUNT]
        if first_item >= len(cut.items):
            return False
        _item(cut, chain, 0, length, root, 0)
        cut.items[first_item, KEY] |= _ROOT_BIT
        while node < len(current.owner) and current.owner[node] < chain:
            node += 1
        if not _add_derivation(rules, current, cut, chain, node, guided):
            return False

        # The list of items is the agenda: it grows by the children of those that have been taken.
        item = first_item
        while has_parse and item < cut.sizes[ITEM_COUNT]:
            if not _add_edges(rules, guide, thresholds, current, found, cut, item, streams[chain]):
                return False
            item += 1
        for item in range(first_item, cut.sizes[ITEM_COUNT]):
            row = cut.items[item]
            cut.numbers[cell(row[START], row[END]), row[SYMBOL], row[LOOPING]] = 0
    return True
