"""The inside pass over a forest's blocks, in log space: two launches for each width."""

from __future__ import annotations

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.kernels.batch import lexical_states
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import MAX_SWEEPS, divergence
from dopgpu.kernels.segments import take
from dopgpu.kernels.triton_backend.launch import kernel, launch, tile
from dopgpu.kernels.triton_backend.links import Graph, binary_term, edges_of, follow
from dopgpu.kernels.triton_backend.strips import Stages, Strips, Tile, load_tile, own_range
from dopgpu.kernels.triton_backend.tiles import IMPOSSIBLE, across, down, filled, log_add, log_sum_across, own_rows


class Matches(NamedTuple):
    """What `LexicalStates` and `Batch` say of lexical states and leaves."""

    node_leaf: Tensor  # [M]
    node_shift: Tensor  # [M] from a state to its place among the lexical ones
    keys: Tensor  # [MATCHES, X]
    shares: Tensor  # [MATCHES, X]
    leaf_keys: Tensor  # [F, MATCHES]
    leaf_weights: Tensor  # [F, MATCHES]

    @staticmethod
    def of(forest: Forest) -> Matches:
        grammar, batch = forest.grammar, forest.batch
        lexical = grammar.derived(lexical_states)
        shift = take(lexical.rule_start - grammar.block_start[:-1], forest.node_rule)
        tables = (lexical.keys, lexical.shares, batch.leaf_keys, batch.leaf_weights)
        return Matches(forest.node_leaf, shift, *(table.contiguous() for table in tables))


@triton.jit
def _store(graph: Graph, strip_sums: tl.tensor, rows: Tile, values: tl.tensor) -> None:
    """Store the states' values, and what each strip adds to its site."""
    tl.store(graph.states + rows.place, values, rows.live)
    weighted = values + tl.load(graph.weights.log_gamma + rows.state, rows.live, IMPOSSIBLE)
    tl.store(strip_sums + rows.strip, log_sum_across(weighted), rows.present)


