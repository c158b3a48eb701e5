"""Looking up all the words of a batch in one compiled pass: their features, their tags and their lexical rules.

No string is made. A word, a signature or a feature's name is found by its key, a 64-bit hash of its fields.
"""

import sys
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.spelling import SHORT_WORD, WORDS_PER_LAPSE
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, routine, subroutine

Codes = NDArray[np.uint32]  # the characters of a text

_NEW_TAG_COUNT = 0.6  # occurrences that a known word lends to all of its unseen tags together
_SIGNATURE_SHARE = 0.5  # of a borrowed count, the part that goes to words with the same signature
_LEAST_TAG_SHARE = 1e-3  # an untagged word takes no tag that has less than this share of its occurrences
_LEAST_COUNT = 1e-4  # what a tag that is open to a word is worth at least

_TERMS = "any case shape length has suffix prefix own cased stem tail False True 00 10 11 Lu Nd 0"
_ANY, _CASE, _SHAPE, _LENGTH, _HAS, _SUFFIX, _PREFIX, _OWN, _CASED, _STEM, _TAIL, _FALSE = range(12)
_CASES = 13
_CAPITAL = 16
_DIGIT = 17
_NUMBERS = 18
_LINE_FEED, _SPACE, _HYPHEN, _LOWER_A, _LOWER_Z = map(ord, "\n -az")
_EMPTY = 0x243F6A8885A308D3
_MULTIPLIER = np.uint64(0x5851F42D4C957F2D)
_ZERO: Any = np.int64(0)  # numba compiles a subroutine anew for each plain literal that it is called with

# What a word gives under one label, at a sentence's start or elsewhere: the rows from `first` to `last`.
_READING = np.dtype([(name, "i8") for name in ("word", "sign", "first", "last", "is_common")])


class Tables(NamedTuple):
    """A lexicon of W words, P pairs, T tags, S signatures and F features. An index is what `index_of` makes."""

    words: Ints  # an index
    signatures: Ints  # an index
    features: Ints  # an index
    terms: Ints  # what `term_keys` makes
    weights: NDArray[np.float32]  # [F, T]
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
    common: Ints  # [W, 2, 3] at a sentence's start and elsewhere: a common word's signature and range of `common_rows`
    common_rows: Floats  # see `with_common_words`


NO_COMMON_WORDS = np.zeros((0, 2, 3), np.int64), np.zeros((0, 4))


# For each character that has been met: the two letters of its Unicode category, and its title case, padded with 0.
_CHARACTERS = np.zeros((sys.maxunicode + 1, 5), np.uint32)


def _codes(text: str) -> Codes:
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)


@cache
def _meet(character: str) -> None:
    _CHARACTERS[ord(character)] = _codes((unicodedata.category(character) + character.title()).ljust(5, "\0"))


for _code in range(128):
    _meet(chr(_code))


def _keys_of(names: Sequence[str]) -> Ints:
    return _keys(_codes("\n".join([*names, ""])), len(names))


def index_of(names: Sequence[str]) -> Ints:
    """[slots, 2] a hash table of the names' keys and numbers."""
    index = np.full((2 << len(names).bit_length(), 2), -1, np.int64)
    _insert(_keys_of(names), index)
    return index


def term_keys(tag_count: int) -> Ints:
    """The keys of the fixed fields of features' names, and then of the numbers from 0."""
    return _keys_of([*_TERMS.split(), *map(str, range(1, max(tag_count, 9)))])


def unusual_lines(doubtful: Ints, texts: Sequence[str]) -> list[int]:
    """Those that may need another spelling or be headlines. `doubtful` is an index of `spelling.doubtful_words`."""
    return _are_unusual(doubtful, _codes("\n".join([*texts, ""])), len(texts)).nonzero()[0].tolist()


