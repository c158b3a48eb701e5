"""The outside pass: the inside walk reversed. It carries posteriors, which need no logs as they are at most about 1."""

from __future__ import annotations

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import MAX_SWEEPS
from dopgpu.kernels.segments import take
from dopgpu.kernels.triton_backend.launch import kernel, launch, tile
from dopgpu.kernels.triton_backend.links import Graph, Link, edges_of, follow
from dopgpu.kernels.triton_backend.strips import LANES, Stages, Strips, Tile, load_tile, own_range
from dopgpu.kernels.triton_backend.tiles import IMPOSSIBLE, across, down, own_rows, ratio


class Flows(NamedTuple):
    """The posterior that has come down so far."""

    states: Tensor  # [state_count] from parents within a fragment
    sites: Tensor  # [site_count]
    edges: Tensor  # [E]


@triton.jit
def _arrived(graph: Graph, flows: Flows, rows: Tile) -> tuple[tl.tensor, tl.tensor]:
    """The states' log values and their flows. Those loads are volatile, as atomics work behind the first cache."""
    value = tl.load(graph.states + rows.place, rows.live, IMPOSSIBLE)
    weighted = value + tl.load(graph.weights.log_gamma + rows.state, rows.live, 0.0)
    share = ratio(weighted, tl.load(graph.sites + rows.site, rows.present, IMPOSSIBLE))
    started = share * tl.load(flows.sites + rows.site, rows.present, 0.0, volatile=True)
    return value, started + tl.load(flows.states + rows.place, rows.live, 0.0, volatile=True)


@triton.jit
def _add_by_row(target: tl.tensor, mass: tl.tensor) -> None:
    total = tl.sum(mass, 1, keep_dims=True)
    tl.atomic_add(target, total, total > 0, sem="relaxed")


@triton.jit
def _pass_down(flows: Flows, latent: int, link: Link, mass: tl.tensor) -> None:
    stay = mass * ratio(link.stay, link.value)
    tl.atomic_add(flows.states + link.place, stay, stay > 0, sem="relaxed")
    substitute = mass * ratio(link.substitute, link.value)
    if latent != 0:
        tl.atomic_add(flows.sites + link.site, substitute, substitute > 0, sem="relaxed")
    else:  # a whole strip substitutes at one site
        _add_by_row(flows.sites + tl.min(link.site, 1, keep_dims=True), substitute)


@kernel
def binary_outside(
    graph: Graph, strips: Strips, flows: Flows, latent: int, first: int, end: int, ROWS: tl.constexpr
) -> None:
    rows = load_tile(strips, first + own_rows(ROWS), end)
    value, flow = _arrived(graph, flows, rows)
    first_edge, splits = edges_of(graph, rows.node, rows.present)
    for split in range(tl.max(splits)):
        edge = tl.where(split < splits, first_edge + split, 0)
        live = (flow > 0) & (split < splits)
        left = follow(graph, latent, edge, rows.state, 0, live)
        right = follow(graph, latent, edge, rows.state, 1, live)
        mass = flow * ratio(tl.load(graph.edge_log_weight + edge) + left.value + right.value, value)
        _add_by_row(flows.edges + edge, mass)
        _pass_down(flows, latent, left, mass)
        _pass_down(flows, latent, right, mass)


@kernel
def lexical_outside(graph: Graph, strips: Strips, flows: Flows, end: int, ROWS: tl.constexpr) -> None:
    rows = load_tile(strips, own_rows(ROWS), end)
    _, flow = _arrived(graph, flows, rows)
    edge, _ = edges_of(graph, rows.node, rows.present)
    _add_by_row(flows.edges + edge, flow)


@kernel
def unary_outside(
    graph: Graph,
    strips: Strips,
    flows: Flows,
    passed_on: tl.tensor,
    latent: int,
    first_of_stage: int,
    width: int,
    positions: int,
    most_sweeps: int,
    negligible: float,
    SPANS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Each sweep over a program's spans passes on what has arrived since the last, until next to nothing does."""
    first, end = own_range(strips.span_strips, 2 * width - 1, positions, SPANS)
    flowing = first < end
    sweeps = 0
    while flowing & (sweeps < most_sweeps):
        moved = tl.zeros((ROWS, LANES), tl.int1)
        for low in range(first, end, ROWS):
            rank = low + down(ROWS)
            rows = load_tile(strips, rank, end)
            _, flow = _arrived(graph, flows, rows)
            memo = passed_on + (rank - first_of_stage) * LANES + across(LANES)
            fresh = flow - tl.load(memo, rows.live, 0.0)
            moved |= fresh > negligible * flow
            edge, _ = edges_of(graph, rows.node, rows.present)
            link = follow(graph, latent, edge, rows.state, 0, fresh > 0)
            tl.debug_barrier()
            tl.store(memo, flow, rows.live)
            _add_by_row(flows.edges + edge, fresh)
            _pass_down(flows, latent, link, fresh)
            tl.debug_barrier()
        flowing = tl.max(moved.to(tl.int32)) > 0
        sweeps += 1


def edge_posteriors(forest: Forest, graph: Graph, strips: Strips, stages: Stages) -> Tensor:
    """[E] summed over the roots that have a derivation."""
    grammar, device, n = forest.grammar, forest.grammar.device, forest.batch.longest
    flows = Flows(*map(torch.zeros_like, (graph.states, graph.sites, graph.edge_log_weight)))
    root = take(forest.item_sites, forest.roots)
    flows.sites.index_add_(0, root, take(graph.sites, root).isfinite().to(grammar.dtype))
    shared, latent, positions = (graph, strips, flows), int(grammar.is_latent), len(forest.batch) * n
    limits = (MAX_SWEEPS, 2 * torch.finfo(grammar.dtype).eps)  # above rounding, which then cannot keep a sweep going
    for width in range(n, 0, -1):
        direct, unary = stages.direct(width), stages.unary(width)
        if unary:
            passed_on, spans = graph.states.new_zeros(len(unary), LANES.value), tile(1, positions, 2**20)
            arguments = (*shared, passed_on, latent, unary.start, width, positions, *limits)
            launch(unary_outside, device, positions, spans, *arguments, spans, tile(32, len(unary), 2048), warps=16)
        rows = tile(4, len(direct), 2048)
        if width == 1:
            launch(lexical_outside, device, len(direct), rows, *shared, direct.stop, rows)
        else:
            launch(binary_outside, device, len(direct), rows, *shared, latent, direct.start, direct.stop, rows)
    return flows.edges
