"""Telling a label's category from its function tags, as NP from SBJ in NP-SBJ-1."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from dopgpu.trees.cleaning import strip_function_tags
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.splitting import is_phrase
from dopgpu.trees.tree import Tree, copied

SAMPLE = 100  # trees, by which a treebank's way of writing functions is told

_INDICES = re.compile(r"[-=]\d+(?![^-=])")
_HEAD_FUNCTIONS = {"HD", "hd", "Head"}


class FunctionLabels(NamedTuple):
    """How a treebank writes functions. They follow a hyphen, which many tags have of their own, as in V-PAST."""

    on_all_tags: bool = False  # as in Alpino and TIGER, where every word has a function; otherwise only Penn's count

    @staticmethod
    def of(trees: Sequence[Tree]) -> "FunctionLabels":
        """A treebank that gives words functions is told by its heads, which are over one word in twenty."""
        tags = [tag for tree in trees[:SAMPLE] for tag in tree.tags() if tag]
        return FunctionLabels(20 * sum(_parts(tag, False)[1] in _HEAD_FUNCTIONS for tag in tags) > len(tags))

    def split(self, node: Tree) -> tuple[str, str]:
        """The category, and the functions without indices: NP and LOC-PRD of NP-LOC-PRD-1."""
        return _parts(node.label, not self.on_all_tags and not is_phrase(node))

    def stripped(self, tree: Tree) -> Tree:
        """A copy without functions."""
        return copied(tree, lambda node, children: Tree(self.split(node)[0], children, node.head))

    def stripped_sentence(self, sentence: Sentence) -> Sentence:
        if sentence.tags is None:
            return sentence
        return replace(sentence, tags=tuple(tag and _parts(tag, not self.on_all_tags)[0] for tag in sentence.tags))


@functools.lru_cache(maxsize=1 << 14)
def _parts(label: str, keeps_hyphens: bool) -> tuple[str, str]:
    category = strip_function_tags(label, keeps_hyphens)
    suffix = label.removeprefix(category) if label.startswith(category) else ""
    return category, _INDICES.sub("", suffix)[1:]


def with_function(category: str, function: str) -> str:
    return f"{category}-{function}" if function else category


def drop_indices(tree: Tree) -> None:
    """NP-SBJ-1 becomes NP-SBJ. The tree is changed in place."""
    for node in tree.subtrees():
        node.label = _INDICES.sub("", node.label) or node.label
