"""The unit of work of the block pass.

Blocks have from one state to thousands, so they are cut into *strips*: at most a warp's width of neighbouring states
with one variant. A tile is some strips, one to a row, whatever blocks they come from. All of a strip's states count
towards the same site, so sums by site are sums along rows, and then over a run of strips.
"""

from __future__ import annotations

from itertools import accumulate
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.forest import BYTES_PER_EDGE, BYTES_PER_STATE, Forest, over_budget
from dopgpu.kernels.segments import expand, run_starts, take
from dopgpu.kernels.triton_backend.tiles import across

LANES = tl.constexpr(32)

_BYTES_PER_STRIP = 120  # with the temporaries of sorting them
_BYTES_PER_SPAN = 32


class Strips(NamedTuple):
    """T strips, sorted by site. A *stage* is the lexical or binary strips of one width, or its unary ones."""

    node: Tensor  # [T]
    state: Tensor  # [T] the first
    place: Tensor  # [T] of the first state's value in the chart
    size: Tensor  # [T]
    site: Tensor  # [T]
    site_strips: Tensor  # [site_count + 1]
    strip_order: Tensor  # [T] by stage, sentence and start
    span_strips: Tensor  # [2 * n * B * n + 1] by stage, sentence and start, where `strip_order` comes to it
    site_order: Tensor  # [site_count] by width, sentence and start
    span_sites: Tensor  # [n * B * n + 1]


class Stages(NamedTuple):
    """On the host, where each stage starts in `Strips.strip_order`."""

    bounds: list[int]  # [2 * n + 1]

    def direct(self, width: int) -> range:
        return range(self.bounds[2 * width - 2], self.bounds[2 * width - 1])

    def unary(self, width: int) -> range:
        return range(self.bounds[2 * width - 1], self.bounds[2 * width])


def _cuts(grammar: Grammar) -> tuple[Tensor, Tensor]:
    """The first state of each of the grammar's strips and the end of the last; each rule's first strip [R + 1]."""
    state = torch.arange(grammar.state_count, device=grammar.device)
    first_of_run = (state * run_starts(grammar.state_rule, grammar.variant)).cummax(0).values
    cuts = torch.cat([state[(state - first_of_run) % LANES.value == 0], grammar.block_start[-1:]])
    return cuts, torch.searchsorted(cuts, grammar.block_start)


def _runs(keys: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The order that sorts `keys`, which are below `size`, and where it comes to each [size + 1]."""
    keys, order = keys.sort(stable=True)
    return order, torch.searchsorted(keys, torch.arange(size + 1, device=keys.device))


def cut(forest: Forest) -> tuple[Strips, Stages]:
    grammar, items, n = forest.grammar, forest.items, forest.batch.longest
    positions = len(forest.batch) * n
    cuts, rule_strips = grammar.derived(_cuts)
    narrower, position = items.end - items.start - 1, items.sentence * n + items.start
    stage = 2 * take(narrower, forest.node_item) + (take(grammar.rule_arity, forest.node_rule) == 1)
    node_strips = take(rule_strips.diff(), forest.node_rule)
    sizes = stage.new_zeros(2 * n).index_add_(0, stage, node_strips).tolist()
    count = sum(sizes)
    widest_sweep = max(sizes[1::2]) * LANES.value * grammar.dtype.itemsize
    needed = forest.state_count * BYTES_PER_STATE + len(forest.edge_node) * BYTES_PER_EDGE + widest_sweep
    if needed + count * _BYTES_PER_STRIP + n * positions * _BYTES_PER_SPAN > forest.memory:
        raise over_budget(forest.memory)

    node, rank = expand(node_strips, count)
    strip = take(take(rule_strips, forest.node_rule), node) + rank
    site = take(take(forest.item_sites, forest.node_item), node) + take(take(grammar.variant, cuts[:-1]), strip)
    if grammar.is_latent:
        site, order = site.sort(stable=True)
        node, strip = take(node, order), take(strip, order)
    state = take(cuts, strip)
    place = take(forest.node_states[:-1] - take(grammar.block_start, forest.node_rule), node) + state
    site_item, _ = expand(forest.item_sites.diff(), forest.site_count)
    strips = Strips(
        node,
        state,
        place,
        take(cuts.diff(), strip),
        site,
        torch.searchsorted(site, torch.arange(forest.site_count + 1, device=site.device)),
        *_runs(take(stage * positions + take(position, forest.node_item), node), 2 * n * positions),
        *_runs(take(narrower * positions + position, site_item), n * positions),
    )
    return strips, Stages([0, *accumulate(sizes)])


class Tile(NamedTuple):
    """Some strips, one to a row."""

    strip: tl.tensor  # [ROWS, 1]
    present: tl.tensor  # [ROWS, 1] whether the row has a strip
    node: tl.tensor  # [ROWS, 1]
    site: tl.tensor  # [ROWS, 1]
    live: tl.tensor  # [ROWS, LANES] whether the lane has a state
    state: tl.tensor  # [ROWS, LANES]
    place: tl.tensor  # [ROWS, LANES]


@triton.jit
def load_tile(strips: Strips, rank: tl.tensor, end: tl.tensor) -> Tile:
    """The strips at `rank` [ROWS, 1] in `strip_order`, as far as `end`."""
    present = rank < end
    strip = tl.load(strips.strip_order + rank, present, 0)
    lane = across(LANES)
    return Tile(
        strip,
        present,
        tl.load(strips.node + strip, present, 0),
        tl.load(strips.site + strip, present, 0),
        lane < tl.load(strips.size + strip, present, 0),
        tl.load(strips.state + strip, present, 0) + lane,
        tl.load(strips.place + strip, present, 0) + lane,
    )


@triton.jit
def own_range(bounds: tl.tensor, row: tl.tensor, positions: int, SPANS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """What this program's spans cover, by one row of `span_strips` or `span_sites`."""
    first = tl.program_id(0).to(tl.int64) * SPANS
    bounds += row.to(tl.int64) * positions
    return tl.load(bounds + first), tl.load(bounds + tl.minimum(first + SPANS, positions))
