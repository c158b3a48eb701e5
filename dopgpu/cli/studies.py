"""The commands that train, decode and score in one go: experiment and reorder."""

from __future__ import annotations

import os
from typing import Any

import click

from dopgpu.cli import options
from dopgpu.cli.options import pick
from dopgpu.cli.output import refuse_to_overwrite
from dopgpu.errors import DopError


def _grid(text: str) -> dict[str, list[str]]:
    """`max-depth=1,2 estimator=dop1` as a mapping."""
    grid = {}
    for axis in text.split():
        name, _, values = axis.partition("=")
        if not all(listed := values.split(",")):
            raise DopError(f"expected NAME=VALUE,VALUE,... without spaces, found {axis!r}")
        if (name := name.replace("-", "_")) in grid:
            raise DopError(f"the setting {name} is given twice; list its values with commas")
        grid[name] = listed
    return grid


@click.command()
@click.argument("treebanks", metavar="TREEBANK...", nargs=-1, required=True)
@click.option("--dev", metavar="TREEBANK", multiple=True, help="Test on these trees, instead of on random splits.")
@click.option("--grid", metavar="NAME=A,B", multiple=True, help="Values of a setting. All combinations are run.")
@click.option("--vary", metavar="NAME=A,B", multiple=True, help="Also change this alone; or a few, within quotes.")
@click.option("--splits", type=int, metavar="N", help="Each has its own seed.  [default: 10, or 1 with --dev]")
@click.option("--test-share", type=float, help="Of the trees, in a random split.  [default: 0.1]")
@click.option(
    "--input",
    type=click.Choice(("tagged", "words", "tags")),
    default="tagged",
    help="Words with their gold tags, words alone, or tags alone.",
)
@click.option("--max-length", type=int, metavar="N", help="Test only on sentences of at most N words.")
@click.option("--params", metavar="FILE.prm", help="EVALB's parameters.  [default: those of COLLINS.prm]")
@click.option("--timing/--no-timing", default=True, help="Without times, a table is the same in every run.")
@click.option("-o", "--output", metavar="FILE.csv", help="The whole table; standard output gets its summary.")
@click.option("--resume", is_flag=True, help="Keep the cells that an interrupted run has finished.")
@options.seed
@options.treebank
@options.hardware
def experiment(**flags: Any) -> None:
    """Compare models and criteria on a treebank, and print a Markdown table.

    A setting is a keyword of train or parse, such as estimator, max_depth, objective, mpp or samples; or train_size.
    """
    from dopgpu.trees.textfile import expand_paths
    from dopgpu.trees.treebank import read_treebank

    design: dict[str, Any] = {"grid": _grid(" ".join(flags["grid"])), "vary": list(map(_grid, flags["vary"]))}
    paths, dev_paths = expand_paths(flags["treebanks"]), expand_paths(flags["dev"]) if flags["dev"] else []
    output = flags["output"]
    refuse_to_overwrite(output, [*paths, *dev_paths, flags["params"]])
    if output and (output == "-" or output.startswith("/dev/") or os.path.isdir(output)):
        raise DopError("-o needs a regular file", output)
    reading = pick(flags, *options.TREEBANK_FLAGS)
    trees, dev = read_treebank(paths, **reading), read_treebank(dev_paths, **reading) if dev_paths else None

    from dopgpu.chart.team import joined
    from dopgpu.evaluate.experiments import experiment_rows
    from dopgpu.evaluate.tables import as_markdown

    design |= pick(flags, "splits", "test_share", "input", "max_length", "params", "seed", "timing", "output", "resume")
    sources = {"treebank": " ".join(flags["treebanks"]), "dev": " ".join(flags["dev"]) or None}
    where = options.placement(flags)
    with joined(where["device"]) as team:
        rows = experiment_rows(trees, dev=dev, **design, progress=True, placement=where, team=team, sources=sources)
    if team.rank == 0:
        print(as_markdown(rows))
