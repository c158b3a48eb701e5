"""One contract for every distribution over trees, against trees that are listed one by one.

A new kind of distribution joins by a function in `KINDS`.
"""

import math
import pickle
from collections import Counter
from functools import cache
from typing import NamedTuple

import oracle
import pytest
import torch
from api.test_distribution import dense_case
from dense.test_low_rank import low_rank_case
from ensembles.test_ensemble import defined_weights, exact_ensemble
from enumeration import case, normalized, span_marginals
from helpers import chi_square_p

from dopgpu import DopError, DopWarning
from dopgpu.decoding.objectives import OBJECTIVES
from dopgpu.distribution import TreeDistribution


class Case(NamedTuple):
    distribution: TreeDistribution
    truths: list[dict]  # for each sentence, the probability of each of its trees, in the oracle's form
    tolerance: float = 1e-9
    refused: tuple[str, ...] = ()  # objectives


def dop(backend, cycles):
    model, sentences, _, truths = case(0, backend, cycles)
    return Case(model.posterior(sentences, prune=0), truths, 3e-3 if cycles else 1e-9)


def ensemble():
    model = exact_ensemble(0)
    weights = {oracle.read(str(tree)): math.exp(value) for tree, value in defined_weights(model, "x y x").items()}
    return Case(
        model.posterior(["x y x"], prune=0), [normalized(weights)], 1e-4, ("mpd", "viterbi", "shortest", "sl-dop")
    )


KINDS = {
    "dop": lambda: dop("numba", cycles=False),
    "dop on torch": lambda: dop("torch", cycles=False),
    "dop with unary cycles": lambda: dop("numba", cycles=True),
    "ensemble": ensemble,
    "dense": lambda: Case(*dense_case(0, shared=False)),
    "low-rank": lambda: Case(*low_rank_case(rank=3)),
    "simple PCFG": lambda: Case(*low_rank_case(rank=None)),
}


@cache
def made(kind):
    return KINDS[kind]()


def listed(tree):
    return oracle.read(str(tree))


def bracketings(start, end):
    """The spans of more than one word of each binary tree."""
    if end - start == 1:
        return [set()]
    splits = range(start + 1, end)
    return [{(start, end)} | a | b for k in splits for a in bracketings(start, k) for b in bracketings(k, end)]


