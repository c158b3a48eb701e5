"""A best-first search for the most probable trees of a sentence.

Given the sentence, no tree is more probable than any of its subtrees. So subtrees are built from the words up, the
most probable first, and whole trees come out in their true order. A subtree is the vector of the chances that a
sampler draws it from each state of its top rule.
"""

import heapq
from typing import NamedTuple

import numpy as np

from dopgpu.decoding.host_forest import HostForest
from dopgpu.decoding.mpp.chances import FLOW, SPLIT, START, STAY, SUBSTITUTE, Chances, Inside, dot, likely_part
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, routine, subroutine

_CANDIDATE_BYTES = 96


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
    """The chances of drawing the subtree that an edge makes of two halves, from its `states` and its `sites`."""
    start = table[START]
    split = table[SPLIT]
    for offset in range(len(states)):
        states[offset] = split[offset] * left[offset] * right[offset]
    if len(sites) == 1:
        sites[0] = dot(states, start, ones)
    for offset in range(len(states) if len(sites) > 1 else 0):
        sites[variant[offset]] += states[offset] * start[offset]


@routine
def _as_child(forest: HostForest, chances: Chances, slot: int, sites: Floats) -> Floats:
    """The chances of drawing the subtree in the room as one child, from each of an edge's states."""
    index = slot // 2
    side = slot % 2
    substitute = chances.tables[index][SUBSTITUTE + side]
    stay = chances.tables[index][STAY + side]
    place = chances.places[index][side]
    variant = forest.child_variant[side, forest.edge_state[chances.edges[index]] :]
    half = np.empty(len(place))
    states = chances.states
    for at in range(len(half)):
        half[at] = substitute[at] * sites[np.uint64(variant[at])] + stay[at] * states[np.uint64(place[at])]
    return half


@kernel
def best_trees(forest: HostForest, inside: Inside, spans: Ints, root: int, limits: Limits) -> tuple:
    """The `Listing` of the most probable trees of the sentence whose `spans` [K + 1] start at these items.

    A *half* is a subtree as one child of an edge, and a *slot* is twice an edge's index plus a side. The candidates
    are halves, with their slots, and pairs of halves, with their left slots. Half 0 stands for no child.
    """
    chances, left_out = likely_part(forest, inside, spans, root, limits.threshold, limits.memory)
    edges = chances.edges
    low = spans[0]
    ones = np.ones(forest.widest)
    halves, origins = [ones], [(-1, 0, 0)]  # the top edge of each half, and that edge's halves
    earlier, latest = [-1], np.full(2 * len(edges), -1)  # chains of the halves of a slot that have had their turn
    other_use, last_use = np.full(2 * len(edges), -1), np.full(spans[-1] - low, -1)  # and of the slots of an item
    waiting = [(0.0, 0, 0, 0)][:0]
    for slot in range(2 * len(edges)):
        child = forest.edge_children[slot % 2, edges[slot // 2]]
        if child >= 0:
            other_use[slot] = last_use[child - low]
            last_use[child - low] = slot
        elif slot % 2:
            latest[slot] = 0
        else:
            heapq.heappush(waiting, (-dot(chances.tables[slot // 2][FLOW], ones, ones), slot, 0, 0))

    trees = [latest][:0]
    posteriors = [0.0][:0]
    leading = [0.0][:0]
    floor = limits.floor
    dropped = left_out
    weighed = 0
    used = 0
    while waiting and -waiting[0][0] > floor and weighed < limits.candidates and used < limits.memory:
        _, slot, left, right = heapq.heappop(waiting)
        edge = edges[slot // 2]
        table = chances.tables[slot // 2]
        if right < 0:
            half = left
            other = latest[slot ^ 1]
            earlier[half] = latest[slot]
            latest[slot] = half
            while other >= 0:
                posterior = dot(table[FLOW], halves[half], halves[other])
                weighed = weighed + 1
                if posterior > floor:
                    left, right = (other, half) if slot % 2 else (half, other)
                    heapq.heappush(waiting, (-posterior, slot & ~1, left, right))
                    used += _CANDIDATE_BYTES
                else:
                    dropped = max(dropped, posterior)
                other = earlier[other]
            continue

        item = forest.edge_item[edge]
        origin = chances.first_site
        states = chances.states[forest.edge_place[edge] - chances.first_place :][: forest.edge_size[edge]]
        sites = chances.sites[forest.item_sites[item] - origin : forest.item_sites[item + 1] - origin]
        _build(table, forest.variant[forest.edge_state[edge] :], halves[left], halves[right], states, sites, ones)
        if item == root and sites[0] > 0:
            tree = [edge]
            pending = [right, left]
            while pending:
                top, left_half, right_half = origins[pending.pop()]
                if top >= 0:
                    tree.append(top)
                    pending.append(right_half)
                    pending.append(left_half)
            trees.append(np.array(tree))
            posteriors.append(sites[0])
            heapq.heappush(leading, sites[0])
            if len(leading) >= limits.trees:
                floor = max(floor, heapq.heappop(leading) * limits.margin)
        slot = last_use[item - low]
        while slot >= 0:
            vector = _as_child(forest, chances, slot, sites)
            posterior = dot(vector, chances.tables[slot // 2][FLOW], ones)
            weighed = weighed + 1
            if posterior > floor:
                heapq.heappush(waiting, (-posterior, slot, len(halves), -1))
                halves.append(vector)
                origins.append((edge, left, right))
                earlier.append(-1)
                used += vector.nbytes + 2 * _CANDIDATE_BYTES
            else:
                dropped = max(dropped, posterior)
            slot = other_use[slot]
        sites[:] = 0.0
        states[:] = 0.0
    next_best = -waiting[0][0] if waiting else 0.0
    return trees, posteriors, max(dropped, next_best), next_best > floor or left_out > limits.threshold
