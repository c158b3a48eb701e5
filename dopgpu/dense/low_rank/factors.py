"""What goes into the chart of a low-rank PCFG, and what comes out. There are r ranks."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.dense.log_chart import log_sum
from dopgpu.dense.low_rank.log_product import LogProduct

_CELLS = 2**22  # rules times ranks that are looked up at once


class Factors(NamedTuple):
    """The `PcfgPotentials` of a low-rank PCFG. A rule's weight is the sum over ranks of exp(parent + left + right)."""

    terms: Tensor
    parent: Tensor | None  # [B or 1, N, r]; None for the simple PCFG, in which each nonterminal is a rank
    left: Tensor  # [B or 1, S, r]
    right: Tensor  # [B or 1, S, r]
    roots: Tensor
    lengths: Tensor

    @property
    def weights(self) -> tuple[Tensor, ...]:
        return tuple(t for t in (self.terms, self.parent, self.left, self.right, self.roots) if t is not None)

    @property
    def is_additive(self) -> bool:
        return self.parent is None

    def with_weights(self, weights: Sequence[Tensor], lengths: Tensor | None = None) -> "Factors":
        terms, *parent, left, right, roots = weights
        lengths = self.lengths if lengths is None else lengths
        return Factors(terms, parent[0] if parent else None, left, right, roots, lengths)

    def rule_weights(self, sentence: Tensor, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        if self.parent is None:
            left_weight = self.left[sentence % len(self.left), left, parent]
            return left_weight + self.right[sentence % len(self.right), right, parent]
        weights = []
        for rows, *symbols in torch.stack([sentence, parent, left, right]).split(_CELLS // self.left.shape[2] + 1, 1):
            pairs = zip((self.parent, self.left, self.right), symbols, strict=True)
            by_parent, by_left, by_right = (factor[rows % len(factor), symbol] for factor, symbol in pairs)
            weights.append(log_sum(by_parent + by_left + by_right, 1))
        return torch.cat(weights)

    def rules_of(self, sentence: int, parent: int) -> Tensor:
        left = self.left[sentence % len(self.left)]
        right = self.right[sentence % len(self.right)]
        if self.parent is None:
            return left[:, parent, None] + right[:, parent]
        return LogProduct(right.T[None])(left[None] + self.parent[sentence % len(self.parent), parent])[0]


class RankTables(NamedTuple):
    """The logs that a descent from the root needs, by start and end.

    They may lack a factor that all trees over a span share.
    """

    inside: Tensor  # [B, n, n + 1, N]
    ranks: Tensor  # [B, n, n + 1, r] summed over the splits
    left: Tensor  # [B, n, n + 1, r] the span as a rank's left child, summed over its symbols
    right: Tensor  # [B, n, n + 1, r]
