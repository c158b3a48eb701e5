"""An ensemble against the definition in docs/doing/ensembles.md, and in every place where a model can stand."""

import math
import pickle
from collections import defaultdict
from unittest import mock

import oracle
import pytest
import torch
from click.testing import CliRunner

import dopgpu
from dopgpu import DopError, Model, Tree
from dopgpu.cli import commands
from dopgpu.ensembles.votes import DOUBT, VOTING

TREES = dopgpu.demo_treebank()
SENTENCE = "she saw the dog with a telescope ."


@pytest.fixture(scope="module")
def ensemble():
    return dopgpu.train(TREES, ensemble=True)


def brackets(tree):
    def below(node):
        only = node.children[0]
        if isinstance(only, str) and not node.children[1:]:
            return "a word"
        return only.label if not node.children[1:] and only.label in ("S", "A", "B") else "other"

    return [(*span, below(node)) for node, span in zip(tree.subtrees(), tree.spans(), strict=True)]


def all_parses(model, sentence, prune):
    best = next(model.results([sentence], mpp="certify", k_best=5000, prune=prune)).best
    return {tree: math.exp(log_prob) for tree, log_prob in best}


def tagged_treebank(seed):
    """Random trees whose words all stand under the tags P and Q, which no phrase has."""

    def tagged(node):
        if isinstance(node, str):
            return ({"x": "P", "y": "Q"}[node], node)
        return (node[0], *map(tagged, node[1:]))

    return [oracle.show(tagged(tree)) for tree in oracle.random_treebank(seed, size=20)]


def exact_ensemble(seed):
    """Its members are not pruned, so that their trees can be listed."""
    with mock.patch.dict(VOTING, member_prune=0.0):
        return dopgpu.train(tagged_treebank(seed), ensemble=True, unknown="none")


def defined_weights(model, sentence):
    """The log weight of each of the sentence's trees."""
    posteriors = []
    for member in model._members:
        parses, own = all_parses(Model(member, {"prune": 0}), sentence, 0), defaultdict(float)
        for tree, p in parses.items():
            for bracket in brackets(tree):
                own[bracket] += p / sum(parses.values())
        posteriors += [own] * bool(parses)

    def vote(bracket):
        log_odds = [math.log((own[bracket] + DOUBT) / (1 - own[bracket] + DOUBT)) for own in posteriors]
        full = 2 * sum(log_odds) / len(log_odds)
        return full if bracket[-1] in ("a word", "other") else min(full, 0)

    wanted = {bracket for own in posteriors for bracket in list(own) if vote(bracket) > 0}
    expected = {}
    for tree, p in all_parses(Model(model._grammar, {"prune": 0}), sentence, 0).items():
        has = brackets(tree)
        costs = [-vote(bracket) for bracket in has if bracket not in wanted] + list(map(vote, wanted - set(has)))
        expected[tree] = math.log(p) - sum(costs)
    assert len(expected) > 10 and len(posteriors) > 1
    return expected


@pytest.mark.parametrize("seed", range(2))
def test_weights_follow_the_definition(seed, backend):
    model = exact_ensemble(seed).to(backend=backend)
    expected = defined_weights(model, "x y x")
    assert model.score(list(expected)) == pytest.approx(list(expected.values()), abs=1e-4)
    total = math.log(sum(map(math.exp, expected.values())))
    assert model.posterior(["x y x"], prune=0).log_partition.item() == pytest.approx(total, abs=1e-4)
    assert model.parse(["x y x"], mpp="certify", prune=0) == [max(expected, key=expected.get)]


def test_samples_come_as_often_as_their_scores_say(ensemble):
    posterior = ensemble.posterior([SENTENCE], prune=0)
    counts = posterior.sample(20_000).counts()[0]
    assert len(counts) > 1
    for (_, count), score in zip(counts.items(), ensemble.score(list(counts)), strict=True):
        p = math.exp(score - posterior.log_partition.item())
        assert abs(count - 20_000 * p) < 4 * math.sqrt(20_000 * p * (1 - p)) + 3


def test_a_sentence_s_values_do_not_depend_on_its_batch(ensemble):
    sentences = [SENTENCE, "he slept .", ". . the", "a glorp saw the cat ."]
    alone = [ensemble.posterior([sentence]).log_partition.item() for sentence in sentences]
    assert ensemble.posterior(sentences).log_partition.tolist() == pytest.approx(alone)


def test_unary_cycles_stay_finite():
    model = dopgpu.train(["(S (A (B (A (T a) (T a)))))", "(S (A (A (T a) (T a))))"] * 5, ensemble=True, unknown="none")
    assert -20 < model.posterior(["a a"], prune=0).log_partition.item() < 0


