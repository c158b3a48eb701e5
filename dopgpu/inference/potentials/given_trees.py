"""A known tree for each sentence, as a potential: only the derivations of exactly that tree are left."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.python_trees import cleaned_trees
from dopgpu.grammar.grammar import Grammar
from dopgpu.inference.constraints import ban_crossing
from dopgpu.inference.engine import Engine
from dopgpu.inference.potential import BatchPotential, ForestPass, Potential
from dopgpu.inference.potentials.given_rules import Outline, rules_of, surround
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest
from dopgpu.kernels.segments import expand, offsets, take, to_device
from dopgpu.runtime.garbage import without_collection
from dopgpu.trees.sentence import Sentence, normalized_sentence
from dopgpu.trees.tree import ROOT_LABEL, Tree, is_tree

_UNKNOWN = -2  # a label that no symbol has; hidden ones have -1


class Given(NamedTuple):
    """A tree as its sentence, and its nodes in preorder."""

    sentence: Sentence
    labels: list[str]
    starts: list[int]
    ends: list[int]

    @staticmethod
    def of(tree: Tree) -> Given:
        """`leaves`, `tags` and `spans` in one walk, as a walk costs about as much as the tree's inside pass."""
        words: list[Any] = []
        tags: list[str | None] = []
        labels = [tree.label]
        starts = [0]
        ends = [0]
        stack = [(0, tree, iter(tree.children))]
        while stack:
            index, node, unread = stack[-1]
            for child in unread:
                if isinstance(child, Tree):
                    stack.append((len(labels), child, iter(child.children)))
                    labels.append(child.label)
                    starts.append(len(words))
                    ends.append(0)
                    break
                words.append(child)
                tags.append(node.label if len(node.children) == 1 else None)
            else:
                ends[index] = len(words)
                stack.pop()
        return Given(normalized_sentence(words, tags), labels, starts, ends)

    def under(self, root: str) -> Given:
        """Where the start is TOP, a tree with another root gets TOP above it, as it does in training."""
        if root != ROOT_LABEL or self.labels[0] == root:
            return self
        return Given(self.sentence, [root, *self.labels], [0, *self.starts], [len(self.sentence), *self.ends])


def each_tree(trees: Iterable[Any]) -> Iterator[Any]:
    if isinstance(trees, str) or is_tree(trees) or not isinstance(trees, Iterable):
        raise DopError("given_trees expects a list of trees")
    return iter(trees)


def as_given(trees: Iterable[Any], clean: bool | None, labels: Collection[str]) -> list[Given]:
    """From whatever `Model.score` takes."""
    listed = list(each_tree(trees))
    if not clean and all(isinstance(tree, Tree) for tree in listed):
        with without_collection():
            given = list(map(Given.of, listed))
        if set(labels).issuperset(chain.from_iterable(each.labels for each in given)):  # so they need no other check
            return given
    try:
        return list(map(Given.of, cleaned_trees(listed, clean, labels)))
    except DopError as error:
        raise DopError(f"given_trees needs a tree for each sentence: {error.cause}") from None


def with_given(engine: Engine, trees: Sequence[Given]) -> Engine:
    """The engine for a batch of the trees' sentences. It needs no pruning."""
    return engine._replace(potentials=(_GivenTrees(trees), *map(_WithoutTags, engine.potentials)))


class _WithoutTags(NamedTuple):
    """The tags are part of the tree that is weighed, so a potential must not take them as evidence."""

    potential: Potential

    def bind(self, engine: Engine, sentences: Sequence[Sentence]) -> BatchPotential:
        return self.potential.bind(engine, [Sentence(sentence.words) for sentence in sentences])


class _GivenTrees(NamedTuple):
    trees: Sequence[Given]

    def bind(self, engine: Engine, sentences: Sequence[Sentence]) -> BatchPotential:
        return OnlyTrees(engine.grammar, self.trees)


