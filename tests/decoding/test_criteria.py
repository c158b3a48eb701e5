"""The derivation, max-rule and risk objectives against known answers and against enumeration."""

import math
from collections import Counter
from fractions import Fraction
from functools import cache

import oracle
import pytest
import torch
from helpers import EXACT, exact_model, log, treebank_cases

import dopgpu
from dopgpu.conversion.importing import from_fragments
from dopgpu.decoding.derivations import max_on_device
from dopgpu.decoding.derivations.best import Derivations, most_probable, viterbi
from dopgpu.decoding.derivations.max_inside import best_derivations, best_values
from dopgpu.decoding.host_forest import HostForest, Scores
from dopgpu.decoding.options import Options
from dopgpu.grammar.estimation import limits
from dopgpu.inference.tree_matching import match_trees


def best(model, sentence, objective, **options):
    return next(model.results([sentence], objective=objective, prune=0, **options))


def check_derivation(parse, weights):
    """The fragments compose to the tree, and their weights multiply to what is reported."""
    fragments = [oracle.read(str(fragment)) for fragment in parse.fragments]
    remaining = iter(fragments)

    def filled(node):
        if isinstance(node, str):
            return node
        node = next(remaining) if len(node) == 1 else node
        return (node[0], *map(filled, node[1:]))

    assert oracle.show(filled(fragments[0][:1])) == str(parse.tree)
    assert next(remaining, None) is None
    if weights:
        assert parse.derivation_log_prob == pytest.approx(sum(log(weights[f]) for f in fragments), abs=1e-10)


@pytest.mark.parametrize(("trees", "known"), **treebank_cases())
def test_known_best_and_shortest_derivations(trees, known):
    model = exact_model(trees, estimator=known["estimator"], max_depth=known["max_depth"])
    cases = [case for case in known["cases"] if case["parses"]]
    sentences = [case["sentence"] for case in cases]
    listed = [(index, parse) for index, case in enumerate(cases) for parse in case["parses"]]
    pairs = [(index, dopgpu.Tree.parse(parse["tree"])) for index, parse in listed]
    parses, _ = match_trees(model._grammar, model.posterior(sentences)._parsed.batch, pairs)
    derivations = Derivations(parses.forest(2**30))
    for root, (_, parse) in enumerate(listed):
        found = derivations.most_probable([root], None)[root]
        assert found.derivation_log_prob == pytest.approx(log(parse["best_derivation"]))
        assert derivations.length(root) == parse["shortest_derivation"]
    found = (model.results(sentences, objective=objective, prune=0) for objective in ("mpd", "shortest"))
    for case, likeliest, shortest in zip(cases, *found, strict=True):
        assert likeliest.derivation_log_prob == pytest.approx(max(log(p["best_derivation"]) for p in case["parses"]))
        assert len(shortest.fragments) == min(parse["shortest_derivation"] for parse in case["parses"])
        assert likeliest.certified and shortest.certified


def f1(first, second):
    one, other = (
        Counter(
            span
            for node, span in zip(oracle.nodes(t), oracle.spans(t), strict=True)
            if node[1:] != (*oracle.words(t)[span[1] : span[1] + 1],)
        )
        for t in (first, second)
    )
    return 2 * (one & other).total() / (one.total() + other.total())


def anchored_rules(tree, start=0):
    """With lossless binarization, a longer rule is a row of binary ones."""
    ends = [start]
    for child in tree[1:]:
        ends.append(ends[-1] + len(oracle.words(child)))
    names = [child if isinstance(child, str) else child[:1] for child in tree[1:]]
    rules = [
        (tree[0] if not i else None, tuple(names[i:]), ends[i], ends[i + 1], ends[-1])
        for i in range(max(1, len(names) - 1))
    ]
    for child, position in zip(tree[1:], ends, strict=False):
        if not isinstance(child, str):
            rules += anchored_rules(child, position)
        elif len(names) > 1:
            rules.append((child, position))
    return rules


CASES = [
    (0, "bonnema", None),
    (3, "dop1", None),
    (4, "equal-weights", None),
    (5, "bonnema", 2),
    (9, "dop1", 3),
    (12, "pcfg", None),
    (13, "bonnema", None),
]


