"""The chart of a dense PCFG in log space: slow, but safe for any potentials, and differentiable by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from dopgpu.dense.potentials import Counts, Potentials, Tables, by_end, largest


def log_sum(log_values: Tensor, dim: int) -> Tensor:
    """`logsumexp`, with a gradient of 0 rather than NaN where all is -inf."""
    shift = largest(log_values, dim)
    total = (log_values - shift).exp().sum(dim)
    return (total.masked_fill(total == 0, 1).log() + shift.squeeze(dim)).masked_fill(total == 0, -torch.inf)


def _by_width(levels: list[Tensor], fill: float) -> Tensor:
    """[B, n, n, N] from [B, n - width + 1, N] for each width from 1."""
    pad = torch.nn.functional.pad
    return torch.stack([pad(level, (0, 0, 0, missing), value=fill) for missing, level in enumerate(levels)], 2)


class LogChart:
    """With `torch.amax` to `reduce` a dimension, it is Viterbi's chart."""

    def __init__(self, potentials: Potentials, reduce: Callable[[Tensor, int], Tensor] = log_sum) -> None:
        self.potentials = potentials
        terms, rules, roots, lengths, allowed = potentials
        (size, n, _) = terms.shape
        count = rules.shape[1]
        words = terms.unbind(1)
        over_word = rules[:, :, count:]
        before_word = rules[:, :, :count, count:]
        self.word_left = torch.stack([reduce(over_word + word[:, None, :, None], 2) for word in words], 1)
        self.word_right = torch.stack([reduce(before_word + word[:, None, None], 3) for word in words], 1)
        two_phrases = rules[:, None, :, :count, :count].flatten(3)

        self.levels = [terms.new_full((size, n, count), -torch.inf)]
        lefts = rights = terms.new_empty(size, n, 0, count)  # [B, starts, splits, N]
        for width in range(2, n + 1):
            narrower = self.levels[-1][:, :, None]
            lefts = torch.cat([lefts, narrower], 2)[:, :-1]
            rights = torch.cat([narrower, rights], 2)[:, 1:]
            if width == 2:
                ways = [self.word_left[:, :-1, :, count:] + terms[:, 1:, None]]
            else:
                ways = [
                    two_phrases + reduce(lefts[..., None] + rights[..., None, :], 2).flatten(2)[:, :, None],
                    self.word_left[:, : 1 - width, :, :count] + narrower[:, 1:],
                    self.word_right[:, width - 1 :] + narrower[:, :-1],
                ]
            level = reduce(torch.cat(ways, 3), 3)
            if allowed is not None:
                level = level.masked_fill(~allowed.diagonal(width, 1, 2)[..., None], -torch.inf)
            self.levels.append(level)
        firsts = torch.stack([level[:, 0] for level in self.levels], 1)
        self.log_partition = reduce(firsts[torch.arange(size, device=terms.device), lengths - 1] + roots, 1)

    def tables(self) -> Tables:
        return Tables(by_end(_by_width(self.levels, -torch.inf), -torch.inf), self.word_left, self.word_right)

    def counts(self, weight: Tensor) -> Counts:
        """The sum over sentences of their counts times `weight` [B]."""
        with torch.inference_mode(False), torch.enable_grad():
            terms, rules, roots = (tensor.detach().clone().requires_grad_() for tensor in self.potentials[:3])
            spans = (None if tensor is None else tensor.clone() for tensor in self.potentials[3:])
            leaves = Potentials(terms, rules, roots, *spans)  # type: ignore[arg-type]
            return log_counts(leaves, weight.detach().clone(), create_graph=False)


def log_counts(potentials: Potentials, weight: Tensor, *, create_graph: bool) -> Counts:
    """`LogChart.counts` of potentials that require gradients."""
    chart = LogChart(potentials)
    inputs = [*potentials[:3], *chart.levels[1:]]
    terms, rules, roots, *levels = torch.autograd.grad(
        chart.log_partition, inputs, weight, create_graph=create_graph, materialize_grads=True
    )
    return Counts(terms, rules, roots, _by_width([torch.zeros_like(chart.levels[0]), *levels], 0.0))
