"""Marking phrases by their head word's tag, and by whether they hold other phrases.

A mark depends only on a phrase's children and their marks, so a tree has one marking.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dopgpu.trees.heads import HeadRules
from dopgpu.trees.splitting import PHRASE_GROUNDS, Sightings, distinctive, is_phrase
from dopgpu.trees.tree import Tree

_BASE = "base"  # a phrase that holds no phrase
_CHAIN = "chain"  # one that holds a single phrase and no more

# For a label's base phrases to be marked, so many of its phrases must hold others.
_LEAST_NESTING = 30
_LEAST_NESTING_PER_TREE = 0.15

# Klein and Manning (2003): VP and S by the verb's form, all finite forms being one, and NP as possessive or base.
_FINITE_FORMS = dict.fromkeys(("VBD", "VBP", "VBZ", "MD", "finite"), "finite")
_VERB_FORMS = _FINITE_FORMS | {tag: tag for tag in ("TO", "VB", "VBG", "VBN")}
_PENN_TAGS = {"VP": _VERB_FORMS, "S": _VERB_FORMS, "NP": {"POS": "POS"}}


@dataclass(frozen=True, eq=False)
class HeadMarks:
    rules: HeadRules
    by_tag: Mapping[str, Mapping[str, str]]  # for a label, its mark by the head child's tag or mark
    base_labels: frozenset[str]
    root_labels: frozenset[str]  # which are never marked
    tag_labels: frozenset[str]  # a phrase with one of these is always marked, so that its symbol is not the tag's

    def of(self, tree: Tree) -> dict[int, str]:
        """The marks of the phrases that have any, by their `id`."""
        tags: dict[int, str] = {}
        marks = {}
        for node in reversed(list(tree.subtrees())):
            if not is_phrase(node):
                tags[id(node)] = node.label
            elif node.label not in self.root_labels:
                head = node.children[self.rules.head(node).position]
                head_tag = tags.get(id(head), "")
                tag = self.by_tag.get(node.label, {}).get(head_tag, "")
                tags[id(node)] = tag
                if any(map(is_phrase, node.children)):
                    shape = _CHAIN if len(node.children) == 1 else ""
                else:
                    shape = _BASE if node.label in self.base_labels else ""
                if tag or shape or node.label in self.tag_labels:
                    marks[id(node)] = f"{tag} {shape}"
        return marks

    def listed(self) -> list[str]:
        pairs = {(label, mark) for label, marks in self.by_tag.items() for mark in marks.values()}
        pairs |= {(label, _BASE) for label in self.base_labels}
        return sorted(f"{label} / {mark}" for label, mark in pairs if label not in self.root_labels)


def _root_and_tag_labels(trees: Sequence[Tree]) -> tuple[frozenset[str], frozenset[str]]:
    tags = frozenset(node.label for tree in trees for node in tree.subtrees() if not is_phrase(node))
    return frozenset(tree.label for tree in trees), tags


def penn_head_marks(trees: Sequence[Tree], rules: HeadRules) -> HeadMarks:
    return HeadMarks(rules, _PENN_TAGS, frozenset(["NP"]), *_root_and_tag_labels(trees))


def find_head_marks(trees: Sequence[Tree], rules: HeadRules) -> HeadMarks:
    """The head tags whose phrases stand in places of their own, and the labels whose phrases are mostly base."""
    seen: Sightings = Counter()
    base: Counter[str] = Counter()
    nesting: Counter[str] = Counter()
    for tree in trees:
        tags: dict[int, str] = {}
        for node in reversed(list(tree.subtrees())):
            if not is_phrase(node):
                tags[id(node)] = node.label
                continue
            head = node.children[rules.head(node).position]
            tags[id(node)] = tags.get(id(head), "")
            counts = nesting if any(map(is_phrase, node.children)) else base
            counts[node.label] += 1
            before = ""
            for child in (child for child in node.children if isinstance(child, Tree)):
                if is_phrase(child):
                    seen[child.label, tags[id(child)], (node.label, before)] += 1
                before = child.label
    by_tag: dict[str, dict[str, str]] = {}
    for label, tag in distinctive(seen, PHRASE_GROUNDS, len(trees)):
        if tag:
            by_tag.setdefault(label, {})[tag] = tag
    least = max(_LEAST_NESTING, _LEAST_NESTING_PER_TREE * len(trees))
    mostly_base = frozenset(label for label in base if base[label] > nesting[label] >= least)
    return HeadMarks(rules, by_tag, mostly_base, *_root_and_tag_labels(trees))
