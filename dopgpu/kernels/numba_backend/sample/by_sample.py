"""Ancestral sampling. A sentence's samples go down together, from wide items to narrow ones.

Those at one item share most of what they look up, and each of their choices is a short loop with few branches.
"""

import math
from functools import partial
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
    item_end,
    item_start,
    weights,
)
from dopgpu.kernels.numba_backend.sample.routes import LOW, SALT_STEP, Routes, left_queue
from dopgpu.kernels.numba_backend.sample.starts import Starts, find_group, find_lane, list_site, room_for_starts
from dopgpu.kernels.randomness import Longs, mixed
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.host_memory import aligned
from dopgpu.runtime.jit import kernel, routine, subroutine
from dopgpu.runtime.lanes import bits_float, float_bits, prefetch

_AT_ONCE = 2000  # samples, whose places in the queues then stay in the first two caches
_NODES_PER_WORD = 4  # that a trace first has room for

# A *link* leads from a state to one child. Link `2 * state + side` shares a cache line with its sister.
_LINK = np.dtype(
    [
        ("alpha", "f8"),
        ("beta", "f8"),
        ("rank", "u4"),  # the `rule_rank` of the child state's rule
        ("offset", "u4"),  # of the child state in its block
        ("child", "u4"),  # that state
        ("variant", "u4"),  # that is substituted
    ]
)
_WAITING = np.dtype(
    [
        ("older", "i4"),  # the next sample in the queue, or -1
        ("link", "u4"),  # by which it has come
    ]
)
# One node of a derivation; see `Trace`.
_VISIT = np.dtype(
    [("log_choice", "f8"), ("sample", "u4"), ("edge", "u4"), ("state", "u4"), ("start", "u2"), ("substituted", "?")],
    align=True,
)


class _Queues(NamedTuple):
    """Linked lists of samples."""

    newest: Shorts  # [2 I] a sample or -1; see `left_queue`
    waiting: NDArray  # [n, _AT_ONCE] of _WAITING, by the start of the span, as a sample's spans do not overlap


class _Choices(NamedTuple):
    """[_AT_ONCE] for those at the item at hand."""

    sample: Indices
    site: Indices  # at which it would substitute
    group: Indices  # of `Starts`
    bundle: Indices
    state: Indices
    edge: Indices
    pending: Indices  # the places of those that have the next choice to make
    draw: Longs
    substituted: Bools  # these two only for a trace
    log_choice: Floats
    split_sums: Floats  # by split, for one sample at a time
    rank_bundle: Indices  # the item's bundle for each `rule_rank` that it has


def _links(grammar: Grammar) -> NDArray:
    """[2 N + 1] of _LINK. The last leads to a root, and always substitutes."""
    table = grammar.derived(weights)
    size = 2 * grammar.state_count
    columns: dict[str, NDArray] = {
        "alpha": table.alpha,
        "beta": table.beta,
        "rank": table.child_rank,
        "offset": table.child_offset,
        "child": grammar.child.numpy().ravel(),
        "variant": table.child_variant,
    }
    links = aligned(size + 1, _LINK)
    for name, by_side in columns.items():
        links[name][:size] = by_side[:size].reshape(2, -1).T.ravel()
        links[name][size] = name == "alpha"
    return links


@subroutine
def _options(values: Values, row: int, site: int, link: Any) -> tuple[float, float]:
    """The values of substituting and of staying, at the item with this row of the table and this first site."""
    block = values.table[np.uint64(row) + link.rank]
    # The item may lack the child state's rule. A mask then gives 0, as a branch could not be predicted.
    present = ~(block >> 31)
    place = (block + link.offset) & present
    stay = bits_float(float_bits(values.states[np.uint64(place)]) & present)
    return link.alpha * values.sites[np.uint64(site) + link.variant], link.beta * stay


@subroutine
def _child_value(graph: Graph, values: Values, child: np.uint64, link: Any) -> float:
    substitute, stay = _options(values, graph.item_rules[child], graph.item_sites[child], link)
    return substitute + stay


