"""The commands that make and show models: train, fragments, info and export."""

import os
import sys
from itertools import chain
from typing import Any

import click

import dopgpu
from dopgpu.cli import late, options
from dopgpu.cli.options import Flags, pick
from dopgpu.errors import DopError
from dopgpu.formats.grammars.companions import lexicon_name
from dopgpu.formats.json_lines import json_line
from dopgpu.formats.line_output import write_lines
from dopgpu.formats.overwriting import refuse_to_overwrite
from dopgpu.formats.textfile import expand_paths
from dopgpu.formats.treebanks.reading import read_treebank
from dopgpu.formats.treebanks.suspicions import warn_if_misread
from dopgpu.runtime.progress import showing_progress
from dopgpu.trees.tree import Tree

_ESTIMATORS = (
    "Weigh fragments by this method: bonnema, adaptive-beta, dop1, equal-weights, pcfg, double-dop or constant-beta."
)

_treebank_in_file_out = options.together(
    click.argument("treebanks", metavar="TREEBANK...", nargs=-1, required=True),
    click.option("-o", "--output", metavar="FILE", required=True, help="Write the result to FILE."),
    options.force,
    click.option(
        "--max-depth",
        type=int,
        metavar="D",
        help="Use only fragments of at most D levels. 1 gives a plain context-free grammar.",
    ),
    click.option(
        "--beta", type=float, help="With constant-beta, let a fragment go on below a node with this probability."
    ),
)


def _checked_paths(flags: Flags, kind: str) -> list[str]:
    """The files of the treebanks, once it is known that the output can be written."""
    paths = expand_paths(flags["treebanks"])
    refuse_to_overwrite(flags["output"], kind, [*paths, flags.get("heads")], flags["force"])
    if not os.path.isdir(os.path.dirname(flags["output"]) or "."):
        raise DopError("cannot write: its folder does not exist", flags["output"])
    return paths


def _read(flags: Flags, kind: str, **kept: Any) -> list[Tree]:
    return read_treebank(_checked_paths(flags, kind), **pick(flags, *options.TREEBANK_FLAGS), **kept)


@click.command()
@_treebank_in_file_out
@click.option(
    "--auto",
    is_flag=True,
    help="Try a few models on a held-out part of the trees, and train the best. This chooses the estimator, the heads "
    "and their marks, unless they are given.",
)
@click.option(
    "--estimator",
    metavar="NAME",
    help=f"{_ESTIMATORS}  [default: bonnema, but adaptive-beta for --heads or --ensemble without limits]",
)
@click.option(
    "--markov",
    default="1",
    metavar="H|none",
    callback=options.markov_order,
    help="When a long rule is split into binary ones, remember H of its children, so that the model can build rules "
    "that it never saw. none keeps every rule whole.",
)
@click.option(
    "--direction",
    type=click.Choice(("right", "left")),
    default="right",
    help="When a long rule is split into binary ones, branch to this side.",
)
@click.option("--parent-annotation", is_flag=True, help="Tell phrases apart by their parent's label.")
@click.option(
    "--split-labels/--no-split-labels",
    default=None,
    help="Tell phrases apart by their first child, where that predicts their use.  [default: on for the default model]",
)
@click.option(
    "--heads",
    metavar="NAME|FILE",
    help="Split long rules outward from each phrase's head. Find heads by Collins's rules for English (collins), by "
    "the treebank's marks (treebank), by guessing (guess), or by the rules in FILE.",
)
@click.option(
    "--mark-heads/--no-mark-heads",
    default=None,
    help="Tell phrases apart by the tag of their head word.  [default: on with --heads]",
)
@click.option(
    "--ensemble", is_flag=True, help="Train several models that parse as one. This is slower, and more accurate."
)
@click.option(
    "--encoder",
    metavar="NAME",
    help="Also train a network that scores phrases, over this pretrained encoder: a name at Hugging Face, such as "
    "FacebookAI/roberta-base, or a folder. This is the most accurate, and much slower.",
)
@click.option("--fine-tune", is_flag=True, help="With --encoder, train the encoder's own weights too.")
@click.option(
    "--max-sites", type=int, metavar="S", help="Use only fragments with at most S open places for other fragments."
)
@click.option("--max-words", type=int, metavar="W", help="Use only fragments with at most W words.")
@click.option(
    "--unknown",
    default="signatures",
    metavar="NAME",
    help="Guess an unknown word's tag from its spelling (signatures), read the word as a class so that probabilities "
    "sum to 1 (classes), or leave its sentence without a parse (none).",
)
@options.annotation
@options.treebank
def train(**flags: Any) -> None:
    """Train a model on the trees in files, folders or globs."""
    kept = pick(flags, *options.ANNOTATION_FLAGS)
    trees = _read(flags, "a model", **kept)

    shape = pick(
        flags, "markov", "direction", "parent_annotation", "split_labels", "max_depth", "max_sites", "max_words"
    )
    method = pick(flags, "estimator", "beta", "unknown", "heads", "mark_heads", "ensemble", "encoder", "fine_tune")
    with showing_progress():
        model = dopgpu.train(trees, auto=flags["auto"], **method, **shape, **kept)
    model.save(flags["output"])
    if not any(flags[name] for name in ("auto", "estimator", "heads", "ensemble")):
        print("dopgpu: with --auto, train looks for a more accurate model", file=sys.stderr)
    sizes = "{trees:,} trees, {rules:,} rules, {states:,} states".format(**model.info())
    print(f"dopgpu: wrote {flags['output']}: {sizes}", file=sys.stderr)


