"""Constraints, span scores and rule counts against filtered and reweighted enumerations."""

import math
import random
from collections import Counter
from functools import cache

import oracle
import pytest
import torch
from helpers import chi_square_p, exact_model, log

import dopgpu
from dopgpu.decoding.objectives import OBJECTIVES
from dopgpu.inference.constraints import Constraints
from dopgpu.sampling.samplers import SAMPLERS


def complies(spans, constraints):
    shown = {*spans, *(span[1:] for span in spans)}
    crossed = any(
        a < start < b < end or start < a < end < b for _, a, b in spans for *_, start, end in constraints.consistent
    )
    return shown.issuperset(constraints.required) and shown.isdisjoint(constraints.forbidden) and not crossed


def random_constraints(generator, parses, length):
    def brackets(count):
        spans = [generator.choice(oracle.spans(generator.choice(parses))) for _ in range(count)]
        return [span[generator.random() < 0.4 :] for span in spans]

    start = generator.randrange(length - 1)
    return Constraints(
        brackets(generator.randint(0, 3)),
        brackets(generator.randint(0, 1)),
        [(start, start + 2)][: generator.randint(0, 1)],
    )


@cache
def ambiguous_case(seed, backend):
    trees = oracle.random_treebank(seed)
    truth = oracle.Oracle(oracle.fragment_weights(trees, "bonnema"))
    sentence = max(map(oracle.words, trees), key=len)
    return exact_model(trees, backend), sentence, truth.parses(sentence)


@pytest.mark.filterwarnings("ignore:no tree meets")
@pytest.mark.parametrize("seed", [3, 5, 9])
def test_constraints_leave_exactly_the_trees_that_comply(seed, backend):
    model, sentence, parses = ambiguous_case(seed, backend)
    generator = random.Random(seed)
    constraints = [random_constraints(generator, list(parses), len(sentence)) for _ in range(24)]
    posterior = model.posterior([sentence] * 25, prune=0, constraints=[*constraints, None])
    probes = [generator.choice(list(parses)) for _ in range(25)]
    found = (
        posterior.log_partition.tolist(),
        posterior.parse_counts(),
        posterior.spans(),
        posterior.sample(500).counts(),
        posterior.log_prob([oracle.show(tree) for tree in probes]).tolist(),
    )
    narrowed = 0
    for each, probe, log_z, count, spans, drawn, log_prob in zip(
        [*constraints, Constraints()], probes, *found, strict=True
    ):
        left = {tree: p for tree, p in parses.items() if complies(oracle.spans(tree), each)}
        total, marginals = sum(left.values()), Counter()
        for tree, p in left.items():
            for span in oracle.spans(tree):
                marginals[span] += float(p / total)
        narrowed += 0 < len(left) < len(parses)
        assert (log_z, count.count) == (pytest.approx(log(total)), len(left))
        assert {span[:3]: span.p for span in spans} == pytest.approx(marginals)
        assert log_prob == pytest.approx(log(left[probe] / total) if probe in left else -math.inf, abs=1e-11)
        if left:
            shares = {oracle.show(tree): p / total for tree, p in left.items()}
            assert chi_square_p({str(tree): n for tree, n in drawn.items()}, shares) > 1e-6
    assert narrowed >= 3


@pytest.mark.parametrize("prune", [0, 0.2])
def test_hidden_nodes_neither_satisfy_nor_cross_a_bracket(prune, backend):
    flat, nested = "(S (A x) (A x) (A x))", "(S (A x) (B (A x) (A x)))"
    model = dopgpu.train([flat] * 99 + [nested], unknown="none").to(backend=backend)
    cases = {Constraints(required=[(1, 3)]): nested, Constraints(consistent=[(0, 2)]): flat}
    cases[Constraints(forbidden=[(1, 3)])] = flat
    posterior = model.posterior(["x x x"] * 3, prune=prune, constraints=list(cases))
    assert posterior.log_partition.tolist() == pytest.approx(model.score(cases.values()))


def test_a_required_label_may_be_anywhere_in_a_cyclic_chain(backend):
    model = exact_model(["(S (A (B (A (P y)))))", "(S (A (P y)))", "(S (B (P y)))"], backend)
    truth = oracle.Oracle(
        oracle.fragment_weights(
            list(map(oracle.read, ["(S (A (B (A (P y)))))", "(S (A (P y)))", "(S (B (P y)))"])), "bonnema"
        ),
        chain=60,
    )
    both = Constraints(required=[("A", 0, 1), ("B", 0, 1)])
    expected = sum(p for tree, p in truth.parses(["y"]).items() if complies(oracle.spans(tree), both))
    assert model.posterior(["y"], prune=0, constraints=[both]).log_partition.item() == pytest.approx(log(expected))


