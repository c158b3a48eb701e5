"""The sums over splits of a low-rank PCFG, fused: all of its inside and outside passes that is no matrix product."""

import importlib
from functools import cache
from typing import Protocol, cast

import torch
from torch import Tensor

from dopgpu.kernels import segments, selection
from dopgpu.kernels.split_sums.layout import LEFT, RIGHT, Outside, RankChart

__all__ = ["LEFT", "RIGHT", "Outside", "RankChart", "SplitSums", "difference", "kernels_for"]


class SplitSums(Protocol):
    """Each call works in place, on the rows of one width."""

    def inside(self, chart: RankChart, width: int) -> None:
        """Fill `sums`, `exponent` and `least`, from the `children` and exponents of the narrower spans."""

    def outside(self, chart: RankChart, found: Outside, width: int) -> None:
        """Fill `found.children`, from `found.sums` of the wider spans."""


def _load(name: str) -> SplitSums:
    return cast(SplitSums, importlib.import_module(f"{__name__}.by_{name}"))


def kernels_for(tensor: Tensor) -> SplitSums:
    """numba's on a CPU, Triton's on a GPU if they pass a first check there, and otherwise torch's."""
    if segments.is_on_host(tensor):
        return _load("numba")
    can_run = not selection.obstacle("triton", tensor.device, tensor.dtype)
    return _load("triton" if can_run and _triton_agrees(tensor.device, tensor.dtype) else "torch")


@cache
def _triton_agrees(device: torch.device, dtype: torch.dtype) -> bool:
    return selection.passes_first_check(
        lambda: difference(device, dtype), device, "start again without Triton installed"
    )


def _results(kernels: SplitSums, device: torch.device, dtype: torch.dtype, rank: int) -> dict[str, Tensor]:
    """Both passes over a tiny chart, with fixed numbers in place of the matrix products."""
    n = 4
    chart = RankChart.empty(torch.empty(0, device=device, dtype=dtype), 2, n, rank, lost=1e-30, added=1e-4)
    values = torch.arange(chart.children.numel(), device=device, dtype=dtype).sin().square()
    chart.children.copy_(values.view_as(chart.children) / 8)
    found = Outside(torch.empty_like(chart.children), chart.children.sum(1))
    for width in range(2, n + 1):
        kernels.inside(chart, width)
    for width in range(n, 0, -1):
        kernels.outside(chart, found, width)
    return {"sums": chart.sums, "exponents": chart.exponent, "least sums": chart.least, "gradients": found.children}


def difference(device: torch.device, dtype: torch.dtype, name: str = "triton", rank: int = 300) -> str | None:
    """The first thing that the kernels of this `name` get wrong, if any. The default `rank` takes several warps."""
    expected = _results(_load("torch"), device, dtype, rank)
    found = _results(_load(name), device, dtype, rank)
    for part, right in expected.items():
        if not torch.allclose(found[part], right, 100 * torch.finfo(dtype).eps, 0):
            return f"their {part} differ from those of the torch kernels"
    return None
