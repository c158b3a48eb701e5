"""The words and tags of CoNLL-U, the format of Universal Dependencies: a row of ten columns for each word."""

import re
from collections.abc import Iterable, Iterator

from dopgpu.errors import DopError
from dopgpu.trees.sentence import Sentence, normalized_sentence

ROW = re.compile(r"\d+(?:[-.]\d+)?(?:\t[^\t]*){9}")


def read_conllu(lines: Iterable[str], path: str) -> Iterator[Sentence]:
    """The tags are those of the column XPOS, a treebank's own; "_" leaves a tag to the parser."""
    words: list[str] = []
    tags: list[str | None] = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            if words:
                yield normalized_sentence(words, tags)
            words = []
            tags = []
        elif not line.startswith("#"):
            columns = line.strip().split("\t") if "\t" in line else line.split()
            if len(columns) != 10 or not columns[1].strip():
                raise DopError(f"expected CoNLL-U's ten columns with a word in the second: {line[:40]!r}", path, number)
            index, word, _, _, tag = (column.strip() for column in columns[:5])
            if re.fullmatch(r"\d+[-.][1-9]\d*", index):  # a token of several words, which follow, or an empty node
                continue
            if index != str(len(words) + 1):
                cause = f"expected word {len(words) + 1}, found {index[:20]!r}; an empty line ends a sentence"
                raise DopError(cause, path, number)
            words.append("_".join(word.split()))
            tags.append(None if tag in ("", "_") else "_".join(tag.split()))
    if words:
        yield normalized_sentence(words, tags)
