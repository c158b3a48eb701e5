"""Ancestral sampling for very many walkers of one sentence: they go down item by item.

All that a walker can choose at an item is first worked out for every state at once, in vectors, and stays in the
cache while the item's walkers pass. That costs about as much as the inside pass, and makes a walker's step several
times cheaper than in `walk`. The derivations are the same.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.grammar import Grammar
from dopgpu.jit import kernel, subroutine
from dopgpu.kernels.host_memory import recycled
from dopgpu.kernels.numba_backend.lanes import LANES, load, prefetch, splat, store
from dopgpu.kernels.numba_backend.routes import LOW, Longs, Routes, links, mix
from dopgpu.kernels.numba_backend.tables import (
    Child,
    Floats,
    Graph,
    Indices,
    Ints,
    Values,
    Weights,
    child_lanes,
    child_of,
    fetch,
    room,
    weights,
)

_PAGE = 256  # walkers in one piece of an item's queue
_SUBSTITUTE = np.uint32(2**32 - 1)  # all bits, so that it can be chosen without a branch

# A walker carries its stream and, down its left children, its key so far, so that it needs no record elsewhere.
# `place` is the state among those of the item, or _SUBSTITUTE. `number` has its top bit set below a unary rule.
_WAITING = np.dtype([("stream", "u8"), ("key", "u8"), ("draw", "u8"), ("number", "u4"), ("place", "u4")])
_SALTED = 2**31
# One edge and one state. A child is substituted if the high bits of its draw are below `limit`, else it is at `place`.
_TERM = np.dtype(
    [
        ("left_limit", "f8"),
        ("right_limit", "f8"),
        ("left_place", "u4"),
        ("right_place", "u4"),
        ("edge", "u4"),
        ("splits", "u4"),
    ]
)


class _Queues(NamedTuple):
    """For each item, its waiting walkers in a chain of pages, the newest first."""

    entries: NDArray  # [pages * _PAGE] of _WAITING
    cursor: Indices  # [items] the next free entry; a multiple of _PAGE when there is none
    newest: Ints  # [items] page, or -1
    older: Ints  # [pages] the next in the item's chain or in the chain of free pages, or -1
    free: Ints  # [1]


class _Choices(NamedTuple):
    """For the item at hand, with Y states and X terms. The terms of one state are neighbours."""

    upto: Floats  # [Y + 1] the draws up to which each state starts the fragment
    guide: Indices  # [2 Y + 1] for equal parts of the draws, the first state that they can pick
    first_term: Indices  # [Y]
    terms: NDArray  # [X] of _TERM
    split_upto: Floats  # [X] running sums of the weights of a state's edges
    pending: Indices  # [_PAGE]
    term_of: Indices  # [_PAGE]


@subroutine
def _enqueue(
    queues: _Queues,
    item: int,
    number: int,
    stream: np.uint64,
    key: np.uint64,
    counter: np.uint64,
    limit: float,
    place: int,
) -> None:
    """Let a walker wait at `item`, having chosen to substitute there or to stay at `place`."""
    at, draw = queues.cursor[item], mix(stream + counter)
    if at % _PAGE == 0:
        page = queues.free[0]
        queues.free[0], queues.older[page], queues.newest[item] = queues.older[page], queues.newest[item], page
        at = np.uint32(page * _PAGE)
    prefetch(queues.entries, at + 8)
    entry = queues.entries[at]
    entry.stream, entry.key, entry.draw, entry.number = stream, key, draw, number
    entry.place = place | -np.int64(np.int64(draw >> np.uint64(32)) < limit)
    queues.cursor[item] = at + np.uint32(1)


@subroutine
def _list_starts(table: Weights, graph: Graph, values: Values, choices: _Choices, item: int) -> int:
    """Fill `upto` and `guide`; the number of parts."""
    base, summed = graph.node_states[graph.item_nodes[item]], 0.0
    size = graph.node_states[graph.item_nodes[item + 1]] - base
    for node in range(graph.item_nodes[item], graph.item_nodes[item + 1]):
        block = values.states[graph.node_states[node] : graph.node_states[node + 1]]
        gamma, upto = (
            table.gamma[table.block_start[graph.node_rule[node]] :],
            choices.upto[graph.node_states[node] - base :],
        )
        for offset in range(len(block)):
            summed += gamma[offset] * block[offset]
            upto[offset] = summed
    if summed == 0:  # glue, at which no walker substitutes
        return 0
    guide = choices.guide[: 2 * size + 1]
    guide[:] = size - 1
    for place in range(size - 1, -1, -1):
        share = choices.upto[np.uint64(place)] / summed
        choices.upto[np.uint64(place)] = share * 2.0**32
        guide[np.uint64(np.int64(share * (2 * size + 1e-6)))] = place
    lowest = guide[2 * size]
    for part in range(2 * size - 1, -1, -1):
        guide[np.uint64(part)] = lowest = min(lowest, guide[np.uint64(part)])
    return 2 * size


@subroutine
def _side(table: Weights, values: Values, child: Child, size: int, room: Floats, value: Floats, limit: Floats) -> None:
    fetch(table, values, child, size, room[0], room[0])
    for offset in range(0, size, LANES):
        whole = child_lanes(table, child, room[0], room[0], offset, size - offset)
        store(value, offset, whole)
        store(limit, offset, load(table.alpha, child.link + offset) * splat(child.substitute) / whole * splat(2.0**32))


@subroutine
def _list_terms(
    table: Weights, rows: NDArray, graph: Graph, values: Values, room: Floats, choices: _Choices, item: int
) -> None:
    base, first = graph.node_states[graph.item_nodes[item]], 0
    for node in range(graph.item_nodes[item], graph.item_nodes[item + 1]):
        rule, size = graph.node_rule[node], graph.node_states[node + 1] - graph.node_states[node]
        splits = graph.node_edges[node + 1] - graph.node_edges[node]
        for split in range(splits):
            edge = graph.node_edges[node] + split
            for side, below in enumerate((graph.edge_left[edge], graph.edge_right[edge])):
                if below < 0:
                    continue
                child = child_of(table, graph, values, rule, side, below)
                _side(table, values, child, size, room, room[2 + side], room[4])
                blocks, origin = values.table[child.row :], graph.node_states[graph.item_nodes[below]]
                for offset in range(size):
                    link, term = (
                        rows[np.uint64(child.link + offset)],
                        choices.terms[np.uint64(first + offset * splits + split)],
                    )
                    place = blocks[link.rank] + link.offset - origin
                    if side == 0:
                        term.left_limit, term.left_place = room[4, offset], place
                    else:
                        term.right_limit, term.right_place = room[4, offset], place
            for offset in range(size):
                at = np.uint64(first + offset * splits + split)
                choices.terms[at].edge, choices.terms[at].splits = edge, splits
                if splits > 1:
                    weight = (room[2, offset] * values.factors[edge, 0]) * (room[3, offset] * values.factors[edge, 1])
                    choices.split_upto[at] = weight + (choices.split_upto[at - np.uint64(1)] if split else 0.0)
        first_term = choices.first_term[graph.node_states[node] - base :]
        for offset in range(size):
            first_term[offset] = first + offset * splits
        first += size * splits


@subroutine
def _choose(choices: _Choices, page: NDArray, parts: int) -> None:
    """Fill `term_of` for the walkers of one page."""
    pending = np.uint64(0)
    for at in range(len(page)):
        choices.pending[pending] = at
        pending += np.uint64(page[at].place == _SUBSTITUTE)
    for index in range(pending):
        entry = page[choices.pending[index]]
        draw = entry.draw & LOW
        place, target = np.uint64(choices.guide[draw * np.uint64(parts) >> np.uint64(32)]), np.float64(np.int64(draw))
        place += np.uint64(choices.upto[place] <= target)
        while choices.upto[place] <= target:
            place += np.uint64(1)
        entry.place = place
    pending = np.uint64(0)
    for at in range(len(page)):
        term = choices.term_of[at] = choices.first_term[page[at].place]
        choices.pending[pending] = at
        pending += np.uint64(choices.terms[term].splits > 1)
    for index in range(pending):
        at = choices.pending[index]
        term = np.uint64(choices.term_of[at])
        last = term + choices.terms[term].splits - np.uint64(1)
        target = np.int64(mix(page[at].draw) & LOW) * 2.0**-32 * choices.split_upto[last]
        term += np.uint64(choices.split_upto[term] <= target)
        while choices.split_upto[term] <= target:
            term += np.uint64(1)
        choices.term_of[at] = term


@subroutine
def _go_down(routes: Routes, choices: _Choices, queues: _Queues, page: NDArray, salts: Longs, out: Longs) -> None:
    """A walker waits at several items, but is within a unary chain at only one, so it needs just one salt."""
    for at in range(len(page)):
        entry, term = page[at], choices.terms[choices.term_of[at]]
        route, number, stream = routes.edges[term.edge], entry.number & np.uint32(_SALTED - 1), entry.stream
        salt = salts[number] if entry.number & _SALTED else np.uint64(1)
        key = entry.key + route.key * salt + route.skipped
        if route.left >= 0:
            salt, marked = salt * route.salt_factor + route.salt_term, np.int64(number)
            if route.salt_factor:
                salts[number], marked = salt, marked | _SALTED
            _enqueue(
                queues,
                np.uint64(route.left),
                marked,
                stream,
                key,
                route.left_key * salt,
                term.left_limit,
                term.left_place,
            )
            key = np.uint64(0)
        if route.right >= 0:
            _enqueue(
                queues, np.uint64(route.right), number, stream, key, route.right_key, term.right_limit, term.right_place
            )
        elif route.left < 0:
            out[number] += key


@kernel
def _descend(
    table: Weights,
    rows: NDArray,
    graph: Graph,
    values: Values,
    room: Floats,
    routes: Routes,
    choices: _Choices,
    queues: _Queues,
    root: int,
    first_item: int,
    streams: Longs,
    salts: Longs,
    out: Longs,
) -> None:
    for number in range(len(streams)):
        _enqueue(queues, root, number, streams[number], np.uint64(0), routes.item_key[root], np.inf, 0)
    stop = root + 1
    while stop < len(queues.newest) and graph.item_span[stop] == graph.item_span[root]:
        stop += 1
    while stop > first_item:
        # Unary rules lead to items of the same span, so it is swept until no walker is left in it.
        item, busy = stop - 1, False
        while item >= first_item and graph.item_span[item] == graph.item_span[stop - 1]:
            if queues.newest[item] >= 0:
                busy, parts = True, _list_starts(table, graph, values, choices, item)
                _list_terms(table, rows, graph, values, room, choices, item)
                while queues.newest[item] >= 0:
                    page, size = queues.newest[item], (np.int64(queues.cursor[item]) - 1) % _PAGE + 1
                    queues.newest[item], queues.cursor[item] = queues.older[page], 0
                    for at in range(0, _PAGE, 2):
                        prefetch(queues.entries, queues.older[page] * _PAGE + at)
                    entries = queues.entries[page * _PAGE : page * _PAGE + size]
                    _choose(choices, entries, parts)
                    _go_down(routes, choices, queues, entries, salts, out)
                    queues.older[page], queues.free[0] = queues.free[0], page
            item -= 1
        stop = stop if busy else item + 1


def pays_off(graph: Graph, sentence: int, walkers: int) -> bool:
    first, last = graph.item_nodes[graph.sentence_items[sentence : sentence + 2]]
    terms = np.diff(graph.node_states[first : last + 1]) @ np.diff(graph.node_edges[first : last + 1])
    return 8 * walkers > int(terms)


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
    item_nodes = graph.item_nodes[first : last + 1]
    states = np.diff(graph.node_states[item_nodes]).max()
    terms = np.diff(np.r_[0, np.cumsum(np.diff(graph.node_states) * np.diff(graph.node_edges))][item_nodes]).max()
    choices = _Choices(
        recycled(states + 1),
        recycled(2 * states + 1, np.uint32),
        recycled(states, np.uint32),
        recycled(terms, _TERM),
        recycled(terms),
        np.empty(_PAGE + 1, np.uint32),
        np.empty(_PAGE, np.uint32),
    )
    # A walker waits at no more items than there are words, and each item may have one page that is not full.
    pages = len(streams) * length // _PAGE + last - first + 4
    queues = _Queues(
        recycled(pages * _PAGE, _WAITING),
        np.zeros(last, np.uint32),
        np.full(last, -1),
        np.arange(1, pages + 1),
        np.zeros(1, np.int64),
    )
    out, salts = np.zeros(len(streams), np.uint64), recycled(len(streams), np.uint64)
    chart = (grammar.derived(weights), grammar.derived(links), graph, values, room(grammar), routes)
    _descend(*chart, choices, queues, root, first, streams, salts, out)
    return out
