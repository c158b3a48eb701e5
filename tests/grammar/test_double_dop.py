"""Double-DOP against its definition, and against disco-dop."""

import sys
from collections import Counter
from fractions import Fraction
from itertools import combinations, product
from pathlib import Path

import oracle
import pytest

import dopgpu
from dopgpu import DopError
from dopgpu.grammar.estimation import double_dop, listing, weights
from dopgpu.grammar.estimation.double_dop import recurring
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.trees.binarize import Binarization


def counts_of(trees):
    parts = recurring(Subtrees.of([dopgpu.Tree.parse(oracle.show(tree)) for tree in trees], Binarization(None)))
    found = listing.frequent_fragments(weights.listed(parts, 0), parts.frequency[:, None])
    return dict(zip(found.texts, found.counts[:, 0].tolist(), strict=True))


def binary(tree):
    """Right-factored with one sibling remembered, in labels that show."""
    if isinstance(tree, str):
        return tree
    label, *children = tree
    if len(children) > 2:
        children = [children[0], (f"{label.partition('|')[0]}|<{children[1][0]}>", *children[1:])]
    return (label, *map(binary, children))


def demo_trees():
    return [binary(oracle.read(str(tree))) for tree in dopgpu.demo_treebank()]


def test_the_fragments_and_counts_are_those_of_disco_dop():
    """The file is what `recurringfragments` of disco-dop 0.6a0 gives for `demo_trees()`, which are model-labelled."""
    lines = Path(__file__).with_name("double_dop_peer.tsv").read_text("utf-8").splitlines()
    expected = {text: int(count) for text, count in (line.split("\t") for line in lines)}
    assert len(expected) == 349
    assert counts_of(demo_trees()) == expected


def production(node):
    return (node[0], *(child if isinstance(child, str) else child[:1] for child in node[1:]))


def common(first, second):
    if isinstance(first, str):
        return first
    return (first[0], *map(common, first[1:], second[1:])) if production(first) == production(second) else first[:1]


def placed(tree):
    below = [(child, (production(node), at)) for node in oracle.nodes(tree) for at, child in enumerate(node[1:])]
    return [(tree, object()), *((child, place) for child, place in below if not isinstance(child, str))]


def defined_counts(trees):
    nodes = [node for tree in trees for node in oracle.nodes(tree)]
    kept = set(map(production, nodes))
    for first, second in combinations(map(placed, trees), 2):
        pairs = ((a, b) for (a, here), (b, there) in product(first, second) if here != there)
        kept |= {common(a, b) for a, b in pairs if production(a) == production(b)}
    return {fragment: sum(oracle._match(fragment, node) is not None for node in nodes) for fragment in kept}


@pytest.mark.parametrize("seed", range(12))
def test_the_counts_follow_the_definition(seed):
    trees = oracle.random_treebank(seed, size=4 + 4 * seed, cycles=seed % 2)
    assert counts_of(trees) == {oracle.show(fragment): count for fragment, count in defined_counts(trees).items()}


@pytest.mark.parametrize("seed", range(3))
def test_the_model_is_that_of_the_relative_frequencies(seed, backend):
    trees = oracle.random_treebank(seed, size=20)
    counts, totals = defined_counts(trees), Counter()
    for fragment, count in counts.items():
        totals[fragment[0]] += count
    expected = {fragment: Fraction(count, totals[fragment[0]]) for fragment, count in counts.items()}
    shown = list(map(oracle.show, trees))
    listed = dopgpu.list_fragments(shown, estimator="double-dop")
    assert listed == pytest.approx({oracle.show(fragment): float(weight) for fragment, weight in expected.items()})

    model = dopgpu.train(shown, estimator="double-dop", markov=None, unknown="none").to(backend=backend)
    parses = oracle.Oracle(expected).parses(["x", "y", "x"])
    assert model.posterior(["x y x"], prune=0).log_partition.exp().item() == pytest.approx(float(sum(parses.values())))


@pytest.mark.parametrize("limit", ["max_depth", "max_sites", "max_words"])
def test_limits_are_refused(limit):
    with pytest.raises(DopError, match="takes no limit"):
        dopgpu.train(["(S (A a))"], estimator="double-dop", **{limit: 2})


def lines_run(trees):
    """How many lines of double_dop.py the extraction runs."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        lines += event == "line"
        return trace if frame.f_code.co_filename == double_dop.__file__ else None

    subtrees = Subtrees.of(map(dopgpu.Tree.parse, trees), Binarization(None))
    before = sys.gettrace()
    sys.settrace(trace)
    try:
        recurring(subtrees)
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize("shape", ["(S (A a{0}) (B b{1}) (C c))", "(S (P (Q (A a{0}) (B b{0})) (C c)))"])
def test_the_work_grows_with_the_trees_and_not_with_their_pairs(shape, monkeypatch):
    for name, value in list(vars(double_dop).items()):
        if hasattr(value, "__wrapped__"):
            monkeypatch.setattr(double_dop, name, value.__wrapped__)
    few, many = (lines_run([shape.format(tree, tree // 2) for tree in range(size)]) for size in (40, 160))
    assert 1000 < many < 5 * few
