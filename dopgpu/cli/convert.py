"""The command that shows what is read from a treebank."""

import sys
from collections.abc import Iterator
from typing import Any

import click

from dopgpu.cli import options
from dopgpu.formats.line_output import write_lines
from dopgpu.formats.overwriting import refuse_to_overwrite
from dopgpu.formats.textfile import expand_paths
from dopgpu.formats.treebanks.dialects.edges import with_head_marks
from dopgpu.formats.treebanks.reading import iter_treebank
from dopgpu.formats.treebanks.suspicions import watched


@click.command()
@click.argument("treebanks", metavar="TREEBANK...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FILE", help="Write to FILE instead of standard output.")
@options.force
@click.option("--show-heads", is_flag=True, help="Add -HD to each child that the treebank marks as a head.")
@options.treebank
def convert(**flags: Any) -> None:
    """Write a treebank's trees as training reads them. They come in brackets, one to a line."""
    paths = expand_paths(flags["treebanks"])
    output = flags["output"]
    refuse_to_overwrite(output, "parser output", paths, flags["force"])
    tree_count = 0
    word_count = 0

    def lines() -> Iterator[str]:
        nonlocal tree_count, word_count
        for tree in watched(iter_treebank(paths, **options.pick(flags, *options.TREEBANK_FLAGS))):
            tree_count += 1
            word_count += len(tree.leaves())
            yield str(with_head_marks(tree) if flags["show_heads"] else tree)

    write_lines(output, lines())
    where = "" if output in (None, "-") else f" {output}:"
    print(f"dopgpu: wrote{where} {tree_count:,} trees, {word_count:,} words", file=sys.stderr)