@pytest.mark.parametrize("labelled", [True, False])
def test_span_scores_reweight_trees(labelled, backend):
    model, sentence, parses = ambiguous_case(5, backend)
    n = len(sentence)
    scores = torch.randn((1, n, n + 1, len(model.labels))[: 3 + labelled], generator=torch.Generator().manual_seed(0))
    scores[0, 1, 3] = -torch.inf

    def weight(tree):
        places = ((0, i, k, model.labels.index(label))[: 3 + labelled] for label, i, k in oracle.spans(tree))
        return float(parses[tree]) * math.exp(sum(scores[place].item() for place in places))

    weights = {tree: weight(tree) for tree in parses}
    posterior = model.posterior([sentence], prune=0, span_scores=scores)
    assert posterior.log_partition.exp().item() == pytest.approx(sum(weights.values()))
    assert 0 < posterior.parse_counts()[0].count == sum(w > 0 for w in weights.values()) < len(parses)
    for tree in sorted(weights, key=weights.get)[:: len(weights) // 5 + 1]:
        assert posterior.log_joint([oracle.show(tree)]).exp().item() == pytest.approx(weights[tree])


def test_rule_counts_and_the_tree_crf():
    trees = ["(S (A x) (B (A x) (A y)))", "(S (B (A x) (A x)) (A y))", "(S (B (A y) (A x)) (A y))"]
    parses = oracle.Oracle(oracle.fragment_weights(list(map(oracle.read, trees)), "bonnema")).parses(list("xxy"))
    expected = Counter()
    for tree, p in parses.items():
        for label, *children in oracle.nodes(tree):
            right = " ".join(repr(child) if isinstance(child, str) else child[0] for child in children)
            expected[f"{label} -> {right}"] += float(p / sum(parses.values()))
    posterior = exact_model(trees).posterior(["x x y"], prune=0)
    assert posterior.rule_counts() == [pytest.approx(expected)]
    chosen = posterior.tree_crf().argmax[0].nonzero().tolist()
    best = oracle.spans(max(parses, key=parses.get))
    assert {(posterior.labels[label], start, last + 1) for start, last, label in chosen} == set(best)


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        ({"constraints": Constraints()}, "one Constraints or None for each"),
        ({"constraints": [Constraints(required=[(0, 3)])]}, "beyond the 2 words"),
        ({"constraints": [Constraints(forbidden=[("Q", 0, 1)])]}, "label that the model lacks"),
        ({"span_scores": torch.zeros(1, 2, 2)}, r"shape \[1, 2, 3, 2\] or \[1, 2, 3\]"),
        ({"span_scores": torch.full((1, 2, 3), torch.nan)}, "NaN"),
    ],
)
def test_bad_conditions_are_refused(conditions, cause):
    with pytest.raises(dopgpu.DopError, match=cause):
        exact_model(["(S (A x) (A x))"]).posterior(["x x"], **conditions)


@pytest.mark.parametrize("brackets", [(0, 2), [(2, 2)], [(0.0, 1)], [(1, 2, 3)], ["NP"], None])
def test_bad_brackets_are_refused(brackets):
    with pytest.raises(dopgpu.DopError, match="bracket"):
        Constraints(required=brackets)


SAMPLED = [{"objective": "mbr", "method": method} for method in SAMPLERS]


@pytest.mark.parametrize(
    "options",
    [{"objective": name} for name in OBJECTIVES] + [{"mpp": "certify"}, {"mpp": "bks"}, *SAMPLED],
    ids=lambda options: "-".join(options.values()),
)
def test_every_objective_respects_constraints(options):
    model, sentence, parses = ambiguous_case(5, "numba")
    generator = random.Random(0)
    drawn = (random_constraints(generator, list(parses), len(sentence)) for _ in range(30))
    constraints = [each for each in drawn if any(complies(oracle.spans(tree), each) for tree in parses)]
    free = model.parse([sentence], samples=200, **options)[0]
    assert sum(not complies(free.spans(), each) for each in constraints) >= 3
    found = model.results([sentence] * len(constraints), constraints=constraints, samples=200, **options)
    for each, parse in zip(constraints, found, strict=True):
        assert parse.status == "ok"
        assert complies(parse.tree.spans(), each), (each, parse.tree)


def test_weights_that_make_a_cycle_diverge_are_refused():
    model = exact_model(["(S (A (A (A x))))"])
    model.weights["log_gamma"].add_(2)
    with pytest.raises(dopgpu.DopError, match="unary cycle"):
        model.posterior(["x"])
