"""Every sampler against known posteriors and enumeration, and what `Samples` says about its samples."""

import copy
import math
from collections import Counter
from types import SimpleNamespace

import numpy as np
import oracle
import pytest
import torch
from helpers import EXACT, chi_square_p, exact_model, log, number

import dopgpu
from dopgpu import DopError, Tree
from dopgpu.inference.constraints import Constraints
from dopgpu.sampling.samplers import SAMPLERS
from dopgpu.sampling.samples import Chains, Samples
from dopgpu.sampling.slices.chains import by_slices
from dopgpu.sampling.sources import Source
from dopgpu.trees.fragments import fragments_of

# Many short chains cost little, and so does a subset that is everything.
CONVERGING = {
    "naive": {},
    "hoogweg": {},
    "bottom-up": {},
    "slice": {"chains": 300, "burn_in": 12},
    "subset": {"share": 1},
}
QUICK = {"slice": {"chains": 6, "burn_in": 1}}
TWO_PARSES = ["(S (A x))"] * 3 + ["(S (B x))", "(S (B y))", "(S (B y))"]  # "x": 3/6 * 1 and 3/6 * 1/3


def assert_converged(samples, posteriors):
    """Each likely tree's estimate is close, both in its own standard errors and outright."""
    for estimates, truth in zip(samples.estimates(), posteriors, strict=True):
        assert bool(estimates) == bool(truth)
        found = {str(estimate.tree): estimate for estimate in estimates}
        for tree, p in truth.items():
            if p > 0.05:
                assert abs(found[tree].estimate - p) <= min(4.5 * found[tree].standard_error + 1e-9, 0.12), tree


def enumerated(truth, sentence):
    parses = truth.parses(sentence)
    return {oracle.show(tree): float(p / sum(parses.values())) for tree, p in parses.items()}


def cyclic_model(backend="numba", **settings):
    trees = oracle.random_treebank(3, size=12, cycles=True)
    return dopgpu.train(map(oracle.show, trees), unknown="none", **settings).to(backend=backend)


@pytest.mark.parametrize("method", CONVERGING)
def test_estimates_converge_to_the_known_posteriors(method):
    for bank in EXACT["treebanks"]:
        for known in bank["models"]:
            if max(case["parse_count"] for case in known["cases"]) < 2:
                continue
            model = exact_model(bank["trees"], estimator=known["estimator"], max_depth=known["max_depth"])
            posterior = model.posterior([case["sentence"] for case in known["cases"]], prune=0)
            truth = [
                {parse["tree"]: number(parse["probability"]) / number(case["probability"]) for parse in case["parses"]}
                for case in known["cases"]
            ]
            options = {"chains": 100, "burn_in": 12} if method == "slice" else CONVERGING[method]
            assert_converged(
                posterior.sample(3000 if method in ("naive", "hoogweg") else 600, method=method, **options), truth
            )


@pytest.mark.parametrize("method", CONVERGING)
@pytest.mark.parametrize(("seed", "estimator"), [(1, "dop1"), (2, "bonnema")])
def test_estimates_converge_on_random_treebanks(seed, estimator, method, backend):
    trees = oracle.random_treebank(seed)
    truth = oracle.Oracle(oracle.fragment_weights(trees, estimator))
    sentences = [oracle.words(trees[0]), ["unseen"], ["y", "x", "x"]]
    posterior = exact_model(trees, backend, estimator=estimator).posterior(sentences, prune=0)
    samples = posterior.sample(10_000 if method in ("naive", "hoogweg") else 1500, method=method, **CONVERGING[method])
    assert_converged(samples, [enumerated(truth, sentence) for sentence in sentences])
    assert (samples.method, samples.approximate) == (method, method == "subset")
    assert samples.effective_sample_size[1] == 0
    if samples.log_weights is not None:
        means = samples.log_weights.logsumexp(1) - math.log(10_000)
        assert means.tolist() == pytest.approx([log(sum(truth.parses(s).values())) for s in sentences], abs=0.15)


