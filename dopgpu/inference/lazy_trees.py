"""Trees from arrays of nodes. Their bracket notation is joined from a table, and their nodes are made on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel
from dopgpu.trees.sentence import Sentence, text_of
from dopgpu.trees.tree import Tree, escape, guard_backslashes

Bytes = NDArray[np.uint8]
# [4, V] the tree, the label or -1 if it is hidden, the start and the end of nodes in preorder. Each word has a node.
Nodes = NDArray[np.int32]

_CLOSING, _NEWLINE = b")\n"


class LazyTree(Tree):
    """A tree whose nodes are made when one is first looked at; `deferred` gives one.

    The constructor is `Tree`'s, as code that rebuilds trees calls `type(tree)(label, children)`.
    """

    __slots__ = ("_source", "_text")

    def __init__(self, label: str, children: Iterable[Tree | str] = (), head: int | None = None) -> None:
        self._source: Tree | Callable[[], Tree] = Tree(label, children, head)
        self._text: str | None = None

    @classmethod
    def deferred(cls, build: Callable[[], Tree], text: str | None = None) -> LazyTree:
        """The tree that `build` gives. `text` is how it prints."""
        tree = cls.__new__(cls)
        tree._source = build  # noqa: SLF001
        tree._text = text  # noqa: SLF001
        return tree

    def _built(self) -> Tree:
        source = self._source
        if not isinstance(source, Tree):
            self._text = None  # as whoever holds a node could change it
            source = self._source = source()
        return source

    @property
    def label(self) -> str:
        return self._built().label

    @label.setter
    def label(self, label: str) -> None:
        self._built().label = label

    @property
    def children(self) -> tuple[Tree | str, ...]:
        return self._built().children

    @children.setter
    def children(self, children: tuple[Tree | str, ...]) -> None:
        self._built().children = children

    @property
    def head(self) -> int | None:
        return self._built().head

    @head.setter
    def head(self, head: int | None) -> None:
        self._built().head = head

    @property
    def has_positions(self) -> bool:
        """Writers ask this of every tree, so the text answers where it can: positions would show as in `0=word`."""
        return (self._text is None or "=" in self._text) and self._built().has_positions

    def __str__(self) -> str:
        return self._text or str(self._built())

    def __eq__(self, other: object) -> bool:
        if isinstance(other, LazyTree) and self._text and other._text:
            return self._text == other._text
        return self._built() == other

    __hash__ = Tree.__hash__


@kernel
def _spell(
    nodes: Nodes, first_node: Ints, first_word: Ints, first_site: int, which: Ints, pieces: Bytes, bounds: Ints
) -> Bytes:
    """A line for each tree. Piece i of the labels and the words, with what goes in front, starts at `bounds[i]`."""
    label = nodes[1]
    start = nodes[2]
    end = nodes[3]
    room = len(which)
    lengths = bounds[1:] - bounds[:-1]
    for tree in which:  # as if each node had a word; a piece's newline makes room for the closing bracket
        for node in range(first_node[tree], first_node[tree + 1]):
            room += lengths[max(label[node], 0)] + lengths[first_word[tree] + start[node]]
    text = np.empty(room, np.uint8)
    open_ends = np.empty(len(label), np.int64)
    size = 0
    for tree in which:
        depth = 0
        line = size
        for node in range(first_node[tree], first_node[tree + 1]):
            is_leaf = node + 1 == first_node[tree + 1] or start[node + 1] > start[node]
            has_word = is_leaf and label[node] < first_site
            for piece in (np.int64(label[node]), first_word[tree] + start[node] if has_word else -1):
                if piece >= 0:
                    low = bounds[piece] + (size == line)  # a line starts without the space
                    count = bounds[piece + 1] - low - 1
                    for at in range(count):
                        text[np.uint64(size + at)] = pieces[np.uint64(low + at)]
                    size += count
            open_ends[depth] = end[node]
            depth += label[node] >= 0
            while is_leaf and depth and open_ends[depth - 1] == end[node]:
                text[size] = _CLOSING
                size = size + 1
                depth = depth - 1
        text[size] = _NEWLINE
        size += 1
    return text[:size]


class TreeTable:
    """T trees on the host, over the `sentences` at `sentence` [T]. They share the subtrees that they have in common.

    They may be fragments: a node whose label is one of those from `first_site` on is a substitution site.
    """

    def __init__(
        self,
        labels: Sequence[str],
        sentences: Sequence[Sentence],
        sentence: Ints,
        nodes: Nodes,
        first_site: int | None = None,
    ) -> None:
        self._labels = labels
        self._first_site = len(labels) if first_site is None else first_site
        self._sentences = sentences
        self._sentence = sentence
        self._nodes = nodes
        self._first_word = np.array([0, *accumulate([len(each.words) for each in sentences])])[sentence]
        self._first_node = nodes[0].searchsorted(np.arange(len(sentence) + 1, dtype=np.int32))
        self._subtrees: dict[tuple[int, ...], Tree] = {}  # by label, and by the identity or the place of each child

    def trees(self, which: Sequence[int] | Ints | None = None) -> list[Tree]:
        """All of them, or those at `which`."""
        chosen = np.arange(len(self._sentence)) if which is None else np.array(which, np.int64)
        build = self._build
        pairs = zip(chosen.tolist(), self.texts(chosen), strict=True)
        return [LazyTree.deferred(partial(build, index), text) for index, text in pairs]

    def texts(self, which: Ints) -> list[str]:
        """How the trees at `which` print."""
        words = escape(" ".join(["", *filter(None, map(text_of, self._sentences))])).replace(" ", "\n ")
        lines = "\n (".join(["", *self._labels]) + words + "\n"
        pieces = np.frombuffer(lines.encode(errors="surrogatepass"), np.uint8)
        bounds = (pieces == _NEWLINE).nonzero()[0] + 1
        first_word = self._first_word + len(self._labels)
        text = _spell(self._nodes, self._first_node, first_word, self._first_site, which, pieces, bounds)
        printed = str(text.data, "utf-8", "surrogatepass")
        # Many samples make a long text, and the words tell more quickly whether it needs guarding.
        return (guard_backslashes(printed) if "\\\n" in lines else printed).split("\n")[:-1]

    def _build(self, index: int) -> Tree:
        labels, starts, ends = self._nodes[1:, self._first_node[index] : self._first_node[index + 1]].tolist()
        words = self._sentences[self._sentence[index]].words
        first_word = int(self._first_word[index])
        closing = -1
        unfinished: list[tuple[list[int], list[Tree | str], int]] = []
        key: list[int] = []
        siblings: list[Tree | str] = []
        for label, start, end, following in zip(labels, starts, ends, [*starts[1:], -1], strict=True):
            if label >= 0:
                unfinished.append((key, siblings, closing))
                key = [label]
                siblings = []
                closing = end
            if following == start:
                continue
            if label < self._first_site:
                key.append(~(first_word + start))
                siblings.append(words[start])
            while closing == end:
                node = self._subtrees.get(whole := tuple(key))
                if node is None:
                    node = self._subtrees.setdefault(whole, Tree(self._labels[key[0]], siblings))
                key, siblings, closing = unfinished.pop()
                key.append(id(node))
                siblings.append(node)
        assert isinstance(siblings[0], Tree)
        return siblings[0]
