"""What goes into the chart of a PCFG of tensors, and what comes out.

There are B sentences of at most n words, N nonterminals, T preterminals, and S = N + T symbols. A preterminal covers
one word, and a nonterminal more. All weights are logs. A grammar's table has a row for each sentence, or one for all.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor


class PcfgPotentials(Protocol):
    """The words' weights and a grammar, however its binary rules are stored."""

    @property
    def terms(self) -> Tensor:
        """[B, n, T] finite where they are padding."""

    @property
    def roots(self) -> Tensor:
        """[B or 1, N]"""

    @property
    def lengths(self) -> Tensor:
        """[B]"""

    @property
    def weights(self) -> tuple[Tensor, ...]:
        """All that has a gradient: `terms`, the tables of the rules, and `roots`."""

    @property
    def is_additive(self) -> bool:
        """Whether a tree's log weight is a sum of entries of `weights`."""

    def with_weights(self, weights: Sequence[Tensor], lengths: Tensor | None = None) -> Self:
        """A copy with other `weights`, and perhaps other `lengths`."""

    def rule_weights(self, sentence: Tensor, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """[V] of the rules with these symbols [V], each in the grammar of its `sentence` [V]."""

    def rules_of(self, sentence: int, parent: int) -> Tensor:
        """[S, S] the weights of one parent's rules, by left and right child."""


class Potentials(NamedTuple):
    """The `PcfgPotentials` of a dense PCFG."""

    terms: Tensor
    rules: Tensor  # [B or 1, N, S, S]
    roots: Tensor
    lengths: Tensor
    allowed: Tensor | None = None  # [B, n, n + 1] by start and end, the spans that a nonterminal may have

    @property
    def weights(self) -> tuple[Tensor, ...]:
        return self.terms, self.rules, self.roots

    @property
    def is_additive(self) -> bool:
        return True

    def with_weights(self, weights: Sequence[Tensor], lengths: Tensor | None = None) -> "Potentials":
        terms, rules, roots = weights
        return Potentials(terms, rules, roots, self.lengths if lengths is None else lengths, self.allowed)

    def rule_weights(self, sentence: Tensor, parent: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return self.rules[sentence % len(self.rules), parent, left, right]

    def rules_of(self, sentence: int, parent: int) -> Tensor:
        return self.rules[sentence % len(self.rules), parent]


class Tables(NamedTuple):
    """The logs that a descent from the root needs.

    The rules with a preterminal child are summed against each word once, and not at every span.
    """

    inside: Tensor  # [B, n, n + 1, N] by start and end
    word_left: Tensor  # [B, n, N, S] by parent and right child, with the word as the left child
    word_right: Tensor  # [B, n, N, N] by parent and left nonterminal, with the word as the right child


def by_end(by_width: Tensor, fill: float) -> Tensor:
    """[B, n, n + 1, X] by start and end, from [B, n, n, X] by start and width less 1."""
    size, n, _, depth = by_width.shape
    start, last = torch.triu_indices(n, n, device=by_width.device)
    table = by_width.new_full((size, n, n + 1, depth), fill)
    table[:, start, last + 1] = by_width[:, start, last - start]
    return table


def stacked(levels: Sequence[Tensor], fill: float) -> Tensor:
    """[B, n, n + 1, X] by start and end, from a level [B, n - width + 1, X] for each width from 1."""
    pad = torch.nn.functional.pad
    padded = [pad(level, (0, 0, 0, missing), value=fill) for missing, level in enumerate(levels)]
    return by_end(torch.stack(padded, 2), fill)


def largest(log_values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """A shift that brings the greatest value to 0, if any is finite."""
    return log_values.detach().amax(dim, keepdim=True).nan_to_num_(neginf=0.0)


def by_grammar(rows: Tensor, grammars: int) -> Tensor:
    """A view [grammars, rows of each, X] of `rows` [rows, ...] in which the sentences take turns, for `bmm`."""
    return rows.view(-1, grammars, rows.shape[1:].numel()).transpose(0, 1)
