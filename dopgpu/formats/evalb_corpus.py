"""Gold or predicted trees as EVALB reads them."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dopgpu.errors import DopError
from dopgpu.formats.textfile import Source, expand_paths, read_lines, source_name, unless_utf8
from dopgpu.formats.treebanks.crossing import without_crossing
from dopgpu.formats.treebanks.cutting import cut_annotation
from dopgpu.formats.treebanks.source import Options, Report, TreeFile
from dopgpu.formats.treebanks.suspicions import warn_if_misread
from dopgpu.formats.treebanks.table import read_file
from dopgpu.trees.tree import Tree, as_tree, is_tree

# Paths, folders or globs; or trees in any form that as_tree takes, with None or "" for a sentence without one.
Trees = Source | Tree | Iterable[object]


@dataclass(frozen=True)
class Analysis:
    """What stands for one sentence: a tree, nothing, or several pieces on one line."""

    trees: tuple[Tree, ...]
    path: str | None = None
    line: int | None = None


@dataclass
class Corpus:
    """One side of an evaluation, in the two ways in which its files can be counted."""

    by_tree: list[Analysis] = field(default_factory=list)
    by_line: list[Analysis] = field(default_factory=list)  # as EVALB counts: an empty line is a sentence
    name: str | None = None
    could_cross: bool = False  # whether its notation allows for phrases with gaps

    def trees(self) -> list[Tree]:
        return [tree for analysis in self.by_tree for tree in analysis.trees]


def load_corpora(
    gold: Trees, predicted: Sequence[Trees], options: Options, discontinuous: bool | None
) -> tuple[Corpus, list[Corpus], bool]:
    """The gold trees, those of each parser, and whether to score sets of words.

    If `discontinuous` is None, gaps are kept unless gold is a file and no predicted tree could have one.
    """
    keeping = replace(options, discontinuous=discontinuous is not False)
    outputs = [load_corpus(source, keeping, predicted=True) for source in predicted]
    gold = _listed(gold)
    is_moved = discontinuous is None and _are_paths(gold) and not any(output.could_cross for output in outputs)
    truth = load_corpus(gold, options if is_moved else keeping)
    has_gaps = any(tree.has_positions for corpus in (truth, *outputs) for tree in corpus.trees())
    return truth, outputs, bool(discontinuous) or has_gaps


def load_corpus(source: Trees, options: Options, *, predicted: bool = False) -> Corpus:
    """Penn's trees are read as they are written, since the parameters say what to delete; others, as for training."""
    items = _listed(source)
    if not _are_paths(items):
        analyses = [_given_analysis(item, number, options) for number, item in enumerate(items, 1)]
        return Corpus(analyses, analyses, could_cross=any(t.has_positions for each in analyses for t in each.trees))
    corpus = Corpus(name=source_name(items[0]))
    report = Report()
    options = replace(options, penn_as_written=True)
    for path in expand_paths(items):
        own = options
        if predicted:  # a parser's output has a format of its own, and may be UTF-8 as ours is
            own = replace(options, encoding=unless_utf8(path, options.encoding), treebank_format=None)
        _add_file(corpus, path, TreeFile(source_name(path), own, report))
    report.sum_up()
    corpus.could_cross = report.could_cross
    warn_if_misread(corpus.trees(), corpus.name)
    return corpus


def _listed(source: Trees) -> list[Any]:
    single = isinstance(source, str | os.PathLike) or is_tree(source)
    return list(source) if isinstance(source, Iterable) and not single else [source]


def _are_paths(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, str | os.PathLike) and _is_path(item) for item in items)


def _is_path(item: Source) -> bool:
    return not isinstance(item, str) or item.lstrip()[:1] not in ("(", "") or os.path.exists(item)


def _given_analysis(item: object, number: int, options: Options) -> Analysis:
    if item is None or (isinstance(item, str) and not item.strip()):
        return Analysis(())
    try:
        tree = cut_annotation(as_tree(item, discontinuous=options.discontinuous), options)
        return Analysis((tree if options.discontinuous else without_crossing(tree),))
    except DopError as error:
        raise DopError(f"tree {number}: {error.cause}") from None


def _add_file(corpus: Corpus, path: str, file: TreeFile) -> None:
    name = file.name
    empty_lines = []

    def lines() -> Iterator[str]:
        for number, line in enumerate(read_lines(path, file.options.encoding, file.guessed_encoding), 1):
            if not line.strip():
                empty_lines.append(number)
            yield line

    entries = list(read_file(lines(), file))
    by_tree = [Analysis((entry.tree,), name, entry.line) for entry in entries]
    corpus.by_tree += by_tree
    if any(entry.last_line > entry.line for entry in entries):
        corpus.by_line += by_tree  # between indented trees, an empty line means nothing
        return
    on_line: dict[int, list[Tree]] = {number: [] for number in empty_lines}
    for entry in entries:
        on_line.setdefault(entry.line, []).append(entry.tree)
    corpus.by_line += [Analysis(tuple(on_line[number]), name, number) for number in sorted(on_line)]
