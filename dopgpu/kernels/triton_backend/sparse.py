"""Sparse matrices over symbols, and their products with the vectors of some spans, without atomics."""

from __future__ import annotations

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from dopgpu.kernels.segments import offsets
from dopgpu.kernels.triton_backend.tiles import across, down, filled


class Sparse(NamedTuple):
    """L rows with X entries. The longest rows come first, so that those of a tile are about equally long."""

    row: Tensor  # [L]
    first: Tensor  # [L + 1]
    column: Tensor  # [X]
    weight: Tensor  # [X]

    @staticmethod
    def of(row: Tensor, column: Tensor, weight: Tensor, rows: int) -> Sparse:
        lengths, order = torch.bincount(row, minlength=rows).sort(descending=True, stable=True)
        entries = order.argsort()[row].argsort(stable=True)
        return Sparse(order, offsets(lengths), column[entries].int(), weight[entries])


@triton.jit
def multiply(
    matrix: Sparse,
    rows: int,
    source: tl.tensor,
    target: tl.tensor,
    live: tl.tensor,
    ROWS: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> None:
    """`target = matrix @ source` for the `live` ones of the vectors at the pointers [spans, 1], between barriers."""
    tl.debug_barrier()
    for low in range(0, rows, ROWS):
        rank = low + down(ROWS)
        first = tl.load(matrix.first + rank, rank < rows, 0)
        last = tl.load(matrix.first + rank + 1, rank < rows, 0)
        total = filled((live.shape[0], ROWS, ENTRIES), 0, target)
        for step in range(0, tl.max(last - first), ENTRIES):
            entry = first + step + across(ENTRIES)
            present = (entry < last)[None, :, :]
            column = tl.load(matrix.column + entry[None, :, :], present, 0)
            weight = tl.load(matrix.weight + entry[None, :, :], present, 0.0)
            total += weight * tl.load(source[:, :, None] + column, live[:, :, None] & present, 0.0)
        rank = low + across(ROWS)
        tl.store(target + tl.load(matrix.row + rank, rank < rows, 0), tl.sum(total, 2), live & (rank < rows))
    tl.debug_barrier()