def leaves(
    tables: Tables, texts: Iterable[str], label: Ints, sizes: Ints, any_tag: bool
) -> tuple[Ints, Ints, Floats, Floats]:
    """The sentence, position and rule [3, F], keys [F, 3], counts [F] and weights [F, 3] of a batch's leaves.

    `texts` hold its tokens, with a space between two. `label` [tokens] is a `tag_label` or -1. `sizes` [2, B] are each
    sentence's tokens, and how many more leaves it gets with only their sentence set, for the caller to fill. With
    `any_tag`, a word that borrows counts takes even the tags that it is least like.
    """
    text = " ".join([*texts, ""])
    folded = text.lower()
    for character in () if text.isascii() else {*text, *folded}:
        _meet(character)
    seen = np.full((2 << len(label).bit_length(), 2), -1, np.int64)
    # numba takes a plain tuple several times faster than a named one.
    return _leaves(tuple(tables), _CHARACTERS, _codes(text), _codes(folded), seen, label, sizes, any_tag)


def with_common_words(tables: Tables, words: Sequence[str], numbers: Ints) -> Tables:
    """Read the `words` at these `numbers` once for all, as they stand without a tag."""
    numbers = numbers[[" " not in words[number] for number in numbers.tolist()]]  # as no token has a space
    pairs = [f"{words[number]} {words[number]}" for number in numbers.tolist()]
    (pair, position, rule), keys, counts, weights = leaves(
        tables, pairs, np.full(2 * len(pairs), -1), np.outer([2, 0], np.ones(len(pairs), np.int64)), False
    )
    common = np.zeros((len(words), 2, 3), np.int64)
    bounds = (2 * pair + position).searchsorted(range(2 * len(pairs) + 1))
    rows = np.column_stack([np.append(keys[:, 1], -1)[bounds[:-1]], bounds[:-1], bounds[1:]])
    common[numbers] = rows.reshape(-1, 2, 3)
    return tables._replace(common=common, common_rows=np.column_stack([rule, counts, weights[:, 1:]]))


@subroutine
def _join(key: int, part: int) -> int:
    # Unsigned, because the compiler may assume that a signed product does not overflow.
    key = int(np.int64((np.uint64(key) * _MULTIPLIER + np.uint64(part)) * _MULTIPLIER))
    return key ^ (key >> 29)


@subroutine
def _field(codes: Codes, start: int, end: int) -> int:
    key = _ZERO + _EMPTY
    for place in range(start, end):
        key = _join(key, codes[place])
    return key


@subroutine
def _word_end(codes: Codes, start: int) -> int:
    while codes[start] != _SPACE:
        start += 1
    return start


@subroutine
def _capitalized(characters: Codes, folded: Codes) -> int:
    """The key of `folded.capitalize()`."""
    key = _ZERO + _EMPTY
    title = characters[folded[0]]
    for place in range(2, 5):
        key = _join(key, title[place]) if title[place] or place == 2 else key
    for place in range(1, len(folded)):
        key = _join(key, folded[place])
    return key


@subroutine
def _slot(index: Ints, key: int) -> int:
    slot = key & (len(index) - 1)
    while index[slot, 1] >= 0 and index[slot, 0] != key:
        slot = (slot + 1) & (len(index) - 1)
    return slot


@subroutine
def _find(index: Ints, key: int, missing: int) -> int:
    number = index[_slot(index, key), 1]
    return number if number >= 0 else missing


@kernel
def _keys(codes: Codes, count: int) -> Ints:
    keys = np.empty(count, np.int64)
    line = start = fields = _ZERO
    for end in range(len(codes)):
        if codes[end] == _SPACE or codes[end] == _LINE_FEED:
            field = _field(codes, start, end)
            keys[line] = _join(keys[line], field) if fields else field
            start = end + 1
            fields = fields + 1
            if codes[end] == _LINE_FEED:
                line = line + 1
                fields = 0
    return keys


@kernel
def _insert(keys: Ints, index: Ints) -> None:
    for number in range(len(keys)):
        slot = _slot(index, keys[number])
        index[slot, 0] = keys[number]
        index[slot, 1] = number


