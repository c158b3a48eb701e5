"""Which tag a word takes when it takes one that it never had in training: a log-linear model of its form.

It is learned from the word-tag pairs that occur once, each seen as if the rest of the treebank were all there is.
`word_features.py` defines its features.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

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
