"""Where head rules come from, and how a model file holds them."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dopgpu.errors import DopError, warn
from dopgpu.formats.head_rules import read_head_rules
from dopgpu.trees.heads import HeadRules, Step, collins_rules, guessed_rules, marked_rules
from dopgpu.trees.splitting import is_phrase
from dopgpu.trees.tree import Tree

HEADS: dict[str, Callable[[Sequence[Tree]], HeadRules]] = {
    "collins": collins_rules,
    "treebank": marked_rules,
    "guess": guessed_rules,
}

Heads = str | os.PathLike[str]  # a name in that table, or a file of rules


def likely_heads(trees: Sequence[Tree]) -> str:
    """The best source of heads that suits these trees."""
    nodes = [node for tree in trees for node in tree.subtrees()]
    if 2 * sum(node.head is not None for node in nodes) > sum(len(node.children) > 1 for node in nodes):
        return "treebank"
    has_penn_tags = {"NN", "IN", "DT"} <= {node.label for node in nodes if not is_phrase(node)}
    return "collins" if has_penn_tags and collins_rules().coverage(trees) > 0.9 else "guess"


def find_rules(trees: Sequence[Tree], source: Heads) -> HeadRules:
    if isinstance(source, str) and source in HEADS:
        rules = HEADS[source](trees)
    elif isinstance(source, str | os.PathLike) and os.path.exists(os.path.expanduser(source)):
        rules = read_head_rules(source)
    else:
        raise DopError(f"heads must be one of {', '.join(HEADS)}, or a file of head rules that exists, not {source!r}")
    if source != "guess" and (share := rules.coverage(trees)) < 0.5:
        warn(f"the head rules know the labels of only {share:.0%} of the phrases; guess would learn rules for them all")
    return rules


def rules_without_marks(trees: Sequence[Tree], source: Heads | None) -> HeadRules:
    """For a trained model, which holds its training `trees` without their head marks, or not at all."""
    if source == "treebank":
        raise DopError("this model has no head marks: its treebank had none, or it was saved by an earlier release")
    if source in (None, "guess") and not trees:
        raise DopError("this model has no training trees to guess heads from; give collins or a file of head rules")
    return find_rules(trees, likely_heads(trees) if source is None else source)


def stored_rules(rules: HeadRules) -> dict[str, Any]:
    return {label: [[step.from_right, sorted(step.labels)] for step in steps] for label, steps in rules.steps.items()}


def unstored_rules(stored: Mapping[str, Any] | None) -> HeadRules | None:
    if stored is None:
        return None
    return HeadRules({label: [Step(side, frozenset(own)) for side, own in steps] for label, steps in stored.items()})
