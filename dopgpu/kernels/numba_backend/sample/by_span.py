"""Ancestral sampling for many samples of one sentence: they go down span by span, in preorder.

A span's `Choices` stay in the cache while its samples pass. Working them out costs about two inside passes, and makes a
sample's step cheaper than in `by_sample`. The derivations are the same.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.numba_backend.layout import Graph, Indices, Values, Weights, new_room, weights
from dopgpu.kernels.numba_backend.sample.choices import PARTS_PER_STATE, SUBSTITUTE, Choices, list_starts, list_terms
from dopgpu.kernels.numba_backend.sample.queues import PAGE, Queues, enqueue, enqueue_all, free_page, take_page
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
    pending: Indices  # the places of those that have a split to choose


@subroutine
def _first_bits(count: int) -> int:
    return -1 if count >= 64 else (1 << count) - 1


@subroutine
def _choose_states(
    choices: Choices, page: _Page, transitions: Longs, counter: np.uint64, base: int, low: int, high: int
) -> None:
    """Turn the streams in `page.draw` into draws, and choose among the item's states from `low` to `high`.

    All samples first take the state to stay in, a vector at a time. Those that substitute then choose one by one.
    """
    draws = page.draw
    states = page.term
    state_cdf = choices.state_cdf
    size = len(transitions)
    guide = choices.guide[PARTS_PER_STATE * low :]
    parts = np.uint64(PARTS_PER_STATE * (high - low))
    for first in range(0, size, 64):
        substituted = 0  # a bit for each sample
        for lane in range(0, 64, LANES):
            draw = mixed(load(draws, first + lane) + counter)
            transition = load(transitions, first + lane)
            store(draws, first + lane, draw)
            store(states, first + lane, (transition & LOW) - np.uint64(base))
            by_chance = lanes_below(draw, transition & ~LOW)
            always = lanes_below(splat(LOW - np.uint64(1)), transition & LOW)
            substituted |= (by_chance | always) << lane
        substituted &= _first_bits(size - first)
        while substituted:
            at = np.uint64(first + lowest_bit(substituted))
            substituted &= substituted - 1
            target = draws[at] & LOW
            state = np.uint64(guide[(target * parts) >> np.uint64(32)])
            # The first step has no branch, and is mostly the last.
            state += np.uint64(state_cdf[state] <= np.int64(target))
            while state_cdf[state] <= np.int64(target):
                state += np.uint64(1)
            states[at] = state


@subroutine
def _choose_splits(choices: Choices, page: _Page, size: int) -> None:
    """Turn each sample's state into a term."""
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
        whole = choices.split_sums[np.uint64(state + choices.shift[last])]
        target = np.int64(mixed(page.draw[at]) & LOW) * 2.0**-32 * whole
        for edge in range(first, last):
            pick += np.uint64(choices.split_sums[np.uint64(state + choices.shift[edge])] <= target)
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
    first_term = choices.first_term[edge]
    further_terms = splat(choices.further_terms[edge])
    for first in range((size - 1) // 64 * 64, -1, -64):
        others = 0  # a bit for each sample
        for lane in range(0, 64, LANES):
            # A term before the edge's first wraps round to a large number.
            others |= lanes_below(further_terms, load(page.term, first + lane) - first_term) << lane
        others &= _first_bits(size - first)
        while others:
            bit = highest_bit(others)
            at = np.uint64(first + bit)
            others ^= 1 << bit
            sample = samples[at]
            term = choices.terms[page.term[at]]
            size -= 1  # the last of those that stay fills the gap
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
    """Add to `out` [W] the keys of the edges that the samples take. `spans` [S, 2] are ranges of items, in preorder."""
    for sample in range(len(out)):
        enqueue(queues, np.uint64(2 * root), np.uint32(sample), np.uint64(SUBSTITUTE))
    listed = np.zeros(len(queues.newest) // 2, np.bool_)
    room = new_room(table)
    for first_item, end_item in spans:
        base = graph.bundle_states[graph.item_bundles[first_item]]
        used = graph.bundle_states[graph.item_bundles[end_item]] - base
        depth = np.int64(0)
        salt = np.uint64(1)
        busy = True
        while busy:  # once for each depth of the span's unary chains
            busy = False
            for item in range(first_item, end_item):
                queue = 2 * item + depth % 2
                if queues.newest[queue] < 0:
                    continue
                busy = True
                if not listed[item]:
                    list_starts(table, graph, values, choices, item, base)
                    used = list_terms(table, graph, values, room, choices, item, base, used)
                    listed[item] = True
                first_bundle = graph.item_bundles[item]
                end_bundle = graph.item_bundles[item + 1]
                low = graph.bundle_states[first_bundle] - base
                high = graph.bundle_states[end_bundle] - base
                first_edge = graph.bundle_edges[first_bundle]
                edge_count = graph.bundle_edges[end_bundle] - first_edge
                while queues.newest[queue] >= 0:
                    number, size = take_page(queues, queue)
                    samples = queues.samples[number * PAGE :][:size]
                    transitions = queues.transitions[number * PAGE :][:size]
                    for at in range(size):
                        page.draw[at] = streams[samples[at]]
                    _choose_states(choices, page, transitions, routes.item_key[item] * salt, base, low, high)
                    if edge_count > end_bundle - first_bundle:
                        _choose_splits(choices, page, size)
                    edge = first_edge
                    if edge_count > 1:
                        edge = _popular_edge(choices, page, size)
                        size = _go_apart(routes, choices, queues, page, samples, edge, depth, salt, out)
                    _go_together(routes.edges[edge], choices, queues, page, samples[:size], depth, salt, out)
                    free_page(queues, number)
            depth += 1
            salt *= SALT_STEP


def _terms(graph: Graph, sentence: int) -> int:
    first, last = graph.item_bundles[graph.sentence_items[sentence : sentence + 2]]
    return int(np.diff(graph.bundle_states[first : last + 1]) @ np.diff(graph.bundle_edges[first : last + 1]))


def pays_off(graph: Graph, sentence: int, samples: int) -> bool:
    return _TERMS_PER_SAMPLE * samples > _terms(graph, sentence)


def _in_preorder(graph: Graph, first: int, last: int) -> Ints:
    """The first and the last item of each span [S, 2]. In this order few samples wait, and not for long."""
    bounds = first + np.flatnonzero(np.diff(graph.item_span[first:last], prepend=-1, append=-1))
    span = graph.item_span[bounds[:-1]]
    start = span & 0xFFFF
    order = np.lexsort((-span, start))
    return np.stack([bounds[:-1], bounds[1:]], 1)[order]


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
    spans = _in_preorder(graph, first, last)
    # Each turn works out the choices again, so a large forest takes more samples at once.
    most_at_once = max(_AT_ONCE, 8 * _terms(graph, sentence) / _TERMS_PER_SAMPLE)
    turns = math.ceil(len(streams) / most_at_once)
    size = math.ceil(len(streams) / turns)
    # A sample waits at no more items than there are words, and each queue may have one page that is not full.
    queues = Queues.empty(2 * last, pages=size * length // PAGE + 2 * (last - first) + 4)
    page = _Page(aligned(PAGE + 1, np.uint64), aligned(PAGE + 1, np.uint64), aligned(PAGE + 1, np.uint32))
    table = grammar.derived(weights)
    choices = Choices.of(graph, spans)
    out = np.full(len(streams), routes.start_key[root])
    for low in range(0, len(streams), size):
        turn = slice(low, low + size)
        _descend(table, graph, values, routes, choices, queues, page, spans, root, streams[turn], out[turn])
    return out
