"""The phrase-structure tree and its bracket notation. Nothing here recurses, so deep trees are safe."""

from __future__ import annotations

import functools
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from dopgpu.errors import DopError
from dopgpu.imports import require
from dopgpu.trees.drawing import drawn
from dopgpu.trees.positions import PlacedWord, place_numbered_words, put_in_order, respelled

T = TypeVar("T")

MAX_DEPTH = 100_000  # levels of brackets that are read; treebanks stay below 100
ROOT_LABEL = "TOP"  # given to a root that has no label

_ESCAPED_BRACKET = re.compile("-[LR]RB-")
_SURPLUS_BRACKET = "the tree has a ')' too many"

_Opening = tuple[str] | tuple[str, int]  # a node's label, and its head if it has one


def escape(word: str) -> str:
    """Spell the round brackets in a word as the Penn Treebank does."""
    return word.replace("(", "-LRB-").replace(")", "-RRB-")


def guard_backslashes(text: str) -> str:
    """Put a space after a word that ends in a backslash, or NLTK would take the closing bracket as escaped."""
    return text.replace("\\)", "\\ )")


def normalize_word(token: str) -> str:
    """Give the one form that a word has in memory: composed accents (NFC) and real round brackets."""
    if not token.isascii():
        token = unicodedata.normalize("NFC", token)
    if "RB" in token:
        # Escaping first gives tokens that are written alike, such as "-LRB(" and "(LRB-", the same form.
        token = _ESCAPED_BRACKET.sub(lambda match: "(" if match[0] == "-LRB-" else ")", escape(token))
    return token


def checked_token(token: object, role: str) -> str:
    """Refuse a word, tag or label that bracket notation could not give back as one token."""
    if not isinstance(token, str):
        raise DopError(f"a {role} must be a string, not {type(token).__name__}")
    if not token:
        raise DopError(f"a {role} is empty")
    if token.split() != [token]:
        raise DopError(f"the {role} {token!r} contains whitespace; split it, or join its parts with '_'")
    return str(token)


