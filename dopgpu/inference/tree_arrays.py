"""Binarized trees as flat tensors, and the forest that holds exactly those trees."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.inference.lazy_trees import TreeTable
from dopgpu.kernels import randomness, segments, subtrees
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import take, to_host
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.trees.tree import Tree


@dataclass(frozen=True, eq=False)
class TreeArrays(LeanPickle):
    """T trees over sentences of a batch, with V nodes in all, each tree's in preorder."""

    grammar: Grammar
    batch: Batch
    sentence: Tensor  # [T]
    tree: Tensor  # [V] the tree of each node
    rule: Tensor  # [V]
    start: Tensor  # [V]
    end: Tensor  # [V]

    @staticmethod
    def of_edges(forest: Forest, sentence: Tensor, tree: Tensor, edge: Tensor) -> TreeArrays:
        """From the `edge` [V] of each node, in preorder."""
        item = take(forest.edge_item, edge)
        start = take(forest.items.start, item)
        end = take(forest.items.end, item)
        return TreeArrays(forest.grammar, forest.batch, sentence, tree, take(forest.edge_rule, edge), start, end)

    def __len__(self) -> int:
        return len(self.sentence)

    @property
    def first_node(self) -> Tensor:
        """[T + 1]"""
        return torch.searchsorted(self.tree, torch.arange(len(self) + 1, device=self.tree.device))

    @property
    def children(self) -> Tensor:
        """[2, V] the nodes below each node, or -1."""
        left = torch.arange(1, len(self.rule) + 1, device=self.rule.device)
        arity = self._arity
        right = take(self._after, left.clamp(max=len(left) - 1))
        return torch.stack([left.masked_fill_(arity < 1, -1), right.masked_fill_(arity < 2, -1)])

    @property
    def _arity(self) -> Tensor:
        return take(self.grammar.rule_arity, self.rule)

    @cached_property
    def _after(self) -> Tensor:
        """[V] the node that follows each subtree."""
        return subtrees.following(self.tree, self.start, self.end)

    @property
    def edge_keys(self) -> Tensor:
        """[V] as `Forest.edge_key`."""
        split = torch.where(self._arity == 2, self.end.roll(-1), self.end)
        return randomness.edge_key(self.rule, self.start, split, self.end)

    def keys(self) -> Tensor:
        """[T] the keys that a sampler gives these trees."""
        node = torch.arange(len(self.rule), device=self.rule.device)
        is_only_child = self._arity.roll(1) == 1
        top_of_chain = node.masked_fill(is_only_child, 0).cummax(0).values
        depth_in_chain = node - top_of_chain
        steps = node.new_full((int(depth_in_chain.max()),), randomness.SALT_STEP)
        salts = torch.nn.functional.pad(steps.cumprod(0), (1, 0), value=1)
        return torch.zeros_like(self.sentence).index_add_(0, self.tree, self.edge_keys * take(salts, depth_in_chain))

    def read(self, *others: Tensor) -> tuple[TreeTable, list[np.ndarray]]:
        """The trees as they are shown, and any `others`, in one read to the host."""
        nodes = torch.stack([self.tree, take(self.grammar.derived(rule_labels), self.rule), self.start, self.end])
        sentence, rows, *arrays = to_host(self.sentence, nodes.int(), *others)
        return TreeTable(self.grammar.labels, self.batch.sentences, sentence, rows), arrays

    def trees(self, which: list[int] | None = None) -> list[Tree]:
        """The trees as they are shown: all, or those at `which`."""
        if not len(self):
            return []
        table, _ = self.read()
        return table.trees(which)

    def forest(self, memory: int) -> Forest:
        """One root for each tree, and one item for each distinct subtree, so that trees share what they can."""
        columns = (self.sentence, self.tree, self.rule, self.start, self.end)
        find = subtrees.by_hashing if segments.is_on_host(self.rule) else subtrees.by_sorting
        rows, roots = find(self.grammar, self.batch, *columns)
        return subtrees.forest(self.grammar, self.batch, rows, roots, memory)


@structural
def rule_labels(grammar: Grammar) -> Tensor:
    return take(grammar.symbol_label, grammar.rule_parent)
