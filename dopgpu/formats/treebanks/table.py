"""The formats of treebanks, and telling from the start of a file which one it is in."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from dopgpu.arguments import check_choice
from dopgpu.errors import DopError
from dopgpu.formats.treebanks import alpino, export, sinica, tiger
from dopgpu.formats.treebanks.cutting import without_annotation
from dopgpu.formats.treebanks.dialects import discbracket, edges, enclosed, floresta, historical, unlabelled
from dopgpu.formats.treebanks.dialects.dialect import Dialect
from dopgpu.formats.treebanks.source import Located, TreeFile

_START = 1 << 16  # characters, by which a file's format is told
_LONG_START = 1 << 24  # for XML, whose header may be longer than that
_NESTED_BRACKETS = r"\([^\s()]++\s*+\([^\s()]++\s"


class Format(NamedTuple):
    recognizes: Callable[[str], bool]  # given the start of a file
    read: Callable[[Iterable[str], TreeFile], Iterator[Located]]


# A file is in the first format that recognizes it.
FORMATS: dict[str, Format | Dialect] = {
    "alpino": Format(alpino.recognizes, alpino.read),
    "tiger": Format(tiger.recognizes, tiger.read),
    "export": Format(export.recognizes, export.read),
    "sinica": Format(sinica.recognizes, sinica.read),
    "discbracket": discbracket.DIALECT,
    "spmrl": edges.SPMRL,
    "negra": edges.NEGRA,
    "historical": historical.DIALECT,
    "unlabelled": unlabelled.DIALECT,
    "enclosed": enclosed.DIALECT,
    "floresta": floresta.DIALECT,
    "penn": Dialect(lambda _: True),
}

# What is not read, by the signs that only it has. Most hold brackets, and would pass for trees with wrong words.
_REFUSED = {
    "CCGbank's AUTO format": r"\(<[TL] \S+ \S+ \S+[ >]",
    "the Sejong treebank's format": r"/[A-Z]{2,3} ?\+ ?[가-힣ㄱ-ㅎ]\S*/[A-Z]{2,3}[ +)]",
    "CoNLL-2012's columns": r"\A(?:#.*+\n)*+\S++[ \t]++\d++[ \t]++0[ \t]++\S++[ \t]++\S++[ \t]++\([A-Z(]++\*",
    "a CoNLL file of dependencies": r"\A(?:#.*+\n|\s)*+1(?:-\d+)?(?:\t[^\t\n]*+){5}",
    "Floresta's árvores deitadas": r"\n=+[A-Z<>]++:[a-z-]++\(['\"]",
    "CGELBank's format": r'\([\w+-]++\s++(?::\w++\s++"[^"\n]*+"\s++)*?:t\s++"',
    "a file of AMR graphs": r"\n\s++:(?:ARG\d|op1) \(\w++ / ",
    "XML of another kind than Alpino's or TIGER's": rf"\A\s*+<\?xml (?![^\0]*?{_NESTED_BRACKETS})",
}


def read_file(lines: Iterator[str], file: TreeFile) -> Iterator[Located]:
    """Every tree of one file. A tree without words keeps its place, as a root alone."""
    if file.options.treebank_format is not None:
        check_choice("treebank_format", file.options.treebank_format, FORMATS)
    file.report.note_opened(file.name)
    start, lines = _peek(lines, _START)
    name = file.options.treebank_format or _format_of(start)
    if name is None and _is_long_markup(start):
        long_start, lines = _peek(lines, _LONG_START)
        name = _format_of(long_start)
    found = FORMATS[name or _dialect_of(start, file)]
    if isinstance(found, Format):
        return without_annotation(found.read(lines, file), file)
    return found.read(lines, file, _without_comments(start))


def _format_of(start: str) -> str | None:
    """None for brackets, of whatever dialect."""
    return next((name for name, each in FORMATS.items() if isinstance(each, Format) and each.recognizes(start)), None)


def _is_long_markup(start: str) -> bool:
    """Whether the start is XML or SGML that goes on, and has no tree in brackets so far."""
    return len(start) == _START and start.lstrip().startswith("<") and not re.search(_NESTED_BRACKETS, start)


def _dialect_of(start: str, file: TreeFile) -> str:
    for kind, sign in _REFUSED.items():
        if match := re.search(sign, start):
            cause = f"this is {kind}, which is not read as a treebank; convert it to Penn's brackets"
            raise DopError(cause, file.name, start.count("\n", 0, match.end()) + 1)
    trees = _without_comments(start)
    return next(name for name, each in FORMATS.items() if isinstance(each, Dialect) and each.recognizes(trees))


def _without_comments(start: str) -> str:
    return re.sub(r"\n[#%;].*", "", "\n" + start)


def _peek(lines: Iterator[str], length: int) -> tuple[str, Iterator[str]]:
    """The start of a file, and all its lines again. An error waits until the lines before it have been read."""
    seen: list[str] = []
    size = 0
    try:
        for line in lines:
            seen.append(line)
            size += len(line) + 1
            if size > length:
                break
    except DopError as error:
        lines = _failing(error)
    return "\n".join(seen)[:length], itertools.chain(seen, lines)


def _failing(error: DopError) -> Iterator[str]:
    yield from ()
    raise error