class Tree:
    """A labelled node over subtrees and words. Treat it as immutable: it compares and hashes by value.

    A node without children is a substitution site of a fragment, written ``(B)``. The constructor checks nothing;
    `as_tree` does. `head` is the index of the head child where one is known; it is no part of the value.

    In a *discontinuous* tree some phrase has a gap. Each word then has a `position`, written as in ``(PRT 2=up)``.
    """

    __slots__ = ("children", "head", "label")

    def __init__(self, label: str, children: Iterable[Tree | str] = (), head: int | None = None) -> None:
        self.label: str = label
        self.children: tuple[Tree | str, ...] = tuple(children)
        self.head: int | None = head

    @staticmethod
    def parse(text: str, *, discontinuous: bool = False) -> Tree:
        """Read exactly one tree, without cleaning. Words are normalized, and an unlabelled root becomes TOP.

        With `discontinuous`, words may all have their positions in front of them.

        >>> dopgpu.Tree.parse("(S (VP (V 0=wake) (PRT 2=up)) (NP 1=him))", discontinuous=True).leaves()
        ['wake', 'him', 'up']
        """
        items, _ = parse_brackets(text)
        for item in items:
            if isinstance(item, str):
                raise DopError(f"expected a tree in brackets, found {item[:40]!r} outside any bracket")
        if len(items) != 1 or not isinstance(items[0], Tree):
            raise DopError(f"expected one tree, found {len(items)}")
        if discontinuous:
            place_numbered_words(items[0])
        return items[0]

    @property
    def has_positions(self) -> bool:
        """Whether this is a discontinuous tree, or a node of one."""
        node: Tree | str = self
        while isinstance(node, Tree) and node.children:
            node = node.children[0]
        return isinstance(node, PlacedWord)

    def subtrees(self) -> Iterator[Tree]:
        """Every node in preorder, this one first."""
        pending: list[Tree | str] = [self]
        while pending:
            node = pending.pop()
            if isinstance(node, Tree):
                yield node
                pending += node.children[::-1]

    def leaves(self) -> list[str]:
        """The words from left to right. A substitution site has none."""
        words = [item for item in walk(self) if isinstance(item, str)]
        return _by_position(self, map(str, words)) if self.has_positions else words

    def tags(self) -> list[str | None]:
        """For each word the label of its preterminal, or None if the word has siblings."""
        tags: list[str | None] = []
        parent = None
        for item in walk(self):
            if isinstance(item, str):
                tags.append(parent.label if isinstance(parent, Tree) and len(parent.children) == 1 else None)
            parent = item  # an only child directly follows its parent
        return _by_position(self, tags) if self.has_positions else tags

    def spans(self) -> list[tuple[str, int, int]]:
        """(label, start, end) of every node in preorder, preterminals included, counted in words."""
        if self.has_positions:
            raise DopError("a discontinuous tree has phrases that are no spans; constituents() gives their words")
        return _spans(self)

    def constituents(self) -> list[tuple[str, tuple[int, ...]]]:
        """The label of every node in preorder, with the positions of its words, which may have gaps.

        >>> dopgpu.Tree.parse("(S (VP (V 0=wake) (PRT 2=up)) (NP 1=him))", discontinuous=True).constituents()[1]
        ('VP', (0, 2))
        """
        positions = _positions(self)
        return [(label, tuple(sorted(positions[start:end]))) for label, start, end in _spans(self)]

    def pretty(self, width: int = 80) -> str:
        """Indented bracket notation, in which a subtree stays on one line if it fits in `width` columns."""
        lengths: dict[int, int] = {}
        for node in reversed(list(self.subtrees())):
            inner = (lengths[id(child)] if isinstance(child, Tree) else len(_spell(child)) for child in node.children)
            lengths[id(node)] = len(node.label) + 2 + len(node.children) + sum(inner)
        parts = []
        pending: list[tuple[Tree | str | None, int]] = [(self, 0)]
        while pending:
            item, indent = pending.pop()
            if item is None:
                parts.append(")")
                continue
            parts.append("\n" + " " * min(indent, width))
            if isinstance(item, str):
                parts.append(_spell(item))
            elif indent + lengths[id(item)] <= width or all(isinstance(child, str) for child in item.children):
                parts.append(str(item))
            else:
                parts.append("(" + item.label)
                pending.append((None, 0))
                pending += [(child, indent + 2) for child in reversed(item.children)]
        return guard_backslashes("".join(parts)[1:])

    def to_nltk(self) -> Any:
        """The same tree as an ``nltk.Tree``. Brackets in words are escaped, since NLTK prints words as they are."""
        nltk = require("nltk", "to_nltk")
        ancestors: list[Any] = [[]]
        for item in walk(self):
            if item is None:
                ancestors.pop()
            elif isinstance(item, Tree):
                node = nltk.Tree(item.label, [])
                ancestors[-1].append(node)
                ancestors.append(node)
            else:
                ancestors[-1].append(_spell(item))
        return ancestors[0][0]

    def __str__(self) -> str:
        return _bracketed(self, _spell if self.has_positions else escape)

    def __repr__(self) -> str:
        return f"Tree.parse({str(self)!r}{', discontinuous=True' if self.has_positions else ''})"

    def _repr_svg_(self) -> str:
        return drawn([self], coloured=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Tree):
            return NotImplemented
        return self is other or (self.label == other.label and _flatten(self) == _flatten(other))

    def __hash__(self) -> int:
        return hash(str(self))

    def __reduce__(self) -> tuple[Any, ...]:
        items = [_opening(item.label, item.head) if isinstance(item, Tree) else item for item in walk(self)]
        return _unflatten, (tuple(items),)


def walk(tree: Tree) -> Iterator[Tree | str | None]:
    """Nodes and words in the order of bracket notation, with None for each closing bracket."""
    pending: list[Tree | str | None] = [tree]
    while pending:
        item = pending.pop()
        yield item
        if isinstance(item, Tree):
            pending.append(None)
            pending += item.children[::-1]


