"""The outside pass: the derivative of the roots' log values by every stored value, from wide spans to narrow ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopgpu.jit import kernel, subroutine
from dopgpu.kernels.interface import MAX_SWEEPS
from dopgpu.kernels.numba_backend.tables import Floats, Graph, Ints, Values, Weights, child_place, child_value


class Slopes(NamedTuple):
    """A slope times its value is a posterior."""

    states: Floats  # [state_count] what has come from parents that stay; a unary node clears it as it passes it on
    sites: Floats  # [site_count] what unary nodes have passed on
    new_sites: Floats  # [site_count] what they have not
    taken_sites: Floats  # [site_count] what they are passing on now
    waiting: Ints  # [I] whether anything is to be passed on
    edges: Floats  # [E] the result


@subroutine
def _push(weights: Weights, slopes: Slopes, site: int, place: int, link: int, slope: float) -> float:
    """Send `slope` to a child. Without variants, the site's part is returned, for the caller to sum in a register."""
    if place >= 0:
        slopes.states[np.uint64(place)] += slope * weights.beta[np.uint64(link)]
    if weights.latent:
        slopes.new_sites[site + weights.child_variant[link]] += slope * weights.alpha[link]
        return 0.0
    return slope * weights.alpha[np.uint64(link)]


@subroutine
def _reverse_edge(weights: Weights, graph: Graph, values: Values, slopes: Slopes, node: int, edge: int) -> float:
    """Pass a node's slopes through one of its edges; the posterior mass that went."""
    left, right = graph.edge_left[edge], graph.edge_right[edge]
    unary = left >= 0 and right < 0
    sites = slopes.taken_sites if unary else slopes.sites
    site, state = graph.item_sites[graph.node_item[node]], weights.block_start[graph.node_rule[node]]
    left_site, left_row, left_factor = graph.item_sites[left], graph.item_rules[left], values.factors[edge, 0]
    right_site, right_row, right_factor = graph.item_sites[right], graph.item_rules[right], values.factors[edge, 1]
    mass = to_left = to_right = 0.0
    for place in range(np.uint64(graph.node_states[node]), np.uint64(graph.node_states[node + 1])):
        link, own = state, np.uint64(state)
        state += 1
        slope = slopes.states[place] + weights.gamma[own] * sites[np.uint64(site + weights.variant[own])]
        if left < 0:
            mass += slope * values.states[place]
            continue
        left_place = child_place(weights, values, left_row, link)
        left_value = child_value(weights, values, left_site, left_place, link) * left_factor
        right_value = 1.0
        if unary:
            slopes.states[place] = 0.0
        else:
            other = link + weights.state_count
            right_place = child_place(weights, values, right_row, other)
            right_value = child_value(weights, values, right_site, right_place, other) * right_factor
            to_right += _push(weights, slopes, right_site, right_place, other, slope * left_value * right_factor)
        to_left += _push(weights, slopes, left_site, left_place, link, slope * right_value * left_factor)
        mass += slope * (left_value * right_value)
    slopes.edges[edge] += mass
    if left >= 0:
        slopes.new_sites[left_site] += to_left
    if right >= 0:
        slopes.new_sites[right_site] += to_right
    return mass


@kernel
def reverse(weights: Weights, graph: Graph, values: Values, slopes: Slopes, first: int, last: int) -> None:
    """Fill `slopes.edges` for the sentences from `first` to `last`, given the roots' `new_sites` and `waiting`."""
    for sentence in range(first, last):
        stop = graph.sentence_items[sentence + 1]
        while stop > graph.sentence_items[sentence]:
            start = stop - 1
            while start > graph.sentence_items[sentence] and graph.item_span[start - 1] == graph.item_span[start]:
                start -= 1
            # Sweeps take the unary nodes while anything is waiting. Then one more takes all the others.
            settled = False
            for _ in range(MAX_SWEEPS):
                moved = False
                for item in range(stop - 1, start - 1, -1):
                    if slopes.waiting[item] != (2 if settled else 1):
                        continue
                    slopes.waiting[item], moved = 2, True
                    for site in range(graph.item_sites[item], graph.item_sites[item + 1]):
                        slopes.taken_sites[site], slopes.new_sites[site] = slopes.new_sites[site], 0.0
                        slopes.sites[site] += slopes.taken_sites[site]
                    for node in range(graph.item_nodes[item], graph.item_nodes[item + 1]):
                        for edge in range(graph.node_edges[node], graph.node_edges[node + 1]):
                            left, right = graph.edge_left[edge], graph.edge_right[edge]
                            if (left >= 0 and right < 0) == settled:
                                break
                            mass = _reverse_edge(weights, graph, values, slopes, node, edge)
                            if mass > 2.0**-52 * slopes.edges[edge] and left >= 0:
                                slopes.waiting[left] = 1
                                slopes.waiting[left if right < 0 else right] = 1
                if settled:
                    break
                settled = not moved
            stop = start
