"""The tagger's guess for a word: the definitions of `word_features.py` over keys, and the softmax of their weights."""

import numpy as np

from dopgpu.grammar.lookup.keys import CATEGORY_LETTERS, EMPTY, Codes, extend, find, join
from dopgpu.grammar.lookup.tables import Tables, find_word, profile_entries
from dopgpu.grammar.word_features import Operations, definitions
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import subroutine

MOST_FEATURES = 64  # beyond one for each tag: Unicode has 30 categories, and there are 29 others at most


@subroutine
def _add(found: Ints, key: int) -> None:
    """`found` is a set of keys, with their number in front."""
    found[0] += 1
    found[found[0]] = key


@subroutine
def _add_if_new(found: Ints, key: int) -> None:
    for place in range(1, found[0] + 1):
        if found[place] == key:
            return
    _add(found, key)


@subroutine
def _category(tables: Tables, character: int) -> tuple[int, int]:
    first, second = tables.characters[character][:CATEGORY_LETTERS]
    return first, second


@subroutine
def _capitalized(tables: Tables, folded: Codes) -> int:
    """The key of `folded.capitalize()`. A title case may be several characters."""
    title = tables.characters[folded[0]][CATEGORY_LETTERS:]
    key = join(EMPTY, title[0])
    for character in title[1:]:
        if character:
            key = join(key, character)
    return extend(key, folded[1:])


@subroutine
def _entry(tables: Tables, key: int) -> slice:
    return profile_entries(tables, find_word(tables, key))


_OVER_KEYS = Operations(extend, join, _add, _add_if_new, _category, _capitalized, _entry, hyphen=ord("-"))
describe_shape, describe_word = map(subroutine, definitions(_OVER_KEYS))


@subroutine
def divide_among_tags(tables: Tables, found: Ints, count: float, shares: Floats) -> None:
    """Divide `count` into `shares` [T], as the tagger does for the features `found`, which are overwritten."""
    shares[:] = 0.0
    for place in range(1, found[0] + 1):  # in a loop of their own, the misses of the cache overlap
        found[place] = find(tables.features, found[place])
    for place in range(1, found[0] + 1):
        if found[place] >= 0:
            weights = tables.weights[found[place]]
            for tag in range(len(shares)):
                shares[tag] += weights[tag]
    highest = -np.inf
    for tag in range(len(shares)):
        highest = max(highest, shares[tag])
    total = 0.0
    for tag in range(len(shares)):
        shares[tag] = np.exp(shares[tag] - highest)
        total += shares[tag]
    for tag in range(len(shares)):
        shares[tag] *= count / total
