"""The commands that show what a model's fragments do: explain and generate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import click

import dopgpu
from dopgpu.cli import options
from dopgpu.cli.options import pick
from dopgpu.cli.sentences import describe, given_trees, reading
from dopgpu.errors import DopError, warn
from dopgpu.formats.line_output import write_lines
from dopgpu.formats.overwriting import refuse_to_overwrite

_SHOWN_SOURCES = 3


def _as_text(record: dict[str, Any], is_given: bool) -> Iterator[str]:
    if record["status"] != "ok":
        yield f"line {record['line']}: {record['status']}"
        return
    if is_given:
        yield f"line {record['line']}: the given tree has the log score {record['log_z']:.3f}"
    else:
        yield f"line {record['line']}: the best parse has probability {record['probability']:.3f}, given the sentence"
    yield record["tree"]
    yield f"{'uses':>6}  {'training trees':<28}fragment"
    for use in record["fragments"]:
        yield f"{use['count']:6.3f}  {_origin(use):<28}{use['fragment']}"


def _origin(use: dict[str, Any]) -> str:
    """The training trees that a fragment comes from."""
    numbers = use["sources"]
    if not numbers:
        return "none: matches by smoothing" if use["smoothed"] else "not known"
    listed = ", ".join(map(str, numbers[:_SHOWN_SOURCES]))
    more = len(numbers) - _SHOWN_SOURCES
    return f"{listed} and {more:,} more" if more > 0 else listed


def _as_paragraph(record: dict[str, Any], is_given: bool) -> str:
    return "".join(f"{line}\n" for line in _as_text(record, is_given))


def _probability(parse: dopgpu.Parse) -> float | None:
    if parse.log_prob is None or parse.log_z is None:
        return None
    return math.exp(parse.log_prob - parse.log_z)


@click.command()
@click.option("--top", default=10, metavar="K", help="Show the K fragments that are used most.")
@click.option(
    "--min-depth", default=2, metavar="D", help="Leave out fragments of fewer than D levels. 1 shows plain rules too."
)
@click.option("--samples", default=1000, help="Find the fragments in this many sampled derivations.")
@click.option("--jsonl", is_flag=True, help="Write one line of JSON for each sentence, with all its training trees.")
@given_trees
@reading
def explain(**flags: Any) -> None:
    """Show the pieces of training trees behind each parse.

    After the best parse comes a table of those pieces, called fragments. "uses" is how often a fragment is expected
    to be used, over all the ways to build the sentence. Training trees are numbered from 0.
    """
    if flags["resume"] and not flags["jsonl"]:
        raise DopError("--resume needs --jsonl, which has one line for each sentence")

    def sources(model: dopgpu.Model, fragment: dopgpu.Tree) -> list[int] | None:
        try:
            return list(model.sources(fragment))
        except DopError as error:
            warn(error)
            return None

    def fields(model: dopgpu.Model, posterior: dopgpu.Posterior) -> list[dict[str, Any]]:
        writer = options.tree_writer(flags, model)
        uses = posterior.top_fragments(flags["top"], **pick(flags, "min_depth", "samples", "seed"))
        return [
            {
                "tree": parse.tree and writer.text(parse.tree),
                "probability": _probability(parse),
                "fragments": [
                    use._asdict() | {"fragment": str(use.fragment), "sources": sources(model, use.fragment)}
                    for use in own
                ],
            }
            for parse, own in zip(posterior.decode(seed=flags["seed"], fallback=False), uses, strict=True)
        ]

    nothing: dict[str, Any] = {"tree": None, "probability": None, "fragments": []}
    show = None if flags["jsonl"] else partial(_as_paragraph, is_given=flags["given_trees"])
    describe("explain", flags, fields, nothing, show)


@click.command()
@options.grammar
@click.option("-n", "--count", default=10, help="Draw this many trees.")
@click.option("--max-words", default=500, help="Draw a tree again if it has more words than this.")
@click.option("--words", is_flag=True, help="Write the sentences instead of the trees.")
@click.option("-o", "--output", metavar="FILE", help="Write to this file instead of standard output.")
@options.force
@options.seed
@options.hardware
def generate(**flags: Any) -> None:
    """Draw new trees from MODEL, and write one on each line."""
    kind = "text" if flags["words"] else "parser output"
    refuse_to_overwrite(flags["output"], kind, [flags["model"], flags["lexicon"]], flags["force"])
    model = options.open_model(flags).to(**options.placement(flags))
    trees = model.generate(flags["count"], **pick(flags, "seed", "max_words"))
    writer = options.tree_writer(flags, model)
    write_lines(flags["output"], (" ".join(tree.leaves()) if flags["words"] else writer.text(tree) for tree in trees))
