"""Backing off: a sentence that has no parse under a model is parsed by weaker and weaker ones."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from dopgpu.decoding.fallback import without_parse
from dopgpu.decoding.result import Backoff, Parse
from dopgpu.grammar.estimation.any_order import any_order
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import Lexicon
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.batch import Batch
from dopgpu.trees.sentence import Sentence

_PRUNE = 1e-3  # for a weaker model, where the model itself is parsed exactly


def may_back_off(grammar: Grammar, settings: Mapping[str, Any]) -> bool:
    """Not a given grammar, nor a model that asks for exact DOP, nor one whose file has no trees."""
    return grammar.training is not None and settings.get("markov") is not None and grammar.lexicon.unknown != "none"


def _smoothed(grammar: Grammar) -> Grammar:
    """The model itself, with a lexicon that can give a word any tag."""
    if grammar.lexicon.smooths:
        return grammar
    return grammar.replace(lexicon=replace(grammar.lexicon, unknown="signatures"))


_WEAKER: dict[Backoff, Callable[[Grammar], Grammar]] = {
    "tags": _smoothed,
    "markov": partial(any_order, permissive=False),
    "permissive": partial(any_order, permissive=True),
}


def _could_help(step: Backoff, sentence: Sentence, lexicon: Lexicon) -> bool:
    if len(sentence) == 1 and not sentence.tags:  # it would get whichever tag makes a sentence, and no context objects
        return False
    # A given tag stays, and is always possible where the lexicon smooths.
    return step != "tags" or not (lexicon.smooths and set(sentence.tags or (None,)) <= set(lexicon.tags))


def _reparsed(parsed: ParsedBatch, lost: list[int], step: Backoff, prune: float) -> ParsedBatch:
    """The `lost` sentences under a weaker model, and under the potentials that still hold there."""
    grammar = parsed.engine.grammar.derived(_WEAKER[step])
    batch = Batch.of(grammar, [parsed.batch.sentences[index] for index in lost], any_tag=step == "tags")
    carried = (potential.for_backoff(lost, batch.longest) for potential in parsed.potentials)
    engine = parsed.engine._replace(grammar=grammar, potentials=tuple(each for each in carried if each is not None))
    return ParsedBatch(engine, batch, prune or _PRUNE)


def with_backoff(
    parsed: ParsedBatch, *, decode: Callable[[ParsedBatch], list[Parse]], prune: float, backoff: bool, fallback: bool
) -> list[Parse]:
    """What `decode` gives, which makes no fallback trees, and the best that can be done where that is no parse."""
    parses = decode(parsed)
    lexicon = parsed.engine.grammar.lexicon
    lost = [index for index, parse in enumerate(parses) if parse.status == "no-parse"]
    for step in _WEAKER if backoff else ():
        hopeful = (index for index in lost if index not in parsed.impossible)
        tried = [index for index in hopeful if _could_help(step, parsed.batch.sentences[index], lexicon)]
        for index, parse in zip(tried, decode(_reparsed(parsed, tried, step, prune)) if tried else (), strict=True):
            if parse.status == "ok":
                parses[index] = replace(parse, backoff=step)
                lost.remove(index)
    for index in lost:
        parses[index] = without_parse(parsed, index, prune, fallback)
    return parses
