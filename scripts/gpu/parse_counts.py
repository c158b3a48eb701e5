"""Parse with the compiled GPU kernels in the emulator, compare with the CPU's trees, and print a sentence's work.

It needs g++ and no GPU. The sentences are those of the treebank with at most 40 words, at even steps of their length.
The exit status is 1 if a tree differs.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dopgpu
from dopgpu.kernels import segments, selection

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from ptxrun import COUNTS, emulated

# From published figures: warp instructions, float64 warp instructions and 32-byte L1 sectors a second.
GPUS = {
    "A100": (108 * 4 * 1.41e9, 108 * 1.41e9, 108 * 4 * 1.41e9),
    "RTX 4090": (128 * 4 * 2.52e9, 128 * 2.52e9 / 16, 128 * 4 * 2.52e9),
    "T4": (40 * 4 * 1.59e9, 40 * 1.59e9 / 16, 40 * 2 * 1.59e9),
}

_SECTOR = 32
_GATHERS = {"index", "index_select", "gather", "searchsorted"}
_SCATTERS = {"scatter_", "scatter_add_", "scatter_reduce_", "index_put_", "index_add_", "index_fill_"}


class TorchWork(TorchDispatchMode):
    """Counts the torch operations that touch data, the elements of their largest tensors, and sectors of memory.

    An operation is taken to read or write each of its tensors once, and a whole sector for each element that it
    gathers, scatters or searches for. A sort or a search in fact makes several passes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = operation(*arguments, **options or {})
        name = operation.overloadpacket.__name__
        tensors = [each for each in tree_leaves((arguments, result)) if isinstance(each, torch.Tensor)]
        if operation.is_view or "empty" in name or not tensors:
            return result
        if name.startswith("new_") or name.endswith("_like"):
            tensors = tensors[1:]  # the first only lends its type
        elif name in _GATHERS | _SCATTERS:
            tensors = tensors[1:] if name in _GATHERS else tensors[1:-1]
        elements = max(each.numel() for each in tensors)
        sectors = sum(each.nbytes for each in tensors) // _SECTOR + elements * (name in _GATHERS | _SCATTERS)
        self.counts.update(operations=1, elements=elements, sectors=sectors)
        return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("treebank")
    parser.add_argument("--sentences", type=int, default=24)
    parser.add_argument("--capability", type=int, default=80, help="of the GPU: 75 for a T4, 80 for an A100")
    parser.add_argument("--objective", default="mpp")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--races", action="store_true", help="check for races, which takes twice as long")
    parser.add_argument("--untagged", action="store_true", help="parse the words without the treebank's tags")
    arguments = parser.parse_args()

    torch.set_num_threads(1)
    short = (tree for tree in dopgpu.read_treebank(arguments.treebank) if len(tree.leaves()) <= 40)
    trees = sorted(short, key=lambda tree: len(tree.leaves()))
    count = arguments.sentences
    trees = [trees[int((at + 0.5) * len(trees) / count)] for at in range(count)]
    sentences: list[Any] = [tree.leaves() for tree in trees] if arguments.untagged else trees
    model = dopgpu.load(arguments.model)
    expected = list(model.results(sentences, objective=arguments.objective))

    with mock.patch.object(selection, "is_interpreted", lambda: True):  # so that the kernels are given CPU tensors
        model = model.to(backend="triton", dtype=torch.float32 if arguments.float32 else torch.float64)
    mock.patch.object(segments, "is_on_host", lambda _: False).start()  # or a CPU's short cuts would hide torch's work
    with emulated(arguments.capability, races=False):
        model.parse(sentences[:1], objective=arguments.objective)  # derives the grammar's tables, which is done once
    with emulated(arguments.capability, races=arguments.races) as gpu, TorchWork() as work:
        found = list(model.results(sentences, objective=arguments.objective))

    total: Counter[str] = sum(gpu.counts.values(), Counter())
    print(
        f"Triton {triton.__version__}, sm_{arguments.capability}. The longest warps are those of each launch, summed.\n"
    )
    print("| thousands a sentence |", " | ".join(COUNTS[:-1]), "| launches | longest warps, thousands in all |")
    print("| --- " * (len(COUNTS) + 2) + "|")
    for name, counts in [*gpu.counts.items(), ("all", total)]:
        cells = " | ".join(f"{counts[key] / count / 1000:,.1f}" for key in COUNTS[:-1])
        print(f"| {name} | {cells} | {counts['launches']} | {counts['longest_warp'] / 1000:,.0f} |")
    print(f"\nThe longest warps take {total['longest_warp'] / 1e6:.2f} million instructions in a row.")
    elements, sectors = (work.counts[key] / count / 1000 for key in ("elements", "sectors"))
    print(
        f"{work.counts['operations']} torch operations besides, on {elements:,.1f} thousand elements "
        f"and {sectors:,.1f} thousand sectors a sentence."
    )
    for name, rates in GPUS.items():
        seconds = max(
            total[key] / rate for key, rate in zip(("instructions", "doubles", "sectors"), rates, strict=True)
        )
        print(f"{name}: at its peak rates, this work takes {seconds / count * 1e6:.0f} microseconds a sentence.")
    same = sum(a.tree == b.tree for a, b in zip(expected, found, strict=True))
    error = max(abs(a.log_z - b.log_z) for a, b in zip(expected, found, strict=True))
    print(f"{same} of {count} trees are the CPU's; log_z differs by at most {error:.1e}.")
    sys.exit(same != count)


if __name__ == "__main__":
    main()
