"""The trees that a model was trained on, as it binarized them."""

from dataclasses import dataclass

import numpy as np

from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.trees.binarize import label_of
from dopgpu.trees.tree import Tree


@dataclass(frozen=True, eq=False)
class TrainingTrees(LeanPickle):
    """T trees as their N distinct subtrees, children before parents."""

    symbols: tuple[str, ...]
    words: tuple[str, ...]
    symbol: Ints  # [N]
    word: Ints  # [N] or -1
    child: Ints  # [2, N] or -1
    roots: Ints  # [T]

    @cached_property
    def trees(self) -> list[Tree]:
        """The trees without their binarization, in the order of training."""
        labels = [label_of(symbol) for symbol in self.symbols]
        shown: list[tuple[Tree | str, ...]] = [()] * (len(self.symbol) + 1)  # a hidden node stands for its children
        rows = np.vstack([self.symbol, self.word, self.child]).T.tolist()
        for index, (symbol, word, left, right) in enumerate(rows):
            below = (self.words[word],) if left < 0 else shown[left] + shown[right]
            shown[index] = (Tree(labels[symbol], below),) if labels[symbol] else below
        return [tree for root in self.roots.tolist() for tree in shown[root] if isinstance(tree, Tree)]