@pytest.mark.parametrize("kind", KINDS)
class TestContract:
    def test_it_knows_its_sentences(self, kind):
        distribution, truths, *_ = made(kind)
        assert len(distribution) == len(truths)
        for sentence, truth in zip(distribution.sentences, truths, strict=True):
            assert list(sentence.words) == oracle.words(next(iter(truth)))
            assert {span[0] for tree in truth for span in oracle.spans(tree)} <= set(distribution.labels)

    @pytest.mark.parametrize("choose", [max, min])
    def test_log_prob_is_log_joint_less_log_partition(self, kind, choose):
        distribution, truths, tolerance, _ = made(kind)
        trees = [choose(truth, key=truth.get) for truth in truths]
        given = list(map(oracle.show, trees))
        expected = [math.log(truth[tree]) for truth, tree in zip(truths, trees, strict=True)]
        assert distribution.log_prob(given).tolist() == pytest.approx(expected, abs=10 * tolerance)
        assert torch.allclose(distribution.log_joint(given) - distribution.log_partition, distribution.log_prob(given))
        assert distribution.log_prob([None] * len(truths)).tolist() == [-math.inf] * len(truths)
        with pytest.raises(DopError, match="one for each sentence"):
            distribution.log_prob([*given, None])

    def test_marginals_are_expected_counts(self, kind):
        distribution, truths, tolerance, _ = made(kind)
        found = getattr(distribution.marginals, "spans", distribution.marginals)
        expected = torch.zeros_like(found)
        for sentence, truth in enumerate(truths):
            for (label, start, end), count in span_marginals(truth).items():
                expected[sentence, start, end, distribution.labels.index(label)] = count
        assert torch.allclose(found, expected, atol=tolerance, rtol=0)

    def test_spans_give_probabilities_and_counts(self, kind):
        distribution, truths, tolerance, _ = made(kind)
        for spans, truth in zip(distribution.spans(), truths, strict=True):
            probabilities = Counter()
            for tree, p in truth.items():
                probabilities.update(dict.fromkeys(oracle.spans(tree), p))
            assert {span[:3]: span.p for span in spans} == pytest.approx(probabilities, abs=tolerance)
            counts = {span[:3]: span.expected_count for span in spans}
            assert counts == pytest.approx(span_marginals(truth), abs=tolerance)

    def test_samples_come_as_often_as_they_should(self, kind):
        distribution, truths, *_ = made(kind)
        samples = distribution.sample(3000, seed=1)
        assert torch.equal(samples.keys, distribution.sample(3000, seed=1).keys)
        for counts, truth in zip(samples.counts(), truths, strict=True):
            assert chi_square_p({listed(tree): count for tree, count in counts.items()}, truth) > 1e-3

    def test_topk_and_argmax(self, kind):
        distribution, truths, tolerance, _ = made(kind)
        for top, best, truth in zip(distribution.topk(3), distribution.argmax, truths, strict=True):
            expected = pytest.approx(sorted(truth.values(), reverse=True)[:3], abs=tolerance)
            assert [math.exp(log_prob) for _, log_prob in top] == expected
            assert [truth[listed(tree)] for tree, _ in top] == expected
            assert truth[listed(best)] == pytest.approx(max(truth.values()), abs=tolerance)

    def test_entropy(self, kind):
        distribution, truths, tolerance, _ = made(kind)
        for estimate, error, truth in zip(*distribution.entropy(3000), truths, strict=True):
            assert abs(estimate + sum(p * math.log(p) for p in truth.values())) <= 4 * error + tolerance
        assert distribution.kl(distribution).estimate.tolist() == pytest.approx([0] * len(truths), abs=1e-9)

    @pytest.mark.parametrize("objective", OBJECTIVES)
    def test_every_objective_decodes_or_is_refused_by_name(self, kind, objective):
        distribution, truths, tolerance, refused = made(kind)
        if objective in refused:
            with pytest.raises(DopError, match=objective):
                distribution.decode(objective=objective)
            return
        parses = distribution.decode(objective=objective)
        assert [parse.log_z for parse in parses] == pytest.approx(distribution.log_partition.tolist())
        for parse, truth in zip(parses, truths, strict=True):
            p = truth.get(listed(parse.tree), 0.0)
            assert parse.status == "ok" and math.exp(parse.log_prob - parse.log_z) == pytest.approx(p, abs=tolerance)
            assert objective != "mpp" or p == pytest.approx(max(truth.values()), abs=tolerance)

    def test_max_spans_is_the_binary_tree_with_the_most_right_spans(self, kind):
        distribution, truths, tolerance, _ = made(kind)
        for parse, truth in zip(distribution.decode(objective="max-spans"), truths, strict=True):
            posteriors = Counter()
            for tree, p in truth.items():
                posteriors.update(dict.fromkeys({span[1:] for span in oracle.spans(tree)}, p))
            found = {(start, end) for _, start, end in parse.tree.spans() if end - start > 1}
            binary = bracketings(0, len(parse.tree.leaves()))
            assert found in binary
            most = max(sum(posteriors[span] for span in spans) for spans in binary)
            assert sum(posteriors[span] for span in found) == pytest.approx(most, abs=10 * tolerance)

    def test_options_are_checked(self, kind):
        distribution = made(kind).distribution
        with pytest.warns(DopWarning, match="threshold has no effect"):
            distribution.decode(threshold=0.2)
        with pytest.raises(DopError, match="did you mean objective"):
            distribution.decode(objectiv="mcp")
        with pytest.raises(DopError, match="objective must be one of"):
            distribution.decode(objective="best")

    def test_it_can_be_pickled(self, kind):
        distribution = made(kind).distribution
        assert torch.allclose(pickle.loads(pickle.dumps(distribution)).log_partition, distribution.log_partition)
