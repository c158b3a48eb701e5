"""The anchored rules that known trees may use, found in time about linear in their size.

It is CKY over only the spans that cross no node of the tree, with only hidden symbols and the labels that the tree has
there. The order of a unary chain is not heeded, so a few rules may be too many.
"""

from typing import NamedTuple

import numpy as np
import torch

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules
from dopgpu.kernels.segments import to_device, to_host
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel, routine, subroutine

_NO_ITEM = -1


class Outline(NamedTuple):
    """B trees with V nodes that show, and P = words + B places before, between and after their words."""

    first_cell: Ints  # [B + 1] as in `Batch.cell`
    first_place: Ints  # [B + 1]
    node_cell: Ints  # [V] sorted; the nodes of one span go from the bottom of its chain to the top
    node_label: Ints  # [V]
    # [P] the narrowest node with words on both sides of the place. A span crosses no node if it ends within the one
    # around its start, and starts within the one around its end.
    around_start: Ints
    around_end: Ints


@kernel
def surround(first_place: Ints, sentence: Ints, start: Ints, end: Ints) -> tuple[Ints, Ints]:
    """`around_start` and `around_end`, from nodes [V] in preorder."""
    around_start = np.zeros(first_place[-1], np.int64)
    around_end = np.full(first_place[-1], first_place[-1])
    for node in range(len(start)):
        for place in range(start[node] + 1, end[node]):
            around_start[first_place[sentence[node]] + place] = start[node]
            around_end[first_place[sentence[node]] + place] = end[node]
    return around_start, around_end


class _Rules(NamedTuple):
    parent: Ints  # [R]
    label: Ints  # [R] of the parent; -1 if it is hidden
    by_children: Ints  # [R] the rules in the order of their left child, and then of their right
    right: Ints  # [R] in that order, the right child or -1
    first_by_left: Ints  # [symbols + 1] where each left child's rules start in that order


@structural
def _rules(grammar: Grammar) -> _Rules:
    host = grammar.host_structure
    parent = host.rule_parent.numpy()
    left, right = host.rule_children.numpy()
    order = np.lexsort((right, left))
    first = left[order].searchsorted(np.arange(len(grammar.symbols) + 1))
    return _Rules(parent, host.symbol_label.numpy()[parent], order, right[order], first)


@subroutine
def _with_children(rules: _Rules, left: int, right: int) -> range:
    """The places in `by_children` of the rules over these symbols. `right` is -1 for unary rules."""
    first = rules.first_by_left[left]
    end = rules.first_by_left[left + 1]
    high = end
    while first < high:
        middle = (first + high) >> 1
        if rules.right[middle] < right:
            first = middle + 1
        else:
            high = middle
    while high < end and rules.right[high] == right:
        high += 1
    return range(first, high)


@subroutine
def _fits(label: int, outline: Outline, first_node: int, last_node: int) -> bool:
    for node in range(first_node, last_node):
        if outline.node_label[node] == label:
            return True
    return label < 0


