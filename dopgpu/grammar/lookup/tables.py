"""A lexicon as compiled code reads it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.lookup.keys import Codes, Index, find
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import subroutine

# A lexical rule that is open to a token: how often the token counts as seen under it, and the weights with which it
# matches a state of the same signature, and any state.
OPEN_RULE = np.dtype([("rule", "i8"), ("count", "f8"), ("to_alike", "f8"), ("to_any", "f8")])

# What a token gives. Its word and its signature are -1 if the lexicon lacks them. Its open rules are those from `first`
# to `last`, in `common_rules` if it `is_common`.
READING = np.dtype([(name, "i8") for name in ("word", "signature", "first", "last", "is_common")])


class Tables(NamedTuple):
    """W words, P pairs of a word and a lexical rule, T tags, S signatures and F features."""

    characters: Codes  # `keys.CHARACTERS`
    terms: Ints  # the keys of `word_features.terms`
    words: Index
    signatures: Index
    features: Index
    weights: NDArray[np.float32]  # [F, T] the tagger's
    word_pairs: Ints  # [W + 2] each word's first pair; word W stands for an unknown one, and has none
    pair_rule: Ints  # [P]
    pair_tag: Ints  # [P] or -1 for glue
    pair_count: Floats  # [P]
    word_profile: Ints  # [W + 2] each word's first entry in `profile`
    profile: Ints  # each word's tags, most frequent first
    tag_rule: Ints  # [T] ascending
    tag_label: Ints  # [T] the same number for tags that trees show alike
    signature_mass: Floats  # [S + 1, T] the counts times shares of each signature's words; the last row answers for -1
    tag_mass: Floats  # [T]
    smooths_known: bool
    smooths_unknown: bool
    # [W or 0, 2] of READING: an untagged word at a sentence's start and elsewhere, if it has been read once for all
    common: NDArray = np.zeros((0, 2), READING)
    common_rules: NDArray = np.zeros(0, OPEN_RULE)


@subroutine
def unknown_word(tables: Tables) -> int:
    return len(tables.word_pairs) - 2


@subroutine
def find_word(tables: Tables, key: int) -> int:
    word = find(tables.words, key)
    return word if word >= 0 else unknown_word(tables)


@subroutine
def profile_entries(tables: Tables, word: int) -> slice:
    """The word's part of `tables.profile`. A subroutine cannot return a part of an array."""
    return slice(tables.word_profile[word], tables.word_profile[word + 1])
