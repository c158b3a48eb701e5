"""The command that shows what is read from a treebank."""

import contextlib
import sys
from typing import Any

import click

from dopgpu.cli import options
from dopgpu.formats.overwriting import refuse_to_overwrite
from dopgpu.formats.textfile import atomic_write, expand_paths
from dopgpu.formats.treebanks.dialects.edges import with_head_marks
from dopgpu.formats.treebanks.reading import iter_treebank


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
    count = words = 0
    with contextlib.nullcontext() if output in (None, "-") else atomic_write(output) as file:
        for tree in iter_treebank(paths, **options.pick(flags, *options.TREEBANK_FLAGS)):
            line = f"{with_head_marks(tree) if flags['show_heads'] else tree}\n"
            if file is None:
                sys.stdout.write(line)
            else:
                file.write(line.encode())
            count = count + 1
            words = words + len(tree.leaves())
    where = "" if file is None else f" {output}:"
    print(f"dopgpu: wrote{where} {count:,} trees, {words:,} words", file=sys.stderr)
