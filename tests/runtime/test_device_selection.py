"""Choosing a device and a back end, and the self-check. A GPU is played by mocks."""

import importlib.util
import os
import subprocess
import sys
import types
from dataclasses import replace

import numba
import pytest
import torch
from helpers import exact_model

import dopgpu
from dopgpu.cli.options import placement
from dopgpu.kernels import probe, selection, torch_backend
from dopgpu.model import engine_of
from dopgpu.runtime import devices
from dopgpu.studies import selfcheck as checking

CPU, GPU = torch.device("cpu"), torch.device("cuda:0")
TREES = ["(S (A x) (B y))", "(S (B x) (B y))"]


def slightly_wrong(forest):
    chart = torch_backend.inside(forest)
    return replace(chart, sites=chart.sites + 1e-6)


def uncompilable(forest):
    print("pages of PTX")
    os.write(2, b"pages of MLIR\n")
    raise RuntimeError("at 3:1:\n  source\nno such instruction")


def pretend_card(monkeypatch, errors):
    """An operation on a GPU runs on the CPU, or raises the first of `errors` once there is one."""
    ones = torch.ones

    def on_the_card(*size, device=None, **options):
        if errors and device is not None and torch.device(device).type == "cuda":
            raise RuntimeError(f"CUDA error: {errors[0]}\nFor debugging consider passing CUDA_LAUNCH_BLOCKING=1")
        return ones(*size, **options)

    monkeypatch.setattr(torch, "ones", on_the_card)


@pytest.fixture
def pretend(monkeypatch):
    """Make `inside` that of the Triton back end, on a GPU whose tensors are on the CPU."""
    selection._triton_agrees.cache_clear()
    difference, load, probed = probe.difference, selection.load_backend, []

    def on_the_cpu(backend, device, dtype):
        probed.append(device)
        return difference(backend, CPU, dtype)

    def pretend(inside):
        fake = types.SimpleNamespace(
            pack=torch_backend.pack, prune=torch_backend.prune, inside=inside, CPU_BATCH_BYTES=2**26
        )
        for module in (selection, sys.modules["dopgpu.model"]):
            monkeypatch.setattr(module, "load_backend", lambda name: fake if name == "triton" else load(name))
        return probed

    pytest.importorskip("triton")
    pretend_card(monkeypatch, [])
    monkeypatch.setattr(probe, "difference", on_the_cpu)
    yield pretend
    selection._triton_agrees.cache_clear()


@pytest.mark.filterwarnings("error")
def test_auto_takes_triton_on_cuda_after_one_check(pretend):
    probed = pretend(torch_backend.inside)
    assert [selection.choose_backend("auto", GPU, torch.float64) for _ in range(2)] == ["triton"] * 2
    assert selection.choose_backend("auto", torch.device("mps"), torch.float32) == "torch"
    assert selection.choose_backend("auto", CPU, torch.float32) == "torch"
    assert selection.choose_backend("auto", CPU, torch.float64) == "numba"
    assert probed == [GPU]


@pytest.mark.parametrize(
    ("inside", "cause"), [(slightly_wrong, "inside values differ"), (uncompilable, "RuntimeError: no such instruction")]
)
def test_auto_warns_and_takes_torch_if_triton_fails(inside, cause, pretend, capfd):
    pretend(inside)
    with pytest.warns(dopgpu.DopWarning, match=f"^using torch, as the Triton kernels fail on cuda:0: .*{cause}"):
        assert selection.choose_backend("auto", GPU, torch.float64) == "torch"
    os.write(2, b"later")
    assert capfd.readouterr() == ("", "later")


@pytest.mark.filterwarnings("error")
def test_nothing_goes_on_after_a_fault_of_the_device(pretend, monkeypatch):
    def faulting(forest):
        errors.append("an illegal memory access was encountered")
        return torch.ones(1, device=GPU)

    errors = []
    pretend(faulting)
    pretend_card(monkeypatch, errors)
    with pytest.raises(dopgpu.DopError, match=r"unusable in this process: .* illegal memory access .*--backend torch"):
        selection.choose_backend("auto", GPU, torch.float64)


