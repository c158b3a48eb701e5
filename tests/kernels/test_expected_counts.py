"""Each back end's own outside pass, against the torch back end's and against finite differences."""

import oracle
import pytest
import torch
from helpers import on_backend

import dopgpu
from dopgpu.trees.tree import as_tree

# The variants of A form a unary cycle through B.
LATENT = """
S -> A_1 A_2 [0.6] | A_2 B [0.4]
A_1 -> 'x' [0.5] | 'y' [0.1] | A_2 A_1 [0.3] | B [0.1]
A_2 -> 'y' [0.4] | 'x' [0.2] | A_1 B [0.2] | B [0.2]
B -> 'x' [0.5] | 'y' [0.3] | A_1 [0.1] | A_2 [0.1]
"""


@pytest.fixture(params=["numba", "triton"])
def fused(request):
    return request.getfixturevalue("triton") if request.param == "triton" else request.param


@pytest.fixture
def cyclic():
    return dopgpu.train(map(oracle.show, oracle.random_treebank(1, size=12, cycles=True)))


def gradients(model, loss):
    """Of `loss(model, span scores for 3 sentences of up to 4 words)`, by those scores and by the weights."""
    scores = torch.randn(3, 4, 5, len(model.labels), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    inputs = [scores.requires_grad_(), *(weight.requires_grad_() for weight in model.weights.values())]
    return [gradient.cpu() for gradient in torch.autograd.grad(loss(model, scores / 2), inputs)]


def assert_same_gradients(model, backend, loss):
    expected = gradients(model.to(backend="torch"), loss)
    assert expected[0].abs().max() > 1e-3
    torch.testing.assert_close(gradients(on_backend(model, backend), loss), expected, rtol=0, atol=1e-10)


def signed_partitions(model, scores):
    log_partition = model.posterior(["x y x x", "y x", "x"], span_scores=scores, prune=0).log_partition
    return log_partition @ log_partition.new_tensor([-2, 0.5, 0])


def test_roots_of_either_sign_over_unary_cycles(cyclic, fused):
    assert_same_gradients(cyclic, fused, signed_partitions)


def test_latent_variants(fused, tmp_path):
    (tmp_path / "g.txt").write_text(LATENT)

    def loss(model, scores):
        log_partition = model.posterior(["x y x x", "y x", "x y"], span_scores=scores, prune=0).log_partition
        return log_partition[1] - log_partition[0]

    assert_same_gradients(dopgpu.load(tmp_path / "g.txt"), fused, loss)


def test_trees_whose_counts_cancel_in_the_subtrees_that_they_share(fused):
    shared = "(A (B (C x) (C y)))"
    trees = [f"(S (D {shared} (C x)) (C x))", f"(S {shared} (D (C x) (C x)))"]
    model = dopgpu.train([*trees, "(S (D (A (B (C y) (C y))) (C x)) (C y))"])

    def loss(model, scores):
        parsed = model.posterior(["x y x x"] * 3, span_scores=scores)._parsed
        first, second = parsed.log_joint([(0, as_tree(tree)) for tree in trees])
        return first - second

    assert_same_gradients(model, fused, loss)


def test_a_gradient_is_the_slope_of_the_value(cyclic, fused):
    model = on_backend(cyclic, fused)
    weights = list(model.weights.values())
    generator = torch.Generator().manual_seed(0)
    steps = [1e-6 * torch.randn(weight.shape, generator=generator).to(weight) for weight in weights]

    def value():
        return model.posterior(["x y x"], prune=0).log_partition.sum()

    for weight, step in zip(weights, steps, strict=True):
        weight.requires_grad_()
        (gradient,) = torch.autograd.grad(value(), weight)
        with torch.no_grad():
            weight += step
            above = value()
            weight -= 2 * step
            assert (above - value()).item() / 2 == pytest.approx((gradient * step).sum().item(), rel=1e-5)
            weight += step


def test_a_nan_from_above_is_not_dropped(cyclic, fused):
    found = gradients(on_backend(cyclic, fused), lambda *given: signed_partitions(*given) * torch.nan)
    assert all(gradient.isnan().any() for gradient in found)


def test_wsj_on_two_threads(wsj_model, fused):
    """Blocks take several tiles or vectors, and each thread has counts of its own."""
    found = []
    for model in (wsj_model.to(backend="torch"), on_backend(wsj_model, fused)):
        chart = model.posterior(["Zorblax shares fell .", "Prices rose"])._parsed.chart
        torch.set_num_threads(2)
        try:
            found.append(chart.expected_counts(chart.log_roots().new_tensor([1, -3]), by_state=True))
        finally:
            torch.set_num_threads(1)
    assert all(count.any() for count in found[0])
    torch.testing.assert_close(found[1], found[0], rtol=0, atol=1e-10, check_device=False)
