"""The command that writes a table of surprisals."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import click

import dopgpu
from dopgpu.cli import late, options
from dopgpu.cli.options import Flags, pick
from dopgpu.cli.running import Line, stream
from dopgpu.cli.sentences import text_input
from dopgpu.formats.sentences import WrittenSentence, read_sentences, read_written
from dopgpu.trees.sentence import OverlongLine

if TYPE_CHECKING:
    from dopgpu.prefixes.measures import Measures

_HEADER = "sentence_id\ttoken_id\ttoken\tsurprisal\tsyntactic\tlexical\tentropy\tnext_entropy\tunknown"


def _inputs(flags: Flags) -> Iterator[WrittenSentence]:
    if flags["by_word"]:
        return read_written(flags["source"], flags["input_format"], flags["encoding"])
    sentences = read_sentences(flags["source"], **pick(flags, "input_format", "tokenize", *options.TREEBANK_FLAGS))
    return (WrittenSentence(each, list(each.words), list(range(len(each)))) for each in sentences)


def _number(value: float) -> str:
    """R and pandas both read these spellings."""
    return "NA" if math.isnan(value) else "Inf" if math.isinf(value) else f"{value:.6f}"


def _rows(number: int, written: WrittenSentence, measures: Measures) -> str:
    """A word's surprisal is the sum over its tokens. The end is one more word."""
    length = len(written.sentence)
    words = [*written.words, late.measures.END_OF_SENTENCE]
    bounds = pairwise([*written.first_token, length, length + 1])
    costs = [column.tolist() for column in (measures.surprisal, measures.syntactic, measures.lexical)]
    entropy = [*measures.entropy.tolist(), math.nan]
    is_unknown = measures.is_unknown.tolist()
    text = io.StringIO()
    table = csv.writer(text, delimiter="\t", lineterminator="\n")
    for place, (word, (first, last)) in enumerate(zip(words, bounds, strict=True), 1):
        values = [*(_total(cost[first:last]) for cost in costs), entropy[first], entropy[last]]
        table.writerow([number, place, word, *map(_number, values), "TRUE" if any(is_unknown[first:last]) else "FALSE"])
    return text.getvalue().removesuffix("\n")


def _total(bits: list[float]) -> float:
    """An impossible token makes its word impossible, although the tokens after it have no value."""
    return math.inf if math.inf in bits else sum(bits)


@click.command()
@text_input
@click.option(
    "--by-word",
    is_flag=True,
    help="Tokenize raw text, but write a row for each word as it stands between spaces, with the sum over its tokens.",
)
@click.option("--spelling", is_flag=True, help="Make an unknown word cost its characters too, and not just its class.")
@options.treebank
@click.option(
    "--prune",
    type=float,
    metavar="T",
    help="Save time by dropping the analyses that the words so far give a probability of at most T.  "
    "[default: 0.0001 for a trained model]",
)
@click.option("--exact", is_flag=True, help="Drop no analysis. This is much slower.")
@options.hardware
@options.output
def surprisal(**flags: Any) -> None:
    """Write how unexpected each word is, given those before it.

    The table has tabs between its columns, and a row for each token and for each sentence's end. Values are in bits.
    MODEL must be trained with --unknown classes, or be another whose probabilities sum to 1.
    """
    prune = options.threshold(flags)

    def answer(model: dopgpu.Model, window: list[WrittenSentence], first: int) -> Iterator[Line]:
        reader = late.model.prefix_reader_of(model, prune)
        sentences = [written.sentence for written in window]
        measured = late.measures.measured(reader, sentences, spelling=flags["spelling"], entropy=True)
        for number, (written, measures) in enumerate(zip(window, measured, strict=True), first):
            if written.sentence or isinstance(written.sentence, OverlongLine):
                yield Line(measures.status, _rows(number, written, measures), cause=measures.cause)
            else:
                yield Line("empty", None)

    stream("surprisal", flags, _inputs(flags), answer, prune, header=_HEADER, kind="a table of surprisals")
