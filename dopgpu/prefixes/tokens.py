"""Looking up a sentence's words, each from what precedes it alone. A parser's lookup also heeds later words."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopgpu.errors import warn
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.word_classes import is_class
from dopgpu.prefixes.interface import ANY_TAG, NO_WORD, Tokens
from dopgpu.runtime.arrays import Bools
from dopgpu.trees.sentence import Sentence


class LookedUp(NamedTuple):
    tokens: Tokens
    is_unknown: Bools  # [n] whether the grammar lacks the word itself, even if it has its class


class Vocabulary:
    """Make it as `grammar.derived(Vocabulary)`."""

    def __init__(self, grammar: Grammar) -> None:
        self._lexicon = grammar.lexicon
        self._numbers = {word: number for number, word in enumerate(grammar.lexicon.words)}
        self._labels = {tag: grammar.labels.index(tag) for tag in grammar.lexicon.tags}
        host = grammar.host
        self._pair_label = host.symbol_label[host.rule_parent].numpy()[grammar.lexicon.pair_rule]

    def look_up(self, sentence: Sentence) -> LookedUp:
        words = list(sentence.words)
        if '"' in words and '"' not in self._numbers and self._lexicon.unknown != "none":
            _direct_quotes(words)
        numbers = [self._number(word) for word in words]
        is_unknown = [
            number == NO_WORD or (word not in self._numbers and is_class(self._lexicon.words[number]))
            for word, number in zip(words, numbers, strict=True)
        ]
        labels = [self._label(tag) for tag in sentence.tags or (None,) * len(words)]
        matched = [
            number if label == ANY_TAG or self._has_tag(number, label) else NO_WORD
            for number, label in zip(numbers, labels, strict=True)
        ]
        return LookedUp(Tokens(np.array(matched, np.int64), np.array(labels, np.int64)), np.array(is_unknown, bool))

    def _number(self, word: str) -> int:
        spelled = word if word in self._numbers else self._lexicon.spelled(Sentence((word,))).words[0]
        return self._numbers.get(spelled, NO_WORD)

    def _has_tag(self, number: int, label: int) -> bool:
        first, last = self._lexicon.pair_word.searchsorted([number, number + 1])
        return label in self._pair_label[first:last]

    def _label(self, tag: str | None) -> int:
        if tag is not None and tag not in self._labels:
            warn(f"the model has no tag {tag}; its words are read as if untagged")
        return ANY_TAG if tag is None else self._labels.get(tag, ANY_TAG)


def _direct_quotes(words: list[str]) -> None:
    """Straight double quotes open and close in turn. The first closes if it follows the end of a sentence."""
    places = [place for place, word in enumerate(words) if word == '"']
    first_closes = places[0] > 0 and words[places[0] - 1] in (".", "?", "!")
    for turn, place in enumerate(places, first_closes):
        words[place] = "''" if turn % 2 else "``"
