"""The emulator computes what torch computes, counts what it runs, and reports planted faults."""

import shutil

import pytest
import torch
from gpu_fixtures import import_ptxrun

ptxrun = import_ptxrun()

import triton  # noqa: E402
import triton.language as tl  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:TRITON_DEFAULT_FP_FUSION")


@triton.jit
def row_logsumexp(x, out, columns, BLOCK: tl.constexpr):
    column = tl.arange(0, BLOCK)
    values = tl.load(x + tl.program_id(0) * columns + column, column < columns, -float("inf"))
    top = tl.max(values)
    tl.store(out + tl.program_id(0), top + tl.log(tl.sum(tl.exp(values - top))))


@triton.jit
def reverse(x, scratch, out, BARRIER: tl.constexpr, BLOCK: tl.constexpr):
    at = tl.arange(0, BLOCK)
    tl.store(scratch + at, tl.cumsum(tl.load(x + at)))
    if BARRIER:
        tl.debug_barrier()
    tl.store(out + at, tl.load(scratch + BLOCK - 1 - at))


@triton.jit
def count_programs(out, ATOMIC: tl.constexpr):
    if ATOMIC:
        tl.atomic_add(out, 1)
    else:
        tl.store(out, tl.load(out) + 1)


@pytest.fixture
def gpu():
    with ptxrun.emulated() as gpu:
        yield gpu


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_counts_and_bounds(dtype, gpu):
    x = torch.randn(5, 200, dtype=dtype, generator=torch.manual_seed(0)) * 30
    out = torch.empty(5, dtype=dtype)
    row_logsumexp[(5,)](x, out, 200, 256)
    torch.testing.assert_close(out, x.logsumexp(1))
    counts = gpu.counts["row_logsumexp"]
    assert counts["sectors"] == x.nbytes // 32 + 5
    assert (counts["doubles"] > 0) == (dtype == torch.float64)
    with pytest.raises(ptxrun.KernelFault, match="outside every argument"):
        row_logsumexp[(6,)](x, out, 200, 256)


def test_a_race_within_a_program(gpu):
    x = torch.arange(1, 129)
    out = torch.zeros(128, dtype=torch.long)
    reverse[(1,)](x, torch.zeros_like(x), out, True, 128)
    assert out.equal(x.cumsum(0).flip(0))
    with pytest.raises(ptxrun.KernelFault, match=r"race with an earlier \w+ at test_emulator.py:\d+"):
        reverse[(1,)](x, torch.zeros_like(x), out, False, 128)


def test_a_race_between_programs(gpu):
    count = torch.zeros(1, dtype=torch.int32)
    count_programs[(7,)](count, True)
    assert count.item() == gpu.counts["count_programs"]["atomics"] == 7
    with pytest.raises(ptxrun.KernelFault, match="race"):
        count_programs[(7,)](count, False)


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip.Exception), ("true", pytest.fail.Exception)])
def test_without_a_compiler_tests_skip_except_in_ci(ci, outcome, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match=r"needs g\+\+") as raised:
        import_ptxrun()
    assert raised.type is outcome