def _outline(grammar: Grammar, trees: Sequence[Given]) -> Outline:
    number = {label: index for index, label in enumerate(grammar.labels)}
    length = np.array([len(tree.sentence) for tree in trees])
    sentence = np.repeat(np.arange(len(trees)), [len(tree.labels) for tree in trees])
    label = np.array([number.get(label, _UNKNOWN) for tree in trees for label in tree.labels])
    start = np.fromiter(chain.from_iterable(tree.starts for tree in trees), np.int64)
    end = np.fromiter(chain.from_iterable(tree.ends for tree in trees), np.int64)

    # No parse has a node without words. So it becomes one that no symbol can match, over the first word.
    is_site = start == end
    label[is_site] = _UNKNOWN
    start[is_site] = 0
    end[is_site] = 1

    first_cell = np.append(0, np.cumsum(length**2))
    first_place = np.append(0, np.cumsum(length + 1))
    cell = first_cell[sentence] + (end - start - 1) * length[sentence] + start
    order = np.lexsort((-np.arange(len(cell)), cell))
    return Outline(first_cell, first_place, cell[order], label[order], *surround(first_place, sentence, start, end))


class OnlyTrees(BatchPotential):
    """Gives the factor 1 to a binarized tree that shows as its sentence's given tree, and 0 to any other."""

    def __init__(self, grammar: Grammar, trees: Sequence[Given]) -> None:
        self._grammar = grammar
        self._trees = [tree.under(grammar.symbol_labels[grammar.start]) for tree in trees]
        self._outline = _outline(grammar, self._trees)

    def prune(self, forest_pass: ForestPass, batch: Batch, threshold: Tensor) -> tuple[AnchoredRules, Tensor]:
        rules = rules_of(self._grammar, batch, self._outline)
        return rules, torch.zeros_like(threshold, dtype=torch.bool).index_fill_(0, rules.sentence, True)

    def apply(self, forest: Forest) -> Forest:
        """A binary tree that crosses no node of the given one has all its spans, so only the chains are left to check.

        An item becomes one *layer* for each number of nodes that it and those below it have still to show over its
        span. A unary edge hands on what its parent does not show; no other edge may leave any.
        """
        items = forest.items
        grammar = forest.grammar
        outline = (to_device(torch.from_numpy(column), grammar.device) for column in self._outline)
        _, first_place, node_cell, node_label, around_start, around_end = outline
        place = take(first_place, items.sentence)
        ends_within = items.end <= take(around_end, place + items.start)
        starts_within = items.start >= take(around_start, place + items.end)
        cell = forest.batch.cell(items.sentence, items.start, items.end)
        lowest_node = torch.searchsorted(node_cell, cell)
        chain_length = torch.searchsorted(node_cell, cell, right=True) - lowest_node
        label = take(grammar.symbol_label, items.symbol)
        shows = (label >= 0).long()

        # A layer's number is how many nodes it leaves to those below it.
        layer_counts = (chain_length + 1 - shows).clamp_(min=1)
        origin, layer = expand(layer_counts)
        first_layer = offsets(layer_counts)
        own_node = (take(lowest_node, origin) + layer).clamp_(max=len(node_cell) - 1)
        has_label = (take(chain_length, origin) > 0) & (take(node_label, own_node) == take(label, origin))
        is_legal = take(ends_within & starts_within, origin) & (has_label | (take(shows, origin) == 0))

        item_edges = take(forest.bundle_edges, forest.item_bundles)
        item, rank = expand(take(item_edges.diff(), origin) * is_legal)
        edge = take(take(item_edges, origin), item) + rank
        left, right = forest.edge_children.index_select(1, edge)
        is_unary = (left >= 0) & (right < 0)
        left_to_show = take(layer, item)
        child_layer = left_to_show - shows[left]
        fullest = pad(first_layer[1:] - 1, (0, 1), value=-1)  # the last answers for -1
        children = torch.stack([torch.where(is_unary, first_layer[left] + child_layer, fullest[left]), fullest[right]])
        kept = torch.where(is_unary, child_layer >= 0, left_to_show == 0).nonzero()[:, 0]
        edge = take(edge, kept)
        return forest.layered(
            origin, take(fullest, forest.roots), take(item, kept), edge, children.index_select(1, kept)
        )

    def guide_scores(self, sentence: int, length: int) -> NDArray[np.float32]:
        _, labels, starts, ends = self._trees[sentence]
        known = self._grammar.labels
        uncrossed = np.ones((length, length + 1), bool)
        ban_crossing(uncrossed, list(zip(starts, ends, strict=True)))
        scores = np.full((length, length + 1, len(known) + 1), -np.inf, np.float32)
        scores[uncrossed, -1] = 0
        for label, start, end in zip(labels, starts, ends, strict=True):
            if label in known and start < end:
                scores[start, end, known.index(label)] = 0
        return scores