@kernel
def _are_unusual(doubtful: Ints, codes: Codes, count: int) -> Bools:
    unusual = np.zeros(count, np.bool_)
    line = start = words = long_words = _ZERO
    is_lower = True
    for end, code in enumerate(codes):
        if (code == _SPACE) | (code == _LINE_FEED):
            unusual[line] |= not is_lower and _find(doubtful, _field(codes, start, end), -1) >= 0
            words = words + 1
            long_words = long_words + (is_lower & (end - start > SHORT_WORD))
            start = end + 1
            is_lower = True
            if code == _LINE_FEED:
                unusual[line] |= long_words <= words // WORDS_PER_LAPSE
                line = line + 1
                words = 0
                long_words = 0
        else:
            is_lower &= (code >= _LOWER_A) & (code <= _LOWER_Z)
            unusual[line] |= code >= 128
    return unusual


@subroutine
def _add(found: Ints, key: int) -> None:
    """`found` is a list of keys, with its length in front."""
    found[0] += 1
    found[found[0]] = key


@subroutine
def _add_once(found: Ints, key: int) -> None:
    for place in range(1, found[0] + 1):
        if found[place] == key:
            return
    _add(found, key)


@subroutine
def _add_profile(t: Tables, found: Ints, word: int, most: int, term: int, last: int) -> None:
    """Features of the `most` frequent tags of `word`. `last` is the key of a third field, or 0."""
    for place in range(t.word_profile[word], min(t.word_profile[word] + most, t.word_profile[word + 1])):
        key = _join(term, t.terms[_NUMBERS + t.profile[place]])
        _add_once(found, _join(key, last) if last else key)


@subroutine
def _outline(t: Tables, word: Codes, characters: Codes, found: Ints) -> tuple[int, int]:
    """The keys of `tagger.shape`'s first four runs and of `lexicon.signature`. Each category is added as a feature."""
    shape = short = _ZERO + _EMPTY
    runs = 0
    previous = 0
    plain = True
    for code in word:
        letters = characters[code]
        category = _field(letters, _ZERO, _ZERO + 2)
        if category != previous:
            runs = runs + 1
            previous = category
            plain = plain and category != t.terms[_CAPITAL] and category != t.terms[_DIGIT]
            shape = _join(_join(shape, letters[0]), letters[1]) if runs <= 4 else shape
            short = shape if runs <= 3 else short
            _add_once(found, _join(t.terms[_HAS], category))
    return shape, _join(short, _field(word, len(word) - 2, len(word)) if plain and len(word) > 3 else _EMPTY)


@subroutine
def _features(t: Tables, folded: Codes, size: int, shape: int, case: int, forms: tuple[int, ...], found: Ints) -> None:
    """The rest of `tagger.features`. `forms` are the word itself, in lower case and capitalized."""
    own = forms[0]
    unknown = len(t.word_pairs) - 2
    end = len(folded)
    one = _ZERO + 1
    two = _ZERO + 2
    has_tags = t.terms[_FALSE + (t.word_profile[own + 1] > t.word_profile[own])]
    _add(found, t.terms[_ANY])
    _add(found, _join(_join(t.terms[_CASE], case), has_tags))
    _add(found, _join(_join(t.terms[_SHAPE], shape), case))
    _add(found, _join(t.terms[_LENGTH], t.terms[_NUMBERS + min(size, 8)]))
    for cut in range(1, min(size, 5)):
        ending = _field(folded, end - cut, end)
        _add(found, _join(t.terms[_SUFFIX], ending))
        if cut < 4:
            _add(found, _join(_join(_join(t.terms[_SUFFIX], ending), case), has_tags))
        if 2 <= cut < 4:
            _add(found, _join(t.terms[_PREFIX], _field(folded, _ZERO, cut)))
        if cut < min(size - 2, 4):
            stem = _find(t.words, _field(folded, _ZERO, end - cut), unknown)
            _add_profile(t, found, stem, two, t.terms[_STEM], ending)
    _add_profile(t, found, own, len(t.tag_rule), t.terms[_OWN], _ZERO)
    _add_profile(t, found, own, one, t.terms[_OWN], case)
    for relative in forms:
        if relative != own:
            _add_profile(t, found, relative, two, t.terms[_CASED], case)
    for place in range(end - 1, -1, -1):
        if folded[place] == _HYPHEN:
            tail = _find(t.words, _field(folded, place + 1, end), unknown)
            _add_profile(t, found, tail, one, t.terms[_TAIL], _ZERO)
            break


