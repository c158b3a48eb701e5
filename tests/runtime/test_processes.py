"""Pickles, worker processes and numba's cache on disk."""

import os
import pickle
import platform
import subprocess
import sys

import pytest
import torch

import dopgpu

POOL = """
import multiprocessing, sys, torch, dopgpu
if __name__ == "__main__":
    torch.set_num_threads(2)
    model, sentences = dopgpu.train(dopgpu.demo_treebank()), ["she saw the man with a telescope ."]
    expected, posterior = model.parse(sentences * 40)[:1], model.posterior(sentences)
    samples, _ = posterior.sample(10), model.weights
    for method in set(multiprocessing.get_all_start_methods()) - {"forkserver"}:
        with multiprocessing.get_context(method).Pool(1) as pool:
            assert pool.map_async(model.parse, [sentences]).get(120) == [expected]
            assert pool.apply(samples.counts) == samples.counts()
            assert pool.apply(posterior.spans) == posterior.spans()
        litter = [torch.full((size,), -1) for size in range(1, 2000)]  # takes the place of freed storage
        assert model.parse(sentences) == expected
        assert posterior.sample(10).counts() == samples.counts()
"""


def test_the_parent_of_a_pool_goes_on(tmp_path):
    (tmp_path / "pool.py").write_text(POOL)
    assert subprocess.run([sys.executable, tmp_path / "pool.py"], timeout=600).returncode == 0


def test_use_does_not_make_a_pickle_larger(backend):
    model, sentences = dopgpu.train(dopgpu.demo_treebank()).to(backend=backend), ["she saw the ship ."]
    size, expected = len(pickle.dumps(model)), list(model.results(sentences))
    posterior = model.posterior(sentences)
    fresh, marginals = len(pickle.dumps(posterior)), posterior.marginals
    posterior.sample(10).derivations()
    assert (len(pickle.dumps(model)), len(pickle.dumps(posterior))) == (size, fresh)
    assert pickle.loads(pickle.dumps(model)).parse(sentences) == [expected[0].tree]
    torch.testing.assert_close(pickle.loads(pickle.dumps(posterior)).marginals, marginals)


@pytest.mark.parametrize(
    ("file", "before", "after"), [("constants.py", "STEP = 1", "STEP = 3"), ("helpers.py", "x + STEP", "x + 3 * STEP")]
)
def test_a_kernel_is_compiled_again_when_another_folder_changes(file, before, after, tmp_path):
    (tmp_path / "toy" / "kernels").mkdir(parents=True)
    jit = "from dopgpu.runtime.jit import kernel, subroutine\n"
    sources = {
        "constants.py": "STEP = 1\n",
        "helpers.py": f"{jit}from toy.constants import STEP\n@subroutine\ndef step(x):\n    return x + STEP\n",
        "kernels/run.py": f"{jit}from toy.helpers import step\n@kernel\ndef run(x):\n    return step(x)\n",
    }
    for name, text in sources.items():
        (tmp_path / "toy" / name).write_text(text)

    def value():
        code = "from toy.kernels.run import run; print(run(0))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, text=True).strip()

    assert value() == "1"
    assert list((tmp_path / "toy").rglob("*.nbi"))
    (tmp_path / "toy" / file).write_text(sources[file].replace(before, after))
    assert value() == "3"


TUNING = """
import ctypes, sys, types, dopgpu, dopgpu.cli
load = ctypes.CDLL
libc = types.SimpleNamespace(mallopt=lambda *_: print("mallopt", flush=True))
ctypes.CDLL = lambda name, *rest, **options: load(name, *rest, **options) if name else libc
dopgpu.train(["(S (A x) (B y))"])
print("trained", flush=True)
sys.argv = ["dopgpu", "--version"]
dopgpu.cli.run()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="no other allocator is tuned")
def test_only_the_command_line_tunes_the_allocator():
    untuned = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "GLIBC_"))}
    printed = subprocess.check_output([sys.executable, "-c", TUNING], env=untuned, text=True)
    assert printed.split()[:2] == ["trained", "mallopt"]
