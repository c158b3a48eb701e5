"""The commands that train, decode and score in one go: experiment and reorder."""

import os
import sys
from typing import Any

import click

import dopgpu
from dopgpu.cli import late, options
from dopgpu.cli.options import pick
from dopgpu.errors import DopError
from dopgpu.formats.line_output import write_lines
from dopgpu.formats.overwriting import refuse_to_overwrite
from dopgpu.formats.pairs import BARS, read_pairs
from dopgpu.formats.textfile import expand_paths, read_lines
from dopgpu.formats.treebanks.reading import read_treebank
from dopgpu.imports import require
from dopgpu.trees.permutations import permutation_tree


def _grid(text: str) -> dict[str, list[str]]:
    """`max-depth=1,2 estimator=dop1` as a mapping."""
    grid = {}
    for axis in text.split():
        name, _, values = axis.partition("=")
        name = name.replace("-", "_")
        listed = values.split(",")
        if not all(listed):
            raise DopError(f"expected NAME=VALUE,VALUE,... without spaces, found {axis!r}")
        if name in grid:
            raise DopError(f"the setting {name} is given twice; list its values with commas")
        grid[name] = listed
    return grid


@click.command()
@click.argument("treebanks", metavar="TREEBANK...", nargs=-1, required=True)
@click.option("--dev", metavar="TREEBANK", multiple=True, help="Test on these trees, instead of on random splits.")
@click.option(
    "--grid",
    metavar="NAME=A,B",
    multiple=True,
    help="Try these values of a setting. All combinations of all --grid options are run.",
)
@click.option(
    "--vary",
    metavar="NAME=A,B",
    multiple=True,
    help="Also try these values, with nothing else changed. To change several settings together, put them in quotes.",
)
@click.option(
    "--splits",
    type=int,
    metavar="N",
    help="Split the trees at random into training and test trees N times.  [default: 10, or 1 with --dev]",
)
@click.option("--test-share", type=float, help="Test on this share of the trees in each random split.  [default: 0.1]")
@click.option("--folds", type=int, metavar="K", help="Cut the trees into K contiguous parts, and test on each in turn.")
@click.option(
    "--blocks",
    metavar="A-B,C-D",
    help="Test on each of these ranges of trees in turn. Trees count from 0, and both ends are included.",
)
@click.option(
    "--input",
    type=click.Choice(("tagged", "words", "tags")),
    default="tagged",
    help="Parse words with their correct tags (tagged), words alone, or tags alone.",
)
@click.option("--max-length", type=int, metavar="N", help="Test only on sentences of at most N words.")
@click.option(
    "--params",
    metavar="FILE.prm",
    help="Score by this parameter file of the program EVALB.  [default: Collins's parameters]",
)
@click.option(
    "--timing/--no-timing",
    default=True,
    help="Measure the time for each sentence. Without times, the table is the same in every run.",
)
@click.option(
    "-o",
    "--output",
    metavar="FILE.csv",
    help="Write the whole table to this file. Its summary still goes to standard output.",
)
@click.option("--resume", is_flag=True, help="Keep the results that an interrupted run has finished.")
@options.force
@options.seed
@options.treebank
@options.hardware
def experiment(**flags: Any) -> None:
    """Train, parse and score under several settings. The result is a table.

    A setting is a keyword of train or parse, such as estimator, max_depth, objective, mpp or samples; or train_size.
    """
    design: dict[str, Any] = {"grid": _grid(" ".join(flags["grid"])), "vary": list(map(_grid, flags["vary"]))}
    paths = expand_paths(flags["treebanks"])
    dev_paths = expand_paths(flags["dev"]) if flags["dev"] else []
    output = flags["output"]
    refuse_to_overwrite(output, "a table of results", [*paths, *dev_paths, flags["params"]], flags["force"])
    if output and (output == "-" or output.startswith("/dev/") or os.path.isdir(output)):
        raise DopError("-o needs a regular file", output)
    reading = pick(flags, *options.TREEBANK_FLAGS) | late.experiments.kept_annotation(**design)
    trees = read_treebank(paths, **reading)
    dev = read_treebank(dev_paths, **reading) if dev_paths else None

    design |= pick(flags, "splits", "test_share", "folds", "blocks")
    design |= pick(flags, "input", "max_length", "params", "seed", "timing", "output", "resume")
    sources = {"treebank": " ".join(flags["treebanks"]), "dev": " ".join(flags["dev"]) or None}
    where = options.placement(flags)
    with late.ranks.joined(where["device"]) as ranks:
        rows = late.experiments.experiment_rows(
            trees, dev=dev, **design, progress=sys.stderr.isatty(), placement=where, ranks=ranks, sources=sources
        )
    if ranks.rank == 0:
        print(late.tables.as_markdown(rows))


