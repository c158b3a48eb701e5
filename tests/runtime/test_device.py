"""What a GPU needs of the whole library, as far as it shows without one."""

import contextlib
import sys

import pytest
import torch
from helpers import exact_model, on_backend
from tensor_spy import watch

import dopgpu
from dopgpu.inference import batching
from dopgpu.inference.parsed_batch import ParsedBatch

TREES = ["(S (A x) (B y))", "(S (A (A x) (A x)) (B (A y)))", "(S (A x) (B (A x) (B y)))"]


@pytest.fixture(params=["numba", "torch", "triton"])
def any_backend(request):
    return request.getfixturevalue("triton") if request.param == "triton" else request.param


def test_the_spy_sees_every_kind_of_read():
    values = torch.arange(4)
    reads = [
        lambda: values.nonzero(),
        lambda: values.unique(),
        lambda: values.unique_consecutive(),
        lambda: values[values > 1],
        lambda: values.clone().__setitem__(values > 1, values[:2]),
        lambda: values.sum().item(),
        lambda: bool(values.any()),
        lambda: int(values[0]),
        lambda: values.tolist(),
        lambda: values.cpu().numpy(),
        lambda: values.bincount(),
        lambda: values.repeat_interleave(values),
    ]
    for read in reads:
        with watch() as seen:
            read()
        assert len(seen.reads) == 1
    with watch() as seen:
        values.repeat_interleave(values, output_size=6)[values].sort()
    assert not seen.reads
    assert seen.operations >= 3


def test_no_tensor_is_made_on_the_default_device(any_backend, tmp_path):
    def run():
        dopgpu.train(TREES).save(tmp_path / "m.dop")
        model = on_backend(dopgpu.load(tmp_path / "m.dop"), any_backend)
        posterior = model.posterior(["x y"])
        return model.parse(["x y"]), posterior.sample(5).counts(), posterior.marginals, model.score(TREES[:1])

    with watch() as seen, torch.device("meta"):
        (tree,), (counts,), marginals, (score,) = run()
    assert "meta" not in {device for device, _ in seen.made}
    assert (tree.leaves(), counts.total(), marginals[0, 0, 2].sum().item()) == (["x", "y"], 5, pytest.approx(1))
    assert score == pytest.approx(dopgpu.train(TREES).score(TREES[:1])[0])


@pytest.mark.parametrize("estimator", ["bonnema", "dop1"])
def test_float32_throughout(estimator, wsj_train):
    """Only the tables that are derived from a grammar, once and on the host, are computed in float64."""
    wide, trees = (
        dopgpu.train(wsj_train[:300], estimator=estimator),
        ["Prices fell sharply .", "The company said it sold the unit .", "It rose ."],
    )
    narrow = wide.to(backend="torch", dtype=torch.float32)
    narrow.parse(trees[:1])
    with watch() as seen:
        posterior = narrow.posterior(trees)
        marginals, counts = posterior.marginals, posterior.sample(50).counts()
        results, scores = list(narrow.results(trees, samples=50)), narrow.score(wsj_train[:3])
    assert {dtype for _, dtype in seen.made if dtype.is_floating_point} == {torch.float32}
    expected = wide.posterior(trees)
    assert expected.log_partition.isfinite().all()
    assert [result.log_z for result in results] == pytest.approx(expected.log_partition.tolist(), abs=1e-3)
    torch.testing.assert_close(marginals.double(), expected.marginals, rtol=0, atol=2e-3)
    assert scores == pytest.approx(wide.score(wsj_train[:3]), abs=1e-3)
    assert [each.total() for each in counts] == [50] * 3


def cost(backend, sentences, samples=200, copies=1):
    """From word ids to counted trees. The grammar grows by `copies` of its trees with other labels."""
    others = [tree.replace("A", f"A{copy}").replace("B", f"B{copy}") for copy in range(1, copies) for tree in TREES]
    model = exact_model(TREES + others, backend)
    model.posterior(["x y"]).sample(1)  # derives the grammar's tables
    with watch() as seen:
        assert model.posterior(sentences).sample(samples)._tally.count.numel() >= len(sentences)
    return seen


@pytest.mark.parametrize("any_backend", ["torch", "triton"], indirect=True)
def test_costs_grow_with_the_longest_sentence_alone(any_backend):
    short, base = cost(any_backend, ["x y", "x y"]), cost(any_backend, ["x x y", "x y"])
    larger = cost(any_backend, ["x x y", "x y"] * 4, samples=600, copies=5)
    assert (larger.operations, larger.launches, larger.reads) == (base.operations, base.launches, base.reads)
    assert short.operations + short.launches < base.operations + base.launches
    if any_backend == "triton":
        assert base.launches == 4 * 3 + 4
        assert short.reads == base.reads
        assert len(base.reads) <= 10, base.reads


def test_out_of_memory_halves_the_batch(monkeypatch):
    model, sentences = exact_model(TREES, "torch"), ["x y", "x x y", "x x x y"] * 3
    expected, sizes = list(model.results(sentences)), []

    def posterior(engine, batch, *arguments, **options):
        sizes.append(len(batch))
        if len(batch) > 3 or batch.longest > 4:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return ParsedBatch(engine, batch, *arguments, **options)

    monkeypatch.setattr(batching, "ParsedBatch", posterior)
    *found, longest = model.results([*sentences, "x x x x y"])
    assert sizes == [10, 5, 2, 1, 1, 3, 5, 2, 3]
    assert [(parse.tree, parse.status) for parse in found] == [(parse.tree, parse.status) for parse in expected]
    assert longest.status == "too-long"


@pytest.mark.parametrize(
    "message",
    ["MPS backend out of memory (MPS allocated: 9 GB)", "DefaultCPUAllocator: can't allocate memory", "other"],
)
def test_other_allocators_run_out_of_memory_too(message, monkeypatch):
    def parsed(engine, batch, *arguments, **options):
        if len(batch) > 1:
            raise RuntimeError(message)
        return ParsedBatch(engine, batch, *arguments, **options)

    monkeypatch.setattr(batching, "ParsedBatch", parsed)
    with pytest.raises(RuntimeError, match="other") if message == "other" else contextlib.nullcontext():
        assert [parse.status for parse in exact_model(TREES, "torch").results(["x y"] * 2)] == ["ok"] * 2


def test_a_model_leaves_a_device_that_lacks_float64():
    class Narrow(torch.Tensor):
        def to(self, target):
            if target == torch.float64:
                raise TypeError("this device does not support float64")
            return self.as_subclass(torch.Tensor).to(target)

    model = exact_model(TREES, "torch").to(torch.float32)
    stranded = model._grammar.replace(log_gamma=model._grammar.log_gamma.as_subclass(Narrow))
    assert dopgpu.Model(stranded, model._settings, "torch").to("cpu", torch.float64).score(TREES) == pytest.approx(
        model.score(TREES)
    )


def test_unary_sweeps_settle_in_any_order_of_additions(wsj_model, wsj_dev, shuffled_additions, monkeypatch):
    for module in ("inside", "outside"):
        monkeypatch.setattr(sys.modules[f"dopgpu.kernels.torch_backend.{module}"], "MAX_SWEEPS", 60)
    sentences = sorted(wsj_dev, key=lambda tree: len(tree.leaves()))[:64]
    found, expected = (wsj_model.to(backend=name).posterior(sentences) for name in ("torch", "numba"))
    torch.testing.assert_close(found.log_partition, expected.log_partition, rtol=0, atol=1e-9)
    torch.testing.assert_close(found.marginals, expected.marginals, rtol=0, atol=1e-9)
