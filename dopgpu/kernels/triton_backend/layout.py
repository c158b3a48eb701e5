"""A grammar and a forest as the kernels of the block pass and the sampler read them.

The states of a block that have one variant are a *run*, and all count towards the same site. Runs have from one state
to thousands, so they are cut into *tiles* of at most `TILE` neighbouring states, which are even shares of the work.
Nothing here is read back to the host, so the number of tiles is only bounded, and empty ones fill the rest.

A state has a number in the grammar, which finds its weights, and a *place* in the chart, which holds its value.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.forest import BYTES_PER_EDGE, BYTES_PER_STATE, Forest, over_budget
from dopgpu.kernels.segments import offsets, run_starts, take
from dopgpu.kernels.triton_backend import scaled
from dopgpu.kernels.triton_backend.launch import kernel, launch, launching

TILE = tl.constexpr(128)

# The rows of `weights` [9, N]. The four from ALPHA on are for the left child, and come again for the right one.
GAMMA = tl.constexpr(0)
ALPHA = tl.constexpr(1)
BETA = tl.constexpr(2)
CHILD = tl.constexpr(3)  # `child_offset << 32 | child_rank`
VARIANT = tl.constexpr(4)
ROWS_PER_SIDE = tl.constexpr(4)

# The columns of `Layout.tiles`.
STATE = tl.constexpr(0)  # the first, in the grammar
PLACE = tl.constexpr(1)  # of that state's value in the chart
SIZE = tl.constexpr(2)
SITE = tl.constexpr(3)
FIRST_EDGE = tl.constexpr(4)
END_EDGE = tl.constexpr(5)
BUNDLE = tl.constexpr(6)
ITEM = tl.constexpr(7)
REMAINING = tl.constexpr(8)  # the states from the first to the end of the run
_TILE_COLUMNS = tl.constexpr(9)

# The columns of `Layout.edges`, each for the left child and then for the right one.
CHILD_ITEM = tl.constexpr(0)  # or -1
CHILD_SITE = tl.constexpr(2)  # its first
CHILD_RULES = tl.constexpr(4)  # where its row of `Layout.blocks` starts
_EDGE_COLUMNS = tl.constexpr(6)

_BYTES_PER_TILE = 168  # with the temporaries of sorting them
_BYTES_PER_SPAN = 32
_NO_BLOCK = -(2**31)  # so far below 0 that a place within the block is too
_MOST_PROGRAMS = 2**16  # which fill any GPU


def weights_of(grammar: Grammar) -> Tensor:
    """[9, N] with the weights as packed numbers. Call as `grammar.derived(weights_of)`."""
    alpha, beta, gamma = scaled.from_logs(log_weights(grammar)).split(2)
    sides = torch.stack([alpha, beta, grammar.derived(_child_codes), grammar.child_variant], 1)
    return torch.cat([gamma, sides.flatten(0, 1)])


def log_weights(grammar: Grammar) -> Tensor:
    """[5, N] alpha and beta, each for both children, and gamma."""
    return torch.cat([grammar.log_alpha, grammar.log_beta, grammar.log_gamma[None]])


@structural
def _child_codes(grammar: Grammar) -> Tensor:
    return grammar.child_offset << 32 | grammar.child_rank


class _Cuts(NamedTuple):
    """The grammar's own C tiles."""

    state: Tensor  # [C] the first
    remaining: Tensor  # [C] the states from there to the end of the run
    first: Tensor  # [R] each rule's first tile
    per_rule: Tensor  # [R]
    most_partial: int  # how many more tiles a rule has than its states would fill, at most


@structural
def _cuts(grammar: Grammar) -> _Cuts:
    state = torch.arange(grammar.state_count, device=grammar.device)
    opens_run = run_starts(grammar.state_rule, grammar.variant)
    run_bounds = torch.cat([state[opens_run], grammar.block_start[-1:]])
    run = opens_run.cumsum(0) - 1
    cut = state[(state - run_bounds[run]) % TILE.value == 0]
    remaining = run_bounds[run[cut] + 1] - cut
    first = torch.searchsorted(cut, grammar.block_start)
    partial = first.diff() - grammar.block_size // TILE.value
    return _Cuts(cut, remaining, first[:-1], first.diff(), int(partial.max()))


