"""Classes of unknown words, by their form. Each class is a word of the grammar, such as `<class:Ll:ing>`."""

from collections import Counter
from collections.abc import Container, Sequence
from itertools import pairwise

import numpy as np

from dopgpu.grammar.word_features import signature
from dopgpu.runtime.arrays import Floats

ANY_CLASS = "<class:any>"  # which every grammar with classes has

_LEAST_WORDS = 20  # rare words that it takes to make a class
_LEAST_COUNT = 1e-4  # of a class under any tag
_SPARE_COUNT = 0.5  # of a class, beyond its rare words


def _nested_classes(word: str) -> list[str]:
    """All the classes that `word` could be in, each within the one before."""
    outline, _, _ = signature(word).partition(" ")
    folded = word.lower()
    endings = (folded[-size:] for size in range(1, min(len(word), 4)))
    return [ANY_CLASS, f"<class:{outline}>", *(f"<class:{outline}:{end}>" for end in endings if end.isalpha())]


def is_class(word: str) -> bool:
    return word.startswith("<class:")


def class_of(word: str, classes: Container[str]) -> str:
    """The narrowest of `classes` that holds `word`."""
    return next(name for name in reversed(_nested_classes(word)) if name in classes)


def class_counts(rare: Sequence[tuple[str, int]], tag_count: int) -> dict[str, Floats]:
    """How often [tags] new words of each class are to be expected, given the words that occur once and their tags."""
    nested = [_nested_classes(word) for word, _ in rare]
    sizes = Counter(name for names in nested for name in names)
    wider = {name: outer for names in nested for outer, name in pairwise(names) if sizes[name] >= _LEAST_WORDS}
    seen = {name: np.zeros(tag_count) for name in (ANY_CLASS, *wider)}
    narrowest: Counter[str] = Counter()
    for names, (_, tag) in zip(nested, rare, strict=True):
        kept = [name for name in names if name in seen]
        narrowest[kept[-1]] += 1
        for name in kept:
            seen[name][tag] += 1
    shares: dict[str, Floats] = {}
    for name, counts in seen.items():  # a wider class comes first, and lends its tags as one more word would
        shares[name] = (counts + (shares[wider[name]] if name in wider else 1 / tag_count)) / (counts.sum() + 1)
    return {name: np.maximum((narrowest[name] + _SPARE_COUNT) * share, _LEAST_COUNT) for name, share in shares.items()}
