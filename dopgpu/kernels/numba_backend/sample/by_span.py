"""Ancestral sampling for many samples of one sentence: they go down span by span, in preorder.

A span's `Choices` stay in the cache while its samples pass. Working them out costs about two inside passes, and makes a
sample's step cheaper than in `walk`. The derivations are the same.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.numba_backend.layout import Graph, Indices, Values, Weights, new_room, weights
from dopgpu.kernels.numba_backend.sample.choices import PARTS_PER_STATE, SUBSTITUTE, Choices, list_starts, list_terms
from dopgpu.kernels.numba_backend.sample.queues import PAGE, Queues, enqueue, enqueue_all
from dopgpu.kernels.numba_backend.sample.routes import LOW, SALT_STEP, Routes, left_queue
from dopgpu.kernels.randomness import Longs, mixed
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.host_memory import aligned
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.runtime.lanes import LANES, highest_bit, lanes_below, load, lowest_bit, splat, store

_AT_ONCE = 100_000  # samples; more gain nothing, as their streams, keys and queues leave the caches
_TERMS_PER_SAMPLE = 32  # whose choices cost what a sample gains; at an eighth of that they hardly count
_VOTERS = 16  # samples of a page, by whom its most popular edge is guessed


class _Page(NamedTuple):
    """[PAGE] for the samples at hand. Vectors may run past the last of them, but not past the page."""

    draw: Longs
    term: Longs  # at first the state, whose first term has the same number
    pending: Indices


@subroutine
def _first_bits(count: int) -> int:
    return -1 if count >= 64 else (1 << count) - 1


@subroutine
def _choose_states(
    choices: Choices, page: _Page, ways: Longs, counter: np.uint64, base: int, low: int, high: int
) -> None:
    """From the streams in `page.draw`, for an item with the states from `low` to `high`."""
    draws = page.draw
    states = page.term
    upto = choices.upto
    size = len(ways)
    guide = choices.guide[PARTS_PER_STATE * low :]
    parts = np.uint64(PARTS_PER_STATE * (high - low))
    for first in range(0, size, 64):
        substituted = 0  # a bit for each sample
        for lane in range(0, 64, LANES):
            draw = mixed(load(draws, first + lane) + counter)
            way = load(ways, first + lane)
            store(draws, first + lane, draw)
            store(states, first + lane, (way & LOW) - np.uint64(base))
            substituted |= (lanes_below(draw, way & ~LOW) | lanes_below(splat(LOW - np.uint64(1)), way & LOW)) << lane
        substituted &= _first_bits(size - first)
        while substituted:
            at = np.uint64(first + lowest_bit(substituted))
            substituted = substituted & (substituted - 1)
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
        state = np.int64(page.term[at])
        term = choices.terms[page.term[at]]
        first = np.uint64(term.edge)
        last = first + term.splits - np.uint64(1)
        pick = first
        target = (
            np.int64(mixed(page.draw[at]) & LOW) * 2.0**-32 * choices.split_upto[np.uint64(state + choices.shift[last])]
        )
        for edge in range(first, last):
            pick += np.uint64(choices.split_upto[np.uint64(state + choices.shift[edge])] <= target)
        page.term[at] = state + choices.shift[pick]


@subroutine
def _popular_edge(choices: Choices, page: _Page, size: int) -> int:
    """Boyer and Moore's majority vote. A wrong guess costs only time."""
    leader = 0
    lead = 0
    for at in range(min(size, _VOTERS)):
        edge = int(np.int64(choices.terms[page.term[at]].edge))
        leader = edge if lead == 0 else leader
        lead += 1 if edge == leader else -1
    return leader


