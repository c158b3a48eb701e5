"""Grammars with very many unary rules: what they cost, and that their sums are right."""

import math
import random
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import BACKENDS

import dopgpu
from dopgpu import DopError, DopWarning
from dopgpu.grammar import tagger, unary_closure
from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.explicit import expected_counts


@pytest.fixture
def load(tmp_path):
    def call(rules, **options):
        path = tmp_path / "unary.pcfg"
        path.write_text("".join(f"{parent} -> {children} [{weight}]\n" for parent, children, weight in rules))
        return dopgpu.load(path, **options)

    return call


@contextmanager
def at_most(mebibytes):
    """Of numpy's and Python's memory, which is where the closure is made."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < mebibytes * 2**20
    finally:
        tracemalloc.stop()


def star(size):
    return [*(("S", f"A{i}x", 1 / size) for i in range(size)), *((f"A{i}x", "'a'", 1) for i in range(size))]


def chain(size):
    """Each symbol gives `b` or the next, and only the last gives `a`."""
    names = ["S", *(f"A{i}x" for i in range(size))]
    rules = [(names[i], below, 0.5) for i in range(size) for below in (names[i + 1], "'b'")]
    return [*rules, (names[-1], "'a'", 1)]


def cycle(size):
    return [*chain(size)[:-1], (f"A{size - 1}x", "S", 0.5), (f"A{size - 1}x", "'a'", 0.5)]


def hub(size):
    above = [rule for i in range(size) for rule in (("S", f"B{i}x", 1 / size), (f"B{i}x", "H", 1))]
    return [*above, *(("H" if parent == "S" else parent, *rest) for parent, *rest in star(size))]


def test_many_unary_rules_take_little_memory(load):
    model = load(star(4000))
    with at_most(20):  # one dense matrix takes 122
        plain = backbone(model._grammar)
    assert len(plain.closure_weight) == 4000
    for backend in BACKENDS:
        assert model.to(backend=backend, memory=2**26).posterior(["a"]).log_partition.item() == pytest.approx(
            0, abs=1e-9
        )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("shape", "rules"), [(chain, 600), (cycle, 601)])
def test_a_chain_is_not_lost_for_its_length(shape, rules, backend, load):
    posterior = load(shape(600)).to(backend=backend).posterior(["a"], prune=0)
    assert posterior.log_partition.item() == pytest.approx(rules * math.log(0.5))


@pytest.mark.parametrize("rules", [chain(1500), cycle(1000), hub(1000)], ids=["chain", "cycle", "hub"])
def test_a_closure_beyond_the_budget_is_blamed_on_the_grammar(rules, load):
    model = load(rules).to(memory=2**25, backend="torch")
    with at_most(8), pytest.raises(DopError, match=r"grammar does not fit .* 32 MiB: its chains of unary rules"):
        model.parse(["a"])
    with pytest.raises(DopError, match="grammar does not fit"):
        model.posterior(["a"]).log_partition.item()


def test_one_word_is_never_too_long(load):
    with pytest.raises(DopError, match=r"grammar does not fit .* even for one word"):
        list(load(star(4000)).to(memory=2**20).results(["a"]))


@pytest.mark.parametrize("few_symbols", [0, 512])
@pytest.mark.parametrize("seed", range(6))
def test_the_closure_is_the_inverse_and_its_size_is_known(seed, few_symbols, load, monkeypatch):
    monkeypatch.setattr(unary_closure, "_FEW_SYMBOLS", few_symbols)
    draw = random.Random(seed)
    names = ["S", *(f"A{i}x" for i in range(30))]
    edges = {(draw.choice(names), draw.choice(names)) for _ in range(15 + 10 * seed)}
    rules = [*((name, "'a'", 1) for name in names), *((*edge, draw.randint(1, 3)) for edge in sorted(edges))]
    grammar = load(rules, weights="frequencies")._grammar
    plain = backbone(grammar)
    unary = grammar.rule_arity == 1
    step = np.zeros((31, 31))
    step[grammar.rule_parent[unary], grammar.rule_children[0, unary]] = plain.rule_weight[unary]
    expected = np.linalg.inv(np.eye(31) - step) - np.eye(31)
    joined = step @ np.linalg.matrix_power(np.eye(31) + (step > 0), 31) > 0

    assert plain.closure_symbols.flip(0).T.tolist() == np.argwhere(joined.T).tolist()
    np.testing.assert_allclose(plain.closure_weight, expected.T[joined.T], atol=1e-12)
    on_cycle = unary.numpy() & joined[grammar.rule_children[0], grammar.rule_parent]
    assert unary_closure.rules_on_cycles(grammar).tolist() == on_cycle.tolist()
    room = int(joined.sum()) * unary_closure._BYTES_PER_PAIR
    unary_closure.check_closure_fits(grammar, room)
    if not few_symbols:
        with pytest.raises(DopError):
            unary_closure.check_closure_fits(grammar, room - 1)


def test_many_cycles_are_checked_together(load, monkeypatch):
    solved = []
    converges = expected_counts._converges
    monkeypatch.setattr(expected_counts, "_converges", lambda block: solved.append(block) or converges(block))
    loops = [(f"A{i}x", f"A{i}x", 0.5) for i in range(200)]
    load([*star(200), *loops])
    assert len(solved) == 1
    with pytest.raises(DopError, match="cycle A77x -> A77x"):
        load([*star(200), *loops, ("A77x", "A77x", 0.5)])
    assert len(solved) < 12


def test_no_tagger_is_fitted_for_a_tag_for_each_word():
    size = 5001
    with at_most(8), pytest.warns(DopWarning, match="5,001 tags are too many"):
        fitted = tagger.Tagger.fit([["any"]] * size, range(size), size)
    assert fitted.weights.shape == (0, size)
