"""What it costs to spell an unknown word once its class is given: character trigrams of the lexicon's words.

They are smoothed after Witten and Bell. Some probability goes to known words and to those of other classes, so the
cost is an upper bound, and the probabilities of all texts sum to at most 1.
"""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator

from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.word_classes import class_of, is_class

_EDGE = " "  # before and after a word, which has none within it


class Spellings:
    """Make it as `grammar.derived(Spellings)`, for a grammar with classes."""

    def __init__(self, grammar: Grammar) -> None:
        self._classes = set(filter(is_class, grammar.lexicon.words))
        self._followers: dict[str, Counter[str]] = defaultdict(Counter)
        for word in grammar.lexicon.words:
            for contexts, character in () if word in self._classes else self._events(word):
                for context in contexts:
                    self._followers[context][character] += 1

    def _events(self, word: str) -> Iterator[tuple[tuple[str, ...], str]]:
        """Each character and the word's end, with its contexts from the widest to the narrowest."""
        name = class_of(word, self._classes)
        padded = 2 * _EDGE + word + _EDGE
        for place in range(2, len(padded)):
            before = padded[place - 2 : place]
            yield ("", before[1], before, name + before), padded[place]

    def bits(self, word: str) -> float:
        cost = 0.0
        for contexts, character in self._events(word):
            probability = 1 / (sys.maxunicode + 1)
            for seen in filter(None, map(self._followers.get, contexts)):
                probability = (seen[character] + len(seen) * probability) / (seen.total() + len(seen))
            cost -= math.log2(probability)
        return cost
