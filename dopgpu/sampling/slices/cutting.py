"""Cutting slices: from the root down, the edges that reach their thresholds. The host does it, as it follows pointers.

There are two kinds of thresholds.

*Guided.* Each edge has one of its own, which is uniform. Its height is its chance of surviving, and its weight the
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
        return Nodes(*np.ascontiguousarray(rows[:, rows[0].argsort(kind="stable")]))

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
        items, rows = (np.empty((edges, columns), np.int64) for columns in (8, 5))
        return Cut(items, rows, np.empty(edges), np.zeros(2, np.int64), numbers)


@subroutine
def _uniform(stream: int, code: int) -> float:
    """In (0, 1], as `randomness.streams` would draw it."""
    bits = np.uint64(stream) + np.uint64(code) * np.uint64(GOLDEN)
    for shift, multiplier in ((30, FIRST_MULTIPLIER), (27, SECOND_MULTIPLIER)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(multiplier)
    return (np.int64(bits >> np.uint64(11)) + 1) * 2.0**-53


@subroutine
def _item(cut: Cut, chain: int, start: int, end: int, symbol: int, looping: int) -> int:
    """The item's number; it is added if it is new."""
    here = cell(start, end)
    if not cut.numbers[here, symbol, looping]:
        row = cut.items[cut.sizes[0]]
        row[CHAIN] = chain
        row[START] = start
        row[END] = end
        row[SYMBOL] = symbol
        row[LOOPING] = looping
        row[USED] = -1
        span = (chain << POSITION_BITS | end - start) << POSITION_BITS | start
        row[FIRST_EDGE] = 0
        row[KEY] = span << SPAN_SHIFT | (1 - looping) << SPAN_SHIFT - 2 | symbol
        cut.sizes[0] += 1
        cut.numbers[here, symbol, looping] = cut.sizes[0]
    return cut.numbers[here, symbol, looping] - 1


@subroutine
def _child_loops(rules: Rules, rule: int, parent: int, looping: int) -> int:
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
        level = min(0.0, max((found.log_value[each] + lift) * _FLATTENING, _LOG_LEAST_HEIGHT) - log_scale)
        level = 0.0 if looping and rules.on_cycle[rule] else level
        code = edge_code(rule, start, split, end)
        threshold = 0.0 if code == used_code else _uniform(stream, 2 * code + looping)
        # Most edges fail this test, which follows from the next and needs no exponential.
        if threshold * level**4 <= 24:
            found.rule[kept] = rule
            found.split[kept] = split
            found.log_value[kept] = level
            kept += threshold <= math.exp(level)
    return kept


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
    items = cut.items
    sizes = cut.sizes
    node = 0
    for chain in chains:
        item = first = sizes[0]
        while node < len(current.owner) and current.owner[node] < chain:
            node += 1
        if first >= len(items):
            return False
        _item(cut, chain, 0, len(guide.leaves), root, 0)
        items[first, KEY] |= 1 << SPAN_SHIFT - 1  # the root comes last
        looping = 0
        while node < len(current.owner) and current.owner[node] == chain:
            rule = current.rule[node]
            if sizes[0] >= len(items):
                return False
            own = _item(cut, chain, current.start[node], current.end[node], rules.parent[rule], looping)
            if rules.right[rule] >= 0 or (guided and not (looping and rules.on_cycle[rule])):
                items[own, USED] = node
            looping = _child_loops(rules, rule, rules.parent[rule], looping) * guided
            node = node + 1

        while item < sizes[0] and guide.log_inside[cell(0, len(guide.leaves)), root] > -np.inf:
            start = items[item, START]
            end = items[item, END]
            symbol = items[item, SYMBOL]
            looping = items[item, LOOPING]
            used = items[item, USED]
            here = cell(start, end)
            used_code = -1
            items[item, FIRST_EDGE] = sizes[1]
            if used >= 0:
                split = current.end[used + 1] if rules.right[current.rule[used]] >= 0 else end
                used_code = edge_code(current.rule[used], start, split, end)
            level = thresholds.log_scale
            heights = thresholds.log_heights
            lift = math.log(max(guide.posterior[here, symbol] / _SURE, 1.0)) - log_total(rules, guide, here, symbol)
            if thresholds.random and not guided:
                level += math.log(_uniform(streams[chain], edge_code(symbol, start, end, end)))
                if used >= 0:
                    level = level + rules.log_theta[current.rule[used]]
                    heights = rules.log_theta
            count = list_candidates(rules, guide, found, start, end, symbol)
            if guided:
                count = _survivors(rules, found, count, items[item], lift, level, streams[chain], used_code)
            for each in range(count):
                rule = found.rule[each]
                split = found.split[each]
                if guided:
                    level = found.log_value[each]
                elif rules.right[rule] >= 0 and heights[rule] < level:
                    continue
                if max(sizes[0] + 1, sizes[1]) >= len(items):
                    return False
                row = cut.edges[sizes[1]]
                below = _child_loops(rules, rule, symbol, looping) * guided
                row[ITEM] = item
                row[RULE] = rule
                row[SPLIT] = split
                cut.log_levels[sizes[1]] = level
                row[LEFT] = _item(cut, chain, start, split, rules.left[rule], below) if rules.left[rule] >= 0 else -1
                row[RIGHT] = _item(cut, chain, split, end, rules.right[rule], 0) if rules.right[rule] >= 0 else -1
                sizes[1] += 1
            item += 1
        for item in range(first, sizes[0]):
            cut.numbers[cell(items[item, START], items[item, END]), items[item, SYMBOL], items[item, LOOPING]] = 0
    return True
