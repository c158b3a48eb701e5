"""The Triton kernels against known answers and the torch kernels: on a GPU if there is one, else emulated."""

import dataclasses
import pickle
import sys

import oracle
import pytest
import torch
from helpers import EXACT, exact_model, on_backend, treebank_cases
from inference import test_constraints, test_exact
from sampling import test_samplers
from tensor_spy import watch

import dopgpu
from dopgpu.errors import OverBudget
from dopgpu.inference.constraints import Constraints
from dopgpu.kernels.forest import BYTES_PER_EDGE, BYTES_PER_STATE, Forest
from dopgpu.model import engine_of
from dopgpu.sampling.samplers import SAMPLERS

CASES = dict(zip(*reversed(treebank_cases().values()), strict=True))

# A and B have two variants each, which form a unary cycle; A_2 has no word.
LATENT = """
S -> A_1 B_1 [0.5] | A_2 B_2 [0.3] | B_2 A_1 [0.2]
A_1 -> 'x' [0.7] | A_2 B_1 [0.29] | B_2 [0.01]
A_2 -> B_1 A_1 [0.5] | B_2 [0.5]
B_1 -> 'y' [0.6] | 'x' [0.1] | B_2 A_2 [0.3]
B_2 -> 'y' [0.2] | 'x' [0.5] | A_1 A_1 [0.29] | A_1 [0.01]
"""


def kernel_module(name):
    """The package's functions `inside` and `prune` hide the modules of those names."""
    __import__("dopgpu.kernels.triton_backend")
    return sys.modules[f"dopgpu.kernels.triton_backend.{name}"]


def assert_close(found, expected, tolerance=1e-10):
    torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=tolerance, check_dtype=False)


def agreeing_posteriors(model, sentences, tolerance=1e-10, dtype=torch.float64, **options):
    """Those of the torch and the Triton kernels, having checked their forests, values and samples."""
    expected = model.to(backend="torch").posterior(sentences, **options)
    found = on_backend(model, "triton", dtype=dtype).posterior(sentences, **options)
    assert expected.log_partition.isfinite().any()
    assert found.thresholds == expected.thresholds
    assert torch.equal(found._parsed.forest.edge_key.cpu(), expected._parsed.forest.edge_key)
    for values, right in zip(found._parsed.chart.log_values(), expected._parsed.chart.log_values(), strict=True):
        assert_close(values, right, tolerance)
    assert_close(found._parsed.edge_posteriors, expected._parsed.edge_posteriors, tolerance)
    assert torch.equal(found.sample(30, seed=3).keys.cpu(), expected.sample(30, seed=3).keys)
    return expected, found


@pytest.fixture
def ambiguous():
    trees = ["(S (A x) (S (A x) (B y)))", "(S (S (A x) (A x)) (B y))", "(S (A (A x) (B x)) (A (B y)))"]
    return exact_model(trees, "torch")


@pytest.mark.parametrize("case", CASES)
def test_known_answers(case, every_gpu):
    test_exact.test_known_answers(*CASES[case], every_gpu)


def test_unary_cycle(every_gpu):
    case = EXACT["unary_cycle"]
    model = exact_model(case["trees"], "torch", estimator=case["estimator"])
    _, found = agreeing_posteriors(model, [case["sentence"]], prune=0)
    assert found.log_partition.exp().item() == pytest.approx(case["probability"], rel=1e-12)


def test_long_unary_chains(triton):
    test_exact.test_unary_cycle(triton)


@pytest.mark.parametrize("seed", range(6))
def test_random_treebanks_agree_with_enumeration(seed, triton):
    test_exact.test_random_treebanks_agree_with_enumeration(seed, triton)


def test_a_pruned_cyclic_grammar(every_gpu):
    model = dopgpu.train(map(oracle.show, oracle.random_treebank(1, size=12, cycles=True)), estimator="dop1")
    expected, _ = agreeing_posteriors(model, [list("xyx"), ["new", "x"]], prune=0.05)
    assert len(expected._parsed.forest.edge_bundle) < len(
        model.posterior(expected.sentences, prune=0)._parsed.forest.edge_bundle
    )


def test_latent_variants(every_gpu, tmp_path):
    (tmp_path / "g.txt").write_text(LATENT)
    model = dopgpu.load(tmp_path / "g.txt")
    assert model._grammar.is_latent
    agreeing_posteriors(model, [list("xyx"), ["x"]], prune=0)


