"""Calls whose result could pass for right when it is not: they give the right value, or say that they cannot."""

import inspect
import json
import math
import warnings
from collections import Counter
from unittest import mock

import oracle
import pytest
import torch
from click.testing import CliRunner
from helpers import BACKENDS, exact_model

import dopgpu
from dopgpu import Constraints, DopError, DopWarning
from dopgpu.cli import commands
from dopgpu.decoding import backoff
from dopgpu.inference.parsed_batch import ParsedBatch

SENTENCE = "she saw the man with a telescope ."


@pytest.fixture(scope="module")
def model():
    return dopgpu.train(dopgpu.demo_treebank())


def test_every_call_puts_top_over_a_tree_with_another_root():
    trees = ["(S (A a) (B b))", "(FRAG (A a) (A a))"]
    model = dopgpu.train(trees)
    under_top = [f"(TOP {tree})" for tree in trees]
    posterior = model.posterior(["a b", "a a"], prune=0)
    assert posterior.log_joint(trees).tolist() == pytest.approx(model.score(under_top))
    assert posterior.log_prob(trees).tolist() == posterior.log_prob(under_top).tolist()
    assert posterior.log_prob(trees).isfinite().all()
    with warnings.catch_warnings(action="error"):
        assert model.module().loss(trees, start="TOP").item() == model.module().loss(under_top).item()


def test_analyze_gives_probabilities_and_counts(tmp_path):
    """Every tree has the inner NP, and the number of NPs over it is geometric, with a mean of 1."""
    exact_model(["(S (NP (NP (N a) (N b))) (V c))"], estimator="pcfg").save(tmp_path / "m.dop")
    printed = CliRunner().invoke(commands, ["analyze", str(tmp_path / "m.dop"), "--exact"], input="a b c").stdout
    (found,) = (each for each in json.loads(printed)["marginals"] if each["label"] == "NP")
    assert (found["p"], found["expected_count"]) == pytest.approx((1, 2))


@pytest.mark.parametrize("seed", range(4))
def test_a_bracket_s_probability_is_the_share_of_trees_that_require_it(seed, backend):
    """Also where a label comes back through other labels, within a fragment or not."""
    trees = [*oracle.random_treebank(seed, cycles=True), oracle.read("(S (A (B (S (A (B x) (A y))))) (B (A (B y))))")]
    model = exact_model(trees, backend)
    sentences = [["x", "y", "y"], oracle.words(trees[0])]
    posterior = model.posterior(sentences, prune=0)
    assert any(span.expected_count > span.p + 0.01 for span in posterior.spans()[0])
    for words, spans, log_z in zip(sentences, posterior.spans(), posterior.log_partition, strict=True):
        required = [Constraints(required=[span[:3]]) for span in spans]
        shares = (model.posterior([words] * len(spans), prune=0, constraints=required).log_partition - log_z).exp()
        assert [span.p for span in spans] == pytest.approx(shares.tolist(), abs=1e-8)


LONG_CYCLE = ["(S (A (B (A (B (A (T a) (T a)))))) (T a))"] * 3 + ["(S (C (T a) (T a)) (T a))"] * 7


def test_mcp_takes_the_probability_of_a_bracket_on_a_long_cycle():
    """A is over the first two words in 3 trees of 10, and there 3 times on average: 0.9 in all, against C's 0.7."""
    (tree,) = exact_model(LONG_CYCLE, estimator="pcfg").parse(["a a a"], objective="mcp", prune=0)
    assert str(tree) == "(S (C (T a) (T a)) (T a))"


def test_the_chart_s_plot_shows_probabilities():
    axes = dopgpu.plot_marginals(exact_model(LONG_CYCLE, estimator="pcfg"), "a a a", prune=0)
    assert "C\n0.70" in [text.get_text() for text in axes.texts]


PLACES = [*((name, torch.float64) for name in BACKENDS), ("torch", torch.float32)]


@pytest.mark.parametrize(("backend", "dtype"), PLACES)
@pytest.mark.parametrize("span", [(2, 7), (0, 1)], ids=["in some trees", "in all"])
@pytest.mark.parametrize("mask", [-1e30, torch.finfo(torch.float32).min, torch.finfo(torch.float64).min])
def test_a_huge_negative_score_forbids(model, backend, dtype, span, mask):
    def posterior(value):
        scores = torch.zeros(1, 8, 9, dtype=torch.float64)
        scores[0][span] = value
        return model.to(dtype=dtype, backend=backend).posterior([SENTENCE], span_scores=scores)

    assert torch.equal(posterior(mask).log_partition, posterior(-math.inf).log_partition)
    assert torch.equal(posterior(mask).marginals, posterior(-math.inf).marginals)


@pytest.mark.parametrize(("backend", "dtype"), PLACES)
def test_a_huge_positive_score_requires(model, backend, dtype):
    scores = torch.zeros(1, 8, 9, len(model.labels), dtype=torch.float64)
    scores[0, 2, 7, model.labels.index("NP")] = 1e30
    with pytest.warns(DopWarning, match=r"span_scores reach 1e\+30"):
        posterior = model.to(dtype=dtype, backend=backend).posterior(
            [SENTENCE], prune=0, span_scores=scores.requires_grad_()
        )
    expected = model.posterior([SENTENCE], prune=0, constraints=[Constraints([("NP", 2, 7)])]).marginals
    posterior.log_partition.backward()
    for found in (posterior.marginals.double(), scores.grad):
        assert torch.allclose(found, expected, atol=1e-2 if dtype == torch.float32 else 1e-5)


