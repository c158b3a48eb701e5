"""Accuracy and robustness on the Penn Treebank sample."""

import math

import pytest

import dopgpu


@pytest.fixture(scope="module")
def short(wsj_dev):
    return [tree for tree in wsj_dev if len(tree.leaves()) <= 40]


@pytest.mark.parametrize(
    ("objective", "tagged", "least"),
    [("mcp", True, 88.0), ("mpp", True, 87.5), ("mcp", False, 87.0), ("mpp", False, 86.5)],
)
def test_accuracy(wsj_model, short, objective, tagged, least):
    scores = dopgpu.evalb(short, wsj_model.parse(short if tagged else [t.leaves() for t in short], objective=objective))
    assert scores.f1 >= least
    assert scores.error_sentences <= 1


def test_dop1_loses_no_sentence_that_the_pcfg_parses(wsj_train, wsj_dev):
    pcfg, dop1 = (dopgpu.train(wsj_train, estimator=name).results(wsj_dev, samples=10) for name in ("pcfg", "dop1"))
    assert [parse.status for parse in dop1] == [parse.status for parse in pcfg]


def test_back_ends_agree_on_a_very_long_sentence(wsj_model, wsj_train):
    longest = max(wsj_train, key=lambda tree: len(tree.leaves()))
    assert len(longest.leaves()) > 240
    (parse,) = wsj_model.results([longest.leaves()])
    assert parse.status == "ok"
    assert -math.inf < parse.log_prob <= parse.log_z
    assert wsj_model.to(backend="torch").score([parse.tree]) == pytest.approx([parse.log_prob], abs=1e-8)


def test_pruning_loses_little_of_the_exact_sum(wsj_model, short):
    sentences = [tree for tree in short if len(tree.leaves()) <= 12][:8]
    exact, pruned = (wsj_model.posterior(sentences, prune=prune).log_partition for prune in (0, None))
    assert (pruned <= exact).all()
    assert (exact - pruned).median() < 0.1
