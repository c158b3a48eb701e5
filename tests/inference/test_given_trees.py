"""The derivations of known trees, against DOP by its definition."""

import importlib
import json
import math
import pickle
from collections import Counter

import oracle
import pytest
import torch
from enumeration import case, fragment_uses
from helpers import chi_square_p, exact_model, on_backend

import dopgpu
from dopgpu import Constraints, DopError, Tree
from dopgpu.cli import main

TREES = dopgpu.demo_treebank()
CHAINS = ["(S (A (B (A x))) (B y))", "(S (A (A (A x))) (A y))", "(S (A x) (B (A (B (A y)))))", "(S (B (A (A x))))"]


def derivations_of(truth, tree):
    """Each derivation, as its fragments in leftmost order, with its weight."""
    found = {}
    for fragment, weight in truth.weights.items():
        if (rest := oracle._match(fragment, tree)) is not None:
            partial = {(oracle.show(fragment),): weight}
            for below in (derivations_of(truth, subtree) for subtree in rest):
                partial = {(*one, *other): p * q for one, p in partial.items() for other, q in below.items()}
            found |= partial
    return found


def check_against_enumeration(model, truth, trees, **sampler):
    texts = list(map(oracle.show, trees))
    posterior = model.posterior(texts, given_trees=True)
    assert posterior.log_partition.exp().tolist() == pytest.approx([float(truth.probability(tree)) for tree in trees])
    assert [count.count for count in posterior.parse_counts()] == [1] * len(trees)
    samples = posterior.sample(1000, seed=1, **sampler)
    assert samples.counts() == [{Tree.parse(text): 1000} for text in texts]
    fragments = list(truth.weights)
    counts = posterior.fragment_counts(map(oracle.show, fragments)).tolist()
    for tree, own_counts, drawn in zip(trees, counts, samples.derivations(), strict=True):
        uses = fragment_uses(truth, {tree: 1.0})
        assert own_counts == pytest.approx([uses[fragment] for fragment in fragments], abs=1e-9)
        weights = derivations_of(truth, tree)
        listed = [tuple(map(str, derivation.fragments)) for derivation in drawn]
        assert [math.exp(one.log_prob) for one in drawn] == pytest.approx([float(weights[one]) for one in listed])
        shares = {derivation: weight / truth.probability(tree) for derivation, weight in weights.items()}
        assert chi_square_p(Counter(listed), shares) > 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_derivations_of_random_trees(seed, backend):
    model, _, truth, posteriors = case(seed, backend)
    check_against_enumeration(model, truth, [tree for trees in posteriors for tree in list(trees)[-2:]])


def test_unary_chains_are_not_gone_round_again(backend):
    model, _, truth, _ = case(0, backend, cycles=True)
    check_against_enumeration(model, truth, list(map(oracle.read, CHAINS)))


def test_on_the_triton_kernels(triton):
    emulated, plain = (case(0, name, cycles=True)[0].posterior(CHAINS, given_trees=True) for name in (triton, "numba"))
    assert emulated.log_partition.tolist() == pytest.approx(plain.log_partition.tolist())
    assert emulated.sample(4).keys.tolist() == plain.sample(4).keys.tolist()


@pytest.mark.parametrize("method", ["naive", "bottom-up", "subset", "slice"])
def test_every_sampler_gives_only_that_tree(method):
    model, *_ = case(0, "numba", cycles=True)
    samples = model.posterior(CHAINS, given_trees=True).sample(16, method=method)
    assert samples.counts() == [{Tree.parse(text): 16} for text in CHAINS]


@pytest.mark.parametrize(
    "settings",
    [{}, {"markov": 0, "direction": "left"}, {"heads": "collins"}, {"max_sites": 2}, {"ensemble": True}],
    ids=str,
)
def test_log_partition_is_the_score(settings):
    model = dopgpu.train(TREES[::2], **settings)
    expected = model.score(TREES)
    assert -math.inf in expected and sum(map(math.isfinite, expected)) > 30
    posterior = model.posterior(TREES, given_trees=True, prune=0.5)
    assert posterior.log_partition.tolist() == pytest.approx(expected)
    pairs = zip(TREES, expected, strict=True)
    assert posterior.argmax == [tree if score > -math.inf else None for tree, score in pairs]
    small = model.to(memory=2**22).map(lambda one: one.log_partition.tolist(), iter(TREES), given_trees=True)
    assert list(small) == pytest.approx(expected)


def test_all_the_binarizations_of_a_tree_count(tmp_path):
    rules = "0.2 S X|<> A\n0.3 S A X|<>\n0.5 S A B\n1 X|<> A A\n1 B A A\n"
    (tmp_path / "g.rules").write_text(rules)
    (tmp_path / "g.lex").write_text("a\tA 1\n")
    posterior = dopgpu.load(tmp_path / "g.rules", start="S").posterior(["(S (A a) (A a) (A a))"], given_trees=True)
    assert posterior.log_partition.exp().tolist() == pytest.approx([0.2 + 0.3])
    assert posterior.sample(50).counts() == [{Tree.parse("(S (A a) (A a) (A a))"): 50}]