def copied(tree: Tree, build: Callable[[Tree, list[Tree | str]], Tree]) -> Tree:
    """From the words up, `build(node, its new children)`. A node that occurs twice is built twice."""
    nodes: list[Tree] = []
    children: list[list[Any]] = [[]]
    for item in walk(tree):
        if item is None:
            node = build(nodes.pop(), children.pop())
            children[-1].append(node)
        elif isinstance(item, Tree):
            nodes.append(item)
            children.append([])
        else:
            children[-1].append(item)
    return children[0][0]


def discbracket(tree: Tree) -> str:
    """Bracket notation in which every word has its position, whether or not the tree is discontinuous."""
    positions = iter(_positions(tree))
    return _bracketed(tree, lambda word: f"{next(positions)}={escape(word)}")


def _bracketed(tree: Tree, spell: Callable[[str], str]) -> str:
    parts = [
        ")" if item is None else " (" + item.label if isinstance(item, Tree) else " " + spell(item)
        for item in walk(tree)
    ]
    return guard_backslashes("".join(parts)[1:])


def _spell(word: str) -> str:
    return f"{word.position}={escape(word)}" if isinstance(word, PlacedWord) else escape(word)


def _positions(tree: Tree) -> list[int]:
    """Of the words, in the order of bracket notation."""
    words = (item for item in walk(tree) if isinstance(item, str))
    return [getattr(word, "position", index) for index, word in enumerate(words)]


def _by_position(tree: Tree, values: Iterable[T]) -> list[T]:
    """A value for each word, from the order of bracket notation into that of the sentence."""
    return [value for _, value in sorted(zip(_positions(tree), values, strict=True), key=lambda pair: pair[0])]


def _spans(tree: Tree) -> list[tuple[str, int, int]]:
    """Words are counted in the order of bracket notation."""
    spans: list[tuple[str, int, int]] = []
    unfinished: list[int] = []
    position = 0
    for item in walk(tree):
        if item is None:
            index = unfinished.pop()
            label, start, _ = spans[index]
            spans[index] = (label, start, position)
        elif isinstance(item, Tree):
            unfinished.append(len(spans))
            spans.append((item.label, position, position))
        else:
            position += 1
    return spans


def _flatten(tree: Tree) -> tuple[tuple[str] | str | int | None, ...]:
    items = [(item.label,) if isinstance(item, Tree) else item for item in walk(tree)]
    return (*items, *_positions(tree)) if tree.has_positions else tuple(items)


def _opening(label: str, head: int | None) -> _Opening:
    return (label,) if head is None else (label, head)


def _unflatten(items: Iterable[_Opening | str | None]) -> Tree:
    openings: list[_Opening] = []
    children: list[list[Any]] = [[]]
    for item in items:
        if item is None:
            opening = openings.pop()
            head = opening[1] if len(opening) == 2 else None
            node = Tree(opening[0], children.pop(), head)
            children[-1].append(node)
        elif isinstance(item, tuple):
            openings.append(item)
            children.append([])
        else:
            children[-1].append(item)
    return children[0][0]


