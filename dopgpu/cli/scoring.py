"""The commands that read finished trees: score and eval."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any

import click

import dopgpu
from dopgpu.cli import late, options
from dopgpu.cli.options import pick
from dopgpu.cli.running import Line, stream
from dopgpu.errors import TooLongWarning
from dopgpu.formats.evalb_params import as_params
from dopgpu.formats.json_lines import json_line
from dopgpu.formats.treebanks.reading import every_tree
from dopgpu.trees.tree import Tree


def _status(tree: Tree, log_score: float) -> str:
    if math.isfinite(log_score):
        return "ok"
    if math.isnan(log_score):
        return "too-long"
    return "no-parse" if tree.children else "empty"


@click.command()
@options.grammar
@click.argument("source", metavar="[TREES]", default="-")
@click.option("--exact", is_flag=True, hidden=True)  # scores are always exact; scripts pass it to every command
@options.treebank
@options.hardware
@options.output
def score(**flags: Any) -> None:
    """Give the exact log score of each tree in TREES.

    Each tree gets a line of JSON. A score is the probability of the tree with its words, except that the default
    model's scores sum to more than 1.
    """

    warnings.simplefilter("ignore", TooLongWarning)  # each line has its status

    def answer(model: dopgpu.Model, trees: list[Tree], first: int) -> Iterator[Line]:
        for number, (tree, value) in enumerate(zip(trees, model.score(trees), strict=True), first):
            status = _status(tree, value)
            yield Line(status, json_line({"line": number, "status": status, "log_prob": value}))

    def trees(model: dopgpu.Model) -> Iterator[Tree]:
        discontinuous = late.model.annotation_of(model).discontinuous
        return every_tree(flags["source"], discontinuous=discontinuous, **pick(flags, *options.TREEBANK_FLAGS))

    stream("score", flags, trees, answer)


@click.command("eval")
@click.argument("gold")
@click.argument("predicted")
@click.option(
    "--params",
    metavar="FILE.prm",
    help="Score by this parameter file of the program EVALB.  [default: Collins's parameters]",
)
@click.option("--unlabelled", "--unlabeled", is_flag=True, help="Count a bracket as right whatever its label.")
@click.option(
    "--sentence-f1",
    is_flag=True,
    help="Give the measure of grammar induction instead: the mean of each sentence's unlabelled F1, without "
    "punctuation, beside that of left- and right-branching trees.",
)
@click.option(
    "--discontinuous/--no-discontinuous",
    default=None,
    help="Score phrases as sets of words, which may have gaps, as disco-dop does.  "
    "[default: on if PREDICTED is in a format that has gaps]",
)
@click.option("--function-tags", is_flag=True, help="Also score function tags, such as the SBJ of NP-SBJ.")
@click.option("--json", "as_json", is_flag=True, help="Write one JSON object.")
@click.option("--by-label", is_flag=True, help="Add a table with a row for each label.")
@click.option("--by-sentence", is_flag=True, help="Add a table with a row for each sentence.")
@click.option(
    "--compare",
    metavar="OTHER",
    help="Test whether the trees in OTHER score differently from PREDICTED by more than chance.",
)
@click.option("--resamples", default=10_000, help="With --compare, resample the sentences this many times.")
@options.seed
@options.encoding
@options.tokens
@options.treebank_format
def evaluate(gold: str, predicted: str, params: str | None, **flags: Any) -> None:
    """Compare PREDICTED trees with the correct GOLD ones. The figures are those of the program EVALB."""
    reading = pick(flags, "encoding", "treebank_format", *options.TOKEN_FLAGS)
    settings = as_params(params, flags["encoding"])
    if flags["sentence_f1"]:
        if flags["by_label"] or flags["compare"] or flags["discontinuous"] or flags["function_tags"]:
            raise click.UsageError(
                "--sentence-f1 does not go with --by-label or --compare, --discontinuous or --function-tags"
            )
        if params:
            reading["punctuation"] = settings.delete_labels
        means = dopgpu.sentence_f1(gold, predicted, **reading)
        report = means.report(per_sentence=flags["by_sentence"])
        print(json_line(dataclasses.asdict(means)) if flags["as_json"] else report)
        return
    if flags["unlabelled"]:
        settings = dataclasses.replace(settings, labeled=False)
    reading |= pick(flags, "discontinuous")
    scores = dopgpu.evalb(gold, predicted, settings, function_tags=flags["function_tags"], **reading)
    record = scores.as_dict()
    text = scores.report(per_sentence=flags["by_sentence"], by_label=flags["by_label"], goodman=True).rstrip("\n")
    if flags["compare"]:
        test = dopgpu.paired_bootstrap(
            gold, predicted, flags["compare"], settings, **pick(flags, "resamples", "seed"), **reading
        )
        record["bootstrap"] = test.as_dict()
        text += (
            f"\n\nPaired bootstrap: F1 {test.f1_a:.2f} for {predicted}, {test.f1_b:.2f} for {flags['compare']}; "
            f"difference {test.difference:+.2f} (95% from {test.interval[0]:+.2f} to {test.interval[1]:+.2f}), "
            f"p = {test.p_value:.4f}"
        )
    print(json_line(record) if flags["as_json"] else text)
