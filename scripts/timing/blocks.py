"""Time and F1 on held-out blocks, beside disco-dop and the Berkeley parser: the section `speed` of benchmark.py.

Each block is parsed by models of all other trees. A system's time is its total over all blocks, as CPU time on one
thread, from tokens to printed trees. dopgpu's model is freshly loaded, so the time includes the tables that its first
call makes, and backing off. Starting a process and loading a model are left out for all systems.

A block is cut into shares, in the order of the text, and each share goes to every system in turn. So other work on the
machine hits them alike.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from timing.markdown_table import table
from timing.parser_process import Parser
from timing.peer_berkeley import Berkeley

import dopgpu
from dopgpu.studies.splits import Split, splits_of

MAX_LENGTH = 40
PEERS = {"gold tags": "Double-DOP", "bare words": "Berkeley parser"}
MODELS = {"default": [], "ensemble": ["--ensemble", "--objective=mcp"]}


class System(NamedTuple):
    name: str
    input: str

    @property
    def baseline(self) -> System:
        return self._replace(name=f"{self.name}, baseline")


def _started(given: argparse.Namespace, kind: str, split: Split, folder: Path) -> dict[System, Parser | Berkeley]:
    """The systems that read this `kind` of input."""
    parsers: dict[System, Parser | Berkeley] = {}
    peer = System(PEERS[kind], kind)
    cache = given.cache or folder
    if kind == "gold tags" and given.peer:
        parsers[peer] = Parser(given.peer, "peer_discodop.py", ["--system", "double-dop", "--cache", cache], folder)
    if kind == "bare words" and given.berkeley:
        parsers[peer] = Berkeley(given.berkeley, cache, folder, split.train)
    for model, flags in MODELS.items():
        own = System(model, kind)
        for system, checkout in ((own, Path(__file__).resolve().parents[2]), (own.baseline, given.baseline)):
            if checkout:
                all_flags = [*flags, "--model", folder / f"{system.name}.dop", *["--words"] * (kind == "bare words")]
                parsers[system] = Parser(sys.executable, "timed_parser.py", all_flags, folder, PYTHONPATH=str(checkout))
    return parsers


def report(given: argparse.Namespace, trees: list[dopgpu.Tree], scratch: Path) -> None:
    splits, _ = splits_of(trees, blocks=given.blocks, max_length=MAX_LENGTH, seed=0)
    seconds: Counter[System] = Counter()
    f1: dict[System, list[float]] = defaultdict(list)
    for number, split in enumerate(splits):
        folder = scratch / f"block{number}"
        folder.mkdir()
        for name, some in (("train", split.train), ("dev", split.test)):
            (folder / f"{name}.mrg").write_text("".join(f"{tree}\n" for tree in some), "utf-8")
        for kind in PEERS:
            parsers = _started(given, kind, split, folder)
            parses: dict[System, list[str]] = defaultdict(list)
            for share in np.array_split(range(len(split.test)), given.rounds):
                for system, parser in parsers.items():
                    took, lines = parser.parse(share.tolist())
                    seconds[system] += took
                    parses[system] += lines
                    print(f"block {number}, {system.name}, {kind}: {took:.2f} s", file=sys.stderr)
            for system, parser in parsers.items():
                parser.close()
                with warnings.catch_warnings(action="ignore"):
                    f1[system].append(dopgpu.evalb(split.test, parses[system]).f1)

    sentences = sum(len(split.test) for split in splits)
    rows = []
    for system, took in seconds.items():
        rivals = (System(PEERS[system.input], system.input), system.baseline)
        speeds = [f"{seconds[rival] / took:.3g}" if rival in seconds and rival != system else "" for rival in rivals]
        scores = (f"{statistics.mean(f1[system]):.2f}", ", ".join(f"{score:.1f}" for score in f1[system]))
        rows.append((*system, *scores, f"{1000 * took / sentences:.2f}", *speeds))
    measures = ("F1", "by block", "ms a sentence", "times the peer's speed", "times the baseline's")
    table((f"{sentences:,} sentences", "input", *measures), rows)
