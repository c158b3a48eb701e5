"""From nodes whose branches may cross to a tree with its head marks: a discontinuous one, or a continuous one.

For the latter, nodes move. First, what hangs from a virtual root only because the annotation leaves it out, such as
punctuation, moves down to the lowest node over both its neighbours. Then each phrase with a gap keeps the unbroken run
of children around its head, and its other children move up until they fit.
"""

from __future__ import annotations

import bisect
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

from dopgpu.errors import DopError
from dopgpu.formats.treebanks.source import Options, Report, TreeFile, without_spaces
from dopgpu.trees.positions import PlacedWord, put_in_order
from dopgpu.trees.tree import ROOT_LABEL, Tree, checked_token, escape, normalize_word

VIRTUAL_ROOTS = (ROOT_LABEL, "ROOT", "VROOT", "top")

# The functions that mark a head, best first: the head itself; Alpino's complementizers, conjunctions, relative and
# question words, links and nuclei; and Negra's adpositions, noun kernels and conjunctions.
_HEAD_FUNCTIONS = ("HD", "hd", "Head", "cmp", "crd", "rhd", "whd", "dlink", "nucl", "AC", "NK", "CD")
_NO_FUNCTION = ("", "-", "--", "top")


@dataclass(eq=False, slots=True)
class Node:
    """A phrase over `children`, in any order; or a tag over the `word` at `position`."""

    label: str
    function: str = ""
    word: str | None = None
    position: int = 0
    children: list[Node] = field(default_factory=list)
    parent: Node | None = None
    start: int = 0
    end: int = 0


def finished_tree(root: Node, file: TreeFile) -> Tree:
    """The kind of tree that the options ask for. Phrases without words are left out, unless the root is one."""
    file.report.could_cross = True
    if not file.options.discontinuous:
        return continuous_tree(root, file)
    _measure(root)
    return _crossing_tree(root, file)


def continuous_tree(root: Node, file: TreeFile) -> Tree:
    words = _measure(root)
    lowered = _lower_unattached(root, words, lambda _: True)
    tree, raised = _raise_crossing(root, file)
    file.count("resolved crossing branches; nodes moved: {}", lowered + raised)
    return tree


def without_crossing(tree: Tree) -> Tree:
    """What reading makes of a discontinuous tree, unless it is told to keep it."""
    return continuous_tree(_as_nodes(tree), _no_file()) if tree.has_positions else tree


def with_punctuation_lowered(tree: Tree) -> Tree:
    """Punctuation that hangs from the root moves into the phrase around it, which so loses a gap that means nothing."""
    if not tree.has_positions:
        return tree
    root = _as_nodes(tree)
    moved = _lower_unattached(root, _measure(root), lambda node: not any(map(str.isalnum, node.word or "phrase")))
    return _crossing_tree(root, _no_file()) if moved else tree


def _no_file() -> TreeFile:
    return TreeFile("", Options(), Report())


def _as_nodes(tree: Tree) -> Node:
    nodes = {id(each): Node(each.label) for each in tree.subtrees()}
    for each in tree.subtrees():
        node = nodes[id(each)]
        node.children = [nodes[id(child)] for child in each.children if isinstance(child, Tree)]
        if len(each.children) == 1 and isinstance(word := each.children[0], PlacedWord):
            node.word = str(word)
            node.position = word.position
        elif len(node.children) < len(each.children):
            raise DopError(f"in a discontinuous tree every word needs a tag, unlike in {str(each)[:40]}")
        elif each.head is not None:
            node.children[each.head].function = _HEAD_FUNCTIONS[0]
    return nodes[id(tree)]


def _measure(root: Node) -> list[Node]:
    """Give each node its start and end, and a virtual root its usual label. The result is the words in order."""
    nodes = _top_down(root)
    words = sorted((node for node in nodes if node.word is not None), key=lambda node: node.position)
    for index, node in enumerate(words):
        if index and node.position == words[index - 1].position:
            raise DopError(f"the words {words[index - 1].word!r} and {node.word!r} have the same position")
        node.start = index
        node.end = index + 1
    for node in reversed(nodes):
        node.children = [child for child in node.children if child.end]
        if node.children:
            node.start = min(child.start for child in node.children)
            node.end = max(child.end for child in node.children)
    if root.label in VIRTUAL_ROOTS and root.word is None:
        root.label = ROOT_LABEL
        root.function = ""
    return words


