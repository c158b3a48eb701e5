"""Subforests, each a part of one sentence's forest for one sample, parsed together as one smaller forest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.kernels import randomness
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import BYTES_PER_EDGE, BYTES_PER_STATE, Forest, Items
from dopgpu.kernels.interface import Backend
from dopgpu.kernels.segments import expand, offsets, take, to_host
from dopgpu.runtime.caching import cached_property
from dopgpu.sampling.ancestral import starts_fragment
from dopgpu.sampling.trimming import useful_edges

_MOST_BYTES = 2**29  # of the subforests that go at once, if they kept everything
_BYTES_PER_SUBFOREST = 4000


class Drawn(NamedTuple):
    """The V nodes of one derivation for each of some subforests, in preorder."""

    subforest: Tensor  # [V]
    edge: Tensor  # [V] in the whole forest
    substituted: Tensor  # [V] whether a fragment starts here


class Run(NamedTuple):
    """X items or edges: those of each subforest's sentence, one subforest after another."""

    subforest: Tensor  # [X]
    rank: Tensor  # [X] the place within the sentence, which does not depend on the batch
    original: Tensor  # [X] in the whole forest

    @staticmethod
    def of(bounds: Tensor, sentence: Tensor) -> "Run":
        """From each sentence's first [B + 1], and each subforest's `sentence` [C]."""
        subforest, rank = expand(take(bounds.diff(), sentence))
        return Run(subforest, rank, take(take(bounds, sentence), subforest) + rank)

    def draws(self, streams: Tensor) -> Tensor:
        """[X] 64 random bits each, from the subforests' `streams` [C]."""
        return randomness.streams(take(streams, self.subforest), self.rank)


def _sentence_edges(forest: Forest) -> Tensor:
    """[B + 1] each sentence's first edge."""
    return take(forest.bundle_edges, take(forest.item_bundles, forest.sentence_items))


def groups(forest: Forest, sentence: Tensor) -> Iterator[slice]:
    """The subforests of `sentence` [C] in runs that fit the budget whatever they keep."""
    states = take(forest.bundle_states, take(forest.item_bundles, forest.sentence_items)).diff()
    sites = take(forest.item_sites, forest.sentence_items).diff()
    edges = _sentence_edges(forest).diff()
    sentence_bytes = states * BYTES_PER_STATE + (edges + sites) * BYTES_PER_EDGE
    needed = offsets(take(sentence_bytes, sentence) + _BYTES_PER_SUBFOREST).cpu()
    low = 0
    while low < len(sentence):
        limit = needed[low] + min(forest.memory // 2, _MOST_BYTES)
        high = max(low + 1, int(torch.searchsorted(needed, limit, right=True)) - 1)
        yield slice(low, high)
        low = high


@dataclass(frozen=True, eq=False)
class Subforests:
    """C subforests, with J items in all."""

    forest: Forest
    backend: Backend
    sentence: Tensor  # [C]

    @cached_property
    def items(self) -> Run:
        return Run.of(self.forest.sentence_items, self.sentence)

    @cached_property
    def edges(self) -> Run:
        return Run.of(_sentence_edges(self.forest), self.sentence)

    def item(self, subforest: Tensor, original: Tensor) -> Tensor:
        """The place in `items` of each `subforest` of an `original` item; -1 stays -1."""
        return (take(self._item_shift, subforest) + original).masked_fill_(original < 0, -1)

    def useful(self, subforest: Tensor, edge: Tensor) -> tuple[Tensor, Tensor]:
        """Of the sorted pairs of a `subforest` and an `edge`, those that are in a parse made of such pairs."""
        columns = (self._item_span, *self._ends(subforest, edge), self._roots)
        is_useful = useful_edges(*to_host(*columns))
        useful = torch.from_numpy(np.flatnonzero(is_useful)).to(subforest.device)
        return take(subforest, useful), take(edge, useful)

    def draw(self, subforest: Tensor, edge: Tensor, streams: Tensor) -> Drawn:
        """Parse with only the `useful` pairs, and sample once from each that parses."""
        if not len(edge):
            return Drawn(subforest, edge, edge.bool())
        forest = self._forest_of(subforest, edge)
        chart = self.backend.inside(forest)
        parsed = chart.log_roots().isfinite().nonzero()[:, 0]
        if not len(parsed):
            return Drawn(parsed, parsed, parsed.bool())
        trace = chart.trace(take(forest.roots, parsed), take(streams, parsed))
        return Drawn(take(parsed, trace.sample), take(edge, trace.edge), starts_fragment(forest, trace))

    def _forest_of(self, subforest: Tensor, edge: Tensor) -> Forest:
        """It has the items of these pairs and the roots, and takes each subforest for a sentence."""
        whole = self.forest
        ends = self._ends(subforest, edge)
        is_kept = torch.zeros_like(self._item_span, dtype=torch.bool)
        is_kept.index_fill_(0, ends[0], True)
        is_kept.index_fill_(0, self._roots, True)
        kept = is_kept.nonzero()[:, 0]
        original = take(self.items.original, kept)
        _, start, end, symbol = whole.items
        renumbered = torch.searchsorted(kept, ends).masked_fill_(ends < 0, -1)
        return Forest.of_edges(
            whole.grammar,
            self._batch,
            Items(take(self.items.subforest, kept), take(start, original), take(end, original), take(symbol, original)),
            roots=torch.searchsorted(kept, self._roots),
            edge_item=renumbered[0],
            edge_rule=take(whole.edge_rule, edge),
            edge_children=renumbered[1:],
            memory=whole.memory,
            edge_log_weight=None if whole.edge_log_weight is None else take(whole.edge_log_weight, edge),
        )

    def _ends(self, subforest: Tensor, edge: Tensor) -> Tensor:
        """[3, pairs] the parent and the children among `items`."""
        columns = (self.forest.edge_item, *self.forest.edge_children)
        return self.item(subforest, torch.stack([take(column, edge) for column in columns]))

    @cached_property
    def _item_shift(self) -> Tensor:
        """[C]"""
        bounds = self.forest.sentence_items
        return offsets(take(bounds.diff(), self.sentence))[:-1] - take(bounds, self.sentence)

    @cached_property
    def _roots(self) -> Tensor:
        """[C] among `items`."""
        return take(self.forest.roots, self.sentence) + self._item_shift

    @cached_property
    def _item_span(self) -> Tensor:
        """[J]"""
        start = take(self.forest.items.start, self.items.original)
        end = take(self.forest.items.end, self.items.original)
        return self._batch.cell(self.items.subforest, start, end)

    @cached_property
    def _batch(self) -> Batch:
        return self.forest.batch.select(self.sentence)
