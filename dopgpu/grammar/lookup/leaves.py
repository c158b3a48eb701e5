"""From the tokens of a batch to its leaves: the lexical rules that are open to each, with their smoothed counts."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.lookup.keys import (
    EMPTY,
    SPACE,
    Codes,
    Index,
    codes_of,
    empty_index,
    extend,
    find,
    join,
    meet,
    slot_of,
)
from dopgpu.grammar.lookup.tables import OPEN_RULE, READING, Tables, find_word, profile_entries, unknown_word
from dopgpu.grammar.lookup.tag_shares import MOST_FEATURES, describe_shape, describe_word, divide_among_tags
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine

_NEW_TAG_COUNT = 0.6  # occurrences that a known word lends to all of its unseen tags together
_SIGNATURE_SHARE = 0.5  # of a borrowed count, the part that goes to words with the same signature
_LEAST_TAG_SHARE = 1e-3  # an untagged word takes no tag that has less than this share of its occurrences
_MOST_OCCURRENCES = 100  # that count for that share
_LEAST_COUNT = 1e-4  # what a tag that is open to a word is worth at least
_RULES_PER_TOKEN = 8  # the room of a first attempt

_BY_WORD, _BY_SIGNATURE, _BY_ANY = range(3)  # the ways in which a token matches a state


class _Text(NamedTuple):
    """All tokens of a batch, with a space after each."""

    codes: Codes
    folded: Codes  # in lower case
    labels: Ints  # [tokens]
    lengths: Ints  # [B]
    any_tag: bool


class _Scratch(NamedTuple):
    features: Ints  # the keys of one token's, with their number in front
    shares: Floats  # [T]


class _Token(NamedTuple):
    text: Codes
    folded: Codes  # in lower case, which may be longer
    word: int
    label: int  # the `tag_label` that it is given, or -1
    is_initial: bool
    takes_any_tag: bool


def read_leaves(
    tables: Tables, texts: Iterable[str], labels: Ints, lengths: Ints, gaps: Ints, any_tag: bool
) -> tuple[Ints, Ints, Floats, Floats]:
    """The fields of `Leaves` for B sentences, whose `texts` have a space between two tokens.

    `labels` [tokens] are each a `tag_label` or -1. `gaps` [B] are how many more leaves each sentence gets with only
    their sentence set, for the caller to fill. With `any_tag`, a word that borrows counts takes even the tags that
    it is least like.
    """
    readings, rules = _readings(tables, texts, labels, lengths, any_tag)
    return _spread(readings, rules, tables.common_rules, lengths, gaps)


def with_common_words(tables: Tables, words: Sequence[str], numbers: Ints) -> Tables:
    """Read the `words` at these `numbers` once for all, as they stand without a tag."""
    numbers = numbers[[" " not in words[number] for number in numbers.tolist()]]  # as no token has a space
    twice = [f"{words[number]} {words[number]}" for number in numbers.tolist()]  # at a sentence's start and elsewhere
    readings, rules = _readings(tables, twice, np.full(2 * len(twice), -1), np.full(len(twice), 2), False)
    readings["is_common"] = True
    common = np.zeros((len(words), 2), READING)
    common[numbers] = readings.reshape(-1, 2)
    return tables._replace(common=common, common_rules=rules.copy())


def _readings(
    tables: Tables, texts: Iterable[str], labels: Ints, lengths: Ints, any_tag: bool
) -> tuple[NDArray, NDArray]:
    text = " ".join([*texts, ""])
    folded = text.lower()
    for character in () if text.isascii() else {*text, *folded}:
        meet(character)
    whole = _Text(codes_of(text), codes_of(folded), labels, lengths, any_tag)
    return _read_tokens(tuple(tables), tuple(whole))  # numba takes a plain tuple several times faster than a named one


@subroutine
def _token_end(codes: Codes, start: int) -> int:
    while codes[start] != SPACE:
        start += 1
    return start


@subroutine
def _lacks(tables: Tables, word: int, label: int) -> bool:
    """Whether a label is given that `word` has never had."""
    for tag in tables.profile[profile_entries(tables, word)]:
        if tables.tag_label[tag] == label:
            return False
    return label >= 0


@subroutine
def _append_rule(rules: NDArray, reading: Any, rule: int, count: float, to_alike: float, to_any: float) -> None:
    entry = rules[reading["last"]]
    entry["rule"] = rule
    entry["count"] = count
    entry["to_alike"] = to_alike
    entry["to_any"] = to_any
    reading["last"] += 1


@subroutine
def _open_rules(
    tables: Tables, token: _Token, word: int, borrows: bool, shares: Floats, rules: NDArray, reading: Any
) -> None:
    """Append the rules that `word` was seen with and, if it `borrows`, the tags that have enough of the `shares` [T].

    The word's pairs and the tags are both sorted by rule, and are merged.
    """
    pair = tables.word_pairs[word]
    last_pair = tables.word_pairs[word + 1]
    occurrences = 0.0
    for each in range(pair, last_pair):
        occurrences += tables.pair_count[each] * (tables.pair_tag[each] >= 0)
    is_tagged = token.label >= 0
    least = -1.0 if is_tagged or token.takes_any_tag else _LEAST_TAG_SHARE * min(occurrences + 1, _MOST_OCCURRENCES)
    tag_count = len(shares)
    for tag in range(tag_count + 1):
        # First the rules before this tag, or after the last, under which the word stands without a tag.
        while pair < last_pair and tables.pair_tag[pair] < 0:
            if tag < tag_count and tables.pair_rule[pair] > tables.tag_rule[tag]:
                break
            if not is_tagged:
                _append_rule(rules, reading, tables.pair_rule[pair], tables.pair_count[pair], 0.0, 0.0)
            pair += 1
        if tag == tag_count:
            break
        is_seen = pair < last_pair and tables.pair_tag[pair] == tag
        count = tables.pair_count[pair] if is_seen else 0.0
        pair += is_seen
        if is_tagged and token.label != tables.tag_label[tag]:
            continue
        if is_seen or (borrows and shares[tag] > least):
            # The fewer words of the tag have this signature, the more goes to any word.
            borrowed = max(shares[tag], _LEAST_COUNT) if borrows else 0.0
            alike = tables.signature_mass[reading["signature"], tag]
            to_alike = borrowed * _SIGNATURE_SHARE / (alike + 1)
            to_any = (borrowed - to_alike * alike) / tables.tag_mass[tag]
            _append_rule(rules, reading, tables.tag_rule[tag], count + borrowed, to_alike, to_any)


@subroutine
def _stands_for(tables: Tables, token: _Token) -> int:
    """The token's word, but in lower case if only the start of a sentence can have made it unknown."""
    if token.word == unknown_word(tables) and token.is_initial and tables.smooths_unknown:
        return find_word(tables, extend(EMPTY, token.folded))
    return token.word


