"""`Forest.of_rules` in a few passes, where the tensor operations take dozens."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.batch import Batch, BatchArrays
from dopgpu.kernels.forest import AnchoredRules, Forest, Items, check_size
from dopgpu.kernels.numba_backend.layout import Graph
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.runtime.lanes import bit_count, lowest_bit


class _Marks(NamedTuple):
    """A bit for each item, 64 symbols to a word. An item's number is that of the bits before it."""

    first_cell: Ints  # [B + 1]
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


@subroutine
def _mention(rules: Any, parent: Ints, children: Ints, marks: _Marks, bundle_edges: Ints) -> int:
    """Set the bits of all items, and list the first edge of each bundle; the number of bundles."""
    bundles = np.uint64(0)
    previous = -1
    for edge in range(len(rules.rule)):
        code = (rules.sentence[edge] << 24) + (rules.start[edge] << 12) + rules.end[edge]
        bundle_edges[bundles] = edge
        bundles += np.uint64((code != previous) | (rules.rule[edge] != rules.rule[np.uint64(max(edge - 1, 0))]))
        previous = code
    bundle_edges[bundles] = len(rules.rule)
    for bundle in range(np.int64(bundles)):
        first = np.uint64(bundle_edges[bundle])
        last = np.uint64(bundle_edges[bundle + 1])
        sentence = rules.sentence[first]
        start = rules.start[first]
        end = rules.end[first]
        rule = rules.rule[first]
        marks.bits[_word(marks, sentence, parent[rule], start, end)] |= 1 << (parent[rule] & 63)
        for symbol, origin, step in _children(marks, sentence, start, end, children[0, rule], children[1, rule]):
            for edge in range(first, last if symbol >= 0 else first):
                marks.bits[np.uint64(origin + step * rules.split[edge])] |= 1 << (symbol & 63)
    return int(np.int64(bundles))


@subroutine
def _list_items(marks: _Marks, variants: Ints, symbol_rules: Ints, sentence_items: Ints, items: Ints) -> None:
    """Fill all rows of `items` [5, I + 1] but that of their bundles."""
    item = word = items[3, 0] = items[4, 0] = 0
    for sentence, n in enumerate(marks.lengths):
        for width in range(1, n + 1):
            for start in range(n):
                for base in range(0, 64 * marks.cell_words, 64):
                    bits = marks.bits[word]
                    marks.before[word] = item
                    word = word + 1
                    while bits:
                        symbol = base + lowest_bit(bits)
                        bits = bits & (bits - 1)
                        items[0, item] = (sentence << 16 | start + width) << 16 | start
                        items[1, item] = symbol
                        items[3, item + 1] = items[3, item] + variants[symbol]
                        items[4, item + 1] = items[4, item] + symbol_rules[symbol + 1] - symbol_rules[symbol]
                        item += 1
        sentence_items[sentence + 1] = item


@subroutine
def _link(
    rules: Any, shape: Any, marks: _Marks, bundle_edges: Ints, item_bundles: Ints, bundles: Ints, edges: Ints
) -> None:
    """Fill `item_bundles`, `bundles` [3, M + 1] and `edges` [3, E]."""
    parent, children, block_size = shape[:3]
    item = bundles[2, 0] = 0
    for bundle in range(bundles.shape[1] - 1):
        first = np.uint64(bundle_edges[bundle])
        last = np.uint64(bundle_edges[bundle + 1])
        sentence = rules.sentence[first]
        start = rules.start[first]
        end = rules.end[first]
        rule = rules.rule[first]
        owner = _number(marks, _word(marks, sentence, parent[rule], start, end), parent[rule])
        bundles[0, bundle], bundles[1, bundle], bundles[2, bundle + 1] = (
            owner,
            rule,
            bundles[2, bundle] + block_size[rule],
        )
        while item <= owner:
            item_bundles[item] = bundle
            item = item + 1
        left, right = _children(marks, sentence, start, end, children[0, rule], children[1, rule])
        for edge in range(first, last):
            split = rules.split[edge]
            edges[0, edge] = bundle
            edges[1, edge] = _child_item(marks, left, split)
            edges[2, edge] = _child_item(marks, right, split)
    item_bundles[item:] = bundles.shape[1] - 1


