"""The likely edges of a sentence's forest, with the probabilities of a sampler's choices at them.

The *flow* of a state is how often a sampler is expected to come to it. It is passed down from the root, and an edge
whose flow is below a threshold is left out. Probabilities need no scale, so the search over them is plain arithmetic.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopgpu.decoding.host_forest import (
    HostForest,
    child_places,
    edge_log_weights,
    first_place_of,
    is_unary,
    log_weights,
    on_host,
)
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.interface import Chart, LinearOnHost
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import routine, subroutine
from dopgpu.runtime.lanes import LANES, load_first, splat, total

# The rows of an edge's table, which has a column for each state of its rule.
SUBSTITUTE = 0  # and 1, by side: the probability of going on at the child's site
STAY = 2  # and 3: of going on in the child's state
START = 4  # of the state, at its site
SPLIT = 5  # of the edge, in the state
FLOW = 6  # how often a sampler that keeps to the likely edges is expected to use both
_LOG_FACTOR = FLOW  # while the table is being filled

# These stand for 0 in a divisor, whose dividend is then 0 too.
_LEAST = 1e-305
_LEAST_LOG = -1e300

_NEGLIGIBLE = 1e-13  # the share of an edge's flow that is not followed round a unary cycle again


def _weights(grammar: Grammar) -> list[Floats]:
    return [np.exp(each) for each in grammar.derived(log_weights)]


class Inside(NamedTuple):
    """A chart's values and its grammar's weights, as the chart has them: logs, or else numbers with a scale."""

    states: Floats  # [state_count]
    sites: Floats  # [site_count]
    log_scale: Floats  # [I] or empty for logs
    alpha: Floats  # [2, N]
    beta: Floats  # [2, N]
    gamma: Floats  # [N]
    log_edge: Floats  # [E]

    @staticmethod
    def of(chart: Chart) -> Inside:
        grammar = chart.forest.grammar
        if isinstance(chart, LinearOnHost):
            states, sites, log_scale = chart.linear_values()
            alpha, beta, gamma = grammar.derived(_weights)
        else:
            states, sites = map(on_host, chart.log_values())
            log_scale = np.zeros(0)
            alpha, beta, gamma = grammar.derived(log_weights)
        return Inside(states, sites, log_scale, alpha, beta, gamma, edge_log_weights(chart.forest))


class LikelyEdges(NamedTuple):
    """Places and sites are counted from the sentence's first."""

    edges: list[int]
    tables: list[Floats]  # [7, states]
    places: list[Ints]  # [2, states] of the children's states, or 0 where there is none
    first_place: int
    first_site: int
    states: Floats  # room for a value of each state of the sentence
    sites: Floats  # and of each site


@subroutine
def dot(one: Floats, two: Floats, three: Floats) -> float:
    """The sum of the elementwise product, over the length of `one`."""
    summed = splat(0.0)
    for at in range(0, len(one), LANES):
        count = len(one) - at
        summed = summed + load_first(one, at, count) * load_first(two, at, count) * load_first(three, at, count)
    return total(summed)


@subroutine
def _enter(
    forest: HostForest, inside: Inside, edge: int, states: Floats, sites: Floats, start: Floats, flow: Floats
) -> None:
    """The `start` of the states of an edge's bundle, and their `flow`, from what has reached `states` and `sites`."""
    values = inside.states[forest.edge_place[edge] :]
    whole = inside.sites[forest.item_sites[forest.edge_item[edge]] :]
    gamma = inside.gamma[forest.edge_state[edge] :]
    variant = forest.variant[forest.edge_state[edge] :]
    if not len(inside.log_scale):
        for offset in range(len(flow)):
            start[offset] = np.exp(values[offset] + gamma[offset] - max(whole[variant[offset]], _LEAST_LOG))
    elif len(sites) > 1:
        for offset in range(len(flow)):
            start[offset] = values[offset] * gamma[offset] / max(whole[variant[offset]], _LEAST)
    else:  # the usual case, in vector instructions
        share = 1 / max(whole[0], _LEAST)
        reached = sites[0]
        for offset in range(len(flow)):
            start[offset] = values[offset] * gamma[offset] * share
            flow[offset] = states[offset] + reached * start[offset]
        return
    for offset in range(len(flow)):
        flow[offset] = states[offset] + sites[variant[offset]] * start[offset]


