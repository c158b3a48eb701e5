"""Where a default parse spends its time: the section `stages` of benchmark.py."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

from timing.clocks import seconds
from timing.markdown_table import table

import dopgpu
from dopgpu.decoding.mpp import fixed_size
from dopgpu.inference import lazy_trees, parsed_batch, tree_arrays
from dopgpu.kernels import batch, numba_backend
from dopgpu.sampling import ancestral

# Each with the function that does it. What one stage calls of another counts as the first's.
STAGES = (
    ("words to leaves", batch.Batch, "of"),
    ("forest pass", numba_backend, "prune"),
    ("building the forest", numba_backend, "pack"),
    ("block inside", numba_backend, "inside"),
    ("sampling", ancestral.Ancestral, "keys"),
    ("counting trees", fixed_size, "rank_keys"),
    ("tracing the leaders", ancestral.Ancestral, "parses"),
    ("rescoring", parsed_batch.ParsedBatch, "score"),
    ("listing their nodes", tree_arrays.TreeArrays, "read"),
    ("printing trees", lazy_trees.TreeTable, "trees"),
)


def report(trained: dopgpu.Model, seen: list[dopgpu.Tree], tagged: list[Any], folder: Path, rounds: int) -> None:
    spent: dict[str, float] = defaultdict(float)
    active = []

    def watch(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **options: Any) -> Any:
            if active:
                return original(*arguments, **options)
            active.append(name)
            start = time.process_time()
            result = original(*arguments, **options)
            spent[name] += time.process_time() - start
            active.pop()
            return result

        return timed

    def on_new_words() -> float:
        active.append("warming up")
        model = dopgpu.load(folder / "m.dop")
        model.parse(seen)
        active.pop()
        return seconds(lambda: list(map(str, model.parse(tagged))))

    trained.save(folder / "m.dop")
    with ExitStack() as stack:
        for name, owner, attribute in STAGES:
            stack.enter_context(mock.patch.object(owner, attribute, watch(name, getattr(owner, attribute))))
        total = sum(on_new_words() for _ in range(rounds))
    spent["the rest"] = total - sum(spent.values())
    scale = 1000 / rounds / len(tagged)
    rows = [(name, f"{took * scale:.2f}", f"{took / total:.0%}") for name, took in spent.items()]
    table(("stage", "ms a sentence", "share"), rows)
