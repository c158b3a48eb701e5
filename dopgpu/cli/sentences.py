"""The commands that read sentences: parse, sample and analyze."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import repeat
from typing import Any

import click

import dopgpu
from dopgpu.arguments import check_samples
from dopgpu.cli import late, options
from dopgpu.cli.options import Flags, pick
from dopgpu.cli.running import Collect, Collector, Line, stream
from dopgpu.errors import ContradictionWarning, DopError, OverBudget, warn
from dopgpu.formats.constraint_lines import with_constraints
from dopgpu.formats.json_lines import json_estimates, json_line, json_record
from dopgpu.formats.sentences import INPUT_FORMATS, read_sentences
from dopgpu.formats.treebanks.reading import every_tree
from dopgpu.formats.writers.table import TreeWriter
from dopgpu.trees.sentence import OverlongLine, Sentence, as_sentence

Input = tuple[Sentence, "dopgpu.Constraints | None"]

text_input = options.together(
    options.grammar,
    click.argument("source", metavar="[INPUT]", default="-"),
    click.option(
        "--input-format",
        type=click.Choice(INPUT_FORMATS),
        default="text",
        help="Read tokens with spaces between them (text), raw running text (paragraphs), word/TAG pairs (tagged), "
        "CoNLL-U, or the words and tags of trees.",
    ),
    click.option("--tokenize", is_flag=True, help="Split each line of raw English into tokens first. This needs NLTK."),
)
_parsing = options.together(
    text_input,
    click.option(
        "--constraints", metavar="FILE", help="Require or forbid brackets. FILE has a line of JSON for each sentence."
    ),
    options.treebank,
    options.pruning,
    options.hardware,
)
reading = options.together(_parsing, options.output, options.seed)
reading_whole = options.together(_parsing, options.whole_output, options.seed)  # for a command that cannot resume
given_trees = click.option(
    "--given-trees", is_flag=True, help="Read INPUT as trees, and consider only the ways to build exactly those."
)
_sampling = options.together(options.declared("samples"), options.method)


def _inputs(flags: Flags) -> Iterator[Input]:
    sentences = read_sentences(flags["source"], **pick(flags, "input_format", "tokenize", *options.TREEBANK_FLAGS))
    if flags["constraints"] is None:
        yield from zip(sentences, repeat(None))
    else:
        yield from with_constraints(sentences, flags["constraints"], dopgpu.Constraints)


def _trees(flags: Flags, model: dopgpu.Model) -> Iterator[tuple[Any, None]]:
    discontinuous = late.model.annotation_of(model).discontinuous
    trees = every_tree(flags["source"], discontinuous=discontinuous, **pick(flags, *options.TREEBANK_FLAGS))
    return zip(trees, repeat(None))


def _unzipped(
    model: dopgpu.Model, window: list[Input], first: int, flags: Flags
) -> tuple[list[Sentence], list[dopgpu.Constraints | None] | None]:
    """Constraints are checked here, where their line is known."""
    if flags["constraints"] is None:
        return [pair[0] for pair in window], None
    warnings.simplefilter("ignore", ContradictionWarning)
    for number, (sentence, constraints) in enumerate(window, first):
        if not (constraints and sentence):
            continue
        try:
            late.constraints.check_fit(constraints, sentence, model.labels)
        except DopError as error:
            raise DopError(error.cause, flags["constraints"], number) from None
        if cause := late.constraints.contradiction(constraints, sentence, late.model.engine_of(model).grammar):
            warn(DopError(f"no tree meets these constraints: {cause}", flags["constraints"], number))
    return [pair[0] for pair in window], [pair[1] for pair in window]


def _record(number: int, parse: dopgpu.Parse, text: Callable[[dopgpu.Tree], str]) -> dict[str, Any]:
    always = ("status", "log_z", "tree", "log_prob", "samples", "stopped_by", "certified", "prune")
    record = {"line": number} | {name: getattr(parse, name) for name in always}
    record["tree"] = parse.tree and text(parse.tree)
    for name in ("error_bound", "ratio", "rival_bound", "fragments", "derivation_log_prob", "backoff", "missing_words"):
        if getattr(parse, name) not in (None, ()):
            record[name] = getattr(parse, name)
    if parse.offsets is not None:
        record["offsets"] = parse.offsets
    if parse.best:
        record["best"] = [{"tree": text(tree), "log_prob": log_prob} for tree, log_prob in parse.best]
    return record


@click.command()
@options.together(*(options.declared(name) for name in options.DECODING_FLAGS if name != "seed"))  # `reading` has it
@click.option(
    "--backoff/--no-backoff",
    default=True,
    help="For a sentence without a parse, try looser models of the same treebank.",
)
@click.option(
    "--fallback/--no-fallback",
    default=True,
    help="For a sentence without a parse, write a tree of partial analyses instead of an empty line.",
)
@click.option(
    "--jsonl",
    is_flag=True,
    help="Write a line of JSON for each sentence, with its tree, its score and how it was found.",
)
@options.tree_output
@reading
def parse(**flags: Any) -> None:
    """Write the best tree for each sentence of INPUT."""
    chosen = pick(flags, *options.DECODING_FLAGS)
    prune = options.threshold(flags)
    if (flags["objective"], flags["mpp"]) == ("mpp", "certify") and (flags["k_best"] or 1) > 1 and not flags["jsonl"]:
        warn(f"each line has only the best tree; add --jsonl to get all {flags['k_best']}")

    def answer(model: dopgpu.Model, window: list[Input], first: int) -> Iterator[Line]:
        sentences, constraints = _unzipped(model, window, first, flags)
        where = {"prune": prune, "constraints": constraints, **pick(flags, "backoff", "fallback")}
        writer = options.tree_writer(flags, model)
        for number, result in enumerate(model.results(sentences, log_probs=flags["jsonl"], **where, **chosen), first):
            written = partial(writer.text, number=number, offsets=result.offsets)
            text = json_line(_record(number, result, written)) if flags["jsonl"] else written(result.tree)
            yield Line(result.status, text, result.missing_words)

    stream("parse", flags, _inputs(flags), answer, prune, flags["samples"])


def describe(
    command: str,
    flags: Flags,
    fields: Callable[[dopgpu.Model, dopgpu.Posterior], list[dict[str, Any]]],
    nothing: dict[str, Any],
    show: Callable[[dict[str, Any]], str] | None = None,
    collector: Collector | None = None,
    kind: str = "parser output",
) -> None:
    """Write a JSON line of `fields` for each sentence; `nothing` stands in for those of an empty or too long one."""
    prune = options.threshold(flags)
    samples = flags.get("samples", 0)
    are_given = flags.get("given_trees", False)
    if are_given and (flags["constraints"] or flags["tokenize"] or flags["input_format"] not in ("text", "trees")):
        raise DopError("--given-trees reads whole trees, so it takes no --constraints, --tokenize or --input-format")

    def run(model: dopgpu.Model, posterior: dopgpu.Posterior) -> list[dict[str, Any]]:
        records = fields(model, posterior)
        try:
            log_zs = posterior.log_partition.tolist()
            parsed = [log_z > float("-inf") for log_z in log_zs]
        except OverBudget:  # only slices get this far without the chart
            log_zs = [None] * len(records)
            parsed = [own["samples"] > 0 for own in records]
        rows = zip(parsed, log_zs, posterior.thresholds, records, posterior.missing_words, strict=True)
        return [
            {"status": "ok" if ok else "no-parse", "log_z": log_z, "prune": threshold, **own}
            | ({"missing_words": missing} if missing else {})
            for ok, log_z, threshold, own, missing in rows
        ]

    def answer(model: dopgpu.Model, window: list[Input], first: int) -> Iterator[Line]:
        sentences, constraints = _unzipped(model, window, first, flags)
        where: Flags = {"prune": prune, "constraints": constraints, "given_trees": are_given}
        records = model.map(partial(run, model), sentences, samples=samples, default=None, **where)
        for number, (sentence, record) in enumerate(zip(sentences, records, strict=True), first):
            sentence = sentence if record else as_sentence(sentence)
            status = "too-long" if sentence or isinstance(sentence, OverlongLine) else "empty"
            record = record or {"status": status, "log_z": None, "prune": None, **nothing}
            if isinstance(sentence, Sentence) and sentence.offsets is not None:
                record |= {"offsets": sentence.offsets}
            text = None if collector else (show or json_record)({"line": number, **record})
            yield Line(record["status"], text, record.get("missing_words", ()), record=record)

    inputs = partial(_trees, flags) if are_given else _inputs(flags)
    stream(command, flags, inputs, answer, prune, samples, kind=kind, collector=collector)


def _save(flags: Flags, draw: Callable[[dopgpu.Posterior], dopgpu.Samples]) -> None:
    """Write a file of samples, with a row for each line of input."""
    if flags["output"] in (None, "-"):
        raise DopError("--safetensors needs -o FILE")
    if flags["resume"]:
        raise DopError("a file of samples is written whole or not at all, so there is nothing to --resume")
    if flags["top"] or flags["output_format"]:
        raise DopError("a file of samples holds all trees in its own way, so it takes no --top or --output-format")

    def fields(_: dopgpu.Model, posterior: dopgpu.Posterior) -> list[dict[str, Any]]:
        drawn = draw(posterior)
        rows = late.storage.rows_of(drawn, drawn.derivations() if flags["derivations"] else None)
        sizes = (drawn.parsed * flags["samples"]).tolist()
        return [{"samples": size, "rows": own} for size, own in zip(sizes, rows, strict=True)]

    @contextmanager
    def saving(model: dopgpu.Model) -> Iterator[Collect]:
        # The header is needed before any line is known to have a parse, and is the same for all sentences.
        header = late.storage.header_of(draw(model.posterior([["a"]])), flags["derivations"])
        with late.storage.SamplesWriter(flags["output"], header._replace(positions=0)) as writer:
            yield lambda line, record: writer.add(
                record["rows"] or late.storage.unparsed_rows(as_sentence(line[0]).words)
            )

    describe("sample", flags, fields, {"rows": None}, collector=saving, kind="samples")


def _estimates(drawn: dopgpu.Samples, top: int | None, writer: TreeWriter, model: dopgpu.Model) -> list[Any]:
    if writer.format == "brackets" and not late.model.annotation_of(model).changes_text:  # then no tree is built
        return list(json_estimates(late.samples.printed_estimates(drawn, top), drawn.labels))
    return [
        [each._asdict() | {"tree": writer.text(each.tree, rank)} for rank, each in enumerate(own, 1)]
        for own in drawn.estimates(top)
    ]


@click.command()
@_sampling
@click.option(
    "--top", type=click.IntRange(min=1), metavar="K", help="List only the K trees with the highest estimates."
)
@click.option("--derivations", is_flag=True, help="Also list the fragments that each sample is built from.")
@click.option(
    "--slice-a",
    "a",
    type=float,
    help="With the slice sampler, use de Bondt's thresholds, drawn from Beta(a, b), instead of the guided ones. "
    "This sets a. A smaller value keeps more rules in each step.",
)
@click.option("--slice-b", "b", type=float, help="With the slice sampler, use de Bondt's thresholds, and set b.")
@click.option("--chains", type=int, help="With the slice sampler, run this many chains of samples side by side.")
@click.option("--burn-in", type=int, help="With the slice sampler, discard this many steps at the start of each chain.")
@click.option("--thin", type=int, help="With the slice sampler, keep one step in this many.")
@click.option(
    "--share", type=float, help="With the subset sampler, keep this random share of the rules for each sample."
)
@click.option(
    "--safetensors",
    is_flag=True,
    help="Write every sample to a file that dopgpu.load_samples reads.  [default: on for -o NAME.safetensors]",
)
@given_trees
@options.tree_output
@reading
def sample(**flags: Any) -> None:
    """Draw random trees for each sentence, and count them.

    Each sentence gets a line of JSON, or a row in a file of samples.
    """

    check_samples(flags["samples"])
    own = {name: flags[name] for name in ("a", "b", "chains", "burn_in", "thin", "share") if flags[name] is not None}

    def draw(posterior: dopgpu.Posterior) -> dopgpu.Samples:
        return posterior.sample(flags["samples"], **pick(flags, "seed", "method"), **own)

    def fields(model: dopgpu.Model, posterior: dopgpu.Posterior) -> list[dict[str, Any]]:
        drawn = draw(posterior)
        columns: dict[str, list[Any]] = {
            "samples": (drawn.parsed * flags["samples"]).tolist(),
            "effective_sample_size": drawn.effective_sample_size.tolist(),
            "approximate": [drawn.approximate] * len(posterior),
            "trees": _estimates(drawn, flags["top"], options.tree_writer(flags, model), model),
        }
        if drawn.r_hat is not None:
            columns["r_hat"] = drawn.r_hat.tolist()
        if flags["derivations"]:
            columns["derivations"] = [
                [{"fragments": list(map(str, one.fragments)), "log_prob": one.log_prob} for one in row]
                for row in drawn.derivations()
            ]
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    if flags["safetensors"] or (flags["output"] or "").endswith(".safetensors"):
        _save(flags, draw)
    else:
        describe("sample", flags, fields, {"samples": 0, "trees": []})


@click.command()
@click.option("--min-p", default=0.0, help="Leave out the brackets that are less probable than this.")
@reading
def analyze(**flags: Any) -> None:
    """Count each sentence's parses, and weigh each bracket.

    Each sentence gets a line of JSON, with the probability p of each bracket. Its expected_count is higher where a
    label can stand over itself. The log_z is the log of the sentence's score. Under the default model, those scores
    sum to more than 1.
    """

    def fields(_: dopgpu.Model, posterior: dopgpu.Posterior) -> list[dict[str, Any]]:
        return [
            {
                "parse_count": count.count,
                "log_parse_count": count.log_count,
                "marginals": [
                    span._asdict() | {"expected_count": span.expected_count}
                    for span in spans
                    if span.p >= flags["min_p"]
                ],
            }
            for count, spans in zip(posterior.parse_counts(), posterior.spans(), strict=True)
        ]

    describe("analyze", flags, fields, {"parse_count": None, "log_parse_count": None, "marginals": []})
