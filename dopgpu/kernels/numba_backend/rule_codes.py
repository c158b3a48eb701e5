"""The anchored rules that a forest pass has found, one integer each, from the widest span to the narrowest."""

import numpy as np

from dopgpu.kernels.randomness import POSITION_BITS
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel, routine, subroutine

# Where the parts of a code begin. The end has the lowest bits.
_SPLIT = POSITION_BITS
_START = 2 * POSITION_BITS
_RULE = 3 * POSITION_BITS
_POSITION_MASK = 2**POSITION_BITS - 1


@subroutine
def code_of(rule: int, start: int, split: int, end: int) -> int:
    return np.int64(rule) << _RULE | start << _START | split << _SPLIT | end  # type: ignore[return-value]


@routine
def with_room(codes: Ints, size: int, more: int) -> Ints:
    """`codes`, or a copy of its first `size` codes that has room for `more`."""
    if size + more <= len(codes):
        return codes
    grown = np.empty(2 * (size + more), np.int64)
    for index in range(size):
        grown[index] = codes[index]
    return grown


@kernel
def unpack(codes: Ints, ends: Ints, first: int, columns: tuple[Ints, Ints, Ints, Ints, Ints]) -> None:
    """Fill the `columns` [E] of `AnchoredRules`, in reverse. The codes of sentence `first + i` end at `ends[i]`."""
    sentences, starts, splits, span_ends, rules = columns
    total = ends[0]
    for sentence in range(len(ends) - 1):
        for edge in range(np.uint64(total - ends[sentence]), np.uint64(total - ends[sentence + 1])):
            code = codes[np.uint64(total - 1) - edge]
            sentences[edge] = first + sentence
            rules[edge] = code >> _RULE
            starts[edge] = (code >> _START) & _POSITION_MASK
            splits[edge] = (code >> _SPLIT) & _POSITION_MASK
            span_ends[edge] = code & _POSITION_MASK
