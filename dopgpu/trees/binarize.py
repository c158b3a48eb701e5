"""Binarization and its inverse.

A binarized tree is its nodes in preorder, each `(symbol, start, end)`. No label holds white space, so a symbol is a
label with anything at all after a space, and cannot clash with a label of the treebank. A symbol whose label is empty
is hidden: it disappears on output.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from dopgpu.errors import DopError
from dopgpu.trees.gaps import LooseEnds
from dopgpu.trees.head_marks import HeadMarks
from dopgpu.trees.heads import Head, HeadRules
from dopgpu.trees.splitting import Split, is_phrase, opening
from dopgpu.trees.tree import Tree

Node = tuple[str, int, int]

_MARKOV = " ~"
_SEQUENCE = " ="
_WORD = " '"
_SPLIT = " >"
_MARK = " /"
_HEAD = " @"
_LOOSE = " &"


def label_of(symbol: str) -> str:
    """The label that `symbol` has on output; empty for a hidden symbol."""
    return symbol.partition(" ")[0]


def is_glue(symbol: str) -> bool:
    """Whether `symbol` only holds a longer rule together, so that no fragment starts or ends there."""
    return symbol.startswith((_SEQUENCE, _WORD))


def is_split(symbol: str) -> bool:
    """Whether `symbol` is the part of its label that has a certain first child or head mark, and no more than that."""
    return symbol.removeprefix(label_of(symbol)).startswith((_SPLIT, _MARK))


def word_symbol(word: str) -> str:
    """The glue over a word that stands among siblings, as in `(NP PN PN)`."""
    return _WORD + word


def sequence_symbol(symbols: Sequence[str]) -> str:
    """The glue over exactly these siblings."""
    return _SEQUENCE + "\t".join(symbols)


def markov_symbol(parent: str, context: Sequence[str] = ()) -> str:
    """The hidden node that remembers only its parent and a few siblings."""
    return _MARKOV + "\t".join((parent, *context))


def remembered(symbol: str) -> list[str]:
    """The labels of the parent and of the siblings that a Markovized hidden node remembers; a word stands as it is."""
    parts = symbol.removeprefix(_MARKOV).split("\t")
    return [label_of(part) or part.removeprefix(_WORD) for part in parts if not part.startswith((_HEAD, _LOOSE))]


class _Phrase(NamedTuple):
    """A node of the treebank, as the hidden nodes below it see it."""

    symbol: str
    children: Sequence[Tree | str]
    head: Head | None


# A binarized node to be made: its symbol, and the phrase whose children `first` to `last` (exclusive) it covers.
_Pending = tuple[str, _Phrase, int, int]


@dataclass(frozen=True)
class Binarization:
    """`markov` siblings are remembered (None: all, which is lossless); added nodes branch to `direction`.

    With `heads`, a phrase grows outward from its head: first by the siblings on the side of `direction`, then by the
    others. Its hidden nodes also remember just enough to rule out any other binarization of the same tree.
    """

    markov: int | None = 1
    direction: Literal["right", "left"] = "right"
    parent_annotation: bool = False
    splits: frozenset[Split] = frozenset()
    heads: HeadRules | None = None
    marks: HeadMarks | None = None
    # A word can match several symbols of its tag, so these two may give a tree several readings. Ensembles use them.
    own_tags: frozenset[Split] = frozenset()  # tags, each with a word in lower case that gets a symbol of its own
    tag_annotation: bool = False  # whether tags are told apart by their parent
    gaps: bool = False  # whether trees have the parts of phrases with gaps, which symbols then keep together

    def __post_init__(self) -> None:
        if self.markov is not None and (not isinstance(self.markov, int) or self.markov < 0):
            raise DopError(f"markov must be a whole number from 0, or none, not {self.markov!r}")
        if self.direction not in ("right", "left"):
            raise DopError(f"direction must be right or left, not {self.direction!r}")

    def apply(self, tree: Tree) -> tuple[list[Node], list[str]]:
        """The binarized tree and its words. A substitution site is a node over one empty word."""
        symbols: list[str] = []
        starts: list[int] = []
        ends: list[int] = []
        words: list[str] = []
        marks = self.marks.of(tree) if self.marks else {}
        loose = LooseEnds(tree) if self.gaps else None
        # An entry opens a node over some of a phrase's children, or, as an index, closes one.
        stack: list[_Pending | int] = [self._whole(tree.label, tree)]
        while stack:
            entry = stack.pop()
            if isinstance(entry, int):
                ends[entry] = len(words)
                continue
            symbol, phrase, first, last = entry
            index = len(symbols)
            symbols.append(symbol)
            starts.append(len(words))
            ends.append(len(words) + 1)
            if first == last:
                words.append("")
            elif last - first > 1:
                cut = first + 1 if self._sheds_first(phrase, first, last) else last - 1
                stack.append(index)
                stack.append(self._open(phrase, cut, last, marks, loose))
                stack.append(self._open(phrase, first, cut, marks, loose))
            elif isinstance(child := phrase.children[first], str):
                words.append(child)
            else:
                stack.append(index)
                stack.append(self._open(phrase, first, last, marks, loose))
        return list(zip(symbols, starts, ends, strict=True)), words

    @cached_property
    def _split_labels(self) -> set[str]:
        return {label for label, _ in self.splits}

    def _whole(self, symbol: str, node: Tree) -> _Pending:
        head = self.heads.head(node) if self.heads and len(node.children) > 2 else None
        return symbol, _Phrase(symbol, node.children, head), 0, len(node.children)

    def _sheds_first(self, phrase: _Phrase, first: int, last: int) -> bool:
        """Whether the node over these children has the first of them on its own, and not the last."""
        if phrase.head is None:
            return self.direction == "right"
        return first < phrase.head.position if self.direction == "right" else last - 1 == phrase.head.position

    def _open(self, phrase: _Phrase, first: int, last: int, marks: dict[int, str], loose: LooseEnds | None) -> _Pending:
        owner = phrase.symbol
        part = phrase.children[first:last]
        if len(part) == 1:
            child = part[0]
            if isinstance(child, str):
                return word_symbol(child), phrase, first, last
            symbol = self._symbol(child, owner) + self._refinement(child, marks)
            if loose and (within := loose.within(child)):
                symbol += _LOOSE + within
            return self._whole(symbol, child)
        loose_ends = [_LOOSE + among] if loose and (among := loose.among(part)) else []
        if self.markov is None:
            return sequence_symbol([self._symbol(child, owner) for child in part] + loose_ends), phrase, first, last
        sheds_first = self._sheds_first(phrase, first, last)
        from_shed_end = part if sheds_first else part[::-1]
        context = [self._symbol(child, owner) for child in from_shed_end[: self.markov]]
        if phrase.head is not None:
            side = "<" if sheds_first else ">"
            nests = self.marks and label_of(owner) in self.marks.base_labels and any(map(is_phrase, part))
            context.append(f"{_HEAD}{side}{phrase.head.rank}{'+' if nests else ''}")
        return markov_symbol(owner, context + loose_ends), phrase, first, last

    def _refinement(self, child: Tree, marks: dict[int, str]) -> str:
        """What its first child, its head mark or its word adds to a node's symbol."""
        if child.label in self._split_labels:
            opens_with = opening(child)
            if (child.label, opens_with) in self.splits:
                return _SPLIT + opens_with
        if id(child) in marks:
            return _MARK + marks[id(child)]
        if self.own_tags:
            word = child.children[0]
            if isinstance(word, str) and (child.label, word.lower()) in self.own_tags:
                return _MARK + word.lower()
        return ""

    def _symbol(self, child: Tree | str, owner: str) -> str:
        if isinstance(child, str):
            return word_symbol(child)
        is_annotated_phrase = self.parent_annotation and any(isinstance(below, Tree) for below in child.children)
        is_annotated_tag = self.tag_annotation and not is_phrase(child)
        if is_annotated_phrase or is_annotated_tag:
            return f"{child.label} ^{label_of(owner)}"
        return child.label


def unbinarize(nodes: Iterable[Node], words: Sequence[str]) -> Tree:
    """The tree whose preorder `nodes` are given by their labels. An empty word marks a substitution site."""
    top: list[Tree | str] = []
    # The open nodes, innermost last. A hidden one shares its parent's list of children.
    labels = [""]
    ends = [len(words) + 1]
    child_lists = [top]
    position = 0

    def close_up_to(limit: int) -> None:
        nonlocal position
        while ends[-1] <= limit:
            label = labels.pop()
            end = ends.pop()
            children = child_lists.pop()
            if position < end:
                if words[position]:
                    children.append(words[position])
                position = end
            if label:
                child_lists[-1].append(Tree(label, tuple(children)))

    for label, start, end in nodes:
        if ends[-1] <= start:
            close_up_to(start)
        labels.append(label)
        ends.append(end)
        child_lists.append([] if label else child_lists[-1])
    close_up_to(len(words))
    root = top[0]
    assert isinstance(root, Tree)
    return root
