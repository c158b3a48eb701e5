"""Every call of a discontinuous model gives and takes trees with gaps, and their probabilities are true ones."""

import math
import pickle
from collections import Counter

import pytest
from helpers import chi_square_p

import dopgpu
from dopgpu import DopError, DopWarning, Tree
from dopgpu.trees.gaps import has_gap, is_part

SENTENCE = "Ann woke Bob up ."
GAPPED = "(TOP (S (NP (N 0=Ann)) (VP (V 1=woke) (P 3=up)) (NP (N 2=Bob))) (punct 4=.))"
KINDS = [{}, {"markov": 0}, {"markov": None}, {"heads": "guess"}, {"ensemble": True}]


def parse(text):
    return Tree.parse(text, discontinuous=True)


@pytest.fixture(scope="module")
def model(toy):
    return dopgpu.train(toy, discontinuous=True)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_trees_with_gaps_have_all_the_probability(toy, kind):
    """No mass goes to parts without their fellows, which would join into a tree of another probability."""
    model = dopgpu.train(toy, discontinuous=True, **kind)
    tagged = [("Ann", "N"), ("woke", "V"), ("Bob", "N"), ("up", "P"), ("smiling", "R")]
    for sentence in (tagged, [*tagged[:4], (".", "punct")], [*tagged[:3], ("seen", "V"), ("have", "V")]):
        posterior = model.posterior([sentence], prune=0)
        (ranked,) = posterior.topk(100)
        trees = [tree for tree, _ in ranked]
        assert len(set(trees)) == len(trees) > 0
        assert any(tree.has_positions for tree in trees)
        log_probs = model.posterior([sentence] * len(trees), prune=0).log_prob(trees).tolist()
        assert log_probs == pytest.approx([log_prob for _, log_prob in ranked], abs=1e-6)
        assert sum(map(math.exp, log_probs)) == pytest.approx(1)


def test_probabilities_are_those_of_dop_over_the_parts():
    """The PCFG has S -> X*first B X*last once, and S -> X B twice; the rest is certain."""
    gapped = "(S (X (A 0=a) (A 2=a)) (B 1=b))"
    trees = [gapped, *["(S (X (A a) (A a)) (B b))"] * 2]
    model = dopgpu.train(trees, discontinuous=True, estimator="pcfg", markov=None, unknown="none")
    assert list(map(math.exp, model.score(trees[:2]))) == pytest.approx([1 / 3, 2 / 3])
    assert model.score([parse(gapped).to_nltk()]) == model.score([parse(gapped)]) == model.score([gapped])


def test_every_objective_joins_the_parts(model):
    for objective in ("mpp", "mcp", "mpd", "viterbi", "shortest", "sl-dop", "max-rule", "mbr"):
        (result,) = model.results([SENTENCE], objective=objective)
        assert result.tree == parse(GAPPED), objective
        assert result.log_prob == pytest.approx(model.score([GAPPED])[0]), objective
    (result,) = model.results([SENTENCE], mpp="certify", k_best=2)
    assert result.best[0][0] == model.posterior([SENTENCE]).argmax[0] == parse(GAPPED)
    seen = set()
    model.parse([SENTENCE], objective="mbr", loss=lambda one, other: seen.add(one) or float(one != other))
    assert parse(GAPPED) in seen


def test_mcp_takes_a_phrase_with_a_gap_by_its_own_probability(model):
    (ranked,) = model.posterior([SENTENCE], prune=0).topk(100)
    p = sum(math.exp(log_prob) for tree, log_prob in ranked if ("VP", (1, 3)) in tree.constituents())
    assert 0.4 < p < 0.92
    for threshold, is_taken in ((p - 0.07, True), (p + 0.07, False)):
        (tree,) = model.parse([SENTENCE], objective="mcp", threshold=threshold, prune=0)
        assert any(has_gap(positions) for _, positions in tree.constituents()) == is_taken


