"""Reading any number of sentences: in batches that fit in memory, and again where pruning has left no way on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from dopgpu.imports import Late
from dopgpu.inference.batching import map_batches, window_size
from dopgpu.inference.engine import Engine
from dopgpu.prefixes import plain
from dopgpu.prefixes.interface import NO_WORD, Reading, Request, Tokens
from dopgpu.prefixes.prefix_grammar import not_normalized, prefix_grammar
from dopgpu.prefixes.tokens import Vocabulary
from dopgpu.runtime.arrays import Bools
from dopgpu.trees.sentence import OverlongLine, Sentence

if TYPE_CHECKING:
    from dopgpu.prefixes import compiled
else:  # it brings numba, which training does not need
    compiled = Late("dopgpu.prefixes.compiled")

DEFAULT_THRESHOLD = 1e-4
_FOLLOWING_PARTS = 64  # of the memory budget, one of which a window's next words may take
_EASING = 1e-3  # of the threshold, for a second reading; a third is exact


class ReadSentence(NamedTuple):
    sentence: Sentence
    is_unknown: Bools  # [n] whether the grammar lacks the word itself, even if it has its class
    reading: Reading
    status: Literal["ok", "impossible", "too-long"]
    stop: int  # unless all is ok, the first position without a positive probability


class PrefixReader:
    """A single model that is known to have probabilities, with the threshold at which it reads."""

    def __init__(self, engine: Engine, backend: str, threshold: float) -> None:
        if engine.potentials:
            raise not_normalized("this one is no single grammar, as an ensemble's votes or span scores reweight it")
        engine.grammar.derived(prefix_grammar)
        self.grammar = engine.grammar
        self._engine = engine
        self._read = compiled.read if backend == "numba" else plain.read
        self._thresholds = (threshold, threshold * _EASING, 0.0) if threshold else (0.0,)

    def read(
        self, sentences: Iterable[Sentence], *, entropy: bool = False, following: bool = False
    ) -> Iterator[ReadSentence]:
        """With `following` the sentences are prefixes, which need not be able to end."""
        remaining = iter(sentences)
        size = window_size(self.grammar.device, self._thresholds[0], 0)
        if following:  # each prefix then holds a float64 for every word
            size = min(size, 1 + self._engine.memory // (_FOLLOWING_PARTS * 8 * len(self.grammar.lexicon.words)))
        while window := list(islice(remaining, size)):
            yield from self._read_window(window, Request(0.0, entropy, following))

    def _read_window(self, sentences: list[Sentence], request: Request) -> list[ReadSentence]:
        tokens, unknown = zip(*map(self.grammar.derived(Vocabulary).look_up, sentences), strict=True)
        results = [
            ReadSentence(sentence, is_unknown, Reading.unread(len(sentence)), "too-long", 0)
            for sentence, is_unknown in zip(sentences, unknown, strict=True)
        ]
        pending = [number for number, sentence in enumerate(sentences) if not isinstance(sentence, OverlongLine)]
        for threshold in self._thresholds:
            readings = self._read_batches([tokens[number] for number in pending], request._replace(threshold=threshold))
            for number, reading in zip(pending, readings, strict=True):
                results[number] = _continued(results[number], reading, request.following)
            pending = [number for number in pending if _may_be_pruned(results[number], tokens[number])]
        return results

    def _read_batches(self, tokens: Sequence[Tokens], request: Request) -> list[Reading | None]:
        def run(share: Engine, indexes: list[int]) -> list[Reading]:
            return self._read(self.grammar, [tokens[index] for index in indexes], request, share.memory)

        lengths = [max(1, len(each.word)) for each in tokens]  # an empty prefix has next words too
        return map_batches(self._engine, lengths, run, exact=not request.threshold)


def _continued(earlier: ReadSentence, reading: Reading | None, is_prefix: bool) -> ReadSentence:
    """The values before the `earlier` stop stand, or they would depend on the word that could not be read."""
    stop = earlier.stop
    kept = earlier.reading
    if reading is None:
        kept.probability[stop:] = kept.tag_probability[stop:] = np.nan
        return earlier._replace(status="too-long")
    kept.probability[stop:] = reading.probability[stop:]
    kept.tag_probability[stop:] = reading.tag_probability[stop:]
    np.copyto(kept.entropy, reading.entropy, where=np.isnan(kept.entropy))
    is_read = kept.probability > 0
    is_read[-1] |= is_prefix and kept.probability[-1] == 0
    if is_read.all():
        return earlier._replace(reading=kept._replace(following=reading.following), status="ok")
    return earlier._replace(status="impossible", stop=int(is_read.argmin()))


def _may_be_pruned(result: ReadSentence, tokens: Tokens) -> bool:
    """Whether a lower threshold could get further."""
    if result.status != "impossible":
        return False
    is_lacking = result.stop < len(tokens.word) and tokens.word[result.stop] == NO_WORD
    return not (is_lacking and result.reading.probability[result.stop] == 0)