@subroutine
def _divide(t: Tables, found: Ints, count: float, shares: Floats) -> None:
    """Divide `count` among the tags, into `shares` [T], as the tagger does for the features `found`, which are lost."""
    for tag in range(len(shares)):
        shares[tag] = 0.0
    for place in range(1, found[0] + 1):  # in a loop of their own, the misses of the cache overlap
        found[place] = _find(t.features, found[place], -1)
    for place in range(1, found[0] + 1):
        if found[place] >= 0:
            weights = t.weights[found[place]]
            for tag in range(len(shares)):
                shares[tag] += weights[tag]
    most = -np.inf
    total = 0.0
    for tag in range(len(shares)):
        most = max(most, shares[tag])
    for tag in range(len(shares)):
        shares[tag] = np.exp(shares[tag] - most)
        total += shares[tag]
    for tag in range(len(shares)):
        shares[tag] *= count / total


@subroutine
def _put(rows: Floats, row: int, rule: int, count: float, alike: float, to_any: float) -> int:
    rows[row, 0] = rule
    rows[row, 1] = count
    rows[row, 2] = alike
    rows[row, 3] = to_any
    return row + 1


@subroutine
def _rules(
    t: Tables, word: int, sign: int, label: int, any_tag: bool, borrows: bool, shares: Floats, rows: Floats, row: int
) -> int:
    """From `row` on, write the rule, the count and the smoothing weights of each of a token's leaves. Give the end."""
    pair = t.word_pairs[word]
    last = t.word_pairs[word + 1]
    seen = 0.0
    for place in range(pair, last):
        seen += t.pair_count[place] * (t.pair_tag[place] >= 0)
    least = -1.0 if label >= 0 or any_tag else _LEAST_TAG_SHARE * min(seen + 1, 100)
    for tag in range(len(shares) + 1):
        while pair < last and t.pair_tag[pair] < 0 and (tag == len(shares) or t.pair_rule[pair] < t.tag_rule[tag]):
            if label < 0:
                row = _put(rows, row, t.pair_rule[pair], t.pair_count[pair], 0.0, 0.0)
            pair += 1
        if tag == len(shares):
            break
        is_seen = pair < last and t.pair_tag[pair] == tag
        count = t.pair_count[pair] if is_seen else 0.0
        pair += is_seen
        if (label < 0 or label == t.tag_label[tag]) and (is_seen or (borrows and shares[tag] > least)):
            # The fewer words of the tag have this signature, the more goes to any word.
            extra = max(shares[tag], _LEAST_COUNT) if borrows else 0.0
            alike = t.signature_mass[sign, tag]
            to_alike = extra * _SIGNATURE_SHARE / (alike + 1)
            to_any = (extra - to_alike * alike) / t.tag_mass[tag]
            row = _put(rows, row, t.tag_rule[tag], count + extra, to_alike, to_any)
    return row


@subroutine
def _lacks(t: Tables, word: int, label: int) -> bool:
    """Whether a label is given that `word` has never had."""
    for place in range(t.word_profile[word], t.word_profile[word + 1]):
        if t.tag_label[t.profile[place]] == label:
            return False
    return label >= 0


@routine
def _with_room(rows: Floats, used: int, needed: int) -> Floats:
    larger = np.empty((2 * (used + needed), rows.shape[1]))
    for row in range(used):
        for column in range(rows.shape[1]):
            larger[row, column] = rows[row, column]
    return larger


