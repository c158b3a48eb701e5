"""Low-rank PCFGs against their rules written out, and against enumeration."""

import math
import warnings
from contextlib import contextmanager

import oracle
import pytest
import torch
from dense.test_dense import enumerated

from dopgpu import DopError, DopWarning, from_dense, from_low_rank
from dopgpu.dense.low_rank import posterior as low_rank
from dopgpu.dense.low_rank.log_chart import RankLogChart
from dopgpu.dense.low_rank.scaled_chart import RankScaledChart
from dopgpu.kernels import segments, split_sums

LENGTHS = [6, 2, 4]
# Nonterminals and ranks: through the labels, from ranks to ranks, and the simple PCFG.
ROUTES = [(2, 5), (6, 2), (3, None)]


def factors(size, n, nonterminals, rank, *, own=(), seed=0, spread=1.0, forbidden=0.0, dtype=torch.float64, tags=3):
    """Of parent, left, right and roots, those at the places `own` differ by sentence."""
    generator = torch.Generator().manual_seed(seed)
    children = (nonterminals + tags, rank or nonterminals)
    shapes = [(nonterminals, rank or 1), children, children, (nonterminals,)]
    shapes = [(size, n, tags)] + [(size, *shape) if place in own else shape for place, shape in enumerate(shapes)]
    given = []
    for shape in shapes:
        values = spread * torch.randn(shape, generator=generator, dtype=torch.float64)
        values[torch.rand(shape, generator=generator) < forbidden] = -torch.inf
        given.append(values.to(dtype).requires_grad_())
    return given if rank else [given[0], None, *given[2:]]


def expanded(terms, parent, left, right, roots):
    """The arguments of `from_dense` in float64, with gradients that are 0 and not NaN where all is impossible."""
    parent = torch.eye(roots.shape[-1]).log() if parent is None else parent
    by_rank = parent.double()[..., :, None, None, :] + left[..., None, :, None, :] + right[..., None, None, :, :]
    impossible = by_rank.isinf().all(-1)
    rules = by_rank.masked_fill(impossible[..., None], 0).logsumexp(-1).masked_fill(impossible, -torch.inf)
    return terms.double(), rules, roots.double()


def low_rank_case(rank):
    """A posterior over 4 and 3 words, and each sentence's trees with their posteriors."""
    given = factors(2, 4, 2, rank, own=(1, 3), spread=1.5, tags=2)
    terms, rules, roots = expanded(*given)
    truths = []
    for sentence, length in enumerate([4, 3]):
        scores = enumerated(terms[sentence, :length], rules[sentence], roots[sentence])
        total = sum(map(math.exp, scores.values()))
        truths.append({oracle.read(tree): math.exp(score) / total for tree, score in scores.items()})
    return from_low_rank(*given, [4, 3]), truths


def assert_as_expanded(given, lengths, tolerance):
    """The partition, its gradients under unequal weights, and the marginals."""
    ours = from_low_rank(*given, lengths)
    theirs = from_dense(*expanded(*given), lengths)
    tensors = [tensor for tensor in given if tensor is not None]
    weight = torch.linspace(2, -1, len(ours), dtype=torch.float64)

    def results(posterior):
        gradients = torch.autograd.grad(posterior.log_partition.double(), tensors, weight)
        return posterior.log_partition, gradients, posterior.marginals.spans, posterior.marginals.roots

    torch.testing.assert_close(results(ours), results(theirs), atol=tolerance, rtol=tolerance, check_dtype=False)
    return ours


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("own", [(), (0, 1, 2, 3), (2,)])
@pytest.mark.parametrize(("nonterminals", "rank"), ROUTES)
def test_values_and_gradients_are_those_of_the_expanded_rules(nonterminals, rank, own, dtype):
    given = factors(3, 6, nonterminals, rank, own=own, dtype=dtype, forbidden=0.05)
    given[0].data[1, 2:] = torch.nan  # padding
    ours = assert_as_expanded(given, LENGTHS, 1e-4 if dtype == torch.float32 else 1e-10)
    assert isinstance(ours._chart, RankScaledChart)
    assert len(ours._chart.matrices) == (2 if rank == 5 else 1)
    shapes = [getattr(tensor, "shape", None) for tensor in given]
    assert [getattr(counts, "shape", None) for counts in ours.marginals[:5]] == shapes


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("spread", "forbidden"), [(1, 0.5), (10, 0.2), (40, 0), (1000, 0.2)])
@pytest.mark.parametrize(("nonterminals", "rank"), ROUTES)
def test_extreme_and_impossible_factors(nonterminals, rank, spread, forbidden, dtype):
    given = factors(3, 6, nonterminals, rank, own=(1,), spread=spread, forbidden=forbidden, dtype=dtype, seed=spread)
    ours = assert_as_expanded(given, LENGTHS, 3e-5 * spread if dtype == torch.float32 else 1e-9)
    assert spread < 1000 or isinstance(ours._chart, RankLogChart)
    samples = ours.sample(20)
    assert torch.equal(samples.log_probs().isfinite().all(1), ours.log_partition.isfinite())


