"""Ancestral sampling: each lane takes one walker down its whole derivation, in preorder, with a stack of its own."""

from __future__ import annotations

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.kernels import randomness
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Trace
from dopgpu.kernels.segments import offsets
from dopgpu.kernels.triton_backend.launch import kernel, launch, tile
from dopgpu.kernels.triton_backend.links import Graph, binary_term, edges_of, follow
from dopgpu.kernels.triton_backend.strips import Strips
from dopgpu.kernels.triton_backend.tickets import Tickets, pick
from dopgpu.kernels.triton_backend.tiles import IMPOSSIBLE, across, filled, log_add, log_sum_across, own_rows, ratio

_FIRST_MULTIPLIER = tl.constexpr(randomness.FIRST_MULTIPLIER)
_SECOND_MULTIPLIER = tl.constexpr(randomness.SECOND_MULTIPLIER)
_SALT_STEP = tl.constexpr(randomness.SALT_STEP)
_LOW_BITS = tl.constexpr(randomness.LOW_BITS)


class Walkers(NamedTuple):
    """W walkers, and what they need besides the chart."""

    item_key: Tensor  # [I]
    edge_key: Tensor  # [E]
    root: Tensor  # [W]
    stream: Tensor  # [W]
    stack: Tensor  # [n, W] the edge and the state of each node whose right child is still to come
    key: Tensor  # [W] of the tree that was drawn
    size: Tensor  # [W] its nodes


@triton.jit
def _mix(value: tl.tensor) -> tl.tensor:
    """`randomness.mix`."""
    value = (value ^ ((value >> 30) & (2**34 - 1))) * _FIRST_MULTIPLIER
    value = (value ^ ((value >> 27) & (2**37 - 1))) * _SECOND_MULTIPLIER
    return value ^ ((value >> 31) & (2**33 - 1))


@triton.jit
def _uniform(bits: tl.tensor, like: tl.tensor) -> tl.tensor:
    """The low 32 `bits` as a number in [0, 1), in as many bits as the type of `like` holds."""
    dropped: tl.constexpr = 0 if like.dtype == tl.float64 else 8
    return ((bits & _LOW_BITS) >> dropped).to(like.dtype) * 2.0 ** (dropped - 32)


