"""From phrases with gaps to their unbroken *parts*, and back.

The parts of a VP are labelled VP*first, VP*middle and VP*last. A later part belongs to the nearest sibling of its label
that has begun and not ended. The parts of one parent count as one parent.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dopgpu.trees.positions import PlacedWord, put_in_order
from dopgpu.trees.tree import Tree

FIRST = "*first"
MIDDLE = "*middle"
LAST = "*last"

Constituent = tuple[str, Sequence[int]]  # a label, and the positions of its words in order


@functools.lru_cache(maxsize=1 << 14)
def label_and_part(label: str) -> tuple[str, str]:
    """The phrase's own label, and which of its parts this is; empty for a whole phrase."""
    part = next((each for each in (FIRST, MIDDLE, LAST) if label[1:].endswith(each)), "")
    return label.removesuffix(part), part


def is_part(child: Tree | str) -> bool:
    return isinstance(child, Tree) and bool(label_and_part(child.label)[1])


def has_gap(positions: Sequence[int]) -> bool:
    return bool(positions) and positions[-1] - positions[0] >= len(positions)


class _Piece(NamedTuple):
    start: int
    end: int
    content: Tree | str


def split_gaps(tree: Tree) -> Tree:
    """The continuous tree in which each phrase with a gap stands as its parts."""
    if not tree.has_positions:
        return tree
    pieces: dict[int, list[_Piece]] = {}

    def pieces_of(child: Tree | str) -> list[_Piece]:
        if isinstance(child, PlacedWord):
            return [_Piece(child.position, child.position + 1, str(child))]
        return pieces.pop(id(child))

    for node in reversed(list(tree.subtrees())):
        runs: list[list[_Piece]] = []
        for piece in sorted(piece for child in node.children for piece in pieces_of(child)):
            if not runs or runs[-1][-1].end < piece.start:
                runs.append([])
            runs[-1].append(piece)
        parts = [""] if len(runs) == 1 else [FIRST, *[MIDDLE] * (len(runs) - 2), LAST]
        pieces[id(node)] = [
            _Piece(run[0].start, run[-1].end, Tree(node.label + part, [piece.content for piece in run]))
            for run, part in zip(runs, parts, strict=True)
        ]
    (whole,) = pieces[id(tree)]
    assert isinstance(whole.content, Tree)
    return whole.content


def join_gaps(tree: Tree) -> Tree:
    """The inverse of `split_gaps`. A part that lacks its fellows becomes a whole phrase."""
    if not any(map(is_part, tree.subtrees())):
        return tree
    return tree_of(joined(tree.spans()), tree.leaves())


def joined(spans: Iterable[tuple[str, int, int]]) -> list[Constituent]:
    """The constituents that nodes in preorder make. Leaving out nodes that are no parts changes none of the others."""
    found: list[tuple[str, list[int]]] = []
    above: list[tuple[int, int]] = []  # the end and the constituent of each ancestor
    unfinished: dict[tuple[int, str], list[int]] = defaultdict(list)  # constituents, by their parent and label
    for written, start, end in spans:
        while above and above[-1][0] <= start:
            above.pop()
        label, part = label_and_part(written)
        begun = unfinished[above[-1][1] if above else -1, label] if part else []
        if part != FIRST and begun:
            index = begun.pop()
        else:
            index = len(found)
            found.append((label, []))
        if part != LAST:
            begun.append(index)
        found[index][1].extend(range(start, end))
        above.append((end, index))
    return list(found)


def tree_of(constituents: Iterable[Constituent], words: Sequence[str]) -> Tree:
    """Any two constituents must be nested or apart, and one has all words. Of equal ones, the earlier is above."""
    lowest: list[list[Tree | str]] = [[]] * len(words)  # for each word, the children of the lowest node over it so far
    nodes = []
    for label, positions in sorted(constituents, key=lambda constituent: -len(constituent[1])):
        node = Tree(label)
        children: list[Tree | str] = []
        lowest[positions[0]].append(node)
        for position in positions:
            lowest[position] = children
        nodes.append((node, children))
    for position, word in enumerate(words):
        lowest[position].append(PlacedWord(word, position))
    for node, children in nodes:
        node.children = tuple(children)
    root, _ = nodes[0]
    put_in_order(root)
    return root


class LooseEnds:
    """Of a split tree: which parts within a node have fellows outside it.

    A grammar whose symbols say that, hidden ones too, builds only trees in which every part has its fellows. So each
    of its trees stands for one tree with gaps, and for no other.
    """

    def __init__(self, tree: Tree) -> None:
        self._within: dict[int, str] = {}
        for node in reversed(list(filter(is_part, tree.subtrees()))):
            self._within[id(node)] = self._unmatched(node.children)

    def within(self, node: Tree) -> str:
        """Empty for a whole phrase."""
        return self._within.get(id(node), "")

    def among(self, siblings: Sequence[Tree | str]) -> str:
        """It also tells at which side a gap has no word yet, so that two parts of a phrase never touch."""
        if not self._within or not (unmatched := self._unmatched(siblings)):
            return ""
        left, right = (label_and_part(getattr(each, "label", ""))[1] for each in (siblings[0], siblings[-1]))
        return f"{'<' * (left in (MIDDLE, LAST))}{unmatched}{'>' * (right in (FIRST, MIDDLE))}"

    def _unmatched(self, siblings: Sequence[Tree | str]) -> str:
        loose: list[Tree] = []
        for child in siblings:
            if not isinstance(child, Tree) or not is_part(child):
                continue
            label, part = label_and_part(child.label)
            firsts = [index for index, other in enumerate(loose) if other.label == label + FIRST]
            if part == LAST and firsts:
                loose[firsts[-1] :] = [each for each in loose[firsts[-1] :] if label_and_part(each.label)[0] != label]
            else:
                loose.append(child)
        return "".join(f"{node.label}[{self.within(node)}]" for node in loose)
