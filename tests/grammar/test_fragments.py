"""Explicit tree substitution grammars: given, listed from a treebank, and in files."""

import random
from collections import Counter
from fractions import Fraction

import oracle
import pytest
import torch
from agreement import assert_agrees
from helpers import EXACT, number, treebank_cases

import dopgpu
from dopgpu.cli import main
from dopgpu.conversion.exporting import write_fragments
from dopgpu.conversion.importing import from_fragments
from dopgpu.training import list_fragments

(GOODMAN,) = EXACT["stsgs"]


def test_three_criteria_give_three_trees(backend, tmp_path):
    path = tmp_path / "goodman.txt"
    path.write_text("".join(f"{fragment}\t{weight}\n" for fragment, weight in GOODMAN["fragments"].items()))
    dopgpu.load(path).save(tmp_path / "goodman.dop")
    (case,) = GOODMAN["cases"]
    parses = {oracle.read(parse["tree"]): Fraction(parse["probability"]) for parse in case["parses"]}
    for model in (from_fragments(GOODMAN["fragments"]), dopgpu.load(path), dopgpu.load(tmp_path / "goodman.dop")):
        model = model.to(backend=backend)
        assert assert_agrees(model, [["x", "x"]], lambda _: parses) == case["parse_count"]
        (spans,) = model.posterior(["x x"]).spans()
        assert {f"{s.label} {s.start} {s.end}": s.p for s in spans} == pytest.approx(case["marginals"])
    for objective in ("mpp", "mcp"):
        assert str(model.parse(["x x"], objective=objective)[0]) == GOODMAN[objective]


@pytest.mark.parametrize(("trees", "known"), **treebank_cases())
def test_known_numbers_of_fragments(trees, known):
    fragments = list_fragments(trees, estimator=known["estimator"], max_depth=known["max_depth"])
    assert len(fragments) == known["fragments"]
    found = from_fragments(fragments).posterior([case["sentence"] for case in known["cases"]]).log_partition
    assert found.exp().tolist() == pytest.approx([number(case["probability"]) for case in known["cases"]], rel=1e-12)


@pytest.mark.parametrize(("estimator", "depth"), [("bonnema", None), ("dop1", 3), ("equal-weights", 2), ("pcfg", None)])
def test_listed_weights_are_those_of_the_definition(estimator, depth):
    trees = oracle.random_treebank(5, size=10, cycles=True)
    truth = {oracle.show(f): float(p) for f, p in oracle.fragment_weights(trees, estimator, depth).items()}
    assert list_fragments(map(oracle.show, trees), estimator=estimator, max_depth=depth) == pytest.approx(truth)


@pytest.mark.parametrize("seed", range(8))
def test_random_sets_of_fragments_agree_with_enumeration(seed, backend):
    """Without all the fragments of depth 1, most trees that the rules make have no derivation."""
    trees, generator = oracle.random_treebank(seed, size=6), random.Random(seed)
    weights = {f: Fraction(generator.randint(1, 9), 7) for f in oracle.fragment_weights(trees, "dop1")}
    weights = {f: weight for f, weight in weights.items() if f in trees or generator.random() < 0.5}
    model = from_fragments({oracle.show(f): weight for f, weight in weights.items()}).to(backend=backend)
    sentences = [oracle.words(tree) for tree in trees[:3]] + [["y", "x", "x"]]
    assert assert_agrees(model, sentences, oracle.Oracle(weights).parses)


def depth_of(fragment):
    return 0 if isinstance(fragment, str) or len(fragment) == 1 else 1 + max(map(depth_of, fragment[1:]))


