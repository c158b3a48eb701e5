"""The sums over splits on a GPU. A program takes one row, with a lane for each rank.

Programs read only rows of other widths and write only their own, so there are no atomic additions, and the results are
the same in every run.
"""

from __future__ import annotations

import triton
import triton.language as tl

from dopgpu.kernels.split_sums import layout
from dopgpu.kernels.split_sums.layout import Outside, RankChart
from dopgpu.kernels.triton_backend.launch import WARP, kernel, launch, launching
from dopgpu.kernels.triton_backend.scaled import shifted

LEFT = tl.constexpr(layout.LEFT)
RIGHT = tl.constexpr(layout.RIGHT)

_RANKS_A_THREAD = 4
_MOST_WARPS = 16


@triton.jit
def _exponent_above(value: tl.tensor) -> tl.tensor:
    """The least whole e with `value` < 2**e, for a positive float that is not subnormal."""
    if value.dtype == tl.float64:
        exponent = (value.to(tl.int64, bitcast=True) >> 52).to(tl.int32) - 1022
    else:
        exponent = (value.to(tl.int32, bitcast=True) >> 23) - 126
    return exponent


@kernel
def split_inside(
    first_row: tl.tensor,
    children: tl.tensor,
    sums: tl.tensor,
    exponent: tl.tensor,
    least: tl.tensor,
    lost: tl.tensor,
    added: tl.tensor,
    size: int,
    width: int,
    ranks: int,
    BLOCK: tl.constexpr,
) -> None:
    place = tl.program_id(0)
    rank = tl.arange(0, BLOCK)
    is_rank = rank < ranks

    top = tl.full((), -(2**30), tl.int32)
    for left_width in range(1, width):
        left = tl.load(first_row + left_width) + place
        right = tl.load(first_row + width - left_width) + place + left_width * size
        top = tl.maximum(top, tl.load(exponent + left) + tl.load(exponent + right))

    total = tl.zeros((BLOCK,), sums.dtype.element_ty)
    for left_width in range(1, width):
        left = tl.load(first_row + left_width) + place
        right = tl.load(first_row + width - left_width) + place + left_width * size
        left_values = tl.load(children + (2 * left + LEFT) * ranks + rank, is_rank, 0.0)
        right_values = tl.load(children + (2 * right + RIGHT) * ranks + rank, is_rank, 0.0)
        total += shifted(left_values, tl.load(exponent + left) + tl.load(exponent + right) - top) * right_values
    total += tl.load(added)

    row = tl.load(first_row + width) + place
    greatest = tl.maximum(tl.max(total), tl.load(lost))
    shift = _exponent_above(greatest)
    tl.store(sums + row * ranks + rank, shifted(total, -shift), is_rank)
    tl.store(least + row, tl.min(tl.where(is_rank, total, greatest)))
    tl.store(exponent + row, top + shift)


@kernel
def split_outside(
    first_row: tl.tensor,
    children: tl.tensor,
    exponent: tl.tensor,
    outside_children: tl.tensor,
    outside_sums: tl.tensor,
    size: int,
    n: int,
    width: int,
    ranks: int,
    BLOCK: tl.constexpr,
) -> None:
    """The second axis of the grid is the side on which the span is a child."""
    place = tl.program_id(0)
    side = tl.program_id(1)
    rank = tl.arange(0, BLOCK)
    is_rank = rank < ranks
    row = tl.load(first_row + width) + place
    start = place // size
    is_left = side == LEFT
    other_side = tl.where(is_left, RIGHT, LEFT)
    widest_sibling = tl.where(is_left, n - start - width, start)
    own_exponent = tl.load(exponent + row)

    total = tl.zeros((BLOCK,), children.dtype.element_ty)
    for sibling_width in range(1, widest_sibling + 1):
        earlier = place - sibling_width * size
        parent = tl.load(first_row + width + sibling_width) + tl.where(is_left, place, earlier)
        sibling = tl.load(first_row + sibling_width) + tl.where(is_left, place + width * size, earlier)
        parent_values = tl.load(outside_sums + parent * ranks + rank, is_rank, 0.0)
        sibling_values = tl.load(children + (2 * sibling + other_side) * ranks + rank, is_rank, 0.0)
        power = own_exponent + tl.load(exponent + sibling) - tl.load(exponent + parent)
        total += shifted(parent_values, power) * sibling_values
    tl.store(outside_children + (2 * row + side) * ranks + rank, total, is_rank)


def _shape(chart: RankChart, width: int) -> tuple[int, int, int]:
    """The rows of this `width`, and the lanes and the warps of a program."""
    lanes = max(WARP.value, triton.next_power_of_2(chart.sums.shape[1]))
    warps = min(_MOST_WARPS, triton.cdiv(lanes, WARP.value * _RANKS_A_THREAD))
    return (chart.n - width + 1) * chart.size, lanes, warps


def inside(chart: RankChart, width: int) -> None:
    rows, lanes, warps = _shape(chart, width)
    tensors = (chart.first_row, chart.children, chart.sums, chart.exponent, chart.least, chart.lost, chart.added)
    with launching(chart.sums):
        launch(split_inside, (rows,), *tensors, chart.size, width, chart.sums.shape[1], lanes, warps=warps)


def outside(chart: RankChart, found: Outside, width: int) -> None:
    rows, lanes, warps = _shape(chart, width)
    tensors = (chart.first_row, chart.children, chart.exponent, *found)
    with launching(chart.sums):
        launch(split_outside, (rows, 2), *tensors, chart.size, chart.n, width, chart.sums.shape[1], lanes, warps=warps)
