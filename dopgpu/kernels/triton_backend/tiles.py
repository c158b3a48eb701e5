"""What all kernels do with tiles: index them in 64 bits, and add in log space."""

from __future__ import annotations

import triton
import triton.language as tl

IMPOSSIBLE = tl.constexpr(float("-inf"))


@triton.jit
def across(SIZE: tl.constexpr) -> tl.tensor:
    """[1, SIZE]"""
    return tl.arange(0, SIZE).to(tl.int64)[None, :]


@triton.jit
def down(SIZE: tl.constexpr) -> tl.tensor:
    """[SIZE, 1]"""
    return tl.arange(0, SIZE).to(tl.int64)[:, None]


@triton.jit
def own_rows(SIZE: tl.constexpr) -> tl.tensor:
    """[SIZE, 1] this program's share of a launch."""
    return tl.program_id(0).to(tl.int64) * SIZE + down(SIZE)


@triton.jit
def filled(SHAPE: tl.constexpr, VALUE: tl.constexpr, array: tl.tensor) -> tl.tensor:
    """A tile in the type of the elements of `array`."""
    return tl.full(SHAPE, VALUE, array.dtype.element_ty)


@triton.jit
def ratio(log_part: tl.tensor, log_whole: tl.tensor) -> tl.tensor:
    """0 where the whole is impossible."""
    return tl.where(log_whole > IMPOSSIBLE, tl.exp(log_part - log_whole), 0.0)


@triton.jit
def log_add(first: tl.tensor, second: tl.tensor) -> tl.tensor:
    larger = tl.maximum(first, second)
    return larger + tl.log(1.0 + ratio(tl.minimum(first, second), larger))


@triton.jit
def log_sum_across(values: tl.tensor) -> tl.tensor:
    """[rows, 1] from [rows, columns]."""
    largest = tl.max(values, 1, keep_dims=True)
    return largest + tl.log(tl.sum(ratio(values, largest), 1, keep_dims=True))
