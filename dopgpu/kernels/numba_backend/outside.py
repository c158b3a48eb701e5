"""The outside pass: the derivative of the roots' log values by every stored value, from wide spans to narrow ones.

An edge's posterior is the sum over its states of `slope(u) * v_left * v_right`. Slopes lie as the values do.
A weight's count is that weight times the derivative by it.
"""

from typing import NamedTuple

import numpy as np

from dopgpu.kernels.interface import MAX_SWEEPS
from dopgpu.kernels.numba_backend.layout import Child, Graph, Values, Weights, child_lanes, child_of, fetch, new_room
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.runtime.lanes import LANES, load, load_first, maximum, splat, store, store_first, total


class Slopes(NamedTuple):
    """A slope times its value is a posterior."""

    states: Floats  # [state_count] what has come from parents that stay; a unary bundle clears it as it passes it on
    sites: Floats  # [site_count] what unary bundles have passed on
    new_sites: Floats  # [site_count] what they have not
    taken_sites: Floats  # [site_count] what they are passing on now
    waiting: Ints  # [I] whether anything is to be passed on
    edges: Floats  # [E] the result


class WeightCounts(NamedTuple):
    """One thread's, which lie as in `Weights`; empty where they are not wanted."""

    alpha: Floats
    beta: Floats
    gamma: Floats


@subroutine
def _count_links(weights: Weights, values: Values, counts: WeightCounts, child: Child, size: int, sent: Floats) -> None:
    """Count alpha and beta, given the slopes `sent` of one side's values."""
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
                counts.beta[own] += (
                    sent[entry.state] * weights.beta[own] * values.states[np.uint64(block) + entry.child]
                )


@subroutine
def _push(
    weights: Weights, values: Values, slopes: Slopes, counts: WeightCounts, child: Child, size: int, sent: Floats
) -> None:
    """The reverse of `fetch` and `child_lanes`, for the slopes `sent` of one side's values."""
    if len(counts.alpha):
        _count_links(weights, values, counts, child, size, sent)
    if weights.latent:
        for offset in range(size):
            link = child.link + offset
            slopes.new_sites[child.site + weights.child_variant[link]] += sent[offset] * weights.alpha[link]
    summed = splat(0.0)
    for offset in range(0, size, LANES):
        link = child.link + offset * child.stride
        slope = load(sent, offset)
        summed = summed + slope * load(weights.alpha, link)
        store(sent, offset, slope * load(weights.beta, link))
    if not weights.latent:
        slopes.new_sites[child.site] += total(summed)
    for run in range(weights.side_runs[np.uint64(child.side)], weights.side_runs[np.uint64(child.side + 1)]):
        block = values.table[np.uint64(child.row) + weights.run_rank[run]]
        if block >= 0:
            for index in range(weights.run_entries[run], weights.run_entries[run + np.uint32(1)]):
                entry = weights.entries[index]
                slopes.states[np.uint64(block) + entry.child] += sent[entry.state]


@subroutine
def _reverse_edge(
    weights: Weights,
    graph: Graph,
    values: Values,
    slopes: Slopes,
    counts: WeightCounts,
    room: Floats,
    bundle: int,
    edge: int,
) -> float:
    """Pass a bundle's slopes through one of its edges; the posterior mass that went.

    That leaves out the signs. Where roots have weights of both, the states' parts can cancel and yet have to go on.
    """
    rule = graph.bundle_rule[bundle]
    place = graph.bundle_states[bundle]
    size = graph.bundle_states[bundle + 1] - graph.bundle_states[bundle]
    lexical = graph.edge_left[edge] < 0
    binary = graph.edge_right[edge] >= 0
    sites = slopes.sites if lexical or binary else slopes.taken_sites
    site = graph.item_sites[graph.bundle_item[bundle]]
    state = weights.block_start[rule]
    left = child_of(weights, graph, values, rule, 0, max(graph.edge_left[edge], 0))
    right = child_of(weights, graph, values, rule, 1, max(graph.edge_right[edge], 0))
    left_factor = splat(values.factors[edge, 0])
    right_factor = splat(values.factors[edge, 1])
    if not lexical:
        fetch(weights, values, left, size, room[0], room[2])
    if binary:
        fetch(weights, values, right, size, room[1], room[3])
    if weights.latent:
        for offset in range(size):
            room[4, offset] = sites[site + weights.variant[state + offset]]
    mass = moved = splat(0.0)
    for offset in range(0, size, LANES):
        count = size - offset
        started = load_first(room[4], offset, count) if weights.latent else splat(sites[site])
        starting = load_first(weights.gamma, state + offset, count) * started
        slope = load_first(slopes.states, place + offset, count) + starting
        if lexical:
            value = load_first(values.states, place + offset, count)
        else:
            left_value = child_lanes(weights, left, room[0], room[2], offset, count) * left_factor
            right_value = splat(1.0)
            if binary:
                right_value = child_lanes(weights, right, room[1], room[3], offset, count) * right_factor
                store(room[3], offset, slope * left_value * right_factor)
            else:
                store_first(slopes.states, place + offset, splat(0.0), count)
            store(room[2], offset, slope * right_value * left_factor)
            value = left_value * right_value
        part = slope * value
        mass = mass + part
        moved = moved + maximum(part, splat(0.0) - part)
        if len(counts.gamma):
            store(counts.gamma, state + offset, load(counts.gamma, state + offset) + starting * value)
    if not lexical:
        _push(weights, values, slopes, counts, left, size, room[2])
    if binary:
        _push(weights, values, slopes, counts, right, size, room[3])
    slopes.edges[edge] += total(mass)
    return total(moved)


@kernel
def reverse(
    weights: Weights, graph: Graph, values: Values, slopes: Slopes, counts: WeightCounts, first: int, last: int
) -> None:
    """Add up the counts of sentences `first` to `last`, given the roots' `new_sites` and `waiting`."""
    room = new_room(weights)
    for sentence in range(first, last):
        stop = graph.sentence_items[sentence + 1]
        while stop > graph.sentence_items[sentence]:
            start = stop - 1
            while start > graph.sentence_items[sentence] and graph.item_span[start - 1] == graph.item_span[start]:
                start -= 1
            # Sweeps take the unary bundles while anything is waiting. Then one more takes all the others.
            settled = False
            for _ in range(MAX_SWEEPS):
                moved = False
                for item in range(stop - 1, start - 1, -1):
                    if slopes.waiting[item] != (2 if settled else 1):
                        continue
                    slopes.waiting[item] = 2
                    moved = True
                    for site in range(graph.item_sites[item], graph.item_sites[item + 1]):
                        slopes.taken_sites[site] = slopes.new_sites[site]
                        slopes.new_sites[site] = 0.0
                        slopes.sites[site] += slopes.taken_sites[site]
                    for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
                        for edge in range(graph.bundle_edges[bundle], graph.bundle_edges[bundle + 1]):
                            left = graph.edge_left[edge]
                            right = graph.edge_right[edge]
                            if (left >= 0 and right < 0) == settled:
                                break
                            mass = _reverse_edge(weights, graph, values, slopes, counts, room, bundle, edge)
                            if mass > 2.0**-52 * abs(slopes.edges[edge]) and left >= 0:
                                slopes.waiting[left] = 1
                                slopes.waiting[left if right < 0 else right] = 1
                if settled:
                    break
                settled = not moved
            stop = start
