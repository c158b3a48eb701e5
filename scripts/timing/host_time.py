"""The host's time for each sentence as a GPU run would pay it, measured without a GPU. Prints Markdown.

    python scripts/timing/host_time.py --train wsj/train --dev wsj/dev [--baseline CHECKOUT] [--tasks parse,mcp]

Each checkout runs in a process of its own. It runs whole commands, from lines of bare words to printed lines, on the
pretended GPU of mock_gpu.py, with a freshly loaded model that has parsed only a few training sentences. The host's time
is the process's CPU time, less what went into kernels and into operations on the device's tensors, plus a fixed charge
for launching each of those. The last training trees are held out, so that there is enough new text to fill batches.
The checkouts take turns for several rounds. A time is that of the median round, and a ratio the median of their ratios.
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import gc
import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path
from typing import Any
from unittest import mock

import dopgpu

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from timing.markdown_table import table

# By name: the command, and the step by which it goes through the sentences.
TASKS = {
    "parse": (["parse"], 1),
    "mcp": (["parse", "--objective", "mcp"], 1),
    "bkst": (["parse", "--mpp", "bkst"], 4),
    "sample": (["sample"], 4),
    "viterbi": (["parse", "--objective", "viterbi"], 4),
}
HELD_OUT = 800  # training trees
WARM_UP = 300  # training sentences: enough for the model to look up its commonest words once for all
MEMORY = 4 * 2**30  # a quarter of a T4's
OPERATION_SECONDS, LAUNCH_SECONDS = 10e-6, 50e-6  # assumed for dispatching and launching: torch's, and Triton's


def measure(folder: Path, task: str) -> dict[str, Any]:
    """Within `mock_gpu`, whose `Usage` this returns with the host's seconds."""
    import scipy.special  # noqa: F401  (start-up, which the warm-up may not reach)
    from mock_gpu import mock_gpu

    from dopgpu.cli import main as command_line

    (command, *flags), step = TASKS[task]
    lines = (folder / "new.txt").read_text("utf-8").splitlines(keepends=True)[::step]
    (folder / "input.txt").write_text("".join(lines), "utf-8")

    def run(name: str) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()) as said:
            try:
                command_line(
                    [command, str(folder / "m.dop"), str(folder / name), "--device", "cuda", "--threads", "1", *flags]
                )
            except SystemExit:
                sys.exit(said.getvalue())
        return printed.getvalue()

    with mock_gpu() as usage:
        model = dopgpu.load(folder / "m.dop").to("cuda", backend="triton", memory=MEMORY)
        with (
            mock.patch.object(dopgpu, "load", lambda *_, **__: model),
            mock.patch.object(model, "to", lambda **_: model),
        ):
            run("seen.txt")
            gc.collect()
            usage.__init__()
            began = time.process_time()
            printed = run("input.txt")
            seconds = time.process_time() - began - usage.device_seconds
    if command == "sample":  # as the last digits of log_z may differ
        printed = str([[(t["tree"], t["count"]) for t in json.loads(line)["trees"]] for line in printed.splitlines()])
    own = {"sentences": len(lines), "seconds": seconds, "checksum": zlib.crc32(printed.encode())}
    return dataclasses.asdict(usage) | {"waits": usage.waits} | own


def measure_checkout(checkout: Path, folder: Path, tasks: list[str]) -> dict[str, dict[str, Any]]:
    command = [sys.executable, __file__, "--folder", str(folder), "--tasks", ",".join(tasks)]
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    # Handing the pretended device's memory back to the system would count as the host's work. A GPU's is kept too.
    environment |= {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40), "MALLOC_ARENA_MAX": "1"}
    environment.pop("TRITON_INTERPRET", None)
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def write_texts(train: str, dev: str, folder: Path) -> None:
    trees = dopgpu.read_treebank(train)
    seen = trees[:-HELD_OUT]
    new = [*trees[-HELD_OUT:], *dopgpu.read_treebank(dev)]
    (folder / "train.mrg").write_text("".join(f"{tree}\n" for tree in seen), "utf-8")
    for name, some in (("seen", seen[:WARM_UP]), ("new", new)):
        sentences = (words for tree in some if len(words := tree.leaves()) <= 40)
        (folder / f"{name}.txt").write_text("".join(" ".join(words) + "\n" for words in sentences), "utf-8")


def report(train: str, dev: str, baseline: Path | None, tasks: list[str], rounds: int) -> None:
    checkouts = {"now": Path(__file__).parents[2]} | ({"baseline": baseline} if baseline else {})
    with tempfile.TemporaryDirectory() as folder:
        write_texts(train, dev, Path(folder))
        runs = [
            {name: measure_checkout(path, Path(folder), tasks) for name, path in checkouts.items()}
            for _ in range(rounds)
        ]

    def milliseconds(usage: dict[str, Any]) -> tuple[float, float]:
        charged = usage["operations"] * OPERATION_SECONDS + usage["launches"] * LAUNCH_SECONDS
        return 1000 * (usage["seconds"] + charged) / usage["sentences"], 1000 * charged / usage["sentences"]

    header = ["task", "sentences", "batches", "host's ms a sentence", "of it for launching"]
    header += ["waits a batch", "Triton's launches", "torch's", *(["against the baseline"] if baseline else [])]
    rows = []
    for task in tasks:
        for name in checkouts:
            usage = sorted((run[name][task] for run in runs), key=milliseconds)[rounds // 2]
            comparison = [""] if baseline else []
            if baseline and name == "now":
                ratios = [milliseconds(run["baseline"][task])[0] / milliseconds(run[name][task])[0] for run in runs]
                same = runs[0]["baseline"][task]["checksum"] == usage["checksum"]
                ratio = f"{statistics.median(ratios):.1f} times less ({min(ratios):.1f} to {max(ratios):.1f})"
                comparison = [f"{ratio}, {'the same' if same else 'other'} output"]
            times = (f"{each:.3f}" for each in milliseconds(usage))
            counts = (f"{usage[kind] / usage['batches']:,.0f}" for kind in ("waits", "launches", "operations"))
            label = task if name == "now" else f"{task}, {name}"
            rows.append([label, usage["sentences"], usage["batches"], *times, *counts, *comparison])
    table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", default="../shared/data/wsj/train")
    parser.add_argument("--dev", default="../shared/data/wsj/dev")
    parser.add_argument("--baseline", type=Path, help="a checkout of another commit, to measure in the same way")
    parser.add_argument("--tasks", default=",".join(TASKS), help="of: %(default)s")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)  # of the texts, for one checkout's process
    arguments = parser.parse_args()
    tasks = arguments.tasks.split(",")
    if unknown := set(tasks) - set(TASKS):
        parser.error(f"there is no task {unknown.pop()}")
    if arguments.folder is None:
        report(arguments.train, arguments.dev, arguments.baseline, tasks, arguments.rounds)
        return
    dopgpu.train(dopgpu.read_treebank(arguments.folder / "train.mrg")).save(arguments.folder / "m.dop")
    gc.set_threshold(200_000, 20, 20)  # as the command line does
    print(json.dumps({task: measure(arguments.folder, task) for task in tasks}))


if __name__ == "__main__":
    main()
