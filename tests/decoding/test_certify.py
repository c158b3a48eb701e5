"""Certified parses against the enumerator's."""

import math

import oracle
import pytest
import torch
from helpers import EXACT, exact_model, log

import dopgpu
from dopgpu.decoding.host_forest import HostForest
from dopgpu.decoding.mpp import best_first
from dopgpu.decoding.mpp import certify as proofs
from dopgpu.decoding.mpp.certify import k_best
from dopgpu.decoding.mpp.likely_edges import Inside
from dopgpu.decoding.options import Options
from dopgpu.inference.constraints import Constraints

ESTIMATORS = ("bonnema", "dop1", "equal-weights", "pcfg")


def ranked(truth, sentence):
    """The parses with their probabilities, best first, and equals in the order of their notation."""
    return sorted(((oracle.show(tree), p) for tree, p in truth.parses(sentence).items()), key=lambda x: (-x[1], x[0]))


def certify(model, sentences, **options):
    return list(model.results(sentences, mpp="certify", prune=0, fallback=False, **options))


def assert_best(parse, expected):
    assert parse.certified
    assert [str(tree) for tree, _ in parse.best] == [tree for tree, _ in expected]
    assert [score for _, score in parse.best] == pytest.approx([log(p) for _, p in expected], abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_one_sample_leads_to_the_enumerators_best_parses(seed, backend):
    trees, estimator = oracle.random_treebank(seed), ESTIMATORS[seed % 4]
    truth = oracle.Oracle(oracle.fragment_weights(trees, estimator))
    model = exact_model(trees, backend, estimator=estimator)
    sentences = [oracle.words(trees[0]), list("xyx"), ["unseen"], list("xxyx")]
    found = zip(certify(model, sentences, samples=1), certify(model, sentences, samples=1, k_best=5), strict=True)
    for sentence, (first, five) in zip(sentences, found, strict=True):
        expected = ranked(truth, sentence)
        if not expected:
            assert (first.status, first.certified) == ("no-parse", False)
            continue
        assert (str(first.tree), first.certified, first.best) == (expected[0][0], True, ())
        assert first.log_prob == pytest.approx(log(expected[0][1]), abs=1e-10)
        assert_best(five, expected[:5])


@pytest.mark.parametrize("seed", [0, 2, 3, 5])  # the others take the enumerator long
def test_random_cyclic_treebanks(seed):
    trees, estimator = oracle.random_treebank(seed + 20, size=6, cycles=True), ESTIMATORS[seed % 4]
    truth = oracle.Oracle(oracle.fragment_weights(trees, estimator), chain=3)
    sentences = [["x"], ["y", "x"]]
    for sentence, parse in zip(
        sentences, certify(exact_model(trees, estimator=estimator), sentences, samples=1), strict=True
    ):
        if expected := ranked(truth, sentence):
            assert (str(parse.tree), parse.certified) == (expected[0][0], True)


def test_the_best_parse_may_go_round_a_cycle_twice(backend):
    case = EXACT["unary_cycle"]
    expected = sorted(((p["tree"], p["probability"]) for p in case["parses"]), key=lambda pair: -log(pair[1]))
    assert expected[0][0] == "(S (A (A (A (P y)))))"
    model = exact_model(case["trees"], backend, estimator=case["estimator"])
    for seed in range(3):
        assert_best(certify(model, ["y"], samples=1, seed=seed, k_best=5)[0], expected)


def test_ties_are_settled_alike_under_every_seed(backend):
    trees = [oracle.read("(S (S a) (S a))")]
    expected = ranked(oracle.Oracle(oracle.fragment_weights(trees, "pcfg")), ["a"] * 6)
    assert len(expected) == 42
    assert len({p for _, p in expected}) == 1
    model = exact_model(trees, backend, estimator="pcfg")
    for seed in range(3):
        assert_best(certify(model, [["a"] * 6], samples=2, seed=seed, k_best=3)[0], expected[:3])
    assert_best(certify(model, [["a"] * 6], k_best=50)[0], expected)


def test_past_the_budget_the_bound_covers_every_better_tree():
    trees, sentence = oracle.random_treebank(2, size=8), list("xxyx")
    expected = ranked(oracle.Oracle(oracle.fragment_weights(trees, "bonnema")), sentence)
    model, best = exact_model(trees), float(expected[0][1] / sum(p for _, p in expected))
    parses = [certify(model, [sentence], samples=1, seed=s, budget=budget)[0] for s in range(4) for budget in (1, 3)]
    missed = [parse for parse in parses if str(parse.tree) != expected[0][0]]
    assert missed
    for parse in missed:
        assert (parse.certified, parse.stopped_by) == (False, "budget")
        assert best <= parse.rival_bound < 1


@pytest.mark.parametrize("threshold", [0.0, 1000.0])
def test_any_first_threshold_gives_the_same_parses(monkeypatch, threshold):
    model, sentences = exact_model(oracle.random_treebank(2, size=8)), [list("xxyx"), list("xyx")]
    whole = certify(model, sentences, k_best=20)
    monkeypatch.setattr(proofs, "_FIRST_THRESHOLD", threshold)
    for parse, expected in zip(certify(model, sentences, k_best=20), whole, strict=True):
        assert_best(parse, [(str(tree), math.exp(score)) for tree, score in expected.best])


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_hundreds_of_parses_come_in_the_enumerators_order(backend):
    trees, sentence = oracle.random_treebank(2, size=8), list("xxyx")
    expected = ranked(oracle.Oracle(oracle.fragment_weights(trees, "dop1")), sentence)
    assert len(expected) > 100
    assert_best(certify(exact_model(trees, backend, estimator="dop1"), [sentence], k_best=300)[0], expected[:300])


def test_weights_beyond_the_range_of_a_float_are_proved(tmp_path):
    path = tmp_path / "tiny.pcfg"
    path.write_text(
        "S -> A A [1e-300] | B B [2e-300] | 'y' [1]\nA -> 'x' [1e-300] | 'y' [1]\nB -> 'x' [2e-300] | 'y' [1]\n"
    )
    (parse,) = certify(dopgpu.load(path), ["x x"], k_best=3)
    assert parse.certified
    assert [str(tree) for tree, _ in parse.best] == ["(S (B x) (B x))", "(S (A x) (A x))"]
    assert [score for _, score in parse.best] == pytest.approx([3 * math.log(2e-300), 3 * math.log(1e-300)])


def test_a_search_that_outgrows_the_memory_ends_without_a_proof():
    model = exact_model([oracle.read("(S (S a) (S a))")], estimator="pcfg").to(memory=2**21)
    (parse,) = certify(model, [["a"] * 16], samples=10, budget=10**7)
    assert (parse.certified, parse.stopped_by, parse.samples) == (False, "budget", 10)
    assert parse.tree.leaves() == ["a"] * 16


def test_tables_that_outgrow_the_memory_leave_a_true_bound():
    trees, sentence = oracle.random_treebank(2, size=8), list("xxyx")
    best = float(max(p := oracle.Oracle(oracle.fragment_weights(trees, "bonnema")).parses(sentence).values()) / sum(p))
    parsed = exact_model(trees).posterior([sentence], prune=0)._parsed
    host, root = HostForest.of(parsed.forest), int(parsed.forest.roots[0])
    limits = best_first.Limits(trees=1, margin=1.0, threshold=0.0, floor=0.0, candidates=10**6, memory=500)
    listing = best_first.Listing(*best_first.best_trees(host, Inside.of(parsed.chart), host.span_items, root, limits))
    assert listing.spent and not listing.edges and best <= listing.rival_bound


def test_trees_that_the_grammar_builds_in_several_ways_count_once(tmp_path):
    path = tmp_path / "ways.pcfg"
    pairs = "".join(f"{symbol} -> A A [1]\n" for symbol in ("H", "J", "B"))
    path.write_text(f"S -> A H [0.4] | J A [0.35] | B A [0.25]\n{pairs}A -> 'x' [1]\n")
    grammar = dopgpu.load(path)._grammar
    model = dopgpu.Model(grammar.replace(symbols=tuple(f" ~{s}" if s in "HJ" else s for s in grammar.symbols)), {})
    (parse,) = certify(model, ["x x x"], k_best=2)
    assert model.parse(["x x x"], objective="sl-dop", prune=0) == [parse.tree]
    assert_best(parse, [("(S (A x) (A x) (A x))", 0.4), ("(S (B (A x) (A x)) (A x))", 0.25)])


def test_the_proof_heeds_span_scores_and_constraints(backend):
    trees, sentence = oracle.random_treebank(2, size=8), list("xyx")
    model = exact_model(trees, backend)
    scores = torch.randn(1, 3, 4, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = [
        (tree, p * math.exp(sum(scores[0, i, j, model.labels.index(label)] for label, i, j in spans)))
        for tree, p in ranked(oracle.Oracle(oracle.fragment_weights(trees, "bonnema")), sentence)
        if ("B", 1, 3) in (spans := oracle.spans(oracle.read(tree)))
    ]
    posterior = model.posterior([sentence], prune=0, span_scores=scores, constraints=[Constraints([("B", 1, 3)])])
    assert_best(k_best(posterior._parsed, Options(samples=1), 4)[0], sorted(expected, key=lambda pair: -pair[1])[:4])


def test_float32_and_other_samplers_prove_the_same_parse():
    trees, sentence = oracle.random_treebank(2, size=8), list("xxyx")
    best = ranked(oracle.Oracle(oracle.fragment_weights(trees, "bonnema")), sentence)[0][0]
    single = exact_model(trees, "torch").to(dtype=torch.float32)
    parses = certify(single, [sentence], samples=1)
    parses += [certify(exact_model(trees), [sentence], samples=2, method=name)[0] for name in ("naive", "subset")]
    assert [(str(parse.tree), parse.certified) for parse in parses] == [(best, True)] * 3


def test_nearly_all_wsj_sentences_are_certified(wsj_model, wsj_dev):
    short = [tree for tree in wsj_dev if len(tree.leaves()) <= 40][::7]
    sentences = [dopgpu.Sentence(tuple(tree.leaves()), tuple(tree.tags())) for tree in short]
    proved = list(wsj_model.results(sentences, mpp="certify", samples=10))
    assert all(parse.certified for parse in wsj_model.results(sentences, mpp="certify", k_best=10))
    assert sum(parse.certified for parse in proved) >= 0.97 * len(sentences)
    for parse, sampled in zip(proved, wsj_model.results(sentences), strict=True):
        assert not parse.certified or parse.log_prob >= sampled.log_prob - 1e-9
