"""The samples of a dense PCFG as trees, brackets and probabilities."""

import torch
from torch import Tensor

from dopgpu.dense.descent import Descent
from dopgpu.dense.potentials import Potentials
from dopgpu.inference.gradients import conditional
from dopgpu.kernels.segments import take
from dopgpu.sampling.sources import Source
from dopgpu.trees.tree import Tree


class DenseSource(Source):
    def __init__(self, descent: Descent, log_partition: Tensor) -> None:
        self._descent = descent
        self._log_partition = log_partition
        self.labels = tuple(descent.labels)
        self.lengths = list(map(len, descent.words))
        self.positions = descent.potentials.terms.shape[1]

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        return self._descent.trees(sentence, number)

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        return self._descent.brackets(sentence, number)

    def log_probs(self, sentence: Tensor, number: Tensor) -> Tensor:
        joint = log_weights(self._descent.potentials, sentence, self.brackets(sentence, number))
        return conditional(joint, take(self._log_partition, sentence), pruned=False)


def log_weights(potentials: Potentials, sentence: Tensor, brackets: Tensor) -> Tensor:
    """[T] the sum of the potentials of binary trees over `sentence` [T], from their `brackets` [V, 4] in preorder."""
    terms, rules, roots, *_ = potentials
    tree, start, end, symbol = brackets.T
    row = take(sentence, tree)
    count = roots.shape[1]
    word = (symbol >= count).nonzero()[:, 0]
    phrase = (symbol < count).nonzero()[:, 0]
    # A subtree over w words has 2w - 1 nodes, so the right child follows from the left one's width.
    left = phrase + 1
    right = left + 2 * (end[left] - start[left]) - 1
    root = torch.searchsorted(tree.contiguous(), torch.arange(len(sentence), device=tree.device))
    return (
        roots[sentence % len(roots), symbol[root]]
        .index_add(0, tree[word], terms[row[word], start[word], symbol[word] - count])
        .index_add(0, tree[phrase], rules[row[phrase] % len(rules), symbol[phrase], symbol[left], symbol[right]])
    )
