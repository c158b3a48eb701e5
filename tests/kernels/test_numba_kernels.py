"""The short cuts of the numba back end, against the plain tensor operations of the torch one."""

from unittest import mock

import oracle
import pytest
import torch

import dopgpu
from dopgpu.kernels import numba_backend, torch_backend
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.numba_backend import chart
from dopgpu.kernels.numba_backend.operands import operands
from dopgpu.kernels.numba_backend.sample import by_span
from dopgpu.kernels.numba_backend.sample.routes import Routes
from dopgpu.trees.sentence import as_sentence

MEMORY = 2**31


def random_model(seed, **settings):
    bank = oracle.random_treebank(seed, size=12, cycles=True)
    return dopgpu.train(map(oracle.show, bank), **settings), bank


def assert_same_forest(model, sentences, threshold):
    """Returns each sentence's number of edges."""
    grammar = model._grammar
    batch = Batch.of(grammar, [as_sentence(sentence) for sentence in sentences])
    thresholds = torch.tensor(threshold, dtype=torch.float64).expand(len(batch)).contiguous()
    (rules, parsable), (expected, truly) = (
        backend.prune(grammar, batch, thresholds, MEMORY) for backend in (numba_backend, torch_backend)
    )
    assert torch.equal(parsable, truly)
    assert torch.equal(torch.stack(rules), torch.stack(expected))
    packed, plain = numba_backend.pack(grammar, batch, rules, MEMORY), Forest.of_rules(grammar, batch, rules, MEMORY)
    assert torch.equal(torch.stack(packed.items), torch.stack(plain.items))
    for name, value in vars(plain).items():
        assert not torch.is_tensor(value) or torch.equal(getattr(packed, name), value), name
    return rules.sentence.bincount(minlength=len(batch)).tolist()


@pytest.mark.parametrize("threshold", [0.0, 0.0123, [0.0123, 0.0, 0.0, 0.0123, 0.0, 0.0123]])
def test_no_rule_is_lost_where_positions_share_a_bit(threshold):
    model = dopgpu.train(dopgpu.demo_treebank())
    long = [f"she saw {subject}" + " with a dog" * 20 + " ." for subject in ("her", "the man", "the old man")]
    sentences = [*long, "she saw the man" + " with a dog" * 42 + " .", "she slept .", [("with", "IN")] * 3]
    edges = assert_same_forest(model, sentences, threshold)
    assert [len(sentence.split()) for sentence in long] == [64, 65, 66]
    assert min(edges[1:4]) > 100
    assert edges[-1] == 0


@pytest.mark.parametrize("seed", range(4))
def test_no_rule_is_lost_among_unary_cycles(seed):
    model, bank = random_model(seed, markov=(1, None)[seed % 2])
    assert all(assert_same_forest(model, [oracle.words(tree) for tree in bank], 0.0))


def test_no_rule_of_a_treebank_is_lost(wsj_model, wsj_dev):
    short = [tree for tree in wsj_dev if 5 <= len(tree.leaves()) <= 9][:3]
    assert all(assert_same_forest(wsj_model, [*short, short[0].leaves()], 0.0))


@pytest.mark.parametrize(("estimator", "threads"), [("bonnema", 1), ("dop1", 2)])
def test_laid_out_operands_give_the_same_chart(estimator, threads):
    """dop1 has a weight for each link, and bonnema one for all."""
    model, _ = random_model(1, estimator=estimator)
    sentences, plans = [list("xyxxyyxyxxyxxy"), list("xxy"), list("yxyxxxyyxyx")], []
    scores = -100 * torch.rand(3, 14, 15, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def watched(*arguments):
        plans.append(operands(*arguments))
        return plans[-1]

    for span_scores in (None, scores):
        torch.set_num_threads(threads)
        try:
            with mock.patch.object(chart, "operands", watched):
                ours = model.posterior(sentences, prune=0, span_scores=span_scores)
                values = ours._parsed.chart.log_values()
        finally:
            torch.set_num_threads(1)
        plain = model.to(backend="torch").posterior(sentences, prune=0, span_scores=span_scores)
        assert plans[-1].chosen.any()
        assert plans[-1].links.stride == (estimator == "dop1")
        torch.testing.assert_close(values, plain._parsed.chart.log_values(), rtol=0, atol=1e-9)
        torch.testing.assert_close(ours.marginals, plain.marginals, rtol=0, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_crowd_of_samples_draws_what_few_do(seed):
    model, bank = random_model(seed, markov=(1, None)[seed % 2], estimator=("bonnema", "dop1")[seed // 2])
    posterior = model.posterior([list("xyxxy"), oracle.words(bank[0])], prune=0)
    with mock.patch.object(by_span, "tree_keys", wraps=by_span.tree_keys) as span_by_span:
        keys = posterior.sample(110_001).keys
    assert span_by_span.called
    with mock.patch.object(by_span, "pays_off", return_value=False):
        assert torch.equal(keys, posterior.sample(110_001).keys)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("samples", [50, 5000])
def test_keys_count_every_edge_once_where_items_have_one_edge(whole, samples):
    """A and B form a cycle, so one of them is planned before its child. The root has one edge too."""
    bank = ["(S (A (B (A (X x) (X x)))) (C (X x)))", "(S (B (A (B (X x)))) (C (X x) (X x)))", "(S (C (X y)))"]
    model, sentences = dopgpu.train(bank, markov=None), [list("xxx"), ["y"]]
    posterior = model.to(backend="numba").posterior(sentences, prune=0)
    graph = posterior._parsed.chart.graph
    edges = graph.bundle_edges[graph.item_bundles]
    assert any(
        child > item and edges[child + 1] - edges[child] == 1
        for item in range(len(edges) - 1)
        for child in graph.edge_left[edges[item] : edges[item + 1]]
    )
    vars(posterior._parsed.chart)["_routes"] = Routes.of(graph, whole=whole)
    with mock.patch.object(by_span, "tree_keys", wraps=by_span.tree_keys) as span_by_span:
        keys = posterior.sample(samples).keys
    assert span_by_span.called == (samples == 5000)
    assert torch.equal(keys, model.to(backend="torch").posterior(sentences, prune=0).sample(samples).keys)


def test_derivations_with_many_more_nodes_than_words_are_traced_whole():
    """Six samples in seven go round the cycle once more, so a trace outgrows the room that it first gets."""
    model = dopgpu.train(["(S " + "(A (B " * 7 + "(X x)" + "))" * 7 + ")"], estimator="pcfg")
    ours, plain = (model.to(backend=name).posterior([["x"]], prune=0).sample(300) for name in ("numba", "torch"))
    assert torch.equal(ours.keys, plain.keys)
    assert ours.counts() == plain.counts()
    assert min(len(list(tree.subtrees())) for tree in ours.counts()[0]) >= 4
    assert len(ours.counts()[0]) > 15


@pytest.mark.parametrize("prune", [0, 1e-3, 0.1])
def test_posteriors_below_sure_items_are_those_of_the_whole_outside_pass(prune):
    trees = dopgpu.demo_treebank()
    filled = dopgpu.train(trees[8:]).posterior([tree.leaves() for tree in trees[:8]], prune=prune)._parsed.chart
    whole = filled.expected_counts(torch.ones(8), by_state=False).edges
    assert filled.edge_posteriors().tolist() == pytest.approx(whole.tolist(), abs=1e-12)