def dense_tensors():
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((2, 4, 2), (2, 4, 4), (2,))]


def test_huge_dense_potentials_are_masks_too():
    terms, rules, roots = dense_tensors()
    forbidding, requiring, huge = terms.clone(), terms.clone(), terms.clone()
    requiring[:, 1, 1] = -math.inf
    huge[:, 1, 0] = 1e30
    with pytest.warns(DopWarning, match="the potentials reach"):
        found = dopgpu.from_dense(huge, rules, roots).marginals.spans
    assert torch.allclose(found, dopgpu.from_dense(requiring, rules, roots).marginals.spans, atol=1e-5)
    forbidding[0, 1] = -1e30
    assert dopgpu.from_dense(forbidding, rules, roots).log_partition.isfinite().tolist() == [False, True]


def test_a_dense_pcfg_heeds_k_best_without_a_warning():
    dense = dopgpu.from_dense(*dense_tensors())
    with warnings.catch_warnings(action="error"):
        parses = dense.decode(k_best=3)
    assert [[tree for tree, _ in parse.best] for parse in parses] == [[t for t, _ in top] for top in dense.topk(3)]


def test_lengths_may_be_whole_floats():
    expected = dopgpu.from_dense(*dense_tensors(), [4, 3]).log_partition
    assert torch.equal(dopgpu.from_dense(*dense_tensors(), torch.tensor([4.0, 3.0])).log_partition, expected)
    for bad in (2.5, math.nan, math.inf):
        with pytest.raises(DopError, match="whole numbers"):
            dopgpu.from_dense(*dense_tensors(), [4, bad])


def test_map_and_score_say_which_sentences_get_no_answer(model):
    small = model.to(memory=2**20)
    sentences = ["he slept .", "", "she saw the man" + " with a dog" * 60 + " ."]
    with pytest.warns(DopWarning, match="sentence 3 gets None") as caught:
        assert list(small.map(lambda posterior: [len(posterior.log_partition)], sentences, prune=0)) == [1, None, None]
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        assert list(
            small.map(lambda posterior: [None] * len(posterior.log_partition), sentences, prune=0, default=0)
        ) == [None, 0, 0]
    with pytest.warns(DopWarning, match="1 of 1 trees are too long"):
        assert math.isnan(model.score([f"(TOP {'(NN dog)' * 501})"])[0])


def test_a_tag_at_the_root_does_not_back_off_to_a_phrase(model):
    one, two = model.results(["man", "the man"], start="NN")
    assert (str(one.tree), one.status, two.status) == ("(NN man)", "ok", "fallback")


def test_an_ensemble_s_members_can_be_listed():
    ensemble = dopgpu.train(dopgpu.demo_treebank()[:9], ensemble=True)
    assert not hasattr(ensemble, "weights")
    assert "parse" in dict(inspect.getmembers(ensemble))


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [
        (Constraints(required=[(1, 4), ("NP", 2, 7)]), r"\(1, 4\) and \('NP', 2, 7\) cross"),
        (Constraints(required=[(1, 4)], consistent=[(2, 7)]), r"\(1, 4\) crosses \(2, 7\)"),
        (Constraints(required=[("NP", 2, 7)], forbidden=[(2, 7)]), "both required and forbidden"),
        (Constraints(required=[("NN", 2, 7)]), "a tag over 5 words"),
        (Constraints(required=[("NN", 3, 4), ("DT", 3, 4)]), "a second tag"),
        (Constraints(forbidden=[(0, 8)]), "the root"),
        (Constraints(forbidden=[(3, 4)]), "every word has a tag"),
    ],
)
def test_contradictions_are_named_and_not_searched_for(model, constraints, cause):
    passes = Counter()
    listed = ParsedBatch._listed

    def counted(parsed):
        passes[parsed.batch.longest] += 1
        return listed(parsed)

    with (
        mock.patch.object(ParsedBatch, "_listed", counted),
        mock.patch.object(backoff, "_reparsed", side_effect=AssertionError),
        pytest.warns(DopWarning, match=cause),
    ):
        parses = list(model.results([SENTENCE] * 2, constraints=[constraints, None], fallback=False))
    assert [parse.status for parse in parses] == ["no-parse", "ok"]
    assert passes == {8: 1}


def test_the_command_names_the_line_of_a_contradiction(model, tmp_path):
    model.save(tmp_path / "m.dop")
    (tmp_path / "c.jsonl").write_text('{}\n{"required": [[1, 4], [2, 7]]}\n')
    arguments = ["parse", str(tmp_path / "m.dop"), "--constraints", str(tmp_path / "c.jsonl")]
    with pytest.warns(DopWarning) as caught:
        CliRunner().invoke(commands, arguments, input=f"{SENTENCE}\n" * 2, catch_exceptions=False)
    (said,) = (str(each.message) for each in caught if "cross" in str(each.message))
    assert "c.jsonl, line 2" in said