@pytest.mark.parametrize("method", CONVERGING)
def test_estimates_converge_on_a_unary_cycle(method):
    case = EXACT["unary_cycle"]
    posterior = exact_model(case["trees"], estimator=case["estimator"]).posterior([case["sentence"]], prune=0)
    truth = {parse["tree"]: number(parse["probability"]) / case["probability"] for parse in case["parses"]}
    assert_converged(posterior.sample(3000, method=method, **CONVERGING[method]), [truth])


@pytest.mark.parametrize("method", CONVERGING)
def test_estimates_heed_span_scores_constraints_and_smoothing(method):
    trees = oracle.random_treebank(2, size=8)
    model, words = dopgpu.train(map(oracle.show, trees), max_depth=2), ["x", "new", "y"]
    scores = torch.randn(1, 3, 4, len(model.labels), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    posterior = model.posterior([words], prune=0, span_scores=scores / 2, constraints=[Constraints([("B", 1, 3)])])
    # The truth is the unconditioned model's own score of each tree, reweighted here.
    weights = {}
    plain = list(model.posterior([words], prune=0).sample(50_000).counts()[0])
    for tree, score in zip(plain, model.score(plain), strict=True):
        if ("B", 1, 3) in tree.spans():
            extra = sum(scores[0, start, end, model.labels.index(label)] / 2 for label, start, end in tree.spans())
            weights[str(tree)] = math.exp(score + extra)
    truth = {tree: weight / sum(weights.values()) for tree, weight in weights.items()}
    assert 0.05 < max(truth.values()) < 0.9
    size = 20_000 if method in ("naive", "hoogweg") else 1500
    assert_converged(posterior.sample(size, method=method, **CONVERGING[method]), [truth])


@pytest.mark.parametrize(("method", "chance"), [("naive", 1 / 2), ("hoogweg", 3 / 5)])
def test_proposals_and_their_rescoring_factors(method, chance, backend):
    trees = [*TWO_PARSES[:3], "(S (B x))", "(S (B y))"]  # S -> A 3/5, A -> x 1, S -> B 2/5, B -> x 1/2
    samples = exact_model(trees, backend, estimator="pcfg").posterior(["x"], prune=0).sample(2000, method=method)
    chances = {"(S (A x))": chance, "(S (B x))": 1 - chance}
    assert chi_square_p({str(tree): n for tree, n in samples.counts()[0].items()}, chances) > 1e-3
    weights = {"(S (A x))": 3 / 5 / chance, "(S (B x))": 1 / 5 / (1 - chance)}
    drawn = np.array([weights[str(tree)] for tree in samples.trees()[0]])
    assert samples.log_weights[0].exp().tolist() == pytest.approx(drawn.tolist())
    assert samples.effective_sample_size.item() == pytest.approx(drawn.sum() ** 2 / (drawn**2).sum())


def test_bottom_up_draws_the_top_down_samples(backend):
    posterior = cyclic_model(backend).posterior([list("xyxxy"), ["unseen"], list("xx")])
    up, down = posterior.sample(200, seed=3, method="bottom-up"), posterior.sample(200, seed=3)
    assert torch.equal(up.keys, down.keys)
    assert up.trees() == down.trees()


def test_subsets_have_the_bias_that_their_share_implies():
    posterior = exact_model(TWO_PARSES, estimator="pcfg").posterior(["x"], prune=0)
    counts = posterior.sample(4000, method="subset", share=0.5).counts()[0]
    chance = 0.25 * 0.75 + 0.75 * 0.5  # both candidates are kept, or one of the two
    assert chi_square_p({str(t): n for t, n in counts.items()}, {"(S (A x))": chance, "(S (B x))": 1 - chance}) > 1e-3


def test_a_subset_without_a_parse_is_drawn_again_with_a_greater_share():
    case = EXACT["unary_cycle"]  # an item that keeps only A -> A has no parse
    posterior = exact_model(case["trees"]).posterior([case["sentence"]], prune=0)
    trees = posterior.sample(300, method="subset", share=0.01).trees()[0]
    assert [tree.leaves() for tree in trees] == [["y"]] * 300


@pytest.mark.parametrize(("a", "b"), [(0.01, 1), (1, 1), (0.5, 3), (2, 0.7)])
def test_slices_leave_the_posterior_invariant_for_any_beta(a, b):
    trees = oracle.random_treebank(2)
    truth = enumerated(oracle.Oracle(oracle.fragment_weights(trees, "bonnema")), list("yxx"))
    posterior = exact_model(trees).posterior([list("yxx")], prune=0)
    # Every rule here is in the first reduced grammar, so the chains start at the posterior, and must stay there.
    samples = posterior.sample(3000, method="slice", a=a, b=b, chains=3000, burn_in=3, thin=2)
    assert chi_square_p({str(tree): n for tree, n in samples.counts()[0].items()}, truth) > 1e-3


def test_slices_recover_from_a_reduced_grammar_that_lacks_the_best_parse():
    trees = ["(S (A x) (A x))"] + ["(S (B x) (B x))"] + ["(S (B y) (B y))"] * 5 + ["(S (C z))"] * 100
    truth = enumerated(oracle.Oracle(oracle.fragment_weights(map(oracle.read, trees), "pcfg")), ["x", "x"])
    assert truth["(S (A x) (A x))"] > 0.8  # though its top rule has less than 1 in 100
    posterior = exact_model(trees, estimator="pcfg").posterior(["x x"], prune=0)
    early, late = (posterior.sample(1000, method="slice", a=0.3, chains=1000, burn_in=steps) for steps in (0, 40))
    assert early.counts()[0][Tree.parse("(S (A x) (A x))")] < 600
    assert_converged(late, [truth])


def test_a_slice_step_parses_a_smaller_forest_and_the_whole_one_is_never_parsed():
    posterior = cyclic_model().posterior([list("xyxxyxyx")], prune=0)
    sizes = []

    def inside(forest):
        sizes.append(len(forest.edge_bundle))
        return posterior._parsed.engine.backend.inside(forest)

    watched = copy.copy(posterior._parsed)
    watched.engine = watched.engine._replace(backend=SimpleNamespace(inside=inside))
    by_slices(watched, 20, 0, a=1, chains=1, burn_in=0)
    assert np.mean(sizes[1:]) < 0.25 * len(posterior._parsed.forest.edge_bundle)
    assert posterior.sample(8, method="slice", burn_in=1).parsed.item()
    assert "chart" not in vars(posterior._parsed)


def test_burn_in_and_thinning_select_steps_of_the_same_chains():
    posterior = cyclic_model().posterior([list("xyxxy")])
    every = posterior.sample(24, method="slice", chains=2, burn_in=0).keys.view(12, 2)
    some = posterior.sample(7, method="slice", chains=2, burn_in=4, thin=2).keys
    assert torch.equal(some[0], every[5::2].flatten()[:7])


@pytest.mark.parametrize("method", SAMPLERS)
def test_samples_do_not_depend_on_batch_memory_or_back_end(method):
    sentences, options = [list("xyxxy"), ["unseen"], list("xx"), list("xyxxy")], QUICK.get(method, {})
    model = cyclic_model()
    together = model.posterior(sentences).sample(30, seed=5, method=method, **options)
    assert torch.equal(together.keys[0], together.keys[3])
    others = [model.to(backend="torch"), model.to(memory=2**20)]
    for index, other in zip((0, 0, 2), (*others, model), strict=True):
        alone = other.posterior([sentences[index]]).sample(30, seed=5, method=method, **options)
        assert torch.equal(alone.keys[0], together.keys[index])
        assert alone.trees()[0] == together.trees()[index]
    trees, keys = together.trees()[0], together.keys[0].tolist()
    assert len(set(zip(trees, keys, strict=True))) == len(set(trees)) == len(set(keys))
    assert together.counts() == [Counter(row) for row in together.trees()]
    assert not torch.equal(model.posterior(sentences).sample(30, seed=6, method=method, **options).keys, together.keys)


@pytest.mark.parametrize("method", SAMPLERS)
def test_samplers_run_in_float32_and_make_no_tensor_on_the_default_device(method):
    model = cyclic_model("torch").to(dtype=torch.float32)
    posterior, nothing = model.posterior([list("xyx")]), model.posterior([["unseen"]])
    with torch.device("meta"):
        samples = posterior.sample(24, method=method, **QUICK.get(method, {}))
        assert sum(estimate.estimate for estimate in samples.estimates()[0]) == pytest.approx(1)
        assert len(samples.derivations()[0]) == 24
        assert 1 <= samples.effective_sample_size.item() <= 24
        empty = nothing.sample(24, method=method)
        assert empty.estimates() == empty.trees() == empty.derivations() == [[]]


def compose(fragments):
    """The tree of a leftmost derivation, in the oracle's form."""

    def fill(node):
        if isinstance(node, str):
            return node
        if len(node) == 1:
            label, node = node[0], next(remaining)
            assert node[0] == label
        return (node[0], *map(fill, node[1:]))

    remaining = iter(fragments)
    tree = fill(fragments[0][:1])
    assert next(remaining, None) is None
    return tree


def assert_derivations_are_the_oracles(samples, weights):
    for derivation, tree in zip(samples.derivations()[0], samples.trees()[0], strict=True):
        fragments = [oracle.read(str(fragment)) for fragment in derivation.fragments]
        assert oracle.show(compose(fragments)) == str(tree)
        assert derivation.log_prob == pytest.approx(sum(log(weights[fragment]) for fragment in fragments), abs=1e-10)


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize(("estimator", "depth"), [("dop1", None), ("bonnema", 2)])
def test_derivations_have_the_merged_fragments_weights(estimator, depth, method):
    trees = oracle.random_treebank(5, size=8, cycles=True)
    posterior = exact_model(trees, estimator=estimator, max_depth=depth).posterior([oracle.words(trees[0])], prune=0)
    samples = posterior.sample(60, method=method, **QUICK.get(method, {}))
    assert_derivations_are_the_oracles(samples, oracle.fragment_weights(trees, estimator, depth))


def test_derivations_are_drawn_by_their_probability(backend):
    bank = EXACT["treebanks"][1]
    posterior = exact_model(bank["trees"], backend, estimator="dop1").posterior(
        [bank["models"][0]["cases"][0]["sentence"]]
    )
    derivations = posterior.sample(3000).derivations()[0]
    chances = {d: math.exp(d.log_prob - posterior.log_partition.item()) for d in derivations}
    assert len(chances) > 3
    assert chi_square_p(Counter(derivations), chances) > 1e-3


def test_derivations_under_a_limit_on_sites():
    half = "(A (B (A x) (B y)) (B (A x) (A x)))"
    trees = [oracle.read(f"(S (A {half} {half}) (B y))"), oracle.read(f"(S {half} (B y))")]
    model = exact_model(trees, estimator="dop1", max_sites=4)
    assert model._grammar.interior_variants
    counts = Counter(
        fragment
        for tree in trees
        for node in oracle.nodes(tree)
        for fragment, sites in oracle.cuts(node)
        if len(sites) <= 4
    )
    weights = {f: n / sum(m for other, m in counts.items() if other[0] == f[0]) for f, n in counts.items()}
    assert_derivations_are_the_oracles(model.posterior([oracle.words(trees[0])], prune=0).sample(100), weights)


def test_hidden_roots_and_sites_get_readable_labels():
    hidden = " ~NP\tJJ"
    nodes = [("NP", 0, 3, True), ("DT", 0, 1, False), (hidden, 1, 3, True), ("JJ", 1, 2, True), ("NN", 2, 3, False)]
    assert list(map(str, fragments_of(nodes, ["a", "big", "dog"]))) == [
        "(NP (DT a) (NP|<JJ>))",
        "(NP|<JJ> (JJ) (NN dog))",
        "(JJ big)",
    ]


def of_keys(keys, chains=None):
    """The samples of one sentence whose trees are named after `keys`."""
    keys = torch.as_tensor(keys).long()[None]
    source = Source()  # in which keys that are equal modulo 100 show as the same tree
    source.keys_are_trees = bool(keys.max() < 100)
    source.trees = lambda _, number: [Tree(f"T{key % 100}", ["x"]) for key in keys[0, number].tolist()]
    source.brackets = lambda _, number: torch.tensor([[i, 0, 1, key % 100] for i, key in enumerate(keys[0, number])])
    return Samples(keys, torch.tensor([True]), source, _chains=chains and Chains(chains, keys.double()))


def test_sampled_trees_share_the_subtrees_that_they_have_in_common(backend):
    model = dopgpu.train(["(S (S (A a)) (S (A a)))", "(S (A a))"], estimator="pcfg", unknown="none").to(backend=backend)
    trees = list(model.posterior(["a a a a"], prune=0).sample(500).counts()[0])
    nodes = [(span, node) for tree in trees for span, node in zip(tree.spans(), tree.subtrees(), strict=True)]
    assert len(trees) == 5
    # Four words, each under an A and an S, and the bracketings of three pairs, two triples and the whole.
    assert len({id(node) for _, node in nodes}) == len(set(nodes)) == 4 * 2 + 3 * 1 + 2 * 2 + 5


def test_estimates_pool_trees_that_look_alike():
    samples = of_keys([1, 1, 1, 2, 2, 102, 102, 3])
    assert [(e.tree.label, e.count, e.estimate) for e in samples.estimates()[0]] == [
        ("T2", 4, 0.5),
        ("T1", 3, 0.375),
        ("T3", 1, 0.125),
    ]
    assert samples.estimates()[0][0].standard_error == pytest.approx(math.sqrt(0.25 / 8))
    assert len(samples.estimates(top=1)[0]) == 1
    assert samples.r_hat is None
    with pytest.raises(DopError, match="without derivations"):
        samples.derivations()


@pytest.mark.parametrize("chains", [2, 40])
def test_chain_diagnostics_match_a_known_autocorrelation(chains):
    generator, size, flip = np.random.default_rng(0), 40_000, 0.05
    runs = []
    for _ in range(10):
        flips = generator.random((size // chains, chains)) < flip
        samples = of_keys(((flips.cumsum(0) + generator.integers(2, size=chains)) % 2).ravel(), chains)
        runs.append(
            (samples.effective_sample_size.item(), samples.estimates()[0][0].standard_error, samples.r_hat.item())
        )
    worth = size * flip / (1 - flip)
    sizes, errors, r_hats = np.mean(runs, axis=0)
    assert (sizes, errors) == pytest.approx((worth, math.sqrt(0.25 / worth)), rel=0.15)
    assert r_hats == pytest.approx(1, abs=0.03)


def test_chains_that_disagree_are_exposed():
    draws = np.random.default_rng(0).random((500, 4)) < [0.05, 0.05, 0.95, 0.95]
    samples = of_keys(draws.ravel(), 4)
    assert samples.r_hat.item() > 2
    assert samples.effective_sample_size.item() < 10
    assert samples.estimates()[0][0].standard_error > 0.1


def test_one_overwhelming_weight_does_not_look_like_certainty():
    plain = of_keys([1, 2, 3])
    samples = Samples(plain.keys, plain.parsed, plain._source, "naive", torch.tensor([[0.0, -50.0, -60.0]]))
    assert samples.estimates(1)[0][0][2:] == pytest.approx((1, 0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "method must be one of"),
        ({"samples": 0}, "samples must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"chains": 4}, "exact sampler has no option chains"),
        ({"method": "slice", "a": 0}, "a, a shape"),
        ({"method": "slice", "b": math.nan}, "b, a shape"),
        ({"method": "slice", "burn_in": -1}, "burn_in must be"),
        ({"method": "slice", "thin": 0}, "thin must be"),
        ({"method": "subset", "share": 0}, "share must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(DopError, match=message):
        exact_model(TWO_PARSES).posterior(["x"]).sample(**options)