@kernel
def _graph(rules: Any, shape: Any, lengths: Ints, starts: Ints, bundle_edges: Ints, edges: Ints) -> tuple[Ints, ...]:
    """The roots, and the fields of a `Graph`."""
    first_cell = np.zeros(len(lengths) + 1, np.int64)
    words = -(-len(shape[3]) // 64)
    for sentence, n in enumerate(lengths):
        first_cell[sentence + 1] = first_cell[sentence] + n * n
    bits = np.zeros(first_cell[-1] * words, np.int64)
    before = np.empty(first_cell[-1] * words, np.int64)
    marks = _Marks(first_cell, lengths, words, bits, before)
    roots = np.empty(len(lengths), np.int64)
    for sentence, symbol in enumerate(starts):
        bits[_word(marks, sentence, symbol, 0, lengths[sentence])] = 1 << (symbol & 63)
    bundle_edges = bundle_edges[: _mention(rules, shape[0], shape[1], marks, bundle_edges) + 1]
    count = 0
    for word in bits:
        count += bit_count(word)
    items = np.empty((5, count + 1), np.int64)
    bundles = np.empty((3, len(bundle_edges)), np.int64)
    sentence_items = np.zeros(len(lengths) + 1, np.int64)
    _list_items(marks, shape[3], shape[4], sentence_items, items)
    _link(rules, shape, marks, bundle_edges, items[2], bundles, edges)
    for sentence, symbol in enumerate(starts):
        roots[sentence] = _number(marks, _word(marks, sentence, symbol, 0, lengths[sentence]), symbol)
    of_bundles = (bundles[0][:-1], bundles[1][:-1], bundle_edges, bundles[2], edges[1], edges[2])
    return (roots, sentence_items, items[0][:-1], items[1][:-1], items[2], items[3], items[4], *of_bundles)


@structural
def _shape(grammar: Grammar) -> tuple[Ints, ...]:
    tensors = (grammar.rule_parent, grammar.rule_children, grammar.block_size, grammar.variants, grammar.symbol_rules)
    return tuple(tensor.contiguous().numpy() for tensor in tensors)


def graph_of(grammar: Grammar, batch: BatchArrays, columns: Iterable[Any], memory: int) -> tuple[Graph, Ints, Ints]:
    """From the arrays of `AnchoredRules`: the graph, its roots [B], and each edge's bundle and children [3, E]."""
    count = len((rules := AnchoredRules._make(columns)).rule)
    room = recycled(count + 1, np.int64), recycled(3 * count, np.int64).reshape(3, count)
    roots, *fields = _graph(rules, grammar.derived(_shape), batch.length, batch.start_symbol, *room)
    graph = Graph(*fields)
    check_size(count, int(graph.bundle_states[-1]), int(graph.item_sites[-1]), memory)
    return graph, roots, room[1]


def pack(grammar: Grammar, batch: Batch, rules: AnchoredRules, memory: int) -> Forest:
    graph, roots, edges = graph_of(grammar, batch.arrays, (column.contiguous().numpy() for column in rules), memory)
    span = graph.item_span
    tensor = torch.from_numpy
    return Forest(
        grammar=grammar,
        batch=batch,
        items=Items(*map(tensor, (span >> 32, span & 0xFFFF, span >> 16 & 0xFFFF, graph.item_symbol))),
        roots=tensor(roots),
        **{name: tensor(getattr(graph, name)) for name in Graph._fields[3:-2]},
        edge_bundle=tensor(edges[0]),
        edge_children=tensor(edges[1:]),
        edge_log_weight=None,
        state_count=int(graph.bundle_states[-1]),
        site_count=int(graph.item_sites[-1]),
        table_size=int(graph.item_rules[-1]),
        memory=memory,
    )
