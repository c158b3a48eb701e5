"""Which tag a word takes when it takes one that it never had in training: a log-linear model of its form.

It is learned from the word-tag pairs that occur once, each seen as if the rest of the treebank were all there is. No
feature knows a language or a script: they are affixes, Unicode categories, and the tags of related known words.
"""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import scipy
from numpy.typing import NDArray

from dopgpu.errors import warn
from dopgpu.runtime.caching import LeanPickle
from dopgpu.runtime.progress import with_progress

_PENALTY = 0.5  # the weight of the squared norm against the log likelihood
_ITERATIONS = 50
_RATE = 0.2
_MOMENTUM = 0.7
_MOST_TAGS = 5_000  # each example and each feature has a number for each tag

Profile = Callable[[str], Sequence[int]]  # a word's tags in training, most frequent first


def shape(word: str) -> str:
    """The word's runs of Unicode categories: `LuLl` for Zoë, `NdPoNd` for 3.14."""
    return "".join(category for category, _ in groupby(map(unicodedata.category, word)))


def features(word: str, initial: bool, own_tags: Sequence[int], profile: Profile) -> list[str]:
    """The names that training sees. Parsing finds the same features by their keys, in lookup.py."""
    folded = word.lower()
    case = f"{int(word != folded)}{int(initial and word != folded)}"
    outline = shape(word)
    found = ["any", f"case {case} {bool(own_tags)}", f"shape {outline[:8]} {case}", f"length {min(len(word), 8)}"]
    found += [f"has {outline[index : index + 2]}" for index in range(0, len(outline), 2)]
    found += [f"suffix {folded[-size:]}" for size in range(1, min(len(word), 5))]
    found += [f"suffix {folded[-size:]} {case} {bool(own_tags)}" for size in range(1, min(len(word), 4))]
    found += [f"prefix {folded[:size]}" for size in range(2, min(len(word), 4))]
    found += [f"own {tag}" for tag in own_tags]
    if own_tags:
        found.append(f"own {own_tags[0]} {case}")
    for relative in {folded, folded.capitalize()} - {word}:
        found += [f"cased {tag} {case}" for tag in profile(relative)[:2]]
    for size in range(1, min(len(word) - 2, 4)):
        found += [f"stem {tag} {folded[-size:]}" for tag in profile(folded[:-size])[:2]]
    _, hyphen, tail = folded.rpartition("-")
    if hyphen:
        found += [f"tail {tag}" for tag in profile(tail)[:1]]
    return sorted(set(found))


@dataclass(frozen=True, eq=False)
class Tagger(LeanPickle):
    names: tuple[str, ...]  # [F]
    weights: NDArray[np.float32]  # [F, tags]

    @staticmethod
    def fit(examples: Sequence[Sequence[str]], tags: Sequence[int], tag_count: int) -> Tagger:
        frequency = Counter(name for found in examples for name in found)
        names = tuple(sorted(name for name, count in frequency.items() if count > 1))
        if names and tag_count > _MOST_TAGS:
            warn(f"{tag_count:,} tags are too many to guess from a word's form, so an unknown word may take any")
            names = ()
        if not names:
            return Tagger((), np.zeros((0, tag_count), np.float32))
        index = {name: number for number, name in enumerate(names)}
        rows, columns = np.array(
            [(row, index[name]) for row, found in enumerate(examples) for name in found if name in index]
        ).T
        design = scipy.sparse.csr_matrix((np.ones(len(rows), np.float32), (rows, columns)), (len(examples), len(names)))
        transposed = design.T.tocsr()
        answers = (np.arange(len(examples)), np.asarray(tags))
        # AdaGrad with momentum, over all examples at once: deterministic, and several times quicker here than L-BFGS.
        weights, velocity, squares = np.zeros((3, len(names), tag_count), np.float32)
        for _ in with_progress(range(_ITERATIONS), "learning to guess tags", "steps"):
            scores = design @ weights
            residual = np.exp(scores - scores.max(1, keepdims=True))
            residual /= residual.sum(1, keepdims=True)
            residual[answers] -= 1
            gradient = transposed @ residual + _PENALTY * weights
            squares += gradient**2
            velocity = _MOMENTUM * velocity - _RATE * gradient / np.sqrt(squares + 1)
            weights += velocity
        return Tagger(names, weights.copy())
