"""Compile every Triton kernel for named GPUs, without needing one, and print the registers of each. It needs g++."""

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

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from ptxrun.cases import run_cases


class Usage(NamedTuple):
    registers: int  # of each thread
    spills: int  # bytes of each thread's stack, which holds only what its registers cannot


def usage(kernel: Any) -> Usage:
    """From the binary that a GPU would load, as read by the `cuobjdump` that comes with Triton."""
    cuobjdump = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as binary:
        Path(binary.name).write_bytes(kernel.asm["cubin"])
        report = subprocess.check_output([cuobjdump, "--dump-resource-usage", binary.name], text=True)
    registers, stack = re.findall(r"REG:(\d+) STACK:(\d+)", report)[0]
    return Usage(int(registers), int(stack))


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
        gpu = run_cases(int(match[1]), getattr(torch, match[2]))
        for name, kernels in gpu.compiled.items():
            rows.setdefault(name, []).append("; ".join("{} / {}".format(*usage(each)) for each in kernels.values()))
    print(f"Registers / bytes spilled, Triton {triton.__version__}. A kernel compiled twice has two entries.\n")
    print(f"| kernel | {' | '.join(build.replace(':', ', ') for build in builds)} |")
    print("| --- " * (1 + len(builds)) + "|")
    for name, cells in rows.items():
        print(f"| `{name}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
