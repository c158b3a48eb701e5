"""The samples of a PCFG of tensors as trees, brackets and probabilities."""

import torch
from torch import Tensor

from dopgpu.dense.descent import PcfgDescent
from dopgpu.dense.potentials import PcfgPotentials
from dopgpu.inference.gradients import conditional
from dopgpu.kernels.segments import take
from dopgpu.sampling.sources import Source
from dopgpu.trees.tree import Tree


class DenseSource(Source):
    def __init__(self, descent: PcfgDescent, log_partition: Tensor) -> None:
        self._descent = descent
        self._log_partition = log_partition
        self.labels = tuple(descent.labels)
        self.lengths = list(map(len, descent.words))
        self.positions = descent.potentials.terms.shape[1]

    @property
    def words(self) -> list[tuple[str, ...]]:  # type: ignore[override]
        return list(map(tuple, self._descent.words))

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        return self._descent.trees(sentence, number)

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        return self._descent.brackets(sentence, number)

    def log_probs(self, sentence: Tensor, number: Tensor) -> Tensor:
        joint = log_weights(self._descent.potentials, sentence, self.brackets(sentence, number))
        return conditional(joint, take(self._log_partition, sentence), pruned=False)


def log_weights(potentials: PcfgPotentials, sentence: Tensor, brackets: Tensor) -> Tensor:
    """[W] the log weights of binary trees over `sentence` [W], from their `brackets` [V, 4] in preorder."""
    roots = potentials.roots
    nonterminals = roots.shape[1]
    tree, start, end, symbol = brackets.T
    row = take(sentence, tree)

    root = torch.searchsorted(tree.contiguous(), torch.arange(len(sentence), device=tree.device))
    root_weights = roots[sentence % len(roots), symbol[root]]

    word = (symbol >= nonterminals).nonzero()[:, 0]
    word_weights = potentials.terms[row[word], start[word], symbol[word] - nonterminals]

    # A subtree over w words has 2w - 1 nodes, so the right child follows from the left one's width.
    phrase = (symbol < nonterminals).nonzero()[:, 0]
    left = phrase + 1
    right = left + 2 * (end[left] - start[left]) - 1
    rule_weights = potentials.rule_weights(row[phrase], symbol[phrase], symbol[left], symbol[right])
    return root_weights.index_add(0, tree[word], word_weights).index_add(0, tree[phrase], rule_weights)
