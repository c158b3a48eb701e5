"""Ancestral sampling. A sentence's samples go down together, from wide items to narrow ones.

Those at one item share most of what they look up, and each of their choices is a short loop with few branches.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.numba_backend.layout import (
    Graph,
    Indices,
    Shorts,
    Values,
    Weights,
    accumulate,
    lower_bound,
    weights,
)
from dopgpu.kernels.numba_backend.sample.routes import LOW, SALT_STEP, Routes, left_queue
from dopgpu.kernels.randomness import Longs, mixed
from dopgpu.runtime import lanes
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.host_memory import aligned
from dopgpu.runtime.jit import kernel, routine, subroutine
from dopgpu.runtime.lanes import LANES, load, load_first, positive_lanes, prefetch, splat, total

_SAMPLES = 2000  # at once: their places in the queues then stay in the first two caches

# All that a sample needs at link `2 * state + side`, on one cache line with its sister. The last link leads to a root.
_LINK = np.dtype(
    [("alpha", "f8"), ("beta", "f8"), ("rank", "u4"), ("offset", "u4"), ("child", "u4"), ("variant", "u4")]
)

# LANES states at most, of one bundle, at which a fragment may start; `before` and `upto` sum the weights of its site.
_GROUP = np.dtype(
    [("before", "f8"), ("upto", "f8"), ("place", "u4"), ("state", "u4"), ("bundle", "u4"), ("count", "u4")]
)
_SITE = np.dtype([("unit", "f8"), ("guide", "u4"), ("parts", "u4")])  # `unit` is the sum over 2**32
_PARTS_PER_GROUP = 2
_WAITING = np.dtype([("older", "i4"), ("link", "u4")])  # the next sample in the queue, or -1
_VISIT = np.dtype(
    [("log_choice", "f8"), ("sample", "u4"), ("edge", "u4"), ("state", "u4"), ("start", "u2"), ("substituted", "?")],
    align=True,
)


class _Starts(NamedTuple):
    """For each site, once a sample needs it, its groups of states, and a guide to them."""

    sites: NDArray  # [site_count]
    groups: NDArray
    guide: Indices  # for each of a site's equal parts of the draws, the first group that they can pick
    used: Ints  # [1] groups so far


class _Queues(NamedTuple):
    """Linked lists of samples."""

    newest: Shorts  # [2 I] a sample or -1; see `left_queue`
    waiting: NDArray  # [n, _SAMPLES] of _WAITING, by the start of the span, as a sample's spans do not overlap


class _Choices(NamedTuple):
    """[_SAMPLES] for those at the item at hand."""

    sample: Indices
    site: Indices
    group: Indices
    bundle: Indices
    state: Indices
    edge: Indices
    pending: Indices
    draw: Longs
    substituted: Bools
    log_choice: Floats
    split_weight: Floats  # by split
    rank_bundle: Indices  # the item's bundle for each `rule_rank` that it has


def _links(grammar: Grammar) -> NDArray:
    table = grammar.derived(weights)
    size = 2 * grammar.state_count
    rows = aligned(size + 1, _LINK)
    rows[size] = (1, 0, 0, 0, 0, 0)
    places: tuple[NDArray, ...] = (table.child_rank, table.child_offset, grammar.child.numpy().ravel())
    columns: tuple[NDArray, ...] = (table.alpha, table.beta, *places, table.child_variant)
    for name, column in zip(_LINK.names or (), columns, strict=True):
        rows[name][:size] = column[:size].reshape(2, -1).T.ravel()
    return rows


@subroutine
def _list_starts(table: Weights, graph: Graph, values: Values, starts: _Starts, item: int, site: int) -> None:
    first = last = starts.used[0]
    variant = site - graph.item_sites[item]
    summed = 0.0
    for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
        low = table.block_start[graph.bundle_rule[bundle]]
        high = table.block_start[graph.bundle_rule[bundle] + 1]
        shift = graph.bundle_states[bundle] - low
        if table.latent:
            low, high = (
                lower_bound(table.variant, low, high, variant),
                lower_bound(table.variant, low, high, variant + 1),
            )
        for state in range(low, high, LANES):
            weight = total(load_first(values.states, state + shift, high - state) * load(table.gamma, state))
            group = starts.groups[np.uint64(last)]
            group.before = summed
            group.upto = summed + weight
            group.place = state + shift
            group.state = state
            group.bundle = bundle
            group.count = high - state
            summed += weight
            last += weight > 0
    parts = _PARTS_PER_GROUP * (last - first)
    base = _PARTS_PER_GROUP * first
    guide = starts.guide[base : base + parts + 1]
    scale = parts / summed * (1 + 1e-12)
    # Each part gets the first group that ends in it or after it.
    guide[:] = last - 1
    for index in range(last - 1, first - 1, -1):
        guide[np.uint64(np.int64(starts.groups[np.uint64(index)].upto * scale))] = index
    lowest = guide[parts]
    for part in range(parts - 1, -1, -1):
        guide[np.uint64(part)] = lowest = min(lowest, guide[np.uint64(part)])
    entry = starts.sites[site]
    entry.unit = summed * 2.0**-32
    entry.guide = base
    entry.parts = parts
    starts.used[0] = last


@subroutine
def _options(values: Values, row: int, site: int, link: Any) -> tuple[float, float]:
    """The values of substituting and of staying, at the item with this row of the table and this first site."""
    block = values.table[np.uint64(row) + link.rank]
    missing = block >> 31  # a mask, as a branch would go either way
    stay = lanes.bits_float(lanes.float_bits(values.states[np.uint64(block + link.offset & ~missing)]) & ~missing)
    return link.alpha * values.sites[np.uint64(site) + link.variant], link.beta * stay


@subroutine
def _take_queue(
    rows: NDArray,
    row: int,
    site: int,
    counter: np.uint64,
    values: Values,
    waiting: NDArray,
    sample: int,
    streams: Longs,
    chosen: _Choices,
    record: bool,
) -> tuple[int, int]:
    """List a queue from its newest `sample` on; how many there are, and how many are pending, as they substitute."""
    size = pending = np.uint64(0)
    while sample >= 0:
        entry = waiting[np.uint64(sample)]
        link = rows[entry.link]
        draw = mixed(streams[np.uint64(sample)] + counter)
        substitute, stay = _options(values, row, site, link)
        substituted = np.int64(draw >> np.uint64(32)) * 2.0**-32 * (substitute + stay) < substitute
        chosen.bundle[size] = chosen.rank_bundle[link.rank]
        chosen.state[size] = link.child
        chosen.sample[size] = sample
        chosen.draw[size] = draw
        chosen.site[size] = site + link.variant
        chosen.pending[pending] = size
        if record:
            chosen.substituted[size] = substituted
            chosen.log_choice[size] = math.log((substitute if substituted else stay) / (substitute + stay))
        sample = entry.older
        size = size + np.uint64(1)
        pending = pending + np.uint64(substituted)
    return int(np.int64(size)), int(np.int64(pending))


@subroutine
def _choose_states(
    table: Weights,
    graph: Graph,
    values: Values,
    starts: _Starts,
    item: int,
    pending: int,
    chosen: _Choices,
    record: bool,
) -> None:
    for index in range(pending):
        at = chosen.pending[index]
        site = starts.sites[chosen.site[at]]
        draw = chosen.draw[at] & LOW
        if site.parts == 0:
            _list_starts(table, graph, values, starts, item, np.int64(chosen.site[at]))
        found = np.uint64(starts.guide[site.guide + (draw * site.parts >> np.uint64(32))])
        target = np.int64(draw) * site.unit
        found += np.uint64(starts.groups[found].upto <= target)
        while starts.groups[found].upto <= target:
            found += np.uint64(1)
        chosen.group[at] = found
    for index in range(pending):
        at = chosen.pending[index]
        site = starts.sites[chosen.site[at]]
        group = starts.groups[chosen.group[at]]
        target = np.int64(chosen.draw[at] & LOW) * site.unit
        weight = load_first(values.states, group.place, group.count) * load(table.gamma, group.state)
        # Rounding must not pick a state of weight 0, nor run past the last.
        possible = positive_lanes(weight)
        beyond = positive_lanes(lanes.running_sums(weight) - splat(target - group.before))
        lane = lanes.lowest_bit(possible & beyond | 1 << lanes.highest_bit(possible))
        chosen.bundle[at] = group.bundle
        chosen.state[at] = group.state + lane
        if record:
            share = table.gamma[group.state + lane] * values.states[group.place + lane] / site.unit
            chosen.log_choice[at] += math.log(share * 2.0**-32)


@subroutine
def _choose_splits(rows: NDArray, graph: Graph, values: Values, size: int, chosen: _Choices, record: bool) -> None:
    pending = np.uint64(0)
    for at in range(size):
        bundle = np.uint64(chosen.bundle[at])
        chosen.edge[at] = graph.bundle_edges[bundle]
        chosen.pending[pending] = at
        pending += np.uint64(graph.bundle_edges[bundle + np.uint64(1)] - graph.bundle_edges[bundle] > 1)
    for index in range(pending):
        at = chosen.pending[index]
        first = np.uint64(chosen.edge[at])
        state = np.int64(chosen.state[at])
        count = graph.bundle_edges[chosen.bundle[at] + np.uint64(1)] - np.int64(first)
        left = rows[np.uint64(2 * state)]
        right = rows[np.uint64(2 * state + 1)]
        summed = 0.0
        for split in range(count):
            edge = first + np.uint64(split)
            one = np.uint64(graph.edge_left[edge])
            other = np.uint64(graph.edge_right[edge])
            a, b = _options(values, graph.item_rules[one], graph.item_sites[one], left)
            c, d = _options(values, graph.item_rules[other], graph.item_sites[other], right)
            summed += ((a + b) * values.factors[edge, 0]) * ((c + d) * values.factors[edge, 1])
            chosen.split_weight[split] = summed
        target = np.int64(mixed(chosen.draw[at]) & LOW) * 2.0**-32 * summed
        pick = 0
        for split in range(count - 1):
            pick += chosen.split_weight[split] <= target
        chosen.edge[at] += pick
        if record:
            below = chosen.split_weight[pick - 1] if pick else 0.0
            chosen.log_choice[at] += math.log((chosen.split_weight[pick] - below) / summed)


@subroutine
def _go_down(
    rows: NDArray,
    routes: Routes,
    queues: _Queues,
    start: int,
    depth: int,
    salt: np.uint64,
    size: int,
    chosen: _Choices,
    out: Longs,
) -> None:
    for at in range(size):
        sample = chosen.sample[at]
        link = 2 * np.int64(chosen.state[at])
        route = routes.edges[chosen.edge[at]]
        out[sample] += route.key * salt + route.unsalted
        prefetch(rows, link)
        if route.left >= 0:
            _enqueue(queues, left_queue(route, depth), start, sample, link)
        if route.right >= 0:
            _enqueue(queues, 2 * route.right, np.int64(route.split), sample, link + 1)


@subroutine
def _enqueue(queues: _Queues, queue: int, start: int, sample: np.uint32, link: int) -> None:
    entry = queues.waiting[np.uint64(start), sample]
    entry.older = queues.newest[np.uint64(queue)]
    entry.link = link
    queues.newest[np.uint64(queue)] = sample


@subroutine
def _record(chosen: _Choices, size: int, first: int, start: int, visits: NDArray) -> None:
    for at in range(min(size, len(visits))):
        visit = visits[at]
        visit.sample = first + chosen.sample[at]
        visit.start = start
        visit.edge = chosen.edge[at]
        visit.state = chosen.state[at]
        visit.substituted = chosen.substituted[at]
        visit.log_choice = chosen.log_choice[at]


@routine
def _room(table: Weights, graph: Graph, values: Values, longest: int) -> tuple[_Starts, _Queues, _Choices]:
    groups = 0
    firsts = graph.sentence_items
    for sentence in range(len(firsts) - 1):
        low = graph.item_bundles[firsts[sentence]]
        high = graph.item_bundles[firsts[sentence + 1]]
        states = graph.bundle_states[high] - graph.bundle_states[low]
        groups = max(groups, states // (1 if table.latent else LANES) + high - low + 2)
    sites = np.empty(len(values.sites), _SITE)
    guide = np.empty(_PARTS_PER_GROUP * groups + 1, np.uint32)
    for site in sites:
        site["parts"] = 0
    newest = np.empty(2 * len(graph.item_span), np.int32)
    lists = np.empty((7, _SAMPLES), np.uint32)
    newest[:] = -1
    by_sample = (np.empty(_SAMPLES, np.uint64), np.empty(_SAMPLES, np.bool_), np.empty(_SAMPLES))
    by_item = (
        np.empty(1 + len(graph.edge_left) - len(graph.bundle_rule)),
        np.empty(len(table.rule_rank) + 1, np.uint32),
    )
    return (
        _Starts(sites, np.empty(groups, _GROUP), guide, np.empty(1, np.int64)),
        _Queues(newest, np.empty((longest, _SAMPLES), _WAITING)),
        _Choices(*((lists[0], lists[1], lists[2], lists[3], lists[4], lists[5], lists[6]) + by_sample + by_item)),  # noqa: RUF005
    )


@kernel
def _walk(
    table: Weights,
    rows: NDArray,
    graph: Graph,
    values: Values,
    routes: Routes,
    items: Ints,
    streams: Longs,
    nodes_a_word: int,
) -> tuple[Longs, NDArray, int]:
    """The tree keys [W], the nodes that `nodes_a_word` has room for, each after its parent, and the number of all."""
    out = np.empty(len(items), np.uint64)
    longest = 0
    for sample, root in enumerate(items):
        out[sample] = routes.start_key[root]
        longest = max(longest, graph.item_span[root] >> 16 & 0xFFFF)
    starts, queues, chosen = _room(table, graph, values, longest)
    trace = np.empty(nodes_a_word * longest * len(items), _VISIT)
    record = nodes_a_word > 0
    traced = 0
    last = 0
    for sentence in range(len(graph.sentence_items) - 1):
        starts.used[0] = 0
        low = last
        while last < len(items) and items[last] < graph.sentence_items[sentence + 1]:
            last += 1
        for first in range(low, last, _SAMPLES):
            for sample in range(min(_SAMPLES, last - first)):
                root = items[first + sample]
                _enqueue(queues, 2 * root, graph.item_span[root] & 0xFFFF, np.uint32(sample), len(rows) - 1)
            own_streams = streams[first:]
            keys = out[first:]
            high = graph.sentence_items[sentence + 1]
            depth = 0
            salt = np.uint64(1)
            while high > graph.sentence_items[sentence]:  # a span is passed again for each depth of its unary chains
                item = high
                span = graph.item_span[high - 1]
                busy = False
                while item > graph.sentence_items[sentence] and graph.item_span[item - 1] == span:
                    item -= 1
                    newest = np.int64(queues.newest[2 * item + (depth & 1)])
                    if newest < 0:
                        continue
                    queues.newest[2 * item + (depth & 1)] = -1
                    start = span & 0xFFFF
                    busy = True
                    for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
                        chosen.rank_bundle[table.rule_rank[graph.bundle_rule[bundle]]] = bundle
                    row = graph.item_rules[item]
                    site = graph.item_sites[item]
                    counter = routes.item_key[item] * salt
                    if not (record or table.latent or starts.sites[site].parts) and values.sites[site] > 0:
                        # Some sample will need them, and reading the states in order brings them into the cache.
                        _list_starts(table, graph, values, starts, item, site)
                    size, pending = _take_queue(
                        rows, row, site, counter, values, queues.waiting[start], newest, own_streams, chosen, record
                    )
                    _choose_states(table, graph, values, starts, item, pending, chosen, record)
                    _choose_splits(rows, graph, values, size, chosen, record)
                    _record(chosen, size, first, start, trace[traced:])
                    _go_down(rows, routes, queues, start, depth, salt, size, chosen, keys)
                    traced += size
                high, depth, salt = (high, depth + 1, salt * SALT_STEP) if busy else (item, 0, np.uint64(1))
    return out, trace[:traced], traced


def keys_of(grammar: Grammar, graph: Graph, values: Values, routes: Routes, items: Ints, streams: Longs) -> Longs:
    """[W] the tree keys."""
    return _walk(grammar.derived(weights), grammar.derived(_links), graph, values, routes, items, streams, 0)[0]


def traces(grammar: Grammar, graph: Graph, values: Values, items: Ints, streams: Longs) -> tuple[Ints, Bools, Floats]:
    """The columns of a `Trace`, with the integers [3, V] together."""
    chart = (grammar.derived(weights), grammar.derived(_links), graph, values, Routes.of(graph, whole=True))
    _, visits, traced = _walk(*chart, items, streams, 4)
    if len(visits) < traced:  # as long unary chains take more room
        _, visits, _ = _walk(*chart, items, streams, 4 * -(-traced // len(visits)))
    return _in_preorder(visits, len(items))


@kernel
def _in_preorder(visits: NDArray, samples: int) -> tuple[Ints, Bools, Floats]:
    """A counting sort by sample and start."""
    longest = 0
    for visit in visits:
        longest = max(longest, visit.start + 1)
    place = np.zeros(samples * longest + 1, np.int64)
    for visit in visits:
        place[visit.sample * longest + visit.start + 1] += 1
    accumulate(place)
    rows = np.empty((3, len(visits)), np.int64)
    substituted = np.empty(len(visits), np.bool_)
    log_choice = np.empty(len(visits))
    for visit in visits:
        at = place[visit.sample * longest + visit.start]
        place[visit.sample * longest + visit.start] += 1
        rows[0, at] = visit.sample
        rows[1, at] = visit.edge
        rows[2, at] = visit.state
        substituted[at] = visit.substituted
        log_choice[at] = visit.log_choice
    return rows, substituted, log_choice