@click.command()
@options.grammar
@click.argument("source", metavar="[INPUT]", default="-")
@click.option("--from-pairs", is_flag=True, help="Take MODEL to be a file of pairs, and train on it first.")
@click.option(
    "--estimator",
    metavar="NAME",
    help="With --from-pairs, weigh fragments by this method of train.  [default: bonnema]",
)
@click.option("--max-depth", type=int, metavar="D", help="With --from-pairs, use only fragments of at most D levels.")
@click.option(
    "--score", is_flag=True, help="Take INPUT to be pairs, and print how close the new orders come to their targets."
)
@click.option(
    "--objective",
    type=click.Choice(("mbr", "order")),
    default="mbr",
    help="Choose the order that puts most pairs of words right in expectation (mbr), or the most probable order.",
)
@click.option("--samples", default=1000, help="Draw this many samples for each sentence.")
@options.method
@click.option("--skip-broken", is_flag=True, help="Warn of a pair whose words differ and go on, instead of stopping.")
@click.option(
    "-o", "--output", metavar="FILE", help="Write the reordered sentences to FILE instead of standard output."
)
@options.encoding
@options.force
@options.seed
@options.pruning
@options.hardware
def reorder(**flags: Any) -> None:
    """Put the words of each line of INPUT in a new order. MODEL's labels say how, as P21 swaps two children.

    A pair is a line with a sentence, ||| and the same words in the target order.
    """
    refuse_to_overwrite(flags["output"], "text", (flags["model"], flags["source"], flags["lexicon"]), flags["force"])
    training = {name: flags[name] for name in ("estimator", "max_depth") if flags[name] is not None}
    for_grammars = ("start", "lexicon", "grammar_format", "grammar_encoding", "weights", "latent")
    out_of_place = for_grammars if flags["from_pairs"] else training
    if stray := [name for name in out_of_place if flags[name] is not None]:
        relation = "with" if flags["from_pairs"] else "without"
        raise DopError(f"--{stray[0].replace('_', '-')} does not go {relation} --from-pairs")
    reading = pick(flags, "encoding", "skip_broken")
    prune = options.threshold(flags)
    pairs = read_pairs(flags["model"], **reading) if flags["from_pairs"] else []
    if flags["score"]:
        require("sacrebleu")
        sentences, targets = zip(*read_pairs(flags["source"], **reading), strict=True)
    else:
        sentences = tuple(line.partition(BARS)[0] for line in read_lines(flags["source"], flags["encoding"]))

    trees = [permutation_tree(*pair) for pair in pairs]
    model = dopgpu.train(trees, markov=None, **training) if trees else options.open_model(flags)
    model = model.to(**options.placement(flags))
    orders = dopgpu.reorder(model, sentences, prune=prune, **pick(flags, "objective", "samples", "seed", "method"))
    if flags["output"] or not flags["score"]:
        write_lines(flags["output"], map(" ".join, orders))
    if flags["score"]:
        print("| order | sentences | tau | BLEU | exact match |\n| --- | --- | --- | --- | --- |")
        for name, predicted in (("unchanged", sentences), (flags["objective"], orders)):
            tau, bleu, exact = dopgpu.score_reordering(targets, predicted)
            print(f"| {name} | {len(targets)} | {tau:.4f} | {bleu:.1f} | {exact:.1f} |")
