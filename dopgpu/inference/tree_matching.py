"""Finding the grammar's own trees, hidden nodes and all, that show as a given tree."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.segments import to_device, to_host
from dopgpu.trees.cleaning import under_top
from dopgpu.trees.tree import ROOT_LABEL, Tree

_MOST_READINGS = 10_000  # of one node; a grammar that binarizes a tree in just one way has one for each symbol


class _Reading(NamedTuple):
    """One of the grammar's subtrees that shows as some part of the given tree."""

    symbol: int
    rule: int
    start: int
    end: int
    children: tuple[_Reading, ...]


class _Rules(NamedTuple):
    parent: list[int]
    by_children: dict[tuple[int, int], list[int]]  # -1 on the right for a unary rule


@structural
def _rules(grammar: Grammar) -> _Rules:
    by_children = defaultdict(list)
    for rule, (left, right) in enumerate(grammar.host_structure.rule_children.T.tolist()):
        by_children[left, right].append(rule)
    return _Rules(grammar.host_structure.rule_parent.tolist(), dict(by_children))


class _Reader:
    """A small CKY over the children of each node, in which only hidden symbols may stand below the node's own."""

    def __init__(self, grammar: Grammar, leaves: dict[int, list[int]]) -> None:
        self.rules = grammar.derived(_rules)
        self.labels = grammar.symbol_labels
        self.leaves = leaves

    def read(self, tree: Tree) -> list[_Reading]:
        position = 0
        stack: list[tuple[Tree, list[list[_Reading]]]] = [(tree, [])]
        while True:
            node, parts = stack[-1]
            if len(parts) == len(node.children):
                stack.pop()
                readings = self._join(node.label, parts)
                if len(parts) == 1 and isinstance(node.children[0], str):
                    readings += self._over_word(position - 1, node.label)
                if not stack or not readings:
                    return readings
                stack[-1][1].append(readings)
            elif isinstance(child := node.children[len(parts)], Tree):
                stack.append((child, []))
            else:
                parts.append(self._over_word(position, ""))
                position += 1

    def _over_word(self, position: int, label: str) -> list[_Reading]:
        parent = self.rules.parent
        rules = [rule for rule in self.leaves[position] if self.labels[parent[rule]] == label]
        return [_Reading(parent[rule], rule, position, position + 1, ()) for rule in rules]

    def _join(self, label: str, parts: list[list[_Reading]]) -> list[_Reading]:
        """`parts` are the readings of each child; those of a word are its hidden lexical rules."""
        count = len(parts)
        cells: dict[tuple[int, int], list[_Reading]] = {}
        whole: list[_Reading] = []
        for width in range(1, count + 1):
            wanted = ("", label) if width == count else ("",)
            for first in range(count - width + 1):
                last = first + width
                pairs = (
                    (left, right)
                    for middle in range(first + 1, last)
                    for left in cells[first, middle]
                    for right in cells[middle, last]
                )
                # Each round adds one unary rule. A reading with the node's label is whole, and nothing stands above it.
                fresh = list(parts[first]) if width == 1 else self._apply(pairs, wanted)
                usable: list[_Reading] = []
                is_child = width == 1
                while fresh:
                    if not is_child:
                        whole += [reading for reading in fresh if self.labels[reading.symbol]]
                        fresh = [reading for reading in fresh if not self.labels[reading.symbol]]
                    usable += fresh
                    if len(usable) > _MOST_READINGS:
                        raise DopError(f"the grammar has too many ways to build one {label} from its hidden symbols")
                    fresh = self._apply(((reading,) for reading in fresh), wanted)
                    is_child = False
                cells[first, last] = usable
        return whole

    def _apply(self, groups: Iterable[tuple[_Reading, ...]], wanted: tuple[str, ...]) -> list[_Reading]:
        parent, by_children = self.rules
        return [
            _Reading(parent[rule], rule, children[0].start, children[-1].end, children)
            for children in groups
            for rule in by_children.get((children[0].symbol, children[1].symbol if len(children) > 1 else -1), ())
            if self.labels[parent[rule]] in wanted
        ]


def match_trees(grammar: Grammar, batch: Batch, trees: Sequence[tuple[int, Tree]]) -> tuple[TreeArrays, torch.Tensor]:
    """The grammar's trees for each pair of a sentence and a tree over it, and [T] which pair each came from.

    Where the start is TOP, a tree with another root gets TOP above it, as it does in training.
    """
    leaves: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    leaf_columns = torch.stack([batch.leaf_sentence, batch.leaf_position, batch.leaf_rule])
    leaf_rows, start_symbols = (array.T.tolist() for array in to_host(leaf_columns, batch.start_symbol))
    for sentence, position, rule in leaf_rows:
        leaves[sentence][position].append(rule)
    sources: list[tuple[int, int]] = []
    nodes: list[tuple[int, int, int, int]] = []
    for index, (sentence, tree) in enumerate(trees):
        is_under_top = grammar.symbol_labels[start_symbols[sentence]] == ROOT_LABEL
        for reading in _Reader(grammar, leaves[sentence]).read(under_top([tree])[0] if is_under_top else tree):
            if reading.symbol == start_symbols[sentence]:
                stack = [reading]
                while stack:
                    top = stack.pop()
                    nodes.append((len(sources), top.rule, top.start, top.end))
                    stack.extend(reversed(top.children))
                sources.append((sentence, index))
    owner, source = _columns(sources, 2, grammar.device)
    return TreeArrays(grammar, batch, owner, *_columns(nodes, 4, grammar.device)), source


def _columns(rows: Sequence[tuple[int, ...]], width: int, device: torch.device) -> torch.Tensor:
    return to_device(torch.from_numpy(np.array(rows, np.int64).reshape(-1, width).T.copy()), device)
