"""The outside pass: the inside pass reversed. It carries posteriors, which are plain floats, as none is far above 1.

    flow_j = flow[site of j] * gamma_j * u_j / E[site of j] + what comes from parents that stay in their fragment
    posterior of an edge = sum over its states j of flow_j * v_left * v_right / u_j

At each child, a state's share is divided between the site and the child's state as `alpha * E` is to `beta * u`.
Those two parts are the counts of alpha and beta, and the first term above is that of gamma. Roots may have weights of
either sign, so a flow can be negative, and flows whose sum is 0 may still have to be passed on.

For each width, a program of the first launch takes one span and goes round its unary tiles (see layout.py) until next
to nothing flows. A program of the second takes one binary or lexical tile at a time, with its lanes across the states.
"""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import MAX_SWEEPS, Counts
from dopgpu.kernels.segments import take
from dopgpu.kernels.triton_backend import scaled
from dopgpu.kernels.triton_backend.launch import kernel, launch, launching
from dopgpu.kernels.triton_backend.layout import (
    CHILD_ITEM,
    CHILD_SITE,
    END_EDGE,
    FIRST_EDGE,
    GAMMA,
    ITEM,
    SITE,
    STATE,
    TILE,
    Layout,
    child_value,
    edge_row,
    field,
    open_tile,
    own_span,
    weights_of,
)

# The rows of `counts` [5, N]. Those of alpha and beta are for the left child, and the next is for the right one.
_ALPHA = tl.constexpr(0)
_BETA = tl.constexpr(2)
_GAMMA = tl.constexpr(4)


@triton.jit
def _count(
    counts: tl.tensor, counted: tl.tensor, ROW: tl.constexpr, state: tl.tensor, flow: tl.tensor, live: tl.tensor
) -> None:
    """Add to a row of `counts` [5, counted], from `state` on. `counted` is 0 where no counts are wanted."""
    if counted > 0:
        row = counts + ROW * counted.to(tl.int64) + state
        tl.atomic_add(row + tl.arange(0, TILE), flow, live & (flow != 0), sem="relaxed")


@triton.jit
def _site_shares(
    column: tl.tensor, value: tl.tensor, exponent: tl.tensor, site: tl.tensor, site_flow: tl.tensor, live: tl.tensor
) -> tl.tensor:
    """The states' shares of `site_flow`. `site` points to the site's value."""
    gamma, gamma_exponent = scaled.load(column + GAMMA, live, value.dtype)
    whole, whole_exponent = scaled.unpacked(tl.load(site), value.dtype)
    return scaled.share(gamma * value, gamma_exponent + exponent, whole_exponent) * (site_flow / whole)


@triton.jit
def _pass_down(
    state_flows: tl.tensor,
    site_flows: tl.tensor,
    latent: tl.tensor,
    first_site: tl.tensor,
    site: tl.tensor,
    place: tl.tensor,
    substitute: tl.tensor,
    stay: tl.tensor,
) -> None:
    """Add the two parts of the states' flows to a child: to its state at `place`, and to its `site`."""
    tl.atomic_add(state_flows + place, stay, place >= 0, sem="relaxed")
    if latent != 0:
        tl.atomic_add(site_flows + site, substitute, substitute != 0, sem="relaxed")
    else:  # the whole tile substitutes at one site
        tl.atomic_add(site_flows + tl.load(first_site), tl.sum(substitute), sem="relaxed")


@kernel
def binary_outside(
    weights: tl.tensor,
    tiles: tl.tensor,
    order: tl.tensor,
    bounds: tl.tensor,
    edges: tl.tensor,
    blocks: tl.tensor,
    states: tl.tensor,
    sites: tl.tensor,
    state_flows: tl.tensor,
    site_flows: tl.tensor,
    edge_flows: tl.tensor,
    state_count: int,
    latent: int,
    counts: tl.tensor,
    counted: int,
    edge_weights: tl.tensor,
    width: int,
) -> None:
    """At width 1 the tiles are lexical, and all of their flow goes to their one edge."""
    dtype: tl.constexpr = edge_flows.dtype.element_ty
    for rank in range(tl.load(bounds + width - 1) + tl.program_id(0), tl.load(bounds + width), tl.num_programs(0)):
        tile = tl.load(order + rank)
        live, column, place = open_tile(weights, tiles, tile)
        site = field(tiles, tile, SITE)
        first_edge = field(tiles, tile, FIRST_EDGE)
        value, exponent = scaled.load(states + place, live, dtype)
        flow = _site_shares(column, value, exponent, sites + site, tl.load(site_flows + site), live)
        state = field(tiles, tile, STATE)
        _count(counts, counted, _GAMMA, state, flow, live)
        flow += tl.load(state_flows + place, live, 0.0)
        if width == 1:
            tl.atomic_add(edge_flows + first_edge, tl.sum(flow), sem="relaxed")
        else:
            flow /= value
            for edge in range(first_edge, field(tiles, tile, END_EDGE)):
                row = edge_row(edges, edge)
                left_substitute, left_stay, left_exponent, left_site, left_place = child_value(
                    column, state_count, latent, row, blocks, states, sites, 0, live, dtype
                )
                right_substitute, right_stay, right_exponent, right_site, right_place = child_value(
                    column, state_count, latent, row, blocks, states, sites, 1, live, dtype
                )
                weight, weight_exponent = scaled.unpacked(tl.load(edge_weights + edge), dtype)
                factor = scaled.share(flow * weight, weight_exponent + left_exponent + right_exponent, exponent)
                left = left_substitute + left_stay
                right = right_substitute + right_stay
                # Times either term of a child's value, these give the flow through that term.
                to_left = factor * right
                to_right = factor * left
                tl.atomic_add(edge_flows + edge, tl.sum(to_left * left), sem="relaxed")
                substitute = to_left * left_substitute
                stay = to_left * left_stay
                _pass_down(state_flows, site_flows, latent, row + CHILD_SITE, left_site, left_place, substitute, stay)
                _count(counts, counted, _ALPHA, state, substitute, live)
                _count(counts, counted, _BETA, state, stay, live)
                substitute = to_right * right_substitute
                stay = to_right * right_stay
                first_site = row + CHILD_SITE + 1
                _pass_down(state_flows, site_flows, latent, first_site, right_site, right_place, substitute, stay)
                _count(counts, counted, _ALPHA + 1, state, substitute, live)
                _count(counts, counted, _BETA + 1, state, stay, live)