def test_other_trees_have_no_probability():
    model = exact_model(CHAINS)
    given, other = "(S (A (A x)) (A y))", "(S (A x) (A y))"
    posterior = pickle.loads(pickle.dumps(model.posterior([given, given], given_trees=True)))
    assert posterior.log_prob([given, other]).tolist() == [pytest.approx(0, abs=1e-12), -math.inf]
    assert {span[:3]: round(span.expected_count, 9) for span in posterior.spans()[0]} == Counter(
        Tree.parse(given).spans()
    )
    ruled_out = model.posterior([given], given_trees=True, constraints=[Constraints(forbidden=[("A", 0, 1)])])
    assert ruled_out.log_partition.tolist() == [-math.inf]


def test_gradients_are_those_of_the_trees(backend):
    model = on_backend(dopgpu.train(TREES), backend)
    weights = [weight.requires_grad_() for weight in model.weights.values()]
    n = max(len(tree.leaves()) for tree in TREES[:6])
    scores = torch.zeros(6, n, n + 1, len(model.labels), dtype=torch.float64, requires_grad=True)
    given = model.posterior(TREES[:6], given_trees=True, span_scores=scores).log_partition
    joint = model.posterior(TREES[:6], span_scores=scores).log_joint(TREES[:6])
    ours, theirs = (torch.autograd.grad(value.sum(), [scores, *weights]) for value in (given, joint))
    assert ours[0].sum().item() == pytest.approx(sum(len(tree.spans()) for tree in TREES[:6]))
    torch.testing.assert_close(ours, theirs)


def test_trees_that_the_model_lacks_and_bad_input():
    model = dopgpu.train(TREES)
    good = "(S (NP (PRP he)) (VP (VBD slept)) (. .))"  # it gets TOP
    trees = [good, "(TOP (ZZ (PRP he)))", "(TOP (S (NP) (VP (VBD slept)) (. .)))", "(TOP (VBD slept) (PRP he))"]
    posterior = model.posterior(trees, given_trees=True)
    assert posterior.log_partition.tolist() == pytest.approx([*model.score([good]), -math.inf, -math.inf, -math.inf])
    assert posterior.sample(2).parsed.tolist() == [True, False, False, False]
    assert list(model.map(lambda one: one.sentences, ["(TOP)"], given_trees=True)) == [None]
    with pytest.raises(DopError, match="given_trees needs a tree for each sentence"):
        model.posterior(["he slept ."], given_trees=True)
    with pytest.raises(DopError, match="a list of trees"):
        model.posterior(TREES[0], given_trees=True)
    with pytest.raises(DopError, match="takes no constraints"):
        model.map(len, TREES, given_trees=True, constraints=[None] * len(TREES))
    with pytest.raises(DopError, match="needs a single model"):
        dopgpu.train(TREES, ensemble=True).posterior(TREES[:1], given_trees=True).top_fragments()


def test_all_stays_on_the_device():
    pytest.importorskip("triton")
    model = dopgpu.train(TREES)
    expected = model.posterior(TREES[:4], given_trees=True).sample(5).derivations()
    with importlib.import_module("mock_gpu").mock_gpu():
        posterior = model.to("cuda").posterior(TREES[:4], given_trees=True)
        samples = posterior.sample(5)
        assert {posterior.log_partition.device.type, samples.keys.device.type} == {"cuda"}
        assert [[one.fragments for one in row] for row in samples.derivations()] == [
            [one.fragments for one in row] for row in expected
        ]


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = exact_model(CHAINS)
    model.save("m.dop")
    (tmp_path / "in.mrg").write_text(f"{CHAINS[1]}\n(S (B y) (B y) (B y))\n")
    main(["explain", "m.dop", "in.mrg", "--given-trees", "--jsonl", "--top", "3"])
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    posterior = model.posterior(CHAINS[1:2], given_trees=True)
    assert (first["tree"], first["log_z"]) == (CHAINS[1], pytest.approx(model.score(CHAINS[1:2])[0]))
    expected = [(str(use.fragment), pytest.approx(use.count)) for use in posterior.top_fragments(3, min_depth=2)[0]]
    assert [(use["fragment"], use["count"]) for use in first["fragments"]] == expected
    assert second["status"] == "no-parse"
    main(["sample", "m.dop", "in.mrg", "--given-trees", "--derivations", "--samples", "9", "-o", "s.safetensors"])
    assert dopgpu.load_samples("s.safetensors").derivations() == [*posterior.sample(9).derivations(), []]
