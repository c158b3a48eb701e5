"""The sums over splits by tensor operations: the plain version, for any device."""

import torch
from torch import Tensor

from dopgpu.kernels.split_sums.layout import LEFT, RIGHT, Outside, RankChart


def _places(chart: RankChart, width: int) -> Tensor:
    """[spans, 1] each row of this `width`, counted from the first."""
    return torch.arange((chart.n - width + 1) * chart.size, device=chart.sums.device)[:, None]


def _weighted_sum(exponent: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """[spans, r] over the splits, of 2**`exponent` [spans, splits] times `first` and `second` [spans, splits, r]."""
    return (first * second * exponent.to(first.dtype).exp2()[..., None]).sum(1)


def inside(chart: RankChart, width: int) -> None:
    place = _places(chart, width)
    left_width = torch.arange(1, width, device=place.device)
    left = chart.first_row[left_width] + place
    right = chart.first_row[width - left_width] + place + left_width * chart.size
    exponent = chart.exponent[left] + chart.exponent[right]
    top = exponent.amax(1, keepdim=True)
    sums = _weighted_sum(exponent - top, chart.children[left, LEFT], chart.children[right, RIGHT]) + chart.added
    greatest = sums.amax(1, keepdim=True).maximum(chart.lost)
    shift = greatest.log2().floor() + 1
    rows = chart.rows(width)
    chart.least[rows] = sums.amin(1)
    chart.sums[rows] = sums * (-shift).exp2()
    chart.exponent[rows] = (top + shift.int())[:, 0]


def outside(chart: RankChart, found: Outside, width: int) -> None:
    place = _places(chart, width)
    rows = chart.rows(width)
    start = place // chart.size
    sibling_width = torch.arange(1, chart.n - width + 1, device=place.device)
    earlier = place - sibling_width * chart.size
    sides = (
        (LEFT, RIGHT, place, place + width * chart.size, start + width + sibling_width <= chart.n),
        (RIGHT, LEFT, earlier, earlier, sibling_width <= start),
    )
    for side, other_side, parent_place, sibling_place, fits in sides:
        # A parent that does not fit the sentence reads row 0, with the factor 0.
        parent = (chart.first_row[width + sibling_width] + parent_place) * fits
        sibling = (chart.first_row[sibling_width] + sibling_place) * fits
        exponent = chart.exponent[rows, None] + chart.exponent[sibling] - chart.exponent[parent]
        exponent = torch.where(fits, exponent, -torch.inf)
        found.children[rows, side] = _weighted_sum(exponent, found.sums[parent], chart.children[sibling, other_side])