@pytest.mark.parametrize(("seed", "estimator", "depth"), CASES)
def test_every_criterion_on_random_treebanks(seed, estimator, depth):
    trees = oracle.random_treebank(seed)
    weights = oracle.fragment_weights(trees, estimator, depth)
    truth = oracle.Oracle(weights)
    model = exact_model(trees, ("numba", "torch")[seed % 2], estimator=estimator, max_depth=depth)

    @cache
    def simplest(tree):
        """The length and the negated probability of the best of the shortest derivations."""
        options = [(weight, list(map(simplest, rest))) for weight, rest in truth._cuts(tree)]
        return min((1 + sum(n for n, _ in below), -w * math.prod(-p for _, p in below)) for w, below in options)

    longest = max(map(oracle.words, trees), key=len)
    for sentence in (longest, longest[::-1], list("xxy")):
        if not (parses := truth.parses(sentence)):
            continue
        mpd, shortest, reduced = (best(model, sentence, name) for name in ("mpd", "shortest", "viterbi"))
        check_derivation(mpd, weights)
        assert mpd.derivation_log_prob == pytest.approx(log(max(map(truth.best_derivation, parses))))
        check_derivation(shortest, weights)
        length, negated = min(map(simplest, parses))
        assert (len(shortest.fragments), shortest.derivation_log_prob) == (length, pytest.approx(log(-negated)))
        check_derivation(reduced, None)
        assert reduced.derivation_log_prob <= mpd.derivation_log_prob + 1e-10

        simple = best(model, sentence, "sl-dop", k_best=4)
        check_derivation(simple, weights)
        assert [p for _, p in simple.best] == pytest.approx([log(p) for p in sorted(parses.values())[::-1][:4]])
        assert simple.tree == min((t for t, _ in simple.best), key=lambda t: simplest(oracle.read(str(t)))[0])

        posteriors = Counter()
        for tree, p in parses.items():
            posteriors.update(dict.fromkeys(anchored_rules(tree), p / sum(parses.values())))
        products = {oracle.show(tree): math.prod(posteriors[r] for r in anchored_rules(tree)) for tree in parses}
        assert log(products[str(best(model, sentence, "max-rule").tree)]) == pytest.approx(log(max(products.values())))

        drawn = model.posterior([sentence], prune=0).sample(60, seed=1).counts()[0]
        drawn = {oracle.read(str(tree)): count for tree, count in drawn.items()}
        gains = {oracle.show(own): sum(count * f1(own, tree) for tree, count in drawn.items()) for own in drawn}
        chosen = best(model, sentence, "mbr", samples=60, seed=1).tree
        assert gains[str(chosen)] == pytest.approx(max(gains.values()))


@pytest.mark.parametrize("copies", [1, 6])
def test_unary_cycles(copies):
    trees = ["(S (A (A (B (A y)))) (B (B x)))"] * copies + ["(S (B (A (A x))) (A (B y)))", "(S (A x) (B (A y)))"]
    trees = list(map(oracle.read, trees))
    weights = oracle.fragment_weights(trees, "dop1")
    truth, model = oracle.Oracle(weights), exact_model(trees, estimator="dop1")
    for sentence in (["y", "x"], ["x", "x"]):
        parses = truth.parses(sentence)
        mpd, shortest = (best(model, sentence, name) for name in ("mpd", "shortest"))
        check_derivation(mpd, weights)
        assert mpd.derivation_log_prob == pytest.approx(log(max(map(truth.best_derivation, parses))))
        assert len(shortest.fragments) == min(map(truth.shortest_derivation, parses))
        assert best(model, sentence, "max-rule").log_prob > -math.inf


@pytest.mark.parametrize(
    "options", [{"estimator": "bonnema"}, {"estimator": "pcfg"}, {"estimator": "dop1", "max_sites": 1}], ids=str
)
@pytest.mark.parametrize("memory", [2**30, 1])  # with 1, every step goes alone
def test_tensor_operations_find_the_derivations_of_the_cpu(options, memory, monkeypatch):
    monkeypatch.setattr(limits, "_LONGEST_INLINED_SUM", 1)  # so that small trees have interior variants
    trees = oracle.random_treebank(3, size=8, cycles="max_sites" not in options)
    parsed = exact_model(trees, **options).posterior([*map(oracle.words, trees), list("xy" * 10)], prune=0)._parsed
    forest, roots = parsed.forest.replace(memory=memory), parsed.forest.roots[parsed.with_parse]
    host, scores = HostForest.of(forest), Scores.log_weights(forest)
    values = best_values(host, scores)
    steps, log_weights = max_on_device.best_derivations(forest, roots)
    assert steps.tolist() == best_derivations(host, scores, values, roots.numpy()).tolist()
    assert log_weights.tolist() == values.sites[host.item_sites[roots]].tolist()


def test_viterbi_misses_a_fragment_that_is_spread_over_many_nodes():
    spread = [f"(S (A x) (B {word}))" for word in "abcde"]
    model = exact_model([*spread, "(S (C x) (B z))", "(S (D w) (B y))", "(S (C x) (B z))"], estimator="dop1")
    mpd, reduced = (best(model, "x y", name) for name in ("mpd", "viterbi"))
    assert (str(mpd.tree), mpd.derivation_log_prob) == ("(S (A x) (B y))", pytest.approx(log(Fraction(5, 32 * 8))))
    assert (str(reduced.tree), reduced.derivation_log_prob) == (
        "(S (C x) (B y))",
        pytest.approx(log(Fraction(2, 32 * 8))),
    )


