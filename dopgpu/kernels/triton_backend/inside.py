"""The inside pass over a forest's blocks: two launches for each width.

    v_c = alpha_c * E[site of c] + beta_c * u_c
    u_j = sum over splits of v_left * v_right          unary: v_left; lexical: how well the word matches
    E[site] = sum over its states j of gamma_j * u_j

`states` holds u and `sites` holds E, as packed numbers (see scaled.py). In the first launch a program takes one lexical
or binary tile at a time (see layout.py), with its lanes across the states, and also stores the tile's part of E. In the
second it takes one span, adds those parts up, and sweeps over the unary rules, which feed each other, until none grows.
Those rules must take turns, so several warps share the states of each.
"""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.kernels.batch import lexical_states
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import MAX_SWEEPS
from dopgpu.kernels.segments import take
from dopgpu.kernels.triton_backend import scaled
from dopgpu.kernels.triton_backend.launch import FLOATS, WARP, kernel, launch, launching
from dopgpu.kernels.triton_backend.layout import (
    BUNDLE,
    CHILD_ITEM,
    END_EDGE,
    FIRST_EDGE,
    GAMMA,
    ITEM,
    PLACE,
    REMAINING,
    SITE,
    STATE,
    TILE,
    Layout,
    child_value,
    edge_row,
    field,
    open_tile,
    own_span,
    split_value,
    weights_of,
)

_UNARY_WARPS = 4
_UNARY_LANES = tl.constexpr(_UNARY_WARPS * WARP.value)


@triton.jit
def _tile_sum(column: tl.tensor, value: tl.tensor, exponent: tl.tensor, live: tl.tensor) -> tl.tensor:
    """A tile's part of E, packed, given u for its states."""
    gamma, gamma_exponent = scaled.load(column + GAMMA, live, value.dtype)
    return scaled.total(gamma * value, gamma_exponent + exponent)


@kernel
def lexical_inside(
    weights: tl.tensor,
    tiles: tl.tensor,
    order: tl.tensor,
    bounds: tl.tensor,
    edge_weights: tl.tensor,
    states: tl.tensor,
    tile_sums: tl.tensor,
    bundle_leaf: tl.tensor,  # [M]
    bundle_shift: tl.tensor,  # [M] from a state to its place among the lexical ones
    keys: tl.tensor,  # these four are as in `LexicalStates` and `Batch`
    shares: tl.tensor,
    leaf_keys: tl.tensor,
    leaf_weights: tl.tensor,
    lexical_count: int,
    MATCHES: tl.constexpr,
) -> None:
    """A state's value is a sum over the `MATCHES` kinds of key by which its word can agree with the sentence's."""
    for rank in range(tl.program_id(0), tl.load(bounds + 1), tl.num_programs(0)):
        tile = tl.load(order + rank)
        live, column, place = open_tile(weights, tiles, tile)
        bundle = field(tiles, tile, BUNDLE)
        leaf = tl.load(bundle_leaf + bundle) * MATCHES
        first = tl.load(bundle_shift + bundle) + field(tiles, tile, STATE)
        match = tl.zeros([TILE], shares.dtype.element_ty)
        for kind in tl.static_range(MATCHES):
            lexical = first + kind * lexical_count + tl.arange(0, TILE)
            agree = live & (tl.load(keys + lexical, live, 0) == tl.load(leaf_keys + leaf + kind))
            match += tl.load(shares + lexical, agree, 0.0) * tl.load(leaf_weights + leaf + kind)
        weight, exponent = scaled.unpacked(tl.load(edge_weights + field(tiles, tile, FIRST_EDGE)), match.dtype)
        packed = tl.where(match > 0, scaled.packed(match * weight, exponent), scaled.ZERO)
        tl.store(states + place, packed, live)
        value, exponents = scaled.unpacked(packed, match.dtype)
        tl.store(tile_sums + tile, _tile_sum(column, value, exponents, live))


@kernel
def binary_inside(
    weights: tl.tensor,
    tiles: tl.tensor,
    order: tl.tensor,
    bounds: tl.tensor,
    edges: tl.tensor,
    edge_weights: tl.tensor,
    blocks: tl.tensor,
    states: tl.tensor,
    sites: tl.tensor,
    tile_sums: tl.tensor,
    state_count: int,
    latent: int,
    sums: tl.tensor,  # where u goes, which is `states` except for a proposal
    width: int,
    dtype: tl.constexpr,
) -> None:
    """A tile's edges are the splits of its rule that the forest has."""
    for rank in range(tl.load(bounds + width - 1) + tl.program_id(0), tl.load(bounds + width), tl.num_programs(0)):
        tile = tl.load(order + rank)
        live, column, place = open_tile(weights, tiles, tile)
        # The first edge stands apart, as most tiles have no other and then need no addition.
        first_edge = field(tiles, tile, FIRST_EDGE)
        value, exponent = split_value(
            column, state_count, latent, edges, edge_weights, blocks, states, sites, first_edge, live, dtype
        )
        for edge in range(first_edge + 1, field(tiles, tile, END_EDGE)):
            term, term_exponent = split_value(
                column, state_count, latent, edges, edge_weights, blocks, states, sites, edge, live, dtype
            )
            value, exponent = scaled.add(value, exponent, term, term_exponent)
        tl.store(sums + place, scaled.packed(value, exponent), live)
        tl.store(tile_sums + tile, _tile_sum(column, value, exponent, live))


