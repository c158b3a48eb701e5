"""A best-first search for the most probable trees of a sentence.

Given the sentence, no tree is more probable than any of its subtrees. So subtrees are built from the words up, the
most probable first, and whole trees come out in their true order. A subtree is the vector of the
probabilities that a sampler draws it from each state of its top rule.
"""

import heapq
from typing import NamedTuple

import numpy as np

from dopgpu.decoding.host_forest import HostForest
from dopgpu.decoding.mpp.likely_edges import (
    FLOW,
    SPLIT,
    START,
    STAY,
    SUBSTITUTE,
    Inside,
    LikelyEdges,
    dot,
    likely_edges,
)
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, routine, subroutine

_CANDIDATE_BYTES = 96
_NO_CHILD = 0  # the half that stands for a child that a rule lacks
_ALONE = -1  # in the place of the second half of a candidate that is only one


class Limits(NamedTuple):
    trees: int  # how many to find, besides those that tie with the last
    margin: float  # the factor, just below 1, down to which a tree ties
    threshold: float  # the least flow of an edge
    floor: float  # the least posterior that is of interest
    candidates: int  # the most to weigh
    memory: int  # in bytes, for the edges, and as much again for the candidates


class Listing(NamedTuple):
    edges: list[Ints]  # of each tree, in preorder
    posteriors: list[float]
    rival_bound: float  # on the posterior of any other tree
    spent: bool  # whether the limit of candidates or of memory has ended the search


@subroutine
def _build(
    table: Floats, variant: Ints, left: Floats, right: Floats, states: Floats, sites: Floats, ones: Floats
) -> None:
    """The probabilities of drawing the subtree that an edge makes of two halves, from its `states` and its `sites`."""
    start = table[START]
    split = table[SPLIT]
    for offset in range(len(states)):
        states[offset] = split[offset] * left[offset] * right[offset]
    if len(sites) == 1:
        sites[0] = dot(states, start, ones)
    else:
        for offset in range(len(states)):
            sites[variant[offset]] += states[offset] * start[offset]


@routine
def _as_child(forest: HostForest, likely: LikelyEdges, slot: int, sites: Floats) -> Floats:
    """The probabilities of drawing the subtree in the room as one child, from each of an edge's states."""
    index = slot // 2
    side = slot % 2
    substitute = likely.tables[index][SUBSTITUTE + side]
    stay = likely.tables[index][STAY + side]
    place = likely.places[index][side]
    variant = forest.child_variant[side, forest.edge_state[likely.edges[index]] :]
    half = np.empty(len(place))
    states = likely.states
    for at in range(len(half)):
        half[at] = substitute[at] * sites[np.uint64(variant[at])] + stay[at] * states[np.uint64(place[at])]
    return half


@routine
def _preorder(edge: int, left: int, right: int, origins: list[tuple[int, int, int]]) -> Ints:
    """The edges of the tree that `edge` makes of two halves."""
    edges = [edge]
    stack = [right, left]
    while stack:
        half = stack.pop()
        if half != _NO_CHILD:
            top_edge, left_half, right_half = origins[half]
            edges.append(top_edge)
            stack.append(right_half)
            stack.append(left_half)
    return np.array(edges)


@kernel
def best_trees(forest: HostForest, inside: Inside, spans: Ints, root: int, limits: Limits) -> tuple:
    """The `Listing` of the most probable trees of the sentence whose `spans` [K + 1] start at these items.

    A *half* is a subtree as one child of an edge, and a *slot* is twice an edge's index plus a side. The agenda holds
    two kinds of candidates, by their posteriors. When a half comes off it, it is paired with each half that has come
    off for the edge's other side. When a pair comes off, it is a subtree, and becomes a half for each edge above.
    """
    likely, left_out = likely_edges(forest, inside, spans, root, limits.threshold, limits.memory)
    slot_count = 2 * len(likely.edges)
    first_item = spans[0]
    ones = np.ones(forest.widest)
    halves = [ones]
    origins = [(-1, _NO_CHILD, _NO_CHILD)]  # the top edge of each half, and that edge's halves
    # Linked lists that end in -1: of each slot's halves that have come off the agenda, and of each item's slots.
    last_half = np.full(slot_count, -1)
    earlier_half = [-1]
    last_slot = np.full(spans[-1] - first_item, -1)
    earlier_slot = np.full(slot_count, -1)
    agenda = [(0.0, 0, 0, 0)][:0]  # a heap of the negated posterior, the slot (of a pair, the left) and the halves
    for slot in range(slot_count):
        child = forest.edge_children[slot % 2, likely.edges[slot // 2]]
        if child >= 0:
            earlier_slot[slot] = last_slot[child - first_item]
            last_slot[child - first_item] = slot
        elif slot % 2:
            last_half[slot] = _NO_CHILD
        else:  # a word
            posterior = dot(likely.tables[slot // 2][FLOW], ones, ones)
            heapq.heappush(agenda, (-posterior, slot, _NO_CHILD, _NO_CHILD))

    trees = [last_half][:0]  # an empty list from which numba can tell the type
    posteriors = [0.0][:0]
    leading = [0.0][:0]  # a heap of the best posteriors so far
    floor = limits.floor
    dropped = left_out  # the greatest posterior of anything that was left out
    weighed = 0
    used_bytes = 0
    while agenda and -agenda[0][0] > floor and weighed < limits.candidates and used_bytes < limits.memory:
        _, slot, left, right = heapq.heappop(agenda)
        edge = likely.edges[slot // 2]
        table = likely.tables[slot // 2]
        if right == _ALONE:
            half = left
            earlier_half[half] = last_half[slot]
            last_half[slot] = half
            other = last_half[slot ^ 1]
            while other >= 0:
                posterior = dot(table[FLOW], halves[half], halves[other])
                weighed += 1
                if posterior <= floor:
                    dropped = max(dropped, posterior)
                else:
                    pair = (-posterior, slot - 1, other, half) if slot % 2 else (-posterior, slot, half, other)
                    heapq.heappush(agenda, pair)
                    used_bytes += _CANDIDATE_BYTES
                other = earlier_half[other]
            continue

        item = forest.edge_item[edge]
        states = likely.states[forest.edge_place[edge] - likely.first_place :][: forest.edge_size[edge]]
        first_site = forest.item_sites[item] - likely.first_site
        end_site = forest.item_sites[item + 1] - likely.first_site
        sites = likely.sites[first_site:end_site]
        _build(table, forest.variant[forest.edge_state[edge] :], halves[left], halves[right], states, sites, ones)
        if item == root and sites[0] > 0:
            trees.append(_preorder(edge, left, right, origins))
            posteriors.append(sites[0])
            heapq.heappush(leading, sites[0])
            if len(leading) >= limits.trees:
                floor = max(floor, heapq.heappop(leading) * limits.margin)
        slot = last_slot[item - first_item]
        while slot >= 0:
            vector = _as_child(forest, likely, slot, sites)
            posterior = dot(vector, likely.tables[slot // 2][FLOW], ones)
            weighed += 1
            if posterior <= floor:
                dropped = max(dropped, posterior)
            else:
                heapq.heappush(agenda, (-posterior, slot, len(halves), _ALONE))
                halves.append(vector)
                origins.append((edge, left, right))
                earlier_half.append(-1)
                used_bytes += vector.nbytes + 2 * _CANDIDATE_BYTES
            slot = earlier_slot[slot]
        sites[:] = 0.0
        states[:] = 0.0
    next_best = -agenda[0][0] if agenda else 0.0
    spent = next_best > floor or left_out > limits.threshold
    return trees, posteriors, max(dropped, next_best), spent
