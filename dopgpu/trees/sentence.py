"""Sentences, from any of the Python values that stand for one."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, ClassVar

from dopgpu.arguments import public
from dopgpu.errors import DopError, warn
from dopgpu.trees.tokenize import Offsets, looks_untokenized, sentence_spans, token_offsets, tokenize
from dopgpu.trees.tree import as_tree, checked_token, escape, is_tree, normalize_word

MAX_CHARACTERS = 1_000_000  # of a line that is split into words

TREE_START = re.compile(r"\s*\((?:\s*\(\S|(?:TOP|ROOT|S)\s*$)|\s*\([^\s()]+\s*\([^\s()]+[\s(]")


@dataclass(frozen=True)
class Sentence:
    """Words, and optionally a tag for each. A tag of None leaves that word's tag to the parser.

    A sentence that was cut from raw text has the `offsets` of its words: `text[start:end]` is each as it was written.
    They are no part of its value.
    """

    words: tuple[str, ...]
    tags: tuple[str | None, ...] | None = None
    offsets: tuple[Offsets, ...] | None = field(default=None, kw_only=True, compare=False, repr=False)
    _text: ClassVar[str | None] = None  # the joined words, in those that `_normal` has made

    def __post_init__(self) -> None:
        if isinstance(self.words, str) or isinstance(self.tags, str):
            raise DopError("a Sentence takes sequences of words and tags; split the string first")
        vars(self)["words"] = tuple(self.words)
        if self.tags is not None:
            vars(self)["tags"] = tuple(self.tags)
            if len(self.tags) != len(self.words):
                raise DopError(f"a sentence has {len(self.words)} words but {len(self.tags)} tags")
        if self.offsets is not None and len(self.offsets) != len(self.words):
            raise DopError(f"a sentence has {len(self.words)} words but {len(self.offsets)} offsets")

    def __len__(self) -> int:
        return len(self.words)


@dataclass(frozen=True)
class OverlongLine(Sentence):
    """A line beyond `MAX_CHARACTERS`. It has no words, as millions would take gigabytes, and counts as too long."""

    words: tuple[str, ...] = ()
    text: str = field(default="", repr=False)


def as_sentence(value: object) -> Sentence:
    """Make a Sentence with normalized words from a Sentence, a string, words, (word, tag) pairs or a tree."""
    if isinstance(value, str):
        return OverlongLine(text=value) if len(value) > MAX_CHARACTERS else split_sentence(value)
    if isinstance(value, Sentence):
        is_ready = value._text or isinstance(value, OverlongLine)  # noqa: SLF001
        return value if is_ready else normalized_sentence(value.words, value.tags, value.offsets)
    if is_tree(value):
        tree = as_tree(value)
        return normalized_sentence(tree.leaves(), tree.tags())
    if not isinstance(value, Iterable) or isinstance(value, bytes | Mapping | Set):
        raise DopError(f"expected a string, words, (word, tag) pairs or a tree, not {type(value).__name__}")
    if hasattr(value, "columns"):
        warn("the names of a table's columns were taken as words; pass zip(table.word, table.tag), or one column")
    pairs = [item if isinstance(item, tuple | list) else (item, None) for item in value]
    for pair in pairs:
        if len(pair) != 2:
            raise DopError(f"expected a word or a (word, tag) pair, found a sequence of {len(pair)} items")
    return normalized_sentence([word for word, _ in pairs], [tag for _, tag in pairs])


_set = object.__setattr__  # unlike `vars`, it makes no dictionary


def _normal(words: tuple[str, ...], tags: tuple[str | None, ...] | None = None) -> Sentence:
    """A sentence that need not be checked again, which would take as long as reading it."""
    sentence = object.__new__(Sentence)
    _set(sentence, "words", words)
    _set(sentence, "tags", tags)
    _set(sentence, "_text", " ".join(words))
    return sentence


def text_of(sentence: Sentence) -> str:
    """The words with a space between them. One string is far quicker to go through than many."""
    return sentence._text or " ".join(sentence.words)  # noqa: SLF001


def split_sentence(text: str) -> Sentence:
    return _normal(tuple(text.split() if _is_normal(text) else map(normalize_word, text.split())))


def _is_normal(text: str) -> bool:
    return "RB" not in text and (text.isascii() or unicodedata.is_normalized("NFC", text))


def _are_normal(tokens: Sequence[Any]) -> bool:
    """Whether all are tokens in their one form already, which is far cheaper to see than to check each."""
    if set(map(type, tokens)) != {str}:
        return False
    text = " ".join(tokens)
    return _is_normal(text) and text.split() == list(tokens)


@lru_cache(1024)
def _label(tag: str) -> str:
    return escape(unicodedata.normalize("NFC", checked_token(tag, "tag")))


def normalized_sentence(
    words: Sequence[Any], tags: Iterable[object] | None, offsets: tuple[Offsets, ...] | None = None
) -> Sentence:
    labels = tuple(
        None if tag is None else _label(tag if type(tag) is str else checked_token(tag, "tag")) for tag in tags or ()
    )
    normal = words if _are_normal(words) else [normalize_word(checked_token(word, "word")) for word in words]
    checked = Sentence(tuple(normal), labels if any(labels) else None)
    sentence = _normal(checked.words, checked.tags)
    if offsets is not None:
        _set(sentence, "offsets", offsets)
    return sentence


def tokenized_sentence(text: str, origin: int = 0) -> Sentence:
    """One raw sentence, which starts at `origin` in its source."""
    tokens = tokenize(text)
    return normalized_sentence(tokens, None, token_offsets(text, tokens, origin))


@public
def split_text(text: str) -> list[Sentence]:
    """The sentences of a raw English text, tokenized as by `tokenize`, each with the `offsets` of its words.

    >>> first, second = dopgpu.split_text("She left. “Why?” he asked.")
    >>> second.words[0], second.offsets[0]
    ('``', (10, 11))
    """
    if not isinstance(text, str):
        raise DopError(f"split_text takes one string, not {type(text).__name__}")
    return [tokenized_sentence(text[start:end], start) for start, end in sentence_spans(text)]


def as_sentences(
    values: Iterable[object], tags: Container[str] = (), prepare: Callable[[Iterable[object]], Iterable[object]] = iter
) -> Iterator[Sentence]:
    """With a warning where `values` look like something else than sentences. `tags` help to tell.

    `prepare` may change the values, once they are known to be a collection.
    """
    if isinstance(values, str | Sentence) or is_tree(values):
        raise DopError("expected a list of sentences, not one sentence")
    if not isinstance(values, Iterable):
        raise DopError(f"expected a list of sentences, not {type(values).__name__}")
    if hasattr(values, "columns"):
        warn('the names of a table\'s columns were taken as the sentences; pass one column, as in table["text"]')
        return map(as_sentence, values)
    if isinstance(values, Mapping):
        warn("the keys of a mapping were taken as the sentences; pass mapping.values() if those are meant")
    return _watched(prepare(values), tags)


def _watched(values: Iterable[object], tags: Container[str]) -> Iterator[Sentence]:
    count = 0
    lone_words = 0
    tagged_words = 0
    told_of_tree = False
    told_of_raw_text = False
    for value in values:
        count += 1
        sentence = as_sentence(value)
        if isinstance(value, str):
            lone_words += len(sentence) == 1
            if not told_of_tree and TREE_START.match(value):
                told_of_tree = True
                warn(f"sentence {count} was read as plain words, but looks like a tree; pass dopgpu.Tree.parse(text)")
            if sentence and not (told_of_raw_text or told_of_tree) and looks_untokenized(value):
                told_of_raw_text = True
                warn(f"sentence {count} was split at spaces, but does not look tokenized; pass dopgpu.tokenize(text)")
        elif sentence.tags is None and len(sentence.words) == 2 and isinstance(value, tuple | list):
            tagged_words += sentence.words[1] in tags
        yield sentence
    if lone_words == count > 1:
        warn(f"each of these {count} words was taken as a sentence; for one sentence, pass [words]")
    if 2 * tagged_words > count:
        warn(f"each of these {count} (word, tag) pairs was taken as a sentence; for one sentence, pass [pairs]")
