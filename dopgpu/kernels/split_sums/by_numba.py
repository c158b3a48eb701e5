"""The sums over splits on a CPU. The inner loops run over the ranks, which LLVM vectorizes."""

import math
from typing import Any

from torch import Tensor

from dopgpu.kernels.split_sums.layout import LEFT, RIGHT, Outside, RankChart
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.runtime.threads import over_ranges, without_denormals

_PRODUCTS_A_THREAD = 2**21  # fewer do not pay for handing them over


@subroutine
def _add_products(total: Floats, exponent: int, first: Floats, second: Floats) -> None:
    factor = total.dtype.type(math.ldexp(1.0, exponent))
    for rank in range(len(total)):
        total[rank] += factor * first[rank] * second[rank]


@kernel
def _inside(
    first_row: Ints,
    children: Floats,
    sums: Floats,
    exponent: Ints,
    least: Floats,
    lost: Floats,
    added: Floats,
    size: int,
    width: int,
    first: int,
    last: int,
) -> None:
    """For the rows `first` to `last` among those of this `width`."""
    for place in range(first, last):
        top = -(2**31)
        for left_width in range(1, width):
            left = first_row[left_width] + place
            right = first_row[width - left_width] + place + left_width * size
            top = max(top, int(exponent[left] + exponent[right]))
        row = first_row[width] + place
        total = sums[row]
        for left_width in range(1, width):
            left = first_row[left_width] + place
            right = first_row[width - left_width] + place + left_width * size
            below_top = int(exponent[left] + exponent[right]) - top
            _add_products(total, below_top, children[left, LEFT], children[right, RIGHT])

        smallest = greatest = total[0]
        for rank in range(len(total)):
            smallest = min(smallest, total[rank])
            greatest = max(greatest, total[rank])
        extra = added[0]
        _, shift = math.frexp(max(greatest + extra, lost[0]))
        normalizer = total.dtype.type(math.ldexp(1.0, -shift))
        for rank in range(len(total)):
            total[rank] = (total[rank] + extra) * normalizer
        least[row] = smallest + extra
        exponent[row] = top + shift


@kernel
def _outside(
    first_row: Ints,
    children: Floats,
    exponent: Ints,
    outside_children: Floats,
    outside_sums: Floats,
    size: int,
    width: int,
    first: int,
    last: int,
) -> None:
    """For the rows `first` to `last` among those of this `width`."""
    n = len(first_row) - 2
    for place in range(first, last):
        row = first_row[width] + place
        start = place // size
        for rank in range(children.shape[2]):
            outside_children[row, LEFT, rank] = 0
            outside_children[row, RIGHT, rank] = 0
        for sibling_width in range(1, n - start - width + 1):
            parent = first_row[width + sibling_width] + place
            sibling = first_row[sibling_width] + place + width * size
            power = int(exponent[row] + exponent[sibling] - exponent[parent])
            _add_products(outside_children[row, LEFT], power, outside_sums[parent], children[sibling, RIGHT])
        for sibling_width in range(1, start + 1):
            parent = first_row[width + sibling_width] + place - sibling_width * size
            sibling = first_row[sibling_width] + place - sibling_width * size
            power = int(exponent[row] + exponent[sibling] - exponent[parent])
            _add_products(outside_children[row, RIGHT], power, outside_sums[parent], children[sibling, LEFT])


def _run(function: Any, tensors: tuple[Tensor, ...], chart: RankChart, width: int, terms: int) -> None:
    """Share the rows of one `width` among the threads. Each row has a sum of so many `terms`."""
    arrays = [tensor.numpy() for tensor in tensors]

    def part(first: int, last: int) -> None:
        with without_denormals():
            function(*arrays, chart.size, width, first, last)

    rows = (chart.n - width + 1) * chart.size
    over_ranges(part, rows, least=_PRODUCTS_A_THREAD // (terms * chart.sums.shape[1] + 1) + 1)


def inside(chart: RankChart, width: int) -> None:
    tensors = (chart.first_row, chart.children, chart.sums, chart.exponent, chart.least, chart.lost, chart.added)
    _run(_inside, tensors, chart, width, width - 1)


def outside(chart: RankChart, found: Outside, width: int) -> None:
    _run(_outside, (chart.first_row, chart.children, chart.exponent, *found), chart, width, chart.n - width)