@subroutine
def _go_apart(
    routes: Routes,
    choices: Choices,
    queues: Queues,
    page: _Page,
    samples: Indices,
    edge: int,
    depth: int,
    salt: np.uint64,
    out: Longs,
) -> int:
    """Send down one by one the samples that did not choose `edge`; the number that did, who are then the first."""
    size = len(samples)
    low = choices.edge_terms[edge, 0]
    beyond = splat(choices.edge_terms[edge, 1])
    for first in range((size - 1) // 64 * 64, -1, -64):
        others = 0  # a bit for each sample
        for lane in range(0, 64, LANES):
            others |= lanes_below(beyond, load(page.term, first + lane) - low) << lane
        others &= _first_bits(size - first)
        while others:
            bit = highest_bit(others)
            at = np.uint64(first + bit)
            others = others ^ 1 << bit
            size = size - 1
            sample = samples[at]
            term = choices.terms[page.term[at]]
            samples[at] = samples[np.uint64(size)]
            page.term[at] = page.term[np.uint64(size)]
            route = routes.edges[term.edge]
            out[sample] += route.key * salt + route.unsalted
            if route.left >= 0:
                enqueue(queues, np.uint64(left_queue(route, depth)), sample, term.left)
            if route.right >= 0:
                enqueue(queues, np.uint64(2 * route.right), sample, term.right)
    return size


@subroutine
def _go_together(
    route: Any, choices: Choices, queues: Queues, page: _Page, samples: Indices, depth: int, salt: np.uint64, out: Longs
) -> None:
    """Send down samples that chose the same edge, which takes a fraction of the time."""
    key = route.key * salt + route.unsalted
    if key:
        for sample in samples:
            out[sample] += key
    if route.left >= 0:
        enqueue_all(queues, np.uint64(left_queue(route, depth)), samples, page.term, choices.terms["left"])
    if route.right >= 0:
        enqueue_all(queues, np.uint64(2 * route.right), samples, page.term, choices.terms["right"])


@kernel
def _descend(
    table: Weights,
    graph: Graph,
    values: Values,
    routes: Routes,
    choices: Choices,
    queues: Queues,
    page: _Page,
    spans: Ints,
    root: int,
    streams: Longs,
    out: Longs,
) -> None:
    for sample in range(len(out)):
        enqueue(queues, np.uint64(2 * root), np.uint32(sample), np.uint64(SUBSTITUTE))
    listed = np.zeros(len(queues.newest) // 2, np.bool_)
    room = new_room(table)
    for first, last in spans:
        base = graph.bundle_states[graph.item_bundles[first]]
        used = graph.bundle_states[graph.item_bundles[last]] - base
        depth = np.int64(0)
        salt = np.uint64(1)
        busy = True
        while busy:
            busy = False
            for item in range(first, last):
                queue = 2 * item + depth % 2
                bundles = (graph.item_bundles[item], graph.item_bundles[item + 1])
                if queues.newest[queue] < 0:
                    continue
                if not listed[item]:
                    list_starts(table, graph, values, choices, item, base)
                    used = list_terms(table, graph, values, room, choices, item, base, used)
                busy = listed[item] = True
                low = graph.bundle_states[bundles[0]] - base
                high = graph.bundle_states[bundles[1]] - base
                while queues.newest[queue] >= 0:
                    number = queues.newest[queue]
                    size = (np.int64(queues.cursor[queue]) - 1) % PAGE + 1
                    queues.newest[queue] = queues.older[number]
                    queues.cursor[queue] = 0
                    samples = queues.samples[number * PAGE :][:size]
                    ways = queues.ways[number * PAGE :][:size]
                    for at in range(size):
                        page.draw[at] = streams[samples[at]]
                    _choose_states(choices, page, ways, routes.item_key[item] * salt, base, low, high)
                    edge = graph.bundle_edges[bundles[0]]
                    edges = graph.bundle_edges[bundles[1]] - graph.bundle_edges[bundles[0]]
                    if edges > bundles[1] - bundles[0]:
                        _choose_splits(choices, page, size)
                    if edges > 1:
                        edge = _popular_edge(choices, page, size)
                        size = _go_apart(routes, choices, queues, page, samples, edge, depth, salt, out)
                    _go_together(routes.edges[edge], choices, queues, page, samples[:size], depth, salt, out)
                    queues.older[number] = queues.free[0]
                    queues.free[0] = number
            depth = depth + 1
            salt = salt * SALT_STEP


def _terms(graph: Graph, sentence: int) -> int:
    first, last = graph.item_bundles[graph.sentence_items[sentence : sentence + 2]]
    return int(np.diff(graph.bundle_states[first : last + 1]) @ np.diff(graph.bundle_edges[first : last + 1]))


def pays_off(graph: Graph, sentence: int, samples: int) -> bool:
    return _TERMS_PER_SAMPLE * samples > _terms(graph, sentence)


def _in_preorder(graph: Graph, first: int, last: int) -> Ints:
    """The first and the last item of each span [S, 2]. In this order few samples wait, and not for long."""
    bounds = first + np.flatnonzero(np.diff(graph.item_span[first:last], prepend=-1, append=-1))
    span = graph.item_span[bounds[:-1]]
    return np.stack([bounds[:-1], bounds[1:]], 1)[np.lexsort((-span, span & 0xFFFF))]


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
    turns = math.ceil(len(streams) / max(_AT_ONCE, 8 * _terms(graph, sentence) / _TERMS_PER_SAMPLE))
    spans = _in_preorder(graph, first, last)
    size = math.ceil(len(streams) / turns)
    # A sample waits at no more items than there are words, and each queue may have one page that is not full.
    queues = Queues.empty(2 * last, pages=size * length // PAGE + 2 * (last - first) + 4)
    page = _Page(*(aligned(PAGE + 1, kind) for kind in (np.uint64, np.uint64, np.uint32)))
    chart = (grammar.derived(weights), graph, values, routes)
    choices = Choices.of(graph, spans)
    out = np.full(len(streams), routes.start_key[root])
    for low in range(0, len(streams), size):
        _descend(*chart, choices, queues, page, spans, root, streams[low : low + size], out[low : low + size])
    return out
