"""How often a unary chain repeats a label over one span, as NP over NP does.

A bracket's expected count includes such repeats. Less them, it is the probability that a tree has the bracket.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dopgpu.imports import Late
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, offsets, take, to_host
from dopgpu.runtime.arrays import Ints

if TYPE_CHECKING:
    from scipy import sparse
else:
    sparse = Late("scipy.sparse")


def _labels(forest: Forest) -> Tensor:
    """[I] -1 for a hidden item."""
    return take(forest.grammar.symbol_label, forest.items.symbol)


def _only_children(forest: Forest) -> tuple[Tensor, Tensor]:
    """[E] whether each edge is unary, and [E] its child if it is, or else any item."""
    left, right = forest.edge_children
    return (left >= 0) & (right < 0), left.clamp(min=0)


def direct_repeats(forest: Forest, posteriors: Tensor) -> Tensor:
    """[I] how often each item is expected to stand right below a node with its own label."""
    label = _labels(forest)
    is_unary, child = _only_children(forest)
    is_repeat = is_unary & (take(label, child) == take(label, forest.edge_item))
    return posteriors.new_zeros(len(label)).index_add_(0, child, posteriors * is_repeat)


@torch.no_grad()
def indirect_repeats(parsed: ParsedBatch, least: float = 0.0) -> Tensor:
    """[I] how often each item is expected to have its own label higher up its chain, with another right above it.

    Cycles through an edge whose posterior is at most `least` are overlooked. Most pruned forests have none left.
    """
    forest = parsed.forest
    repeats = parsed.edge_posteriors.new_zeros(len(forest.items.symbol))
    cell, label = _labels_on_cycles(forest, parsed.edge_posteriors, least)
    while len(cell):  # each pass follows one label in every span that has any left
        _, first = np.unique(cell, return_index=True)
        repeats += _repeats_of(parsed, parsed.index(cell[first]), parsed.index(label[first]))
        cell = np.delete(cell, first)
        label = np.delete(label, first)
    return repeats


def _labels_on_cycles(forest: Forest, posteriors: Tensor, least: float) -> tuple[Ints, Ints]:
    """The cells [X], sorted, and labels [X] from which unary edges lead through other labels back to the same."""
    label_count = len(forest.grammar.labels)
    kinds = label_count + len(forest.grammar.symbols)  # each hidden symbol counts as a label of its own
    label = _labels(forest)
    kind = torch.where(label >= 0, label, label_count + forest.items.symbol)
    bracket = forest.batch.cell(*forest.items[:3]) * kinds + kind
    is_unary, child = _only_children(forest)
    edge = (is_unary & (posteriors > least)).nonzero()[:, 0]
    (ends,) = to_host(take(bracket, torch.cat([take(forest.edge_item, edge), take(child, edge)])))

    brackets, vertex = np.unique(ends, return_inverse=True)
    links = sparse.coo_array((np.ones(len(edge)), tuple(vertex.reshape(2, -1))), shape=(len(brackets),) * 2)
    _, component = sparse.csgraph.connected_components(links, connection="strong")
    cell, kind_on_cycle = np.divmod(brackets[np.bincount(component)[component] > 1], kinds)
    is_shown = kind_on_cycle < label_count
    return cell[is_shown], kind_on_cycle[is_shown]


def _repeats_of(parsed: ParsedBatch, cells: Tensor, labels: Tensor) -> Tensor:
    """[I] the indirect repeats of `labels` [X], each in its one of `cells` [X].

    A fragment remembers what stands above a node, so they do not follow from the edges' posteriors. Instead, each item
    of these cells gets a second *layer*, which stands for the item with the label somewhere above it.
    """
    forest = parsed.forest
    items = forest.items
    cell = forest.batch.cell(*items[:3])
    followed = take(cell.new_full((forest.batch.cell_count,), -1).index_copy_(0, cells, labels), cell)
    is_layered = followed >= 0
    has_label = is_layered & (_labels(forest) == followed)
    layer_counts = 1 + is_layered.long()
    origin, layer = expand(layer_counts)
    first_layer = torch.nn.functional.pad(offsets(layer_counts)[:-1], (0, 1), value=-1)  # the last answers for -1

    # The other sentences lose their edges, so that they cost nothing.
    is_concerned = torch.isin(items.sentence, items.sentence[is_layered])
    item_edges = take(forest.bundle_edges, forest.item_bundles)
    item, rank = expand(take(item_edges.diff() * is_concerned, origin))
    parent = take(origin, item)
    edge = take(item_edges, parent) + rank
    is_unary, child = (take(column, edge) for column in _only_children(forest))
    is_below_label = is_unary & (take(layer, item).bool() | take(has_label, parent))
    children = first_layer[forest.edge_children[:, edge]]
    children[0] += is_below_label
    layered = forest.layered(origin, take(first_layer, forest.roots), item, edge, children)
    posteriors = parsed.engine.inside(layered).edge_posteriors()
    is_repeat = is_below_label & take(has_label, child) & ~take(has_label, parent)
    return posteriors.new_zeros(len(cell)).index_add_(0, child, posteriors * is_repeat)