@kernel
def lexical_inside(
    graph: Graph,
    strips: Strips,
    strip_sums: tl.tensor,
    end: int,
    matches: Matches,
    lexical_count: int,
    MATCHES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    rows = load_tile(strips, own_rows(ROWS), end)
    leaf = tl.load(matches.node_leaf + rows.node) * MATCHES
    index = tl.load(matches.node_shift + rows.node) + rows.state
    total = filled(rows.live.shape, 0, strip_sums)
    for match in tl.static_range(MATCHES):
        key = tl.load(matches.leaf_keys + leaf + match, rows.present, 0)
        agree = rows.live & (tl.load(matches.keys + index, rows.live, 0) == key)
        weight = tl.load(matches.leaf_weights + leaf + match, rows.present, 0.0)
        total += tl.load(matches.shares + index, agree, 0.0) * weight
        index += lexical_count
    edge, _ = edges_of(graph, rows.node, rows.present)
    _store(graph, strip_sums, rows, tl.log(total) + tl.load(graph.edge_log_weight + edge))


@kernel
def binary_inside(
    graph: Graph, strips: Strips, strip_sums: tl.tensor, latent: int, first: int, end: int, ROWS: tl.constexpr
) -> None:
    rows = load_tile(strips, first + own_rows(ROWS), end)
    edge, splits = edges_of(graph, rows.node, rows.present)
    total = binary_term(graph, latent, edge, rows.state, rows.live)
    for split in range(1, tl.max(splits)):
        more = split < splits
        total = log_add(
            total, binary_term(graph, latent, tl.where(more, edge + split, 0), rows.state, rows.live & more)
        )
    _store(graph, strip_sums, rows, total)


@triton.jit
def _sum_sites(
    graph: Graph,
    strips: Strips,
    strip_sums: tl.tensor,
    first: tl.tensor,
    end: tl.tensor,
    SITES: tl.constexpr,
    PARTS: tl.constexpr,
) -> None:
    for low in range(first, end, SITES):
        rank = low + down(SITES)
        site = tl.load(strips.site_order + rank, rank < end, 0)
        first_strip = tl.load(strips.site_strips + site, rank < end, 0)
        last_strip = tl.load(strips.site_strips + site + 1, rank < end, 0)
        total = filled((SITES, 1), IMPOSSIBLE, strip_sums)
        for step in range(0, tl.max(last_strip - first_strip), PARTS):
            strip = first_strip + step + across(PARTS)
            total = log_add(total, log_sum_across(tl.load(strip_sums + strip, strip < last_strip, IMPOSSIBLE)))
        tl.store(graph.sites + site, total, rank < end)
    tl.debug_barrier()


@kernel
def unary_inside(
    graph: Graph,
    strips: Strips,
    strip_sums: tl.tensor,
    diverged: tl.tensor,
    latent: int,
    width: int,
    positions: int,
    most_sweeps: int,
    tolerance: float,
    SPANS: tl.constexpr,
    ROWS: tl.constexpr,
    SITES: tl.constexpr,
    PARTS: tl.constexpr,
) -> None:
    """Sum the sites of a program's spans, and sweep their unary rules, which feed each other, until no value grows."""
    first_site, end_site = own_range(strips.span_sites, width - 1, positions, SPANS)
    first, end = own_range(strips.span_strips, 2 * width - 1, positions, SPANS)
    _sum_sites(graph, strips, strip_sums, first_site, end_site, SITES, PARTS)
    growing = first < end
    sweeps = 0
    while growing & (sweeps < most_sweeps):
        grown = tl.zeros((ROWS, 1), tl.int1)
        for low in range(first, end, ROWS):
            rows = load_tile(strips, low + down(ROWS), end)
            edge, _ = edges_of(graph, rows.node, rows.present)
            old = tl.load(graph.states + rows.place, rows.live, IMPOSSIBLE)
            new = tl.load(graph.edge_log_weight + edge) + follow(graph, latent, edge, rows.state, 0, rows.live).value
            grown |= tl.max((new > old + tolerance).to(tl.int32), 1, keep_dims=True) > 0
            tl.debug_barrier()
            _store(graph, strip_sums, rows, tl.maximum(old, new))  # so that rounding cannot make values swing for ever
            tl.debug_barrier()
        _sum_sites(graph, strips, strip_sums, first_site, end_site, SITES, PARTS)
        growing = tl.max(grown.to(tl.int32)) > 0
        sweeps += 1
    if growing:
        tl.store(diverged, 1)


def inside_values(forest: Forest, strips: Strips, stages: Stages) -> Graph:
    """The forest's graph, with the log values of its states and sites."""
    grammar, device, n = forest.grammar, forest.grammar.device, forest.batch.longest
    sizes = (forest.state_count, forest.site_count, len(strips.node))
    states, sites, strip_sums = (grammar.log_gamma.new_full((size,), -torch.inf) for size in sizes)
    graph, matches, latent = Graph.of(forest, states, sites), Matches.of(forest), int(grammar.is_latent)
    shared, diverged, positions = (graph, strips, strip_sums), strips.node.new_zeros(1), len(forest.batch) * n
    limits = (MAX_SWEEPS, 4 * torch.finfo(grammar.dtype).eps)
    for width in range(1, n + 1):
        direct, unary = stages.direct(width), stages.unary(width)
        rows = tile(8, len(direct), 2048)
        if width == 1:
            kinds, count = matches.keys.shape
            launch(lexical_inside, device, len(direct), rows, *shared, direct.stop, matches, count, kinds, rows)
        else:
            launch(binary_inside, device, len(direct), rows, *shared, latent, direct.start, direct.stop, rows)
        if direct or unary:
            spans = tile(1, positions, 2**20)
            tiles = (spans, tile(32, len(unary), 2048), tile(8, len(sites), 512), tile(64, len(direct), 64))
            arguments = (*shared, diverged, latent, width, positions, *limits, *tiles)
            launch(unary_inside, device, positions, spans, *arguments, warps=16)
    if diverged.item():
        raise divergence()
    return graph
