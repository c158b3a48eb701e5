"""Kernels and their parts, numba's cache in trouble, and running without compiling."""

import errno
import importlib.util
import json
import os
import signal
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from dopgpu.errors import DopWarning
from dopgpu.runtime.jit import kernel, routine, subroutine


@subroutine
def scaled(values, index, factor):
    if index >= len(values):
        raise IndexError("no such value")
    return values[index] * factor


@routine
def two_of(values, index):
    pair = np.empty(2)
    pair[0], pair[1] = scaled(values, 0, 2), scaled(values, index, 3)
    return pair


def test_nested_parts_return_and_raise_through_their_kernel():
    caller = numba.njit(lambda values, index: two_of(values, index))
    assert caller(np.array([1.0, 5.0]), 1).tolist() == [2.0, 15.0]
    with pytest.raises(IndexError, match="no such value"):
        caller(np.array([1.0, 5.0]), 2)


@kernel
def several_arrays(steps):
    value = np.ones(1)
    for _ in range(steps):
        value[0] = np.cos(value[0])
    return value, [np.empty(2), np.empty(3)], np.empty(2, np.int64), 1.0


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that signals")
@pytest.mark.parametrize("raised", [KeyboardInterrupt, TimeoutError])
def test_what_a_signal_raises_during_a_kernel_arrives_as_it_is(raised):
    def handler(*_):
        raise raised

    several_arrays(1)
    before = signal.signal(signal.SIGVTALRM, handler)
    try:
        with pytest.raises(raised):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
            while True:
                several_arrays(5_000_000)
    finally:
        signal.signal(signal.SIGVTALRM, before)


class Pair(NamedTuple):
    first: int
    second: int


def test_a_kernel_that_a_signal_could_crash_is_refused():
    with pytest.raises(TypeError, match="named tuple"):
        kernel(lambda value: (value, Pair(value, value)))(1)


DOUBLING = """
from dopgpu.runtime.jit import kernel
@kernel
def twice(x):
    return 2 * x
@kernel
def four_times(x):
    return twice(twice(x))
"""


@pytest.fixture
def doubling(tmp_path, monkeypatch):
    """Imports a module of kernels anew, as another process would, with its cache under `tmp_path`."""
    (tmp_path / "doubling.py").write_text(DOUBLING)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def fresh():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        return module

    return fresh


def test_a_kernel_can_call_a_kernel(doubling):
    assert doubling().four_times(3) == 12


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_is_made_again(suffix, share, doubling, tmp_path):
    assert doubling().twice(3) == 6
    (path,) = tmp_path.rglob(f"*.{suffix}")
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    assert doubling().twice(4) == 8
    with numba.core.event.install_recorder("numba:compile") as compilations:
        assert doubling().twice(5) == 10
    assert not compilations.buffer


@pytest.mark.parametrize("damaged", [False, True])
def test_a_full_disk_stops_no_kernel(damaged, doubling, tmp_path, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if damaged:
        doubling().twice(3)
        next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    twice = doubling().twice
    monkeypatch.setattr(os, "replace", no_space)  # the last step of saving a file
    with pytest.warns(DopWarning, match="cannot be kept for later runs: No space"):
        assert [twice(3), twice(0.25)] == [6, 0.5]
    assert not list(tmp_path.rglob("*.nb*"))


PARSING = """
import dopgpu
model = dopgpu.train(dopgpu.demo_treebank())
sentences = ["she saw the man with a telescope .", "Zorbs walked 12 dogs ."]
exact = [str(parse.tree) for parse in model.results(sentences, samples=50)]
exact += [str(tree) for tree in model.parse(sentences, objective="mpd")]
exact += model.posterior(["she saw the man ."]).sample(5000).keys.tolist()  # so many are drawn span by span
close = []
for prune in (None, 0):
    posterior = model.posterior(sentences, prune=prune)
    exact += posterior.sample(50).keys.tolist()
    close += posterior.log_partition.tolist() + posterior.marginals.flatten().tolist()
"""


def test_kernels_give_the_same_as_plain_python():
    """Unsigned and 32-bit numbers mix by numpy's rules here, and a new intrinsic needs its plain meaning."""
    report = """
import json, numba.core.event
with numba.core.event.install_recorder("numba:compile") as compilations:
    exec(PARSING)
print(json.dumps([exact, close, len(compilations.buffer), model.backend]))
"""
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", f"PARSING = {PARSING!r}{report}"]
    printed = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, timeout=600)
    exact, close, compilations, backend = json.loads(printed)
    compiled = {}
    exec(PARSING, compiled)
    assert (compilations, backend) == (0, "numba")
    assert exact == compiled["exact"]
    assert close == pytest.approx(compiled["close"], abs=1e-9)
