"""The outside pass: the derivative of the roots' log values by every stored value, from wide spans to narrow ones.

An edge's posterior is the sum over its states of `adjoint(u) * v_left * v_right`. Adjoints lie as the values do.
A weight's count is that weight times the derivative by it.

An item is *sure* if just one tree lies below it. All the edges there are used as often as the item is. So where only
the edges' posteriors are wanted, a sure item needs no adjoints.
"""

from typing import NamedTuple

import numpy as np

from dopgpu.kernels.interface import MAX_SWEEPS
from dopgpu.kernels.numba_backend.layout import (
    LEFT_SITES,
    LEFT_STAYS,
    RIGHT_SITES,
    RIGHT_STAYS,
    SPARE,
    Child,
    Graph,
    Values,
    Weights,
    child_lanes,
    child_of,
    fetch,
    new_room,
)
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.runtime.lanes import LANES, load, load_first, maximum, splat, store, store_first, total

WAITING = 1  # an item has something that its unary bundles have not passed on
_SWEPT = 2  # they have, and its other bundles are still to come
IN_DOUBT = -1
_NEGLIGIBLE = 2.0**-52  # of an edge's posterior


class Adjoints(NamedTuple):
    """The derivatives by the stored values. An adjoint times its value is a posterior."""

    states: Floats  # what has come from parents that stay; a unary bundle clears it as it passes it on
    first_state: int  # `states` is room for one sentence, which then stays in the cache; its first place among all
    sites: Floats  # [site_count] what unary bundles have passed on
    new_sites: Floats  # [site_count] what they have not
    taken_sites: Floats  # [site_count] what they are passing on now
    waiting: Ints  # [I] 0 if nothing has arrived, and else WAITING or _SWEPT
    edges: Floats  # [E] the result
    sure_edge: Ints  # [I + 1] a sure item's only edge, or else IN_DOUBT; the last entry answers for a missing child


class WeightCounts(NamedTuple):
    """One thread's, which lie as in `Weights`; empty where they are not wanted."""

    alpha: Floats
    beta: Floats
    gamma: Floats


@subroutine
def _count_links(weights: Weights, values: Values, counts: WeightCounts, child: Child, size: int, sent: Floats) -> None:
    """Count alpha and beta, given the adjoints `sent` of one side's values."""
    if weights.latent:
        for offset in range(size):
            link = child.link + offset
            substitute = values.sites[child.site + weights.child_variant[link]]
            counts.alpha[link] += sent[offset] * weights.alpha[link] * substitute
    else:
        for offset in range(0, size, LANES):
            link = child.link + offset
            count = load(sent, offset) * load(weights.alpha, link) * splat(child.substitute)
            store(counts.alpha, link, load(counts.alpha, link) + count)
    for run in range(weights.side_runs[np.uint64(child.side)], weights.side_runs[np.uint64(child.side + 1)]):
        block = values.table[np.uint64(child.row) + weights.run_rank[run]]
        if block >= 0:
            for index in range(weights.run_entries[run], weights.run_entries[run + np.uint32(1)]):
                entry = weights.entries[index]
                own = np.uint64(child.link) + entry.state
                stay = values.states[np.uint64(block) + entry.child]
                counts.beta[own] += sent[entry.state] * weights.beta[own] * stay


@subroutine
def _push(
    weights: Weights, values: Values, adjoints: Adjoints, counts: WeightCounts, child: Child, size: int, sent: Floats
) -> None:
    """The reverse of `fetch` and `child_lanes`, for the adjoints `sent` of one side's values."""
    if len(counts.alpha):
        _count_links(weights, values, counts, child, size, sent)
    if weights.latent:
        for offset in range(size):
            link = child.link + offset
            adjoints.new_sites[child.site + weights.child_variant[link]] += sent[offset] * weights.alpha[link]
    summed = splat(0.0)
    for offset in range(0, size, LANES):
        link = child.link + offset * child.stride
        adjoint = load(sent, offset)
        summed = summed + adjoint * load(weights.alpha, link)
        store(sent, offset, adjoint * load(weights.beta, link))
    if not weights.latent:
        adjoints.new_sites[child.site] += total(summed)
    for run in range(weights.side_runs[np.uint64(child.side)], weights.side_runs[np.uint64(child.side + 1)]):
        block = values.table[np.uint64(child.row) + weights.run_rank[run]]
        if block >= 0:
            for index in range(weights.run_entries[run], weights.run_entries[run + np.uint32(1)]):
                entry = weights.entries[index]
                adjoints.states[np.uint64(block - adjoints.first_state) + entry.child] += sent[entry.state]


