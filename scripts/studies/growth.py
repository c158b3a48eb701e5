"""Plot time and memory against sentence length, samples and treebank size, and print the figures as Markdown.

    python scripts/studies/growth.py --train wsj/train --dev wsj/dev -o docs/images/growth.png

Each point is the CPU time of a process of its own, warm, on one thread, and its peak memory, torch included.
Long sentences are dev sentences joined by "and". Large treebanks are the real one, and then copies of its trees in
which phrases are swapped for phrases of the same label from other trees, until enough distinct trees are made.
"""

from __future__ import annotations

import argparse
import json
import math
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import dopgpu
from dopgpu import Tree

LENGTHS = (10, 20, 40, 70, 100, 250)
SAMPLES = (100, 1000, 10_000, 100_000, 1_000_000)
TREES = (400, 1300, 4000, 13_000, 40_000)
SWAP_CHANCE = 0.15  # for each phrase, from the top down


def enlarged(trees: list[Tree], size: int) -> list[Tree]:
    generator = random.Random(0)
    phrases = defaultdict(list)
    for node in (node for tree in trees for node in tree.subtrees()):
        phrases[node.label, len(node.leaves()).bit_length()].append(node)

    def varied(node: Tree | str) -> Tree | str:
        if isinstance(node, str) or isinstance(node.children[0], str):
            return node
        if generator.random() < SWAP_CHANCE:  # for one of about its length, so that sentences stay as long
            node = generator.choice(phrases[node.label, len(node.leaves()).bit_length()])
        return Tree(node.label, tuple(map(varied, node.children)))

    made = {str(tree): tree for tree in trees[:size]}
    while len(made) < size:
        tree = varied(generator.choice(trees))
        made[str(tree)] = tree
    return list(made.values())


def of_length(dev: list[Tree], length: int, count: int) -> list[list[str]]:
    """Sentences within a tenth of `length`: real ones if there are enough, else joined ones."""
    real = [words for words in map(Tree.leaves, dev) if abs(len(words) - length) <= length // 10]
    if len(real) >= count:
        return real[:count]
    generator = random.Random(length)
    clauses = [t.leaves()[:-1] for t in dev if t.leaves()[-1] == "."]
    found = []
    while len(found) < count:
        words = generator.choice(clauses)
        while len(words) < length - 1:
            words = [*words, ",", "and", *generator.choice(clauses)]
        if len(words) + 1 <= length + length // 50:
            found.append([*words, "."])
    return found


def peak_megabytes() -> float:
    """Linux's own count if there is one, as that of `getrusage` includes the parent process."""
    status = Path("/proc/self/status")
    if status.exists():
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(job: dict) -> None:
    import torch

    torch.set_num_threads(1)
    start = time.process_time()
    if "treebank" in job:
        dopgpu.train(dopgpu.read_treebank(job["treebank"])).save(job["model"])
        took = time.process_time() - start
    else:
        model = dopgpu.load(job["model"])
        sentences = job["sentences"]
        model.parse(sentences, samples=min(job["samples"], 100_000))
        start = time.process_time()
        statuses = {result.status for result in model.results(sentences, samples=job["samples"])}
        took = (time.process_time() - start) / len(sentences)
        if "too-long" in statuses:
            sys.exit("a sentence did not fit in the memory budget")
    print(json.dumps([took, peak_megabytes()]))


def in_own_process(**job: object) -> list[float]:
    command = [sys.executable, __file__, "--measure"]
    return json.loads(
        subprocess.run(command, input=json.dumps(job), text=True, stdout=subprocess.PIPE, check=True).stdout
    )


def plot(series: dict[str, dict[int, list[float]]], path: str) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, len(series), figsize=(3.2 * len(series), 5), sharex="col", layout="constrained")
    for (name, points), (top, bottom) in zip(series.items(), axes.T, strict=True):
        top.loglog(list(points), [seconds for seconds, _ in points.values()], "o-")
        bottom.semilogx(list(points), [megabytes for _, megabytes in points.values()], "o-", color="C1")
        top.set_title(name.partition(": ")[0])
        bottom.set(xlabel=name.partition(": ")[2], ylim=(0, 1.1 * bottom.get_ylim()[1]))
        top.grid(alpha=0.3)
        bottom.grid(alpha=0.3)
    axes[0, 0].set_ylabel("CPU seconds")
    axes[1, 0].set_ylabel("peak MiB")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", default="../shared/data/wsj/train")
    parser.add_argument("--dev", default="../shared/data/wsj/dev")
    parser.add_argument("-o", "--output", default="growth.png")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(json.load(sys.stdin))
        return
    train = dopgpu.read_treebank(arguments.train)
    dev = dopgpu.read_treebank(arguments.dev)
    typical = of_length(dev, 22, 24)
    with tempfile.TemporaryDirectory() as folder:
        model = f"{folder}/m.dop"
        treebank = Path(folder, "trees.mrg")
        dopgpu.train(train).save(model)
        by_length = {
            n: in_own_process(model=model, sentences=of_length(dev, n, max(2, 300 // n)), samples=1000) for n in LENGTHS
        }
        by_samples = {n: in_own_process(model=model, sentences=typical[:6], samples=n) for n in SAMPLES}
        training = {}
        parsing = {}
        largest = enlarged(train, max(TREES))
        for n in TREES:
            treebank.write_text("".join(f"{tree}\n" for tree in largest[:n]), "utf-8")
            training[n] = in_own_process(treebank=str(treebank), model=model)
            parsing[n] = in_own_process(model=model, sentences=typical, samples=1000)
    series = {
        "Parsing, by sentence length: words in the sentence": by_length,
        "Parsing, by samples: samples for a 22-word sentence": by_samples,
        "Training, by treebank size: training trees": training,
        "Parsing, by treebank size: training trees": parsing,
    }
    print("| task | from | to | slope of log time at the end |\n| --- | --- | --- | --- |")
    for name, points in series.items():
        sizes = list(points)
        ends = (f"{n:,}: {points[n][0]:.3g} s, {points[n][1]:,.0f} MiB" for n in (sizes[0], sizes[-1]))
        slope = math.log(points[sizes[-1]][0] / points[sizes[-2]][0], sizes[-1] / sizes[-2])
        print(f"| {name.partition(': ')[0]} | {' | '.join(ends)} | {slope:.1f} |")
    plot(series, arguments.output)


if __name__ == "__main__":
    main()
