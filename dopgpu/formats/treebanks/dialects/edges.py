"""Labels that carry more than a category: SPMRL's features, N##lem=dog|head=true##, and edge labels, NN-HD or NN:HD."""

import re
from collections.abc import Callable

from dopgpu.formats.treebanks.dialects.dialect import LEAF, Adapter, Children, Dialect, rebuilt
from dopgpu.formats.treebanks.source import TreeFile
from dopgpu.trees.cleaning import strip_function_tags
from dopgpu.trees.tree import Tree, as_tree

_FEATURES = re.compile(r"(?<=[^\s(])##[^\s()]*##")
_HEAD_FEATURE = re.compile(r"[#|]head=(?i:true|yes|1)[#|]")
_HEAD_SIGN = re.compile(r"[-:](?:HD|hd|H)(?:/[^\s()]*)?\s")
_HEAD_MARK = re.compile(r"(?<=.)[-:](?:HD|hd|H)(?![^-=/])")
_EDGE = re.compile(r"(.*-[LR]RB-|-NONE-|.[^-:]*)(?:[-:](.*))?")


def has_head_marks(start: str) -> bool:
    if not any(mark in start for mark in ("-H", ":HD", "-hd")):  # far cheaper than the pattern
        return False
    return 20 * len(_HEAD_SIGN.findall(start)) > start.count("(")


def label_splitter(start: str) -> Callable[[str], tuple[str, str]]:
    """From a label to its category and its function, as this file writes them."""
    start = _FEATURES.sub("", start)
    tags = [tag for tag, word in LEAF.findall(start) if any(map(str.isalpha, word))]
    with_edge = [tag for tag in tags if _category_and_edge(tag)[1]]
    all_have_edges = has_head_marks(start) and len(with_edge) > 0.9 * len(tags)

    def split(written: str) -> tuple[str, str]:
        label = _FEATURES.sub("", written)
        if all_have_edges:
            category, function = _category_and_edge(label)
        else:
            category = _HEAD_MARK.sub("", label)
            function = ""
        is_head = _HEAD_MARK.search(label) or _HEAD_FEATURE.search(written)
        return category, "HD" if is_head and function != "hd" else function

    return split


def _category_and_edge(label: str) -> tuple[str, str]:
    match = _EDGE.fullmatch(label)
    assert match is not None
    category = match[1]
    if label[0].isalpha():  # a category such as R-SIMPX has a hyphen of its own
        category = max(category, strip_function_tags(label.partition(":")[0]), key=len)
    return category, label[len(category) + 1 :].partition("/")[0]


def _adapter(start: str, file: TreeFile) -> Adapter:
    split = label_splitter(start)

    def change(node: Tree) -> Children:
        node.label = _FEATURES.sub("", node.label) if file.keeps_functions else split(node.label)[0]
        is_trace = len(node.children) == 1 and re.fullmatch(r"\*T\d+\*", str(node.children[0])[:9])  # Negra's
        return [] if is_trace else [node]

    return lambda tree: rebuilt(tree, change, lambda label: split(label)[1]) or Tree(tree.label)


def with_head_marks(tree: Tree) -> Tree:
    """A copy in which the label of each head ends in -HD."""
    marked = as_tree(tree)
    for node in marked.subtrees():
        head = None if node.head is None else node.children[node.head]
        if isinstance(head, Tree) and not _HEAD_MARK.search(head.label):
            head.label += "-HD"
    return marked


def _has_features(start: str) -> bool:
    return "##" in start and bool(re.search(r"\([^\s()#]++##[^\s()]*##\s", start))


SPMRL = Dialect(_has_features, _adapter, "SPMRL trees, without the features between ## and ##")
NEGRA = Dialect(has_head_marks, _adapter, "trees with head marks such as -HD, which are no part of a label")
