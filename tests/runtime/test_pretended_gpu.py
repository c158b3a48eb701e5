"""The path that a GPU takes, on the pretended one of the benchmark: the CPU's results, from few reads."""

import dataclasses
import importlib
import time

import pytest
import torch

import dopgpu
from dopgpu.cli import main, running
from dopgpu.inference import batching
from dopgpu.kernels import numba_backend, selection
from dopgpu.runtime.overlap import about_to_wait
from dopgpu.studies import selfcheck
from dopgpu.trees.tree import as_tree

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


def test_only_a_copy_from_pinned_memory_does_not_block(mock_gpu):
    host = torch.arange(2)
    with mock_gpu() as usage:
        values = host.pin_memory().to("cuda", non_blocking=True)
        values[:1] = 1
        assert usage.waits == 0
        host.to("cuda", non_blocking=True)
        host.pin_memory().to("cuda")
        torch.tensor([1], device="cuda")
        values.new_tensor([1])
        values.copy_(host)
        values[[0, 1]]
        values[host]
        values[values.clone()] = 1
        assert (usage.blocking_copies, usage.reads) == (8, 0)


def test_a_backward_pass_is_counted(mock_gpu):
    with mock_gpu() as usage:
        values = torch.ones(3, device="cuda", requires_grad=True)
        total = values[values > 0].exp().sum()
        usage.__init__()
        total.backward()
        assert values.grad.device.type == "cuda"
        assert usage.operations >= 3
        assert usage.reads == 1  # the mask is applied again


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


def usage_of(run, usage):
    """Of a second call, as the first derives the grammar's tables."""
    run()
    usage.__init__()
    run()
    return dataclasses.replace(usage)


@pytest.mark.parametrize("objective", ["mpp", "mcp"])
def test_a_default_batch_waits_at_most_10_times(objective, model, mock_gpu):
    with mock_gpu() as usage:
        there = model.to("cuda", backend="triton")
        used = usage_of(lambda: there.parse(SENTENCES[:2], objective=objective), usage)
        assert all(str(tree).startswith("(TOP (S") for tree in there.parse(SENTENCES[:2]))
    assert used.batches == 1
    assert 0 < used.waits <= 10


class Study:
    """Span scores at their dearest: the forests and the trees have a unary cycle, which they would make diverge."""

    CYCLE = "(TOP (S (NP (NP (PRP he))) (VP (VBD slept)) (. .)))"

    def __init__(self, device, **options):
        trees = dopgpu.demo_treebank()
        self.gold = [*trees[:3], as_tree(self.CYCLE)]
        self.words = [tree.leaves() for tree in self.gold]
        self.model = dopgpu.train([*trees, *self.gold[-1:] * 3]).to(device, **options)
        self.module = self.model.module()
        n = max(map(len, self.words))
        shape = (len(self.gold), n, n + 1, len(self.model.labels))
        scores = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        scores[:, 0, 1, self.model.labels.index("NP")] += 5
        self.scores = scores.to(device).requires_grad_()

    def parse(self):
        return self.model.parse(self.words, span_scores=lambda _: self.scores)

    def step(self):
        loss = self.module.loss(self.gold, span_scores=self.scores, prune_with_scores=True)
        return [loss.detach(), *torch.autograd.grad(loss, [self.scores, *self.module.parameters()])]


def test_span_scores_and_gradients_take_at_most_3_times_a_plain_parse(mock_gpu):
    on_cpu = Study("cpu", backend="torch")
    with mock_gpu() as usage:
        study = Study("cuda", backend="triton")
        plain = usage_of(lambda: study.model.parse(study.words), usage)
        for run in (study.parse, study.step):
            used = usage_of(run, usage)
            assert used.batches == 1
            assert plain.operations < used.operations <= 3 * plain.operations
            assert used.launches <= 3 * plain.launches
            assert used.waits <= 3 * plain.waits
        assert used.read_bytes < study.module.stay.nbytes  # so the weights stay on the device
        trees = study.parse()
        found = [each.cpu() for each in study.step()]
    assert trees == on_cpu.parse()
    torch.testing.assert_close(found, on_cpu.step())


def test_the_next_batch_is_looked_up_while_the_device_works(model, mock_gpu, monkeypatch):
    expected, events, look_up, prune = model.parse(SENTENCES), [], batching.Batch.of, numba_backend.prune
    monkeypatch.setattr(batching, "expected_bytes", lambda engine, *_, **__: engine.memory // 4)
    monkeypatch.setattr(batching.Batch, "of", lambda *arguments: events.append("words") or look_up(*arguments))
    monkeypatch.setattr(numba_backend, "prune", lambda *arguments: events.append("rules") or prune(*arguments))
    with mock_gpu():
        assert model.to("cuda", backend="triton").parse(SENTENCES) == expected
    about_to_wait()  # nothing is left over
    assert events == ["words", "words", "rules", "rules"]


@pytest.fixture
def command(model, mock_gpu, tmp_path, monkeypatch):
    """Parses a file with windows of two lines, a batch for each, and lists lookups, forest passes and writes."""
    model.save(tmp_path / "m.dop")
    events = []
    prune = numba_backend.prune
    write = running.LineWriter.write
    monkeypatch.setattr(batching, "window_size", lambda *_: 2)
    looks_up = batching.Batch.of
    monkeypatch.setattr(batching.Batch, "of", lambda *arguments: events.append("words") or looks_up(*arguments))
    monkeypatch.setattr(selection, "_triton_agrees", lambda *_: True)
    monkeypatch.setattr(numba_backend, "prune", lambda *arguments: events.append("rules") or prune(*arguments))
    monkeypatch.setattr(running.LineWriter, "write", lambda *arguments: events.append("lines") or write(*arguments))

    def run(text, *flags):
        (tmp_path / "in.txt").write_text(text)
        with mock_gpu():
            main(["parse", str(tmp_path / "m.dop"), str(tmp_path / "in.txt"), "--device", "cuda", *flags])
        return events

    return run


def test_earlier_batches_are_printed_while_the_device_works(command, model, capsys):
    """The host prints between launching the second forest pass and reading its result."""
    events = command("\n".join(SENTENCES))
    assert events[:5] == ["words", "rules", "words", "lines", "rules"]
    assert capsys.readouterr().out.splitlines() == [str(tree) for tree in model.parse(SENTENCES)]


def test_the_lines_before_a_bad_one_are_printed(command, capsys):
    with pytest.raises(SystemExit):
        command("he/PRP slept/VBD ./.\n" * 3 + "untagged\n", "--input-format", "tagged")
    assert len(capsys.readouterr().out.splitlines()) == 3


def test_the_hosts_share_leaves_out_the_back_end(model, monkeypatch):
    """On a clock that only a forest pass and the looking up of words move."""
    now, look_up, prune = [], batching.Batch.of, numba_backend.prune
    monkeypatch.setattr(time, "perf_counter", lambda: sum(now))
    monkeypatch.setattr(batching.Batch, "of", lambda *arguments: now.append(1) or look_up(*arguments))
    monkeypatch.setattr(numba_backend, "prune", lambda *arguments: now.append(3) or prune(*arguments))
    assert selfcheck._host_share(model, SENTENCES[:2]) == 0.25
