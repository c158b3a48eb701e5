"""Ancestral sampling for many walkers of one sentence: they go down span by span, in preorder.

A span's `Choices` stay in the cache while its walkers pass. Working them out costs about two inside passes, and makes a
walker's step several times cheaper than in `walk`. The derivations are the same.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dopgpu.grammar.grammar import Grammar
from dopgpu.jit import kernel, subroutine
from dopgpu.kernels.host_memory import recycled
from dopgpu.kernels.numba_backend.choices import PARTS_PER_STATE, SUBSTITUTE, Choices, list_starts, list_terms
from dopgpu.kernels.numba_backend.lanes import LANES, lanes_below, load, lowest_bit, prefetch, splat, store
from dopgpu.kernels.numba_backend.routes import LOW, SALT_STEP, Longs, Routes, mix
from dopgpu.kernels.numba_backend.tables import Floats, Graph, Indices, Ints, Values, Weights, room, weights

_PAGE = 512  # walkers in one piece of a queue
_AT_ONCE = 50_000  # walkers, whose streams, keys and queues then stay in the second cache
_TERMS_PER_WALKER = 64  # whose choices cost what a walker gains; at a sixteenth of that they hardly count
_AHEAD = 48  # entries of a queue that are on their way into the cache


class _Queues(NamedTuple):
    """Waiting walkers, in chains of pages, the newest first.

    Queue `2 * item + depth % 2` has those at one depth of a unary chain, which share their salt.
    """

    walkers: Indices  # [pages * _PAGE]
    ways: Longs
    cursor: Indices  # [2 I] the next free entry; a multiple of _PAGE when there is none
    newest: Ints  # [2 I] page, or -1
    older: Ints  # [pages] the next in the queue's chain or in the chain of free pages, or -1
    free: Ints  # [1]


class _Page(NamedTuple):
    """[_PAGE] for the walkers at hand. Vectors may run past the last of them, but not past the page."""

    draw: Longs
    term: Longs  # at first the state, whose first term has the same number
    pending: Indices


@subroutine
def _next_entry(queues: _Queues, queue: np.uint64) -> np.uint32:
    at = queues.cursor[queue]
    if at & np.uint32(_PAGE - 1) == 0:
        page = queues.free[0]
        queues.free[0], queues.older[page], queues.newest[queue] = queues.older[page], queues.newest[queue], page
        at = np.uint32(page * _PAGE)
    return at


@subroutine
def _enqueue(queues: _Queues, queue: np.uint64, walker: np.uint32, way: np.uint64) -> None:
    at = _next_entry(queues, queue)
    prefetch(queues.walkers, at + _AHEAD)
    prefetch(queues.ways, at + _AHEAD)
    queues.walkers[at], queues.ways[at], queues.cursor[queue] = walker, way, at + np.uint32(1)


@subroutine
def _enqueue_all(queues: _Queues, queue: np.uint64, walkers: Indices, terms: Longs, way_of_term: Longs) -> None:
    done = 0
    while done < len(walkers):
        at = _next_entry(queues, queue)
        size = min(len(walkers) - done, _PAGE - at % _PAGE)
        sources, numbers, ways, own = walkers[done:], queues.walkers[at:], queues.ways[at:], terms[done:]
        for index in range(size):
            numbers[index] = sources[index]
        for index in range(size):
            ways[index] = way_of_term[own[index]]
        queues.cursor[queue], done = at + size, done + size


@subroutine
def _choose_states(
    choices: Choices, page: _Page, ways: Longs, counter: np.uint64, base: int, low: int, high: int
) -> None:
    """From the streams in `page.draw`, for an item with the states from `low` to `high`."""
    draws, states, upto, size = page.draw, page.term, choices.upto, len(ways)
    guide, parts = choices.guide[PARTS_PER_STATE * low :], np.uint64(PARTS_PER_STATE * (high - low))
    for first in range(0, size, 64):
        substituted = 0  # a bit for each walker
        for lane in range(0, 64, LANES):
            draw, way = mix(load(draws, first + lane) + counter), load(ways, first + lane)
            store(draws, first + lane, draw)
            store(states, first + lane, (way & LOW) - np.uint64(base))
            substituted |= (lanes_below(draw, way & ~LOW) | lanes_below(splat(LOW - np.uint64(1)), way & LOW)) << lane
        substituted &= -1 if size - first >= 64 else (1 << size - first) - 1
        while substituted:
            at, substituted = np.uint64(first + lowest_bit(substituted)), substituted & (substituted - 1)
            target = draws[at] & LOW
            state = np.uint64(guide[target * parts >> np.uint64(32)])
            state += np.uint64(upto[state] <= np.int64(target))
            while upto[state] <= np.int64(target):
                state += np.uint64(1)
            states[at] = state


@subroutine
def _choose_splits(choices: Choices, page: _Page, size: int) -> None:
    count = np.uint64(0)
    for at in range(size):
        page.pending[count] = at
        count += np.uint64(choices.terms[page.term[at]].splits > 1)
    for index in range(count):
        at = page.pending[index]
        state, term = np.int64(page.term[at]), choices.terms[page.term[at]]
        first = np.uint64(term.edge)
        last, pick = first + term.splits - np.uint64(1), first
        target = (
            np.int64(mix(page.draw[at]) & LOW) * 2.0**-32 * choices.split_upto[np.uint64(state + choices.shift[last])]
        )
        for edge in range(first, last):
            pick += np.uint64(choices.split_upto[np.uint64(state + choices.shift[edge])] <= target)
        page.term[at] = state + choices.shift[pick]


@subroutine
def _left_queue(route: Any, depth: int) -> np.uint64:
    """A unary rule leads one step deeper, and a binary one to depth 0."""
    return np.uint64(2 * route.left + (~depth & np.int64(route.salt_factor != 0)))


@subroutine
def _go_down(
    routes: Routes,
    choices: Choices,
    queues: _Queues,
    page: _Page,
    walkers: Indices,
    depth: int,
    salt: np.uint64,
    out: Longs,
) -> None:
    for at in range(len(walkers)):
        walker, term = walkers[at], choices.terms[page.term[at]]
        route = routes.edges[term.edge]
        out[walker] += route.key * salt + route.skipped
        if route.left >= 0:
            _enqueue(queues, _left_queue(route, depth), walker, term.left)
        if route.right >= 0:
            _enqueue(queues, np.uint64(2 * route.right), walker, term.right)


@subroutine
def _go_together(
    route: Any,
    choices: Choices,
    queues: _Queues,
    page: _Page,
    walkers: Indices,
    depth: int,
    salt: np.uint64,
    out: Longs,
) -> None:
    """`_go_down` for an item with just one edge."""
    key = route.key * salt + route.skipped
    for walker in walkers:
        out[walker] += key
    if route.left >= 0:
        _enqueue_all(queues, _left_queue(route, depth), walkers, page.term, choices.terms["left"])
    if route.right >= 0:
        _enqueue_all(queues, np.uint64(2 * route.right), walkers, page.term, choices.terms["right"])


@kernel
def _descend(
    table: Weights,
    graph: Graph,
    values: Values,
    room: Floats,
    routes: Routes,
    choices: Choices,
    queues: _Queues,
    page: _Page,
    spans: Ints,
    root: int,
    streams: Longs,
    out: Longs,
) -> None:
    for walker in range(len(out)):
        _enqueue(queues, np.uint64(2 * root), np.uint32(walker), np.uint64(SUBSTITUTE))
    listed = np.zeros(len(queues.newest) // 2, np.bool_)
    for first, last in spans:
        base = graph.node_states[graph.item_nodes[first]]
        used = graph.node_states[graph.item_nodes[last]] - base
        depth, salt, busy = np.int64(0), np.uint64(1), True
        while busy:
            busy = False
            for item in range(first, last):
                queue, nodes = 2 * item + depth % 2, (graph.item_nodes[item], graph.item_nodes[item + 1])
                if queues.newest[queue] < 0:
                    continue
                if not listed[item]:
                    list_starts(table, graph, values, choices, item, base)
                    used = list_terms(table, graph, values, room, choices, item, base, used)
                busy = listed[item] = True
                low, high = graph.node_states[nodes[0]] - base, graph.node_states[nodes[1]] - base
                while queues.newest[queue] >= 0:
                    number, size = queues.newest[queue], (np.int64(queues.cursor[queue]) - 1) % _PAGE + 1
                    queues.newest[queue], queues.cursor[queue] = queues.older[number], 0
                    walkers, ways = queues.walkers[number * _PAGE :][:size], queues.ways[number * _PAGE :][:size]
                    for at in range(size):
                        page.draw[at] = streams[walkers[at]]
                    _choose_states(choices, page, ways, routes.item_key[item] * salt, base, low, high)
                    edge, edges = graph.node_edges[nodes[0]], graph.node_edges[nodes[1]] - graph.node_edges[nodes[0]]
                    if edges > nodes[1] - nodes[0]:
                        _choose_splits(choices, page, size)
                    if edges == 1:
                        _go_together(routes.edges[edge], choices, queues, page, walkers, depth, salt, out)
                    else:
                        _go_down(routes, choices, queues, page, walkers, depth, salt, out)
                    queues.older[number], queues.free[0] = queues.free[0], number
            depth, salt = depth + 1, salt * SALT_STEP


def _terms(graph: Graph, sentence: int) -> int:
    first, last = graph.item_nodes[graph.sentence_items[sentence : sentence + 2]]
    return int(np.diff(graph.node_states[first : last + 1]) @ np.diff(graph.node_edges[first : last + 1]))


def pays_off(graph: Graph, sentence: int, walkers: int) -> bool:
    return _TERMS_PER_WALKER * walkers > _terms(graph, sentence)


def _in_preorder(graph: Graph, first: int, last: int) -> Ints:
    """The first and the last item of each span [S, 2]. In this order few walkers wait, and not for long."""
    spans, _, start, end = graph.spans(first, last)
    return spans[np.lexsort((-end, start))]


def tree_keys(
    grammar: Grammar,
    graph: Graph,
    values: Values,
    routes: Routes,
    sentence: int,
    length: int,
    root: int,
    streams: Longs,
) -> Longs:
    """The tree keys [W] of derivations from `root`, in a grammar without variants."""
    first, last = graph.sentence_items[sentence : sentence + 2]
    turns = math.ceil(len(streams) / max(_AT_ONCE, 16 * _terms(graph, sentence) / _TERMS_PER_WALKER))
    spans, size = _in_preorder(graph, first, last), math.ceil(len(streams) / turns)
    # A walker waits at no more items than there are words, and each queue may have one page that is not full.
    pages = size * length // _PAGE + 2 * (last - first) + 4
    queues = _Queues(
        recycled(pages * _PAGE, np.uint32),
        recycled(pages * _PAGE, np.uint64),
        np.zeros(2 * last, np.uint32),
        np.full(2 * last, -1),
        np.arange(1, pages + 1),
        np.zeros(1, np.int64),
    )
    page = _Page(*(recycled(_PAGE + 1, kind) for kind in (np.uint64, np.uint64, np.uint32)))
    out, chart = np.zeros(len(streams), np.uint64), (grammar.derived(weights), graph, values, room(grammar), routes)
    choices = Choices.of(graph, spans)
    for low in range(0, len(streams), size):
        _descend(*chart, choices, queues, page, spans, root, streams[low : low + size], out[low : low + size])
    return out
