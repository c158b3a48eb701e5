"""All that a sample can choose at the items of one span, worked out for every state at once.

A *term* is one state with one of its bundle's edges. It has a *transition* to each child, in 64 bits. The sample
substitutes at the child if the high half of its draw is below that of the transition, and else stays in the state whose
place is in the low half.
"""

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

SUBSTITUTE = np.uint32(2**32 - 1)  # the transition that always substitutes, by a place that no state has
PARTS_PER_STATE = 2  # of a guide table

_TERM = np.dtype(
    [
        ("left", "u8"),  # the transition to that child
        ("right", "u8"),
        ("edge", "u4"),
        ("splits", "u4"),  # how many edges the bundle has
    ]
)

# The rows of `new_room`.
_STAYS = 0
_CHILD_VALUE = 2  # and 3, by side
_THRESHOLD = 4  # on the high half of a draw


class Choices(NamedTuple):
    """For a span with Y states and X terms. States count from the span's first."""

    state_cdf: Ints  # [Y] the draws below which each state of an item starts the fragment, if no earlier one does
    guide: Indices  # [PARTS_PER_STATE * Y + 1] for equal parts of an item's draws, the first state that they can pick
    terms: NDArray  # [X] of _TERM. The first Y are those of each state's first edge
    split_sums: Floats  # [X] running sums of the weights of a state's edges
    shift: Ints  # [E] from a state to its term for each edge
    first_term: Longs  # [E]
    further_terms: Longs  # [E] how many of the edge's terms follow its first

    @staticmethod
    def of(graph: Graph, spans: Ints) -> Choices:
        """Room for any one of `spans` [S, 2], which are ranges of items."""
        bundles = graph.item_bundles[spans]
        first = bundles.min()
        covered = slice(first, bundles.max() + 1)
        bundle_terms = np.diff(graph.bundle_states[covered]) * np.diff(graph.bundle_edges[covered])
        terms_before = np.append(0, bundle_terms.cumsum())
        most_terms = np.diff(terms_before[bundles - first]).max()
        most_states = np.diff(graph.bundle_states[bundles]).max()
        edge_count = len(graph.edge_left)
        return Choices(
            state_cdf=recycled(most_states, np.int64),
            guide=recycled(PARTS_PER_STATE * most_states + 1, np.uint32),
            terms=recycled(most_terms, _TERM),
            split_sums=recycled(most_terms),
            shift=recycled(edge_count, np.int64),
            first_term=recycled(edge_count, np.uint64),
            further_terms=recycled(edge_count, np.uint64),
        )


@subroutine
def list_starts(table: Weights, graph: Graph, values: Values, choices: Choices, item: int, base: int) -> None:
    """Fill `state_cdf` and `guide` for an item of the span whose first state is at `base`."""
    low = graph.bundle_states[graph.item_bundles[item]] - base
    high = graph.bundle_states[graph.item_bundles[item + 1]] - base
    running = choices.split_sums  # free until `list_terms`
    summed = 0.0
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
        choices.state_cdf[state] = np.int64(np.ceil(running[state] / summed * 2.0**32))

    # Each part gets the first state that ends in it or, if there is none, that of the next part.
    parts = PARTS_PER_STATE * (high - low)
    guide = choices.guide[PARTS_PER_STATE * low : PARTS_PER_STATE * high]
    guide[:] = high - 1
    for state in range(high - 1, low - 1, -1):
        last_draw = max(choices.state_cdf[np.uint64(state)] - 1, 0)
        guide[np.uint64((last_draw * parts) >> 32)] = state
    lowest = guide[parts - 1]
    for part in range(parts - 1, -1, -1):
        lowest = min(lowest, guide[np.uint64(part)])
        guide[np.uint64(part)] = lowest


@subroutine
def _transition(threshold: float, place: int) -> np.uint64:
    if threshold <= 2**32 - 1:
        return np.uint64((np.int64(np.ceil(threshold)) << 32) | np.uint32(place))
    return np.uint64(SUBSTITUTE)


@subroutine
def _list_transitions(table: Weights, values: Values, child: Child, side: int, room: Floats, terms: NDArray) -> None:
    """Fill one side of an edge's `terms`, and leave that child's value for each state in `room`."""
    size = len(terms)
    stays = room[_STAYS]
    child_value = room[_CHILD_VALUE + side]
    threshold = room[_THRESHOLD]
    fetch(table, values, child, size, stays, stays)  # without variants, there are no sites to fetch
    for offset in range(0, size, LANES):
        whole = child_lanes(table, child, stays, stays, offset, size - offset)
        substitute = load(table.alpha, child.link + offset * child.stride) * splat(child.substitute)
        store(child_value, offset, whole)
        store(threshold, offset, substitute / whole * splat(2.0**32))

    blocks = values.table[child.row :]
    child_rank = table.child_rank[child.link :]
    child_offset = table.child_offset[child.link :]
    for offset in range(size):
        transition = _transition(threshold[offset], blocks[child_rank[offset]] + child_offset[offset])
        if side == 0:
            terms[offset].left = transition
        else:
            terms[offset].right = transition


@subroutine
def list_terms(
    table: Weights, graph: Graph, values: Values, room: Floats, choices: Choices, item: int, base: int, used: int
) -> int:
    """Fill the rest for an item, taking the terms from `used` on for its further splits; the terms then used."""
    for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
        rule = graph.bundle_rule[bundle]
        size = graph.bundle_states[bundle + 1] - graph.bundle_states[bundle]
        first_state = graph.bundle_states[bundle] - base
        first_edge = graph.bundle_edges[bundle]
        splits = graph.bundle_edges[bundle + 1] - first_edge
        previous_term = first_state
        for edge in range(first_edge, first_edge + splits):
            first_term = first_state
            if edge > first_edge:
                first_term = used
                used += size
            choices.shift[edge] = first_term - first_state
            choices.first_term[edge] = first_term
            choices.further_terms[edge] = size - 1
            terms = choices.terms[first_term : first_term + size]
            for term in terms:
                term.edge = edge
                term.splits = splits
            for side, below in enumerate((graph.edge_left[edge], graph.edge_right[edge])):
                if below >= 0:
                    _list_transitions(
                        table, values, child_of(table, graph, values, rule, side, below), side, room, terms
                    )
            if splits > 1:
                sums = choices.split_sums[first_term:]
                earlier = choices.split_sums[previous_term:]
                for offset in range(size):
                    left = room[_CHILD_VALUE, offset] * values.factors[edge, 0]
                    right = room[_CHILD_VALUE + 1, offset] * values.factors[edge, 1]
                    sums[offset] = left * right + (earlier[offset] if edge > first_edge else 0.0)
            previous_term = first_term
    return used
