"""Surprisal on held-out blocks, beside Roark's parser and an inside pass: the section `surprisal` of benchmark.py.

Each block is read from bare words by models of all other trees. Times are CPU time on one thread. dopgpu's model is
freshly loaded for each row, so its time includes the tables that the first call makes. Starting a process and loading
a model are left out for both. Exact rows are slow, and take a regular sample of the sentences.
"""

from __future__ import annotations

import argparse
import hashlib
import resource
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from timing.blocks import MAX_LENGTH
from timing.markdown_table import table

import dopgpu
from dopgpu.model import prefix_reader_of
from dopgpu.prefixes.measures import measured
from dopgpu.studies.splits import splits_of
from dopgpu.trees.sentence import as_sentence
from dopgpu.trees.tree import escape

EXACT_EVERY = 6
ROARK = "Roark's parser"
INSIDE = "exact inside pass"

Words = Sequence[list[str]]


class Roark:
    """The incremental top-down parser, in a folder with its `bin` and `data`. It is trained as its README says."""

    def __init__(self, folder: Path, trees: Sequence[dopgpu.Tree], cache: Path, scratch: Path) -> None:
        self.folder = folder
        self.scratch = scratch
        self.crashes = 0
        text = "".join(f"{tree}\n" for tree in trees)
        self.model = cache / f"roark-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
        if not self.model.exists():
            cache.mkdir(parents=True, exist_ok=True)
            (scratch / "roark.mrg").write_text(text, "utf-8")
            flags = ["-t0.05", "-p", "-s(SINV(S", "-m", folder / "data/tree.functs.sfile"]
            unfinished = self.model.with_suffix(".unfinished")
            subprocess.run([folder / "bin/tdptrain", *flags, "-F", unfinished, scratch / "roark.mrg"], check=True)
            unfinished.rename(self.model)

    def _run(self, sentences: Words) -> tuple[float, int]:
        """The seconds of one process, and how many sentences it finished."""
        source = self.scratch / "roark.txt"
        source.write_text("".join(" ".join(map(escape, words)) + "\n" for words in sentences), "utf-8")
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        run = subprocess.run([self.folder / "bin/tdparse", "-p", self.model, source], capture_output=True, check=False)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        took = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        return took, len(sentences) if run.returncode == 0 else run.stdout.count(b"(TOP")

    def seconds(self, sentences: Words) -> float:
        """A sentence on which it crashes is skipped."""
        start_up = sorted(self._run([])[0] for _ in range(3))[1]
        total = 0.0
        while sentences:
            took, finished = self._run(sentences)
            total += took - start_up
            self.crashes += finished < len(sentences)
            sentences = sentences[finished + 1 :]
        return total


def _with_entropy(model: dopgpu.Model, sentences: Words) -> object:
    """What `dopgpu surprisal` computes."""
    return list(measured(prefix_reader_of(model, None), map(as_sentence, sentences), entropy=True))


def _inside(model: dopgpu.Model, sentences: Words) -> object:
    return list(model.map(lambda posterior: posterior.log_partition.tolist(), sentences, prune=0))


# Each with its call, the step between its sentences, and the row that it is compared with.
ROWS: dict[str, tuple[Callable[[dopgpu.Model, Words], Any], int, str]] = {
    "default": (lambda model, sentences: model.surprisal(sentences), 1, ROARK),
    "default, with entropies": (_with_entropy, 1, ROARK),
    "exact": (lambda model, sentences: model.surprisal(sentences, prune=0), EXACT_EVERY, INSIDE),
    INSIDE: (_inside, EXACT_EVERY, ""),
}


def report(given: argparse.Namespace, trees: list[dopgpu.Tree], scratch: Path) -> None:
    small = dopgpu.train(dopgpu.demo_treebank(), unknown="classes")
    for call, _, _ in ROWS.values():  # which loads the kernels
        call(small, [["she", "slept", "."]])
    seconds: Counter[str] = Counter()
    counts: Counter[str] = Counter()
    crashes = 0
    errors = []
    for split in splits_of(trees, blocks=given.blocks, max_length=MAX_LENGTH, seed=0)[0]:
        sentences = [tree.leaves() for tree in split.test]
        dopgpu.train(split.train, unknown="classes").save(scratch / "classes.dop")
        if given.roark:
            roark = Roark(given.roark, split.train, given.cache or scratch, scratch)
            seconds[ROARK] += roark.seconds(sentences)
            counts[ROARK] += len(sentences)
            crashes += roark.crashes
        results = {}
        for name, (call, step, _) in ROWS.items():
            model = dopgpu.load(scratch / "classes.dop").to("cpu")
            start = time.process_time()
            results[name] = call(model, sentences[::step])
            seconds[name] += time.process_time() - start
            counts[name] += len(results[name])
        exact = torch.cat(results["exact"])
        errors.append((torch.cat(results["default"][::EXACT_EVERY]) - exact)[exact.isfinite()])

    each = {name: 1000 * took / counts[name] for name, took in seconds.items()}
    rivals = {name: rival for name, (_, _, rival) in ROWS.items() if rival in each}
    ratios = {name: f"{each[name] / each[rival]:.2f} x {rival}" for name, rival in rivals.items()}
    rows = [(name, counts[name], f"{took:.1f}", ratios.get(name, "")) for name, took in each.items()]
    table(("surprisal", "sentences", "ms a sentence", "time"), rows)
    error = torch.cat(errors)
    sizes = {
        "mean": error.mean(),
        "mean size": error.abs().mean(),
        "99th percentile of sizes": error.abs().quantile(0.99),
    }
    table(("default less exact", *sizes), [(f"{len(error):,} values, in bits", *(f"{x:.3f}" for x in sizes.values()))])
    if crashes:
        print(f"{ROARK} crashed on {crashes} sentences.\n")
