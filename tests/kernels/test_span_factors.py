"""Every back end's forest pass under span factors, against enumeration and the torch back end."""

from dataclasses import replace

import oracle
import pytest
import torch
from helpers import exact_model, on_backend

import dopgpu
from dopgpu.kernels.batch import Batch
from dopgpu.model import engine_of
from dopgpu.trees.sentence import as_sentence


@pytest.fixture(params=["numba", "triton"])
def fused(request):
    return request.getfixturevalue("triton") if request.param == "triton" else request.param


def used_rules(model, sentences, factors, thresholds):
    """The anchored rules that pruning keeps and some parse uses, as tuples."""
    engine = engine_of(model)
    grammar = engine.grammar
    batch = replace(Batch.of(grammar, list(map(as_sentence, sentences))), span_factors=factors.to(grammar.device))
    rules, _ = engine.backend.prune(grammar, batch, grammar.log_gamma.new_tensor(thresholds), engine.memory)
    used = engine.inside(engine.backend.pack(grammar, batch, rules, engine.memory)).edge_posteriors() > 0
    return set(map(tuple, torch.stack(rules)[:, used].T.tolist()))


def random_factors(*shape):
    return (2 * torch.randn(shape, generator=torch.Generator().manual_seed(0))).exp()


@pytest.mark.parametrize("name", ["torch", "numba", "triton"])
@pytest.mark.parametrize(("odds", "splits"), [(8.9, {1, 2}), (9.1, {2}), (1 / 8.9, {1, 2}), (1 / 9.1, {1}), (0, {1})])
def test_a_factor_multiplies_the_odds_of_a_node(odds, splits, name, request):
    """Two parses are equally likely, and only one has an L. A posterior of 0.1 is odds of 1 to 9."""
    name = request.getfixturevalue(name) if name == "triton" else name
    model = exact_model(["(S (L (A x) (A x)) (A x))", "(S (A x) (R (A x) (A x)))"], name)
    factors = torch.ones(1, 3, 4, len(model.labels))
    factors[0, 0, 2, model.labels.index("L")] = odds
    rules = used_rules(model, ["x x x"], factors, [0.1])
    assert {split for _, start, split, end, _ in rules if (start, end) == (0, 3)} == splits


@pytest.mark.parametrize("by_label", [True, False])
def test_unary_cycles_and_an_exact_sentence(by_label, fused):
    model = dopgpu.train(map(oracle.show, oracle.random_treebank(1, size=12, cycles=True)))
    factors = random_factors(3, 5, 6, len(model.labels) if by_label else 1)
    factors[:, 1, 3, 0] = 0
    given = (["x y x x y", "y x x", "x y x"], factors, [0.01, 0.05, 0])
    expected = used_rules(model.to(backend="torch"), *given)
    assert used_rules(on_backend(model, fused), *given) == expected
    unweighted = used_rules(model, given[0], torch.ones_like(factors), given[2])
    assert {rule[0] for rule in expected ^ unweighted} == {0, 1}


def test_wsj(wsj_model, wsj_dev, fused):
    """It has hidden symbols, and more starts than a vector has lanes."""
    length = 9 if fused == "triton" else 19
    tagged = next(tree for tree in wsj_dev if len(tree.leaves()) == length)
    given = ([tagged, "Prices rose"], random_factors(2, length, length + 1, len(wsj_model.labels)), [1e-3, 1e-3])
    expected = used_rules(wsj_model.to(backend="torch"), *given)
    assert len(expected) > 50
    assert used_rules(on_backend(wsj_model, fused), *given) == expected