@pytest.mark.parametrize("keep_depth", [0, 1, 2])
def test_rare_fragments_are_dropped_below_a_depth(keep_depth):
    trees = oracle.random_treebank(1, size=20)
    counts = Counter(f for tree in trees for node in oracle.nodes(tree) for f, _ in oracle.cuts(node))
    kept = {f: count for f, count in counts.items() if count > 1 or depth_of(f) <= keep_depth}
    truth = {oracle.show(f): n / sum(m for g, m in kept.items() if g[0] == f[0]) for f, n in kept.items()}
    listed = list_fragments(map(oracle.show, trees), estimator="dop1", min_count=2, keep_depth=keep_depth)
    assert listed == pytest.approx(truth)
    assert len(kept) < len(counts)


def test_a_random_share_is_seeded_and_spares_the_rules():
    trees = [oracle.show(tree) for tree in oracle.random_treebank(1, size=60)]
    rules, everything = list_fragments(trees, max_depth=1), list_fragments(trees)
    sample = list_fragments(trees, share=0.25, seed=1)
    assert rules.keys() < sample.keys() < everything.keys()
    assert (len(sample) - len(rules)) / (len(everything) - len(rules)) == pytest.approx(0.25, abs=0.05)
    assert sum(p for fragment, p in sample.items() if fragment.startswith("(S ")) == pytest.approx(1)
    assert list_fragments(trees[::-1], share=0.25, seed=1) == pytest.approx(sample)
    assert list_fragments(trees, share=0.25, seed=2).keys() != sample.keys()


def test_size_is_checked_before_listing():
    tree = "(S (NP John) (VP (V loves) (NP Mary)))"
    assert len(list_fragments([tree], max_fragments=17)) == 17
    with pytest.raises(dopgpu.DopError, match="there are 17 fragments to list, and the limit is 16"):
        list_fragments([tree], max_fragments=16)
    with pytest.raises(dopgpu.DopError, match="about 1e30 fragments"):
        list_fragments(["(S" + " (A x)" * 100 + ")"])


def test_a_treebank_lends_its_unknown_words():
    trees = [
        "(S (N Dogs) (V barked))",
        "(S (N cats) (VP (V chased) (N rats)))",
        "(S (N rats) (VP (V walked) up (N hills)))",
    ]
    fragments, sentences = list_fragments(trees), ["bats jumped", "Cats chased owls", "rats rats"]
    expected = dopgpu.train(trees, markov=None).posterior(sentences, prune=0).log_partition
    assert expected.isfinite().all()
    torch.testing.assert_close(from_fragments(fragments, treebank=trees).posterior(sentences).log_partition, expected)
    assert not from_fragments(fragments).posterior(sentences).log_partition.isfinite().any()


def test_written_fragments_read_back(tmp_path):
    trees = ["(S (# #) (A -LRB- é) (B 0=))", "(S (A x) (B 1=))"]
    write_fragments(list_fragments(trees), tmp_path / "fragments.gz")
    expected = dopgpu.train(trees, markov=None, unknown="none").score(trees)
    assert dopgpu.load(tmp_path / "fragments.gz").score(trees) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "0.75 (S (A) (B y))\n1/4\t(S (A x) (B y))\n1e0 (A x)",
        "# twice the same\n(S (A) (B y)) .5\n\n(S (A) (B y)) .25\n(S (A x) (B y)) .25\n(A x) 1\n(A z) 0",
        "(A x)\t7\n(S (A ) (B y))\t6\n(S (A x) (B y))\t2",
        "(S (A 0=) (B 1=y))\t6\n(S (A 0=x) (B 1=y))\t2\n(A 0=x)\t7",
    ],
)
def test_ways_to_write_fragments(text, tmp_path):
    (tmp_path / "g").write_text(text)
    assert dopgpu.load(tmp_path / "g").score(["(S (A x) (B y))"]) == pytest.approx([0], abs=1e-12)


