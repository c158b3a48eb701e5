"""Every rule of every parse, from a chart of bits: one AND finds up to 64 splits of a rule."""

from typing import NamedTuple

import numpy as np

from dopgpu.kernels.numba_backend.relevance import Leaves, Plain
from dopgpu.kernels.numba_backend.rule_codes import code_of, with_room
from dopgpu.runtime.arrays import Bools, Ints
from dopgpu.runtime.jit import routine, subroutine
from dopgpu.runtime.lanes import highest_bit

Flags = Bools


class _Items(NamedTuple):
    """A set of items. A bit in the word `position >> 6` stands for the other end of the span."""

    by_start: Ints  # [n + 1, words, L]
    by_end: Ints


@subroutine
def _has(items: _Items, symbol: int, start: int, end: int) -> bool:
    by_start = items.by_start[start, end >> 6]
    by_end = items.by_end[end, start >> 6]
    return (by_start[np.uint32(symbol)] >> (end & 63) | by_end[np.uint32(symbol)] >> (start & 63)) & 1 != 0


@subroutine
def _recognize(plain: Plain, leaves: Leaves, possible: _Items, start: int, end: int, here: Flags) -> None:
    here[:] = False
    for leaf in range(len(leaves.rule) if end == start + 1 else 0):
        here[leaves.symbol[leaf]] |= leaves.position[leaf] == start
    for word in range(start >> 6, (end >> 6) + 1):
        lefts = possible.by_start[start, word]
        rights = possible.by_end[end, word]
        for index in plain.by_children:
            rule = plain.rules[index]
            here[np.uint32(rule.parent)] |= lefts[np.uint32(rule.left)] & rights[np.uint32(rule.right)] != 0
    for chain in plain.chains:
        here[np.uint32(chain.top)] |= here[np.uint32(chain.bottom)]
    by_start = possible.by_start[start, end >> 6]
    by_end = possible.by_end[end, start >> 6]
    for symbol in range(plain.symbols):
        by_start[symbol] |= np.int64(here[symbol]) << (end & 63)
        by_end[symbol] |= np.int64(here[symbol]) << (start & 63)


@subroutine
def _list_rules(
    plain: Plain, leaves: Leaves, possible: _Items, needed: _Items, start: int, end: int, here: Flags, codes: Ints
) -> int:
    """Write the rules of a span's needed items to `codes` in falling order, and need their children; their number."""
    for symbol in range(plain.symbols):
        here[symbol] = _has(needed, symbol, start, end)
    for chain in plain.chains:
        here[np.uint32(chain.bottom)] |= here[np.uint32(chain.top)]
    size = 0
    for symbol in range(plain.symbols - 1, -1, -1):
        if not (here[symbol] and _has(possible, symbol, start, end)):
            continue
        for index in range(plain.symbol_rules[symbol + 1] - 1, plain.symbol_rules[symbol] - 1, -1):
            rule = plain.rules[np.uint64(index)]
            if rule.right < 0:
                codes[size] = code_of(rule.number, start, end, end)
                size += rule.left >= 0 and _has(possible, rule.left, start, end)
                for leaf in range(len(leaves.rule) if end == start + 1 and rule.left < 0 else 0):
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
                    size = size + 1
                    splits = splits ^ 1 << bit
    return size


@routine
def possible_rules(
    plain: Plain, leaves: Leaves, n: int, allowed: Flags, codes: Ints, size: int, limit: int
) -> tuple[Ints, int, bool]:
    """`codes` and `size` with the sentence's rules added, or enough to pass `limit`; and whether it has a parse."""
    bits = np.zeros((4, n + 1, (n >> 6) + 1, plain.symbols), np.int64)
    here = np.empty(plain.symbols, np.bool_)
    possible = _Items(bits[0], bits[1])
    needed = _Items(bits[2], bits[3])
    for width in range(1, n + 1):
        for start in range(n - width + 1):
            if allowed.size == 0 or allowed[start, start + width]:
                _recognize(plain, leaves, possible, start, start + width, here)
    needed.by_end[n, 0, plain.root] = 1
    for width in range(n, 0, -1):
        for start in range(n - width, -1, -1):
            if size <= limit:
                codes = with_room(codes, size, len(plain.rules) * width + 1)
                size += _list_rules(plain, leaves, possible, needed, start, start + width, here, codes[size:])
    return codes, size, _has(possible, plain.root, 0, n)
