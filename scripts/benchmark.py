"""Time dopgpu beside disco-dop, the Berkeley parser, torch-struct and NLTK in one run, and print Markdown.

    python scripts/benchmark.py PEER_PYTHON --train wsj/train --dev wsj/dev [--baseline CHECKOUT] [--only speed,host]

PEER_PYTHON is an interpreter that has disco-dop; without it the ratios to disco-dop are left out. CHECKOUT is another
checkout of dopgpu, such as the one before your change.

Kernels are compiled before any timing. Each round times every system once, so that drift of the machine hits them
alike. The section `speed` shows totals over held-out blocks (see timing/blocks.py), and the others the median round. A
parser runs in a process of its own and gets each sentence once: they are dealt out over the rounds.

The host of a virtual machine can take its cores away for a while. So work on one thread is timed as CPU time, on both
sides. Threads and start-up need the wall clock, and are run again if the host took too much.
"""

from __future__ import annotations

import argparse
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path

import torch
from timing import blocks, host_time, low_rank, stage_times, study_times, surprisal_times, tensor_times
from timing.clocks import median_seconds, seconds, wall_seconds
from timing.markdown_table import table
from timing.parser_process import Parser

import dopgpu

SECTIONS = (
    "speed,others,objectives,host,threads,stages,sampling,studies,tensors,dense,low_rank,surprisal,"
    "training,startup,compiling"
)


