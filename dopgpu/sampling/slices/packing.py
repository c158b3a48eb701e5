"""The forest of those edges of a cut that are in a parse. A step is too short for tensor operations to find them."""

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import Forest, Items
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, routine
from dopgpu.sampling.slices.cutting import (
    CHAIN,
    EDGE_COUNT,
    END,
    FIRST_EDGE,
    ITEM,
    ITEM_COUNT,
    KEY,
    LEFT,
    RIGHT,
    RULE,
    SPAN_SHIFT,
    START,
    SYMBOL,
    Cut,
)
from dopgpu.sampling.trimming import useful_edges


@routine
def _sorted_edges(cut: Cut, order: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The cut's edges in the `order` of their items: each one's row, and the places in `order` of its three items."""
    place_of = np.full(len(order) + 1, -1)  # the last answers for no child
    for place, item in enumerate(order):
        place_of[item] = place
    edge_count = cut.sizes[EDGE_COUNT]
    row = np.empty(edge_count, np.int64)
    parent = np.empty(edge_count, np.int64)
    left = np.empty(edge_count, np.int64)
    right = np.empty(edge_count, np.int64)
    listed = 0
    for place, item in enumerate(order):
        edge = cut.items[item, FIRST_EDGE]
        while edge < edge_count and cut.edges[edge, ITEM] == item:
            row[listed] = edge
            parent[listed] = place
            left[listed] = place_of[cut.edges[edge, LEFT]]
            right[listed] = place_of[cut.edges[edge, RIGHT]]
            listed += 1
            edge += 1
    return row, parent, left, right


@routine
def _roots(cut: Cut, order: Ints) -> Ints:
    """The place in `order` of each chain's last item."""
    roots = np.empty(len(order), np.int64)
    count = 0
    for place, item in enumerate(order):
        if place + 1 == len(order) or cut.items[order[place + 1], CHAIN] != cut.items[item, CHAIN]:
            roots[count] = place
            count += 1
    return roots[:count]


@kernel
def _trim(cut: Cut, order: Ints) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """What is in a parse, with the items numbered anew in their `order`.

    These are the cut's rows of those items [I] and edges [E], the roots, and each edge's item [E] and children [2, E].
    """
    span = np.empty(len(order), np.int64)
    for place, item in enumerate(order):
        span[place] = cut.items[item, KEY] >> SPAN_SHIFT
    roots = _roots(cut, order)
    row, parent, left, right = _sorted_edges(cut, order)
    is_useful = useful_edges(span, parent, left, right, roots)

    is_kept = np.zeros(len(order), np.bool_)
    for root in roots:
        is_kept[root] = True
    edge_count = 0
    for edge in range(len(row)):
        is_kept[parent[edge]] |= is_useful[edge]
        edge_count += is_useful[edge]

    number = np.full(len(order) + 1, -1)  # the last answers for no child
    item_rows = np.empty(len(order), np.int64)
    item_count = 0
    for place, item in enumerate(order):
        if is_kept[place]:
            number[place] = item_count
            item_rows[item_count] = item
            item_count += 1
    for index, root in enumerate(roots):
        roots[index] = number[root]

    edge_rows = np.empty(edge_count, np.int64)
    edge_item = np.empty(edge_count, np.int64)
    edge_children = np.empty((2, edge_count), np.int64)
    listed = 0
    for edge in range(len(row)):
        if is_useful[edge]:
            edge_rows[listed] = row[edge]
            edge_item[listed] = number[parent[edge]]
            edge_children[0, listed] = number[left[edge]]
            edge_children[1, listed] = number[right[edge]]
            listed += 1
    return item_rows[:item_count], edge_rows, roots, edge_item, edge_children


def forest_of(grammar: Grammar, batch: Batch, cut: Cut, log_weights: Floats, memory: int) -> Forest:
    """With `log_weights` for all the edges of `cut`. Each chain's last item is its root."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(grammar.device)

    order = cut.items[: cut.sizes[ITEM_COUNT], KEY].argsort()
    item_rows, edge_rows, roots, edge_item, edge_children = _trim(cut, order)
    return Forest.of_edges(
        grammar,
        batch,
        Items(*(tensor(cut.items[:, column][item_rows]) for column in (CHAIN, START, END, SYMBOL))),
        tensor(roots),
        tensor(edge_item),
        tensor(cut.edges[:, RULE][edge_rows]),
        tensor(edge_children),
        memory,
        torch.from_numpy(log_weights[edge_rows]).to(grammar.dtype).to(grammar.device),
    )
