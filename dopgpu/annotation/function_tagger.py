"""Adding function tags to a finished tree, by an averaged perceptron for each label.

It sees a node's surroundings: the labels and head words of the node, its relatives and its neighbours.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dopgpu.annotation.head_sources import stored_rules, unstored_rules
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.trees.functions import FunctionLabels, with_function
from dopgpu.trees.heads import HeadRules, with_heads
from dopgpu.trees.tree import Tree

_EPOCHS = 6
_MARGIN = 10  # by which the right function must lead, in units of one feature's update
_DIGITS = 1  # of a weight; one that rounds to 0 is not kept


class _Classifier(NamedTuple):
    functions: list[str]  # most frequent first; the empty one is for a node that has none
    weights: dict[str, list[tuple[int, float]]]  # for a feature, the functions that it speaks for or against

    def best(self, features: Sequence[str]) -> str:
        scores = [0.0] * len(self.functions)
        for feature in features:
            for function, weight in self.weights.get(feature, ()):
                scores[function] += weight
        return self.functions[scores.index(max(scores))]


@dataclass(frozen=True, eq=False)
class FunctionTagger:
    labels: FunctionLabels
    head_rules: HeadRules
    classifiers: Mapping[str, _Classifier]  # by the labels that ever have a function

    @staticmethod
    def trained(trees: Sequence[Tree], labels: FunctionLabels, head_rules: HeadRules) -> FunctionTagger:
        """From trees whose labels have functions."""
        with_any = {category for tree in trees for category, own in map(labels.split, tree.subtrees()) if own}
        examples: dict[str, list[tuple[list[str], str]]] = defaultdict(list)
        for tree in trees:
            places = _places(with_heads(labels.stripped(tree), head_rules))
            for node, place in zip(tree.subtrees(), places, strict=True):
                if place.node.label in with_any:
                    examples[place.node.label].append((_features(place), labels.split(node)[1]))
        return FunctionTagger(labels, head_rules, {label: _fitted(own) for label, own in examples.items()})

    def tagged(self, tree: Tree) -> Tree:
        """A copy, which keeps the heads that the tree has."""
        copy = with_heads(tree, self.head_rules)
        functions = [
            classifier.best(_features(place)) if (classifier := self.classifiers.get(place.node.label)) else ""
            for place in _places(copy)
        ]
        for node, original, function in zip(copy.subtrees(), tree.subtrees(), functions, strict=True):
            node.label = with_function(node.label, function)
            node.head = original.head
        return copy

    def to_json(self) -> dict[str, Any]:
        rules = stored_rules(self.head_rules)
        return {"on_all_tags": self.labels.on_all_tags, "head_rules": rules, "classifiers": self.classifiers}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> FunctionTagger:
        classifiers = {label: _Classifier(*fields) for label, fields in stored["classifiers"].items()}
        rules = unstored_rules(stored["head_rules"])
        assert rules is not None
        return FunctionTagger(FunctionLabels(stored["on_all_tags"]), rules, classifiers)


def _fitted(examples: Sequence[tuple[list[str], str]]) -> _Classifier:
    functions = [function for function, _ in Counter(function for _, function in examples).most_common()]
    numbers: dict[str, int] = {}
    rows = np.array([[numbers.setdefault(feature, len(numbers)) for feature in own] for own, _ in examples])
    truths = [functions.index(function) for _, function in examples]
    averaged = _perceptron(rows, truths, len(numbers), len(functions)).round(_DIGITS)
    names = list(numbers)
    weights = defaultdict(list)
    for feature, function in np.argwhere(averaged).tolist():
        weights[names[feature]].append((function, float(averaged[feature, function])))
    return _Classifier(functions, dict(weights))


def _perceptron(rows: Ints, truths: list[int], feature_count: int, class_count: int) -> Floats:
    """[features, classes] the mean of the weights over all steps. `rows` [examples, templates] are their features."""
    weights = np.zeros((feature_count, class_count))
    timed = np.zeros_like(weights)  # each change times its step, from which the mean follows
    random = np.random.default_rng(0)
    order = np.concatenate([random.permutation(len(rows)) for _ in range(_EPOCHS)])
    for step, example in enumerate(order.tolist()):
        row = rows[example]
        truth = truths[example]
        scores = weights[row].sum(0)
        scores[truth] -= _MARGIN
        if (rival := scores.argmax()) != truth:
            for function, change in ((truth, 1), (rival, -1)):
                weights[row, function] += change
                timed[row, function] += change * step
    return weights - timed / len(order)


@dataclass(eq=False)
class _Place:
    """A node among its relatives. One that does not exist is `_NOWHERE`."""

    node: Tree
    word: str = ""  # its head word, in lower case
    tag: str = ""  # that word's
    parent: _Place = None  # type: ignore[assignment]
    children: Sequence[_Place] = ()
    index: int = 0  # among its siblings

    def sibling(self, step: int) -> _Place:
        siblings = self.parent.children
        return siblings[self.index + step] if 0 <= self.index + step < len(siblings) else _NOWHERE


_NOWHERE = _Place(Tree(""))
_NOWHERE.parent = _NOWHERE


def _places(tree: Tree) -> Iterator[_Place]:
    """In preorder. Phrases must have their heads, and no node may occur twice."""
    places = {id(node): _Place(node, parent=_NOWHERE) for node in tree.subtrees()}
    for place in reversed(places.values()):
        node = place.node
        place.children = [
            places[id(child)] if isinstance(child, Tree) else _Place(Tree(""), child.lower(), node.label)
            for child in node.children
        ]
        for index, child in enumerate(place.children):
            child.parent = place
            child.index = index
        head = place.children[node.head or 0]
        place.word = head.word
        place.tag = head.tag
    return iter(places.values())


def _features(place: _Place) -> list[str]:
    """Saved models hold these strings, so changing one takes a new format version."""
    parent = place.parent
    above = parent.node.label
    grandparent = parent.parent
    before = place.sibling(-1)
    after = place.sibling(1)
    first = place.children[0]
    last = place.children[-1]
    distance = max(-3, min(3, place.index - (parent.node.head or 0)))  # from the parent's head
    side = f"{above} {(distance > 0) - (distance < 0)}"
    labels = [sibling.node.label for sibling in parent.children]
    templates = (
        "",
        side,
        f"{above} {distance}",
        f"{side} {place.tag}",
        f"{side} {place.word}",
        f"{side} {parent.word}",
        f"{side} {parent.tag} {grandparent.node.label}",
        f"{side} {grandparent.word}",
        f"{side} {place.word[-3:]}",
        f"{side} {first.word}",
        f"{side} {last.tag} {place.tag}",
        f"{side} {labels[: place.index].count(place.node.label)} {labels[place.index + 1 :].count(place.node.label)}",
        f"{above} {before.node.label}",
        f"{above} {after.node.label}",
        f"{above} {before.node.label} {after.node.label}",
        f"{above} {' '.join(labels[: place.index][-4:])} _ {' '.join(labels[place.index + 1 :][:4])}",
        place.word,
        last.word,
        before.word,
        after.word,
        f"{place.word} {parent.word}",
        f"{place.word} {last.word}",
        f"{place.word} {last.tag}",
        f"{place.tag} {parent.word}",
        " ".join(child.node.label for child in place.children[:5]),
    )
    return [f"{number} {text}" for number, text in enumerate(templates)]
