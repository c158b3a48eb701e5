"""Choosing a dense chart, and its partition and counts as differentiable functions of the potentials."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from dopgpu.dense.log_chart import LogChart, log_counts
from dopgpu.dense.potentials import Counts, Potentials
from dopgpu.dense.scaled_chart import ScaledChart

DenseChart = ScaledChart | LogChart


def _in_full_precision(tensor: Tensor) -> AbstractContextManager[Any]:
    """Autocast would take the matrix products to 16 bits, and with them the bound on underflow."""
    kind = tensor.device.type
    return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()


@torch.inference_mode()
def dense_chart(potentials: Potentials) -> DenseChart:
    """The scaled chart wherever underflow provably does not matter, and otherwise the chart of logs."""
    with _in_full_precision(potentials.terms):
        chart = ScaledChart(potentials)
        eps = torch.finfo(potentials.terms.dtype).eps
        if chart.least_sum * eps > chart.lost:
            return chart
        upper = ScaledChart(potentials, upper_bound=True).log_partition
    return chart if torch.allclose(upper, chart.log_partition, rtol=4 * eps, atol=16 * eps) else LogChart(potentials)


class _Counts(torch.autograd.Function):
    """Second derivatives are rarely wanted, so they are left to autograd over the chart of logs."""

    @staticmethod
    def forward(context: Any, chart: DenseChart, *inputs: Tensor) -> tuple[Tensor, ...]:
        context.spans = chart.potentials[3:]
        context.save_for_backward(*inputs)
        with _in_full_precision(inputs[0]):
            return tuple(chart.counts(inputs[3]))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        terms, rules, roots, weight = inputs = [tensor.detach().requires_grad_() for tensor in context.saved_tensors]
        with torch.enable_grad():
            found = log_counts(Potentials(terms, rules, roots, *context.spans), weight, create_graph=True)
            total = torch.stack([(count * slope).sum() for count, slope in zip(found, slopes, strict=True)]).sum()
        return None, *torch.autograd.grad(total, inputs, materialize_grads=True)


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, chart: DenseChart, *potentials: Tensor) -> Tensor:
        context.chart = chart
        context.save_for_backward(*potentials)
        return chart.log_partition.clone()

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_Counts.apply(context.chart, *context.saved_tensors, weight)[:3]


def log_partition(chart: DenseChart) -> Tensor:
    """[B]"""
    return _LogPartition.apply(chart, *chart.potentials[:3])


def expected_counts(chart: DenseChart) -> Counts:
    terms, rules, roots, *_ = chart.potentials
    return Counts(*_Counts.apply(chart, terms, rules, roots, terms.new_ones(len(terms))))