@subroutine
def _use_sure_children(graph: Graph, adjoints: Adjoints, edge: int, mass: float) -> None:
    for child in (graph.edge_left[edge], graph.edge_right[edge]):
        if adjoints.sure_edge[child] != IN_DOUBT:
            adjoints.edges[adjoints.sure_edge[child]] += mass


@subroutine
def _find_sure_items(graph: Graph, adjoints: Adjoints, sentence: int) -> None:
    """A root never counts as sure, and neither does an item whose only child comes after it."""
    for item in range(graph.sentence_items[sentence], graph.sentence_items[sentence + 1]):
        edge = graph.bundle_edges[graph.item_bundles[item]]
        is_sure = graph.bundle_edges[graph.item_bundles[item + 1]] == edge + 1 and not adjoints.waiting[item]
        if is_sure:
            for child in (graph.edge_left[edge], graph.edge_right[edge]):
                is_sure &= child < 0 or adjoints.sure_edge[child] != IN_DOUBT
        adjoints.sure_edge[item] = edge if is_sure else IN_DOUBT


@subroutine
def _reverse_edge(
    weights: Weights,
    graph: Graph,
    values: Values,
    adjoints: Adjoints,
    counts: WeightCounts,
    room: Floats,
    bundle: int,
    edge: int,
) -> float:
    """Pass a bundle's adjoints through one of its edges; the posterior mass that went.

    That leaves out the signs. Where roots have weights of both, the states' parts can cancel and yet have to go on.
    """
    rule = graph.bundle_rule[bundle]
    place = graph.bundle_states[bundle]
    own_place = place - adjoints.first_state
    size = graph.bundle_states[bundle + 1] - graph.bundle_states[bundle]
    lexical = graph.edge_left[edge] < 0
    binary = graph.edge_right[edge] >= 0
    sites = adjoints.sites if lexical or binary else adjoints.taken_sites
    site = graph.item_sites[graph.bundle_item[bundle]]
    state = weights.block_start[rule]
    left = child_of(weights, graph, values, rule, 0, max(graph.edge_left[edge], 0))
    right = child_of(weights, graph, values, rule, 1, max(graph.edge_right[edge], 0))
    left_factor = splat(values.factors[edge, 0])
    right_factor = splat(values.factors[edge, 1])
    # What is sent to a child takes the place of its sites' values, once those have been read.
    to_left = room[LEFT_SITES]
    to_right = room[RIGHT_SITES]
    sends_left = not lexical and adjoints.sure_edge[graph.edge_left[edge]] == IN_DOUBT
    sends_right = binary and adjoints.sure_edge[graph.edge_right[edge]] == IN_DOUBT
    is_alone = graph.bundle_edges[bundle + 1] - graph.bundle_edges[bundle] == 1
    is_stored = lexical or (binary and is_alone and not (sends_left or sends_right))  # the edge's value is the bundle's
    if not is_stored:
        fetch(weights, values, left, size, room[LEFT_STAYS], room[LEFT_SITES])
    if binary and not is_stored:
        fetch(weights, values, right, size, room[RIGHT_STAYS], room[RIGHT_SITES])
    if weights.latent:
        for offset in range(size):
            room[SPARE, offset] = sites[site + weights.variant[state + offset]]
    mass = splat(0.0)
    moved = splat(0.0)
    for offset in range(0, size, LANES):
        count = size - offset
        started = load_first(room[SPARE], offset, count) if weights.latent else splat(sites[site])
        starting = load_first(weights.gamma, state + offset, count) * started
        adjoint = load_first(adjoints.states, own_place + offset, count) + starting
        if is_stored:
            value = load_first(values.states, place + offset, count)
        else:
            left_value = child_lanes(weights, left, room[LEFT_STAYS], room[LEFT_SITES], offset, count) * left_factor
            right_value = splat(1.0)
            if binary:
                right_value = (
                    child_lanes(weights, right, room[RIGHT_STAYS], room[RIGHT_SITES], offset, count) * right_factor
                )
                store(to_right, offset, adjoint * left_value * right_factor)
            else:
                store_first(adjoints.states, own_place + offset, splat(0.0), count)
            store(to_left, offset, adjoint * right_value * left_factor)
            value = left_value * right_value
        part = adjoint * value
        mass = mass + part
        moved = moved + maximum(part, splat(0.0) - part)
        if len(counts.gamma):
            store(counts.gamma, state + offset, load(counts.gamma, state + offset) + starting * value)
    if sends_left:
        _push(weights, values, adjoints, counts, left, size, to_left)
    if sends_right:
        _push(weights, values, adjoints, counts, right, size, to_right)
    adjoints.edges[edge] += total(mass)
    _use_sure_children(graph, adjoints, edge, total(mass))
    return total(moved)


