"""Count what a low-rank PCFG's forward and backward pass asks of a GPU, with its kernels run in the emulator.

It needs g++ and no GPU. The cases are the benchmark's. The exit status is 1 if a result differs from the CPU's.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton

from dopgpu.kernels import segments, selection

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "scripts")]

from gpu.parse_counts import TorchWork  # noqa: E402
from ptxrun import emulated  # noqa: E402
from timing import low_rank  # noqa: E402
from timing.markdown_table import table  # noqa: E402


class Products(TorchWork):
    """Also counts the matrix products and their multiplications."""

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = operation.overloadpacket.__name__
        if name in ("baddbmm_", "bmm", "matmul"):
            first, second = arguments[-2:]
            self.counts.update(products=1, multiplications=first.numel() * second.shape[-1])
        return super().__torch_dispatch__(operation, types, arguments, options)


def counts(case: low_rank.Case, capability: int) -> dict[str, str]:
    run = low_rank.ours(case, 0)
    expected = run()
    # Where it believes that the kernels are interpreted, dopgpu gives them CPU tensors.
    interpreted = mock.patch.object(selection, "is_interpreted", lambda: True)
    with (
        emulated(capability, races=False) as gpu,
        interpreted,
        mock.patch.object(segments, "is_on_host", lambda _: False),
    ):
        low_rank.ours(low_rank.TINY, 0)()  # takes the first check out of the counts
        gpu.counts.clear()
        with Products() as work:
            found = run()
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)
    kernels = gpu.counts["split_inside"] + gpu.counts["split_outside"]
    return {
        "launches of the fused kernels": f"{kernels['launches']}",
        "their warp instructions, millions": f"{kernels['instructions'] / 1e6:.1f}",
        "their sectors of 32 bytes, millions": f"{kernels['sectors'] / 1e6:.1f}",
        "their atomic operations": f"{kernels['atomics']}",
        "matrix products": f"{work.counts['products']}",
        "their multiplications, millions": f"{work.counts['multiplications'] / 1e6:,.0f}",
        "other tensor operations": f"{work.counts['operations'] - work.counts['products']}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", type=int, default=[20, 40], help="lengths of sentences (default 20 40)")
    parser.add_argument("--capability", type=int, default=80, help="of the GPU: 75 for a T4, 80 for an A100")
    arguments = parser.parse_args()
    columns = [counts(low_rank.Case(words), arguments.capability) for words in arguments.words]
    print(f"Triton {triton.__version__}, sm_{arguments.capability}, float32\n")
    header = [f"{low_rank.SENTENCES} sentences", *(f"{words} words" for words in arguments.words)]
    table(header, [[name, *(column[name] for column in columns)] for name in columns[0]])


if __name__ == "__main__":
    main()
