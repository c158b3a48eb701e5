"""The forest of those edges of a cut that are in a parse. A step is too short for tensor operations to make it."""

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import Forest, Items, check_size
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel
from dopgpu.sampling.slices.cutting import CHAIN, FIRST_EDGE, ITEM, KEY, LEFT, RIGHT, RULE, SPAN_SHIFT, SYMBOL, Cut
from dopgpu.sampling.slices.guide import Rules, host_rules
from dopgpu.sampling.trimming import useful_edges


@kernel
def _columns(rules: Rules, cut: Cut, order: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Rows for the items [7, I + 1], the bundles [4, M + 1] and the edges [4, E], and the roots."""
    span = np.empty(len(order), np.int64)
    number = np.empty(len(order) + 1, np.int64)
    roots = [0][:0]
    number[-1] = -1  # answers for no child
    for place, item in enumerate(order):
        span[place] = cut.items[item, KEY] >> SPAN_SHIFT
        number[item] = place
        if place + 1 == len(order) or cut.items[order[place + 1], CHAIN] != cut.items[item, CHAIN]:
            roots.append(place)
    every = np.empty((4, cut.sizes[1]), np.int64)
    count = 0
    for place, item in enumerate(order):
        for edge in range(cut.items[item, FIRST_EDGE], cut.sizes[1]):
            if cut.edges[edge, ITEM] != item:
                break
            left = number[cut.edges[edge, LEFT]]
            right = number[cut.edges[edge, RIGHT]]
            every[0, count] = place
            every[1, count] = left
            every[2, count] = right
            every[3, count] = edge
            count += 1
    useful = useful_edges(span, every[0], every[1], every[2], np.array(roots))

    number[:-1], bundle_count, edge_count, last = 0, 0, 0, (-1, -1)  # from here on, it is by place
    for root in roots:
        number[root] = 1
    for index in range(count):
        if useful[index]:
            bundle = every[0, index], cut.edges[every[3, index], RULE]
            number[bundle[0]] = 1
            bundle_count = bundle_count + (bundle != last)
            edge_count = edge_count + 1
            last = bundle
    items = np.zeros((7, number.sum() + 2), np.int64)
    bundles = np.zeros((4, bundle_count + 1), np.int64)
    kept = 0
    for place, item in enumerate(order):
        if number[place]:
            number[place] = kept
            symbol = cut.items[item, SYMBOL]
            for column in range(CHAIN, SYMBOL + 1):
                items[column, kept] = cut.items[item, column]
            items[5, kept + 1] = items[5, kept] + rules.variants[symbol]
            items[6, kept + 1] = items[6, kept] + rules.symbol_rules[symbol + 1] - rules.symbol_rules[symbol]
            kept += 1
    edges = np.empty((4, edge_count), np.int64)
    bundle_count = 0
    edge_count = 0
    for index in range(count):
        if useful[index]:
            item = number[every[0, index]]
            rule = cut.edges[every[3, index], RULE]
            if not bundle_count or bundles[0, bundle_count - 1] != item or bundles[1, bundle_count - 1] != rule:
                bundles[0, bundle_count] = item
                bundles[1, bundle_count] = rule
                bundles[3, bundle_count + 1] = bundles[3, bundle_count] + rules.block_size[rule]
                bundle_count += 1
            edges[0, edge_count] = bundle_count - 1
            edges[3, edge_count] = every[3, index]
            edges[1, edge_count] = number[every[1, index]]
            edges[2, edge_count] = number[every[2, index]]
            edge_count += 1
            items[4, item + 1] = bundle_count
            bundles[2, bundle_count] = edge_count
    for item in range(kept):
        items[4, item + 1] = max(items[4, item], items[4, item + 1])
    for index, root in enumerate(roots):
        roots[index] = number[root]
    return items, bundles, edges, np.array(roots)


def forest_of(grammar: Grammar, batch: Batch, cut: Cut, log_weights: Floats, memory: int) -> Forest:
    """With `log_weights` for all the edges of `cut`. Each chain's last item is its root."""
    items, bundles, edges, roots = _columns(grammar.derived(host_rules), cut, cut.items[: cut.sizes[0], KEY].argsort())
    states = int(bundles[3, -1])
    sites = int(items[5, -1])
    table = int(items[6, -1])
    device = grammar.device
    check_size(edges.shape[1], states, sites, memory)

    def tensor(array: Ints) -> Tensor:
        return torch.from_numpy(array).to(device)

    columns = map(tensor, (roots, *items[4:], *bundles[:2, :-1], *bundles[2:], edges[0], edges[1:3]))
    weights = torch.from_numpy(log_weights[edges[3]]).to(grammar.dtype).to(device)
    fields = (grammar, batch, Items(*map(tensor, items[:4, :-1])), *columns, weights, states, sites, table, memory)
    return Forest(*fields)  # type: ignore[arg-type]
