"""All that a sample can choose at the items of one span, worked out for every state at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.kernels.numba_backend.layout import Child, Graph, Indices, Values, Weights, child_lanes, child_of, fetch
from dopgpu.kernels.randomness import Longs
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import subroutine
from dopgpu.runtime.lanes import LANES, load, splat, store

# A *way* leads to a child. The sample substitutes there if the high half of its draw is below that of the way, and
# else stays at the place in the low half. A place of all bits stands for substituting, so no branch need choose it.
SUBSTITUTE = np.uint32(2**32 - 1)
PARTS_PER_STATE = 2

_TERM = np.dtype([("left", "u8"), ("right", "u8"), ("edge", "u4"), ("splits", "u4")])


class Choices(NamedTuple):
    """For a span with Y states and X terms. States count from the span's first."""

    upto: Ints  # [Y] the draws below which each state of an item starts the fragment, if no earlier one does
    guide: Indices  # [PARTS_PER_STATE * Y + 1] for equal parts of an item's draws, the first state that they can pick
    terms: NDArray  # [X] of _TERM. The first Y are those of each state's first edge
    split_upto: Floats  # [X] running sums of the weights of a state's edges
    shift: Ints  # [E] from a state to its term for each edge
    edge_terms: Longs  # [E, 2] the first of each edge's terms, and how many follow it

    @staticmethod
    def of(graph: Graph, spans: Ints) -> Choices:
        """Room for any one of `spans` [S, 2], which are ranges of items."""
        bundles = graph.item_bundles[spans]
        low = bundles.min()
        high = bundles.max() + 1
        sizes = np.diff(graph.bundle_states[low:high]) * np.diff(graph.bundle_edges[low:high])
        states = np.diff(graph.bundle_states[bundles]).max()
        terms = np.diff(np.r_[0, sizes.cumsum()][bundles - low]).max()
        guide = recycled(PARTS_PER_STATE * states + 1, np.uint32)
        edges = len(graph.edge_left)
        by_edge = (recycled(edges, np.int64), recycled(2 * edges, np.uint64).reshape(-1, 2))
        return Choices(recycled(states, np.int64), guide, recycled(terms, _TERM), recycled(terms), *by_edge)


@subroutine
def list_starts(table: Weights, graph: Graph, values: Values, choices: Choices, item: int, base: int) -> None:
    """Fill `upto` and `guide` for an item of the span whose first state is at `base`."""
    low = graph.bundle_states[graph.item_bundles[item]] - base
    high = graph.bundle_states[graph.item_bundles[item + 1]] - base
    running, summed = choices.split_upto, 0.0  # free until `list_terms`
    for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
        block = values.states[graph.bundle_states[bundle] : graph.bundle_states[bundle + 1]]
        gamma = table.gamma[table.block_start[graph.bundle_rule[bundle]] :]
        sums = running[graph.bundle_states[bundle] - base :]
        for offset in range(len(block)):
            summed += gamma[offset] * block[offset]
            sums[offset] = summed
    if summed == 0:  # glue, at which no sample substitutes
        return
    for state in range(np.uint64(low), np.uint64(high)):
        choices.upto[state] = np.int64(np.ceil(running[state] / summed * 2.0**32))
    parts = PARTS_PER_STATE * (high - low)
    guide = choices.guide[PARTS_PER_STATE * low : PARTS_PER_STATE * high]
    guide[:] = high - 1
    for state in range(high - 1, low - 1, -1):
        guide[np.uint64(max(choices.upto[np.uint64(state)] - 1, 0) * parts >> 32)] = state
    lowest = guide[parts - 1]
    for part in range(parts - 1, -1, -1):
        guide[np.uint64(part)] = lowest = min(lowest, guide[np.uint64(part)])


@subroutine
def _side(table: Weights, values: Values, child: Child, size: int, room: Floats, value: Floats, limit: Floats) -> None:
    fetch(table, values, child, size, room[0], room[0])
    for offset in range(0, size, LANES):
        whole = child_lanes(table, child, room[0], room[0], offset, size - offset)
        substitute = load(table.alpha, child.link + offset * child.stride) * splat(child.substitute)
        store(value, offset, whole)
        store(limit, offset, substitute / whole * splat(2.0**32))


@subroutine
def _way(limit: float, place: int) -> np.uint64:
    return np.uint64(np.int64(np.ceil(limit)) << 32 | np.uint32(place) if limit <= 2**32 - 1 else np.int64(SUBSTITUTE))


@subroutine
def list_terms(
    table: Weights, graph: Graph, values: Values, room: Floats, choices: Choices, item: int, base: int, used: int
) -> int:
    """Fill the rest for an item, taking the terms from `used` on for its further splits; the terms then used."""
    for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
        rule = graph.bundle_rule[bundle]
        size = graph.bundle_states[bundle + 1] - graph.bundle_states[bundle]
        low = graph.bundle_edges[bundle]
        high = graph.bundle_edges[bundle + 1]
        first = graph.bundle_states[bundle] - base
        for edge in range(low, high):
            at, used = (first, used) if edge == low else (used, used + size)
            choices.shift[edge], terms = at - first, choices.terms[at : at + size]
            choices.edge_terms[edge, 0] = at
            choices.edge_terms[edge, 1] = size - 1
            for term in terms:
                term.edge = edge
                term.splits = high - low
            for side, below in enumerate((graph.edge_left[edge], graph.edge_right[edge])):
                if below >= 0:
                    child = child_of(table, graph, values, rule, side, below)
                    _side(table, values, child, size, room, room[2 + side], room[4])
                    blocks = values.table[child.row :]
                    rank = table.child_rank[child.link :]
                    offsets = table.child_offset[child.link :]
                    limits = room[4]
                    for offset in range(size):
                        way = _way(limits[offset], blocks[rank[offset]] + offsets[offset])
                        if side == 0:
                            terms[offset].left = way
                        else:
                            terms[offset].right = way
            sums = choices.split_upto[at:]
            earlier = choices.split_upto[first + choices.shift[max(edge - 1, low)] :]
            for offset in range(size if high - low > 1 else 0):
                weight = (room[2, offset] * values.factors[edge, 0]) * (room[3, offset] * values.factors[edge, 1])
                sums[offset] = weight + (earlier[offset] if edge > low else 0.0)
    return used
