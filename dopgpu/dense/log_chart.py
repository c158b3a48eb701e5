"""Charts in log space: slow, but safe for any potentials, and differentiable by autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dopgpu.dense.potentials import Potentials, Tables, largest, stacked

Reduce = Callable[[Tensor, int], Tensor]  # `log_sum` for the inside pass, or `torch.amax` for Viterbi's


def log_sum(log_values: Tensor, dim: int) -> Tensor:
    """`logsumexp`, with a gradient of 0 rather than NaN where all is -inf."""
    shift = largest(log_values, dim)
    total = (log_values - shift).exp().sum(dim)
    is_zero = total == 0
    return (total.masked_fill(is_zero, 1).log() + shift.squeeze(dim)).masked_fill(is_zero, -torch.inf)


class AutogradChart:
    """A chart whose outside pass is the gradient of its inside pass."""

    potentials: Any
    levels: list[Tensor]  # for each width from 1, the nonterminals' inside values [B, n - width + 1, N]
    log_partition: Tensor  # [B]

    def __init__(self, potentials: Any, reduce: Reduce = log_sum) -> None:
        self.potentials = potentials
        self._fill(reduce)
        from_start = torch.stack([level[:, 0] for level in self.levels], 1)
        whole = from_start[torch.arange(len(from_start), device=from_start.device), potentials.lengths - 1]
        self.log_partition = reduce(whole + potentials.roots, 1).to(potentials.terms.dtype)

    def _fill(self, reduce: Reduce) -> None:
        """Compute `levels`."""
        raise NotImplementedError

    def tables(self) -> Any:
        raise NotImplementedError

    @classmethod
    def log_kind(cls) -> type["AutogradChart"]:
        return cls

    def counts(self, weight: Tensor, *, with_spans: bool) -> list[Tensor]:
        """The chart is filled again, with a graph. Autograd cannot use tensors of inference mode, so all are copied."""
        with torch.inference_mode(False), torch.enable_grad():
            copies = [None if tensor is None else tensor.detach().clone() for tensor in self.potentials]
            leaves = type(self.potentials)(*copies)
            for tensor in leaves.weights:
                tensor.requires_grad_()
            return type(self)(leaves).gradients(weight.detach().clone(), with_spans=with_spans, create_graph=False)

    def gradients(self, weight: Tensor, *, with_spans: bool, create_graph: bool) -> list[Tensor]:
        """`counts`, of potentials that require gradients."""
        weights = self.potentials.weights
        inputs = [*weights, *self.levels[1:]] if with_spans else weights
        found = torch.autograd.grad(
            self.log_partition, inputs, weight, create_graph=create_graph, materialize_grads=True
        )
        counts = list(found[: len(weights)])
        if with_spans:
            levels = [torch.zeros_like(self.levels[0]), *found[len(weights) :]]
            counts.append(stacked(levels, 0.0).to(weight.dtype))
        return counts


class LogChart(AutogradChart):
    """Of a dense PCFG."""

    potentials: Potentials

    def _fill(self, reduce: Reduce) -> None:
        terms, rules, _, _, allowed = self.potentials
        size, n, _ = terms.shape
        nonterminals = rules.shape[1]
        words = terms.unbind(1)
        word_first = rules[:, :, nonterminals:]
        word_last = rules[:, :, :nonterminals, nonterminals:]
        two_phrases = rules[:, None, :, :nonterminals, :nonterminals].flatten(3)
        self.word_left = torch.stack([reduce(word_first + word[:, None, :, None], 2) for word in words], 1)
        self.word_right = torch.stack([reduce(word_last + word[:, None, None], 3) for word in words], 1)

        self.levels = [terms.new_full((size, n, nonterminals), -torch.inf)]
        lefts = rights = terms.new_empty(size, n, 0, nonterminals)  # the children [B, starts, splits, N]
        for width in range(2, n + 1):
            narrower = self.levels[-1][:, :, None]
            lefts = torch.cat([lefts, narrower], 2)[:, :-1]
            rights = torch.cat([narrower, rights], 2)[:, 1:]
            if width == 2:
                expansions = [self.word_left[:, :-1, :, nonterminals:] + terms[:, 1:, None]]
            else:
                pairs = reduce(lefts[..., None] + rights[..., None, :], 2)
                expansions = [
                    two_phrases + pairs.flatten(2)[:, :, None],
                    self.word_left[:, : 1 - width, :, :nonterminals] + narrower[:, 1:],
                    self.word_right[:, width - 1 :] + narrower[:, :-1],
                ]
            level = reduce(torch.cat(expansions, 3), 3)
            if allowed is not None:
                level = level.masked_fill(~allowed.diagonal(width, 1, 2)[..., None], -torch.inf)
            self.levels.append(level)

    def tables(self) -> Tables:
        return Tables(stacked(self.levels, -torch.inf), self.word_left, self.word_right)