def test_a_beam_that_cuts_gives_a_true_derivation_and_no_proof():
    trees = oracle.random_treebank(6, size=12)
    model, sentence = exact_model(trees), list("xxyx")
    wide, narrow = best(model, sentence, "mpd"), best(model, sentence, "mpd", budget=1)
    assert (wide.certified, narrow.certified) == (True, False)
    assert narrow.derivation_log_prob <= wide.derivation_log_prob
    check_derivation(narrow, oracle.fragment_weights(trees, "bonnema"))


def test_risk_under_a_given_loss():
    model = exact_model(["(S (A x) (B x))"] * 3 + ["(S (C x) (D x))"])
    assert "A" in str(best(model, "x x", "mbr", loss=lambda own, other: own != other).tree)
    assert "C" in str(best(model, "x x", "mbr", loss=lambda own, other: own == other).tree)
    with pytest.raises(dopgpu.DopError, match="finite number"):
        best(model, "x x", "mbr", loss=lambda own, other: None)


def test_three_criteria_give_three_trees():
    case = EXACT["stsgs"][0]
    model = from_fragments(case["fragments"])
    assert [str(best(model, "x x", name).tree) for name in ("mpd", "mpp", "mcp")] == [
        case[n] for n in ("mpd", "mpp", "mcp")
    ]
    assert best(model, "x x", "viterbi").derivation_log_prob == pytest.approx(log("1/3"))
    assert [str(fragment) for fragment in best(model, "x x", "shortest").fragments] == [case["mpd"]]
    assert str(best(model, "x x", "sl-dop").tree) == case["mpp"]


@pytest.mark.parametrize(("seed", "sites", "words"), [(3, 1, None), (5, 2, 2), (4, None, 1)])
def test_limits_on_sites_and_words(seed, sites, words, monkeypatch):
    monkeypatch.setattr(limits, "_LONGEST_INLINED_SUM", 1)  # so that small trees have interior variants
    trees = oracle.random_treebank(seed)
    model = exact_model(trees, estimator="dop1", max_sites=sites, max_words=words)
    assert model._grammar.interior_variants
    counts, totals = Counter(), Counter()
    for node in (node for tree in trees for node in oracle.nodes(tree)):
        for fragment, rest in oracle.cuts(node):
            fits = len(rest) <= (sites or 99) and len(oracle.words(fragment)) <= (words or 99)
            if fits or fragment == oracle.cuts(node, 1)[0][0]:
                counts[fragment] += 1
                totals[node[0]] += 1
    weights = {fragment: Fraction(count, totals[fragment[0]]) for fragment, count in counts.items()}
    truth, sentence = oracle.Oracle(weights), max(map(oracle.words, trees), key=len)
    parses = truth.parses(sentence)
    mpd, shortest, reduced = (best(model, sentence, name) for name in ("mpd", "shortest", "viterbi"))
    assert mpd.derivation_log_prob == pytest.approx(log(max(map(truth.best_derivation, parses))))
    assert len(shortest.fragments) == min(map(truth.shortest_derivation, parses))
    check_derivation(mpd, weights)
    check_derivation(shortest, weights)
    assert all(oracle.read(str(fragment)) in weights for fragment in reduced.fragments)


def test_a_derivation_of_a_latent_grammar_chooses_variants(tmp_path):
    path = tmp_path / "latent.pcfg"
    path.write_text(
        "S -> A_0 B_0 [0.3] | A_1 B_0 [0.3] | C_0 B_0 [0.4]\nA_0 -> 'x' [1]\nA_1 -> 'x' [1]\n"
        "C_0 -> 'x' [0.9] | C_1 [0.1]\nC_1 -> 'x' [0.5] | C_0 [0.5]\nB_0 -> 'y' [1]\n"
    )
    model = dopgpu.load(path)
    assert model._grammar.is_latent
    for objective in ("mpd", "viterbi", "shortest"):
        found = best(model, "x y", objective)
        assert (str(found.tree), found.derivation_log_prob) == ("(S (C x) (B y))", pytest.approx(math.log(0.36)))
    for objective in ("max-rule", "sl-dop", "mbr"):
        assert str(best(model, "x y", objective).tree) == "(S (A x) (B y))"


def test_derivations_count_span_scores_in_float32():
    trees = oracle.random_treebank(5)
    truth, sentence = oracle.Oracle(oracle.fragment_weights(trees, "pcfg")), max(map(oracle.words, trees), key=len)
    model = exact_model(trees, "torch", estimator="pcfg").to(dtype=torch.float32)
    scores = torch.randn(1, 4, 5, 3, generator=torch.Generator().manual_seed(1), requires_grad=True)
    expected = max(
        log(p) + sum(scores[0, i, k, model.labels.index(label)].item() for label, i, k in oracle.spans(tree))
        for tree, p in truth.parses(sentence).items()
    )
    with torch.device("meta"):  # so that a tensor on the default device fails
        posterior = model.posterior([sentence], prune=0, span_scores=scores)
        found = [decoder(posterior._parsed, Options())[0].derivation_log_prob for decoder in (most_probable, viterbi)]
    assert found == pytest.approx([expected] * 2, abs=1e-4)