@subroutine
def _take_queue(
    links: NDArray,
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
    """List a queue from its newest `sample` on, and let each choose whether to substitute.

    It gives how many there are, and how many substitute. Those are pending, and the others have their states.
    """
    size = np.uint64(0)
    pending = np.uint64(0)
    while sample >= 0:
        entry = waiting[np.uint64(sample)]
        link = links[entry.link]
        draw = mixed(streams[np.uint64(sample)] + counter)
        substitute, stay = _options(values, row, site, link)
        substituted = np.int64(draw >> np.uint64(32)) * 2.0**-32 * (substitute + stay) < substitute
        chosen.bundle[size] = chosen.rank_bundle[link.rank]
        chosen.state[size] = link.child
        chosen.sample[size] = sample
        chosen.draw[size] = draw
        chosen.site[size] = site + link.variant
        chosen.pending[pending] = size  # overwritten unless it substitutes
        if record:
            chosen.substituted[size] = substituted
            chosen.log_choice[size] = math.log((substitute if substituted else stay) / (substitute + stay))
        sample = entry.older
        size += np.uint64(1)
        pending += np.uint64(substituted)
    return int(np.int64(size)), int(np.int64(pending))


@subroutine
def _choose_states(
    table: Weights,
    graph: Graph,
    values: Values,
    starts: Starts,
    item: int,
    pending: int,
    chosen: _Choices,
    record: bool,
) -> None:
    """The states of the pending samples. Two short loops let the CPU wait for many samples' memory at once."""
    for index in range(pending):
        at = chosen.pending[index]
        site = starts.sites[chosen.site[at]]
        if site.parts == 0:
            list_site(table, graph, values, starts, item, np.int64(chosen.site[at]))
        chosen.group[at] = find_group(starts, site, chosen.draw[at] & LOW)
    for index in range(pending):
        at = chosen.pending[index]
        site = starts.sites[chosen.site[at]]
        group = starts.groups[chosen.group[at]]
        lane = find_lane(table, values, site, group, chosen.draw[at] & LOW)
        chosen.bundle[at] = group.bundle
        chosen.state[at] = group.state + lane
        if record:
            share = table.gamma[group.state + lane] * values.states[group.place + lane] / site.unit
            chosen.log_choice[at] += math.log(share * 2.0**-32)


@subroutine
def _choose_splits(links: NDArray, graph: Graph, values: Values, size: int, chosen: _Choices, record: bool) -> None:
    """Each sample's edge. Only those in a bundle of several have a choice."""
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
        left_link = links[np.uint64(2 * state)]
        right_link = links[np.uint64(2 * state + 1)]
        summed = 0.0
        for split in range(count):
            edge = first + np.uint64(split)
            left = _child_value(graph, values, np.uint64(graph.edge_left[edge]), left_link)
            right = _child_value(graph, values, np.uint64(graph.edge_right[edge]), right_link)
            summed += (left * values.factors[edge, 0]) * (right * values.factors[edge, 1])
            chosen.split_sums[split] = summed
        target = np.int64(mixed(chosen.draw[at]) & LOW) * 2.0**-32 * summed
        pick = 0
        for split in range(count - 1):
            pick += chosen.split_sums[split] <= target
        chosen.edge[at] += pick
        if record:
            below = chosen.split_sums[pick - 1] if pick else 0.0
            chosen.log_choice[at] += math.log((chosen.split_sums[pick] - below) / summed)


@subroutine
def _go_down(
    links: NDArray,
    routes: Routes,
    queues: _Queues,
    start: int,
    depth: int,
    salt: np.uint64,
    size: int,
    chosen: _Choices,
    out: Longs,
) -> None:
    """Add each sample's edge to its key in `out`, and put it in the queues of the edge's children."""
    for at in range(size):
        sample = chosen.sample[at]
        link = 2 * np.int64(chosen.state[at])
        route = routes.edges[chosen.edge[at]]
        out[sample] += route.key * salt + route.unsalted
        prefetch(links, link)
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
def _room_for_choices(table: Weights, graph: Graph) -> _Choices:
    lists = np.empty((7, _AT_ONCE), np.uint32)
    most_splits = 1 + len(graph.edge_left) - len(graph.bundle_rule)
    return _Choices(
        sample=lists[0],
        site=lists[1],
        group=lists[2],
        bundle=lists[3],
        state=lists[4],
        edge=lists[5],
        pending=lists[6],
        draw=np.empty(_AT_ONCE, np.uint64),
        substituted=np.empty(_AT_ONCE, np.bool_),
        log_choice=np.empty(_AT_ONCE),
        split_sums=np.empty(most_splits),
        rank_bundle=np.empty(len(table.rule_rank) + 1, np.uint32),
    )


@subroutine
def _choose_at(
    table: Weights,
    links: NDArray,
    graph: Graph,
    values: Values,
    starts: Starts,
    item: int,
    counter: np.uint64,
    waiting: NDArray,
    newest: int,
    streams: Longs,
    chosen: _Choices,
    record: bool,
) -> int:
    """Make the three choices for the queue that has this `newest` sample; how many samples it has."""
    for bundle in range(graph.item_bundles[item], graph.item_bundles[item + 1]):
        chosen.rank_bundle[table.rule_rank[graph.bundle_rule[bundle]]] = bundle
    row = graph.item_rules[item]
    site = graph.item_sites[item]
    if not (record or table.latent or starts.sites[site].parts) and values.sites[site] > 0:
        # Some sample will need it, and reading the states in order brings them into the cache.
        list_site(table, graph, values, starts, item, site)
    size, pending = _take_queue(links, row, site, counter, values, waiting, newest, streams, chosen, record)
    _choose_states(table, graph, values, starts, item, pending, chosen, record)
    _choose_splits(links, graph, values, size, chosen, record)
    return size


@kernel
def _descend(
    table: Weights,
    links: NDArray,
    graph: Graph,
    values: Values,
    routes: Routes,
    roots: Ints,
    streams: Longs,
    nodes_per_word: int,
) -> tuple[Longs, NDArray, int]:
    """The tree keys [W], the nodes that `nodes_per_word` has room for, each after its parent, and the number of all."""
    keys = np.empty(len(roots), np.uint64)
    longest = 0
    for sample, root in enumerate(roots):
        keys[sample] = routes.start_key[root]
        longest = max(longest, item_end(graph, root))
    starts = room_for_starts(table, graph, values)
    queues = _Queues(np.full(2 * len(graph.item_span), -1, np.int32), np.empty((longest, _AT_ONCE), _WAITING))
    chosen = _room_for_choices(table, graph)
    root_link = len(links) - 1
    record = nodes_per_word > 0
    visits = np.empty(nodes_per_word * longest * len(roots), _VISIT)
    visit_count = 0

    end_sample = 0
    for sentence in range(len(graph.sentence_items) - 1):
        first_item = graph.sentence_items[sentence]
        end_item = graph.sentence_items[sentence + 1]
        first_sample = end_sample
        while end_sample < len(roots) and roots[end_sample] < end_item:
            end_sample += 1
        starts.used[0] = 0
        for first in range(first_sample, end_sample, _AT_ONCE):
            own_streams = streams[first:]
            own_keys = keys[first:]
            for sample in range(min(_AT_ONCE, end_sample - first)):
                root = roots[first + sample]
                _enqueue(queues, 2 * root, item_start(graph, root), np.uint32(sample), root_link)

            # Each round passes the span whose items end at `span_end`, for the samples at one depth of unary chains.
            span_end = end_item
            depth = 0
            salt = np.uint64(1)
            while span_end > first_item:
                span = graph.item_span[span_end - 1]
                start = item_start(graph, span_end - 1)
                busy = False
                item = span_end
                while item > first_item and graph.item_span[item - 1] == span:
                    item -= 1
                    queue = 2 * item + (depth & 1)
                    newest = np.int64(queues.newest[queue])
                    if newest < 0:
                        continue
                    queues.newest[queue] = -1
                    busy = True
                    counter = routes.item_key[item] * salt
                    waiting = queues.waiting[start]
                    size = _choose_at(
                        table, links, graph, values, starts, item, counter, waiting, newest, own_streams, chosen, record
                    )
                    _record(chosen, size, first, start, visits[visit_count:])
                    visit_count += size
                    _go_down(links, routes, queues, start, depth, salt, size, chosen, own_keys)
                if busy:
                    depth += 1
                    salt *= SALT_STEP
                else:
                    span_end = item
                    depth = 0
                    salt = np.uint64(1)
    return keys, visits[:visit_count], visit_count


def keys_of(grammar: Grammar, graph: Graph, values: Values, routes: Routes, items: Ints, streams: Longs) -> Longs:
    """[W] the tree keys."""
    keys, _, _ = _descend(grammar.derived(weights), grammar.derived(_links), graph, values, routes, items, streams, 0)
    return keys


def traces(grammar: Grammar, graph: Graph, values: Values, items: Ints, streams: Longs) -> tuple[Ints, Bools, Floats]:
    """The columns of a `Trace`, with the integers [3, V] together."""
    routes = Routes.of(graph, whole=True)
    descend = partial(
        _descend, grammar.derived(weights), grammar.derived(_links), graph, values, routes, items, streams
    )
    _, visits, needed = descend(_NODES_PER_WORD)
    if len(visits) < needed:  # as long unary chains take more room
        _, visits, _ = descend(_NODES_PER_WORD * math.ceil(needed / len(visits)))
    return _in_preorder(visits, len(items))


@kernel
def _in_preorder(visits: NDArray, samples: int) -> tuple[Ints, Bools, Floats]:
    """A counting sort by sample and start. It is stable, so a parent stays before its left child."""
    longest = 0
    for visit in visits:
        longest = max(longest, visit.start + 1)
    place = np.zeros(samples * longest + 1, np.int64)
    for visit in visits:
        place[visit.sample * longest + visit.start + 1] += 1
    accumulate(place)
    integers = np.empty((3, len(visits)), np.int64)
    sample = integers[0]
    edge = integers[1]
    state = integers[2]
    substituted = np.empty(len(visits), np.bool_)
    log_choice = np.empty(len(visits))
    for visit in visits:
        at = place[visit.sample * longest + visit.start]
        place[visit.sample * longest + visit.start] += 1
        sample[at] = visit.sample
        edge[at] = visit.edge
        state[at] = visit.state
        substituted[at] = visit.substituted
        log_choice[at] = visit.log_choice
    return integers, substituted, log_choice
