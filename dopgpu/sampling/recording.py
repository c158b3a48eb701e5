"""Samples that would cost a parse each to draw again, and so are kept, at four bytes a node."""

import torch
from torch import Tensor

from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, offsets, take
from dopgpu.runtime.caching import LeanPickle
from dopgpu.sampling.derivations.reading import read_derivations
from dopgpu.sampling.sources import Derivation, trace_pieces
from dopgpu.sampling.subforests import Drawn


class Recording(LeanPickle):
    """Up to S samples for each of the B sentences of a forest, added in any order."""

    def __init__(self, forest: Forest, samples: int) -> None:
        self._forest = forest
        self.keys = forest.roots.new_zeros(len(forest.batch), samples)  # [B, S]
        self._first = torch.zeros_like(self.keys)  # where each sample's nodes start
        self._size = torch.zeros_like(self.keys)  # and how many they are
        self._nodes = self.keys.new_empty(0, dtype=torch.int32)  # twice the edge, and 1 where a fragment starts
        self._used = 0

    @property
    def parsed(self) -> Tensor:
        """[B]"""
        return self._size[:, 0] > 0

    def add(self, drawn: Drawn, sentence: Tensor, number: Tensor) -> None:
        """Keep each subforest's derivation, if it has one, as the sample `number` [C] of `sentence` [C]."""
        if not len(drawn.subforest):
            return
        subforest, tree, size = drawn.subforest.unique_consecutive(return_inverse=True, return_counts=True)
        where = take(sentence, subforest), take(number, subforest)
        self.keys[where] = TreeArrays.of_edges(self._forest, where[0], tree, drawn.edge).keys()
        self._first[where] = offsets(size)[:-1] + self._used
        self._size[where] = size
        first = self._used
        self._used += len(tree)
        if self._used > len(self._nodes):
            self._nodes.resize_(self._used * 3 // 2)
        self._nodes[first : self._used] = 2 * drawn.edge + drawn.substituted

    def edges(self, sentence: Tensor, number: Tensor, *, in_preorder: bool) -> tuple[Tensor, Tensor]:
        drawn = self._recall(sentence, number)
        return drawn.subforest, drawn.edge

    def derivations(self, sentence: Tensor, number: Tensor) -> list[Derivation]:
        pieces = trace_pieces(self._forest, sentence, number)
        return [derivation for piece in pieces for derivation in read_derivations(self._forest, *self._recall(*piece))]

    def _recall(self, sentence: Tensor, number: Tensor) -> Drawn:
        sample, rank = expand(self._size[sentence, number])
        nodes = take(self._nodes, take(self._first[sentence, number], sample) + rank).long()
        return Drawn(sample, nodes >> 1, (nodes & 1).bool())
