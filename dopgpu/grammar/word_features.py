"""What the form of a word says: its signature, and the features from which the tagger guesses its tags.

Each is a *name* made of *fields*, such as `suffix ing 00 False`. Saved models hold these names, so to change one takes
a new format version. No feature knows a language or a script: they are affixes, Unicode categories, and the tags of
related known words.

Training needs the names as strings. Parsing needs only their hashes, in compiled code. So the definitions below are
written over a few `Operations`, in the part of Python that numba compiles, and `lookup/tag_shares.py` gives them a
second set.
"""

import operator
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

# The fixed fields. A word's case is 00 in lower case, and else 11 at a sentence's start and 10 elsewhere.
_TERMS = ["", *"any case shape length has suffix prefix own cased stem tail Lu Nd False True 00 10 11".split()]  # noqa: SIM905
(_NOTHING, _ANY, _CASE, _SHAPE, _LENGTH, _HAS, _SUFFIX, _PREFIX, _OWN, _CASED, _STEM, _TAIL) = range(12)
_CAPITAL = _TERMS.index("Lu")
_DIGIT = _TERMS.index("Nd")
_TRUTH_VALUES = _TERMS.index("False")
_CASES = _TERMS.index("00")
_NUMBERS = len(_TERMS)

_LONGEST = 8  # letters that the length of a word counts


def terms(tag_count: int) -> list[str]:
    """The fixed fields, and then the numbers from 0."""
    return [*_TERMS, *map(str, range(max(tag_count, _LONGEST + 1)))]


class Operations(NamedTuple):
    """A *text* is a sequence of characters. A `vocabulary` has the attributes of a `Vocabulary`."""

    extend: Callable[..., Any]  # (field, text): the field with the text at its end
    join: Callable[..., Any]  # (name, field): the name with one more field
    add: Callable[..., Any]  # (found, name): put the name in a set that lacks it
    add_if_new: Callable[..., Any]  # the same, where the set may have it
    category: Callable[..., Any]  # (vocabulary, character): the text of its Unicode category
    capitalized: Callable[..., Any]  # (vocabulary, text in lower case): a field
    entry: Callable[..., Any]  # (vocabulary, field): the index of that word's tags in `vocabulary.profile`
    hyphen: Any  # the character


def definitions(operations: Operations) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The functions `describe_shape` and `describe_word`."""
    extend, join, add, add_if_new, category, capitalized, entry, hyphen = operations

    def describe_shape(vocabulary: Any, word: Any, found: Any) -> tuple[Any, Any]:
        """Add the word's categories to `found`. The result is its first four runs of categories, and its signature.

        A signature is the first three runs, and the end of a longer word that has no capital or digit.
        """
        term = vocabulary.terms
        nothing = term[_NOTHING]
        four_runs = three_runs = previous = nothing
        runs = 0
        has_ending = len(word) > 3
        for character in word:
            letters = category(vocabulary, character)
            current = extend(nothing, letters)
            if current == previous:
                continue
            previous = current
            runs += 1
            if runs <= 4:
                four_runs = extend(four_runs, letters)
            if runs <= 3:
                three_runs = four_runs
            if current == term[_CAPITAL] or current == term[_DIGIT]:
                has_ending = False
            add_if_new(found, join(term[_HAS], current))
        ending = extend(nothing, word[-2:]) if has_ending else nothing
        return four_runs, join(three_runs, ending)

    def describe_word(
        vocabulary: Any, word: Any, folded: Any, is_initial: bool, shape: Any, own_tags: Any, found: Any
    ) -> None:
        """Add the other features to `found`. `folded` is the word in lower case, and `shape` its first four runs."""
        term = vocabulary.terms
        nothing = term[_NOTHING]
        profile = vocabulary.profile
        written = extend(nothing, word)
        lower = extend(nothing, folded)
        case = term[_CASES + (0 if written == lower else 1 + is_initial)]
        has_tags = term[_TRUTH_VALUES + (len(own_tags) > 0)]
        add(found, term[_ANY])
        add(found, join(join(term[_CASE], case), has_tags))
        add(found, join(join(term[_SHAPE], shape), case))
        add(found, join(term[_LENGTH], term[_NUMBERS + min(len(word), _LONGEST)]))

        for size in range(1, min(len(word), 5)):
            ending = extend(nothing, folded[-size:])
            suffix = join(term[_SUFFIX], ending)
            add(found, suffix)
            if size < 4:
                add(found, join(join(suffix, case), has_tags))
            if 2 <= size < 4:
                add(found, join(term[_PREFIX], extend(nothing, folded[:size])))
            if size < min(len(word) - 2, 4):
                stem = extend(nothing, folded[:-size])
                for tag in profile[entry(vocabulary, stem)][:2]:
                    add(found, join(join(term[_STEM], term[_NUMBERS + tag]), ending))

        for tag in own_tags:
            add(found, join(term[_OWN], term[_NUMBERS + tag]))
        if len(own_tags):
            add(found, join(join(term[_OWN], term[_NUMBERS + own_tags[0]]), case))
        for relative in (lower, capitalized(vocabulary, folded)):
            if relative != written:
                for tag in profile[entry(vocabulary, relative)][:2]:
                    add_if_new(found, join(join(term[_CASED], term[_NUMBERS + tag]), case))
        for place in range(len(folded) - 1, -1, -1):
            if folded[place] == hyphen:
                tail = extend(nothing, folded[place + 1 :])
                for tag in profile[entry(vocabulary, tail)][:1]:
                    add(found, join(term[_TAIL], term[_NUMBERS + tag]))
                break

    return describe_shape, describe_word


class Vocabulary(NamedTuple):
    terms: Sequence[str]  # what the function of that name gives
    profile: Mapping[str, Sequence[int]]  # any word's tags in training, most frequent first


# The definitions over strings.
_describe_shape, _describe_word = definitions(
    Operations(
        extend=operator.add,
        join="{} {}".format,
        add=set.add,
        add_if_new=set.add,
        category=lambda _, character: unicodedata.category(character),
        capitalized=lambda _, folded: folded.capitalize(),
        entry=lambda _, word: word,
        hyphen="-",
    )
)
_NO_WORDS = Vocabulary(_TERMS, {})


def signature(word: str) -> str:
    return _describe_shape(_NO_WORDS, word, set())[1]


def features(vocabulary: Vocabulary, word: str, is_initial: bool, own_tags: Sequence[int]) -> list[str]:
    """The names of the word's features, sorted."""
    found: set[str] = set()
    shape, _ = _describe_shape(vocabulary, word, found)
    _describe_word(vocabulary, word, word.lower(), is_initial, shape, own_tags, found)
    return sorted(found)