@pytest.mark.filterwarnings("error")
def test_without_triton(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert selection.choose_backend("auto", GPU, torch.float64) == "torch"
    with pytest.raises(dopgpu.DopError, match="pip install triton"):
        selection.choose_backend("triton", GPU, torch.float64)


def test_triton_on_a_cpu_needs_the_interpreter(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setenv("TRITON_INTERPRET", "0")
    with pytest.raises(dopgpu.DopError, match="needs a CUDA device, not cpu; TRITON_INTERPRET=1"):
        dopgpu.train(TREES).to(backend="triton")


def test_the_real_kernels_pass_the_first_check(triton):
    assert (
        probe.difference(selection.load_backend(triton), GPU if torch.cuda.is_available() else CPU, torch.float32)
        is None
    )


def test_the_cpu_path_does_not_import_triton():
    code = f"import sys, dopgpu; dopgpu.train({TREES}).parse(['x y']); sys.exit('triton' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("device", "message"), [("cuda:99", "^device cuda:99 is not available: torch "), ("gpu", "^'gpu' is not a device")]
)
def test_a_missing_device(device, message):
    with pytest.raises(dopgpu.DopError, match=message):
        dopgpu.train(TREES).to(device)


def test_an_accelerator_comes_with_its_index(monkeypatch):
    pretend_card(monkeypatch, [])
    answers = {"is_available": True, "current_accelerator": torch.device("cuda"), "device_count": 2}
    for name, answer in (answers | {"current_device_index": 1}).items():
        monkeypatch.setattr(torch.accelerator, name, lambda answer=answer: answer)
    assert [str(devices.choose_device(name)) for name in ("auto", "cuda", "cuda:0")] == ["cuda:1", "cuda:1", "cuda:0"]
    with pytest.raises(dopgpu.DopError, match="device mps is not available: torch finds 0 of type mps here"):
        devices.choose_device("mps")


def pretend_accelerators(monkeypatch, kind, count):
    pretend_card(monkeypatch, [])
    answers = {"is_available": True, "current_accelerator": torch.device(kind), "device_count": count}
    for name, answer in (answers | {"current_device_index": 0}).items():
        monkeypatch.setattr(torch.accelerator, name, lambda answer=answer: answer, raising=False)


@pytest.mark.parametrize("name", ["auto", "cuda"])
def test_each_rank_takes_its_own_gpu(name, monkeypatch):
    pretend_accelerators(monkeypatch, "cuda", 4)
    flags = {"device": name, "threads": None, "backend": "auto", "memory": 2**30}
    for rank in range(4):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        assert placement(flags)["device"] == devices.choose_device(name) == torch.device("cuda", rank)
    assert placement(flags | {"device": "cuda:0"})["device"] == GPU
    monkeypatch.setenv("LOCAL_RANK", "5")
    with pytest.warns(dopgpu.DopWarning, match="local rank 5 takes cuda:1"):
        assert placement(flags)["device"] == torch.device("cuda:1")


def test_auto_takes_the_cpu_if_torch_has_no_code_for_the_card(monkeypatch):
    pretend_accelerators(monkeypatch, "cuda", 1)
    pretend_card(monkeypatch, ["no kernel image is available"])
    cause = "cannot compute on cuda:0: RuntimeError: CUDA error: no kernel image is available$"
    with pytest.warns(dopgpu.DopWarning, match=f"^using the CPU, as torch .* {cause}") as warned:
        model = dopgpu.train(TREES).to("auto")
    assert (model.device, len(warned)) == (CPU, 1)
    with pytest.raises(dopgpu.DopError, match=cause):
        model.to("cuda")


def test_a_gpus_budget_is_half_of_what_it_has_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (9 * 2**30, 16 * 2**30))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 4 * 2**30)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**30)
    assert devices.default_budget(GPU) == 6 * 2**30
    assert devices.default_budget(CPU) == 2 * 2**30


def test_a_models_budget_follows_its_device_unless_it_is_given(monkeypatch):
    pytest.importorskip("triton")
    model = dopgpu.train(TREES)
    with importlib.import_module("mock_gpu").mock_gpu(), monkeypatch.context() as patch:
        there = model.to("cuda", backend="triton")
        for free in (10 * 2**30, 6 * 2**30):
            patch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (free, 16 * 2**30))
            assert engine_of(there).memory == free // 2
        assert engine_of(there.to("cpu", backend="auto")).memory == 2 * 2**30
        assert engine_of(model.to(memory=2**25).to("cuda", backend="triton")).memory == 2**25


def test_auto_takes_no_other_accelerator_than_cuda(monkeypatch):
    pretend_accelerators(monkeypatch, "mps", 1)
    assert [str(devices.choose_device(name)) for name in ("auto", "mps")] == ["cpu", "mps:0"]


def test_selfcheck_on_the_bundled_treebank(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(checking, "_LONG_ENOUGH", 0)
    monkeypatch.setattr(checking, "_MANY_SAMPLES", 5000)
    rows, report, all_agree = checking.selfcheck("cpu")
    assert [row[:2] for row in rows] == [("torch", torch.float64), ("torch", torch.float32), ("numba", torch.float64)]
    assert all_agree
    assert all(row.sentences_per_second > 0 for row in rows)
    assert all(row.samples_per_second > 0 and row.step_seconds > 0 for row in rows)
    assert all(f"{module.__name__} {module.__version__}" in report for module in (dopgpu, torch, numba))
    assert rows[1].partition_error > 0
    assert "the triton back end needs" in report


@pytest.mark.parametrize(("inside", "verdict"), [(slightly_wrong, "DIFFERS (interpreted"), (uncompilable, "FAILED")])
def test_selfcheck_shows_a_bad_back_end(inside, verdict, pretend, monkeypatch):
    pretend(inside)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(checking, "_LONG_ENOUGH", 0)
    rows, report, all_agree = checking.selfcheck("cpu", exact_model(TREES), ["y", "x y"])
    assert not all_agree
    assert all(row.agrees for row in rows if row.backend != "triton")
    assert verdict in next(line for line in report.splitlines() if line.startswith("triton"))


def test_selfcheck_needs_something_to_compare():
    with pytest.raises(dopgpu.DopError, match="parses none of the sentences"):
        checking.selfcheck("cpu", exact_model(TREES), ["y", ""])


@pytest.mark.gpu
@pytest.mark.filterwarnings("error::dopgpu.DopWarning")
def test_on_a_gpu(triton):
    assert dopgpu.train(TREES).to("cuda").backend == "triton"
    rows, report, all_agree = checking.selfcheck("cuda")
    assert all_agree, report
    assert {row.backend for row in rows if not row.interpreted} == {"torch", "triton"}
