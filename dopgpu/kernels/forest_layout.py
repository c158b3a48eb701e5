"""Laying out a forest: grouping its edges into bundles, and giving every state and site a place.

Whoever makes a forest lists only its items and edges, and `Forest.of_edges` does the rest here. A CPU does it in one
compiled loop, and a GPU by tensor operations.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.segments import offsets, run_starts, take
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import kernel


class Layout(NamedTuple):
    """The fields mean what they mean in `Forest`."""

    item_bundles: Tensor
    item_sites: Tensor
    item_rules: Tensor
    bundle_item: Tensor
    bundle_rule: Tensor
    bundle_edges: Tensor
    bundle_states: Tensor
    edge_bundle: Tensor
    state_count: int
    site_count: int
    table_size: int


def layout_on_device(grammar: Grammar, item_symbol: Tensor, edge_item: Tensor, edge_rule: Tensor) -> Layout:
    """Of items [I], and of edges [E] that are sorted by item and rule. It reads from the device once."""
    item_sites = offsets(take(grammar.variants, item_symbol))
    item_rules = offsets(take(grammar.rules_of_symbol, item_symbol))
    opens_bundle = run_starts(edge_item, edge_rule)
    new_states = take(grammar.block_size, edge_rule) * opens_bundle
    totals = torch.stack([opens_bundle.sum(), new_states.sum(), item_sites[-1], item_rules[-1]])
    bundle_count, state_count, site_count, table_size = totals.tolist()

    item_count = len(item_symbol)
    numbers = torch.arange(max(bundle_count, item_count) + 1, device=grammar.device)
    edge_bundle = opens_bundle.cumsum(0).sub_(1)
    bundle_edges = torch.searchsorted(edge_bundle, numbers[: bundle_count + 1])
    first_edge = bundle_edges[:-1]
    bundle_item = take(edge_item, first_edge)
    bundle_rule = take(edge_rule, first_edge)
    return Layout(
        item_bundles=torch.searchsorted(bundle_item, numbers[: item_count + 1]),
        item_sites=item_sites,
        item_rules=item_rules,
        bundle_item=bundle_item,
        bundle_rule=bundle_rule,
        bundle_edges=bundle_edges,
        bundle_states=offsets(take(grammar.block_size, bundle_rule)),
        edge_bundle=edge_bundle,
        state_count=state_count,
        site_count=site_count,
        table_size=table_size,
    )


class _Sizes(NamedTuple):
    variants: Ints  # [L]
    rules_of_symbol: Ints  # [L]
    block_size: Ints  # [R]


@structural
def _sizes(grammar: Grammar) -> _Sizes:
    return _Sizes(*(getattr(grammar, name).contiguous().numpy() for name in _Sizes._fields))


def layout_on_host(grammar: Grammar, item_symbol: Tensor, edge_item: Tensor, edge_rule: Tensor) -> Layout:
    """The same as `layout_on_device`, whose dozens of operations would cost a CPU more than a small forest's parse."""
    given = (column.contiguous().numpy() for column in (item_symbol, edge_item, edge_rule))
    edge_bundle = recycled(len(edge_item), np.int64)
    bundle_edges = recycled(len(edge_item) + 1, np.int64)
    arrays, totals = _lay_out(grammar.derived(_sizes), *given, edge_bundle, bundle_edges)
    return Layout._make([*map(torch.from_numpy, arrays), *totals])


@kernel
def _lay_out(
    sizes: _Sizes, item_symbol: Ints, edge_item: Ints, edge_rule: Ints, edge_bundle: Ints, bundle_edges: Ints
) -> tuple[tuple[Ints, ...], tuple[int, int, int]]:
    """The arrays and the totals of a `Layout`. `edge_bundle` [E] and `bundle_edges` [E + 1] are room to fill."""
    bundle_count = 0
    last_item = -1
    last_rule = -1
    for edge in range(len(edge_item)):
        # This is overwritten unless the edge opens a bundle, which is cheaper than a branch.
        bundle_edges[bundle_count] = edge
        bundle_count += (edge_item[edge] != last_item) | (edge_rule[edge] != last_rule)
        edge_bundle[edge] = bundle_count - 1
        last_item = edge_item[edge]
        last_rule = edge_rule[edge]
    bundle_edges[bundle_count] = len(edge_item)

    item_bundles = np.zeros(len(item_symbol) + 1, np.int64)
    bundle_item = np.empty(bundle_count, np.int64)
    bundle_rule = np.empty(bundle_count, np.int64)
    bundle_states = np.empty(bundle_count + 1, np.int64)
    bundle_states[0] = 0
    for bundle in range(bundle_count):
        item = edge_item[bundle_edges[bundle]]
        rule = edge_rule[bundle_edges[bundle]]
        bundle_item[bundle] = item
        bundle_rule[bundle] = rule
        bundle_states[bundle + 1] = bundle_states[bundle] + sizes.block_size[rule]
        item_bundles[item + 1] = bundle + 1

    item_sites = np.zeros(len(item_symbol) + 1, np.int64)
    item_rules = np.zeros(len(item_symbol) + 1, np.int64)
    for item, symbol in enumerate(item_symbol):
        item_sites[item + 1] = item_sites[item] + sizes.variants[symbol]
        item_rules[item + 1] = item_rules[item] + sizes.rules_of_symbol[symbol]
        item_bundles[item + 1] = max(item_bundles[item], item_bundles[item + 1])  # for an item without a bundle

    arrays = (
        item_bundles,
        item_sites,
        item_rules,
        bundle_item,
        bundle_rule,
        bundle_edges[: bundle_count + 1],
        bundle_states,
        edge_bundle,
    )
    return arrays, (bundle_states[-1], item_sites[-1], item_rules[-1])