def test_samples_follow_the_posterior(model):
    posterior = model.posterior([SENTENCE], prune=0)
    samples = posterior.sample(2000)
    exact = {tree: math.exp(log_prob) for tree, log_prob in posterior.topk(100)[0]}
    assert chi_square_p(samples.counts()[0], exact) > 1e-3
    assert Counter(samples.trees()[0]) == samples.counts()[0]
    assert samples.estimates(1)[0][0].tree == parse(GAPPED)
    assert posterior.kl(model.posterior([SENTENCE], prune=0), samples=50).estimate.item() == pytest.approx(0, abs=1e-9)
    few = posterior.sample(20)
    assert pickle.loads(pickle.dumps(few)).counts() == few.counts()


def test_generated_trees_are_the_model_s_own(toy):
    model = dopgpu.train(toy, discontinuous=True, markov=0)
    trees = model.generate(200, max_words=12)
    assert not any(is_part(node) for tree in trees for node in tree.subtrees())
    assert sum(tree.has_positions for tree in trees) > 50
    assert min(model.score(trees)) > -math.inf


def test_given_trees_have_their_gaps(model, toy):
    scores = model.score(toy)
    assert min(scores) > -math.inf
    assert model.posterior(toy, given_trees=True).log_partition.tolist() == pytest.approx(scores)
    assert list(model.map(lambda each: each.log_partition.tolist(), toy, given_trees=True)) == pytest.approx(scores)
    log_probs = model.posterior(toy, prune=0).log_prob(toy)
    assert model.module().loss(toy, prune=0).item() == pytest.approx(-log_probs.mean().item())
    assert model.module().to_model().parse([SENTENCE]) == [parse(GAPPED)]
    assert model.sources("(VP*last (P up))")[0] == toy[0]


def test_a_continuous_model_cannot_give_a_gap(toy):
    with pytest.warns(DopWarning, match="resolved the crossing branches of 5 trees"):
        model = dopgpu.train(toy)
    assert model.score(toy[:1]) == model.posterior(toy[:1], given_trees=True).log_partition.tolist() == [-math.inf]
    assert model.score(toy[1:2])[0] > -math.inf


def test_a_sentence_that_backs_off_gets_whole_phrases(model):
    (result,) = model.results([[("up", "P"), ("up", "P"), ("Bob", "N"), ("smiling", "R"), ("woke", "V")]])
    assert result.backoff
    assert not any(map(is_part, result.tree.subtrees()))


def test_what_cannot_be_built_is_told():
    interleaved = "(S (X (A 0=a) (A 2=a)) (X (A 1=a) (A 3=a)))"
    with pytest.warns(DopWarning, match="interleave.*: 1"):
        model = dopgpu.train([interleaved, "(S (X (A 0=a) (A 2=a)) (A 1=a))"], discontinuous=True)
    assert model.score([interleaved]) == [-math.inf]
    with pytest.warns(DopWarning, match="no phrase has a gap"):
        dopgpu.train(["(S (A a))"], discontinuous=True)
    with pytest.raises(DopError, match=r"X\*first is kept"):
        dopgpu.train(["(S (X*first a))"], discontinuous=True)


@pytest.mark.filterwarnings("ignore::dopgpu.DopWarning")
def test_an_experiment_scores_all_conditions_against_the_same_trees(toy_with_functions):
    trees = toy_with_functions
    table = dopgpu.experiment(trees, dev=trees, vary={"discontinuous": True, "function_tags": True}, progress=False)
    means = table.set_index(["condition", "measure"])["mean"]
    assert means["baseline", "gap_f1"] == means["baseline", "function_f1"] == 0
    assert means["discontinuous=true", "gap_f1"] == means["discontinuous=true", "f1"] == 100
    assert means["function_tags=true", "function_f1"] > 80
    with pytest.raises(DopError, match="need words as input"):
        dopgpu.experiment(trees, grid={"discontinuous": True}, input="tags")