def root_over(nodes: list[Node], *, always_virtual: bool) -> Node:
    """The root of nodes that know their parents and children. A virtual one is added where several have no parent."""
    tops = [node for node in nodes if node.parent is None]
    root = next((top for top in tops if top.label in VIRTUAL_ROOTS and top.word is None), None)
    if root is None:
        root = tops[0] if len(tops) == 1 and tops[0].children and not always_virtual else Node(ROOT_LABEL)
    root.children += [top for top in tops if top is not root]
    if not set(nodes) <= set(_top_down(root)):
        raise DopError("a phrase is its own ancestor")
    return root


def head_index(functions: list[str]) -> int | None:
    """Which of some siblings is the head, by their functions. Of noun kernels it is the last, otherwise the first."""
    best = next((name for name in _HEAD_FUNCTIONS if name in functions), None)
    if best == "NK":
        return len(functions) - 1 - functions[::-1].index(best)
    return None if best is None else functions.index(best)


def _top_down(root: Node) -> list[Node]:
    nodes = [root]
    for node in nodes:
        for child in node.children:
            child.parent = node
        nodes += node.children
    return nodes


def _lower_unattached(root: Node, words: list[Node], may_move: Callable[[Node], bool]) -> int:
    if root.label != ROOT_LABEL:
        return 0
    placed: list[int] = []  # the positions of the words that have their place
    unattached = sorted(root.children, key=lambda node: (may_move(node), node.start - node.end))
    root.children = []
    for node in unattached:  # widest first, so that whatever surrounds a node is there before it
        after = bisect.bisect(placed, node.start)
        is_enclosed = may_move(node) and 0 < after < len(placed) and placed[after] >= node.end
        node.parent = _common_ancestor(words[placed[after - 1]], words[placed[after]]) if is_enclosed else root
        node.parent.children.append(node)
        for each in _top_down(node):
            if each.word is not None:
                bisect.insort(placed, each.start)
    return len(unattached) - len(root.children)


def _common_ancestor(left: Node, right: Node) -> Node:
    above_left = {left}
    while left.parent is not None:
        left = left.parent
        above_left.add(left)
    while right not in above_left and right.parent is not None:
        right = right.parent
    return right


def _crossing_tree(root: Node, file: TreeFile) -> Tree:
    trees: dict[Node, Tree] = {}
    for node in reversed(_top_down(root)):
        if node.word is not None:
            trees[node] = Tree(_label(node, file), [PlacedWord(_word(node.word, file), node.position)])
            continue
        own = sorted(node.children, key=lambda child: child.start)
        trees[node] = Tree(_label(node, file), map(trees.pop, own), head_index([child.function for child in own]))
    put_in_order(trees[root])
    return trees[root]


def _raise_crossing(root: Node, file: TreeFile) -> tuple[Tree, int]:
    trees: dict[Node, Tree] = {}
    rising: dict[Node, list[Node]] = {}  # what each phrase hands on to its parent
    moved: set[Node] = set()
    for node in reversed(_top_down(root)):
        label = _label(node, file)
        if node.word is not None:
            trees[node] = Tree(label, (_word(node.word, file),))
            continue
        own = sorted(node.children, key=lambda child: child.start)
        index = head_index([child.function for child in own])
        head = None if index is None else own[index]
        runs = _runs(own + [each for child in own for each in rising.pop(child, ())])
        kept = max(runs, key=lambda run: (head in run, _own_words(run, node)), default=[])
        if kept:
            node.start = kept[0].start
            node.end = kept[-1].end
        rising[node] = [child for run in runs if run is not kept for child in run]
        moved.update(rising[node])
        trees[node] = Tree(label, [trees.pop(child) for child in kept], None if head is None else kept.index(head))
    return trees[root], len(moved)


def _own_words(run: list[Node], parent: Node) -> int:
    return sum(node.end - node.start for node in run if node.parent is parent)


def _runs(nodes: list[Node]) -> list[list[Node]]:
    runs: list[list[Node]] = []
    for node in sorted(nodes, key=lambda node: node.start):
        if not runs or runs[-1][-1].end != node.start:
            runs.append([])
        runs[-1].append(node)
    return runs


def _label(node: Node, file: TreeFile) -> str:
    label = checked_token(node.label, "label")
    if file.keeps_functions and node.function not in _NO_FUNCTION:
        label = f"{label}-{checked_token(node.function, 'function')}"
    return escape(unicodedata.normalize("NFC", label))


def _word(text: str, file: TreeFile) -> str:
    return normalize_word(checked_token(without_spaces(text, file), "word"))
