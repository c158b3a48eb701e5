"""The path that a GPU takes, on the pretended one of the benchmark: the CPU's results, from few reads."""

import importlib
import time

import pytest
import torch

import dopgpu
from dopgpu.inference import batching
from dopgpu.kernels import numba_backend
from dopgpu.runtime.overlap import about_to_wait
from dopgpu.studies import selfcheck

SENTENCES = ["she saw the man with a telescope .", "he slept .", "she saw a (zebra) with a beard .", "she slept ."]


@pytest.fixture(scope="module")
def model():
    return dopgpu.train(dopgpu.demo_treebank())


@pytest.fixture
def mock_gpu():
    pytest.importorskip("triton")
    return importlib.import_module("mock_gpu").mock_gpu


def test_the_pretended_gpu_counts_and_refuses_like_a_real_one(mock_gpu):
    with mock_gpu() as usage:
        values = torch.arange(4, device="cuda")
        assert (values[1:].device.type, values.cpu().device.type) == ("cuda", "cpu")
        assert (values + 1)[values > 1].tolist() == [3, 4]
        assert usage.reads == 3
        with pytest.raises(TypeError, match="numpy"):
            values.numpy()
        with pytest.raises(RuntimeError, match="both the host and the GPU"):
            values + torch.arange(4)


@pytest.mark.parametrize("prune", [None, 0])
@pytest.mark.parametrize(
    "options",
    [{}, {"mpp": "bkst"}, {"mpp": "bod"}, *({"objective": name} for name in ("mcp", "viterbi", "mbr"))],
    ids=str,
)
def test_results_are_those_of_the_cpu(options, prune, model, mock_gpu):
    constraints = [dopgpu.Constraints(required=[(2, 7)]), None, None, None]
    options = options | {"prune": prune, "constraints": constraints if prune == 0 else None}
    expected = list(model.results(SENTENCES, **options))
    with mock_gpu():
        found = list(model.to("cuda", backend="triton").results(SENTENCES, **options))
    for own, other in zip(found, expected, strict=True):
        assert vars(own) == {k: pytest.approx(v) if isinstance(v, float) else v for k, v in vars(other).items()}


@pytest.mark.parametrize("method", ["bottom-up", "slice", "subset"])
def test_other_samplers_draw_what_they_do_on_the_cpu(method, model, mock_gpu):
    expected = model.posterior(SENTENCES).sample(20, method=method).counts()
    with mock_gpu():
        assert model.to("cuda", backend="triton").posterior(SENTENCES).sample(20, method=method).counts() == expected


def test_an_impossible_sentence_among_others(mock_gpu):
    model = dopgpu.train(["(S (A x) (B y))"], unknown="none")
    with mock_gpu():
        posterior = model.to("cuda", backend="triton").posterior(["x y", "y x", "z"], prune=0.1)
        assert posterior.log_partition.exp().tolist() == pytest.approx([1, 0, 0])
    assert posterior.thresholds == (0.1, 0, 0)


def test_viterbi_on_the_device_heeds_span_scores_and_a_small_budget(model, mock_gpu):
    scores = -torch.rand(2, 8, 9, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = model.posterior(SENTENCES[:2], prune=0, span_scores=scores).decode(objective="viterbi")
    with mock_gpu():
        there = model.to("cuda", backend="triton", memory=2**21)
        found = there.posterior(SENTENCES[:2], prune=0, span_scores=scores).decode(objective="viterbi")
    assert [parse.fragments for parse in found] == [parse.fragments for parse in expected]
    assert [p.derivation_log_prob for p in found] == pytest.approx([p.derivation_log_prob for p in expected])


def test_a_default_batch_takes_at_most_10_reads(model, mock_gpu):
    with mock_gpu() as usage:
        there = model.to("cuda", backend="triton")
        there.parse(SENTENCES[1:2])  # derives the grammar's tables
        usage.reads = usage.batches = 0
        assert all(str(tree).startswith("(TOP (S") for tree in there.parse(SENTENCES[:2]))
    assert usage.batches == 1
    assert 0 < usage.reads <= 10


def test_the_next_batch_is_looked_up_while_the_device_works(model, mock_gpu, monkeypatch):
    expected, events, look_up, prune = model.parse(SENTENCES), [], batching.Batch.of, numba_backend.prune
    monkeypatch.setattr(batching, "expected_bytes", lambda engine, *_, **__: engine.memory // 4)
    monkeypatch.setattr(batching.Batch, "of", lambda *arguments: events.append("words") or look_up(*arguments))
    monkeypatch.setattr(numba_backend, "prune", lambda *arguments: events.append("rules") or prune(*arguments))
    with mock_gpu():
        assert model.to("cuda", backend="triton").parse(SENTENCES) == expected
    about_to_wait()  # nothing is left over
    assert events == ["words", "words", "rules", "rules"]


def test_the_hosts_share_leaves_out_the_back_end(model, monkeypatch):
    """On a clock that only a forest pass and the looking up of words move."""
    now, look_up, prune = [], batching.Batch.of, numba_backend.prune
    monkeypatch.setattr(time, "perf_counter", lambda: sum(now))
    monkeypatch.setattr(batching.Batch, "of", lambda *arguments: now.append(1) or look_up(*arguments))
    monkeypatch.setattr(numba_backend, "prune", lambda *arguments: now.append(3) or prune(*arguments))
    assert selfcheck._host_share(model, SENTENCES[:2]) == 0.25
