"""The result of every sampler: a key for each sample's tree, on the device, and objects only on demand."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dopgpu.kernels.segments import group, take
from dopgpu.trees.tree import Tree


class Source(Protocol):
    """Draws samples again from their sentences [W] and their numbers [W], which come sorted by sentence."""

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]: ...


class Tally(NamedTuple):
    """The D distinct trees of a batch, by sentence, and the most frequent first; of equals, the one drawn first."""

    sentence: Tensor  # [D]
    first: Tensor  # [D] the number of its first sample
    count: Tensor  # [D]

    @staticmethod
    def of(keys: Tensor, parsed: Tensor) -> Tally:
        """From `keys` [B, S], of the sentences that are `parsed` [B]."""
        size = keys.shape[1]
        ordered, number = keys.sort(dim=1, stable=True)
        opens = torch.ones_like(keys, dtype=torch.bool)
        opens[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
        at = (opens & parsed[:, None]).view(-1).nonzero()[:, 0]
        sentence, first = at // size, take(number.view(-1), at)
        count = torch.minimum(torch.nn.functional.pad(at, (0, 1), value=keys.numel())[1:], (sentence + 1) * size) - at
        order, _ = group(sentence, first - count * size)
        return Tally(take(sentence, order), take(first, order), take(count, order))

    @property
    def leader(self) -> Tensor:
        """[D] the index of the most frequent tree of the same sentence."""
        return torch.searchsorted(self.sentence, self.sentence)


@dataclass(frozen=True, eq=False)
class Samples:
    """S samples for each of B sentences. A sentence without a parse has none."""

    keys: Tensor  # [B, S] equal for equal trees of one sentence
    parsed: Tensor  # [B]
    _source: Source

    @cached_property
    def _tally(self) -> Tally:
        return Tally.of(self.keys, self.parsed)

    def counts(self) -> list[Counter[Tree]]:
        """For each sentence, how often each tree was drawn."""
        tally = self._tally
        counts: list[Counter[Tree]] = [Counter() for _ in range(len(self.keys))]
        trees = self._source.trees(tally.sentence, tally.first)
        for sentence, tree, count in zip(tally.sentence.tolist(), trees, tally.count.tolist(), strict=True):
            counts[sentence][tree] += count
        return counts