@pytest.mark.parametrize("objective", ["mpp", "mcp", "max-rule", "mbr"])
def test_objectives_over_trees_work(ensemble, objective):
    parses = list(ensemble.results([tree.leaves() for tree in TREES[:6]], objective=objective))
    assert [parse.tree for parse in parses] == TREES[:6]
    assert [parse.log_prob for parse in parses] == pytest.approx(ensemble.score(TREES[:6]))


def test_start_constraints_and_span_scores_work(ensemble):
    assert str(ensemble.parse(["the dog"], start="NP")[0]) == "(NP (DT the) (NN dog))"
    low, high = dopgpu.Constraints(required=[("NP", 2, 7)]), dopgpu.Constraints(forbidden=[("NP", 2, 7)])
    whole, *parts = ensemble.posterior([SENTENCE] * 3, prune=0, constraints=[None, low, high]).log_partition.exp()
    assert min(parts) > 0 and sum(parts).item() == pytest.approx(whole.item(), rel=1e-9, abs=0)

    scores = torch.zeros(1, 8, 9, len(ensemble.labels), dtype=torch.float64, requires_grad=True)
    posterior = ensemble.posterior([SENTENCE], span_scores=scores)
    posterior.log_partition.backward()
    assert torch.allclose(scores.grad, ensemble.posterior([SENTENCE]).marginals)


def test_it_is_saved_moved_and_pickled_whole(ensemble, tmp_path):
    ensemble.save(tmp_path / "a.dop")
    expected = ensemble.score(TREES[:3])
    copies = [dopgpu.load(tmp_path / "a.dop"), pickle.loads(pickle.dumps(ensemble)), ensemble.to("cpu", torch.float32)]
    for copy in copies:
        assert isinstance(copy, Model) and copy.info() == ensemble.info()
        assert copy.score(TREES[:3]) == pytest.approx(expected, rel=1e-4)
    posterior = pickle.loads(pickle.dumps(ensemble.posterior([TREES[0].leaves()])))
    assert posterior.log_joint(TREES[:1]).item() == pytest.approx(expected[0])
    assert (ensemble.info()["members"], ensemble.info()["heads"]) == (3, "collins")
    assert ensemble.sources("(NP (PRP she))") == dopgpu.train(TREES).sources("(NP (PRP she))") != {}


def test_the_heads_suit_the_treebank():
    plain = Tree("Z", [Tree("N", ["a"]), Tree("V", ["b"])])
    assert dopgpu.train([plain], ensemble=True).info()["heads"] == "guess"
    assert dopgpu.train([Tree("Z", plain.children, 1)], ensemble=True).info()["heads"] == "treebank"
    assert dopgpu.train(TREES[:9], ensemble=True, heads="guess").info()["heads"] == "guess"


@pytest.mark.parametrize(
    "call",
    [
        *(
            lambda e, name=name: e.parse([SENTENCE], objective=name)
            for name in ("mpd", "viterbi", "shortest", "sl-dop")
        ),
        lambda e: e.posterior([SENTENCE]).top_fragments(),
        lambda e: e.posterior([SENTENCE]).fragment_counts(["(NP (PRP))"]),
        lambda e: e.weights,
        lambda e: e.module(),
        lambda e: e.generate(),
        dopgpu.to_nltk,
        lambda e: dopgpu.to_torch_struct(e, [SENTENCE]),
        lambda e: dopgpu.reestimate(e, [SENTENCE]),
    ],
)
def test_what_needs_one_grammar_is_refused(ensemble, call):
    with pytest.raises(DopError, match="needs a single model"):
        call(ensemble)


def test_a_binarization_is_refused():
    with pytest.raises(DopError, match="binarizations of their own"):
        dopgpu.train(TREES, ensemble=True, markov=2)


def test_the_commands_take_an_ensemble(ensemble, tmp_path):
    def run(*arguments, text=None):
        result = CliRunner().invoke(commands, list(map(str, arguments)), input=text)
        assert result.exit_code == 0, result.output
        return result.stdout

    (tmp_path / "a.mrg").write_text("\n".join(map(str, TREES)))
    run("train", tmp_path / "a.mrg", "-o", tmp_path / "a.dop", "--ensemble")
    assert run("parse", tmp_path / "a.dop", text=SENTENCE) == f"{ensemble.parse([SENTENCE])[0]}\n"
    for command in ("sample", "analyze"):
        assert "log_z" in run(command, tmp_path / "a.dop", text=SENTENCE)
    assert "members" in run("info", tmp_path / "a.dop")
