"""Kernels, and their parts, which are compiled only as far as linking needs."""

import signal
from typing import NamedTuple

import numba
import numpy as np
import pytest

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
    (compiled,) = scaled.overloads.values()  # one version for all constants
    assert not compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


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
