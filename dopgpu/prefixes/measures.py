"""What users get from a reading: surprisals in bits with their parts, and lists of next words."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.arguments import check_whole
from dopgpu.errors import DopError, DopWarning, TooLongWarning, warn
from dopgpu.grammar.word_classes import ANY_CLASS
from dopgpu.kernels.batch import MAX_WORDS
from dopgpu.prefixes.reading import PrefixReader, ReadSentence
from dopgpu.prefixes.spelling_cost import Spellings
from dopgpu.runtime.arrays import Bools, Floats
from dopgpu.trees.sentence import Sentence

END_OF_SENTENCE = "</s>"

_NAMED = 10  # sentences of a call that get a warning of their own


class Measures(NamedTuple):
    """In bits, for a sentence's n tokens and its end."""

    surprisal: Floats  # [n + 1]
    syntactic: Floats  # [n + 1] that of the tags which can have the word
    lexical: Floats  # [n + 1] the rest
    entropy: Floats  # [n + 1] of the distribution that the token comes from
    is_unknown: Bools  # [n + 1]
    status: str
    cause: str  # what went wrong, unless the status is ok


def measured(
    reader: PrefixReader, sentences: Iterable[Sentence], *, spelling: bool = False, entropy: bool = False
) -> Iterator[Measures]:
    if spelling and ANY_CLASS not in reader.grammar.lexicon.words:
        raise DopError("only a model with classes can spell unknown words; train it with --unknown classes")
    spellings = reader.grammar.derived(Spellings) if spelling else None
    return (_measures(read, spellings) for read in reader.read(sentences, entropy=entropy))


@np.errstate(divide="ignore")
def _bits(probability: Floats) -> Floats:
    """Rounding can take a certain word's probability just above 1."""
    return np.abs(np.log2(probability.clip(max=1)))


@np.errstate(invalid="ignore")
def _measures(read: ReadSentence, spellings: Spellings | None) -> Measures:
    surprisal = _bits(read.reading.probability)
    syntactic = np.minimum(_bits(read.reading.tag_probability), surprisal)
    if spellings:
        for position in np.flatnonzero(read.is_unknown).tolist():
            surprisal[position] += spellings.bits(read.sentence.words[position])
    entropy = read.reading.entropy / math.log(2)
    is_unknown = np.append(read.is_unknown, False)
    return Measures(surprisal, syntactic, surprisal - syntactic, entropy, is_unknown, read.status, _cause(read))


def _cause(read: ReadSentence) -> str:
    if read.status == "ok":
        return ""
    if read.status == "too-long":
        return f"the sentence has over {MAX_WORDS} words, or does not fit in memory; prune more, or raise the budget"
    words = read.sentence.words
    if read.stop == len(words):
        return "the grammar cannot end a sentence here"
    tag = read.sentence.tags and read.sentence.tags[read.stop]
    token = f"{words[read.stop]}/{tag}" if tag else words[read.stop]
    reason = ", which is unknown" if read.is_unknown[read.stop] else ""
    return f"the grammar cannot take word {read.stop + 1}, {token}{reason}"


def _warn_of(troubles: list[tuple[int, str, str]], what: str, outcomes: dict[str, str]) -> None:
    """`troubles` have a number, a status and a cause."""
    for number, status, cause in troubles[:_NAMED]:
        message = f"{what} {number} gets {outcomes[status]}: {cause}"
        warn(message, TooLongWarning if status == "too-long" else DopWarning)
    if len(troubles) > _NAMED:
        warn(f"{len(troubles)} in all could not be read to their end")


def surprisals(reader: PrefixReader, sentences: Iterable[Sentence], spelling: bool) -> list[Tensor]:
    found = list(measured(reader, sentences, spelling=spelling))
    troubles = [(number, each.status, each.cause) for number, each in enumerate(found, 1) if each.cause]
    _warn_of(troubles, "sentence", {"impossible": "an infinite surprisal, and NaN after it", "too-long": "NaN"})
    if not found:
        return []
    joined = torch.from_numpy(np.concatenate([each.surprisal for each in found]))
    placed = joined.to(reader.grammar.dtype).to(reader.grammar.device)
    return list(placed.split([len(each.surprisal) for each in found]))


def as_prefixes(values: Iterable[Any]) -> Iterable[Any]:
    """A list of single words would be taken for one sentence that was passed by mistake, but is a list of prefixes."""
    if not isinstance(values, list | tuple):
        return values
    return [[value] if isinstance(value, str) and value.split() == [value] else value for value in values]


def next_words(reader: PrefixReader, prefixes: Iterable[Sentence], top: int | None) -> list[list[tuple[str, float]]]:
    if top is not None:
        check_whole("top", top, 1)
    words = (*reader.grammar.lexicon.words, END_OF_SENTENCE)
    lists = []
    troubles: list[tuple[int, str, str]] = []
    for number, read in enumerate(reader.read(prefixes, following=True), 1):
        probability = read.reading.following
        best = np.argsort(-probability, kind="stable")[: np.count_nonzero(probability)][:top]
        lists.append([(words[word], p) for word, p in zip(best.tolist(), probability[best].tolist(), strict=True)])
        if read.status != "ok":
            troubles.append((number, read.status, _cause(read)))
    _warn_of(troubles, "prefix", dict.fromkeys(("impossible", "too-long"), "no next words"))
    return lists