@triton.jit
def _choose_split(
    graph: Graph,
    latent: int,
    first: tl.tensor,
    splits: tl.tensor,
    state: tl.tensor,
    draw: tl.tensor,
    SPLITS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """One of the edges from `first`, and the log of its probability. Terms are computed twice rather than stored."""
    splits = tl.where(splits > 1, splits, 0)
    most = tl.max(splits)
    total = filled(first.shape, IMPOSSIBLE, graph.states)
    for low in range(0, most, SPLITS):
        split = low + across(SPLITS)
        terms = binary_term(graph, latent, tl.where(split < splits, first + split, 0), state, split < splits)
        total = log_add(total, log_sum_across(terms))
    remaining = _uniform(_mix(draw), total)
    chosen = tl.zeros(first.shape, tl.int64)
    log_choice = tl.zeros(first.shape, total.dtype)
    for low in range(0, most, SPLITS):
        split = low + across(SPLITS)
        terms = binary_term(graph, latent, tl.where(split < splits, first + split, 0), state, split < splits)
        share = ratio(terms, total)
        # The last possible split that starts at or below the draw: rounding can then never select an impossible one.
        reached = (share > 0) & (tl.cumsum(share, 1) - share <= remaining)
        last = tl.max(tl.where(reached, split, -1), 1, keep_dims=True)
        chosen = tl.maximum(chosen, last)
        log_share = tl.sum(tl.where(split == last, terms - total, 0.0), 1, keep_dims=True)
        log_choice = tl.where(last >= 0, log_share, log_choice)
        remaining -= tl.sum(share, 1, keep_dims=True)
    return first + chosen, log_choice


@kernel
def descend(
    graph: Graph,
    strips: Strips,
    tickets: Tickets,
    walkers: Walkers,
    latent: int,
    count: int,
    first_visit: tl.tensor,
    trace: Trace,
    WALKERS: tl.constexpr,
    SPLITS: tl.constexpr,
) -> None:
    """With a `trace`, each walker also writes its nodes there, from its `first_visit` [W]."""
    walker = own_rows(WALKERS)
    walking = walker < count
    stream = tl.load(walkers.stream + walker, walking, 0)
    root = tl.load(walkers.root + walker, walking, 0)
    site = tl.load(graph.item_sites + root)
    draw = _mix(stream + tl.load(walkers.item_key + root))
    substituted = walking
    key = tl.zeros(walker.shape, tl.int64)
    size, height, node, state, salt = key, key, key, key, key + 1
    log_choice = filled(walker.shape, 0, graph.states)

    while tl.max(walking.to(tl.int32)) > 0:
        started, new_node, new_state, place = pick(strips, tickets, site, draw & _LOW_BITS, walking & substituted)
        walking &= started | ~substituted  # a site without a derivation would lead out of the chart
        node = tl.where(started, new_node, node)
        state = tl.where(started, new_state, state)
        first, splits = edges_of(graph, node, walking)
        edge, log_split = _choose_split(graph, latent, first, splits, state, draw, SPLITS)
        key += tl.load(walkers.edge_key + edge, walking, 0) * salt
        if trace is not None:
            log_choice += log_split + tl.load(graph.states + place, started, 0.0)
            log_choice += tl.load(graph.weights.log_gamma + state, started, 0.0)
            log_choice -= tl.load(tickets.log_total + site, started, 0.0)
            visit = tl.load(first_visit + walker, walking, 0) + size
            tl.store(trace.walker + visit, walker, walking)
            tl.store(trace.depth + visit, size, walking)
            tl.store(trace.edge + visit, edge, walking)
            tl.store(trace.state + visit, state, walking)
            tl.store(trace.substituted + visit, substituted, walking)
            tl.store(trace.log_choice + visit, log_choice, walking)
        size += walking.to(tl.int64)

        # On to the left child or, from a word, to the nearest right child that is still to come.
        has_left = tl.load(graph.edge_children + 2 * edge, walking, -1) >= 0
        has_right = tl.load(graph.edge_children + 2 * edge + 1, walking, -1) >= 0
        returns = walking & ~has_left & (height > 0)
        tl.store(walkers.stack + height * count + walker, (edge << 32) | state, has_right)
        height += has_right.to(tl.int64) - returns.to(tl.int64)
        saved = tl.load(walkers.stack + height * count + walker, returns, 0)
        tl.debug_barrier()
        walking = has_left | returns
        edge = tl.where(returns, saved >> 32, edge)
        state = tl.where(returns, saved & _LOW_BITS, state)
        side = returns.to(tl.int64)
        salt = tl.where(has_left & ~has_right, salt * _SALT_STEP, 1)

        link = follow(graph, latent, edge, state, side, walking)
        item = tl.load(graph.edge_children + 2 * edge + side, walking, 0)
        draw = _mix(stream + tl.load(walkers.item_key + item) * salt)
        substituted = (_uniform(draw >> 32, link.value) < ratio(link.substitute, link.value)) | (
            link.stay == IMPOSSIBLE
        )
        log_choice = tl.where(substituted, link.substitute, link.stay) - link.value
        site, node = link.site, link.node
        state = tl.load(graph.weights.child + 2 * state + side, walking, 0).to(tl.int64)
    tl.store(walkers.key + walker, key, walker < count)
    tl.store(walkers.size + walker, size, walker < count)


class Descent(NamedTuple):
    graph: Graph
    strips: Strips
    tickets: Tickets
    forest: Forest

    def _walk(self, items: Tensor, streams: Tensor, first_visit: Tensor | None, trace: Trace | None) -> Walkers:
        forest, count = self.forest, len(items)
        walkers = Walkers(
            forest.item_key,
            forest.edge_key,
            items.clone(),  # a slice may be unaligned or strided
            streams.clone(),
            items.new_empty(forest.batch.longest, count),
            items.new_zeros(count),
            items.new_zeros(count),
        )
        # A program is one warp, so that it waits for no other and ends with its own longest derivation.
        lanes, splits = tile(32, count, 2**14), tile(1, forest.batch.longest - 1, 4)
        arguments = (walkers, int(forest.grammar.is_latent), count, first_visit, trace, lanes, splits)
        work = count if len(forest.edge_node) else 0
        launch(descend, items.device, work, lanes, self.graph, self.strips, self.tickets, *arguments, warps=1)
        return walkers

    def keys(self, items: Tensor, streams: Tensor) -> Tensor:
        return self._walk(items, streams, None, None).key

    def trace(self, items: Tensor, streams: Tensor) -> Trace:
        """The walkers go down twice, first to learn how much room each needs."""
        first_visit = offsets(self._walk(items, streams, None, None).size)
        visits, kinds = int(first_visit[-1]), (*[torch.long] * 4, torch.bool, self.graph.states.dtype)
        trace = Trace(*(items.new_empty(visits, dtype=kind) for kind in kinds))
        self._walk(items, streams, first_visit, trace)
        return trace
