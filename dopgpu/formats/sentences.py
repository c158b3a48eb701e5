"""Files of sentences: plain text, paragraphs, tagged text, CoNLL-U, or the words of a treebank."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dopgpu.arguments import public
from dopgpu.errors import DopError, warn
from dopgpu.formats import conllu
from dopgpu.formats.textfile import Source, read_lines, source_name
from dopgpu.formats.treebanks.reading import every_tree
from dopgpu.formats.treebanks.source import Pattern
from dopgpu.trees.sentence import (
    MAX_CHARACTERS,
    TREE_START,
    OverlongLine,
    Sentence,
    normalized_sentence,
    split_sentence,
    tokenized_sentence,
)
from dopgpu.trees.tokenize import first_tokens, looks_untokenized, sentence_spans
from dopgpu.trees.tokenize import tokenize as tokens_of

INPUT_FORMATS = ("text", "paragraphs", "tagged", "conllu", "trees")

_TAGGED_TOKENS = {"/": re.compile(r".+/[^\s/]*[^\s/\d][^\s/]*"), "_": re.compile(r".+_(?:[A-Z][^\s_]*|[^\w\s]\S*)")}
_LONG_PARAGRAPH = 20_000  # characters, beyond which its sentences are given out before its end is read


@public
def read_sentences(
    source: Source,
    *,
    input_format: str = "text",
    encoding: str | None = None,
    tokenize: bool = False,
    keep_function_tags: bool = False,
    skip_broken: bool = False,
    lemmas: bool | None = None,
    treebank_format: str | None = None,
    join_words: bool | None = None,
    cut_words: Pattern | None = None,
    cut_labels: Pattern | None = None,
) -> Iterator[Sentence]:
    """Yield one Sentence for each line of a file ("-" is standard input), or for each tree of a treebank.

    `input_format` is "text", "paragraphs" (raw text, split into sentences), "tagged" (word/TAG or word_TAG), "conllu"
    or "trees". `tokenize` splits each line of raw text as the Penn Treebank does. Sentences of raw text have the
    `offsets` of their words in the whole file.
    The options from `keep_function_tags` on are those of `read_treebank`.

    >>> _ = Path("tagged.txt").write_text("dogs/NNS bark/VBP")
    >>> next(dopgpu.read_sentences("tagged.txt", input_format="tagged")).tags
    ('NNS', 'VBP')
    """
    if input_format not in INPUT_FORMATS:
        raise DopError(f"unknown input format {input_format!r}; choose from {', '.join(INPUT_FORMATS)}")
    if tokenize and input_format not in ("text", "paragraphs"):
        raise DopError(f"--tokenize applies to plain text, not to --input-format {input_format}")
    if input_format != "trees" and (cut_words or cut_labels or join_words):
        raise DopError("--cut-words, --cut-labels and --join-words apply to --input-format trees")
    if input_format == "text":
        return _text_sentences(read_lines(source, encoding), source_name(source), tokenize)
    readers = {"paragraphs": _paragraph_sentences, "tagged": _tagged_sentences, "conllu": conllu.read_conllu}
    if input_format in readers:
        return readers[input_format](read_lines(source, encoding), source_name(source))
    trees = every_tree(
        source,
        encoding=encoding,
        keep_function_tags=keep_function_tags,
        skip_broken=skip_broken,
        lemmas=lemmas,
        treebank_format=treebank_format,
        join_words=join_words,
        cut_words=cut_words,
        cut_labels=cut_labels,
    )
    return (normalized_sentence(tree.leaves(), tree.tags()) for tree in trees)


class WrittenSentence(NamedTuple):
    """A sentence's tokens, with the words that it has between its spaces."""

    sentence: Sentence
    words: list[str]
    first_token: list[int]  # of each word


def read_written(source: Source, input_format: str, encoding: str | None) -> Iterator[WrittenSentence]:
    """The sentences of raw text, which are its lines unless the `input_format` is "paragraphs"."""
    if input_format not in ("text", "paragraphs"):
        raise DopError(f"--by-word applies to raw text, not to --input-format {input_format}")
    lines = read_lines(source, encoding)
    for number, _, text in _line_texts(lines) if input_format == "text" else _paragraph_texts(lines):
        if len(text) > MAX_CHARACTERS:
            yield WrittenSentence(_overlong(text, source_name(source), number), [], [])
        else:
            tokens = tokens_of(text)
            yield WrittenSentence(normalized_sentence(tokens, None), text.split(), first_tokens(text.split(), tokens))