@kernel
def list_tiles(
    tile_bundle: tl.tensor,  # [T] or M for a tile that is not used
    bundle_tiles: tl.tensor,  # [M + 1]
    bundle_rule: tl.tensor,  # these five are as in `Forest`
    bundle_item: tl.tensor,
    bundle_edges: tl.tensor,
    bundle_states: tl.tensor,
    item_sites: tl.tensor,
    first_cut: tl.tensor,  # these six are as in `_Cuts` and `Grammar`
    cut_state: tl.tensor,
    cut_remaining: tl.tensor,
    block_start: tl.tensor,
    variant: tl.tensor,
    rule_arity: tl.tensor,
    item_span: tl.tensor,
    tiles: tl.tensor,
    tile_site: tl.tensor,
    tile_stage: tl.tensor,  # [T] the tile's width less 1, or n plus its span if it is unary; see `Layout.order`
    count: int,
    bundles: int,
    site_count: int,
    spans: int,
    n: int,
) -> None:
    """A lane takes one tile. This is one launch in place of some thirty of torch's."""
    tile = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    live = tile < count
    bundle = tl.load(tile_bundle + tile, live, bundles)
    used = bundle < bundles
    rule = tl.load(bundle_rule + bundle, used, 0)
    item = tl.load(bundle_item + bundle, used, 0)
    cut = tl.load(first_cut + rule) + tile - tl.load(bundle_tiles + bundle, used, 0)
    state = tl.load(cut_state + cut, used, 0)
    remaining = tl.load(cut_remaining + cut, used, 0)
    place = tl.load(bundle_states + bundle, used, 0) + state - tl.load(block_start + rule)
    site = tl.where(used, tl.load(item_sites + item) + tl.load(variant + state), site_count)
    span = tl.load(item_span + item, used, 0)
    stage = tl.where(tl.load(rule_arity + rule) == 1, span + n, span // n % n)
    tl.store(tile_site + tile, site, live)
    tl.store(tile_stage + tile, tl.where(used, stage, spans + n), live)

    row = tile_row(tiles, tile)
    tl.store(row + STATE, state, live)
    tl.store(row + PLACE, place, live)
    tl.store(row + SIZE, tl.minimum(remaining, TILE), live)
    tl.store(row + SITE, site, live)
    tl.store(row + FIRST_EDGE, tl.load(bundle_edges + bundle, used, 0), live)
    tl.store(row + END_EDGE, tl.load(bundle_edges + bundle + 1, used, 0), live)
    tl.store(row + BUNDLE, bundle, live)
    tl.store(row + ITEM, item, live)
    tl.store(row + REMAINING, remaining, live)


class Layout(NamedTuple):
    """T tiles, sorted by site. Spans are numbered `(sentence * n + width - 1) * n + start`, below S."""

    tiles: Tensor  # [T, 9]
    site_tiles: Tensor  # [site_count + 1] each site's first tile
    order: Tensor  # [T] the lexical and binary tiles by width, and then the unary ones by span
    bounds: Tensor  # [n + S + 1] where `order` comes to each width and to each span
    span_sites: Tensor  # [S + 1] each span's first site
    edges: Tensor  # [E, 6]
    edge_weights: Tensor  # [E] packed
    blocks: Tensor  # [table_size + 1] as `Forest.block_table`

    @staticmethod
    def of(forest: Forest) -> Layout:
        grammar = forest.grammar
        items = forest.items
        n = forest.batch.longest
        cuts = grammar.derived(_cuts)
        bundles = len(forest.bundle_rule)
        spans = len(forest.batch) * n * n
        count = min(forest.state_count // TILE.value + bundles * cuts.most_partial, forest.state_count)
        needed = forest.state_count * BYTES_PER_STATE + len(forest.edge_bundle) * BYTES_PER_EDGE
        if needed + count * _BYTES_PER_TILE + spans * _BYTES_PER_SPAN > forest.memory or forest.table_size >= 2**31:
            raise over_budget(forest.memory)
        counting = torch.arange(max(count, n + spans, forest.site_count) + 1, device=grammar.device)

        bundle_tiles = offsets(take(cuts.per_rule, forest.bundle_rule))
        bundle = torch.searchsorted(bundle_tiles[1:], counting[:count], right=True)
        item_span = (items.sentence * n + items.end - items.start - 1) * n + items.start
        tiles = bundle.new_empty(count, _TILE_COLUMNS.value, dtype=torch.int32)
        site = torch.empty_like(bundle)
        stage = torch.empty_like(bundle)
        of_forest = (
            forest.bundle_rule,
            forest.bundle_item,
            forest.bundle_edges,
            forest.bundle_states,
            forest.item_sites,
        )
        of_grammar = (cuts.first, cuts.state, cuts.remaining, grammar.block_start, grammar.variant, grammar.rule_arity)
        given = (bundle, bundle_tiles, *(each.contiguous() for each in (*of_forest, *of_grammar)), item_span)
        with launching(bundle):
            grid = (triton.cdiv(count, TILE.value),)
            launch(list_tiles, grid, *given, tiles, site, stage, count, bundles, forest.site_count, spans, n)
        if grammar.is_latent:  # otherwise an item is one site, and the tiles are in order already
            site, by_site = site.sort(stable=True)
            tiles = take(tiles, by_site)
            stage = take(stage, by_site)
        stage, order = stage.sort(stable=True)

        children = forest.edge_children
        child_sites = forest.item_sites[:-1][children]  # a missing child gets some site that can be read
        edges = torch.cat([children, child_sites, forest.item_rules[children]])
        blocks = tiles.new_full((forest.table_size + 1,), _NO_BLOCK)
        entry = take(forest.item_rules, forest.bundle_item) + take(grammar.rule_rank, forest.bundle_rule)
        span_items = torch.searchsorted(item_span, counting[: spans + 1])
        return Layout(
            tiles=tiles,
            site_tiles=torch.searchsorted(site, counting[: forest.site_count + 1], out_int32=True),
            order=order.int(),
            bounds=torch.searchsorted(stage, counting[: n + spans + 1], out_int32=True),
            span_sites=take(forest.item_sites.int(), span_items),
            edges=edges.int().T.contiguous(),
            edge_weights=packed_edge_weights(forest),
            blocks=blocks.scatter_(0, entry, forest.bundle_states[:-1].int()),
        )

    def programs(self, n: int) -> tuple[int]:
        """A grid for the tiles of one of `n` widths. Each program takes as many as it must."""
        return (min(triton.cdiv(len(self.tiles), n), _MOST_PROGRAMS),)


def packed_edge_weights(forest: Forest) -> Tensor:
    """[E]"""
    if forest.edge_log_weight is None:
        return torch.full_like(forest.edge_bundle, scaled.ONE.value)
    return scaled.from_logs(forest.edge_log_weight).contiguous()


@triton.jit
def tile_row(tiles: tl.tensor, tile: tl.tensor) -> tl.tensor:
    return tiles + tile.to(tl.int64) * _TILE_COLUMNS


@triton.jit
def edge_row(edges: tl.tensor, edge: tl.tensor) -> tl.tensor:
    return edges + tl.cast(edge, tl.int64) * _EDGE_COLUMNS


@triton.jit
def field(tiles: tl.tensor, tile: tl.tensor, COLUMN: tl.constexpr) -> tl.tensor:
    return tl.load(tile_row(tiles, tile) + COLUMN)


@triton.jit
def open_tile(weights: tl.tensor, tiles: tl.tensor, tile: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """For each lane [TILE]: whether it has a state, that state's column of `weights`, and its place in the chart."""
    lane = tl.arange(0, TILE)
    live = lane < field(tiles, tile, SIZE)
    column = weights + field(tiles, tile, STATE) + lane
    place = field(tiles, tile, PLACE).to(tl.int64) + lane
    return live, column, place


@triton.jit
def own_span(n: tl.tensor, width: tl.tensor) -> tl.tensor:
    """The number of the span of this program, in a grid of sentences and starts."""
    return (tl.program_id(0).to(tl.int64) * n + width - 1) * n + tl.program_id(1)


@triton.jit
def child_value(
    column: tl.tensor,
    state_count: tl.tensor,
    latent: tl.tensor,
    edge: tl.tensor,
    blocks: tl.tensor,
    states: tl.tensor,
    sites: tl.tensor,
    side: tl.tensor,
    live: tl.tensor,
    dtype: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """`alpha * E[site] + beta * u[child]` on one `side` of the states at `column`, under a valid row `edge` of edges.

    Returns the mantissas of the two terms, the exponent of both, the site, and the place of the child's value, which is
    negative if the forest lacks it.
    """
    stride = state_count.to(tl.int64)
    column += ROWS_PER_SIDE * side * stride
    child = tl.load(column + CHILD * stride, live, 0)
    child_rank = child.to(tl.int32)
    child_offset = (child >> 32).to(tl.int32)
    place = tl.load(blocks + tl.load(edge + CHILD_RULES + side) + child_rank, live, -1) + child_offset
    alpha, alpha_exponent = scaled.load(column + ALPHA * stride, live, dtype)
    beta, beta_exponent = scaled.load(column + BETA * stride, place >= 0, dtype)
    below, below_exponent = scaled.load(states + place, place >= 0, dtype)

    # Without variants, all states substitute at the child's one site, which is then read once for them all.
    site = tl.load(edge + CHILD_SITE + side)
    whole, whole_exponent = scaled.unpacked(tl.load(sites + site), dtype)
    site = tl.broadcast_to(site, live.shape)
    whole = tl.broadcast_to(whole, live.shape)
    whole_exponent = tl.broadcast_to(whole_exponent, live.shape)
    if latent != 0:
        site += tl.load(column + VARIANT * stride, live, 0).to(tl.int32)
        whole, whole_exponent = scaled.load(sites + site, live, dtype)

    exponent = tl.maximum(alpha_exponent + whole_exponent, beta_exponent + below_exponent)
    substitute = scaled.shifted(alpha * whole, alpha_exponent + whole_exponent - exponent)
    stay = scaled.shifted(beta * below, beta_exponent + below_exponent - exponent)
    return substitute, stay, exponent, site, place


@triton.jit
def split_value(
    column: tl.tensor,
    state_count: tl.tensor,
    latent: tl.tensor,
    edges: tl.tensor,
    edge_weights: tl.tensor,
    blocks: tl.tensor,
    states: tl.tensor,
    sites: tl.tensor,
    edge: tl.tensor,
    live: tl.tensor,
    dtype: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """What one binary `edge` adds to the values of the states at `column`: a mantissa and an exponent."""
    value, exponent = scaled.unpacked(tl.load(edge_weights + edge), dtype)
    for side in tl.static_range(2):
        substitute, stay, side_exponent, _, _ = child_value(
            column, state_count, latent, edge_row(edges, edge), blocks, states, sites, side, live, dtype
        )
        value = value * (substitute + stay)
        exponent = exponent + side_exponent
    return value, exponent
