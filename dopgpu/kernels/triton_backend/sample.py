"""Ancestral sampling: each lane takes one sample down its whole derivation, in preorder, with a stack of its own.

    P(state j | site) = gamma_j * u_j / E[site]
    P(split | state j) = v_left * v_right / u_j
    P(substitute | child c) = alpha_c * E[site of c] / v_c

The first is tabulated as cumulative sums in fixed point, which are the same in any order: over the tiles (see
layout.py), and within each. A program of `cumulate` takes one tile, and one of `descend` 32 samples.
"""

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
from dopgpu.kernels.triton_backend import scaled
from dopgpu.kernels.triton_backend.keys import Keys, mix
from dopgpu.kernels.triton_backend.launch import FLOATS, INTERPRETED, WARP, kernel, launch, launching
from dopgpu.kernels.triton_backend.layout import (
    BUNDLE,
    CHILD,
    CHILD_ITEM,
    CHILD_RULES,
    GAMMA,
    PLACE,
    ROWS_PER_SIDE,
    SITE,
    SIZE,
    STATE,
    TILE,
    Layout,
    child_value,
    edge_row,
    field,
    open_tile,
    split_value,
    tile_row,
    weights_of,
)

_SALT_STEP = tl.constexpr(randomness.SALT_STEP)
_LOW_BITS = tl.constexpr(randomness.LOW_BITS)
_UNIT = tl.constexpr(2.0**40)  # a probability of 1

# A warp ends with its own longest derivation, and waits for no other. The interpreter pays by the operation.
_SAMPLES = 4096 if INTERPRETED else WARP.value

# The rows of `trace` in `descend`, which are fields of `Trace`.
_SAMPLE = tl.constexpr(0)
_EDGE = tl.constexpr(1)
_STATE = tl.constexpr(2)
_SUBSTITUTED = tl.constexpr(3)


@kernel
def cumulate(
    weights: tl.tensor,
    tiles: tl.tensor,
    states: tl.tensor,
    site_sums: tl.tensor,
    of_tile: tl.tensor,  # [T] the probability of each tile
    before_state: tl.tensor,  # [state_count] that of the earlier states of its tile
    dtype: tl.constexpr,
) -> None:
    """Tabulate P(state | site) for one tile, in `_UNIT`s."""
    tile = tl.program_id(0)
    if field(tiles, tile, SIZE) == 0:
        return
    live, column, place = open_tile(weights, tiles, tile)
    value, exponent = scaled.load(states + place, live, dtype)
    gamma, gamma_exponent = scaled.load(column + GAMMA, live, dtype)
    whole, whole_exponent = scaled.unpacked(tl.load(site_sums + field(tiles, tile, SITE)), dtype)
    share = scaled.share(gamma * value, gamma_exponent + exponent, whole_exponent)
    part = (share * (_UNIT / whole) + 0.5).to(tl.int64)
    cumulative = tl.cumsum(part, 0)
    tl.store(before_state + place, cumulative - part, live)
    tl.store(of_tile + tile + tl.zeros([TILE], tl.int32), cumulative, tl.arange(0, TILE) == TILE - 1)