@subroutine
def _fill_side(
    forest: HostForest, inside: Inside, edge: int, side: int, table: Floats, place: Ints, origin: int
) -> None:
    """The weights of substituting and of staying at one child, not yet summing to 1, and the `place` to stay at.

    From logs, each state's pair is divided by its greater weight, whose log is added to the row `_LOG_FACTOR`.
    """
    state = forest.edge_state[edge]
    size = forest.edge_size[edge]
    substitute = table[SUBSTITUTE + side]
    stay = table[STAY + side]
    alpha = inside.alpha[side, state:]
    beta = inside.beta[side, state:]
    variant = forest.child_variant[side, state:]
    sites = inside.sites[forest.item_sites[forest.edge_children[side, edge]] :]
    child_places(forest, edge, side, 0, size, place)
    for offset in range(size):
        substitute[offset] = sites[np.uint64(variant[offset])]
        stay[offset] = inside.states[np.uint64(max(place[offset], origin))]
    if len(inside.log_scale):
        for offset in range(size):
            substitute[offset] *= alpha[offset]
            stay[offset] *= beta[offset] * (place[offset] >= 0)
    else:
        log_factor = table[_LOG_FACTOR]
        for offset in range(size):
            log_substitute = alpha[offset] + substitute[offset]
            log_stay = beta[offset] + stay[offset] if place[offset] >= 0 else -np.inf
            top = max(log_substitute, log_stay, _LEAST_LOG)
            substitute[offset] = np.exp(log_substitute - top)
            stay[offset] = np.exp(log_stay - top)
            log_factor[offset] += top


@subroutine
def _fill(
    forest: HostForest, inside: Inside, edge: int, has_splits: bool, table: Floats, places: Ints, origin: int
) -> None:
    """All of an edge's table but `START`, with no flow yet. Unless its bundle `has_splits`, the edge is certain."""
    size = forest.edge_size[edge]
    scaled = len(inside.log_scale) > 0
    split = table[SPLIT]
    log_factor = table[_LOG_FACTOR]
    split[:] = 1.0
    log_factor[:] = 0.0
    factor = 1.0  # each child takes the root of the edge's weight and change of scale, so that nothing overflows
    if has_splits and scaled:
        below = inside.log_scale[forest.edge_children[0, edge]] + inside.log_scale[forest.edge_children[1, edge]]
        factor = np.exp((inside.log_edge[edge] + below - inside.log_scale[forest.edge_item[edge]]) / 2)
    for side in range(2):
        if forest.edge_children[side, edge] < 0:
            break
        place = places[side]
        _fill_side(forest, inside, edge, side, table, place, origin)
        substitute = table[SUBSTITUTE + side]
        stay = table[STAY + side]
        for offset in range(size):
            both = substitute[offset] + stay[offset]
            share = 1 / max(both, _LEAST)
            substitute[offset] *= share
            stay[offset] *= share
            split[offset] *= both * factor if has_splits else 1.0
            place[offset] = max(place[offset] - origin, 0)

    # The edge's share of each state's value.
    values = inside.states[forest.edge_place[edge] :]
    if has_splits and scaled:
        for offset in range(size):
            split[offset] /= max(values[offset], _LEAST)
    elif has_splits:
        for offset in range(size):
            log_share = log_factor[offset] + inside.log_edge[edge] - max(values[offset], _LEAST_LOG)
            split[offset] *= np.exp(min(log_share, 0.0))
    table[FLOW][:] = 0.0


@subroutine
def _pass_down(forest: HostForest, likely: LikelyEdges, edge: int, table: Floats, places: Ints, flow: Floats) -> None:
    """Hand on to an edge's children what is new of its bundle's `flow`."""
    split = table[SPLIT]
    old = table[FLOW]
    for side in range(2):
        child = forest.edge_children[side, edge]
        if child < 0:
            break
        substitute = table[SUBSTITUTE + side]
        stay = table[STAY + side]
        place = places[side]
        sites = likely.sites[forest.item_sites[child] - likely.first_site :]
        variant = forest.child_variant[side, forest.edge_state[edge] :]
        to_first_site = 0.0  # summed in a register, as most states substitute there
        for offset in range(len(flow)):
            new = flow[offset] * split[offset] - old[offset]
            likely.states[np.uint64(place[offset])] += new * stay[offset]
            if variant[offset]:
                sites[variant[offset]] += new * substitute[offset]
            else:
                to_first_site += new * substitute[offset]
        sites[0] += to_first_site
    for offset in range(len(flow)):
        old[offset] = flow[offset] * split[offset]