@kernel
def _leaves(
    fields: tuple, characters: Codes, text: Codes, folded: Codes, seen: Ints, labels: Ints, sizes: Ints, any_tag: bool
) -> tuple[Ints, Ints, Floats, Floats]:
    """`seen` is an empty index, for the first token with each reading."""
    t = Tables(*fields)
    unknown = len(t.word_pairs) - 2
    tags = len(t.tag_rule)
    found = np.empty(tags + 64, np.int64)
    shares = np.empty(tags)
    rows = np.empty((2 * len(labels) + tags, 4))
    readings = np.empty(len(labels), _READING)
    token = used = total = start = low = _ZERO
    for sentence in range(sizes.shape[1]):
        total += sizes[1, sentence]
        for position in range(sizes[0, sentence]):
            end = _word_end(text, start)
            low_end = _word_end(folded, low)
            label = labels[token]
            key = _field(text, start, end)
            own = _find(t.words, key, unknown)
            reading = readings[token]
            is_plain = label < 0 and not any_tag and own < len(t.common)
            place = min(position, 1)
            reading.is_common = is_plain and t.common[own, place, 2] > 0
            own_key = _join(key, 2 * label + (position == 0))
            slot = _ZERO if reading.is_common else _slot(seen, own_key)
            if reading.is_common:
                reading.word = own
                reading.sign = t.common[own, place, 0]
                reading.first = t.common[own, place, 1]
                reading.last = t.common[own, place, 2]
            elif seen[slot, 1] >= 0:
                readings[token] = readings[seen[slot, 1]]
            else:
                seen[slot, 0] = own_key
                seen[slot, 1] = token
                low_key = _field(folded, low, low_end)
                lower = _find(t.words, low_key, unknown)
                word = lower if t.smooths_unknown and own == unknown and position == 0 else own
                borrows = t.smooths_known or (t.smooths_unknown and (own == unknown or _lacks(t, own, label)))
                found[0] = 0
                shape, signature = _outline(t, text[start:end], characters, found)
                if borrows:
                    case = t.terms[_CASES + (key != low_key) * (1 + (position == 0))]
                    forms = (own, lower, _find(t.words, _capitalized(characters, folded[low:low_end]), unknown))
                    _features(t, folded[low:low_end], end - start, shape, case, forms, found)
                    _divide(t, found, 1.0 if own == unknown else _NEW_TAG_COUNT, shares)
                needed = tags + t.word_pairs[word + 1] - t.word_pairs[word]
                if used + needed > len(rows):
                    rows = _with_room(rows, used, needed)
                reading.word = -1 if word == unknown else word
                reading.sign = _find(t.signatures, signature, -1)
                reading.first = used
                reading.last = used = _rules(t, word, reading.sign, label, any_tag, borrows, shares, rows, used)
            total += reading.last - reading.first
            token = token + 1
            start = end + 1
            low = low_end + 1

    places = np.empty((3, total), np.int64)
    keys = np.empty((total, 3), np.int64)
    counts = np.empty(total)
    weights = np.empty((total, 3))
    token = leaf = 0
    for sentence in range(sizes.shape[1]):
        for _ in range(sizes[1, sentence]):
            places[0, leaf] = sentence
            leaf = leaf + 1
        for position in range(sizes[0, sentence]):
            reading = readings[token]
            table = t.common_rows if reading.is_common else rows
            for row in range(reading.first, reading.last):
                places[0, leaf] = sentence
                places[1, leaf] = position
                places[2, leaf] = int(table[row, 0])
                keys[leaf, 0] = reading.word
                keys[leaf, 1] = reading.sign
                keys[leaf, 2] = 0
                counts[leaf] = table[row, 1]
                weights[leaf, 0] = 1.0
                weights[leaf, 1] = table[row, 2]
                weights[leaf, 2] = table[row, 3]
                leaf += 1
            token += 1
    return places, keys, counts, weights
