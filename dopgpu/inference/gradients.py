"""The log values of a forest's roots as a differentiable function of its weights."""

from typing import Any

import torch
from torch import Tensor

from dopgpu.grammar.grammar import WEIGHTS
from dopgpu.kernels.interface import Chart


class _LogRoots(torch.autograd.Function):
    """The derivative by a log weight is its expected count, so the backward pass is the outside pass."""

    @staticmethod
    def forward(context: Any, chart: Chart, *weights: Tensor | None) -> Tensor:
        context.chart = chart
        context.save_for_backward(*weights)
        return chart.log_roots()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, root_weight: Tensor) -> tuple[Tensor | None, ...]:
        chart = context.chart
        needed = context.needs_input_grad[1:]
        # The sweeps over unary rules end only on finite numbers, so a NaN or an overflow goes round the kernels.
        counts = chart.expected_counts(root_weight.nan_to_num(0.0, 0.0, 0.0), by_state=any(needed[1:]))
        zero_or_nan = (root_weight.where(chart.log_roots().isfinite(), 0) * 0).sum()
        rows = zip(counts[:4], needed, context.saved_tensors, strict=True)
        return None, *(count.add_(zero_or_nan) if need else None for count, need, _ in rows)


def log_roots(chart: Chart, edge_log_weight: Tensor | None = None) -> Tensor:
    """[roots] `chart.log_roots()`, with gradients for the grammar's log weights and the edges'.

    `edge_log_weight` [E] holds the same numbers as the forest's, which can thus stay out of the autograd graph.
    """
    if not torch.is_grad_enabled():
        return chart.log_roots()
    forest = chart.forest
    edges = forest.edge_log_weight if edge_log_weight is None else edge_log_weight
    return _LogRoots.apply(chart, edges, *(getattr(forest.grammar, name) for name in WEIGHTS))


def conditional(log_joint: Tensor, log_partition: Tensor, *, pruned: bool = True) -> Tensor:
    """[B] their difference. What only rounding can have put above 0 becomes 0, and keeps its gradient."""
    rounding = (1e-9 if log_joint.dtype == torch.float64 else 1e-3) if pruned else torch.inf
    log_prob = torch.where(log_joint.isfinite(), log_joint - log_partition, -torch.inf)
    excess = log_prob.detach().clamp(min=0)
    return log_prob - excess.masked_fill_(excess >= rounding, 0)