@subroutine
def _read_token(tables: Tables, token: _Token, word: int, scratch: _Scratch, rules: NDArray, reading: Any) -> None:
    """Fill a `reading` whose range of rules is still empty."""
    features, shares = scratch
    is_unknown = token.word == unknown_word(tables)
    is_new = is_unknown or _lacks(tables, token.word, token.label)
    borrows = tables.smooths_known or (tables.smooths_unknown and is_new)
    features[0] = 0
    shape, signature = describe_shape(tables, token.text, features)
    if borrows:
        own_tags = tables.profile[profile_entries(tables, token.word)]
        describe_word(tables, token.text, token.folded, token.is_initial, shape, own_tags, features)
        divide_among_tags(tables, features, 1.0 if is_unknown else _NEW_TAG_COUNT, shares)
    reading["word"] = -1 if word == unknown_word(tables) else word
    reading["signature"] = find(tables.signatures, signature)
    reading["is_common"] = 0
    _open_rules(tables, token, word, borrows, shares, rules, reading)


@subroutine
def _fill_readings(
    tables: Tables, text: _Text, earlier: Index, scratch: _Scratch, readings: NDArray, rules: NDArray
) -> int:
    """The number of `rules` that were written, or -1 if they need more room."""
    used = 0
    end = -1
    folded_end = -1
    number = -1
    for length in text.lengths:
        for position in range(length):
            number += 1
            start = end + 1
            end = _token_end(text.codes, start)
            folded_start = folded_end + 1
            folded_end = _token_end(text.folded, folded_start)
            label = text.labels[number]
            key = extend(EMPTY, text.codes[start:end])
            own_word = find_word(tables, key)

            if label < 0 and not text.any_tag and own_word < len(tables.common):
                readings[number] = tables.common[own_word, min(position, 1)]
                if readings[number]["is_common"]:
                    continue
            kind = join(key, 2 * label + (position == 0))
            slot = earlier[slot_of(earlier, kind)]
            if slot["number"] >= 0:
                readings[number] = readings[slot["number"]]
                continue
            slot["key"] = kind
            slot["number"] = number

            folded = text.folded[folded_start:folded_end]
            token = _Token(text.codes[start:end], folded, own_word, label, position == 0, text.any_tag)
            word = _stands_for(tables, token)
            if used + len(tables.tag_rule) + tables.word_pairs[word + 1] - tables.word_pairs[word] > len(rules):
                return -1
            reading = readings[number]
            reading["first"] = reading["last"] = used
            _read_token(tables, token, word, scratch, rules, reading)
            used = reading["last"]
    return used


