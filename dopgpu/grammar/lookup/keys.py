"""Strings for compiled code, which makes none: a text is an array of characters, and a name is known by its *key*.

The key of a field is a 64-bit hash of its characters. A name is fields with spaces between them, and its key is that of
the first field, with those of the others hashed in.
"""

import sys
import unicodedata
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel, routine, subroutine

Codes = NDArray[np.uint32]  # the characters of a text
Index = NDArray[np.void]  # a hash table with linear probing: a power of two of _SLOT, at most half of them taken

LINE_FEED = ord("\n")
SPACE = ord(" ")
EMPTY = np.int64(0x243F6A8885A308D3)  # the key of a field without characters
_MULTIPLIER = np.uint64(0x5851F42D4C957F2D)

_SLOT = np.dtype([("key", "i8"), ("number", "i8")])  # the number of a free slot is -1

# For each character that has been met: the two letters of its Unicode category, and its title case, padded with 0.
CHARACTERS = np.zeros((sys.maxunicode + 1, 5), np.uint32)
CATEGORY_LETTERS = 2


def codes_of(text: str) -> Codes:
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)


@cache
def meet(character: str) -> None:
    """Enter it in `CHARACTERS`, which would take seconds to fill for all of Unicode."""
    CHARACTERS[ord(character)] = codes_of((unicodedata.category(character) + character.title()).ljust(5, "\0"))


for _code in range(128):
    meet(chr(_code))


def keys_of(names: Sequence[str]) -> Ints:
    return _keys_of_lines(codes_of("\n".join([*names, ""])), len(names))


def index_of(names: Sequence[str]) -> Index:
    """From each name's key to its place among `names`."""
    return _index_of_keys(keys_of(names))


@routine
def empty_index(room: int) -> Index:
    size = 2
    while size <= 2 * room:
        size *= 2
    index = np.empty(size, _SLOT)
    for slot in index:
        slot["number"] = -1
    return index


@subroutine
def join(key: int, part: int) -> int:
    """The key with a character, or the key of another field, hashed in."""
    # Unsigned, because the compiler may assume that a signed product does not overflow.
    mixed = np.int64((np.uint64(key) * _MULTIPLIER + np.uint64(np.int64(part))) * _MULTIPLIER)
    return mixed ^ (mixed >> 29)  # type: ignore[return-value]


@subroutine
def extend(key: int, text: Codes) -> int:
    """The key of a field with `text` at its end."""
    for character in text:
        key = join(key, character)
    return key


@subroutine
def slot_of(index: Index, key: int) -> int:
    """Where the key is, or else the free slot in which it belongs."""
    slot = key & (len(index) - 1)
    while index[slot]["number"] >= 0 and index[slot]["key"] != key:
        slot = (slot + 1) & (len(index) - 1)
    return slot


@subroutine
def find(index: Index, key: int) -> int:
    """The key's number, or -1."""
    return index[slot_of(index, key)]["number"]


@kernel
def _keys_of_lines(codes: Codes, count: int) -> Ints:
    keys = np.empty(count, np.int64)
    line = 0
    start = 0
    is_first_field = True
    for end in range(len(codes)):
        if codes[end] == SPACE or codes[end] == LINE_FEED:
            field = extend(EMPTY, codes[start:end])
            keys[line] = field if is_first_field else join(keys[line], field)
            start = end + 1
            is_first_field = codes[end] == LINE_FEED
            line += is_first_field
    return keys


@kernel
def _index_of_keys(keys: Ints) -> Index:
    index = empty_index(len(keys))
    for number in range(len(keys)):
        slot = index[slot_of(index, keys[number])]
        slot["key"] = keys[number]
        slot["number"] = number
    return index
