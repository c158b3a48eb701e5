"""The adaptive-beta estimator against its definition in docs/reference/models.md, over listed fragments."""

import math
import random
from collections import Counter, defaultdict

import oracle
import pytest

import dopgpu
from dopgpu import DopError


def binary_tree(generator, label, length):
    if length == 1 and label != "S" and generator.random() < 0.8:
        return (generator.choice("PQ"), generator.choice("xyz"))
    if length == 1:
        return (label, (generator.choice("PQ"), generator.choice("xyz")))
    cut = generator.randrange(1, length)
    return (label, *(binary_tree(generator, generator.choice("AB"), size) for size in (cut, length - cut)))


def rule(node):
    return node[0], *(child if isinstance(child, str) else child[0] for child in node[1:])


def is_tag(node):
    return isinstance(node[1], str)


def defined_weights(trees):
    links = [(node, side) for tree in trees for node in oracle.nodes(tree) for side in range(1, len(node))]
    links = [(node, side) for node, side in links if not is_tag(node)]
    fillers = defaultdict(Counter)
    for node, side in links:
        fillers[rule(node), side][rule(node[side])] += 1

    def beta(node, side):
        slot, child = fillers[rule(node), side], node[side]
        count = slot[rule(child)]
        log_odds = -0.6 + 0.7 * math.log(count / len(slot)) - 1.3 * (count == 1) + 1.5 * is_tag(child)
        log_odds += 0.9 if len(node) == 2 else 0.8 * (not is_tag(node[3 - side])) - 0.9 * (side == 2)
        return 1 / (1 + math.exp(-log_odds))

    def fragments(node):
        if is_tag(node):
            return [(node, 1)]
        found = [((node[0],), 1)]
        for side in range(1, len(node)):
            on = beta(node, side)
            ways = [((node[side][0],), 1 - on), *((part, on * p) for part, p in fragments(node[side]))]
            found = [((*top, part), p * q) for top, p in found for part, q in ways]
        return found

    counts, totals = Counter(), Counter()
    for node, starts in [(tree, 1) for tree in trees] + [(node[side], 1 - beta(node, side)) for node, side in links]:
        totals[node[0]] += starts
        for fragment, p in fragments(node):
            counts[fragment] += starts * p
    return {fragment: count / totals[fragment[0]] for fragment, count in counts.items()}


@pytest.mark.parametrize("seed", range(3))
def test_fragments_weigh_as_defined(seed):
    generator = random.Random(seed)
    trees = [binary_tree(generator, "S", generator.randint(2, 4)) for _ in range(25)]
    expected = {oracle.show(fragment): weight for fragment, weight in defined_weights(trees).items()}
    assert dopgpu.list_fragments(map(oracle.show, trees), estimator="adaptive-beta") == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_long_rules_and_bare_words_leave_it_a_distribution(seed):
    trees = list(map(oracle.show, oracle.random_treebank(seed)))
    listed, totals = dopgpu.list_fragments(trees, estimator="adaptive-beta"), Counter()
    for fragment, weight in listed.items():
        totals[oracle.read(fragment)[0]] += weight
    assert list(totals.values()) == pytest.approx([1] * len(totals))
    reduced = dopgpu.train(trees, estimator="adaptive-beta", markov=None, unknown="none")
    assert reduced.score(trees) == pytest.approx(dopgpu.from_fragments(listed, unknown="none").score(trees))


@pytest.mark.parametrize(
    ("options", "estimator"),
    [
        ({}, "bonnema"),
        ({"heads": "guess"}, "adaptive-beta"),
        ({"ensemble": True}, "adaptive-beta"),
        ({"heads": "guess", "estimator": "bonnema"}, "bonnema"),
        ({"heads": "guess", "max_depth": 2}, "bonnema"),
        ({"ensemble": True, "max_words": 0}, "bonnema"),
    ],
)
def test_it_is_the_default_with_heads_unless_fragments_are_limited(options, estimator):
    assert dopgpu.train(["(S (A a) (B b))"], **options).info()["estimator"] == estimator


@pytest.mark.parametrize("limit", ["max_depth", "max_sites", "max_words"])
def test_limits_are_refused(limit):
    with pytest.raises(DopError, match="adaptive-beta estimator takes no limit"):
        dopgpu.train(["(S (A a) (B b))"], estimator="adaptive-beta", **{limit: 2})
