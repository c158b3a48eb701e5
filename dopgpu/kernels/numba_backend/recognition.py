"""Every rule of every parse, from a chart of bits: one AND finds up to 64 splits of a rule."""

from typing import NamedTuple

import numpy as np

from dopgpu.kernels.numba_backend.relevance import Leaves, Pcfg
from dopgpu.kernels.numba_backend.rule_codes import code_of, with_room
from dopgpu.runtime.arrays import Bools, Ints
from dopgpu.runtime.jit import routine, subroutine
from dopgpu.runtime.lanes import highest_bit


class _Items(NamedTuple):
    """A set of items. The other end of a span is bit `position & 63` of the 64-bit word `position >> 6`.

    A rule's splits are thus the bits that its left child has by the start, and its right child by the end.
    """

    by_start: Ints  # [n + 1, words, L]
    by_end: Ints  # [n + 1, words, L]


@subroutine
def _has(items: _Items, symbol: int, start: int, end: int) -> bool:
    by_start = items.by_start[start, end >> 6]
    by_end = items.by_end[end, start >> 6]
    as_left = by_start[np.uint32(symbol)] >> (end & 63)
    as_right = by_end[np.uint32(symbol)] >> (start & 63)
    return (as_left | as_right) & 1 != 0


@subroutine
def _recognize(pcfg: Pcfg, leaves: Leaves, possible: _Items, start: int, end: int, here: Bools) -> None:
    """Add the span's items to `possible`, as in CKY. `here` [L] is scratch space."""
    here[:] = False
    if end == start + 1:
        for leaf in range(len(leaves.rule)):
            here[leaves.symbol[leaf]] |= leaves.position[leaf] == start
    for word in range(start >> 6, (end >> 6) + 1):
        lefts = possible.by_start[start, word]
        rights = possible.by_end[end, word]
        for index in pcfg.by_children:
            rule = pcfg.rules[index]
            splits = lefts[np.uint32(rule.left)] & rights[np.uint32(rule.right)]
            here[np.uint32(rule.parent)] |= splits != 0
    for chain in pcfg.chains:
        here[np.uint32(chain.top)] |= here[np.uint32(chain.bottom)]
    by_start = possible.by_start[start, end >> 6]
    by_end = possible.by_end[end, start >> 6]
    for symbol in range(pcfg.symbols):
        by_start[symbol] |= np.int64(here[symbol]) << (end & 63)
        by_end[symbol] |= np.int64(here[symbol]) << (start & 63)


@subroutine
def _list_rules(
    pcfg: Pcfg, leaves: Leaves, possible: _Items, needed: _Items, start: int, end: int, here: Bools, codes: Ints
) -> int:
    """Write the rules of a span's needed items to `codes` in falling order, and need their children; their number."""
    for symbol in range(pcfg.symbols):
        here[symbol] = _has(needed, symbol, start, end)
    for chain in pcfg.chains:
        here[np.uint32(chain.bottom)] |= here[np.uint32(chain.top)]
    size = 0
    for symbol in range(pcfg.symbols - 1, -1, -1):
        if not (here[symbol] and _has(possible, symbol, start, end)):
            continue
        for index in range(pcfg.symbol_rules[symbol + 1] - 1, pcfg.symbol_rules[symbol] - 1, -1):
            rule = pcfg.rules[np.uint64(index)]
            if rule.right < 0:  # the code is written, and counted if the child or the word is there
                codes[size] = code_of(rule.number, start, end, end)
                size += rule.left >= 0 and _has(possible, rule.left, start, end)
                if rule.left < 0 and end == start + 1:
                    for leaf in range(len(leaves.rule)):
                        size += leaves.rule[leaf] == rule.number and leaves.position[leaf] == start
                continue
            first = np.uint64(start)
            last = np.uint64(end)
            left = np.uint32(rule.left)
            right = np.uint32(rule.right)
            for signed_word in range(end >> 6, (start >> 6) - 1, -1):
                word = np.uint64(signed_word)
                splits = possible.by_start[first, word, left] & possible.by_end[last, word, right]
                needed.by_start[first, word, left] |= splits
                needed.by_end[last, word, right] |= splits
                while splits:
                    bit = highest_bit(splits)
                    codes[np.uint64(size)] = code_of(rule.number, start, 64 * signed_word + bit, end)
                    size += 1
                    splits ^= 1 << bit
    return size


@routine
def possible_rules(
    pcfg: Pcfg, leaves: Leaves, n: int, allowed: Bools, codes: Ints, size: int, limit: int
) -> tuple[Ints, int, bool]:
    """`codes` and `size` with the sentence's rules added, or enough to pass `limit`; and whether it has a parse."""
    shape = (n + 1, (n >> 6) + 1, pcfg.symbols)
    here = np.empty(pcfg.symbols, np.bool_)
    possible = _Items(np.zeros(shape, np.int64), np.zeros(shape, np.int64))
    needed = _Items(np.zeros(shape, np.int64), np.zeros(shape, np.int64))
    for width in range(1, n + 1):
        for start in range(n - width + 1):
            if allowed.size == 0 or allowed[start, start + width]:
                _recognize(pcfg, leaves, possible, start, start + width, here)
    needed.by_end[n, 0, pcfg.root] = 1  # the bit of start 0
    for width in range(n, 0, -1):
        for start in range(n - width, -1, -1):
            if size <= limit:
                codes = with_room(codes, size, len(pcfg.rules) * width + 1)
                size += _list_rules(pcfg, leaves, possible, needed, start, start + width, here, codes[size:])
    return codes, size, _has(possible, pcfg.root, 0, n)