@pytest.mark.parametrize(
    ("fragments", "message"),
    [
        ({}, "expected a mapping"),
        ({"(S x": 1}, r"fragment \(S x: the tree is not closed"),
        ({"(S x)": "much"}, "'much' is not a number"),
        ({"(S x)": -1}, "is negative"),
        ({"(S x)": 1, "(S)": 1}, r"the fragment \(S\) is empty"),
        ({"(S x)": 1, "(S (A (S)))": 1}, "unary cycle S -> A -> S"),
        ({"(S (S) (S))": 1}, "no words"),
    ],
)
def test_bad_fragments_are_refused(fragments, message):
    with pytest.raises(dopgpu.DopError, match=message):
        from_fragments(fragments)


def occurrences(trees, depth):
    return Counter(oracle.show(f) for tree in trees for node in oracle.nodes(tree) for f, _ in oracle.cuts(node, depth))


@pytest.mark.parametrize(("seed", "depth", "least"), [(0, None, 1), (1, 2, 3), (2, None, 2), (3, 3, 4), (4, 1, 100)])
def test_counts_of_treebanks_side_by_side(seed, depth, least):
    banks = {name: oracle.random_treebank(10 * seed + size, size, cycles=True) for name, size in (("a", 9), ("b", 30))}
    total = occurrences(banks["a"] + banks["b"], depth)
    frequent = {fragment: count for fragment, count in total.items() if count >= least}
    texts = {name: list(map(oracle.show, trees)) for name, trees in banks.items()}
    together = dopgpu.count_fragments(texts["a"] + texts["b"], max_depth=depth, min_count=least)
    assert list(together.items()) == sorted(frequent.items(), key=lambda pair: (-pair[1], pair[0]))
    assert dopgpu.count_fragments(texts, max_depth=depth, min_count=least) == {
        name: {fragment: count for fragment, count in occurrences(trees, depth).items() if fragment in frequent}
        for name, trees in banks.items()
    }


@pytest.mark.parametrize("estimator", ["bonnema", "equal-weights", "adaptive-beta", "double-dop"])
def test_frequent_fragments_keep_their_proportions(estimator):
    trees = oracle.random_treebank(2, size=40)
    depth = 3 if estimator in ("bonnema", "equal-weights") else None
    counts = occurrences(trees, depth)
    settings = {"estimator": estimator, "max_depth": depth}
    whole = list_fragments(map(oracle.show, trees), **settings)
    kept = {text: p for text, p in whole.items() if counts[text] >= 3 or depth_of(oracle.read(text)) == 1}
    truth = {text: p / sum(q for other, q in kept.items() if other[1] == text[1]) for text, p in kept.items()}
    assert list_fragments(map(oracle.show, trees), min_count=3, **settings) == pytest.approx(truth)
    assert len(kept) < len(whole)


def test_rare_fragments_do_not_count_against_the_limit():
    trees = ["(S" + "".join(f" (A {word}{place})" for place in range(100)) + ")" for word in "xy"]
    assert dopgpu.count_fragments(trees, min_count=2) == {"(S" + " (A)" * 100 + ")": 2}
    assert len(list_fragments(trees, min_count=2)) == 201
    with pytest.raises(dopgpu.DopError, match="more than 1,000 fragments to list"):
        list_fragments(trees * 2, min_count=2, max_fragments=1000)


def test_the_command_writes_a_column_for_each_treebank(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.mrg").write_text("(TOP (A é) (B b))\n", "utf-8")
    (tmp_path / "b.mrg").write_text("(TOP (A é) (B c))\n" * 2, "utf-8")
    command = ["fragments", "--counts", "a.mrg", "b.mrg", "--min-count", "3", "-o", "table.tsv"]
    for _ in range(2):  # it may replace its own table
        main(command)
    lines = ["fragment\ta.mrg\tb.mrg", "(A é)\t1\t2", "(TOP (A é) (B))\t1\t2", "(TOP (A) (B))\t1\t2"]
    assert (tmp_path / "table.tsv").read_text("utf-8").splitlines() == lines
    with pytest.raises(SystemExit):
        main([*command, "--share", "0.5"])