def test_span_scores_and_constraints(ambiguous, every_gpu):
    scores = torch.randn(2, 3, 4, len(ambiguous.labels), dtype=torch.float64, generator=torch.manual_seed(0))
    scores[0, 0, 2, ambiguous.labels.index("A")] = -torch.inf
    constraints = [None, Constraints(consistent=[(1, 3)])]
    agreeing_posteriors(ambiguous, [list("xxy")] * 2, span_scores=scores, constraints=constraints)


def test_the_traces_of_a_proposal(ambiguous, triton):
    """Importance weights depend on every state, choice and probability in a trace."""
    expected, found = (
        model.posterior([list("xxy")]).sample(50, method="naive")
        for model in (ambiguous, on_backend(ambiguous, triton))
    )
    assert len(expected.log_weights.unique()) > 5
    assert torch.equal(found.keys.cpu(), expected.keys)
    assert_close(found.log_weights, expected.log_weights)


@pytest.mark.parametrize("method", SAMPLERS)
def test_every_sampler(method, every_gpu):
    model, sentences = test_samplers.cyclic_model("torch"), [list("xyxx"), ["z"], ["x"]]
    expected, found = (
        each.posterior(sentences, prune=0).sample(36, seed=2, method=method, **test_samplers.QUICK.get(method, {}))
        for each in (model, on_backend(model, every_gpu))
    )
    assert len(expected.keys.unique()) > 5
    assert torch.equal(found.keys.cpu(), expected.keys)
    torch.testing.assert_close(found.log_weights, expected.log_weights, check_device=False)


@pytest.mark.parametrize("seed", range(2))
def test_constraints_agree_with_enumeration(seed, every_gpu):
    test_constraints.test_constraints_leave_exactly_the_trees_that_comply(seed, every_gpu)


def test_wsj(wsj_model, wsj_dev, every_gpu):
    """With tags and without. Blocks take several tiles."""
    tagged = next(tree for tree in wsj_dev if len(tree.leaves()) == 9)
    agreeing_posteriors(wsj_model, [tagged, "Zorblax shares fell .", "Prices rose"])


def test_wsj_without_pruning(wsj_model, triton):
    agreeing_posteriors(wsj_model, [dopgpu.Sentence(("Prices", "rose", "."), ("NNS", "VBD", "."))], prune=0)


def test_more_splits_and_word_symbols_than_lanes(triton):
    trees = [f"(S (T{tag} x) (S (T{tag} x) (E y)))" for tag in range(70)]
    _, found = agreeing_posteriors(exact_model(trees, "torch"), [["x"] * 34 + ["y"]], prune=0.01)
    assert found.thresholds == (0.01,)


def test_more_pairs_of_children_than_a_tile(triton):
    """S has 33 * 33 rules, which are also more than its lanes."""
    children = [f"(A{kind} (P {word}) (P {word}))" for kind, word in enumerate("x" * 16 + "y" * 17)]
    model = exact_model([f"(S {left} {right})" for left in children for right in children], "torch", estimator="pcfg")
    _, found = agreeing_posteriors(model, [list("yyyy"), list("xxyy")], prune=1e-4)
    assert found.thresholds == (1e-4, 1e-4)


def test_a_unary_cycle_with_more_states_than_lanes(triton):
    trees = [f"(S (A (A (A (P w{number})))))" for number in range(150)]
    agreeing_posteriors(exact_model(trees, "torch"), [["w149"], ["w0"]], prune=0)


def test_the_forest_is_packed_as_by_torch(triton):
    model = on_backend(test_samplers.cyclic_model("torch"), triton)
    engine, batch = engine_of(model), model.posterior([list("xyxx"), ["z"], ["x"]])._parsed.forest.batch
    rules, _ = engine.backend.prune(engine.grammar, batch, engine.grammar.log_gamma.new_full((3,), 0.02), 2**24)
    found, expected = (pack(engine.grammar, batch, rules, 2**24) for pack in (engine.backend.pack, Forest.of_rules))
    for name in {field.name for field in dataclasses.fields(Forest)} - {"grammar", "batch"}:
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), msg=name)