def parse_brackets(text: str) -> tuple[list[Tree | str], bool]:
    """Read the trees in a text and the words between them, and tell whether any word lacks a preterminal."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
    before, *pieces = text.split("(")
    if ")" in before:
        raise DopError(_SURPLUS_BRACKET)
    siblings: list[Tree | str] = [normalize_word(word) for word in before.split()]
    ancestors: list[tuple[str, list[Tree | str]]] = []
    has_bare_words = False
    for label, leaf, following in map(_read_piece, map(str.rstrip, pieces)):
        if leaf:
            siblings.append(Tree(label, leaf))
        elif len(ancestors) >= MAX_DEPTH:
            raise DopError(f"the tree is more than {MAX_DEPTH:,} levels deep")
        else:
            ancestors.append((label, siblings))
            siblings = []
        for word in following:
            if word is not None:
                siblings.append(word)
                has_bare_words = True
            elif not ancestors:
                raise DopError(_SURPLUS_BRACKET)
            else:
                label, outer = ancestors.pop()
                if not label and ancestors:
                    raise DopError("a bracket inside the tree has no label (as words, brackets are -LRB- and -RRB-)")
                outer.append(Tree(label or ROOT_LABEL, siblings))
                siblings = outer
    if ancestors:
        raise DopError(f"the tree is not closed: it lacks {len(ancestors)} ')'")
    return siblings, has_bare_words


@functools.lru_cache(maxsize=1 << 13)  # most pieces of a treebank are repeats, such as "NP" and "DT the)"
def _read_piece(piece: str) -> tuple[str, tuple[str, ...], tuple[str | None, ...]]:
    """What stands between two "(": a label, its word if it is a preterminal, then words and None for each ")"."""
    tokens = piece.replace(")", " ) ").split()
    label = sys.intern(tokens.pop(0)) if tokens and tokens[0] != ")" else ""
    items = tuple([None if token == ")" else sys.intern(normalize_word(token)) for token in tokens])
    if len(items) > 1 and items[0] is not None and items[1] is None:
        return label, (items[0],), items[2:]
    return label, (), items


def is_tree(value: object) -> bool:
    """Whether `value` is a Tree or an ``nltk.Tree``, without importing NLTK."""
    return isinstance(value, Tree) or (isinstance(value, list) and callable(getattr(value, "label", None)))


def as_tree(value: object, *, discontinuous: bool = False) -> Tree:
    """Make a checked Tree with normalized words from a Tree, a bracket string or an ``nltk.Tree``.

    With `discontinuous`, the words of the last two may have their positions in front of them.
    """
    if isinstance(value, str):
        return Tree.parse(value, discontinuous=discontinuous)
    if not is_tree(value):
        raise DopError(f"expected a Tree, a bracket string or an nltk.Tree, not {type(value).__name__}")
    tree = _unflatten(_checked_items(value))
    if tree.has_positions:
        put_in_order(tree)
    elif discontinuous and not isinstance(value, Tree):
        place_numbered_words(tree)
    return tree


def _checked_items(root: Any) -> Iterator[_Opening | str | None]:
    unread = [iter([root])]
    while unread:
        for node in unread[-1]:
            if not is_tree(node):
                word = normalize_word(checked_token(node, "word"))
                yield word if type(node) is str else respelled(node, word)
                continue
            if len(unread) > MAX_DEPTH + 1:
                raise DopError(f"the tree is more than {MAX_DEPTH:,} levels deep")
            if isinstance(node, Tree):
                label = node.label
                children = node.children
                head = node.head
                if head is not None and not (isinstance(head, int) and 0 <= head < len(children)):
                    raise DopError(f"the head of a node {label} is {head!r}, which is not the index of a child")
            else:
                label = node.label()
                children = node
                head = None
            yield _opening(ROOT_LABEL if label == "" and node is root else _checked_label(label), head)
            unread.append(iter(children))
            break
        else:
            unread.pop()
            if unread:
                yield None


def _checked_label(value: object) -> str:
    label = checked_token(value, "label")
    if label in ("(", ")"):
        return escape(label)
    if "(" in label or ")" in label:
        raise DopError(f"the label {label!r} contains a round bracket; write it as {escape(label)!r}")
    return label if label.isascii() else unicodedata.normalize("NFC", label)


def to_svg(value: Any) -> str:
    """An SVG picture of a tree; or of a derivation, given as its fragments in leftmost order, each in a colour.

    >>> _ = Path("tree.svg").write_text(dopgpu.to_svg("(S (NP dogs) (VP bark))"))
    """
    is_derivation = isinstance(value, Iterable) and not isinstance(value, str) and not is_tree(value)
    fragments = [as_tree(tree) for tree in (value if is_derivation else [value])]
    if not fragments:
        raise DopError("a derivation needs at least one fragment")
    return drawn(fragments, coloured=is_derivation)