def _overlong(line: str, path: str, number: int) -> Sentence:
    warn(
        DopError(
            f"not split into words: it has {len(line):,} characters, and the limit is {MAX_CHARACTERS:,}", path, number
        )
    )
    return OverlongLine(text=line)


def _text_sentences(lines: Iterable[str], path: str, tokenize: bool) -> Iterator[Sentence]:
    warned = False
    for number, origin, line in _line_texts(lines):
        if len(line) > MAX_CHARACTERS:
            yield _overlong(line, path, number)
            continue
        if not warned and (doubt := _doubt(line, tokenize)):
            warned = True
            warn(f"{path}, line {number}: read as plain words, but looks like {doubt}")
        yield tokenized_sentence(line, origin) if tokenize else split_sentence(line)


def _doubt(line: str, tokenize: bool) -> str | None:
    """What a line seems to be, if not a sentence, and what to do about it."""
    if "(" in line and TREE_START.match(line):
        return "a treebank; try --input-format trees"
    if ("\t" in line and conllu.ROW.fullmatch(line)) or line.startswith(("# sent_id =", "# newdoc", "# text =")):
        return "CoNLL-U; try --input-format conllu"
    for separator, pattern in _TAGGED_TOKENS.items() if "/" in line or "_" in line else ():
        # One token alone may well be "and/or" or an address.
        tokens = line.split() if separator in line else []
        if tokens and all(map(pattern.fullmatch, tokens)) and (tokens[1:] or line.rpartition(separator)[2].isupper()):
            return f"tagged text, word{separator}TAG; try --input-format tagged"
    if not tokenize and looks_untokenized(line):
        return "text that is not tokenized; try --tokenize, or --input-format paragraphs"
    return None


def _paragraph_sentences(lines: Iterable[str], path: str) -> Iterator[Sentence]:
    for number, origin, text in _paragraph_texts(lines):
        is_overlong = len(text) > MAX_CHARACTERS
        yield _overlong(text, path, number) if is_overlong else tokenized_sentence(text, origin)


def _line_texts(lines: Iterable[str]) -> Iterator[tuple[int, int, str]]:
    """Each line, after its number and its offset in the file. A line's end is one character, as Python reads it."""
    origin = 0
    for number, line in enumerate(lines, 1):
        yield number, origin, line
        origin += len(line) + 1


def _paragraph_texts(lines: Iterable[str]) -> Iterator[tuple[int, int, str]]:
    """Each raw sentence, after the number of the last line read and its offset in the file."""
    text = ""
    origin = 0
    for number, line in enumerate(itertools.chain(lines, [""]), 1):
        text += f"{line} "
        if line.strip() and len(text) < _LONG_PARAGRAPH:
            continue
        finished = sentence_spans(text)
        done = len(text)
        if line.strip() and done - finished[-1][0] < _LONG_PARAGRAPH:  # the last sentence may go on
            done, _ = finished.pop()
        yield from ((number, origin + start, text[start:end]) for start, end in finished)
        text = text[done:]
        origin += done


def _tagged_sentences(lines: Iterable[str], path: str) -> Iterator[Sentence]:
    separators = list(_TAGGED_TOKENS)  # those that all tokens so far have
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_CHARACTERS:
            yield _overlong(line, path, number)
            continue
        tokens = line.split()
        for token in tokens:
            if not (fitting := [each for each in separators if each in token[1:-1]]):
                raise DopError(f"expected word{separators[0]}TAG, found {token[:40]!r}", path, number)
            separators = fitting
        # The last separator counts, as in 1/2/CD, unless it is itself the tag, as in ///.
        cuts = [(token, token.rindex(separators[0], 1, -1)) for token in tokens]
        yield normalized_sentence([token[:cut] for token, cut in cuts], [token[cut + 1 :] for token, cut in cuts])
