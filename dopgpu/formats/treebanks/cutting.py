"""Cutting annotation off words and labels, by the user's regular expressions."""

import re
from collections.abc import Iterable, Iterator

from dopgpu.formats.treebanks.source import Located, Options, Pattern, TreeFile
from dopgpu.trees.positions import respelled
from dopgpu.trees.tree import Tree, normalize_word


def without_annotation(entries: Iterable[Located], file: TreeFile) -> Iterator[Located]:
    for entry in entries:
        cut_annotation(entry.tree, file.options)
        yield entry


def cut_annotation(tree: Tree, options: Options) -> Tree:
    """The tree is changed in place, so nobody else may hold it yet."""
    if labels := options.cut_labels:
        for node in tree.subtrees():
            node.label = _cut(node.label, labels)
    if words := options.cut_words:
        for node in tree.subtrees():
            node.children = tuple(
                respelled(child, normalize_word(_cut(child, words))) if isinstance(child, str) else child
                for child in node.children
            )
    return tree


def _cut(token: str, pattern: Pattern) -> str:
    """A token that would vanish stays whole, as the word # does under the pattern #.*"""
    return re.sub(pattern, "", token) or token
