"""Sentences, from Python values and from files."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass

from dopgpu.errors import DopError, DopWarning
from dopgpu.trees.textfile import Source, expand_paths, read_lines, source_name
from dopgpu.trees.tokenize import tokenize_line
from dopgpu.trees.tree import as_tree, checked_token, escape, is_tree, normalize_word
from dopgpu.trees.treebank import located_trees

INPUT_FORMATS = ("text", "tagged", "trees")

_TREE_START = re.compile(r"\s*\((?:\s*\(\S|(?:TOP|ROOT|S)\s*$)|\s*\([^\s()]+\s*\([^\s()]+[\s(]")
_TAGGED_TOKEN = re.compile(r".+/[^\s/]*[^\s/\d][^\s/]*")


@dataclass(frozen=True)
class Sentence:
    """Words, and optionally a tag for each. A tag of None leaves that word's tag to the parser."""

    words: tuple[str, ...]
    tags: tuple[str | None, ...] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.words, str) or isinstance(self.tags, str):
            raise DopError("a Sentence takes sequences of words and tags; split the string first")
        object.__setattr__(self, "words", tuple(self.words))
        if self.tags is not None:
            object.__setattr__(self, "tags", tuple(self.tags))
            if len(self.tags) != len(self.words):
                raise DopError(f"a sentence has {len(self.words)} words but {len(self.tags)} tags")

    def __len__(self) -> int:
        return len(self.words)


def as_sentence(value: object) -> Sentence:
    """Make a Sentence with normalized words from a Sentence, a string, words, (word, tag) pairs or a tree."""
    if isinstance(value, str):
        return _normalized(value.split(), None)
    if isinstance(value, Sentence):
        return _normalized(value.words, value.tags)
    if is_tree(value):
        tree = as_tree(value)
        return _normalized(tree.leaves(), tree.tags())
    if not isinstance(value, Iterable) or isinstance(value, bytes | Mapping | Set):
        raise DopError(f"expected a string, words, (word, tag) pairs or a tree, not {type(value).__name__}")
    pairs = [item if isinstance(item, tuple | list) else (item, None) for item in value]
    for pair in pairs:
        if len(pair) != 2:
            raise DopError(f"expected a word or a (word, tag) pair, found a sequence of {len(pair)} items")
    return _normalized([word for word, _ in pairs], [tag for _, tag in pairs])


def _normalized(words: Iterable[object], tags: Iterable[object] | None) -> Sentence:
    labels = tuple(
        None if tag is None else escape(unicodedata.normalize("NFC", checked_token(tag, "tag"))) for tag in tags or ()
    )
    return Sentence(
        tuple(normalize_word(checked_token(word, "word")) for word in words), labels if any(labels) else None
    )


def read_sentences(
    source: Source,
    *,
    input_format: str = "text",
    encoding: str | None = None,
    tokenize: bool = False,
    keep_function_tags: bool = False,
    skip_broken: bool = False,
    lemmas: bool | None = None,
) -> Iterator[Sentence]:
    """Yield one Sentence for each line of a file ("-" is standard input), or for each tree of a treebank.

    `input_format` is "text", "tagged" (word/TAG) or "trees". `tokenize` splits raw text as the Penn Treebank does.
    The last three options are those of `read_treebank`.
    """
    if input_format not in INPUT_FORMATS:
        raise DopError(f"unknown input format {input_format!r}; choose from {', '.join(INPUT_FORMATS)}")
    if tokenize and input_format != "text":
        raise DopError(f"--tokenize applies to plain text, not to --input-format {input_format}")
    if input_format == "text":
        return _text_sentences(read_lines(source, encoding), source_name(source), tokenize)
    if input_format == "tagged":
        return _tagged_sentences(read_lines(source, encoding), source_name(source))
    return (
        _normalized(entry.tree.leaves(), entry.tree.tags())
        for path in expand_paths(source)
        for entry in located_trees(
            path, encoding=encoding, keep_function_tags=keep_function_tags, skip_broken=skip_broken, lemmas=lemmas
        )
    )


def _text_sentences(lines: Iterable[str], path: str, tokenize: bool) -> Iterator[Sentence]:
    warned = False
    for number, line in enumerate(lines, 1):
        if not warned and (other := _apparent_format(line)):
            warned = True
            kind = "a treebank" if other == "trees" else "tagged text"
            message = f"{path}, line {number}: read as plain words, but looks like {kind}; try --input-format {other}"
            warnings.warn(message, DopWarning, stacklevel=2)
        yield Sentence(tuple(map(normalize_word, tokenize_line(line) if tokenize else line.split())))


def _apparent_format(line: str) -> str | None:
    if _TREE_START.match(line):
        return "trees"
    tokens = line.split()
    if "/" in line and all(_TAGGED_TOKEN.fullmatch(token) for token in tokens):
        # One token alone may well be "and/or" or an address.
        return "tagged" if len(tokens) > 1 or line.rpartition("/")[2].isupper() else None
    return None


def _tagged_sentences(lines: Iterable[str], path: str) -> Iterator[Sentence]:
    for number, line in enumerate(lines, 1):
        words, tags = [], []
        for token in line.split():
            # The last slash separates, as in 1/2/CD, unless it is itself the tag, as in ///.
            word, _, tag = token[:-1].rpartition("/")
            if not word:
                raise DopError(f"expected word/TAG, found {token[:40]!r}", path, number)
            words.append(word)
            tags.append(tag + token[-1])
        yield _normalized(words, tags)
