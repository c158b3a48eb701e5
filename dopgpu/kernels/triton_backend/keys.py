"""The hashes of `randomness` within a kernel: the keys that name trees, and the counters of random numbers."""

from __future__ import annotations

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from dopgpu.kernels import randomness
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.triton_backend.launch import kernel, launch, launching
from dopgpu.kernels.triton_backend.layout import CHILD_ITEM, TILE, Layout, edge_row

_FIRST_MULTIPLIER = tl.constexpr(randomness.FIRST_MULTIPLIER)
_SECOND_MULTIPLIER = tl.constexpr(randomness.SECOND_MULTIPLIER)
_GOLDEN = tl.constexpr(randomness.GOLDEN)
_POSITION_BITS = tl.constexpr(randomness.POSITION_BITS)


@triton.jit
def mix(value: tl.tensor) -> tl.tensor:
    """`randomness.mix`. The masks clear the sign that a shift drags in."""
    value = (value ^ ((value >> 30) & (2**34 - 1))) * _FIRST_MULTIPLIER
    value = (value ^ ((value >> 27) & (2**37 - 1))) * _SECOND_MULTIPLIER
    return value ^ ((value >> 31) & (2**33 - 1))


@triton.jit
def _edge_key(rule: tl.tensor, start: tl.tensor, split: tl.tensor, end: tl.tensor) -> tl.tensor:
    """`randomness.edge_key`."""
    code = (rule << _POSITION_BITS) + start
    code = (code << _POSITION_BITS) + split
    code = (code << _POSITION_BITS) + end
    return mix(code * _GOLDEN)


@kernel
def list_keys(
    starts: tl.tensor,  # these seven are as in `Forest`
    ends: tl.tensor,
    item_bundles: tl.tensor,
    bundle_item: tl.tensor,
    bundle_rule: tl.tensor,
    bundle_edges: tl.tensor,
    edge_bundle: tl.tensor,
    edges: tl.tensor,
    item_key: tl.tensor,  # these three are as in `Keys`
    word_key: tl.tensor,
    edge_key: tl.tensor,
    item_count: int,
    edge_count: int,
) -> None:
    """A lane takes one item and one edge. This is one launch in place of some fifty of torch's."""
    item = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    live = item < item_count
    start = tl.load(starts + item, live, 0)
    end = tl.load(ends + item, live, 0)
    tl.store(item_key + item, mix(((start << _POSITION_BITS) + end) * _GOLDEN) | 1, live)
    bundle = tl.load(item_bundles + item, live, 0)
    first_edge = tl.load(bundle_edges + bundle)
    end_edge = tl.load(bundle_edges + tl.load(item_bundles + item + 1, live, 0))
    is_word = tl.load(edge_row(edges, first_edge) + CHILD_ITEM, end_edge - first_edge == 1, 0) < 0
    key = _edge_key(tl.load(bundle_rule + bundle, is_word, 0), start, end, end)
    tl.store(word_key + item, tl.where(is_word, key, 0), live)

    edge = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    live = edge < edge_count
    bundle = tl.load(edge_bundle + edge, live, 0)
    right = tl.load(edge_row(edges, edge) + CHILD_ITEM + 1, live, -1)
    parent = tl.load(bundle_item + bundle, live, 0)
    start = tl.load(starts + parent)
    end = tl.load(ends + parent)
    split = tl.where(right >= 0, tl.load(starts + right, right >= 0, 0), end)
    tl.store(edge_key + edge, _edge_key(tl.load(bundle_rule + bundle, live, 0), start, split, end), live)


class Keys(NamedTuple):
    item: Tensor  # [I] as `Forest.item_key`
    word: Tensor  # [I] the key of an item's edge if it has only a lexical one, and else 0
    edge: Tensor  # [E] as `Forest.edge_key`

    @staticmethod
    def of(forest: Forest, layout: Layout) -> Keys:
        items = forest.items
        item_count = len(items.symbol)
        edge_count = len(forest.edge_bundle)
        keys = Keys(*(items.symbol.new_empty(count) for count in (item_count, item_count, edge_count)))
        bundles = (forest.item_bundles, forest.bundle_item, forest.bundle_rule, forest.bundle_edges, forest.edge_bundle)
        given = (each.contiguous() for each in (items.start, items.end, *bundles))
        grid = (triton.cdiv(max(item_count, edge_count), TILE.value),)
        with launching(layout.edges):
            launch(list_keys, grid, *given, layout.edges, *keys, item_count, edge_count)
        return keys