@triton.jit
def _sum_site(
    sites: tl.tensor, site_tiles: tl.tensor, tile_sums: tl.tensor, site: tl.tensor, dtype: tl.constexpr
) -> None:
    """Store E for `site`: the sum of its tiles' parts."""
    first = tl.load(site_tiles + site)
    end = tl.load(site_tiles + site + 1)
    if end - first == 1:
        total = tl.load(tile_sums + first)
    else:
        value = tl.zeros([WARP], dtype)
        exponent = tl.full([WARP], scaled.ZERO_EXPONENT, tl.int32)
        for low in range(0, end - first, WARP):
            tile = first + low + tl.arange(0, WARP)
            part, part_exponent = scaled.load(tile_sums + tile, tile < end, dtype)
            value, exponent = scaled.add(value, exponent, part, part_exponent)
        total = scaled.total(value, exponent)
    tl.store(sites + site, total)


@triton.jit
def _update_run(
    weights: tl.tensor,
    tiles: tl.tensor,
    edges: tl.tensor,
    edge_weights: tl.tensor,
    blocks: tl.tensor,
    states: tl.tensor,
    sites: tl.tensor,
    state_count: tl.tensor,
    latent: tl.tensor,
    tile: tl.tensor,
    dtype: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Compute u anew for the run of unary states that starts with `tile`.

    Returns for each lane whether any of its states grew, and the mantissa and the exponent of their part of E.
    """
    edge = field(tiles, tile, FIRST_EDGE)
    weight, weight_exponent = scaled.unpacked(tl.load(edge_weights + edge), dtype)
    size = field(tiles, tile, REMAINING)
    lane = tl.arange(0, _UNARY_LANES)
    column = weights + field(tiles, tile, STATE) + lane
    own_values = states + field(tiles, tile, PLACE) + lane
    grown = tl.zeros([_UNARY_LANES], tl.int32)
    part = tl.zeros([_UNARY_LANES], dtype)
    part_exponent = tl.full([_UNARY_LANES], scaled.ZERO_EXPONENT, tl.int32)
    for low in range(0, size, _UNARY_LANES):
        live = lane < size - low
        old = tl.load(own_values + low, live, scaled.ZERO)
        gamma, gamma_exponent = scaled.load(column + low + GAMMA, live, dtype)
        substitute, stay, child_exponent, _, _ = child_value(
            column + low, state_count, latent, edge_row(edges, edge), blocks, states, sites, 0, live, dtype
        )
        value = weight * (substitute + stay)
        exponent = weight_exponent + child_exponent
        part, part_exponent = scaled.add(part, part_exponent, gamma * value, gamma_exponent + exponent)
        new = scaled.packed(value, exponent)
        grows = new > old  # none shrinks, so rounding cannot swing for ever
        grown |= grows.to(tl.int32)
        tl.debug_barrier()  # under a rule A -> A, the children are in this very run
        tl.store(own_values + low, new, grows)
        tl.debug_barrier()
    return grown, part, part_exponent


@kernel
def unary_inside(
    weights: tl.tensor,
    tiles: tl.tensor,
    order: tl.tensor,
    bounds: tl.tensor,
    edges: tl.tensor,
    edge_weights: tl.tensor,
    blocks: tl.tensor,
    states: tl.tensor,
    sites: tl.tensor,
    tile_sums: tl.tensor,
    state_count: int,
    latent: int,
    site_tiles: tl.tensor,
    span_sites: tl.tensor,
    changed_at: tl.tensor,  # [I] the step at which each item last grew, or 0
    diverged: tl.tensor,  # [1]
    most_sweeps: int,
    n: int,
    width: int,
    dtype: tl.constexpr,
) -> None:
    span = own_span(n, width)
    first_site = tl.load(span_sites + span)
    end_site = tl.load(span_sites + span + 1)
    if first_site == end_site:
        return
    for site in range(first_site, end_site):
        _sum_site(sites, site_tiles, tile_sums, site, dtype)
    tl.debug_barrier()

    # Go round the runs until a whole round changes nothing. Steps count tiles, so a round takes `count` of them.
    first = tl.load(bounds + n + span)
    end = tl.load(bounds + n + span + 1)
    count = (end - first).to(tl.int64)
    rank = first
    step = tl.zeros_like(count)
    last_step = count
    while step < tl.minimum(last_step, count * most_sweeps):
        tile = tl.load(order + rank)
        run_tiles = tl.cdiv(field(tiles, tile, REMAINING), TILE)
        step += run_tiles
        rank = tl.where(rank + run_tiles == end, first, rank + run_tiles)
        child = tl.load(edge_row(edges, field(tiles, tile, FIRST_EDGE)) + CHILD_ITEM)
        if tl.load(changed_at + child) >= step - count:  # it has grown since this run's last turn
            grown, part, part_exponent = _update_run(
                weights, tiles, edges, edge_weights, blocks, states, sites, state_count, latent, tile, dtype
            )
            if tl.max(grown) > 0:
                tl.store(tile_sums + tile, scaled.total(part, part_exponent))  # the run's other tiles keep 0
                tl.store(changed_at + field(tiles, tile, ITEM), step)
                tl.debug_barrier()
                _sum_site(sites, site_tiles, tile_sums, field(tiles, tile, SITE), dtype)
                tl.debug_barrier()
                last_step = step + count
    if step < last_step:
        tl.atomic_add(diverged, 1, sem="relaxed")


def _block_arguments(
    forest: Forest, layout: Layout, states: Tensor, sites: Tensor, tile_sums: Tensor
) -> tuple[Tensor | int, ...]:
    """The first arguments of `binary_inside` and of `unary_inside`."""
    grammar = forest.grammar
    graph = (layout.tiles, layout.order, layout.bounds, layout.edges, layout.edge_weights, layout.blocks)
    return grammar.derived(weights_of), *graph, states, sites, tile_sums, grammar.state_count, int(grammar.is_latent)


def _fill_words(forest: Forest, layout: Layout, states: Tensor, tile_sums: Tensor) -> None:
    grammar = forest.grammar
    batch = forest.batch
    lexical = grammar.derived(lexical_states)
    shift = take(lexical.rule_start - grammar.block_start[:-1], forest.bundle_rule)
    matches = (each.contiguous() for each in (lexical.keys, lexical.shares, batch.leaf_keys, batch.leaf_weights))
    graph = (grammar.derived(weights_of), layout.tiles, layout.order, layout.bounds, layout.edge_weights)
    kinds, lexical_count = lexical.keys.shape
    arguments = (*graph, states, tile_sums, forest.bundle_leaf, shift, *matches, lexical_count, kinds)
    launch(lexical_inside, layout.programs(batch.longest), *arguments)


def inside_values(forest: Forest, layout: Layout) -> tuple[Tensor, Tensor, Tensor]:
    """The packed values of the states and of the sites, and [1] in how many spans the unary rules did not converge."""
    size = len(forest.batch)
    n = forest.batch.longest
    floats = FLOATS[forest.grammar.dtype]
    # Tensors that start alike are parts of one, which a single operation fills.
    sizes = [forest.state_count, forest.site_count, len(layout.tiles)]
    states, sites, tile_sums = forest.roots.new_full((sum(sizes),), scaled.ZERO.value).split(sizes)
    item_count = len(forest.items.symbol)
    changed_at, diverged = forest.roots.new_zeros(item_count + 1).split([item_count, 1])
    shared = _block_arguments(forest, layout, states, sites, tile_sums)
    spans = (layout.site_tiles, layout.span_sites, changed_at, diverged, MAX_SWEEPS, n)
    programs = layout.programs(n)
    with launching(states):
        for width in range(1, n + 1):
            if width == 1:
                _fill_words(forest, layout, states, tile_sums)
            else:
                launch(binary_inside, programs, *shared, states, width, floats)
            launch(unary_inside, (size, n - width + 1), *shared, *spans, width, floats, warps=_UNARY_WARPS)
    return states, sites, diverged


def split_sums(forest: Forest, layout: Layout, states: Tensor, sites: Tensor) -> Tensor:
    """[state_count] for each binary state, the sum over its splits if its children have these values."""
    n = forest.batch.longest
    sums = torch.empty_like(states)
    shared = _block_arguments(forest, layout, states, sites, states.new_empty(len(layout.tiles)))
    with launching(states):
        for width in range(2, n + 1):
            launch(binary_inside, layout.programs(n), *shared, sums, width, FLOATS[forest.grammar.dtype])
    return sums
