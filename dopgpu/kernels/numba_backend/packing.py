"""`Forest.of_rules` in one pass, where the tensor operations take dozens."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from dopgpu.grammar.grammar import Grammar
from dopgpu.jit import kernel
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest, Items, check_size
from dopgpu.kernels.host_memory import recycled
from dopgpu.kernels.numba_backend.lanes import lowest_bit
from dopgpu.kernels.numba_backend.tables import Ints, Shorts


@kernel
def _mention(
    rules: Any, parent: Ints, children: Ints, first_cell: Ints, lengths: Ints, marks: Ints, cells: Shorts
) -> int:
    """Set the bits of all items in `marks` [cells, words] and give `cells` [3, E] each edge's; the number of nodes."""
    nodes = 0
    for edge in range(len(rules.rule)):
        sentence, rule = np.uint64(rules.sentence[edge]), np.uint64(rules.rule[edge])
        start, split, end = rules.start[edge], rules.split[edge], rules.end[edge]
        for role, (symbol, low, high) in enumerate(
            ((parent[rule], start, end), (children[0, rule], start, split), (children[1, rule], split, end))
        ):
            if symbol >= 0:
                cell = cells[role, edge] = first_cell[sentence] + (high - low - 1) * lengths[sentence] + low
                marks[np.uint64(cell), np.uint64(symbol >> 6)] |= 1 << (symbol & 63)
        nodes += edge == 0 or cells[0, edge] != cells[0, edge - 1] or rules.rule[edge] != rules.rule[edge - 1]
    return nodes


@kernel
def _pack(
    rule_of_edge: Ints,
    parent: Ints,
    children: Ints,
    sizes: tuple[Ints, Ints, Ints],
    lengths: Ints,
    start_symbols: Ints,
    marks: Ints,
    cells: Shorts,
    number: Shorts,
    roots: Ints,
    items: Ints,
    nodes: Ints,
    edges: Ints,
) -> None:
    """Fill the rows of `items`, `nodes` and `edges`. `number` [cells of a sentence, L] is room for items' numbers."""
    variants, symbol_rules, block_size = sizes
    item = node = edge = cell = 0
    items[5, 0] = items[6, 0] = nodes[3, 0] = 0
    for sentence in range(len(lengths)):
        n, first_cell, first_item = lengths[sentence], cell, item
        for local in range(n * n):
            for word in range(marks.shape[1]):
                bits = marks[cell, word]
                while bits:
                    symbol, bits = 64 * word + lowest_bit(bits), bits & (bits - 1)
                    number[local, symbol] = item
                    items[0, item], items[1, item], items[2, item] = sentence, local % n, local % n + local // n + 1
                    items[3, item], items[5, item + 1] = symbol, items[5, item] + variants[symbol]
                    items[6, item + 1] = items[6, item] + symbol_rules[symbol + 1] - symbol_rules[symbol]
                    item += 1
            cell += 1
        roots[sentence] = number[(n - 1) * n, start_symbols[sentence]]
        while edge < len(rule_of_edge) and cells[0, edge] < cell:
            rule = np.uint64(rule_of_edge[edge])
            if edge == 0 or cells[0, edge] != cells[0, edge - 1] or rule_of_edge[edge] != rule_of_edge[edge - 1]:
                owner = number[cells[0, edge] - first_cell, parent[rule]]
                nodes[0, node], nodes[1, node], nodes[2, node] = owner, rule, edge
                nodes[3, node + 1] = nodes[3, node] + block_size[rule]
                while first_item <= owner:
                    items[4, first_item], first_item = node, first_item + 1
                node += 1
            edges[0, edge] = node - 1
            for side in range(2):
                symbol = children[side, rule]
                edges[1 + side, edge] = number[cells[1 + side, edge] - first_cell, symbol] if symbol >= 0 else -1
            edge += 1
        items[4, first_item : item + 1] = node
    nodes[2, node] = edge


def pack(grammar: Grammar, batch: Batch, rules: AnchoredRules, memory: int) -> Forest:
    lengths, start_symbols, symbols = batch.length.numpy(), batch.start_symbol.numpy(), len(grammar.symbols)
    columns = AnchoredRules(*(column.contiguous().numpy() for column in rules))  # type: ignore[arg-type]
    shape: tuple[NDArray, NDArray] = (grammar.rule_parent.numpy(), grammar.rule_children.numpy())
    last_cell, edge_count = np.cumsum(lengths**2), len(rules.rule)
    marks = np.zeros((last_cell[-1], -(-symbols // 64)), np.int64)
    marks[last_cell - lengths, start_symbols >> 6] = 1 << (start_symbols & 63)
    cells = recycled(3 * edge_count, np.int32).reshape(3, -1)
    node_count = _mention(columns, *shape, last_cell - lengths**2, lengths, marks, cells)

    item_count = int(np.bitwise_count(marks.view(np.uint64)).sum())
    sizes = (grammar.variants.numpy(), grammar.symbol_rules.numpy(), grammar.block_size.numpy())
    number = recycled(batch.longest**2 * symbols, np.int32).reshape(-1, symbols)
    shapes = ((len(batch),), (7, item_count + 1), (4, node_count + 1), (3, edge_count))
    arrays = [recycled(int(np.prod(size)), np.int64).reshape(size) for size in shapes]
    _pack(columns.rule, *shape, sizes, lengths, start_symbols, marks, cells, number, *arrays)
    states, sites, table = int(arrays[2][3, -1]), int(arrays[1][5, -1]), int(arrays[1][6, -1])
    check_size(edge_count, states, sites, memory)
    roots, items, nodes, edges = map(torch.from_numpy, arrays)
    return Forest(
        grammar=grammar,
        batch=batch,
        items=Items(*items[:4, :-1]),
        roots=roots,
        item_nodes=items[4],
        item_sites=items[5],
        item_rules=items[6],
        node_item=nodes[0, :-1],
        node_rule=nodes[1, :-1],
        node_edges=nodes[2],
        node_states=nodes[3],
        edge_node=edges[0],
        edge_children=edges[1:],
        edge_log_weight=None,
        state_count=states,
        site_count=sites,
        table_size=table,
        memory=memory,
    )
