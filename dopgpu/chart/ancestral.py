"""Exact ancestral sampling from a chart, in pieces that fit the memory budget."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from dopgpu.chart.parses import Parses, in_preorder
from dopgpu.errors import DopError
from dopgpu.kernels import randomness
from dopgpu.kernels.interface import Chart, Trace
from dopgpu.kernels.segments import take
from dopgpu.trees.tree import Tree

MAX_SAMPLES = 10_000_000

_BYTES_PER_WORD = 1500  # that a walker takes at most, in the torch back end or in a trace


def check_samples(count: int, name: str = "samples") -> None:
    if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= MAX_SAMPLES:
        raise DopError(f"{name} must be a whole number from 1 to {MAX_SAMPLES:,}, not {count!r}")


@dataclass(frozen=True, eq=False)
class Ancestral:
    """Sample `number` of a sentence is a function of the seed, the sentence and that number."""

    chart: Chart
    seed: int

    @property
    def piece(self) -> int:
        """How many walkers go at once."""
        forest = self.chart.forest
        return max(1, forest.memory // 2 // (_BYTES_PER_WORD * forest.batch.longest))

    def walkers(self, sentence: Tensor, number: Tensor) -> tuple[Tensor, Tensor]:
        """The roots and the streams [W] of these samples."""
        forest = self.chart.forest
        key = randomness.mix(forest.batch.key + randomness.signed(self.seed * randomness.SALT_STEP))
        return take(forest.roots, sentence), randomness.streams(take(key, sentence), number)

    def keys(self, sentences: Tensor, first: int, last: int) -> Tensor:
        """[len(sentences), last - first] the tree keys of samples `first` to `last` of sentences that have a parse."""
        size = last - first
        keys = sentences.new_empty(len(sentences) * size)
        for low in range(0, len(keys), self.piece):
            flat = torch.arange(low, min(low + self.piece, len(keys)), device=keys.device)
            row = flat // size
            keys[low : low + len(flat)] = self.chart.draw(
                *self.walkers(take(sentences, row), flat - row * size + first)
            )
        return keys.view(len(sentences), size)

    def trace(self, sentence: Tensor, number: Tensor) -> Trace:
        """These samples [W] whole, in preorder."""
        return in_preorder(self.chart.forest, self.chart.trace(*self.walkers(sentence, number)))

    def parses(self, sentence: Tensor, number: Tensor) -> Parses:
        trace = self.trace(sentence, number)
        return Parses.of_edges(self.chart.forest, sentence, trace.walker, trace.edge)

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        pieces = zip(sentence.split(self.piece), number.split(self.piece), strict=True)
        return [tree for piece in pieces if len(piece[0]) for tree in self.parses(*piece).trees()]