@routine
def likely_edges(
    forest: HostForest, inside: Inside, spans: Ints, root: int, threshold: float, memory: int
) -> tuple[LikelyEdges, float]:
    """The edges whose flows from `root` exceed `threshold`, and a bound on the posterior of a tree with any other.

    The sentence's `spans` [K + 1] start at these items. The room is left zero. The bound exceeds the threshold only if
    the tables have outgrown `memory`.
    """
    low = spans[0]
    high = spans[-1]
    first_edge = forest.item_edges[low]
    origin = first_place_of(forest, low)
    first_site = forest.item_sites[low]
    table = np.empty((0, 0))
    places = np.empty((0, 0), np.int64)
    likely = LikelyEdges(
        edges=[0][:0],  # an empty list from which numba can tell the type
        tables=[table][:0],
        places=[places][:0],
        first_place=origin,
        first_site=first_site,
        states=np.zeros(first_place_of(forest, high) - origin),
        sites=np.zeros(forest.item_sites[high] - first_site),
    )
    index_of = np.full(forest.item_edges[high] - first_edge, -1)  # each edge's place among the likely ones
    starts = np.empty(forest.widest)
    flows = np.empty(forest.widest)
    ones = np.ones(forest.widest)
    left_out = 0.0

    # A bundle is passed only if flow has come to its item since it was last seen. The clock tells which was later.
    clock = 1
    grown_at = np.zeros(high - low, np.int64)  # by item
    seen_at = np.zeros(len(index_of), np.int64)  # by a bundle's first edge
    grown_at[root - low] = clock
    likely.sites[forest.item_sites[root] - first_site] = 1.0
    span = len(spans) - 2
    unary = True  # a span's unary edges go first, until their flows have settled
    while span >= 0:
        began = clock
        for bundle in range(forest.item_bundles[spans[span]], forest.item_bundles[spans[span + 1]]):
            first = forest.bundle_edges[bundle]
            last = forest.bundle_edges[bundle + 1]
            item = forest.edge_item[first]
            size = forest.edge_size[first]
            if is_unary(forest, first) != unary or grown_at[item - low] <= seen_at[first - first_edge]:
                continue
            seen_at[first - first_edge] = clock
            flow = flows[:size]
            sites = likely.sites[forest.item_sites[item] - first_site : forest.item_sites[item + 1] - first_site]
            _enter(forest, inside, first, likely.states[forest.edge_place[first] - origin :], sites, starts, flow)
            whole = dot(flow, ones, ones)
            for edge in range(first, last):
                index = index_of[edge - first_edge]
                mass = whole
                if index >= 0:
                    table = likely.tables[index]
                    places = likely.places[index]
                    if whole - dot(table[FLOW], ones, ones) <= whole * _NEGLIGIBLE:
                        continue
                elif whole > threshold and memory > 0:
                    table = np.empty((FLOW + 1, size))
                    places = np.empty((2, size), np.int64)
                    _fill(forest, inside, edge, last - first > 1, table, places, origin)
                    mass = dot(flow, table[SPLIT], ones)
                if mass <= threshold or (index < 0 and memory <= 0):
                    left_out = max(left_out, mass)
                    continue
                if index < 0:
                    index_of[edge - first_edge] = len(likely.edges)
                    memory -= table.nbytes + places.nbytes
                    likely.edges.append(edge)
                    likely.tables.append(table)
                    likely.places.append(places)
                    for offset in range(size):
                        table[START, offset] = starts[offset]
                _pass_down(forest, likely, edge, table, places, flow)
                clock += 1
                for side in range(2):
                    if forest.edge_children[side, edge] >= 0:
                        grown_at[forest.edge_children[side, edge] - low] = clock
        if not unary:
            span -= 1
            unary = True
        elif clock == began:
            unary = False
    likely.states[:] = 0.0
    likely.sites[:] = 0.0
    return likely, left_out