@click.command()
@_treebank_in_file_out
@click.option("--estimator", default="bonnema", metavar="NAME", help=_ESTIMATORS)
@click.option("--share", default=1.0, help="Keep this random share of the fragments.")
@click.option("--min-count", default=1, help="Keep only the fragments that occur at least this often.")
@click.option(
    "--keep-depth",
    default=1,
    help="Keep all fragments of up to this many levels, whatever --share and --min-count say.",
)
@click.option("--max-fragments", default=2_000_000, help="Refuse to list more fragments than this.")
@click.option(
    "--counts",
    is_flag=True,
    help="Write a tab-separated table of how often each fragment occurs, with a column for each TREEBANK.",
)
@options.seed
@options.treebank
def fragments(**flags: Any) -> None:
    """List a treebank's fragments with their weights. The file can serve as a MODEL."""
    if flags["counts"]:
        _write_counts(flags)
        return
    trees = _read(flags, "a list of fragments")
    warn_if_misread(trees)

    filters = pick(flags, "max_depth", "share", "min_count", "keep_depth", "max_fragments", "seed")
    with showing_progress():
        listed = dopgpu.list_fragments(trees, **pick(flags, "estimator", "beta"), **filters)
    dopgpu.write_fragments(listed, flags["output"])
    print(f"dopgpu: wrote {flags['output']}: {len(listed):,} fragments", file=sys.stderr)


def _write_counts(flags: Flags) -> None:
    source_of = click.get_current_context().get_parameter_source
    for name in ("estimator", "beta", "share", "keep_depth"):
        if source_of(name) != click.core.ParameterSource.DEFAULT:
            raise DopError(f"--counts gives no weights, so it takes no --{name.replace('_', '-')}")
    _checked_paths(flags, "a table of fragments")
    treebanks = [read_treebank(name, **pick(flags, *options.TREEBANK_FLAGS)) for name in flags["treebanks"]]
    for trees in treebanks:
        warn_if_misread(trees)
    limits = pick(flags, "max_depth", "min_count", "max_fragments")
    with showing_progress():
        texts, counts = late.fragment_counts.count_table(treebanks, **limits)
    rows = ("\t".join(map(str, [text, *row.tolist()])) for text, row in zip(texts, counts, strict=True))
    write_lines(flags["output"], chain(["\t".join(["fragment", *flags["treebanks"]])], rows))
    print(f"dopgpu: wrote {flags['output']}: {len(texts):,} fragments", file=sys.stderr)


@click.command()
@options.grammar
@click.option("--json", "as_json", is_flag=True, help="Write one JSON object.")
def info(**flags: Any) -> None:
    """Show how MODEL was made, and its sizes."""
    facts = options.open_model(flags).info()
    if flags["as_json"]:
        print(json_line(facts))
        return
    for name, value in facts.items():
        if isinstance(value, list):
            value = ", ".join(value) or None
        print(f"{name.replace('_', ' '):<20}{'none' if value is None else value}")


@click.command()
@options.grammar
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    required=True,
    help="Write the grammar to FILE. In bitpar's format, its words go to a .lex file beside it.",
)
@click.option(
    "--format",
    "style",
    type=click.Choice(("nltk", "bitpar")),
    default="nltk",
    help="Write the grammar for this parser.",
)
@options.force
def export(**flags: Any) -> None:
    """Write MODEL as a context-free grammar, for other parsers."""
    beside = [lexicon_name(flags["output"])] if flags["style"] == "bitpar" else []
    for output in (flags["output"], *beside):
        refuse_to_overwrite(output, "a grammar", [flags["model"], flags["lexicon"]], flags["force"])
    written = dopgpu.export(options.open_model(flags), flags["output"], flags["style"])
    print(f"dopgpu: wrote {' and '.join(written)}", file=sys.stderr)
