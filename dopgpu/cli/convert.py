"""The command that shows what is read from a treebank."""

import sys
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import click

from dopgpu.annotation.head_sources import Heads, find_rules, likely_heads
from dopgpu.cli import options
from dopgpu.formats.line_output import write_lines
from dopgpu.formats.overwriting import refuse_to_overwrite
from dopgpu.formats.textfile import expand_paths
from dopgpu.formats.treebanks.dialects.edges import with_head_marks
from dopgpu.formats.treebanks.reading import iter_treebank
from dopgpu.formats.treebanks.suspicions import watched
from dopgpu.formats.writers.table import TreeWriter
from dopgpu.trees.functions import SAMPLE, FunctionLabels
from dopgpu.trees.heads import with_heads
from dopgpu.trees.tree import Tree


def _with_all_heads(trees: list[Tree], source: Heads | None, functions: FunctionLabels | None) -> Iterator[Tree]:
    """The treebank's own marks stay, unless other heads are asked for."""
    plain = list(map(functions.stripped, trees)) if functions else trees
    source = source or likely_heads(plain)
    rules = find_rules(plain, source)
    for tree, without_functions in zip(trees, plain, strict=True):
        headed = with_heads(without_functions, rules, keep_marks=source == "treebank")
        for node, original in zip(headed.subtrees(), tree.subtrees(), strict=True):
            node.label = original.label
        yield headed


@click.command()
@click.argument("treebanks", metavar="TREEBANK...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FILE", help="Write to FILE instead of standard output.")
@options.force
@click.option("--show-heads", is_flag=True, help="Add -HD to each child that the treebank marks as a head.")
@options.tree_output
@options.annotation
@options.treebank
def convert(**flags: Any) -> None:
    """Write a treebank's trees as training reads them. By default they come in brackets, one to a line.

    Every other output format keeps the gaps in phrases.
    """
    paths = expand_paths(flags["treebanks"])
    output = flags["output"]
    refuse_to_overwrite(output, "parser output", paths, flags["force"])
    output_format = options.output_format(flags, flags["discontinuous"])
    reading = options.pick(flags, *options.TREEBANK_FLAGS, "function_tags")
    has_functions = flags["function_tags"] or flags["keep_function_tags"] or flags["show_heads"]
    tree_count = 0
    word_count = 0

    def lines() -> Iterator[str]:
        nonlocal tree_count, word_count
        trees = watched(iter_treebank(paths, discontinuous=output_format != "brackets", **reading))
        if flags["show_heads"] and output_format != "conllu":
            trees = map(with_head_marks, trees)
        sample = list(islice(trees, SAMPLE)) if output_format in ("export", "conllu") else []
        trees = chain(sample, trees)
        writer = TreeWriter(output_format, FunctionLabels.of(sample) if has_functions else None)
        if output_format == "conllu":
            trees = _with_all_heads(list(trees), flags["heads"], writer.functions)
        for tree in trees:
            tree_count += 1
            word_count += len(tree.leaves())
            yield writer.text(tree, tree_count)

    write_lines(output, lines())
    where = "" if output in (None, "-") else f" {output}:"
    print(f"dopgpu: wrote{where} {tree_count:,} trees, {word_count:,} words", file=sys.stderr)
