"""The chances of a sampler's choices in the likely part of a sentence's forest. They need no scale."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopgpu.decoding.host_forest import HostForest, child_places, edge_log_weights, is_unary, log_weights, on_host
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.interface import Chart
from dopgpu.kernels.numba_backend.chart import ScaledChart
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import routine, subroutine
from dopgpu.runtime.lanes import LANES, load_first, splat, total

# The rows of an edge's table, which has a column for each state of its rule.
SUBSTITUTE = 0  # and 1, by side: the chance of going on at the child's site
STAY = 2  # and 3: of going on in the child's state
START = 4  # of the state, at its site
SPLIT = 5  # of the edge, in the state
FLOW = 6  # how often a sampler that keeps to the likely edges is expected to use both

_LEAST, _LEAST_LOG = 1e-305, -1e300  # stand for 0 in a divisor, whose dividend is then 0 too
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
        edge = edge_log_weights(chart.forest)
        if isinstance(chart, ScaledChart):
            values = (chart.values.states, chart.values.sites, chart.scale * math.log(2))
            return Inside._make([*values, *grammar.derived(_weights), edge])
        return Inside._make([*map(on_host, chart.log_values()), np.zeros(0), *grammar.derived(log_weights), edge])


class Chances(NamedTuple):
    """Of the likely edges. Places and sites are counted from the sentence's first."""

    edges: list[int]
    tables: list[Floats]  # [7, states]
    places: list[Ints]  # [2, states] of the children's states, or 0 where there is none
    first_place: int
    first_site: int
    states: Floats  # room for a value of each state of the sentence
    sites: Floats  # and of each site


@subroutine
def dot(one: Floats, two: Floats, three: Floats) -> float:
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
def _fill(
    forest: HostForest, inside: Inside, edge: int, has_rivals: bool, table: Floats, places: Ints, origin: int
) -> None:
    """All of an edge's table but `START`. Without rivals in its bundle, the edge is certain."""
    state = forest.edge_state[edge]
    size = forest.edge_size[edge]
    scaled = len(inside.log_scale) > 0
    split = table[SPLIT]
    log_factor = table[FLOW]
    split[:] = 1.0
    log_factor[:] = 0.0
    factor = 1.0
    if has_rivals and scaled:
        below = inside.log_scale[forest.edge_children[0, edge]] + inside.log_scale[forest.edge_children[1, edge]]
        factor = np.exp((inside.log_edge[edge] + below - inside.log_scale[forest.edge_item[edge]]) / 2)
    for side in range(2):
        child = forest.edge_children[side, edge]
        if child < 0:
            break
        substitute = table[SUBSTITUTE + side]
        stay = table[STAY + side]
        place = places[side]
        alpha = inside.alpha[side, state:]
        beta = inside.beta[side, state:]
        variant = forest.child_variant[side, state:]
        sites = inside.sites[forest.item_sites[child] :]
        child_places(forest, edge, side, 0, size, place)
        for offset in range(size):
            substitute[offset] = sites[np.uint64(variant[offset])]
            stay[offset] = inside.states[np.uint64(max(place[offset], origin))]
        for offset in range(size if scaled else 0):
            substitute[offset] *= alpha[offset]
            stay[offset] *= beta[offset] * (place[offset] >= 0)
        for offset in range(0 if scaled else size):
            out = alpha[offset] + substitute[offset]
            within = beta[offset] + stay[offset]
            within = within if place[offset] >= 0 else -np.inf
            top = max(out, within, _LEAST_LOG)
            substitute[offset] = np.exp(out - top)
            stay[offset] = np.exp(within - top)
            log_factor[offset] += top
        for offset in range(size):
            both = substitute[offset] + stay[offset]
            share = 1 / max(both, _LEAST)
            substitute[offset] = substitute[offset] * share
            stay[offset] = stay[offset] * share
            split[offset] *= both * factor if has_rivals else 1.0
            place[offset] = max(place[offset] - origin, 0)
    values = inside.states[forest.edge_place[edge] :]
    for offset in range(size if has_rivals and scaled else 0):
        split[offset] /= max(values[offset], _LEAST)
    for offset in range(size if has_rivals and not scaled else 0):
        split[offset] *= np.exp(min(log_factor[offset] + inside.log_edge[edge] - max(values[offset], _LEAST_LOG), 0.0))
    log_factor[:] = 0.0


@subroutine
def _pass_down(forest: HostForest, chances: Chances, edge: int, table: Floats, places: Ints, flow: Floats) -> None:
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
        sites = chances.sites[forest.item_sites[child] - chances.first_site :]
        variant = forest.child_variant[side, forest.edge_state[edge] :]
        first = 0.0
        for offset in range(len(flow)):
            new = flow[offset] * split[offset] - old[offset]
            chances.states[np.uint64(place[offset])] += new * stay[offset]
            if variant[offset]:
                sites[variant[offset]] += new * substitute[offset]
            else:
                first += new * substitute[offset]
        sites[0] += first
    for offset in range(len(flow)):
        old[offset] = flow[offset] * split[offset]


@routine
def likely_part(
    forest: HostForest, inside: Inside, spans: Ints, root: int, threshold: float, memory: int
) -> tuple[Chances, float]:
    """The edges whose flows from `root` exceed `threshold`, and a bound on the posterior of a tree with any other.

    The sentence's `spans` [K + 1] start at these items. The room is left zero. The bound exceeds the threshold only if
    the tables have outgrown `memory`.
    """
    low = spans[0]
    high = spans[-1]
    first_edge = forest.item_edges[spans[0]]
    origin = forest.bundle_states[forest.item_bundles[low]]
    first_site = forest.item_sites[low]
    room = (
        np.zeros(forest.bundle_states[forest.item_bundles[high]] - origin),
        np.zeros(forest.item_sites[high] - first_site),
    )
    table = np.empty((0, 0))
    places = np.empty((0, 0), np.int64)
    chances = Chances([0][:0], [table][:0], [places][:0], origin, first_site, *room)
    index_of = np.full(forest.item_edges[high] - first_edge, -1)
    grown_at = np.zeros(high - low, np.int64)
    seen_at = np.zeros(len(index_of), np.int64)
    starts = np.empty(forest.widest)
    flows = np.empty(forest.widest)
    ones = np.ones(forest.widest)
    left_out = 0.0
    chances.sites[forest.item_sites[root] - first_site] = grown_at[root - low] = clock = 1
    span, unary = len(spans) - 2, True  # a span's unary edges go first, until their flows have settled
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
            sites = chances.sites[forest.item_sites[item] - first_site : forest.item_sites[item + 1] - first_site]
            _enter(forest, inside, first, chances.states[forest.edge_place[first] - origin :], sites, starts, flow)
            whole = dot(flow, ones, ones)
            for edge in range(first, last):
                index = index_of[edge - first_edge]
                mass = whole
                if index >= 0:
                    table = chances.tables[index]
                    places = chances.places[index]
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
                    index_of[edge - first_edge] = len(chances.edges)
                    memory -= table.nbytes + places.nbytes
                    chances.edges.append(edge)
                    chances.tables.append(table)
                    chances.places.append(places)
                    for offset in range(size):
                        table[START, offset] = starts[offset]
                _pass_down(forest, chances, edge, table, places, flow)
                clock += 1
                for side in range(2):
                    if forest.edge_children[side, edge] >= 0:
                        grown_at[forest.edge_children[side, edge] - low] = clock
        span = span if unary else span - 1
        unary = not unary or began < clock
    chances.states[:] = 0.0
    chances.sites[:] = 0.0
    return chances, left_out
