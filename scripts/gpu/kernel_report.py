"""Compile every Triton kernel for named GPUs, without needing one, and print what ptxas says of each. It needs g++."""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
import triton
from triton.backends.nvidia.compiler import get_ptxas

from dopgpu.kernels import probe, triton_backend

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from ptxrun import emulated


class Usage(NamedTuple):
    registers: int  # of each thread
    spills: int  # bytes stored and loaded


def usage(kernel: Any) -> Usage:
    """From `ptxas -v`, with the flags with which Triton calls it."""
    ptx = kernel.asm["ptx"]
    architecture = re.findall(r"^\.target (\w+)", ptx, re.MULTILINE)[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        flags = ["-lineinfo", "-v", "--regAllocOptLevel=2", f"--gpu-name={architecture}"]
        command = [get_ptxas(kernel.metadata.target.arch).path, *flags, "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stderr
    spills = re.findall(r"(\d+) bytes spill (?:stores|loads)", report)
    return Usage(int(re.findall(r"Used (\d+) registers", report)[0]), sum(map(int, spills)))


def main() -> None:
    builds = [f"sm_{capability}:float{bits}" for capability in (75, 80, 90) for bits in (32, 64)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("builds", nargs="*", default=builds, help=f"by default {' '.join(builds)}")
    builds = parser.parse_args().builds
    rows: dict[str, list[str]] = {}
    for build in builds:
        match = re.fullmatch(r"sm_(\d+):(float32|float64)", build)
        if not match:
            parser.error(f"a build is written like sm_80:float64, not {build}")
        with emulated(int(match[1])) as gpu:  # the first check of a GPU launches every kernel
            if problem := probe.difference(triton_backend, torch.device("cpu"), getattr(torch, match[2])):
                sys.exit(f"{build}: {problem}")
        for name, kernels in gpu.compiled.items():
            rows.setdefault(name, []).append("; ".join("{} / {}".format(*usage(each)) for each in kernels.values()))
    print(f"Registers / bytes spilled, Triton {triton.__version__}. A kernel compiled twice has two entries.\n")
    print(f"| kernel | {' | '.join(build.replace(':', ', ') for build in builds)} |")
    print("| --- " * (1 + len(builds)) + "|")
    for name, cells in rows.items():
        print(f"| `{name}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
