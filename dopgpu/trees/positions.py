"""Words that know their place in the sentence, which is how a tree holds phrases with gaps.

In such a tree all words have a position, and siblings are in the order of their first words. A tree without any gap has
plain words, so that equal trees look alike.
"""

from __future__ import annotations

import re
from typing import Any

from dopgpu.errors import DopError

NUMBERED_WORD = re.compile("([0-9]{1,9})=(.+)")  # as in 2=up

Tree = Any  # so that `tree` can import this module


class PlacedWord(str):
    """It equals the plain word."""

    __slots__ = ("position",)
    position: int

    def __new__(cls, word: str, position: int) -> PlacedWord:
        placed = super().__new__(cls, word)
        placed.position = position
        return placed

    def __reduce__(self) -> tuple[Any, ...]:
        return PlacedWord, (str(self), self.position)


def respelled(word: object, spelling: str) -> str:
    """The new spelling, in the place of the old word."""
    return PlacedWord(spelling, word.position) if isinstance(word, PlacedWord) else spelling


def is_numbered(tree: Tree) -> bool:
    """Whether all words of a Tree or an ``nltk.Tree`` are such as 2=up."""
    return all(NUMBERED_WORD.fullmatch(str(word)) for word in tree.leaves())


def place_numbered_words(tree: Tree) -> None:
    """Read each word such as 2=up as a position and a word, if all are so. The tree is changed in place."""
    if not is_numbered(tree):
        return

    def placed(text: str) -> PlacedWord:
        position, _, word = text.partition("=")
        return PlacedWord(word, int(position))

    for node in tree.subtrees():
        node.children = tuple(placed(child) if isinstance(child, str) else child for child in node.children)
    put_in_order(tree)


def put_in_order(tree: Tree) -> None:
    """Sort siblings, count positions from 0, and drop them if no phrase has a gap. The tree is changed in place."""
    nodes = list(tree.subtrees())
    words: list[Any] = [child for node in nodes for child in node.children if isinstance(child, str)]
    if not all(isinstance(word, PlacedWord) for word in words):
        raise DopError("some words of the tree have a position, and others have none")
    rank = {position: index for index, position in enumerate(sorted(word.position for word in words))}
    if len(rank) < len(words):
        raise DopError("two words of the tree have the same position")

    extents = {id(word): (rank[word.position], rank[word.position], 1) for word in words}  # first, last and size
    has_gap = False
    for node in reversed(nodes if words else []):
        if not node.children:
            raise DopError(f"the node {node.label[:40]} has a label but no word")
        below = [extents[id(child)] for child in node.children]
        order = sorted(range(len(below)), key=below.__getitem__)
        node.children = tuple(node.children[index] for index in order)
        node.head = None if node.head is None else order.index(node.head)
        firsts, lasts, sizes = zip(*below, strict=True)
        extents[id(node)] = (min(firsts), max(lasts), sum(sizes))
        has_gap = has_gap or max(lasts) - min(firsts) >= sum(sizes)

    def final(word: PlacedWord) -> str:
        return PlacedWord(word, rank[word.position]) if has_gap else str(word)

    for node in nodes:
        node.children = tuple(final(child) if isinstance(child, PlacedWord) else child for child in node.children)
