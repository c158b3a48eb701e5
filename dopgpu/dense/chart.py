"""Choosing a chart, and its partition and counts as differentiable functions of the potentials."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import torch
from torch import Tensor

from dopgpu.dense.log_chart import AutogradChart
from dopgpu.dense.potentials import PcfgPotentials
from dopgpu.dense.scaled_chart import ScaledChart


class Chart(Protocol):
    """The inside pass over a batch."""

    potentials: Any
    log_partition: Tensor  # [B]

    @classmethod
    def log_kind(cls) -> type[AutogradChart]:
        """The chart of logs for the same kind of potentials."""

    def tables(self) -> Any:
        """What a descent needs."""

    def counts(self, weight: Tensor, *, with_spans: bool) -> Sequence[Tensor]:
        """The outside pass: the expected uses of each of the potentials' `weights`, in its shape.

        Each sentence counts `weight` [B] times. `with_spans` adds the nonterminals [B, n, n + 1, N] by start and end.
        """


def in_full_precision(tensor: Tensor) -> AbstractContextManager[Any]:
    """Autocast would take the matrix products to 16 bits, and with them the bound on underflow."""
    kind = tensor.device.type
    return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()


@torch.inference_mode()
def dense_chart(potentials: PcfgPotentials, scaled_kind: Any = ScaledChart) -> Chart:
    """The scaled chart wherever underflow provably does not matter, and otherwise the chart of logs.

    Underflow takes less than `lost` from each sum of a scaled chart. That is harmless if even the least sum is far
    greater. Otherwise a second pass adds `lost` to every sum, and the truth lies between the two results. The bound
    takes all subnormal numbers for lost, so it also holds for TF32, which has the range of float32.
    """
    with in_full_precision(potentials.terms):
        chart = scaled_kind(potentials)
        eps = torch.finfo(potentials.terms.dtype).eps
        if chart.least_sum * eps > chart.lost:
            return chart
        upper = scaled_kind(potentials, upper_bound=True).log_partition
        if torch.allclose(upper, chart.log_partition, rtol=4 * eps, atol=16 * eps):
            return chart
        return chart.log_kind()(potentials)


class _Counts(torch.autograd.Function):
    """Second derivatives are rarely wanted, so they are left to autograd over the chart of logs."""

    @staticmethod
    def forward(context: Any, chart: Chart, with_spans: bool, weight: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
        context.log_kind = chart.log_kind()
        context.potentials = chart.potentials
        context.with_spans = with_spans
        context.save_for_backward(weight, *weights)
        with in_full_precision(weight):
            return tuple(chart.counts(weight, with_spans=with_spans))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [tensor.detach().requires_grad_() for tensor in context.saved_tensors]
        weight, *weights = inputs
        with torch.enable_grad(), in_full_precision(weight):
            chart = context.log_kind(context.potentials.with_weights(weights))
            counts = chart.gradients(weight, with_spans=context.with_spans, create_graph=True)
            products = [(count * gradient).sum() for count, gradient in zip(counts, gradients, strict=True)]
            return None, None, *torch.autograd.grad(torch.stack(products).sum(), inputs, materialize_grads=True)


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, chart: Chart, *weights: Tensor) -> Tensor:
        context.chart = chart
        context.save_for_backward(*weights)
        return chart.log_partition.clone()

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_Counts.apply(context.chart, False, weight, *context.saved_tensors)


def log_partition(chart: Chart) -> Tensor:
    """[B]"""
    return _LogPartition.apply(chart, *chart.potentials.weights)


def expected_counts(chart: Chart, *, with_spans: bool) -> tuple[Tensor, ...]:
    """`Chart.counts`, with each sentence counted once."""
    terms = chart.potentials.terms
    return _Counts.apply(chart, with_spans, terms.new_ones(len(terms)), *chart.potentials.weights)
