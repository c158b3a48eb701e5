"""From a fragment as it shows to the binarized fragments of a grammar that show that way."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.trees.fragments import fragment as shown_fragment
from dopgpu.trees.tree import Tree, as_tree, is_tree

_MOST_PATTERNS = 10_000  # of one part of a fragment


class Pattern(NamedTuple):
    """A node of a binarized fragment: a rule over a word or over patterns, or else a substitution site."""

    symbol: int
    rule: int = -1
    word: str = ""
    children: tuple[Pattern, ...] = ()


class _Tables(NamedTuple):
    by_children: dict[tuple[int, ...], list[tuple[int, int]]]  # parents and rules; () for the lexical rules
    boundary_labels: list[str]  # how each symbol shows as a root or a site


def _tables(grammar: Grammar) -> _Tables:
    by_children = defaultdict(list)
    rules = zip(grammar.host.rule_parent.tolist(), grammar.host.rule_children.T.tolist(), strict=True)
    for rule, (parent, children) in enumerate(rules):
        by_children[tuple(child for child in children if child >= 0)].append((parent, rule))
    labels = [shown_fragment([(symbol, 0, 1, True)], [""]).label for symbol in grammar.symbols]
    return _Tables(dict(by_children), labels)


def as_fragments(values: Iterable[Any]) -> list[Tree]:
    if isinstance(values, str) or is_tree(values):
        raise DopError("expected a list of fragments, not one fragment")
    fragments = [as_tree(value) for value in values]
    for fragment in fragments:
        if not fragment.children:
            raise DopError(f"{fragment} is a substitution site alone; a fragment has children, as in (NP (DT) (NN))")
    return fragments


def patterns(grammar: Grammar, fragment: Tree) -> list[Pattern]:
    """There are none if the grammar lacks one of the fragment's rules."""
    by_children, boundary_labels = grammar.derived(_tables)
    labels = grammar.symbol_labels
    for node in fragment.subtrees():
        if node.label not in boundary_labels:
            raise DopError(f"the fragment {fragment} has the label {node.label}, which the model lacks")

    def above(groups: Iterable[tuple[Pattern, ...]], shown: Sequence[str], label: str) -> list[Pattern]:
        """The patterns that have one of `groups` as their children, and whose symbol is `shown` as `label`."""
        return [
            Pattern(parent, rule, "", group)
            for group in groups
            for parent, rule in by_children.get(tuple(child.symbol for child in group), ())
            if shown[parent] == label
        ]

    def over_word(word: str, shown: Sequence[str], label: str) -> list[Pattern]:
        return [Pattern(parent, rule, word) for parent, rule in by_children.get((), ()) if shown[parent] == label]

    def of_node(node: Tree, shown: Sequence[str]) -> list[Pattern]:
        def splits(first: int, last: int) -> list[tuple[Pattern, ...]]:
            return [pair for cut in range(first + 1, last) for pair in product(part(first, cut), part(cut, last))]

        @cache
        def part(first: int, last: int) -> list[Pattern]:
            """The children from `first` to `last` under one node, which is hidden unless it is the only child."""
            fresh = above(splits(first, last), labels, "") if last - first > 1 else of_child[first]
            every: list[Pattern] = []
            while fresh:
                every += fresh
                if len(every) > _MOST_PATTERNS:
                    raise DopError(f"the grammar has too many ways to build the fragment {fragment}")
                fresh = above(zip(fresh), labels, "")
            return every

        size = len(node.children)
        of_child = [over_word(c, labels, "") if isinstance(c, str) else below[id(c)] for c in node.children]
        whole = above([*splits(0, size), *zip(part(0, size))], shown, node.label)
        only = node.children[0]
        return whole + (over_word(only, shown, node.label) if size == 1 and isinstance(only, str) else [])

    below: dict[int, list[Pattern]] = {}
    for node in reversed(list(fragment.subtrees())):
        if node.children:
            below[id(node)] = of_node(node, boundary_labels if node is fragment else labels)
        else:
            below[id(node)] = [Pattern(symbol) for symbol, label in enumerate(boundary_labels) if label == node.label]
    return below[id(fragment)]
