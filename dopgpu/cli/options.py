"""The options that several commands share, and the objects that are made from them."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any, get_args

import click

import dopgpu
from dopgpu.arguments import BACKENDS
from dopgpu.cli import late
from dopgpu.decoding.options import Options
from dopgpu.errors import DopError
from dopgpu.formats.treebanks.table import FORMATS as TREEBANK_FORMATS
from dopgpu.formats.writers.table import OUTPUT_FORMATS, TreeWriter

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
Flags = dict[str, Any]


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def pick(flags: Flags, *names: str) -> Flags:
    return {name: flags[name] for name in names}


def _bytes(_: click.Context, __: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *(?:([KMGT])I?B?|B?)", text.strip().upper())
    if match is None:
        raise click.BadParameter(f"{text!r} is no size; write 500M or 4G")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))


def markov_order(_: click.Context, __: click.Parameter, text: str) -> int | None:
    if text != "none" and not text.isdecimal():
        raise click.BadParameter(f"{text!r} is neither a whole number nor none")
    return None if text == "none" else int(text)


encoding = click.option(
    "--encoding", help="Read the input in this encoding. UTF-8, UTF-16 and Latin-1 are recognized without it."
)
TOKEN_FLAGS = ("lemmas", "join_words", "cut_words", "cut_labels")
tokens = together(
    click.option(
        "--lemmas/--no-lemmas",
        default=None,
        help="Say whether a leaf such as (NN dogs dog) is a word and its lemma. By default the file decides.",
    ),
    click.option(
        "--join-words/--no-join-words",
        default=None,
        help="Say whether a leaf such as (NNP New York) is one word, New_York. By default the file decides.",
    ),
    click.option(
        "--cut-words",
        metavar="REGEX",
        help="Remove what this regular expression matches from each word of a tree. '#.*' makes dogs of dogs#dog.",
    ),
    click.option("--cut-labels", metavar="REGEX", help="Do the same to each label and tag."),
)


# The options that choose a tree, with their flags. Those that only Python can give have none.
_DECODING = {field.name: field for field in fields(Options) if field.metadata.get("flag", field.name)}
DECODING_FLAGS = tuple(_DECODING)


def declared(name: str) -> Decorator:
    """The flag for a field of `Options`."""
    field = _DECODING[name]
    flag = field.metadata.get("flag", f"--{name.replace('_', '-')}")
    kind = (get_args(field.type) or [field.type])[0]  # int, of int | None
    described = {"help": field.metadata["help"], "metavar": field.metadata.get("metavar")}
    return click.option(flag, name, type=kind, default=field.default, **described)


method = declared("method")
seed = declared("seed")

treebank_format = click.option(
    "--treebank-format",
    metavar="NAME",
    help=f"Read trees in this format, instead of telling it from the file: {', '.join(TREEBANK_FORMATS)}.",
)

TREEBANK_FLAGS = ("encoding", "treebank_format", "keep_function_tags", "skip_broken", *TOKEN_FLAGS)
treebank = together(
    encoding,
    treebank_format,
    click.option(
        "--keep-function-tags", is_flag=True, help="Keep labels such as NP-SBJ whole, instead of cutting them to NP."
    ),
    click.option("--skip-broken", is_flag=True, help="Warn of a broken tree and go on, instead of stopping."),
    tokens,
)

ANNOTATION_FLAGS = ("discontinuous", "function_tags")
annotation = together(
    click.option(
        "--discontinuous", is_flag=True, help="Keep phrases with gaps, instead of moving nodes until no branches cross."
    ),
    click.option(
        "--function-tags", is_flag=True, help="Keep function tags such as the SBJ of NP-SBJ, without their indices."
    ),
)

tree_output = together(
    click.option(
        "--output-format",
        type=click.Choice(OUTPUT_FORMATS),
        help="Write trees in plain brackets, in disco-dop's brackets, whose phrases may have gaps, in Negra's export "
        "format, or as dependencies in CoNLL-U.  [default: brackets, but discbracket for discontinuous trees]",
    ),
    click.option(
        "--heads",
        metavar="NAME|FILE",
        help="For CoNLL-U, find heads by collins, treebank, guess or the rules in FILE.  "
        "[default: as in training, or else the first of those that suits the treebank]",
    ),
)


def output_format(flags: Flags, discontinuous: bool) -> str:
    if flags.get("heads") and flags["output_format"] != "conllu":
        raise DopError("--heads is for --output-format conllu")
    return flags.get("output_format") or ("discbracket" if discontinuous else "brackets")


def tree_writer(flags: Flags, model: dopgpu.Model) -> TreeWriter:
    annotation = late.model.annotation_of(model)
    return TreeWriter(output_format(flags, annotation.discontinuous), annotation.functions)


grammar = together(
    click.argument("model"),
    click.option("--start", metavar="LABEL", help="Give every tree this label at its root."),
    click.option(
        "--lexicon", metavar="FILE", help="Read a grammar file's words from FILE, if they are not beside its rules."
    ),
    click.option(
        "--grammar-format",
        metavar="NAME",
        help="Read a grammar file in this format: nltk, bitpar, discodop, berkeley, bars or fragments.",
    ),
    click.option("--grammar-encoding", metavar="NAME", help="Read a grammar file in this encoding."),
    click.option(
        "--weights",
        type=click.Choice(("probabilities", "frequencies", "log")),
        help="Say what the numbers in a grammar file are.",
    ),
    click.option(
        "--latent/--no-latent",
        default=None,
        help="Say whether a grammar file's NP_3 is a variant of NP, which trees then show as NP.",
    ),
)

device = click.option(
    "--device",
    default="auto",
    help="Compute on this device: auto, cpu, cuda, cuda:1 and so on. auto takes a CUDA GPU if there is one.",
)
hardware = together(
    device,
    click.option(
        "--backend",
        type=click.Choice(BACKENDS),
        default="auto",
        help="Compute with this library. numba is for CPUs, triton is for GPUs, and torch runs anywhere.",
    ),
    click.option(
        "--threads", type=click.IntRange(min=1), help="Use this many CPU threads.  [default: one for each core]"
    ),
    click.option(
        "--memory",
        callback=_bytes,
        metavar="SIZE",
        help="Use at most this much memory for parsing and sampling, on top of the model itself.  "
        "[default: 2G, or half of a CUDA GPU's free memory]",
    ),
)

force = click.option(
    "--force", is_flag=True, help="Replace the output file even if it is an input or holds other data."
)
whole_output = together(
    force, click.option("-o", "--output", metavar="FILE", help="Write to FILE instead of standard output.")
)
output = together(
    whole_output,
    click.option(
        "--resume", is_flag=True, help="Go on after the lines that an interrupted run has written to the output file."
    ),
)


def open_model(flags: Flags) -> dopgpu.Model:
    """The model that the `grammar` options name."""
    named = {"format": flags["grammar_format"], "encoding": flags["grammar_encoding"]}
    return dopgpu.load(flags["model"], **named, **pick(flags, "start", "lexicon", "weights", "latent"))


def placement(flags: Flags) -> Flags:
    """Apply `--threads`, and give the arguments of `Model.to` for the other `hardware` options."""
    return {"device": late.devices.claim(flags["device"], flags["threads"]), **pick(flags, "backend", "memory")}


pruning = together(
    click.option(
        "--prune",
        type=float,
        metavar="T",
        help="Save time by skipping the rules that a plain grammar gives a probability of at most T in the sentence.  "
        "[default: 0.001 for a trained model]",
    ),
    click.option(
        "--exact", is_flag=True, help="Skip no rules, so that results cover the whole model. This is much slower."
    ),
)


def threshold(flags: Flags) -> float | None:
    if flags["exact"] and flags["prune"]:
        raise DopError("--exact and --prune exclude each other")
    return 0.0 if flags["exact"] else flags["prune"]
