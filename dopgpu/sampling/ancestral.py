"""Exact ancestral sampling from a chart, in pieces that fit the memory budget."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.kernels import randomness
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Chart, Trace
from dopgpu.kernels.segments import take, to_device
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.sampling.derivations.reading import read_derivations
from dopgpu.sampling.samples import Samples, by_sentence
from dopgpu.sampling.sources import Derivation, ForestSource, trace_pieces
from dopgpu.trees.tree import Tree

_BYTES_PER_STREAM = 64


def _seeded(batch: Batch, seed: int) -> Tensor:
    return to_device(randomness.mix(batch.key + randomness.signed(seed * randomness.SALT_STEP)), batch.length.device)


def sample_streams(batch: Batch, seed: int, sentence: Tensor, number: Tensor) -> Tensor:
    """[W] the random streams of these samples."""
    return randomness.streams(take(_seeded(batch, seed), sentence), number)


def every_sample(sentences: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The sentences and the numbers [len(sentences) * size] of the first `size` samples of each."""
    return sentences.repeat_interleave(size), torch.arange(size, device=sentences.device).repeat(len(sentences))


@dataclass(frozen=True, eq=False)
class Ancestral(LeanPickle):
    """Sample `number` of a sentence is a function of the seed, the sentence and that number."""

    chart: Chart
    seed: int

    @property
    def piece(self) -> int:
        """How many samples go at once."""
        forest = self.chart.forest
        return max(1, forest.memory // 4 // (self.chart.sample_bytes * forest.batch.longest + _BYTES_PER_STREAM))

    @cached_property
    def _keys(self) -> Tensor:
        return _seeded(self.chart.forest.batch, self.seed)

    def roots_and_streams(self, sentence: Tensor, number: Tensor) -> tuple[Tensor, Tensor]:
        """The roots and the streams [W] of these samples."""
        return take(self.chart.forest.roots, sentence), randomness.streams(take(self._keys, sentence), number)

    def keys(self, sentences: Tensor, first: int, last: int, base: Tensor | None = None) -> Tensor:
        """[len(sentences), last - first] the tree keys of samples `first` to `last` of sentences that have a parse.

        With `base` [len(sentences)], each row's samples are counted from that number on.
        """
        count = len(sentences)
        size = last - first
        if count * size > self.piece and count > 1:
            rows = max(1, self.piece // size)
            parts = (slice(low, low + rows) for low in range(0, count, rows))
            return torch.cat(
                [self.keys(sentences[at], first, last, None if base is None else base[at]) for at in parts]
            )
        if count * size > self.piece:
            lows = range(first, last, self.piece)
            return torch.cat([self.keys(sentences, low, min(low + self.piece, last), base) for low in lows], 1)
        if not count:
            return sentences.new_empty(0, size)
        number = torch.arange(first, last, device=sentences.device)
        if base is not None:
            number = base[:, None] + number
        streams = randomness.streams(take(self._keys, sentences)[:, None], number)
        roots = take(self.chart.forest.roots, sentences)[:, None].expand(-1, size).contiguous()
        return self.chart.draw(roots.view(-1), streams.view(-1)).view(count, size)

    def trace(self, sentence: Tensor, number: Tensor) -> Trace:
        """These samples [W] whole, in preorder."""
        return self.chart.trace(*self.roots_and_streams(sentence, number))

    def edges(self, sentence: Tensor, number: Tensor, *, in_preorder: bool) -> tuple[Tensor, Tensor]:
        trace = self.trace(sentence, number)
        return trace.sample, trace.edge

    def parses(self, sentence: Tensor, number: Tensor) -> TreeArrays:
        trace = self.trace(sentence, number)
        return TreeArrays.of_edges(self.chart.forest, sentence, trace.sample, trace.edge)

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        pieces = trace_pieces(self.chart.forest, sentence, number)
        return [tree for piece in pieces for tree in self.parses(*piece).trees()]

    def derivations(self, sentence: Tensor, number: Tensor, forest: Forest | None = None) -> list[Derivation]:
        """They are weighed by the grammar of `forest`, which is the chart's unless that is a proposal."""
        found = []
        for piece in trace_pieces(self.chart.forest, sentence, number):
            trace = self.trace(*piece)
            substituted = starts_fragment(self.chart.forest, trace)
            found += read_derivations(forest or self.chart.forest, trace.sample, trace.edge, substituted)
        return found


def starts_fragment(forest: Forest, trace: Trace) -> Tensor:
    """[V] whether a fragment starts at each node. To substitute an interior variant is to stay in the fragment."""
    grammar = forest.grammar
    if not grammar.interior_variants:
        return trace.substituted
    return trace.substituted & (take(grammar.variant, trace.state) == 0)


def exact(parsed: ParsedBatch, samples: int, seed: int) -> Samples:
    source = Ancestral(parsed.chart, seed)
    has_parse = parsed.chart.log_roots().isfinite()
    keys = source.keys(parsed.index(parsed.with_parse), 0, samples)
    return Samples(by_sentence(keys, has_parse, samples), has_parse, ForestSource(parsed, source))
