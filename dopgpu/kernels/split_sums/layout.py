"""The chart of a low-rank PCFG, as the kernels see it.

A *row* is one span of one sentence. Rows are ordered by width, then by start, then by sentence, so that the spans of
one width are one matrix. A row's true values are the stored ones times 2**exponent, which is exact and needs no log.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

LEFT = 0
RIGHT = 1

Width = TypeVar("Width", int, Tensor)


class RankChart(NamedTuple):
    """Inside values by rank, for B sentences of n positions under r ranks. None is above 1."""

    size: int  # B
    n: int
    first_row: Tensor  # [n + 2] of each width from 1; the last is the number of rows
    children: Tensor  # [rows, 2, r] each span as the LEFT and as the RIGHT child of a rank
    sums: Tensor  # [rows, r] over the splits, of left child times right child; 0 for a word
    exponent: Tensor  # [rows] int32
    least: Tensor  # [rows] the least of a row's sums, before they were scaled; 1 for a word
    lost: Tensor  # [1] no row is scaled up as if its greatest sum were less than this
    added: Tensor  # [1] to every sum, for an upper bound

    @staticmethod
    def empty(like: Tensor, size: int, n: int, rank: int, lost: float, added: float) -> "RankChart":
        rows = _first_row(size, n, n + 1)
        return RankChart(
            size,
            n,
            _first_row(size, n, torch.arange(n + 2, device=like.device)),
            like.new_empty(rows, 2, rank),
            like.new_zeros(rows, rank),
            like.new_zeros(rows, dtype=torch.int32),
            like.new_ones(rows),
            like.new_full((1,), lost),
            like.new_full((1,), added),
        )

    def rows(self, width: int) -> slice:
        return slice(_first_row(self.size, self.n, width), _first_row(self.size, self.n, width + 1))


class Outside(NamedTuple):
    """The derivatives of the log partition by the stored values of a `RankChart`."""

    children: Tensor  # [rows, 2, r]
    sums: Tensor  # [rows, r]


def _first_row(size: int, n: int, width: Width) -> Width:
    return size * ((width - 1) * (2 * n + 2 - width) // 2)