@kernel
def unary_outside(
    weights: tl.tensor,
    tiles: tl.tensor,
    order: tl.tensor,
    bounds: tl.tensor,
    edges: tl.tensor,
    blocks: tl.tensor,
    states: tl.tensor,
    sites: tl.tensor,
    state_flows: tl.tensor,
    site_flows: tl.tensor,
    edge_flows: tl.tensor,
    state_count: int,
    latent: int,
    counts: tl.tensor,
    counted: int,
    passed_on: tl.tensor,  # [T] how much of its site's flow each tile has seen
    changed_at: tl.tensor,  # [I] the step at which flow last came to each item, or 0
    negligible: float,
    most_sweeps: int,
    n: int,
    width: int,
) -> None:
    """A step looks at one tile, and passes on what has come to it since its last turn."""
    dtype: tl.constexpr = edge_flows.dtype.element_ty
    span = own_span(n, width)
    # Go round the tiles until a whole round, of `count` steps, passes nothing on.
    first = tl.load(bounds + n + span)
    end = tl.load(bounds + n + span + 1)
    count = (end - first).to(tl.int64)
    rank = first
    step = tl.zeros_like(count)
    last_step = count
    while step < tl.minimum(last_step, count * most_sweeps):
        step += 1
        tile = tl.load(order + rank)
        rank = tl.where(rank + 1 == end, first, rank + 1)
        if tl.load(changed_at + field(tiles, tile, ITEM)) >= step - count:  # flow has come since its last turn
            live, column, place = open_tile(weights, tiles, tile)
            site = field(tiles, tile, SITE)
            edge = field(tiles, tile, FIRST_EDGE)
            arrived = tl.load(site_flows + site, volatile=True)
            fresh = arrived - tl.load(passed_on + tile)
            fresh = tl.where(tl.abs(fresh) > negligible * tl.abs(arrived), fresh, 0.0)
            value, exponent = scaled.load(states + place, live, dtype)
            from_site = _site_shares(column, value, exponent, sites + site, fresh, live)
            flow = from_site + tl.load(state_flows + place, live, 0.0, volatile=True)
            if tl.max(((from_site != 0) | (flow != 0)).to(tl.int32)) > 0:
                mass = tl.sum(flow)
                row = edge_row(edges, edge)
                tl.debug_barrier()
                tl.store(state_flows + place, 0.0, live)
                tl.store(passed_on + tile, arrived, fresh != 0)
                tl.store(changed_at + tl.load(row + CHILD_ITEM), step)
                tl.debug_barrier()
                substitute, stay, _, child_site, child_place = child_value(
                    column, state_count, latent, row, blocks, states, sites, 0, live, dtype
                )
                flow /= substitute + stay
                substitute = flow * substitute
                stay = flow * stay
                tl.atomic_add(edge_flows + edge, mass, sem="relaxed")
                _pass_down(state_flows, site_flows, latent, row + CHILD_SITE, child_site, child_place, substitute, stay)
                state = field(tiles, tile, STATE)
                _count(counts, counted, _GAMMA, state, from_site, live)
                _count(counts, counted, _ALPHA, state, substitute, live)
                _count(counts, counted, _BETA, state, stay, live)
                tl.debug_barrier()
                last_step = step + count


def expected_counts(
    forest: Forest, layout: Layout, states: Tensor, sites: Tensor, root_weight: Tensor, *, by_state: bool
) -> Counts:
    """See `Chart.expected_counts`."""
    grammar = forest.grammar
    size = len(forest.batch)
    n = forest.batch.longest
    sizes = (len(states), len(sites), len(layout.edges), len(layout.tiles))
    state_flows, site_flows, edge_flows, passed_on = (grammar.log_gamma.new_zeros(each) for each in sizes)
    root = take(forest.item_sites, forest.roots)
    site_flows.index_add_(0, root, root_weight.where(take(sites, root) != scaled.ZERO.value, 0))
    counted = grammar.state_count if by_state else 0
    counts = grammar.log_gamma.new_zeros(_GAMMA.value + 1, counted)
    graph = (grammar.derived(weights_of), layout.tiles, layout.order, layout.bounds, layout.edges, layout.blocks)
    flows = (state_flows, site_flows, edge_flows)
    shared = (*graph, states, sites, *flows, grammar.state_count, int(grammar.is_latent), counts, counted)
    negligible = 2 * torch.finfo(grammar.dtype).eps  # above rounding, which then cannot keep a sweep going
    sweeps = (passed_on, torch.zeros_like(forest.items.symbol), negligible, MAX_SWEEPS, n)
    programs = layout.programs(n)
    with launching(states):
        for width in range(n, 0, -1):
            launch(unary_outside, (size, n - width + 1), *shared, *sweeps, width)
            launch(binary_outside, programs, *shared, layout.edge_weights, width)
    alpha, beta, gamma = counts.tensor_split((_BETA.value, _GAMMA.value))
    return Counts(edge_flows, alpha, beta, gamma[0], site_flows)