@triton.jit
def _uniform(bits: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """The low 32 `bits` as a number in [0, 1), in as many bits as the type holds."""
    DROPPED: tl.constexpr = 0 if dtype == tl.float64 else 8
    return ((bits & _LOW_BITS) >> DROPPED).to(dtype) * 2.0 ** (DROPPED - 32)


@triton.jit
def _search(before: tl.tensor, first: tl.tensor, end: tl.tensor, target: tl.tensor) -> tl.tensor:
    """The last index from `first` to `end` at which `before` is at most `target`."""
    longest = tl.max(end - first)
    while longest > 1:
        middle = first + ((end - first) >> 1)
        later = tl.load(before + middle, middle > first, 0) <= target
        first = tl.where(later, middle, first)
        end = tl.where(later, end, middle)
        longest = (longest + 1) >> 1
    return first


@triton.jit
def _choose_state(
    tiles: tl.tensor,
    site_tiles: tl.tensor,
    before_tile: tl.tensor,
    before_state: tl.tensor,
    site: tl.tensor,
    bits: tl.tensor,
    live: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Whether `site` has a derivation, and the bundle, state and place that 32 random `bits` select."""
    first = tl.load(site_tiles + site, live, 0)
    end = tl.load(site_tiles + site + 1, live, 0)
    low = tl.load(before_tile + first, live, 0)
    whole = tl.load(before_tile + end, live, 0) - low
    target = low + ((whole >> 10) * bits >> 22)  # whole * bits / 2**32, within 64 bits
    found = whole > 0
    tile = _search(before_tile, first, end, target)
    row = tile_row(tiles, tile)
    first = tl.load(row + PLACE, found, 0)
    target -= tl.load(before_tile + tile, found, 0)
    size = tl.load(row + SIZE, found, 0)
    place = _search(before_state, first, first + size, target)
    return found, tl.load(row + BUNDLE, found, 0), tl.load(row + STATE, found, 0) + place - first, place


@kernel
def descend(
    weights: tl.tensor,
    tiles: tl.tensor,
    site_tiles: tl.tensor,
    edges: tl.tensor,
    edge_weights: tl.tensor,
    blocks: tl.tensor,
    states: tl.tensor,
    sites: tl.tensor,
    state_sums: tl.tensor,
    site_sums: tl.tensor,
    before_tile: tl.tensor,
    before_state: tl.tensor,
    child: tl.tensor,  # these six are as in `Grammar` and `Forest`
    item_sites: tl.tensor,
    item_key: tl.tensor,
    bundle_table: tl.tensor,
    bundle_edges: tl.tensor,
    edge_key: tl.tensor,
    state_count: int,
    latent: int,
    word_key: tl.tensor,  # [I] the key of an item that need not be entered, as it is only a word; else 0
    roots: tl.tensor,  # [W]
    streams: tl.tensor,  # [W]
    stack: tl.tensor,  # [n, W] the edge and the state of each node whose right child is still to come
    keys: tl.tensor,  # [W] the key of each tree
    sizes: tl.tensor,  # [W] the number of its nodes
    count: int,
    first_node: tl.tensor,  # [W] where each sample's nodes go, unless `node_count` is 0
    trace: tl.tensor,  # [4, node_count]
    choices: tl.tensor,  # [node_count] the probability of what was chosen
    node_count: int,
    SAMPLES: tl.constexpr,
) -> None:
    """A turn of the loop takes every sample of the warp through one node of its derivation."""
    dtype: tl.constexpr = choices.dtype.element_ty
    sample = tl.program_id(0) * SAMPLES + tl.arange(0, SAMPLES)
    active = sample < count
    stream = tl.load(streams + sample, active, 0)
    root = tl.load(roots + sample, active, 0)
    site = tl.load(item_sites + root).to(tl.int32)
    draw = mix(stream + tl.load(item_key + root))
    substituted = active
    choice = tl.full([SAMPLES], 1, dtype)
    key = tl.zeros([SAMPLES], tl.int64)
    salt = tl.full([SAMPLES], 1, tl.int64)  # tells apart the nodes of a unary chain, which share a span
    size = tl.zeros([SAMPLES], tl.int32)
    height = tl.zeros_like(size)  # of the stack
    bundle = tl.zeros_like(size)
    state = tl.zeros_like(size)
    place = tl.zeros_like(size)

    while tl.max(active.to(tl.int32)) > 0:
        # A sample that substitutes here starts a fragment, and draws its state. The others know theirs.
        started, new_bundle, new_state, new_place = _choose_state(
            tiles, site_tiles, before_tile, before_state, site, draw & _LOW_BITS, active & substituted
        )
        active &= started | ~substituted  # a site without a derivation would lead out of the chart
        bundle = tl.where(started, new_bundle, bundle)
        state = tl.where(started, new_state, state)
        place = tl.where(started, new_place, place)
        edge = tl.load(bundle_edges + bundle, active, 0).to(tl.int32)
        end = tl.load(bundle_edges + bundle + 1, active, 0).to(tl.int32)

        # The last possible split that starts at or below the draw, so that rounding never selects an impossible one.
        unsure = end - edge > 1
        # An integer: Triton 3.5.1 to 3.8 cannot compile a loop that carries a truth value only for its condition.
        any_unsure = tl.max(unsure.to(tl.int32))
        if any_unsure > 0:
            whole, whole_exponent = scaled.load(state_sums + place, unsure, dtype)
            option = edge
            chosen = whole
            remaining = _uniform(mix(draw), dtype) * whole
            while any_unsure > 0:
                term, exponent = split_value(
                    weights + state,
                    state_count,
                    latent,
                    edges,
                    edge_weights,
                    blocks,
                    states,
                    sites,
                    tl.where(unsure, option, 0),
                    unsure,
                    dtype,
                )
                term = scaled.share(term, exponent, whole_exponent)
                edge = tl.where(term > 0, option, edge)
                chosen = tl.where(term > 0, term, chosen)
                option = option + 1
                remaining = remaining - term
                unsure &= (option < end) & (remaining >= 0)
                any_unsure = tl.minimum(any_unsure, tl.max(unsure.to(tl.int32)))
            choice *= chosen / whole

        if node_count > 0:  # the whole derivation is wanted
            value, exponent = scaled.load(states + place, started, dtype)
            gamma, gamma_exponent = scaled.load(weights + state + GAMMA, started, dtype)
            whole, whole_exponent = scaled.load(site_sums + site, started, dtype)
            state_probability = scaled.share(gamma * value, gamma_exponent + exponent, whole_exponent) / whole
            choice *= tl.where(started, state_probability, 1.0)
            node = tl.load(first_node + sample, active, 0) + size
            tl.store(choices + node, choice, active)
            stride = tl.cast(node_count, tl.int64)
            tl.store(trace + _SAMPLE * stride + node, sample, active)
            tl.store(trace + _EDGE * stride + node, edge, active)
            tl.store(trace + _STATE * stride + node, state, active)
            tl.store(trace + _SUBSTITUTED * stride + node, substituted, active)

        # The tree's key takes this edge's, and those of the children that are only words.
        left = tl.load(edge_row(edges, edge) + CHILD_ITEM, active, -1)
        right = tl.load(edge_row(edges, edge) + CHILD_ITEM + 1, active, -1)
        left_key = tl.load(word_key + left, left >= 0, 0)
        right_key = tl.load(word_key + right, right >= 0, 0)
        key += tl.load(edge_key + edge, active, 0) * salt
        salt = tl.where(right < 0, salt * _SALT_STEP, 1)
        key += (left_key + right_key) * salt
        size += active.to(tl.int32) + (left_key != 0).to(tl.int32) + (right_key != 0).to(tl.int32)

        # On to a child or, if neither need be entered, to the nearest right child that is still to come.
        to_left = (left >= 0) & (left_key == 0)
        to_right = (right >= 0) & (right_key == 0)
        returns = active & ~to_left & ~to_right & (height > 0)
        tl.store(stack + height.to(tl.int64) * count + sample, edge.to(tl.int64) << 32 | state, to_left & to_right)
        height += (to_left & to_right).to(tl.int32) - returns.to(tl.int32)
        saved = tl.load(stack + height.to(tl.int64) * count + sample, returns, 0)
        tl.debug_barrier()
        active = to_left | to_right | returns
        side = (~to_left).to(tl.int32)
        row = edge_row(edges, tl.where(returns, saved >> 32, edge))
        state = tl.where(returns, saved.to(tl.int32), state)
        salt = tl.where(to_left, salt, 1)

        # Substitute at that child, or stay in the fragment.
        substitute, stay, _, site, place = child_value(
            weights + state, state_count, latent, row, blocks, states, sites, side, active, dtype
        )
        item = tl.load(row + CHILD_ITEM + side, active, 0)
        draw = mix(stream + tl.load(item_key + item, active, 0) * salt)
        substituted = (_uniform(draw >> 32, dtype) * (substitute + stay) < substitute) | (stay == 0) | (place < 0)
        if node_count > 0:
            choice = tl.where(substituted, substitute, stay) / (substitute + stay)
        stays = active & ~substituted
        row_size = tl.cast(state_count, tl.int64)
        rank = tl.load(weights + (CHILD + ROWS_PER_SIDE * side) * row_size + state, stays, 0).to(tl.int32)
        bundle = tl.load(bundle_table + tl.load(row + CHILD_RULES + side, stays, 0) + rank, stays, 0).to(tl.int32)
        state = tl.load(child + side * row_size + state, stays, 0).to(tl.int32)
    tl.store(keys + sample, key, sample < count)
    tl.store(sizes + sample, size, sample < count)


class _Drawn(NamedTuple):
    """What `descend` fills."""

    keys: Tensor
    sizes: Tensor
    trace: Tensor
    choices: Tensor


class Sampler(NamedTuple):
    forest: Forest
    arguments: tuple[Tensor | int, ...]  # the first of `descend`
    word_key: Tensor

    @staticmethod
    def of(
        forest: Forest, layout: Layout, states: Tensor, sites: Tensor, state_sums: Tensor, site_sums: Tensor
    ) -> Sampler:
        """The sums are over each state's splits and over each site's states. Only a proposal's are not its values."""
        grammar = forest.grammar
        weights = grammar.derived(weights_of)
        of_tile = states.new_zeros(len(layout.tiles))
        before_state = torch.empty_like(states)
        with launching(states):
            sums = (site_sums, of_tile, before_state)
            launch(cumulate, (len(of_tile),), weights, layout.tiles, states, *sums, FLOATS[grammar.dtype])
        keys = Keys.of(forest, layout)
        graph = (weights, layout.tiles, layout.site_tiles, layout.edges, layout.edge_weights, layout.blocks)
        values = (states, sites, state_sums, site_sums, offsets(of_tile), before_state, grammar.child.contiguous())
        items = (forest.item_sites.contiguous(), keys.item, forest.bundle_table, forest.bundle_edges.contiguous())
        arguments = (*graph, *values, *items, keys.edge, grammar.state_count, int(grammar.is_latent))
        return Sampler(forest, arguments, keys.word)

    def _descend(self, items: Tensor, streams: Tensor, first_node: Tensor | None = None) -> _Drawn:
        """With `first_node` [W + 1], which says where each sample's nodes go, they are all written down."""
        forest = self.forest
        count = len(items)
        node_count = 0 if first_node is None else int(first_node[-1])
        keys, sizes = items.new_zeros(2, count)
        stack = items.new_empty(forest.batch.longest, count)
        trace = items.new_empty(_SUBSTITUTED.value + 1, node_count)
        choices = forest.grammar.log_gamma.new_empty(node_count)
        word_key = torch.zeros_like(self.word_key) if node_count else self.word_key
        samples = (word_key, items.contiguous(), streams.contiguous(), stack, keys, sizes, count)
        nodes = (sizes if first_node is None else first_node, trace, choices, node_count)
        grid = (triton.cdiv(count, _SAMPLES) if len(forest.edge_bundle) else 0,)
        with launching(items):
            launch(descend, grid, *self.arguments, *samples, *nodes, _SAMPLES)
        return _Drawn(keys, sizes, trace, choices)

    def keys(self, items: Tensor, streams: Tensor) -> Tensor:
        return self._descend(items, streams).keys

    def trace(self, items: Tensor, streams: Tensor) -> Trace:
        """The samples go down twice, first to learn how much room each needs."""
        drawn = self._descend(items, streams, offsets(self._descend(items, streams).sizes))
        sample, edge, state, substituted = drawn.trace
        return Trace(sample, edge, state, substituted.bool(), drawn.choices.log_())
