"""The Berkeley parser in a process of its own, with the calls of `parser_process.Parser`. It reads bare words."""

import hashlib
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import dopgpu
from dopgpu.trees.tree import escape

JAVA = ("java", "-XX:+UseSerialGC")  # which collects garbage on the parser's own thread
SPLIT_MERGE_CYCLES = 4
WARM_UP = 40  # training sentences, during which Java compiles the parser


def cached_grammar(jar: Path, treebank: Path, cache: Path) -> Path:
    """The grammar of this file of trees, trained first if the cache lacks it."""
    grammar = cache / f"berkeley-{hashlib.sha256(treebank.read_bytes()).hexdigest()[:16]}.gr"
    if not grammar.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            rooted = Path(scratch, "train.mrg")
            trees = dopgpu.read_treebank(treebank)
            rooted.write_text("".join(f"{dopgpu.Tree('ROOT', tree.children)}\n" for tree in trees), "utf-8")
            unfinished = Path(scratch, "grammar")
            flags = ["-path", rooted, "-out", unfinished, "-treebank", "SINGLEFILE", "-SMcycles", SPLIT_MERGE_CYCLES]
            command = [*JAVA, "-cp", jar, "edu.berkeley.nlp.PCFGLA.GrammarTrainer", *flags]
            subprocess.run(list(map(str, command)), stdout=subprocess.DEVNULL, check=True)
            unfinished.rename(grammar)
    return grammar


class Berkeley:
    def __init__(self, jar: Path, cache: Path, folder: Path, train: Sequence[dopgpu.Tree]) -> None:
        self.test = dopgpu.read_treebank(folder / "dev.mrg")
        command = [*JAVA, "-jar", jar, "-gr", cached_grammar(jar, folder / "train.mrg", cache)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        for tree in train[:WARM_UP]:
            self._parse(tree)

    def _cpu_seconds(self) -> float:
        """As Linux's /proc tells."""
        after_name = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2]
        user, system = after_name.split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def _parse(self, gold: dopgpu.Tree) -> str:
        """Its root has no label, and a sentence without a parse no children. That one gets a flat tree."""
        words = list(map(escape, gold.leaves()))
        print(*words, file=self.process.stdin, flush=True)
        children = self.process.stdout.readline().strip()[1:-1]
        if children == "()":
            children = " ".join(f"({tag} {word})" for tag, word in zip(gold.tags(), words, strict=True))
        return f"({gold.label} {children})"

    def parse(self, indexes: Sequence[int]) -> tuple[float, list[str]]:
        start = self._cpu_seconds()
        lines = [self._parse(self.test[index]) for index in indexes]
        return self._cpu_seconds() - start, lines

    def close(self) -> None:
        self.process.communicate()