@contextmanager
def coarse_products(monkeypatch):
    """As with TF32: the inputs of a matrix product keep 10 bits of their mantissas, and subnormal ones are 0."""
    baddbmm_ = torch.Tensor.baddbmm_

    def rounded(tensor):
        bits = (tensor.contiguous().view(torch.int32) + 2**12) & -(2**13)
        return bits.view(torch.float32) * (tensor.abs() >= torch.finfo().tiny)

    def coarse(out, first, second, **options):
        if out.dtype == torch.float32:
            return baddbmm_(out, rounded(first), rounded(second), **options)
        return baddbmm_(out, first, second, **options)

    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "baddbmm_", coarse)
        yield


def test_the_guard_against_underflow_holds_with_tf32(monkeypatch):
    kinds = set()
    saved = 0
    for seed in range(40):
        given = factors(1, 6, 2, 5, spread=1 + seed, seed=seed, dtype=torch.float32)
        truth = from_dense(*expanded(*given)).log_partition.item()
        with coarse_products(monkeypatch), torch.no_grad():
            ours = from_low_rank(*given)
            unguarded = RankScaledChart(ours._potentials).log_partition.item()
        assert ours.log_partition.item() == pytest.approx(truth, abs=0.01)
        kinds.add(type(ours._chart))
        saved += abs(unguarded - truth) > 1
    assert saved > 3 and kinds == {RankScaledChart, RankLogChart}


def test_a_sentence_that_cannot_have_a_parse_leaves_its_batch_fast():
    given = factors(3, 4, 2, 3)
    given[0].data[1, 2] = -torch.inf
    ours = assert_as_expanded(given, [4, 4, 1], 1e-10)
    assert isinstance(ours._chart, RankScaledChart)
    assert [tree is None for tree in ours.best_trees()] == [False, True, True]
    assert [parse.status for parse in ours.decode(objective="max-spans")] == ["ok", "no-parse", "no-parse"]
    assert not from_low_rank(*factors(1, 1, 2, 3)).marginals.spans.any()


@pytest.mark.parametrize(("rank", "spread"), [(2, 1), (None, 1), (2, 300)])
def test_gradcheck(rank, spread):
    terms, parent, *rest = factors(2, 4, 2, rank, own=(1,), spread=spread, tags=2)
    trees = from_low_rank(terms, parent, *rest, [4, 3]).best_trees()

    def values(terms, left, right, roots, parent=None):
        posterior = from_low_rank(terms, parent, left, right, roots, [4, 3])
        counts = [part for part in posterior.marginals if part is not None]
        return posterior.log_partition, posterior.log_prob(trees), *counts

    assert torch.autograd.gradcheck(values, [terms, *rest, *([parent] if rank else [])], fast_mode=True)


@pytest.mark.parametrize(("nonterminals", "rank"), ROUTES)
def test_trees_are_those_of_the_expanded_rules(nonterminals, rank):
    given = factors(3, 6, nonterminals, rank, own=(2,), spread=2, forbidden=0.1)
    theirs = from_dense(*expanded(*given), LENGTHS)
    with torch.device("meta"):  # so that a tensor on the default device fails
        ours = from_low_rank(*given, LENGTHS)
        best = ours.best_trees()
        samples = ours.sample(2000)
    assert best == theirs.best_trees()
    assert (samples.span_counts() / 2000 - theirs.marginals.spans).abs().max() < 4.5 * 0.5 / 2000**0.5
    assert torch.equal(ours.sample(50).keys, samples.keys[:, :50])
    for objective in ("max-spans", "max-rule", "mcp"):
        assert [p.tree for p in ours.decode(objective=objective)] == [
            p.tree for p in theirs.decode(objective=objective)
        ]
    estimate, error = ours.entropy()
    assert ((estimate - theirs.entropy().estimate).abs() <= 4 * error + 1e-9).all()
    assert error.any() == bool(rank)


