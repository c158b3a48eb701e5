"""`Forest.of_rules` in a few passes, where the tensor operations take dozens."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest, Items, check_size
from dopgpu.kernels.numba_backend.lanes import bit_count, lowest_bit
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import kernel, subroutine


class _Marks(NamedTuple):
    """A bit for each item, 64 symbols to a word. An item's number is that of the bits before it."""

    first_cell: Ints  # [B]
    lengths: Ints  # [B]
    cell_words: int
    bits: Ints  # [cells * cell_words]
    before: Ints  # the same, once all bits are set


class _Child(NamedTuple):
    """Its word is `origin + step * split`."""

    symbol: int
    origin: np.int64
    step: int


@subroutine
def _child_item(marks: _Marks, child: _Child, split: int) -> int:
    return _number(marks, np.uint64(child.origin + child.step * split), child.symbol) if child.symbol >= 0 else -1


@subroutine
def _word(marks: _Marks, sentence: int, symbol: int, start: int, end: int) -> np.uint64:
    cell = marks.first_cell[np.uint64(sentence)] + (end - start - 1) * marks.lengths[np.uint64(sentence)] + start
    return np.uint64(cell * marks.cell_words + (symbol >> 6))


@subroutine
def _children(marks: _Marks, sentence: int, start: int, end: int, left: int, right: int) -> tuple[_Child, _Child]:
    wider = marks.lengths[np.uint64(sentence)] * marks.cell_words
    return (
        _Child(left, np.int64(_word(marks, sentence, left, start, 0)), wider),
        _Child(right, np.int64(_word(marks, sentence, right, 0, end)), marks.cell_words - wider),
    )


@subroutine
def _number(marks: _Marks, word: np.uint64, symbol: int) -> int:
    return marks.before[word] + bit_count(marks.bits[word] & (1 << (symbol & 63)) - 1)


@kernel
def _mention(rules: Any, parent: Ints, children: Ints, marks: _Marks, node_edges: Ints) -> int:
    """Set the bits of all items, and list the first edge of each node; the number of nodes."""
    nodes, previous = np.uint64(0), -1
    for edge in range(len(rules.rule)):
        code = (rules.sentence[edge] << 24) + (rules.start[edge] << 12) + rules.end[edge]
        node_edges[nodes] = edge
        nodes += np.uint64((code != previous) | (rules.rule[edge] != rules.rule[np.uint64(max(edge - 1, 0))]))
        previous = code
    node_edges[nodes] = len(rules.rule)
    for node in range(np.int64(nodes)):
        first, last = np.uint64(node_edges[node]), np.uint64(node_edges[node + 1])
        sentence, start, end, rule = rules.sentence[first], rules.start[first], rules.end[first], rules.rule[first]
        marks.bits[_word(marks, sentence, parent[rule], start, end)] |= 1 << (parent[rule] & 63)
        for symbol, origin, step in _children(marks, sentence, start, end, children[0, rule], children[1, rule]):
            for edge in range(first, last if symbol >= 0 else first):
                marks.bits[np.uint64(origin + step * rules.split[edge])] |= 1 << (symbol & 63)
    return int(np.int64(nodes))


@kernel
def _list_items(marks: _Marks, variants: Ints, symbol_rules: Ints, items: Ints) -> None:
    """Fill all rows of `items` [7, I + 1] but that of their nodes."""
    item = word = items[5, 0] = items[6, 0] = 0
    for sentence, n in enumerate(marks.lengths):
        for width in range(1, n + 1):
            for start in range(n):
                for base in range(0, 64 * marks.cell_words, 64):
                    bits, marks.before[word], word = marks.bits[word], item, word + 1
                    while bits:
                        symbol, bits = base + lowest_bit(bits), bits & (bits - 1)
                        items[0, item], items[1, item], items[2, item] = sentence, start, start + width
                        items[3, item], items[5, item + 1] = symbol, items[5, item] + variants[symbol]
                        items[6, item + 1] = items[6, item] + symbol_rules[symbol + 1] - symbol_rules[symbol]
                        item += 1


