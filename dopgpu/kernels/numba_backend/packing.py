"""From anchored rules to a forest: numbering their items in two passes, where tensor operations take dozens.

There is one bit for each symbol over each span, in the order in which a forest sorts its items. The first pass sets
the bits of the items that the rules mention. An item's number is then the count of the set bits before its own.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest, Items
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.jit import kernel, routine, subroutine
from dopgpu.runtime.lanes import bit_count, lowest_bit

_WORD_BITS = 64


class _Symbols(NamedTuple):
    """Those of the R rules; -1 for a child that a rule lacks."""

    parent: Ints
    left: Ints
    right: Ints


class _ItemSet(NamedTuple):
    """A *cell* is a span, numbered as by `Batch.cell`. Its symbols' bits take `cell_words` words."""

    lengths: Ints  # [B]
    first_cell: Ints  # [B + 1]
    cell_words: int
    bits: Ints  # [cells * cell_words]
    before: Ints  # for each word of `bits`, how many bits are set in the earlier ones


@routine
def _empty_set(lengths: Ints, symbol_count: int) -> _ItemSet:
    first_cell = np.zeros(len(lengths) + 1, np.int64)
    for sentence, length in enumerate(lengths):
        first_cell[sentence + 1] = first_cell[sentence] + length * length
    cell_words = (symbol_count + _WORD_BITS - 1) // _WORD_BITS
    words = first_cell[-1] * cell_words
    return _ItemSet(lengths, first_cell, cell_words, np.zeros(words, np.int64), np.empty(words, np.int64))


@subroutine
def _word_and_bit(items: _ItemSet, sentence: int, start: int, end: int, symbol: int) -> tuple[np.uint64, int]:
    own = np.uint64(sentence)  # numba tests a signed index for counting from the end
    cell = items.first_cell[own] + (end - start - 1) * items.lengths[own] + start
    return np.uint64(cell * items.cell_words + (symbol >> 6)), 1 << (symbol & 63)


@subroutine
def _add(items: _ItemSet, sentence: int, start: int, end: int, symbol: int) -> None:
    if symbol >= 0:
        word, bit = _word_and_bit(items, sentence, start, end, symbol)
        items.bits[word] |= bit


@subroutine
def _number(items: _ItemSet, sentence: int, start: int, end: int, symbol: int) -> int:
    if symbol < 0:
        return -1
    word, bit = _word_and_bit(items, sentence, start, end, symbol)
    return items.before[word] + bit_count(items.bits[word] & (bit - 1))


@routine
def _list_items(items: _ItemSet) -> tuple[Ints, Ints, Ints, Ints]:
    """The columns of `Items`. It fills `items.before`."""
    count = 0
    for word in range(len(items.bits)):
        items.before[word] = count
        count += bit_count(items.bits[word])
    item_sentence = np.empty(count, np.int64)
    item_start = np.empty(count, np.int64)
    item_end = np.empty(count, np.int64)
    item_symbol = np.empty(count, np.int64)
    item = 0
    word = 0
    for sentence, length in enumerate(items.lengths):
        for width in range(1, length + 1):
            for start in range(length):
                for first_symbol in range(0, items.cell_words * _WORD_BITS, _WORD_BITS):
                    bits = items.bits[word]
                    word += 1
                    while bits:
                        item_sentence[item] = sentence
                        item_start[item] = start
                        item_end[item] = start + width
                        item_symbol[item] = first_symbol + lowest_bit(bits)
                        item += 1
                        bits &= bits - 1
    return item_sentence, item_start, item_end, item_symbol


@kernel
def _number_items(
    rules: Any,
    symbols: _Symbols,
    symbol_count: int,
    lengths: Ints,
    start_symbols: Ints,
    edge_item: Ints,
    edge_children: Ints,
) -> tuple[tuple[Ints, Ints, Ints, Ints], Ints]:
    """The columns of `Items`, and the roots [B]. It fills `edge_item` [E] and `edge_children` [2, E]."""
    items = _empty_set(lengths, symbol_count)
    for sentence, symbol in enumerate(start_symbols):
        _add(items, sentence, 0, lengths[sentence], symbol)
    for edge in range(len(rules.rule)):
        sentence = rules.sentence[edge]
        start = rules.start[edge]
        split = rules.split[edge]
        end = rules.end[edge]
        rule = np.uint64(rules.rule[edge])
        _add(items, sentence, start, end, symbols.parent[rule])
        _add(items, sentence, start, split, symbols.left[rule])
        _add(items, sentence, split, end, symbols.right[rule])
    columns = _list_items(items)

    roots = np.empty(len(lengths), np.int64)
    for sentence, symbol in enumerate(start_symbols):
        roots[sentence] = _number(items, sentence, 0, lengths[sentence], symbol)
    edge_left = edge_children[0]
    edge_right = edge_children[1]
    for edge in range(len(rules.rule)):
        sentence = rules.sentence[edge]
        start = rules.start[edge]
        split = rules.split[edge]
        end = rules.end[edge]
        rule = np.uint64(rules.rule[edge])
        edge_item[edge] = _number(items, sentence, start, end, symbols.parent[rule])
        edge_left[edge] = _number(items, sentence, start, split, symbols.left[rule])
        edge_right[edge] = _number(items, sentence, split, end, symbols.right[rule])
    return columns, roots


@structural
def _symbols(grammar: Grammar) -> _Symbols:
    return _Symbols(*(column.contiguous().numpy() for column in (grammar.rule_parent, *grammar.rule_children)))


def pack(grammar: Grammar, batch: Batch, rules: AnchoredRules, memory: int) -> Forest:
    edge_count = len(rules.rule)
    edge_item = recycled(edge_count, np.int64)
    edge_children = recycled(2 * edge_count, np.int64).reshape(2, edge_count)
    columns, roots = _number_items(
        AnchoredRules._make(column.contiguous().numpy() for column in rules),
        grammar.derived(_symbols),
        len(grammar.symbols),
        batch.length.numpy(),
        batch.start_symbol.numpy(),
        edge_item,
        edge_children,
    )
    return Forest.of_edges(
        grammar,
        batch,
        Items(*map(torch.from_numpy, columns)),
        torch.from_numpy(roots),
        torch.from_numpy(edge_item),
        rules.rule,
        torch.from_numpy(edge_children),
        memory,
    )
