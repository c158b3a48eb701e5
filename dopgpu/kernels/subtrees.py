"""The distinct anchored subtrees of some trees, and their forest: on a CPU by a hash table, and on a GPU by sorting.

Both take the columns of `TreeArrays`. They give the sentence, start, end, rule and two children [6, D] of the
subtrees, which are in the order of items and each after its children, and the subtree that is each tree [T].
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import Forest, Items
from dopgpu.kernels.randomness import GOLDEN, POSITION_BITS, mix, mixed
from dopgpu.kernels.segments import group, offsets, take
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel, routine

_SIZE_BITS = 20  # of a subtree's number of nodes

# The rows of what both give.
_SENTENCE, _START, _END, _RULE, _LEFT, _RIGHT = range(6)

# A distinct subtree. Its children are subtrees too, and `node` is one of the nodes at which it stands.
_SUBTREE = np.dtype([(name, "i8") for name in ("cell", "rule", "left", "right", "node")])
_NO_SUBTREE = 0  # in a free slot of the hash table, and for a child that a rule lacks


@routine
def _distinct(
    arity: Ints, length: Ints, sentence: Ints, tree: Ints, rule: Ints, start: Ints, end: Ints
) -> tuple[NDArray, Ints, int]:
    """The subtrees from 1 on, each after its children; the whole trees, last first; and the number of cells."""
    first_cell = np.zeros(len(length) + 1, np.int64)
    for index in range(len(length)):
        first_cell[index + 1] = first_cell[index] + length[index] * length[index]
    slot_count = 2
    while slot_count <= 2 * len(rule):
        slot_count *= 2
    slots = np.zeros(slot_count, np.int64)
    found = np.empty(len(rule) + 1, _SUBTREE)
    count = 0
    # In reverse preorder, a node finds its left child on top of the stack, and its right child below that.
    stack = np.empty(len(rule), np.int64)
    height = 0
    for node in range(len(rule) - 1, -1, -1):
        own = sentence[tree[node]]
        cell = first_cell[own] + (end[node] - start[node] - 1) * length[own] + start[node]
        children = arity[rule[node]]
        left = stack[height - 1] if children >= 1 else _NO_SUBTREE
        right = stack[height - 2] if children == 2 else _NO_SUBTREE
        code = ((left or cell) << 24) ^ (right << 44) ^ rule[node]
        slot = np.int64(mixed(np.uint64(code)) & np.uint64(slot_count - 1))
        while slots[slot] != _NO_SUBTREE:
            other = found[slots[slot]]
            if (other["cell"], other["rule"], other["left"], other["right"]) == (cell, rule[node], left, right):
                break
            slot = (slot + 1) & (slot_count - 1)
        if slots[slot] == _NO_SUBTREE:
            count += 1
            slots[slot] = count
            new = found[count]
            new["cell"] = cell
            new["rule"] = rule[node]
            new["left"] = left
            new["right"] = right
            new["node"] = node
        height -= children
        stack[height] = slots[slot]
        height += 1
    return found[: count + 1], stack[:height], first_cell[-1]


@kernel
def _hashed(
    arity: Ints, length: Ints, sentence: Ints, tree: Ints, rule: Ints, start: Ints, end: Ints
) -> tuple[Ints, Ints]:
    found, whole_trees, cell_count = _distinct(arity, length, sentence, tree, rule, start, end)
    # A counting sort by cell. It is stable, so a unary rule stays after its child.
    next_place = np.zeros(cell_count + 1, np.int64)
    for index in range(1, len(found)):
        next_place[found[index]["cell"] + 1] += 1
    for cell in range(cell_count):
        next_place[cell + 1] += next_place[cell]
    rows = np.empty((6, len(found) - 1), np.int64)
    place_of = np.empty(len(found), np.int64)
    place_of[_NO_SUBTREE] = -1
    for index in range(1, len(found)):
        subtree = found[index]
        place = next_place[subtree["cell"]]
        next_place[subtree["cell"]] += 1
        place_of[index] = place
        rows[_SENTENCE, place] = sentence[tree[subtree["node"]]]
        rows[_START, place] = start[subtree["node"]]
        rows[_END, place] = end[subtree["node"]]
        rows[_RULE, place] = subtree["rule"]
        rows[_LEFT, place] = place_of[subtree["left"]]
        rows[_RIGHT, place] = place_of[subtree["right"]]
    roots = np.empty(len(whole_trees), np.int64)
    for index in range(len(roots)):
        roots[index] = place_of[whole_trees[-1 - index]]
    return rows, roots


def by_hashing(grammar: Grammar, batch: Batch, *columns: Tensor) -> tuple[Tensor, Tensor]:
    arrays = (np.ascontiguousarray(each.numpy()) for each in (grammar.rule_arity, batch.length, *columns))
    rows, roots = _hashed(*arrays)
    return torch.from_numpy(rows), torch.from_numpy(roots)


def following(tree: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """[V] the node that follows each one's subtree."""
    origin = tree << POSITION_BITS
    return torch.searchsorted(origin + start, origin + end)


def by_sorting(grammar: Grammar, batch: Batch, *columns: Tensor) -> tuple[Tensor, Tensor]:
    sentence, tree, rule, start, end = columns
    after = following(tree, start, end)
    node = torch.arange(len(rule), device=rule.device)
    node_sentence = take(sentence, tree)
    # A subtree's size does not depend on its context, and tells apart the nodes of a unary chain.
    place = (batch.cell(node_sentence, start, end) << _SIZE_BITS) + after - node
    # A subtree's nodes lie together, so the sum of their hashes is a difference of running sums.
    running = offsets(mix(place * GOLDEN + rule))
    order, opens = group(place, take(running, after) - running[:-1])
    subtree = torch.empty_like(order).scatter_(0, order, opens.cumsum(0) - 1)

    arity = take(grammar.rule_arity, rule)
    after_left = after.roll(-1).clamp_(max=len(rule) - 1)
    left = subtree.roll(-1).masked_fill_(arity < 1, -1)
    right = take(subtree, after_left).masked_fill_(arity < 2, -1)
    rows = torch.stack([node_sentence, start, end, rule, left, right]).index_select(1, order[opens])
    first_node = torch.searchsorted(tree, node[: len(sentence)])
    return rows, take(subtree, first_node)


def forest(grammar: Grammar, batch: Batch, rows: Tensor, roots: Tensor, memory: int) -> Forest:
    """Each subtree is one item with one edge."""
    sentence, start, end, rule, _, _ = rows.unbind()
    items = Items(sentence, start, end, take(grammar.rule_parent, rule))
    edge_item = torch.arange(len(rule), device=grammar.device)
    return Forest.of_edges(grammar, batch, items, roots, edge_item, rule, rows[_LEFT:], memory)
