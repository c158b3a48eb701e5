"""Finding the labels that cover phrases of quite different uses, told apart by their first child.

In the Penn Treebank these are such as the VP that starts with TO, or the S that is a bare VP. A fragment knows the
first child only if it happens to go on there; a split label always does.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from dopgpu.trees.tree import Tree

Split = tuple[str, str]  # a label, and what tells some of its nodes from the rest, such as an `opening`
Place = tuple[str, ...]
Sightings = Counter[tuple[str, str, Place]]  # how often a split stands in a place


class Grounds(NamedTuple):
    """What is enough to make a split."""

    nodes: int
    nodes_per_tree: float
    divergence: float  # in nats, of where its nodes stand from where all of their label do


# A milder difference is worth having only if it is common.
PHRASE_GROUNDS = (Grounds(30, 0.01, 0.8), Grounds(500, 0.15, 0.35))
_WORD_GROUNDS = (Grounds(20, 0.007, 0.15),)


def is_phrase(child: Tree | str) -> bool:
    """Whether `child` is neither a word nor a tag."""
    return isinstance(child, Tree) and not (len(child.children) == 1 and isinstance(child.children[0], str))


def opening(phrase: Tree) -> str:
    """The first child's label, marked if that child is a phrase and all there is; empty before a word."""
    first = phrase.children[0] if phrase.children else ""
    if isinstance(first, str):
        return ""
    is_chain = len(phrase.children) == 1 and not all(isinstance(below, str) for below in first.children)
    return f"{first.label} only" if is_chain else first.label


def find_splits(trees: Sequence[Tree]) -> frozenset[Split]:
    """A phrase's place is its parent's label and its left sibling's. Roots' labels and tags are never split."""
    seen: Sightings = Counter()
    whole = {tree.label for tree in trees}
    for parent in (node for tree in trees for node in tree.subtrees()):
        before = ""
        for child in parent.children:
            if isinstance(child, str):
                whole.add(parent.label)
                continue
            if is_phrase(child):
                seen[child.label, opening(child), (parent.label, before)] += 1
            before = child.label
    splits = distinctive(seen, PHRASE_GROUNDS, len(trees))
    return frozenset((label, kind) for label, kind in splits if label not in whole)


def find_own_tags(trees: Sequence[Tree]) -> frozenset[Split]:
    """The tags and words, in lower case, where the word stands in other places than the tag does: `of`, `but`, `is`.

    A word's place is the label of its phrase, of the phrase above that, and of its right sibling.
    """
    seen: Sightings = Counter()
    for above in (node for tree in trees for node in tree.subtrees()):
        for phrase in (child for child in above.children if isinstance(child, Tree)):
            children = [child for child in phrase.children if isinstance(child, Tree)]
            for child, after in zip_longest(children, [child.label for child in children[1:]], fillvalue=""):
                if isinstance(child, Tree) and not is_phrase(child):
                    word = str(child.children[0]).lower()
                    seen[child.label, word, (phrase.label, above.label, after)] += 1
    return frozenset(distinctive(seen, _WORD_GROUNDS, len(trees)))


def distinctive(seen: Sightings, grounds: Sequence[Grounds], tree_count: int) -> list[Split]:
    """The kinds of node that stand in other places than all of their label do."""
    by_split: dict[Split, Counter[Place]] = defaultdict(Counter)
    by_label: dict[str, Counter[Place]] = defaultdict(Counter)
    for (label, kind, place), count in seen.items():
        by_split[label, kind][place] += count
        by_label[label][place] += count
    found = []
    for (label, kind), places in by_split.items():
        count = places.total()
        in_reach = [each for each in grounds if count >= max(each.nodes, each.nodes_per_tree * tree_count)]
        if any(_divergence(places, by_label[label]) >= each.divergence for each in in_reach):
            found.append((label, kind))
    return found


def _divergence(part: Counter[Place], whole: Counter[Place]) -> float:
    """Kullback and Leibler's, less one nat for each place, which is more than chance alone would give."""
    size = part.total()
    ratio = whole.total() / size
    nats = sum(count * math.log(count * ratio / whole[place]) for place, count in part.items())
    return (nats - len(part)) / size
