"""The anchored rules that a forest pass has found, one integer each, from the widest span to the narrowest."""

import numpy as np

from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel, routine, subroutine


@subroutine
def code_of(rule: int, start: int, split: int, end: int) -> int:
    return np.int64(rule) << 36 | start << 24 | split << 12 | end  # type: ignore[return-value]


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
def unpack(codes: Ints, ends: Ints, first: int, columns: Ints) -> None:
    """Fill the `columns` [5, E] of `AnchoredRules`. The codes of sentence `first + i` end at `ends[i]`."""
    for sentence in range(len(ends) - 1):
        low = ends[0] - ends[sentence]
        high = ends[0] - ends[sentence + 1]
        for at in range(np.uint64(low), np.uint64(high)):
            code = codes[np.uint64(ends[0] - 1) - at]
            columns[0, at] = first + sentence
            columns[4, at] = code >> 36
            columns[1, at] = code >> 24 & 4095
            columns[2, at] = code >> 12 & 4095
            columns[3, at] = code & 4095
