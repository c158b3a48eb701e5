"""Parse trees with gaps beside disco-dop's discontinuous Double-DOP, score both with its scorer, and print Markdown.

    python scripts/studies/discontinuous.py PEER_PYTHON alpino.xml --params proper.prm --head-rules alpino.headrules

PEER_PYTHON is an interpreter that has disco-dop, and the other two files are disco-dop's own. Each block of trees is
held out in turn, and its sentences of at most 40 words are parsed once by each system, with gold tags. The scores are
over all those sentences together.

Kernels are compiled first, and a system is warmed up on a few sentences. The systems then take turns, 50 sentences at a
time, so that drift of the machine hits them alike. The time is CPU time on one thread, from tokens to trees; dopgpu's
includes printing them.
The run is too long to have a shared machine to itself, and CPU time leaves out the waiting.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch

sys.path.append(str(Path(__file__).parents[1]))
from timing.markdown_table import table
from timing.parser_process import Parser

import dopgpu
from dopgpu.studies.splits import Split, splits_of
from dopgpu.trees.tree import discbracket

LONGEST = 40
TURN = 50  # sentences
WARM_UP = 8
PEER = "disco-dop's Double-DOP"

System = Callable[[Sequence[int]], tuple[float, list[str]]]  # from test sentences to seconds and trees


def write(path: Path, lines: Sequence[str]) -> Path:
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
    return path


def timed(model: dopgpu.Model, objective: str, trees: Sequence[dopgpu.Tree], indexes: Sequence[int]):
    sentences = [list(zip(trees[index].leaves(), trees[index].tags(), strict=True)) for index in indexes]
    start = time.process_time()
    lines = list(map(discbracket, model.parse(sentences, objective=objective)))
    return time.process_time() - start, lines


def compile_kernels(trees: Sequence[dopgpu.Tree]) -> None:
    """Models of a few training trees lack a parse for many others, and so use the kernels for that case too."""
    short = [tree for tree in trees if len(tree.leaves()) <= LONGEST]
    for ensemble, objective in ((False, "mpp"), (True, "mcp")):
        dopgpu.train(short[:TURN], discontinuous=True, ensemble=ensemble).parse(short[-TURN:], objective=objective)


def our_systems(split: Split) -> dict[str, System]:
    """Each has a model of its own, so that it pays for what a model makes on demand, as for backing off."""
    train = partial(dopgpu.train, split.train, discontinuous=True)
    ways = {
        "dopgpu": (train(), "mpp"),
        "dopgpu, mcp": (train(), "mcp"),
        "dopgpu, ensemble, mcp": (train(ensemble=True), "mcp"),
    }
    short = [tree for tree in split.train if len(tree.leaves()) <= LONGEST]
    for way in ways.values():
        timed(*way, short, range(WARM_UP))
    return {name: partial(timed, *way, split.test) for name, way in ways.items()}


def peer_f1(arguments: argparse.Namespace, gold: Path, parses: Path, *flags: str) -> str:
    command = [arguments.peer, "-m", "discodop.cli", "eval", gold, parses, arguments.params, "--fmt=discbracket"]
    report = subprocess.run([*command, *flags], capture_output=True, text=True, check=True).stdout
    return re.findall(r"labeled f-measure:\s+(\S+)", report)[-1]


def compare(arguments: argparse.Namespace, folder: Path) -> None:
    trees = dopgpu.read_treebank(arguments.treebank, discontinuous=True)
    splits, _ = splits_of(trees, blocks=arguments.blocks, max_length=LONGEST, seed=0)
    flags = ["--system", "discontinuous-double-dop", "--head-rules", arguments.head_rules]
    seconds: Counter[str] = Counter()
    parses = defaultdict(list)
    compile_kernels(splits[0].train)
    for split in splits:
        write(folder / "train.mrg", list(map(discbracket, split.train)))
        write(folder / "dev.mrg", list(map(discbracket, split.test)))
        peer = Parser(arguments.peer, "peer_discodop.py", [*flags, "--cache", arguments.cache or folder], folder)
        systems = {PEER: peer.parse, **our_systems(split)}
        for first in range(0, len(split.test), TURN):
            for name, parse in systems.items():
                took, lines = parse(range(len(split.test))[first : first + TURN])
                seconds[name] += took
                parses[name] += lines
        peer.close()

    test = [tree for split in splits for tree in split.test]
    gold = write(folder / "gold.dbr", list(map(discbracket, test)))
    rows = []
    for name, lines in parses.items():
        parsed = write(folder / "parses.dbr", lines)
        theirs = [peer_f1(arguments, gold, parsed), peer_f1(arguments, gold, parsed, "--disconly")]
        scores = dopgpu.evalb(gold, parsed, arguments.params)
        ours = f"{scores.f1:.2f}, {scores.gaps.f1:.2f}"
        speed = [f"{1000 * seconds[name] / len(test):.1f}", f"{seconds[PEER] / seconds[name]:.1f}"]
        rows.append((name, len(test), *theirs, ours, *speed))
    table(("system", "sentences", "F1", "F1 with a gap", "both by dopgpu eval", "ms a sentence", "speed"), rows)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("peer", metavar="PEER_PYTHON")
    options.add_argument("treebank")
    options.add_argument("--params", required=True, help="the scorer's parameters")
    options.add_argument("--head-rules", required=True, help="for disco-dop's binarization")
    options.add_argument("--blocks", default="300-699,1500-1899")
    options.add_argument("--cache", help="a folder that keeps disco-dop's grammars")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", dopgpu.DopWarning)
    with tempfile.TemporaryDirectory() as folder:
        compare(options.parse_args(), Path(folder))


if __name__ == "__main__":
    main()