@subroutine
def _reverse_item(
    weights: Weights,
    graph: Graph,
    values: Values,
    adjoints: Adjoints,
    counts: WeightCounts,
    room: Floats,
    item: int,
    unary: bool,
) -> None:
    """Pass on what has arrived at the item, through its `unary` bundles or else through all the others."""
    adjoints.waiting[item] = _SWEPT
    for site in range(graph.item_sites[item], graph.item_sites[item + 1]):
        adjoints.taken_sites[site] = adjoints.new_sites[site]
        adjoints.new_sites[site] = 0.0
        adjoints.sites[site] += adjoints.taken_sites[site]
    for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
        for edge in range(graph.bundle_edges[bundle], graph.bundle_edges[bundle + 1]):
            left = graph.edge_left[edge]
            right = graph.edge_right[edge]
            is_unary = left >= 0 and right < 0
            if is_unary != unary:
                break
            mass = _reverse_edge(weights, graph, values, adjoints, counts, room, bundle, edge)
            if mass > _NEGLIGIBLE * abs(adjoints.edges[edge]):
                for child in (left, right):
                    if child >= 0 and adjoints.sure_edge[child] == IN_DOUBT:
                        adjoints.waiting[child] = WAITING


@kernel
def reverse(
    weights: Weights,
    graph: Graph,
    values: Values,
    shared: Adjoints,
    counts: WeightCounts,
    edges_only: bool,
    first: int,
    last: int,
) -> None:
    """Add up the counts of sentences `first` to `last`, given the roots' `new_sites` and `waiting`."""
    room = new_room(weights)
    for sentence in range(first, last):
        first_state = graph.bundle_states[graph.item_bundles[graph.sentence_items[sentence]]]
        end_state = graph.bundle_states[graph.item_bundles[graph.sentence_items[sentence + 1]]]
        adjoints = Adjoints(shared.states, first_state, *shared[2:])
        adjoints.states[: end_state - first_state] = 0.0
        if edges_only:
            _find_sure_items(graph, adjoints, sentence)
        stop = graph.sentence_items[sentence + 1]
        while stop > graph.sentence_items[sentence]:  # the items from `start` to `stop` are those of one span
            start = stop - 1
            while start > graph.sentence_items[sentence] and graph.item_span[start - 1] == graph.item_span[start]:
                start -= 1
            # Sweeps take the unary bundles while anything is waiting. Then one more takes all the others.
            settled = False
            for _ in range(MAX_SWEEPS):
                moved = False
                for item in range(stop - 1, start - 1, -1):
                    if adjoints.waiting[item] == (_SWEPT if settled else WAITING):
                        _reverse_item(weights, graph, values, adjoints, counts, room, item, not settled)
                        moved = True
                if settled:
                    break
                settled = not moved
            stop = start
        for item in range(graph.sentence_items[sentence + 1] - 1, graph.sentence_items[sentence] - 1, -1):
            edge = adjoints.sure_edge[item]
            if edge != IN_DOUBT:
                _use_sure_children(graph, adjoints, edge, adjoints.edges[edge])
