"""The cost of repeated runs, of the derivations of known trees, and of listing frequent fragments. Prints Markdown.

    python scripts/timing/study_times.py --train wsj/train --dev wsj/dev [--gum gum/train]

Times are CPU time on one thread, after a warm-up on other sentences, and the median of the rounds. Each round loads the
model afresh, so that no word has been looked up before.

- Runs: 1,000 runs of BKST on each of 20 development sentences of at most 40 words, spread evenly over their lengths,
  with gold tags. Beside them is one call of `sample` for each sentence, with as many samples as its runs took. Both get
  a posterior that is parsed already. The runs include proving the best parse and scoring their choices.
- Known trees: one derivation for each training tree, from the trees on. Beside it is parsing every tenth of the same
  sentences, from their words and with their tags.
- Fragments: the whole of a process that reads the treebank and lists them, by the wall clock.
"""

from __future__ import annotations

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch

import dopgpu
from dopgpu.arguments import MAX_SAMPLES

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from timing.clocks import seconds
from timing.markdown_table import table
from timing.parser_process import ONE_THREAD

RUNS = 1000
SENTENCES = 20
LONGEST = 40
LISTING = (
    "import dopgpu, sys; print(len(dopgpu.list_fragments(dopgpu.read_treebank(sys.argv[1]), max_depth=4, min_count=5)))"
)


def runs(path: Path, train: list[dopgpu.Tree], dev: list[dopgpu.Tree], rounds: int) -> None:
    by_length = sorted((tree for tree in dev if len(tree.leaves()) <= LONGEST), key=lambda tree: len(tree.leaves()))
    chosen = [by_length[(2 * part + 1) * len(by_length) // (2 * SENTENCES)] for part in range(SENTENCES)]

    def once(seed: int) -> tuple[float, float, int]:
        model = dopgpu.load(path)
        model.posterior(train[:2]).stopping_runs(runs=RUNS)
        posterior = model.posterior(chosen)
        started = time.process_time()
        totals = posterior.stopping_runs("bkst", runs=RUNS, seed=seed).samples.sum(1).tolist()
        took = time.process_time() - started
        apart = [(model.posterior([tree]), total) for tree, total in zip(chosen, totals, strict=True) if total]
        drawing = seconds(lambda: [one.sample(min(total, MAX_SAMPLES), seed=seed).parsed for one, total in apart])
        return took, drawing, sum(totals)

    took, drawing, total = map(statistics.median, zip(*map(once, range(rounds)), strict=True))
    table(
        (f"{RUNS:,} runs on each of {SENTENCES} sentences", "million samples", "s", "s to draw as many", "ratio"),
        [("BKST", f"{total / 1e6:.1f}", f"{took:.2f}", f"{drawing:.2f}", f"{took / drawing:.2f}")],
    )


def known_trees(path: Path, train: list[dopgpu.Tree], dev: list[dopgpu.Tree], rounds: int) -> None:
    def given(function: Callable[[dopgpu.Posterior], list]) -> Callable[[dopgpu.Model, list[dopgpu.Tree]], list]:
        return lambda model, trees: list(model.map(function, trees, given_trees=True))

    tasks = {
        "parsing every tenth, from words": lambda model, trees: model.parse([tree.leaves() for tree in trees[::10]]),
        "parsing every tenth, with tags": lambda model, trees: model.parse(trees[::10]),
        "`sample(1)` for each": given(lambda posterior: posterior.sample(1).parsed.tolist()),
        "`sample(1).derivations()` for each": given(lambda posterior: posterior.sample(1).derivations()),
    }

    def once(task: Callable[[dopgpu.Model, list[dopgpu.Tree]], list]) -> float:
        model = dopgpu.load(path)
        task(model, dev[:50])
        return seconds(lambda: task(model, train))

    turns = [list(map(once, tasks.values())) for _ in range(rounds)]
    medians = list(map(statistics.median, zip(*turns, strict=True)))
    table(
        (f"{len(train):,} training trees", "s", "times the first"),
        [(name, f"{took:.2f}", f"{took / medians[0]:.2f}") for name, took in zip(tasks, medians, strict=True)],
    )


def fragments(treebank: str) -> None:
    dopgpu.list_fragments(dopgpu.demo_treebank(), max_depth=2, min_count=5)  # compiles the kernel
    started = time.perf_counter()
    command = [sys.executable, "-c", LISTING, treebank]
    with subprocess.Popen(command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE) as process:
        count = int(process.stdout.read())
        _, _, usage = os.wait4(process.pid, 0)
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    row = ("/".join(Path(treebank).parts[-2:]), f"{count:,}", f"{time.perf_counter() - started:.1f}", f"{peak:,.0f}")
    table(("`list_fragments(max_depth=4, min_count=5)`", "fragments", "s", "peak MiB"), [row])


def report(train: str, dev: str, gum: str | None, rounds: int) -> None:
    fragments(gum or train)  # first, as a child's peak counts what its parent held
    treebanks = dopgpu.read_treebank(train), dopgpu.read_treebank(dev)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "m.dop")
        dopgpu.train(treebanks[0]).save(path)
        runs(path, *treebanks, rounds)
        known_trees(path, *treebanks, rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", default="../shared/data/wsj/train")
    parser.add_argument("--dev", default="../shared/data/wsj/dev")
    parser.add_argument("--gum", help="the treebank whose fragments are listed, instead of the training trees")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    report(arguments.train, arguments.dev, arguments.gum, arguments.rounds)


if __name__ == "__main__":
    main()