@routine
def _recognized(rules: _Rules, outline: Outline, sentence: int, leaves: Ints, item_of: Ints) -> tuple[list, list]:
    """The symbol of each item, and the edges as (item, left, right, start, split, end, rule), narrow ones first.

    `leaves` [2, F] are the sentence's positions and lexical rules. `item_of` [symbols] is room that holds no item.
    """
    first_place = outline.first_place[sentence]
    n = outline.first_place[sentence + 1] - first_place - 1
    first_item = np.zeros((n + 1, n + 1), np.int64)  # by start and end
    last_item = np.zeros((n + 1, n + 1), np.int64)
    symbols = [0][:0]
    edges = [(0, 0, 0, 0, 0, 0, 0)][:0]
    found = [(0, 0, 0, 0)][:0]  # the rule, the children and the split of the edges that one span may get
    node = np.searchsorted(outline.node_cell, outline.first_cell[sentence])
    leaf = 0
    for width in range(1, n + 1):
        for start in range(n - width + 1):
            end = start + width
            if outline.around_end[first_place + start] < end or outline.around_start[first_place + end] > start:
                continue
            cell = outline.first_cell[sentence] + (width - 1) * n + start
            lowest = node
            while node < len(outline.node_cell) and outline.node_cell[node] == cell:
                node += 1

            while width == 1 and leaf < leaves.shape[1] and leaves[0, leaf] == start:
                found.append((leaves[1, leaf], _NO_ITEM, _NO_ITEM, end))
                leaf += 1
            for split in range(start + 1, end):
                for right in range(first_item[split, end], last_item[split, end]):
                    for left in range(first_item[start, split], last_item[start, split]):
                        for at in _with_children(rules, symbols[left], symbols[right]):
                            found.append((rules.by_children[at], left, right, split))

            first_item[start, end] = len(symbols)
            while found:
                rule, left, right, split = found.pop()
                parent = rules.parent[rule]
                if not _fits(rules.label[rule], outline, lowest, node):
                    continue
                if item_of[parent] == _NO_ITEM:
                    item_of[parent] = len(symbols)
                    symbols.append(parent)
                    for at in _with_children(rules, parent, np.int64(-1)):
                        found.append((rules.by_children[at], item_of[parent], _NO_ITEM, end))
                edges.append((item_of[parent], left, right, start, split, end, rule))
            last_item[start, end] = len(symbols)
            for item in range(first_item[start, end], len(symbols)):
                item_of[symbols[item]] = _NO_ITEM
    return symbols, edges


@kernel
def _useful(rules: _Rules, outline: Outline, start_symbol: Ints, first_leaf: Ints, leaves: Ints) -> Ints:
    """[5, E] the columns of `AnchoredRules`, in any order, of the edges that lead from a root down to the words."""
    item_of = np.full(len(rules.first_by_left), _NO_ITEM)
    kept = [(0, 0, 0, 0, 0)][:0]
    for sentence in range(len(start_symbol)):
        own_leaves = leaves[:, first_leaf[sentence] : first_leaf[sentence + 1]]
        symbols, edges = _recognized(rules, outline, sentence, own_leaves, item_of)
        n = outline.first_place[sentence + 1] - outline.first_place[sentence] - 1
        reached = np.zeros(len(symbols) + 1, np.bool_)  # the last answers for `_NO_ITEM`
        is_kept = np.zeros(len(edges), np.bool_)
        before = -1
        while len(kept) > before:  # the unary edges of a span are in no order
            before = len(kept)
            for edge in range(len(edges) - 1, -1, -1):
                item, left, right, start, split, end, rule = edges[edge]
                is_root = end - start == n and symbols[item] == start_symbol[sentence]
                if (is_root or reached[item]) and not is_kept[edge]:
                    is_kept[edge] = True
                    reached[left] = True
                    reached[right] = True
                    kept.append((sentence, start, split, end, rule))
    columns = np.empty((5, len(kept)), np.int64)
    for edge, values in enumerate(kept):
        for row in range(len(values)):
            columns[row, edge] = values[row]
    return columns


def rules_of(grammar: Grammar, batch: Batch, outline: Outline) -> AnchoredRules:
    leaf_columns = torch.stack([batch.leaf_sentence, batch.leaf_position, batch.leaf_rule])
    leaves, start_symbol = to_host(leaf_columns, batch.start_symbol)
    first_leaf = leaves[0].searchsorted(np.arange(len(batch) + 1))
    columns = _useful(grammar.derived(_rules), outline, start_symbol, first_leaf, leaves[1:])
    sentence, start, split, end, rule = columns
    n = batch.longest
    cell = (sentence * (n + 1) + end - start) * n + start
    order = np.lexsort((rule * (n + 1) + split, cell))
    return AnchoredRules(*to_device(torch.from_numpy(columns.take(order, 1)), grammar.device))
