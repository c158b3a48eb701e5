"""How the kernels are compiled and launched: once each, announced, guarded by barriers, and in the interpreter."""

import importlib
import os
import re
import runpy
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import numpy as np
import pytest
import torch
from gpu_fixtures import import_ptxrun

import dopgpu
from dopgpu.kernels import probe, selection

ROOT = Path(__file__).resolve().parents[3]
CPU = torch.device("cpu")


def import_cases():
    import_ptxrun()
    return importlib.import_module("ptxrun.cases")


def test_every_kernel_compiles_once_and_takes_no_tuple():
    """Sizes include 1, multiples of 16 and neither. Triton 3.2 has no tuples."""
    trees = dopgpu.demo_treebank()
    cases = import_cases()
    with import_ptxrun().emulated() as gpu, pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "is_interpreted", lambda: True)
        for size, sentences, prune, samples in ((49, 1, 0, 1), (49, 16, 1e-3, 16), (20, 3, 0, 7)):
            posterior = dopgpu.train(trees[:size]).to(backend="triton").posterior(trees[:sentences], prune=prune)
            assert posterior.marginals.any()
            assert posterior.sample(samples).trees()
        for case in cases.CASES:
            case(torch.float64)
    names = cases.declared_kernels()
    assert {name: len(kernels) for name, kernels in gpu.compiled.items()} == dict.fromkeys(names, 1)
    manual = (ROOT / "docs/internals/kernels.md").read_text()
    for name, kernels in gpu.compiled.items():
        assert all(isinstance(kind, str) for each in kernels.values() for kind in each.src.signature.values())
        assert f"| `{name}` |" in manual


def test_a_kernel_that_no_case_launches_is_caught(tmp_path, monkeypatch):
    cases = import_cases()
    functions = ["@triton.jit\ndef helper(): ...", "@triton.jit()\ndef bare(): helper()", "@kernel\ndef usual(): ..."]
    (tmp_path / "new.py").write_text("\n".join(["import triton", *functions]))
    (tmp_path / "by_numba.py").write_text("@kernel\ndef on_the_cpu(): 'as in triton_backend'")
    assert cases.declared_kernels(tmp_path) == {"bare", "usual"}
    monkeypatch.setattr(cases, "CASES", [])
    with pytest.raises(AssertionError, match=r"no case .* launches .*descend"):
        cases.run_cases(80, torch.float64)


def test_the_lowest_triton_is_the_same_everywhere():
    lowest = runpy.run_path(ROOT / "scripts/gpu/check_tritons.py")["USUAL"][0].removesuffix(".0")
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert any(requirement.startswith(f"triton>={lowest};") for requirement in extras["test"])
    assert f"Triton {lowest} or later" in (ROOT / "docs/internals/kernels.md").read_text()


def test_the_report_of_registers():
    cases = import_cases()
    command = [sys.executable, ROOT / "scripts/gpu/kernel_report.py", "sm_80:float64"]
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert run.returncode == 0, run.stderr
    spills = dict(re.findall(r"^\| `(\w+)` \| \d+ / (\d+) \|$", run.stdout, re.MULTILINE))
    assert len(spills) == len(cases.declared_kernels()) >= 11
    assert sum(map(int, spills.values())) <= 24


@pytest.mark.parametrize("name", ["forest_inside", "forest_outside", "unary_inside", "unary_outside"])
def test_removing_the_barriers_of_a_kernel_is_caught(name, monkeypatch):
    ptxrun = import_ptxrun()
    decode = ptxrun.gpu._program
    monkeypatch.setattr(
        ptxrun.gpu, "_program", lambda ptx: decode(re.sub(r"bar\.sync.*;", "", ptx) if f".entry {name}" in ptx else ptx)
    )
    with ptxrun.emulated(), pytest.raises(ptxrun.KernelFault, match=f"^{name}: race"):
        probe.difference(selection.load_backend("triton"), CPU, torch.float64)


def test_compiling_is_announced_once_and_loading_is_not(tmp_path, monkeypatch, capsys):
    ptxrun = import_ptxrun()
    import triton.language as tl

    from dopgpu.kernels.triton_backend import launch

    def store(out: "tl.tensor", VALUE: "tl.constexpr"):
        tl.store(out, VALUE)

    def run_as_a_new_process():
        launch._announce.cache_clear()
        function, out = launch.kernel(store), torch.zeros(1)
        with ptxrun.emulated():
            for value in (2, 3):
                launch.launch(function, (1,), out, value)
        assert out.item() == 3
        return capsys.readouterr()

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(globals(), "tl", tl)
    first, second = run_as_a_new_process(), run_as_a_new_process()
    assert first.err.count("compiling kernels for this GPU") == 1
    assert (first.out, second.out, second.err) == ("", "", "")


@pytest.mark.parametrize(("value", "interpreted"), [("1", True), ("0", False)])
def test_a_triton_without_knobs(value, interpreted, monkeypatch):
    """They came with Triton 3.4."""
    monkeypatch.setitem(sys.modules, "triton", types.ModuleType("triton"))
    monkeypatch.setenv("TRITON_INTERPRET", value)
    assert selection.is_interpreted() == interpreted


def test_an_interpreter_that_would_fail_is_refused(monkeypatch):
    triton = pytest.importorskip("triton")
    from dopgpu.kernels.triton_backend import launch

    releases = ["3.2.0", "3.6.0", "3.7.0", "3.10.0+git1"]
    assert [launch.can_interpret(each, "2.3.5") for each in releases] == [False, True, True, True]
    assert [launch.can_interpret(each, "2.4.0rc1") for each in releases] == [False, False, True, True]
    monkeypatch.setattr(launch, "INTERPRETED", True)
    monkeypatch.setattr(triton, "__version__", "3.2.0")
    with pytest.raises(dopgpu.DopError, match=r"install Triton 3\.7 or later"):
        probe.difference(selection.load_backend("triton"), CPU, torch.float64)


def test_the_interpreter():
    triton = pytest.importorskip("triton")
    from dopgpu.kernels.triton_backend.launch import can_interpret

    if not can_interpret(triton.__version__, np.__version__):
        pytest.skip("the interpreter of this Triton fails under this NumPy")
    code = """
import dopgpu, torch
model = dopgpu.train(["(S (A x) (B (A y)))", "(S (B x) (B y))"], estimator="dop1")
found, expected = (model.to(backend=name).posterior(["x y"]) for name in ("triton", "torch"))
torch.testing.assert_close(found.marginals, expected.marginals)
assert found.sample(20).keys.equal(expected.sample(20).keys) and len(found.sample(20).counts()[0]) > 1
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "TRITON_INTERPRET": "1"}
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment)
    complaints = re.sub(r"dopgpu: compiling kernels for this CPU.*\n", "", run.stderr)  # if no other test did so first
    assert (run.returncode, complaints) == (0, "")
