"""Compile every kernel under several releases of Triton, and check its results and trees in the emulator.

It needs g++ and no GPU. Each release is installed once into a folder of its own, of up to 1 GB, and the environment's
own Triton stays as it is. The cases are those of tests/ptxrun/cases.py, in float64 and float32.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

# The lowest that pyproject.toml allows, Colab's, the newest torch's, and the newest.
USUAL = ["3.2.0", "3.6.0", "3.8.0", "3.9.0"]
OTHERS = ["3.3.0", "3.3.1", "3.4.0", "3.5.0", "3.5.1", "3.7.0", "3.7.1"]

_CHECK = """
import sys, torch, triton
from ptxrun.cases import run_cases
assert triton.__version__ == sys.argv[1], f"Triton {triton.__version__} was imported in its place"
torch.set_num_threads(1)
for dtype in (torch.float64, torch.float32):
    gpu = run_cases(int(sys.argv[2]), dtype)
print(len(gpu.compiled))
"""
_LINES_SHOWN = 40  # of a failure, before which the compiler may print hundreds

_run = partial(subprocess.run, check=True, capture_output=True, text=True)


def _install(version: str, folder: Path) -> None:
    """By way of a temporary folder, so that an interrupted run leaves no half of a release."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as temporary:
        target = Path(temporary, version)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--no-deps"]
        _run([*pip, "--target", target, f"triton=={version}"])
        target.rename(folder)


def check(version: str, cache: Path, capability: int) -> bool:
    """Print how one release fares, and return whether it passed."""
    started = time.monotonic()
    folder = cache / version
    paths = [folder, ROOT, ROOT / "tests", *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(path) for path in paths if path)}
    is_installed = any(each.version == version for each in metadata.distributions(name="triton"))
    try:
        if not is_installed and not folder.exists():
            _install(version, folder)
        kernels = _run([sys.executable, "-c", _CHECK, version, str(capability)], env=environment).stdout.strip()
    except subprocess.CalledProcessError as error:
        print(f"Triton {version} FAILED:", *error.stderr.splitlines()[-_LINES_SHOWN:], sep="\n    ", flush=True)
        return False
    print(f"Triton {version}: {kernels} kernels compile and agree ({time.monotonic() - started:.0f} s)", flush=True)
    return True


def main() -> None:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("versions", nargs="*", default=USUAL, help=f"by default {' '.join(USUAL)}")
    parser.add_argument("--all", action="store_true", help=f"also {' '.join(OTHERS)}")
    parser.add_argument("--jobs", type=int, default=2, help="how many releases are checked at once (default 2)")
    parser.add_argument("--capability", type=int, default=80, help="of the GPU: 75 for a T4, 80 for an A100 (default)")
    parser.add_argument("--cache", type=Path, default=caches / "dopgpu/tritons", help="by default %(default)s")
    arguments = parser.parse_args()
    versions = sorted({*arguments.versions, *(OTHERS if arguments.all else [])})
    with ThreadPoolExecutor(arguments.jobs) as pool:
        passed = list(pool.map(partial(check, cache=arguments.cache, capability=arguments.capability), versions))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