class Benchmark:
    def __init__(self, arguments: argparse.Namespace, folder: Path) -> None:
        self.arguments = arguments
        self.folder = folder
        self.rounds = arguments.rounds
        self.train = dopgpu.read_treebank(arguments.train)
        self.dev = [tree for tree in dopgpu.read_treebank(arguments.dev) if len(tree.leaves()) <= 40]
        self.words = [tree.leaves() for tree in self.dev]
        self.tagged = [list(zip(tree.leaves(), tree.tags(), strict=True)) for tree in self.dev]
        self.by_length = sorted(range(len(self.dev)), key=lambda index: len(self.words[index]))
        for name, trees in (("train", self.train), ("dev", self.dev)):
            (folder / f"{name}.mrg").write_text("".join(f"{tree}\n" for tree in trees), "utf-8")

    @cached_property
    def model(self) -> dopgpu.Model:
        return dopgpu.train(self.train)

    def spread(self, count: int) -> list[int]:
        """Sentences of all lengths, evenly."""
        return [self.by_length[(2 * part + 1) * len(self.dev) // (2 * count)] for part in range(count)]

    def share(self, indexes: Sequence[int], turn: int) -> list[int]:
        """Dealt out by length, back and forth, so that all rounds have about the same work."""
        order = [*range(self.rounds), *reversed(range(self.rounds))]
        return [index for place, index in enumerate(indexes) if order[place % len(order)] == turn]

    def ours(self, *flags: str) -> Parser:
        own = [*flags, "--model", self.folder / "default.dop"]
        return Parser(sys.executable, "timed_parser.py", own, self.folder, PYTHONPATH=str(Path(__file__).parents[1]))

    def theirs(self, system: str) -> Parser | None:
        flags = ["--system", system, "--cache", self.arguments.cache or self.folder]
        return self.arguments.peer and Parser(self.arguments.peer, "peer_discodop.py", flags, self.folder)

    def race(
        self, indexes: Sequence[int], systems: dict[str, tuple[Parser | None, str | None]], *, slower: bool = False
    ) -> None:
        """`systems` come with the row that each is compared with: by speed, or by time if they are the `slower`."""
        parsers = {name: parser for name, (parser, _) in systems.items() if parser}
        times: dict[str, list[float]] = defaultdict(list)
        trees: dict[str, dict[int, str]] = defaultdict(dict)
        for part in filter(None, (self.share(indexes, turn) for turn in range(self.rounds))):
            for name, parser in parsers.items():
                took, lines = parser.parse(part)
                trees[name].update(zip(part, lines, strict=False))
                times[name].append(1000 * took / len(part))
                print(f"{name}: {times[name][-1]:.1f} ms", file=sys.stderr)
        rows = []
        for name, parser in parsers.items():
            parser.close()
            f1 = ratio = ""
            if trees[name]:
                with warnings.catch_warnings(action="ignore"):
                    f1 = f"{dopgpu.evalb([self.dev[i] for i in trees[name]], trees[name].values()).f1:.1f}"
            if (rival := systems[name][1]) in parsers:
                speed = statistics.median(other / own for other, own in zip(times[rival], times[name], strict=True))
                ratio = f"{1 / speed if slower else speed:.3g} x {rival}"
            spread = f"{min(times[name]):,.1f} to {max(times[name]):,.1f}"
            rows.append((name, len(indexes), f1, f"{statistics.median(times[name]):,.1f}", spread, ratio))
        table(("system", "sentences", "F1", "ms a sentence", "range", "time" if slower else "speed"), rows)

    def speed(self) -> None:
        blocks.report(self.arguments, self.train + dopgpu.read_treebank(self.arguments.dev), self.folder)

    def others(self) -> None:
        """What is too slow for the blocks."""
        tags = "dopgpu mpp, gold tags"
        words = "Double-DOP, words"
        systems = {
            tags: (self.ours(), None),
            "the same, torch back end": (self.ours("--backend=torch"), tags),
            "dopgpu exact inside, gold tags": (self.ours("--exact-inside", "--alone"), tags),
            words: (self.theirs("double-dop-words"), None),
            "dopgpu mpp, words": (self.ours("--words"), words),
        }
        self.race(self.by_length, systems)
        if reduction := self.theirs("reduction"):
            systems = {"disco-dop's reduction": (reduction, None), "dopgpu mpp": (self.ours(), "disco-dop's reduction")}
            self.race(self.spread(self.arguments.reduction_sentences), systems)

    def objectives(self) -> None:
        flags = {name: f"--objective={name}" for name in ("mcp", "viterbi", "mbr", "shortest", "sl-dop", "mpd")}
        flags |= {name: f"--mpp={name}" for name in ("bkst", "certify")}
        others = {name: (self.ours(flag), "mpp") for name, flag in flags.items()}
        others["mpp, each sentence in a call"] = (self.ours("--alone"), "mpp")
        self.race(self.by_length, {"mpp": (self.ours(), None), **others}, slower=True)

    def host(self) -> None:
        given = self.arguments
        host_time.report(given.train, given.dev, given.baseline, list(host_time.TASKS), self.rounds)

    def threads(self) -> None:
        """The machine's speed can change by half within seconds, so this takes many pairs of runs, back to back."""

        def timed(threads: int) -> tuple[float, float]:
            torch.set_num_threads(threads)
            took, share = wall_seconds(lambda: list(map(str, self.model.parse(self.tagged))), attempts=3)
            torch.set_num_threads(1)
            return 1000 * took / len(self.tagged), share

        _, *pairs = ((*timed(1), *timed(2)) for _ in range(20 * self.rounds + 1))
        one, _, two, stolen = zip(*pairs, strict=True)
        columns = {
            "ms a sentence on one thread": one,
            "ms a sentence on two": two,
            "speed-up within a pair": [alone / together for alone, together in zip(one, two, strict=True)],
            "% of two threads' time that the host took": [100 * share for share in stolen],
        }
        table(
            (f"{len(pairs)} pairs of runs", "lower quartile", "median", "upper quartile"),
            [(name, *(f"{cut:.2f}" for cut in statistics.quantiles(values))) for name, values in columns.items()],
        )

    def stages(self) -> None:
        stage_times.report(self.model, self.train[:8], self.tagged, self.folder, self.rounds)

    def sampling(self, count: int = 100_000) -> None:
        """Each call gets fresh samples, so that it pays for all that it needs."""
        posteriors = [self.model.posterior([self.tagged[index]]) for index in self.spread(26)]
        calls = {
            "`sample`, and counting the trees": lambda drawn: drawn.estimates(top=1),
            "`sample` and `span_counts`": lambda drawn: drawn.span_counts(),
            "`sample` and `log_probs`": lambda drawn: drawn.log_probs(),
        }
        rows = []
        for name, call in calls.items():
            took = median_seconds(lambda call=call: [call(one.sample(count)) for one in posteriors], self.rounds)
            rows.append((name, f"{count * len(posteriors) / took / 1e6:.1f}"))
        table((f"{len(posteriors)} sentences, {count:,} samples each", "million samples a second"), rows)

    def studies(self) -> None:
        given = self.arguments
        study_times.report(given.train, given.dev, given.gum, min(3, self.rounds))

    def tensors(self) -> None:
        given = self.arguments
        tensor_times.report(given.train, given.dev, given.baseline, self.rounds)

    def dense(self) -> None:
        import nltk
        import torch_struct

        generator = torch.Generator().manual_seed(0)
        terms, rules, roots = (
            torch.randn(shape, generator=generator).log_softmax(-1)
            for shape in ((1, 20, 60), (1, 30, 90 * 90), (1, 30))
        )
        potentials = (terms, rules.view(1, 30, 90, 90), roots)
        rows = []
        with warnings.catch_warnings(action="ignore"):
            for name, theirs, ours in (
                (
                    "partition",
                    lambda: torch_struct.SentCFG(potentials).partition,
                    lambda: dopgpu.from_dense(*potentials).log_partition,
                ),
                (
                    "marginals",
                    lambda: torch_struct.SentCFG(potentials).marginals,
                    lambda: dopgpu.from_dense(*potentials).marginals,
                ),
            ):
                rows.append(
                    (f"dense PCFG, {name}", "torch-struct", *(median_seconds(run, 11) for run in (theirs, ours)))
                )

        pcfg = dopgpu.to_nltk(
            dopgpu.train([_tags_as_words(tree) for tree in self.train], estimator="pcfg", unknown="none")
        )
        short = [tree.tags() for tree in self.dev if 8 <= len(tree.leaves()) <= 10][:3]
        parser = nltk.ViterbiParser(pcfg, max_time=None)
        model = dopgpu.from_nltk(pcfg)
        theirs = seconds(lambda: [list(parser.parse(tags)) for tags in short]) / len(short)
        ours = median_seconds(lambda: model.parse(short, objective="viterbi", prune=0), self.rounds) / len(short)
        rows.append(("treebank PCFG, exact Viterbi, 8 to 10 tags", "NLTK", theirs, ours))
        table(
            ("task", "peer", "its ms", "dopgpu's ms", "ratio"),
            [(task, peer, f"{1000 * a:,.1f}", f"{1000 * b:.1f}", f"{a / b:.0f}") for task, peer, a, b in rows],
        )

    def low_rank(self) -> None:
        low_rank.report(self.arguments.tn_pcfg, self.rounds)

    def surprisal(self) -> None:
        surprisal_times.report(self.arguments, self.train + dopgpu.read_treebank(self.arguments.dev), self.folder)

    def commands(self, *commands: Sequence[object], rounds: int, attempts: int = 1, text: str = "") -> list[float]:
        """The median seconds of Python with each list of arguments. They take turns, after one that is not counted."""

        def once(arguments: Sequence[object]) -> float:
            command = [sys.executable, *map(str, arguments)]
            run = partial(subprocess.run, command, input=text, text=True, capture_output=True, check=True)
            return wall_seconds(run, attempts)[0]

        _, *turns = (list(map(once, commands)) for _ in range(rounds + 1))
        return list(map(statistics.median, zip(*turns, strict=True)))

    def training(self) -> None:
        treebanks = [path for path in (self.arguments.train, self.arguments.gum) if path]
        commands = (("-m", "dopgpu", "train", path, "-o", self.folder / "m.dop") for path in treebanks)
        took = self.commands(*commands, rounds=min(3, self.rounds))
        table(
            ("`dopgpu train`, whole command", "s"),
            [("/".join(Path(p).parts[-2:]), f"{t:.1f}") for p, t in zip(treebanks, took, strict=True)],
        )

    def startup(self) -> None:
        self.model.save(self.folder / "m.dop")
        sentence = " ".join(self.words[self.spread(1)[0]])
        commands = {
            "`dopgpu --help`": ("-m", "dopgpu", "--help"),
            "`import torch`": ("-c", "import torch"),
            "`dopgpu parse`, one sentence": ("-m", "dopgpu", "parse", self.folder / "m.dop"),
        }
        took = self.commands(*commands.values(), rounds=self.rounds, attempts=2, text=sentence)
        table(("command", "s"), [(name, f"{each:.2f}") for name, each in zip(commands, took, strict=True)])

    def compiling(self) -> None:
        """Each round starts with no compiled kernel, and its commands add to its cache."""
        checkouts = {"this checkout": Path(__file__).resolve().parents[1], "baseline": self.arguments.baseline}
        text = "".join(" ".join(self.words[index]) + "\n" for index in self.spread(8))
        commands = (["demo"], ["train", self.folder / "train.mrg", "-o", "m.dop"], ["parse", "m.dop"])

        def once(checkout: Path) -> list[float]:
            with tempfile.TemporaryDirectory() as new:
                env = os.environ | {"PYTHONPATH": str(checkout.resolve()), "NUMBA_CACHE_DIR": new}
                run = partial(subprocess.run, input=text, text=True, capture_output=True, check=True, env=env, cwd=new)
                return [wall_seconds(partial(run, [sys.executable, "-m", "dopgpu", *each]), 1)[0] for each in commands]

        turns = [{name: once(path) for name, path in checkouts.items() if path} for _ in range(min(3, self.rounds))]
        rows = [
            (name, *(f"{statistics.median(times):.1f}" for times in zip(*(turn[name] for turn in turns), strict=True)))
            for name in turns[0]
        ]
        table(("seconds after an install", "`dopgpu demo`", "then `train`", "then `parse`"), rows)


def _tags_as_words(tree: dopgpu.Tree) -> dopgpu.Tree:
    return dopgpu.Tree(
        tree.label, tuple(tree.label if isinstance(c, str) else _tags_as_words(c) for c in tree.children)
    )


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    return names[0].partition(": ")[2] if names else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("peer", nargs="?", metavar="PEER_PYTHON")
    parser.add_argument("--train", default="../shared/data/wsj/train")
    parser.add_argument("--dev", default="../shared/data/wsj/dev")
    parser.add_argument("--gum", help="a second treebank to time training and listing fragments on")
    parser.add_argument("--blocks", default="300-699,1500-1899,2600-2999", help="of --train and --dev, to hold out")
    parser.add_argument("--berkeley", type=Path, metavar="JAR", help="the Berkeley parser, for speed")
    parser.add_argument("--roark", type=Path, help="a built clone of Roark's top-down parser, for surprisal")
    parser.add_argument("--cache", type=Path, help="a folder in which the peers' grammars are kept between runs")
    parser.add_argument("--baseline", type=Path, help="another checkout, for speed, host, tensors and compiling")
    parser.add_argument("--tn-pcfg", type=Path, help="a clone of sustcsonglin/TN-PCFG, for low_rank to compare with")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--reduction-sentences", type=int, default=6)
    parser.add_argument("--only", default=SECTIONS, help="of: %(default)s")
    arguments = parser.parse_args()
    if unknown := set(arguments.only.split(",")) - set(SECTIONS.split(",")):
        parser.error(f"there is no section {unknown.pop()}")
    torch.set_num_threads(1)
    print(f"{processor()}, {os.cpu_count()} cores; torch {torch.__version__}; {arguments.rounds} rounds\n")
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(arguments, Path(folder))
        for section in arguments.only.split(","):
            getattr(benchmark, section)()


if __name__ == "__main__":
    main()
