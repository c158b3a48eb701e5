"""The Triton kernels for tests: on a GPU if there is one, and else compiled for one and run by ptxrun."""

import os
import shutil
from contextlib import contextmanager
from unittest import mock

import pytest
import torch

from dopgpu.kernels import segments, selection

CAPABILITIES = (80,) if torch.cuda.is_available() else (75, 80, 90)


def import_ptxrun():
    """Skips the test where the emulator cannot run, except in CI."""
    lacks = [] if shutil.which("g++") else ["g++"]
    try:
        import ptxrun
    except ModuleNotFoundError as error:
        lacks.append(error.name)
    if lacks:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"the emulator needs {' and '.join(lacks)}")
    return ptxrun


@contextmanager
def _running(capability):
    if torch.cuda.is_available():
        pytest.importorskip("triton")
        yield "triton"
        return
    # Where it believes that the kernels are interpreted, dopgpu gives them CPU tensors.
    interpreted = mock.patch.object(selection, "is_interpreted", lambda: True)
    with import_ptxrun().emulated(capability), interpreted, mock.patch.object(segments, "is_on_host", lambda _: False):
        yield "triton"


@pytest.fixture
def triton():
    """The name of that back end, for `helpers.on_backend`. The emulator plays an A100, and checks for races."""
    with _running(80) as name:
        yield name


@pytest.fixture(params=CAPABILITIES, ids="sm_{}".format)
def every_gpu(request):
    """Like `triton`, for a T4, an A100 and an H100 in turn."""
    with _running(request.param) as name:
        yield name
