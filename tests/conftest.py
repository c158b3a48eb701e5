import os

import pytest
import torch
from helpers import BACKENDS
from shared_data import shared

import dopgpu

torch.set_num_threads(1)  # tests run side by side; those of threads ask for more

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # Triton reads this when it is imported, and torch may import it


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def wsj_train():
    return dopgpu.read_treebank(shared("data/wsj/train"))


@pytest.fixture(scope="session")
def wsj_dev():
    return dopgpu.read_treebank(shared("data/wsj/dev"))


@pytest.fixture(scope="session")
def wsj_model(wsj_train):
    return dopgpu.train(wsj_train)