def test_a_large_grammar_estimates_or_refuses_by_name(monkeypatch):
    monkeypatch.setattr(low_rank, "_SEARCH_STEPS", 0)
    terms, parent, left, right, roots = given = factors(1, 4, 2, 2, tags=2)
    large = from_low_rank(*given)
    with pytest.warns(DopWarning, match="single rank at each node"):
        (parse,) = large.decode()
    by_best_rank = from_dense(terms, (parent[:, None, None] + left[:, None] + right).amax(3), roots)
    torch.testing.assert_close(by_best_rank.log_joint([parse.tree]), by_best_rank.log_joint(by_best_rank.argmax))
    assert not parse.certified
    for call in (lambda: large.topk(2), lambda: large.decode(objective="max-rule")):
        with pytest.raises(DopError, match="topk, k_best and the objective max-rule"):
            call()
    with warnings.catch_warnings(action="error"):
        assert from_low_rank(*factors(1, 4, 2, None)).decode()[0].certified


@pytest.mark.parametrize("spread", [1, 300])  # the scaled chart, and the chart of logs
@pytest.mark.parametrize("mode", [lambda: torch.autocast("cpu"), torch.inference_mode])
def test_torch_s_modes_change_no_value(mode, spread):
    def values():
        posterior = from_low_rank(*factors(2, 5, 6, 2, spread=spread, dtype=torch.float32))
        return posterior.log_partition, posterior.marginals, posterior.sample(20).keys, posterior.topk(2)[0][1][1]

    with mode():
        within = values()
    torch.testing.assert_close(within, values())


def test_huge_factors_are_masks():
    given = factors(2, 4, 2, 3, forbidden=0.1, dtype=torch.float32)
    masked = [tensor.nan_to_num(neginf=-1e9) for tensor in given]
    torch.testing.assert_close(from_low_rank(*masked).marginals, from_low_rank(*given).marginals, atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_torch_kernels_are_numba_s(dtype, monkeypatch):
    assert split_sums.difference(torch.device("cpu"), dtype, "numba") is None
    monkeypatch.setattr(segments, "is_on_host", lambda _: False)
    assert split_sums.kernels_for(torch.zeros(1)).__name__.endswith("by_torch")
    assert_as_expanded(factors(3, 6, 2, 5, spread=3, forbidden=0.1, dtype=dtype), LENGTHS, 1e-4)


def test_the_triton_kernels(triton):
    device = "cuda" if torch.cuda.is_available() else "cpu"
    assert split_sums.kernels_for(torch.zeros(1, device=device)).__name__.endswith("by_triton")
    given = factors(3, 6, 2, 260, spread=3, forbidden=0.1, dtype=torch.float32)  # as many lanes as the first check
    assert isinstance(assert_as_expanded([t.to(device) for t in given], LENGTHS, 1e-4)._chart, RankScaledChart)


def test_threads_change_no_value(monkeypatch):
    monkeypatch.setattr("dopgpu.kernels.split_sums.by_numba._PRODUCTS_A_THREAD", 1)
    torch.set_num_threads(2)
    try:
        assert_as_expanded(factors(3, 6, 2, 5), LENGTHS, 1e-10)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t, p, a, b, o: (t, p.T, a, b, o), r"parent \[N, r\].* not \[2, 3, 3\], \[4, 2\]"),
        (lambda t, p, a, b, o: (t, None, a, b, o), r"left and right \[N \+ T, N\]"),
        (lambda t, p, a, b, o: (t, p, a.expand(3, -1, -1), b, o), "expected terms"),
        (lambda t, p, a, b, o: (t, p[:, :0], a[:, :0], b[:, :0], o), "expected terms"),
        (lambda t, p, a, b, o: (t, p, a, None, o), "must be tensors"),
        (lambda t, p, a, b, o: (t, p.float(), a, b, o), "all float32"),
        (lambda t, p, a, b, o: (t, p, a, b * torch.nan, o), "NaN"),
        (lambda t, p, a, b, o: (t, p, a, b, o, [3, 4]), "lengths"),
    ],
)
def test_bad_input_is_refused(change, cause):
    with pytest.raises(DopError, match=cause):
        from_low_rank(*change(*factors(2, 3, 2, 4)))
