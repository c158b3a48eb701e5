"""From raw English text to sentences of tokens, as the Penn Treebank has them."""

import functools
import re
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, Literal, overload

from dopgpu.arguments import public
from dopgpu.errors import DopError
from dopgpu.imports import require

Offsets = tuple[int, int]  # the start and the end (exclusive) of a piece of a text, in characters

_TYPOGRAPHY = str.maketrans({"“": " `` ", "”": "'' ", "‘": " ` ", "’": "'", "…": " ... ", "—": " -- "})

# Punkt learns such lists from a corpus. These take the place of its English model, which would need a download.
_ABBREVIATIONS = """
    mr mrs ms messrs dr prof sr jr st mt gen col maj capt lt sgt rev hon gov sen rep inc corp co ltd bros dept univ
    ave blvd rd vs etc al approx cf e.g i.e viz fig figs eq sec vol pp ch ft lb oz a.m p.m u.s u.k u.n u.s.a d.c n.y
    ph.d jan feb aug sept sep oct nov dec calif mass conn fla mich
"""
_SENTENCE_STARTERS = "the he she it they we i you but this that these there however in his her"

_STRAIGHT_QUOTES = str.maketrans("“”‘’", "\"\"''")
_WIDTHS = {"“": 2, "”": 2, '"': 2, "…": 3, "—": 2}  # of the marks that tokens spell with several characters

# Where a sentence goes on: "Why?" she asked; "Why?" Ann asked; p. 12; and brackets that open within a sentence.
_REACH = 200  # characters
_QUOTED_QUESTION = re.compile(r"[?!][\"')\]]+$")
_SPEAKER = re.compile(r"(?:[A-Z][\w.]*\s+){1,3}(?:ask|answer|call|cri|repli|sai|shout|whisper|yell)e?d[.,]")
_REFERENCE = re.compile(r"(?i)\b(?:p|n|c|ca|art|chap|para)\.$")
_OPEN_BRACKET = re.compile(r"\w[^()\[\]]*[(\[][^()\[\]]*$")
_CLOSING_BRACKET = re.compile(r"[^()\[\]]*[)\]]")

_LONE_PUNCTUATION = re.compile(r"(?<!\S)(?:[,.;:!?\"“”，。、]|``|'')(?!\S)")
_ATTACHED_PUNCTUATION = re.compile(r"[^\W\d_]{2}(?:[,;]\s|[，。])|\s([^\W\d_]{2,})[.!?][\"”]?\s*$")


@overload
def tokenize(text: str, *, split_sentences: Literal[False] = False) -> list[str]: ...
@overload
def tokenize(text: str, *, split_sentences: Literal[True]) -> list[list[str]]: ...
@public
def tokenize(text: str, *, split_sentences: bool = False) -> list[str] | list[list[str]]:
    """The tokens of one raw sentence; with `split_sentences`, those of each sentence of a longer text.

    Punctuation and contractions are split off, and quotes are spelled `` and ''. An empty line always ends a sentence.
    This needs NLTK, but none of its data.

    >>> dopgpu.tokenize("Dr. Li won't go. She left.", split_sentences=True)
    [['Dr.', 'Li', 'wo', "n't", 'go', '.'], ['She', 'left', '.']]
    """
    if not isinstance(text, str):
        raise DopError(f"tokenize takes one string, not {type(text).__name__}")
    if split_sentences:
        return [tokenize(text[start:end]) for start, end in sentence_spans(text)]
    # The tokenizer's rules look for single ASCII spaces.
    return _nltk().NLTKWordTokenizer().tokenize(" ".join(text.translate(_TYPOGRAPHY).split()))


def first_tokens(words: Sequence[str], tokens: Sequence[str]) -> list[int]:
    """Where each word of a text starts among the `tokens` that `tokenize` makes of it.

    No token crosses a space, and tokenizing changes only the spelling of marks. So counting characters is enough.
    """
    token_starts = [0, *accumulate(map(_width, tokens))]
    return [bisect_left(token_starts, start) for start in [0, *accumulate(map(_width, words))][:-1]]


def _width(text: str) -> int:
    return len(text.translate(_TYPOGRAPHY).replace('"', "''").replace(" ", ""))


def token_offsets(text: str, tokens: Sequence[str], origin: int = 0) -> tuple[Offsets, ...]:
    """Where each of the `tokens` that `tokenize` makes of a text stands, if the text starts at `origin`."""
    places = enumerate(text, origin)
    sources = [place for place, letter in places if not letter.isspace() for _ in range(_WIDTHS.get(letter, 1))]
    return tuple(
        (sources[first], sources[last - 1] + 1) for first, last in pairwise([0, *accumulate(map(_width, tokens))])
    )


def sentence_spans(text: str) -> list[Offsets]:
    """Where each sentence of a raw text stands. An empty line always ends one."""
    bounds = [0, *(match.end() for match in re.finditer(r"\n\s*\n", text)), len(text)]
    plain = re.sub(r"\s", " ", text).translate(_STRAIGHT_QUOTES)
    return [
        (first + start, first + end)
        for first, last in pairwise(bounds)
        for start, end in _paragraph_spans(plain[first:last])
    ]


def _paragraph_spans(paragraph: str) -> list[Offsets]:
    spans: list[Offsets] = []
    for start, end in _splitter().span_tokenize(paragraph):
        if spans and _goes_on(paragraph, spans[-1], start):
            start, _ = spans.pop()
        spans.append((start, end))
    return spans


def _goes_on(paragraph: str, sentence: Offsets, following: int) -> bool:
    """Whether Punkt has ended this sentence too soon."""
    start, end = sentence
    before = paragraph[max(start, end - _REACH) : end].lstrip()
    after = paragraph[following : following + _REACH]
    if _QUOTED_QUESTION.search(before) and (after[:1].islower() or _SPEAKER.match(after)):
        return True
    if _REFERENCE.search(before) and after[:1].isdigit():
        return True
    return bool(_OPEN_BRACKET.search(before) and _CLOSING_BRACKET.match(after))


def looks_untokenized(line: str) -> bool:
    """Whether punctuation clings to the words of a line, and none stands alone."""
    if line.endswith(" .") or _LONE_PUNCTUATION.search(line) or not (match := _ATTACHED_PUNCTUATION.search(line)):
        return False
    return (match[1] or "").lower() not in _ABBREVIATIONS.split()


def _nltk() -> Any:
    return require("nltk.tokenize", "tokenizing")


@functools.cache
def _splitter() -> Any:
    parameters = _nltk().punkt.PunktParameters()
    parameters.abbrev_types = set(_ABBREVIATIONS.split())
    parameters.sent_starters = set(_SENTENCE_STARTERS.split())
    parameters.collocations = {("no", "##number##")}
    return _nltk().PunktSentenceTokenizer(parameters)
