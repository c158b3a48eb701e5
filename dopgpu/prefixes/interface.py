"""What the two readers, `plain` and `compiled`, both compute: Stolcke's (1995) prefix probabilities, over blocks.

A reader keeps a row of *predictions* f for each position: the weight of all left contexts that expect each node to
start there. For each word it takes these steps:

    predict     f flows from what is expected, down all left corners, to the words: the next word's distribution
    scan        the word's lexical states get the inside value u = 1 / f[word], so that every f * u is a posterior
    complete    for the spans that end here, shortest first: sum the sites and unary chains, and give the result to
                the rules that wait for it as their right child
    advance     each span becomes the left child of the rules that were predicted at its start. These now *wait*, and
                f * v_left is what they expect of the next position

A symbol's *mean* over a span is the sum of f * u over its states, divided by that of f. A rule takes a child only if
its own weight, predicted or waiting, times the child's mean is above the threshold. That estimates the posterior of
the pair from the words so far. Probabilities are relative to what is kept, so they sum to 1 at any threshold.
"""

from typing import NamedTuple

import numpy as np

from dopgpu.errors import OverBudget
from dopgpu.runtime.arrays import Floats, Ints

NO_WORD = -1  # a token that no lexical state matches
ANY_TAG = -1

# A state whose prediction is below this power of the least float does not wait, as its inside value could overflow.
LEAST_PREDICTION_POWER = 0.9


class Tokens(NamedTuple):
    """The n tokens of a sentence."""

    word: Ints  # [n] in the lexicon, or NO_WORD
    label: Ints  # [n] the tag among the grammar's labels, or ANY_TAG


class Reading(NamedTuple):
    """For the n tokens and the end, each given what precedes it. After one of probability 0, all are NaN."""

    probability: Floats  # [n + 1]
    tag_probability: Floats  # [n + 1] that of a tag which can have the word; for the end, its own
    entropy: Floats  # [n + 1] in nats, of the distribution over words; NaN unless it was asked for
    following: Floats  # [W + 1] the distribution after the last token, with the end last; empty unless asked for

    @staticmethod
    def unread(length: int) -> "Reading":
        probability, tag_probability, entropy = np.full((3, length + 1), np.nan)
        return Reading(probability, tag_probability, entropy, np.zeros(0))


class Request(NamedTuple):
    threshold: float
    entropy: bool = False
    following: bool = False


def over_budget() -> OverBudget:
    """What a reader raises rather than take more than its `memory`."""
    return OverBudget("the prefixes do not fit in the memory budget")
