"""The CPU time of parsing with span scores and of training steps, beside that of a plain parse. Prints Markdown.

    python scripts/timing/tensor_times.py --train wsj/train --dev wsj/dev [--baseline CHECKOUT]

Each checkout runs in a process of its own on one thread, and the checkouts take turns for several rounds. Each task
gets a freshly loaded model and one batch of training trees to warm up on, and is then timed on development trees with
their tags. The span scores are standard normal numbers that are drawn beforehand, so no network's time is included, and
pruning heeds them. A step is the loss and its backward pass, without an optimizer.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import torch

import dopgpu

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from timing.clocks import seconds
from timing.markdown_table import table
from timing.parser_process import ONE_THREAD

BATCH = 32
SENTENCES = 128
LONGEST = 40


def tasks(model: dopgpu.Model) -> dict[str, Callable[[list[dopgpu.Tree]], object]]:
    """Each takes one batch."""
    drawn = torch.randn(BATCH, LONGEST, LONGEST + 1, len(model.labels), generator=torch.Generator().manual_seed(0))
    module = model.module()

    def scorer(sentences: list[dopgpu.Sentence]) -> torch.Tensor:
        n = max(map(len, sentences))
        return drawn[: len(sentences), :n, : n + 1].requires_grad_()

    def by_scores(trees: list[dopgpu.Tree]) -> None:
        log_prob = model.posterior(trees, span_scores=scorer).log_prob(trees)
        log_prob[log_prob.isfinite()].mean().neg().backward()

    return {
        "a plain parse": model.parse,
        "a parse with span scores": lambda trees: model.parse(trees, span_scores=scorer),
        "a step with gradients by span scores": by_scores,
        "a step with gradients by weights": lambda trees: module.loss(trees).backward(),
        "a step with both": lambda trees: module.loss(trees, span_scores=scorer).backward(),
    }


def measure(folder: Path) -> dict[str, float]:
    """Milliseconds for a sentence, by task."""
    warnings.simplefilter("ignore", dopgpu.DopWarning)  # of trees that the model cannot give, or that pruning removed
    seen = dopgpu.read_treebank(folder / "seen.mrg")
    new = dopgpu.read_treebank(folder / "new.mrg")
    batches = [new[first : first + BATCH] for first in range(0, len(new), BATCH)]
    times = {}
    for name in tasks(dopgpu.load(folder / "m.dop")):
        run = tasks(dopgpu.load(folder / "m.dop"))[name]
        run(seen)
        times[name] = 1000 * seconds(lambda run=run: list(map(run, batches))) / len(new)
    return times


def report(train: str, dev: str, baseline: Path | None, rounds: int) -> None:
    def run(checkout: Path, *flags: str) -> bytes:
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout)}
        return subprocess.run([sys.executable, *flags], env=environment, stdout=subprocess.PIPE, check=True).stdout

    checkouts = [Path(__file__).resolve().parents[2], *([baseline] if baseline else [])]
    with tempfile.TemporaryDirectory() as folder:
        # Both use the older checkout's model file, which the newer one can read.
        run(checkouts[-1], "-P", "-m", "dopgpu", "train", train, "-o", f"{folder}/m.dop")
        for name, source, count in (("seen", train, BATCH), ("new", dev, SENTENCES)):
            trees = [tree for tree in dopgpu.read_treebank(source) if len(tree.leaves()) <= LONGEST][:count]
            Path(folder, f"{name}.mrg").write_text("".join(f"{tree}\n" for tree in trees), "utf-8")
        runs = [[json.loads(run(each, __file__, "--folder", folder)) for each in checkouts] for _ in range(rounds)]

    rows = []
    for task in runs[0][0]:
        row = [task, *(f"{statistics.median(each[task] for each in own):.1f}" for own in zip(*runs, strict=True))]
        if baseline:
            gains = [before[task] / now[task] for now, before in runs]
            row.append(f"{statistics.median(gains):.1f} ({min(gains):.1f} to {max(gains):.1f})")
        rows.append(row)
    table([f"in batches of {BATCH}", "ms a sentence", *(["the baseline's", "times as fast"] if baseline else [])], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", default="../shared/data/wsj/train")
    parser.add_argument("--dev", default="../shared/data/wsj/dev")
    parser.add_argument("--baseline", type=Path, help="a checkout of another commit, to measure in the same way")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)  # of the trees, for one checkout's process
    arguments = parser.parse_args()
    if arguments.folder is None:
        report(arguments.train, arguments.dev, arguments.baseline, arguments.rounds)
    else:
        print(json.dumps(measure(arguments.folder)))


if __name__ == "__main__":
    main()
