"""Span scores from a function, in pruning, and on unary cycles."""

import math

import oracle
import pytest
import torch
from enumeration import case
from helpers import exact_model

import dopgpu
from dopgpu import DopError
from dopgpu.inference.potentials.unary_cycles import LIMIT


def scorer_for(model, scale=1.0):
    """A sentence's scores depend on its words alone."""

    def scores(sentences):
        n = max(map(len, sentences))
        table = torch.zeros(len(sentences), n, n + 1, len(model.labels), dtype=torch.float64)
        for own, sentence in zip(table, sentences, strict=True):
            generator, size = torch.Generator().manual_seed(len("".join(sentence.words))), len(sentence)
            own[:size, : size + 1] = scale * torch.randn(size, size + 1, len(model.labels), generator=generator)
        return table

    return scores


@pytest.mark.parametrize(("seed", "cycles"), [(0, False), (1, False), (0, True)])
def test_a_function_reweighs_the_parses(seed, cycles, backend):
    model, sentences, _, posteriors = case(seed, backend, cycles)
    scorer = scorer_for(model, 0.3 if cycles else 1.0)
    parses = model.results(sentences, span_scores=scorer, mpp="certify", k_best=2, prune=0)
    for sentence, parse, truth in zip(sentences, parses, posteriors, strict=True):
        scores = scorer([dopgpu.Sentence(sentence)])[0]
        weights = [
            p * math.exp(sum(scores[start, end, model.labels.index(label)] for label, start, end in oracle.spans(tree)))
            for tree, p in truth.items()
        ]
        expected = [weight / sum(weights) for weight in sorted(weights)[::-1][:2]]
        assert parse.certified
        assert [math.exp(p - parse.log_z) for _, p in parse.best] == pytest.approx(
            expected, abs=1e-3 if cycles else 1e-9
        )
    tensor = scorer([dopgpu.Sentence(sentence) for sentence in sentences])
    expected = model.posterior(sentences, prune=0, span_scores=tensor).decode(objective="mcp")
    assert model.parse(sentences, span_scores=scorer, objective="mcp", prune=0) == [parse.tree for parse in expected]


@pytest.mark.parametrize("labelled", [False, True])
def test_pruning_that_heeds_the_scores_keeps_what_they_favour(labelled, backend):
    model = dopgpu.train(dopgpu.demo_treebank()).to(backend=backend)
    sentences, scores = ["she saw the man with a telescope ."], torch.zeros(1, 8, 9, len(model.labels))
    scores[0, 2, 7, model.labels.index("NP")] = 8
    options = {"span_scores": lambda _: scores if labelled else scores.sum(3), "prune": 0.2}
    heeded, unheeded = (model.parse(sentences, **options, prune_with_scores=heeds)[0] for heeds in (True, False))
    assert ("NP", 2, 7) in heeded.spans()
    assert ("NP", 2, 7) not in unheeded.spans()


def test_a_pcfg_is_pruned_by_its_posteriors_under_the_scores():
    trees = ["(S (A (A x) (A x)) (B x))", "(S (B x) (B (A x) (B x)))", "(S (A x) (B (B x) (A x)))"]
    model, sentences = exact_model(trees, estimator="pcfg"), ["x x x x x"]
    exact = model.posterior(sentences, prune=0, span_scores=scorer_for(model))._parsed
    pruned = model.posterior(sentences, prune=0.003, span_scores=scorer_for(model))._parsed
    by_key = dict(zip(exact.forest.edge_key.tolist(), exact.edge_posteriors.tolist(), strict=True))
    kept = set(pruned.forest.edge_key.tolist())
    assert {key for key, p in by_key.items() if p > 0.01} <= kept <= {key for key, p in by_key.items() if p > 0.0029}


def test_a_wrong_function_gets_an_error():
    model = exact_model(["(S (A x) (B y))"])
    for scores, message in [(torch.zeros(1, 2, 3), "must be a function"), (lambda _: None, r"shape \[1, 2, 3, 3\]")]:
        with pytest.raises(DopError, match=message):
            model.parse(["x y"], span_scores=scores)


@pytest.mark.parametrize("score", [0.9, 1.0, 5.0, 800.0])
def test_a_cycle_is_held_at_the_limit_and_no_sooner(score, backend):
    model = exact_model(["(S (A (A x)))", "(S (A x))"], backend, estimator="pcfg")  # A -> A has the probability 1/3
    scores = torch.zeros(1, 1, 2, 2, dtype=torch.float64)
    scores[..., 0] = score
    posterior, loop = model.posterior(["x"], prune=0, span_scores=scores), min(math.exp(min(score, 9)) / 3, LIMIT)
    assert posterior.log_partition.item() == pytest.approx(score + math.log(2 / 3 / (1 - loop)))
    assert posterior.log_prob(["(S (A (A (A x))))"]).item() == pytest.approx(math.log(loop**2 * (1 - loop)))


@pytest.mark.parametrize("estimator", ["bonnema", "dop1"])
def test_large_scores_on_long_cycles_still_give_a_distribution(estimator):
    trees = ["(S (A (B (A (A (B x))))))", "(S (B (S (A x))))", "(S (A (A (A x))))"]
    model = exact_model(trees, estimator=estimator)
    scores = 4 * torch.randn(40, 1, 2, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    posterior = model.posterior(["x"] * 40, prune=0, span_scores=scores)
    assert posterior.log_partition.isfinite().all()
    samples = posterior.sample(300)
    frequent = samples.to_pandas().query("count > 30")
    assert (abs(frequent.log_prob.map(math.exp) - frequent.estimate) < 0.13).all()


def test_ordinary_scores_never_diverge_on_wsj(wsj_model, wsj_dev):
    n = max(len(tree.leaves()) for tree in wsj_dev[:10])
    for seed in range(10):
        scores = 2 * torch.randn(10, n, n + 1, len(wsj_model.labels), generator=torch.Generator().manual_seed(seed))
        assert wsj_model.posterior(wsj_dev[:10], span_scores=scores).log_partition.isfinite().all()