@kernel
def _read_tokens(table_fields: tuple, text_fields: tuple) -> tuple[NDArray, NDArray]:
    """Each token's READING, and their OPEN_RULEs. Tokens of one word, label and kind of position are read once."""
    tables = Tables(*table_fields)
    text = _Text(*text_fields)
    tag_count = len(tables.tag_rule)
    scratch = _Scratch(np.empty(tag_count + MOST_FEATURES, np.int64), np.empty(tag_count))
    readings = np.empty(len(text.labels), READING)
    room = _RULES_PER_TOKEN * len(readings) + 2 * tag_count
    while True:
        rules = np.empty(room, OPEN_RULE)
        used = _fill_readings(tables, text, empty_index(len(readings)), scratch, readings, rules)
        if used >= 0:
            return readings, rules[:used]
        room = 4 * room + 1


@kernel
def _spread(
    readings: NDArray, own_rules: NDArray, common_rules: NDArray, lengths: Ints, gaps: Ints
) -> tuple[Ints, Ints, Floats, Floats]:
    """A leaf for each open rule of each token."""
    total = 0
    for gap in gaps:
        total += gap
    for reading in readings:
        total += reading["last"] - reading["first"]
    places = np.empty((3, total), np.int64)
    leaf_sentence = places[0]
    leaf_position = places[1]
    leaf_rule = places[2]
    keys = np.empty((total, 3), np.int64)
    counts = np.empty(total)
    weights = np.empty((total, 3))
    token = 0
    leaf = 0
    for sentence in range(len(lengths)):
        for _ in range(gaps[sentence]):
            leaf_sentence[leaf] = sentence
            leaf += 1
        for position in range(lengths[sentence]):
            reading = readings[token]
            token += 1
            for index in range(reading["first"], reading["last"]):
                entry = common_rules[index] if reading["is_common"] else own_rules[index]
                leaf_sentence[leaf] = sentence
                leaf_position[leaf] = position
                leaf_rule[leaf] = entry["rule"]
                counts[leaf] = entry["count"]
                keys[leaf, _BY_WORD] = reading["word"]
                keys[leaf, _BY_SIGNATURE] = reading["signature"]
                keys[leaf, _BY_ANY] = 0
                weights[leaf, _BY_WORD] = 1.0
                weights[leaf, _BY_SIGNATURE] = entry["to_alike"]
                weights[leaf, _BY_ANY] = entry["to_any"]
                leaf += 1
    return places, keys, counts, weights
