"""Tiny cases that together launch every Triton kernel of the package, and compare what it computes with torch's result.

A new kernel joins by a function in `CASES`, which runs it on CPU tensors of the given type and asserts its result. It
is then compiled and checked under each release by scripts/gpu/check_tritons.py, and listed by kernel_report.py.
"""

from __future__ import annotations

import ast
import re
from pathlib import Path
from unittest import mock

import torch

import dopgpu
from dopgpu.kernels import probe, segments, selection, split_sums
from ptxrun.gpu import Gpu, emulated


def _first_check(dtype: torch.dtype) -> None:
    problem = probe.difference(selection.load_backend("triton"), torch.device("cpu"), dtype)
    assert problem is None, problem


def _demo_trees(dtype: torch.dtype) -> None:
    model = dopgpu.train(dopgpu.demo_treebank())
    sentences = ["she saw the man with a telescope .", "the dog saw her ."]
    expected = model.to(backend="torch", dtype=dtype).parse(sentences)
    assert model.to(backend="triton", dtype=dtype).parse(sentences) == expected, "the trees differ from torch's"


def _low_rank(dtype: torch.dtype) -> None:
    problem = split_sums.difference(torch.device("cpu"), dtype)
    assert problem is None, problem


CASES = [_low_rank, _first_check, _demo_trees]


def declared_kernels(package: Path = Path(dopgpu.__file__).parent) -> set[str]:
    """The names of the functions in `package` that Triton compiles, other than those that such a function calls."""
    compiled = set()
    called = set()
    for path in package.rglob("*.py"):
        source = path.read_text()
        if not re.search(r"^\s*(import|from) triton\b", source, re.MULTILINE):  # numba's decorator is `kernel` too
            continue
        for function in ast.walk(ast.parse(source)):
            if isinstance(function, ast.FunctionDef) and any(map(_compiles, function.decorator_list)):
                compiled.add(function.name)
                calls = (call for call in ast.walk(function) if isinstance(call, ast.Call))
                called |= {ast.unparse(call.func).rpartition(".")[2] for call in calls}
    return compiled - called


def _compiles(decorator: ast.expr) -> bool:
    name = ast.unparse(decorator.func if isinstance(decorator, ast.Call) else decorator)
    return name == "triton.jit" or name.rpartition(".")[2] == "kernel"


def run_cases(capability: int, dtype: torch.dtype) -> Gpu:
    """Run all `CASES` in the emulator. It fails if they leave out a kernel."""
    # Where it believes that the kernels are interpreted, dopgpu gives them CPU tensors.
    interpreted = mock.patch.object(selection, "is_interpreted", lambda: True)
    with emulated(capability) as gpu, interpreted, mock.patch.object(segments, "is_on_host", lambda _: False):
        for case in CASES:
            case(dtype)
    missed = declared_kernels() - set(gpu.compiled)
    assert not missed, f"no case in tests/ptxrun/cases.py launches {', '.join(sorted(missed))}"
    return gpu
