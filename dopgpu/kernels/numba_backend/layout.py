"""The grammar, the forest and the chart as arrays, and the lookups that the block kernels share.

Values are linear here, with a power of two for each item, which saves an `exp` for each state. Once the inside pass
is done, an edge's term for a state is the product of its children's stored values and of the edge's two `factors`.

Indexes in inner loops are cast to unsigned types, because numba otherwise tests each for being negative.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.batch import Batch, leaf_code, lexical_states
from dopgpu.kernels.forest import Forest
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import routine, subroutine
from dopgpu.runtime.lanes import LANES, load, load_first, splat, store

Shorts = NDArray[np.int32]
Indices = NDArray[np.uint32]


ENTRY = np.dtype([("state", "u4"), ("child", "u4")])  # their places in their blocks


class Weights(NamedTuple):
    """A *link* is `side * N + state` and a *side* is `2 * rule + side`. Arrays by link end in LANES spare entries.

    The links of a side that lead to states of one rule form a *run*. A child item has few of its symbol's rules, so
    going by runs skips most links, and needs no gather instructions, which many CPUs run slowly.
    """

    latent: bool
    state_count: int
    largest_block: int
    block_start: Ints  # [R + 1]
    rule_rank: Ints  # [R]
    alpha: Floats  # by link
    beta: Floats
    child_rank: Indices
    child_offset: Indices
    child_variant: Shorts
    gamma: Floats  # by state
    variant: Shorts
    stride: Ints  # by side: 0 if all its links have the same weights, which then stay in the cache; else 1
    side_runs: Indices  # [2 R + 1]
    run_rank: Indices  # [runs] the `rule_rank` of the children's rule
    run_entries: Indices  # [runs + 1]
    entries: NDArray  # [links with a child] of ENTRY


def _flat(tensor: Tensor, kind: type) -> NDArray:
    flat: NDArray = np.zeros(tensor.numel() + LANES, kind)
    flat[:-LANES] = tensor.detach().numpy().ravel()
    return flat


def weights(grammar: Grammar) -> Weights:
    table = grammar.derived(_without_weights)
    alpha = _flat(grammar.log_alpha.exp(), np.float64)
    beta = _flat(grammar.log_beta.exp(), np.float64)
    differs = (alpha[1:] != alpha[:-1]) | (beta[1:] != beta[:-1])  # from the next link
    first_link = np.concatenate([table.block_start[:-1], grammar.state_count + table.block_start])
    differs[first_link[1:] - 1] = False
    varies = np.logical_or.reduceat(differs, first_link)[:-1]  # all left sides, and then all right ones
    stride = varies.reshape(2, -1).T.ravel().astype(np.int64)
    return table._replace(alpha=alpha, beta=beta, gamma=_flat(grammar.log_gamma.exp(), np.float64), stride=stride)


@structural
def _without_weights(grammar: Grammar) -> Weights:
    block_start = grammar.block_start.numpy()
    rule = grammar.state_rule.numpy()
    first_link = (block_start[:-1, None] + [0, grammar.state_count]).ravel()
    side = np.concatenate([2 * rule, 2 * rule + 1])

    link = np.flatnonzero(grammar.child.numpy() >= 0)
    rank = grammar.child_rank.numpy().ravel()
    ranks = len(block_start)
    run_of_link = side[link] * ranks + rank[link]
    order = np.argsort(run_of_link, kind="stable")
    link = link[order]
    run_of_link = run_of_link[order]
    run_entries = np.flatnonzero(np.diff(run_of_link, prepend=-1))
    runs = run_of_link[run_entries]
    entries = np.empty(len(link), ENTRY)
    entries["state"] = link - first_link[side[link]]
    entries["child"] = grammar.child_offset.numpy().ravel()[link]
    return Weights(
        latent=grammar.is_latent,
        state_count=grammar.state_count,
        largest_block=int(grammar.block_size.max()),
        block_start=block_start,
        rule_rank=grammar.rule_rank.numpy(),
        alpha=np.empty(0),
        beta=np.empty(0),
        child_rank=_flat(grammar.child_rank, np.uint32),
        child_offset=_flat(grammar.child_offset, np.uint32),
        child_variant=_flat(grammar.child_variant, np.int32),
        gamma=np.empty(0),
        variant=_flat(grammar.variant, np.int32),
        stride=np.empty(0, np.int64),
        side_runs=np.searchsorted(runs // ranks, np.arange(len(first_link) + 1)).astype(np.uint32),
        run_rank=(runs % ranks).astype(np.uint32),
        run_entries=np.append(run_entries, len(link)).astype(np.uint32),
        entries=entries,
    )


class Tokens(NamedTuple):
    """See `LexicalStates` and `Batch`."""

    rule_start: Ints
    keys: Shorts
    shares: Floats
    leaf_code: Ints
    leaf_keys: Ints
    leaf_weights: Floats

    @staticmethod
    def of(grammar: Grammar, batch: Batch) -> Tokens:
        code = leaf_code(batch.leaf_sentence.numpy(), batch.leaf_position.numpy(), batch.leaf_rule.numpy())
        return Tokens(*grammar.derived(_lexical_arrays), code, batch.leaf_keys.numpy(), batch.leaf_weights.numpy())


@structural
def _lexical_arrays(grammar: Grammar) -> tuple[Ints, Shorts, Floats]:
    rule_start, keys, shares = grammar.derived(lexical_states)
    return rule_start.numpy(), keys.int().numpy(), shares.numpy()


class Graph(NamedTuple):
    """See `Forest`."""

    sentence_items: Ints
    item_span: Ints  # [I] `sentence << 32 | end << 16 | start`
    item_symbol: Ints
    item_bundles: Ints
    item_sites: Ints
    item_rules: Ints
    bundle_item: Ints
    bundle_rule: Ints
    bundle_edges: Ints
    bundle_states: Ints
    edge_left: Ints
    edge_right: Ints

    @staticmethod
    def of(forest: Forest) -> Graph:
        sentence, start, end, symbol = (column.numpy() for column in forest.items)
        left, right = forest.edge_children.numpy()
        own = {
            "sentence_items": sentence.searchsorted(np.arange(len(forest.batch) + 1)),
            "item_span": (sentence << 16 | end) << 16 | start,
            "item_symbol": symbol,
            "edge_left": left,
            "edge_right": right,
        }
        arrays = (own[name] if name in own else getattr(forest, name).numpy() for name in Graph._fields)
        return Graph._make(map(np.ascontiguousarray, arrays))


@subroutine
def item_sentence(graph: Graph, item: int) -> int:
    return graph.item_span[item] >> 32


@subroutine
def item_start(graph: Graph, item: int) -> int:
    return graph.item_span[item] & 0xFFFF


@subroutine
def item_end(graph: Graph, item: int) -> int:
    return (graph.item_span[item] >> 16) & 0xFFFF


@routine
def span_order(graph: Graph, sentence: int) -> Ints:
    """The first and the last item of each of a sentence's spans [S, 2].

    Spans go by their end and then from narrow to wide, so that each finds the last one's right children in the cache.
    """
    first = graph.sentence_items[sentence]
    last = graph.sentence_items[sentence + 1]
    span = graph.item_span
    longest = 0
    for item in range(first, last):
        longest = max(longest, item_end(graph, item))
    # A counting sort by end. The items come from narrow spans to wide ones, and keep that order.
    next_place = np.zeros(longest + 2, np.int64)
    for item in range(first, last):
        next_place[item_end(graph, item) + 1] += item == first or span[item] != span[item - 1]
    accumulate(next_place)
    spans = np.empty((next_place[-1], 2), np.int64)
    place = 0
    for item in range(first, last):
        if item == first or span[item] != span[item - 1]:
            place = next_place[item_end(graph, item)]
            next_place[item_end(graph, item)] += 1
            spans[place, 0] = item
        spans[place, 1] = item + 1
    return spans


class Values(NamedTuple):
    states: Floats  # [state_count]
    sites: Floats  # [site_count]
    table: Shorts  # [table_size] like `Forest.bundle_table`, but holding where the bundle's states start
    factors: Floats  # [E, 2] by side, what brings a child's stored values to the scale of the edge's item


@routine
def on_cache_line(size: int, dtype: type) -> NDArray:
    """An empty array that starts at a multiple of 64 bytes, so that no vector straddles two cache lines."""
    array: NDArray = np.empty(size + 2 * LANES, dtype)
    skipped = -np.int64(array.ctypes.data) % 64 // array.itemsize
    return array[skipped : skipped + size]


# The rows of `new_room`: what `fetch` leaves for each child, and one more. The stays are 0 except between `fetch` and
# `child_lanes`.
LEFT_STAYS, RIGHT_STAYS, LEFT_SITES, RIGHT_SITES, SPARE = range(5)


@routine
def new_room(weights: Weights) -> Floats:
    """[5, largest block] scratch space for one kernel."""
    # An odd number of cache lines, so that the parts of the room do not compete for the same sets of the cache.
    size = (weights.largest_block + LANES) // LANES * LANES | LANES
    room = on_cache_line(5 * size, np.float64)
    room[:] = 0.0
    return room.reshape(5, size)


@subroutine
def lower_bound(values: NDArray, low: int, high: int, value: int) -> int:
    """The first index from `low` to `high` at which the sorted `values` are not below `value`."""
    while low < high:
        middle = (low + high) // 2
        is_above = values[middle] < value
        low = middle + 1 if is_above else low
        high = high if is_above else middle
    return low


@subroutine
def accumulate(counts: Ints) -> None:
    """Running sums, in place."""
    for index in range(1, len(counts)):
        counts[index] += counts[index - 1]


class Child(NamedTuple):
    """One side of an edge."""

    side: int
    link: int  # the side's first
    stride: int
    row: int  # of the child item in the table
    site: int  # the child item's first
    substitute: float  # that site's value


@subroutine
def child_of(weights: Weights, graph: Graph, values: Values, rule: int, side: int, item: int) -> Child:
    site = graph.item_sites[np.uint64(item)]
    link = weights.block_start[np.uint64(rule)] + side * weights.state_count
    stride = weights.stride[np.uint64(2 * rule + side)]
    return Child(2 * rule + side, link, stride, graph.item_rules[np.uint64(item)], site, values.sites[np.uint64(site)])


@subroutine
def fetch(weights: Weights, values: Values, child: Child, size: int, stays: Floats, sites: Floats) -> None:
    """Copy the values of the child states that the item has into `stays`, and with variants the sites' into `sites`."""
    first = weights.side_runs[np.uint64(child.side)]
    last = weights.side_runs[np.uint64(child.side + 1)]
    for run in range(first, last):
        block = values.table[np.uint64(child.row) + weights.run_rank[run]]
        if block >= 0:
            for index in range(weights.run_entries[run], weights.run_entries[run + np.uint32(1)]):
                entry = weights.entries[index]
                stays[entry.state] = values.states[np.uint64(block) + entry.child]
    if weights.latent:
        for offset in range(size):
            sites[offset] = values.sites[child.site + weights.child_variant[child.link + offset]]


@subroutine
def child_lanes(weights: Weights, child: Child, stays: Floats, sites: Floats, offset: int, count: int) -> Any:
    """`alpha * E + beta * u` from what `fetch` has left, for `count` states from `offset`; 0 in the other lanes."""
    link = child.link + offset * child.stride
    stay = load(stays, offset)
    store(stays, offset, splat(0.0))
    substitute = load_first(sites, offset, count) if weights.latent else splat(child.substitute)
    return load_first(weights.alpha, link, count) * substitute + load(weights.beta, link) * stay