def test_the_reads_to_the_host(ambiguous, triton):
    model = on_backend(ambiguous, triton)
    (grammar, backend, memory, *_), batch = engine_of(model), model.posterior([list("xxy")])._parsed.forest.batch
    with watch() as seen:
        rules, _ = backend.prune(grammar, batch, grammar.log_gamma.new_full((1,), 0.01), memory)
        chart = backend.inside(backend.pack(grammar, batch, rules, memory))
        chart.edge_posteriors()
        chart.draw(chart.forest.roots, chart.forest.roots)
    assert [read.split(":")[1] for read in seen.reads] == ["prune", "pack", "layout_on_device"]


@pytest.mark.parametrize("score", [5e4, -5e4, 1e6, -1e9])
def test_scores_far_beyond_the_range_of_a_float(score, ambiguous, triton):
    """The kernels hold the first two, and leave the others to torch."""
    scores = torch.zeros(1, 3, 4, dtype=torch.float64)
    scores[0, 0, 3] = score
    posterior = on_backend(ambiguous, triton).posterior([list("xxy")], span_scores=scores)
    plain = ambiguous.posterior([list("xxy")])
    assert_close(posterior.log_partition - score, plain.log_partition, 1e-15 * abs(score))
    assert_close(posterior.marginals, plain.marginals, 1e-14 * abs(score))
    assert isinstance(posterior._parsed.chart, kernel_module("chart").ScaledChart) == (abs(score) < 1e6)


def test_float32(every_gpu):
    """Under DOP1 the weights of the deep tree are far below what float32 holds outside log space."""
    deep = "(A x)"
    for _ in range(8):
        deep = f"(A {deep} {deep})"
    model = exact_model([f"(S {deep} (A y))", "(S (A x) (A y))"], "torch", estimator="dop1")
    expected, found = agreeing_posteriors(model, [list("xxy")], 1e-4, torch.float32)
    assert found.log_partition.dtype == torch.float32
    assert expected.log_partition.item() < -110


@pytest.mark.gpu
@pytest.mark.parametrize("prune", [1e-3, 0])
def test_many_wsj_sentences_again_and_again(prune, wsj_model, wsj_dev, triton):
    """On a GPU a race does not show every time."""
    sentences = wsj_dev[:40] if prune else [tree for tree in wsj_dev if len(tree.leaves()) <= 10][:4]
    for _ in range(3):
        agreeing_posteriors(wsj_model, sentences, 1e-9, prune=prune)


def test_a_chart_pickles(ambiguous, triton):
    chart = on_backend(ambiguous, triton).posterior([list("xxy")])._parsed.chart
    roots = chart.forest.roots.repeat(20)
    streams = roots + torch.arange(20, device=roots.device)
    keys = chart.draw(roots, streams)
    assert torch.equal(pickle.loads(pickle.dumps(chart)).draw(roots, streams), keys)


def test_a_sentence_without_any_rule(ambiguous, triton):
    posterior = on_backend(ambiguous, triton).posterior([["unknown"]], prune=0)
    assert posterior.log_partition.tolist() == [-torch.inf]
    assert not posterior.marginals.any()
    assert posterior.sample(5).trees() == [[]]


def test_divergence_is_reported(triton, monkeypatch):
    monkeypatch.setattr(kernel_module("inside"), "MAX_SWEEPS", 12)
    model = on_backend(exact_model(["(S (A (A x)))"], "torch", estimator="pcfg"), triton)
    model.weights["log_gamma"].fill_(-5)
    assert model.posterior([["x"]]).log_partition.isfinite().all()
    model.weights["log_gamma"].fill_(0.1)
    with pytest.raises(dopgpu.DopError, match="unary cycle sum to infinity"):
        model.posterior([["x"]])


def test_the_memory_budget(ambiguous, triton):
    engine = engine_of(on_backend(ambiguous, triton))
    forest = ambiguous.to(engine.grammar.device).posterior([list("xxxxxxxxy")], prune=0)._parsed.forest
    exact, edges = engine.grammar.log_gamma.new_zeros(1), len(forest.edge_bundle)
    assert len(engine.backend.prune(forest.grammar, forest.batch, exact, edges * BYTES_PER_EDGE)[0].rule) == edges
    for memory in (100, (edges - 1) * BYTES_PER_EDGE):  # too little for the chart, and for the rules that are kept
        with pytest.raises(OverBudget):
            engine.backend.prune(forest.grammar, forest.batch, exact, memory)
    with pytest.raises(OverBudget):  # enough for the forest, but not for its tiles
        engine.inside(forest.replace(memory=edges * BYTES_PER_EDGE + forest.state_count * BYTES_PER_STATE))
