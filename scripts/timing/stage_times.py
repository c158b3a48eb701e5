"""Where a default parse spends its time: the section `stages` of benchmark.py."""

import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from timing.clocks import median_seconds, seconds
from timing.markdown_table import table

import dopgpu
from dopgpu.decoding.mpp import fixed_size
from dopgpu.grammar.backbone import backbone
from dopgpu.inference import lazy_trees, parsed_batch, tree_arrays
from dopgpu.kernels import batch, forest, numba_backend
from dopgpu.sampling import ancestral


def report(trained: dopgpu.Model, seen: list[dopgpu.Tree], tagged: list[Any], folder: Path, rounds: int) -> None:
    """The floor of a stage is the time to move its bytes once at the speed of a large copy on this machine."""
    spent: dict[str, float] = defaultdict(float)
    moved: dict[str, float] = defaultdict(float)
    grammar = trained._grammar
    active = []

    def terms(found: forest.Forest) -> int:
        return int(grammar.block_size[found.edge_rule].sum())

    def symbols_at_splits(sentences: batch.Batch) -> int:
        return sum(usable[one] * (len(one) ** 3 - len(one)) // 6 for one in sentences.sentences)

    usable = {}  # for each sentence, the number of phrasal symbols in its parses
    for exact in (trained.posterior([sentence], prune=0) for sentence in tagged):
        phrasal = grammar.derived(backbone).is_phrasal[exact._parsed.forest.items.symbol.unique()]
        usable[exact.sentences[0]] = int(phrasal.sum())
    watched = (
        ("words to leaves", batch.Batch, "of", None),
        ("forest pass", numba_backend, "prune", lambda _, sentences, *rest: 4 * symbols_at_splits(sentences)),
        ("building the forest", numba_backend, "pack", lambda _, __, rules, *rest: 80 * len(rules.rule)),
        ("rescoring", parsed_batch.ParsedBatch, "score", lambda _, p: 24 * terms(p.forest(2**34))),
        ("block inside", numba_backend, "inside", lambda found: 24 * terms(found)),
        (
            "sampling",
            ancestral.Ancestral,
            "keys",
            lambda s, who, a, b: 64 * (b - a) * int(2 * s.chart.forest.batch.length[who].sum()),
        ),
        ("counting trees", fixed_size, "rank_keys", lambda keys, _: 16 * keys.numel()),
        ("tracing the leaders", ancestral.Ancestral, "parses", None),
        ("listing their nodes", tree_arrays.TreeArrays, "read", None),
        ("printing trees", lazy_trees.TreeTable, "trees", None),
    )

    def watch(name: str, original: Callable[..., Any], count: Callable[..., int] | None) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            if active:
                return original(*arguments)
            active.append(name)
            start = time.process_time()
            result = original(*arguments)
            middle = time.process_time()
            moved[name] += count(*arguments) if count else 0
            spent[name] += middle - start
            spent["counting bytes"] += time.process_time() - middle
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
    originals = [(owner, attribute, vars(owner)[attribute]) for _, owner, attribute, _ in watched]
    for name, owner, attribute, count in watched:
        setattr(owner, attribute, watch(name, getattr(owner, attribute), count))
    total = sum(on_new_words() for _ in range(rounds))
    for original in originals:
        setattr(*original)
    total -= spent.pop("counting bytes")
    spent["the rest"] = total - sum(spent.values())
    source = torch.zeros(2**21)
    target = torch.zeros(2**21)
    rate = 2 * source.nbytes / median_seconds(lambda: target.copy_(source), 21)
    scale = 1000 / rounds / len(tagged)
    rows = [
        (name, f"{took * scale:.2f}", f"{took / total:.0%}", f"{moved[name] / rate * scale:.2f}" if moved[name] else "")
        for name, took in spent.items()
    ]
    table(("stage", "ms a sentence", "share", f"floor at {rate / 1e9:.1f} GB/s"), rows)
