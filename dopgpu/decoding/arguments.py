"""The arguments of the public calls that decode. Each call takes those of the one before it, and more."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from dopgpu.arguments import option
from dopgpu.decoding.options import Options
from dopgpu.inference.constraints import Constraints
from dopgpu.inference.potentials.span_scores import Scorer


@dataclass(frozen=True, kw_only=True)
class DecodeArguments(Options):
    fallback: bool = option(True, "Give a model's sentence that has no parse a tree of partial analyses.")


@dataclass(frozen=True, kw_only=True)
class ParseArguments(DecodeArguments):
    sentences: Iterable[Any] = field(kw_only=False)
    prune: float | None = option(None, "Drop the rules that are at most this probable, as in `posterior`.")
    start: str | None = option(None, "Give every tree this label at its root.")
    backoff: bool = option(True, "Try a sentence without a parse under weaker models of the same treebank.")
    constraints: Iterable[Constraints | None] | None = option(None, "A `Constraints`, or None, for each sentence.")
    span_scores: Scorer | None = option(
        None, "A function from a list of `Sentence`s to their span scores; see `posterior`."
    )
    prune_with_scores: bool = option(True, "Let pruning heed those scores.")
    clean: bool | None = option(
        None, "Take traces and function tags from trees, as in files. By default NLTK's trees lose them."
    )
    tokenize: bool = option(False, "Take strings as raw text, and split them as `dopgpu.tokenize` does.")


@dataclass(frozen=True, kw_only=True)
class ResultsArguments(ParseArguments):
    log_probs: bool = option(
        True,
        "Score each tree even where the objective does not need it. False also leaves out `log_z` where it would "
        "take a pass of its own, as it does after slice sampling without pruning.",
    )
