"""The distinct anchored subtrees of some trees, and their forest: on a CPU by a hash table, and on a GPU by sorting.

Both take the columns of `TreeArrays`. They give the sentence, start, end, rule and two children [6, D] of the
subtrees, which are in the order of items and each after its children, and the subtree that is each tree [T].
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import Forest, Items, check_size
from dopgpu.kernels.randomness import GOLDEN, POSITION_BITS, mix, mixed
from dopgpu.kernels.segments import group, offsets, take
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel

_SIZE_BITS = 20  # of a subtree's number of nodes


@kernel
def hashed(
    arity: Ints, length: Ints, sentence: Ints, tree: Ints, rule: Ints, start: Ints, end: Ints
) -> tuple[Ints, Ints]:
    first_cell = np.zeros(len(length) + 1, np.int64)
    mask = 1
    for index in range(len(length)):
        first_cell[index + 1] = first_cell[index] + length[index] * length[index]
    while mask < 2 * len(rule):
        mask = 2 * mask + 1
    slots = np.zeros(mask + 1, np.int64)
    place = np.zeros(first_cell[-1] + 1, np.int64)
    found = np.empty((len(rule) + 1, 5), np.int64)  # from 1 on: the cell, rule and children, and a node
    stack = np.empty(len(rule), np.int64)
    height = 0
    count = 0
    for node in range(len(rule) - 1, -1, -1):  # which leaves the whole trees on the stack
        own = sentence[tree[node]]
        children = arity[rule[node]]
        cell = first_cell[own] + (end[node] - start[node] - 1) * length[own] + start[node]
        left = stack[height - 1] if children else 0
        right = stack[height - 2] if children == 2 else 0
        slot = np.int64(mixed(np.uint64((left or cell) << 24 ^ right << 44 ^ rule[node]))) & mask
        while slots[slot]:
            row = found[slots[slot]]
            if row[0] == cell and row[1] == rule[node] and row[2] == left and row[3] == right:
                break
            slot = slot + 1 & mask
        if not slots[slot]:
            slots[slot] = count = count + 1
            row = found[count]
            row[0] = cell
            row[1] = rule[node]
            row[2] = left
            row[3] = right
            row[4] = node
            place[cell + 1] += 1
        stack[height - children] = slots[slot]
        height = height - children + 1

    for cell in range(1, len(place)):
        place[cell] += place[cell - 1]
    rows = np.empty((6, count), np.int64)
    roots = np.empty(height, np.int64)
    number = slots
    number[0] = -1
    for index in range(1, count + 1):
        row = found[index]
        number[index] = at = place[row[0]]
        place[row[0]] += 1
        rows[0, at] = sentence[tree[row[4]]]
        rows[1, at] = start[row[4]]
        rows[2, at] = end[row[4]]
        rows[3, at] = row[1]
        rows[4, at] = number[row[2]]
        rows[5, at] = number[row[3]]
    for index in range(height):
        roots[index] = number[stack[height - 1 - index]]
    return rows, roots


def by_hashing(grammar: Grammar, batch: Batch, *columns: Tensor) -> tuple[Tensor, Tensor]:
    arrays = (np.ascontiguousarray(each.numpy()) for each in (grammar.rule_arity, batch.length, *columns))
    rows, roots = hashed(*arrays)
    return torch.from_numpy(rows), torch.from_numpy(roots)


def following(tree: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """[V] the node that follows each one's subtree."""
    origin = tree << POSITION_BITS
    return torch.searchsorted(origin + start, origin + end)


def by_sorting(grammar: Grammar, batch: Batch, *columns: Tensor) -> tuple[Tensor, Tensor]:
    sentence, tree, rule, start, end = columns
    after = following(tree, start, end)
    here = torch.arange(len(rule), device=rule.device)
    # A subtree's size does not depend on its context, and tells apart the nodes of a unary chain.
    own = take(sentence, tree)
    place = (batch.cell(own, start, end) << _SIZE_BITS) + after - here
    running = offsets(mix(place * GOLDEN + rule))
    order, opens = group(place, take(running, after) - running[:-1])
    number = torch.empty_like(order).scatter_(0, order, opens.cumsum(0) - 1)
    arity = take(grammar.rule_arity, rule)
    next_one = after.roll(-1).clamp_(max=len(rule) - 1)
    children = (number.roll(-1).masked_fill_(arity < 1, -1), take(number, next_one).masked_fill_(arity < 2, -1))
    rows = torch.stack([own, start, end, rule, *children]).index_select(1, order[opens])
    return rows, take(number, torch.searchsorted(tree, here[: len(sentence)]))


def room(grammar: Grammar) -> Tensor:
    """[3, R] the sites, the entries of the bundle table and the states of an item that has just this rule."""
    by_symbol = (grammar.variants, grammar.rules_of_symbol)
    return torch.stack([*(take(each, grammar.rule_parent) for each in by_symbol), grammar.block_size])


def forest(grammar: Grammar, batch: Batch, rows: Tensor, roots: Tensor, memory: int) -> Forest:
    """Each subtree is one item, one bundle and one edge."""
    sentence, start, end, rule, _, _ = rows.unbind()
    sums = pad(grammar.derived(room).index_select(1, rule).cumsum(1), (1, 0))
    sites, table, states = sums[:, -1].tolist()
    check_size(len(rule), states, sites, memory)
    bounds = torch.arange(len(rule) + 1, device=grammar.device)
    each = bounds[:-1]
    (item_sites, item_rules, bundle_states) = sums.unbind()
    return Forest(
        grammar=grammar,
        batch=batch,
        items=Items(sentence, start, end, take(grammar.rule_parent, rule)),
        roots=roots,
        item_bundles=bounds,
        item_sites=item_sites,
        item_rules=item_rules,
        bundle_item=each,
        bundle_rule=rule,
        bundle_edges=bounds,
        bundle_states=bundle_states,
        edge_bundle=each,
        edge_children=rows[4:],
        edge_log_weight=None,
        state_count=states,
        site_count=sites,
        table_size=table,
        memory=memory,
    )
