"""A sentence in a call of its own must get what it gets in a batch."""

import oracle
import pytest
import torch
from helpers import log

import dopgpu
from dopgpu import Constraints, DopWarning

AMBIGUOUS = "she saw the man with a telescope ."


def assert_same_alone(model, sentences, **options):
    together = list(model.results(sentences, **options))
    assert [next(model.results([sentence], **options)) for sentence in sentences] == together


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("settings", [{}, {"markov": None, "estimator": "dop1"}, {"max_sites": 2}])
def test_every_field_is_that_of_a_batch(seed, settings):
    """Few samples leave many contenders, and `max_sites` gives labels variants."""
    bank = oracle.random_treebank(seed, size=12, cycles=True)
    model, sentences = dopgpu.train(map(oracle.show, bank), **settings), [oracle.words(tree) for tree in bank]
    options = {"seed": (-3, 2**70, 0)[seed % 3], "samples": (1, 30, 1000)[seed // 2], "prune": 1e-4}
    assert_same_alone(model, sentences, **options)


def test_it_is_the_most_probable_parse_by_enumeration():
    bank = oracle.random_treebank(2, size=12)
    model = dopgpu.train(map(oracle.show, bank), markov=None, unknown="none", estimator="dop1")
    truth = oracle.Oracle(oracle.fragment_weights(bank, "dop1"))
    for words in sorted({tuple(oracle.words(tree)) for tree in bank if len(oracle.words(tree)) <= 5}):
        parses = truth.parses(list(words))
        (found,) = model.results([words], prune=1e-9)
        assert parses[oracle.read(str(found.tree))] == max(parses.values())
        assert (found.log_prob, found.log_z) == pytest.approx((log(max(parses.values())), log(sum(parses.values()))))


def test_treebank_sentences_with_and_without_tags(wsj_model, wsj_dev):
    trees = wsj_dev[:20]
    assert_same_alone(wsj_model, [*trees, *(tree.leaves() for tree in trees)])


def test_another_start_and_changed_weights_are_heeded():
    model = dopgpu.train(dopgpu.demo_treebank())
    assert_same_alone(model, ["the man with a telescope", "a dog"], start="NP")
    before = next(model.results([AMBIGUOUS])).log_z
    model.weights["log_gamma"].sub_(1).requires_grad_()
    assert_same_alone(model, [AMBIGUOUS, "she slept ."])
    assert next(model.results([AMBIGUOUS])).log_z < before - 1


@pytest.mark.parametrize(
    "options",
    [
        {"prune": 0},
        {"mpp": "frequency"},
        {"objective": "mcp"},
        {"samples": 5000},
        {"span_scores": lambda sentences: torch.ones(len(sentences), n := max(map(len, sentences)), n + 1)},
    ],
)
def test_other_options(options):
    assert_same_alone(dopgpu.train(dopgpu.demo_treebank()), [AMBIGUOUS, "she slept ."], **options)


def test_constraints():
    model = dopgpu.train(dopgpu.demo_treebank())
    for kind in ("required", "forbidden"):
        (tree,) = model.parse([AMBIGUOUS], constraints=[Constraints(**{kind: [("NP", 2, 7)]})])
        assert (("NP", 2, 7) in tree.spans()) == (kind == "required")


def test_a_sentence_that_is_lost_or_too_large():
    model = dopgpu.train(dopgpu.demo_treebank(), unknown="none")
    assert_same_alone(model, [AMBIGUOUS, "with with", "glorp"], prune=0.99)
    assert next(model.results([AMBIGUOUS], prune=0.99)).prune < 0.99
    long = "she saw the man" + " with a dog" * 60 + " ."
    with pytest.warns(DopWarning, match="too long"):
        model.to(memory=2**20).parse([long])