@kernel
def _link(
    rules: Any,
    parent: Ints,
    children: Ints,
    block_size: Ints,
    marks: _Marks,
    item_nodes: Ints,
    nodes: Ints,
    edges: Ints,
) -> None:
    """Fill `item_nodes`, `edges` [3, E], and `nodes` [4, M + 1] from the row of their first edges."""
    item = nodes[3, 0] = 0
    for node in range(nodes.shape[1] - 1):
        first, last = np.uint64(nodes[2, node]), np.uint64(nodes[2, node + 1])
        sentence, start, end, rule = rules.sentence[first], rules.start[first], rules.end[first], rules.rule[first]
        owner = _number(marks, _word(marks, sentence, parent[rule], start, end), parent[rule])
        nodes[0, node], nodes[1, node], nodes[3, node + 1] = owner, rule, nodes[3, node] + block_size[rule]
        while item <= owner:
            item_nodes[item], item = node, item + 1
        left, right = _children(marks, sentence, start, end, children[0, rule], children[1, rule])
        for edge in range(first, last):
            split = rules.split[edge]
            edges[0, edge], edges[1, edge] = node, _child_item(marks, left, split)
            edges[2, edge] = _child_item(marks, right, split)
    item_nodes[item:] = nodes.shape[1] - 1


def pack(grammar: Grammar, batch: Batch, rules: AnchoredRules, memory: int) -> Forest:
    lengths, start_symbols, symbols = batch.length.numpy(), batch.start_symbol.numpy(), len(grammar.symbols)
    columns = AnchoredRules(*(np.ascontiguousarray(column.numpy()) for column in rules))  # type: ignore[arg-type]
    shape: tuple[NDArray, NDArray] = (grammar.rule_parent.numpy(), grammar.rule_children.numpy())
    last_cell, edge_count, words = np.cumsum(lengths**2), len(rules.rule), -(-symbols // 64)
    marks = _Marks(last_cell - lengths**2, lengths, words, *np.zeros((2, last_cell[-1] * words), np.int64))
    root_word, root_bit = (last_cell - lengths) * words + (start_symbols >> 6), 1 << (start_symbols & 63)
    marks.bits[root_word] = root_bit
    node_edges = recycled(edge_count + 1, np.int64)
    node_count = _mention(columns, *shape, marks, node_edges)

    shapes = ((7, int(np.bitwise_count(marks.bits.view(np.uint64)).sum()) + 1), (4, node_count + 1), (3, edge_count))
    item_rows, node_rows, edge_rows = (recycled(rows * size, np.int64).reshape(rows, size) for rows, size in shapes)
    node_rows[2] = node_edges[: node_count + 1]
    _list_items(marks, grammar.variants.numpy(), grammar.symbol_rules.numpy(), item_rows)
    _link(columns, *shape, grammar.block_size.numpy(), marks, item_rows[4], node_rows, edge_rows)
    root_items = marks.before[root_word] + np.bitwise_count(marks.bits[root_word] & root_bit - 1)
    states, sites, table = int(node_rows[3, -1]), int(item_rows[5, -1]), int(item_rows[6, -1])
    check_size(edge_count, states, sites, memory)
    tensor = torch.from_numpy  # of rows that numpy has cut, which it does several times faster than torch
    return Forest(
        grammar=grammar,
        batch=batch,
        items=Items(*map(tensor, item_rows[:4, :-1])),
        roots=tensor(root_items),
        item_nodes=tensor(item_rows[4]),
        item_sites=tensor(item_rows[5]),
        item_rules=tensor(item_rows[6]),
        node_item=tensor(node_rows[0, :-1]),
        node_rule=tensor(node_rows[1, :-1]),
        node_edges=tensor(node_rows[2]),
        node_states=tensor(node_rows[3]),
        edge_node=tensor(edge_rows[0]),
        edge_children=tensor(edge_rows[1:]),
        edge_log_weight=None,
        state_count=states,
        site_count=sites,
        table_size=table,
        memory=memory,
    )
