"""What the network chooses among. A *chain* is the labels of the phrases over one span, from the top down."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from dopgpu.trees.tree import Tree

Chain = tuple[str, ...]


def chains_of(tree: Tree, phrases: Collection[str]) -> dict[tuple[int, int], Chain]:
    """By start and end. A node counts by its label, as a rule cannot tell a phrase from a tag of the same name."""
    chains: dict[tuple[int, int], Chain] = defaultdict(tuple)
    for label, start, end in tree.spans():
        if label in phrases:
            chains[start, end] += (label,)
    return chains


class Classes(NamedTuple):
    chains: tuple[Chain, ...]  # the empty one comes first
    tags: tuple[str, ...]

    @staticmethod
    def of(trees: Sequence[Tree]) -> Classes:
        """The root's label is left out unless it also occurs below, since every tree has it."""
        inner = (node for tree in trees for node in tree.subtrees() if node is not tree)
        phrases = {node.label for node in inner if len(node.children) > 1 or isinstance(node.children[0], Tree)}
        chains = {chain for tree in trees for chain in chains_of(tree, phrases).values()}
        tags = {tag for tree in trees for tag in tree.tags() if tag is not None}
        return Classes(((), *sorted(chains)), tuple(sorted(tags)))

    @property
    def phrases(self) -> list[str]:
        return sorted({label for chain in self.chains for label in chain})
