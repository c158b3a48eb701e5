"""What every reader of a treebank is given, what it gives back, and how it speaks to the user."""

import os
import re
from collections import Counter
from dataclasses import dataclass, field

from dopgpu.errors import DopError, warn
from dopgpu.trees.tree import Tree

Pattern = str | re.Pattern[str]

JOINED_WORDS = "joined the parts of a word with '_'; words that held spaces: {}"

_SHOWN = 5  # warnings of one kind; the rest are counted


@dataclass(frozen=True)
class Options:
    """The keywords of `read_treebank`, and one more."""

    encoding: str | None = None
    keep_function_tags: bool = False
    skip_broken: bool = False
    lemmas: bool | None = None
    clean: bool = True
    treebank_format: str | None = None
    join_words: bool | None = None
    cut_words: Pattern | None = None
    cut_labels: Pattern | None = None
    discontinuous: bool = False
    function_tags: bool = False
    penn_as_written: bool = False  # for evaluation, whose parameters say what to delete from Penn's trees

    def __post_init__(self) -> None:
        for name, pattern in (("cut_words", self.cut_words), ("cut_labels", self.cut_labels)):
            try:
                re.compile("" if pattern is None else pattern).match("")
            except (re.error, TypeError, OverflowError) as error:
                raise DopError(f"{name} must be a regular expression, not {pattern!r}: {error}") from None


@dataclass(frozen=True, slots=True)
class Located:
    """A tree and the lines on which it starts and ends."""

    tree: Tree
    line: int
    last_line: int
    may_have_bare_words: bool = True  # False spares a search for lemmas


@dataclass
class Report:
    """The warnings of one reading, of however many files."""

    could_cross: bool = False  # whether any tree was in a format whose branches may cross
    _warnings: Counter[str] = field(default_factory=Counter)
    _changes: dict[str, Counter[str]] = field(default_factory=dict)  # how often, by file
    _included: dict[str, DopError] = field(default_factory=dict)  # files that others name, and what to say of each
    _opened: set[str] = field(default_factory=set)

    def warn(self, kind: str, message: object) -> None:
        """`kind` is a plural, by which such warnings are counted."""
        self._warnings[kind] += 1
        if self._warnings[kind] <= _SHOWN:
            warn(message)

    def count(self, change: str, name: str, times: int) -> None:
        if times:
            self._changes.setdefault(change, Counter())[name] += times

    def note_opened(self, path: str) -> None:
        self._opened.add(os.path.abspath(path))

    def note_included(self, path: str, notice: DopError) -> None:
        self._included[os.path.abspath(path)] = notice

    def unread_parts(self) -> list[DopError]:
        """A notice for each file that another includes, and that has not been read itself."""
        return [notice for path, notice in self._included.items() if path not in self._opened]

    def sum_up(self) -> None:
        for notice in self.unread_parts():
            self.warn("included files that were not read", notice)
        for change, files in self._changes.items():
            others = f" and {len(files) - 1:,} more" if len(files) > 1 else ""
            warn(f"{next(iter(files))}{others}: {change.format(f'{files.total():,}')}")
        for kind, count in self._warnings.items():
            if count > _SHOWN:
                warn(f"in all, {count:,} {kind}; the first {_SHOWN} are named above")


@dataclass(frozen=True)
class TreeFile:
    """One file that is being read."""

    name: str
    options: Options
    report: Report

    @property
    def keeps_functions(self) -> bool:
        return self.options.keep_function_tags or self.options.function_tags or not self.options.clean

    def warn(self, kind: str, cause: str, line: int | None = None) -> None:
        self.report.warn(kind, DopError(cause, self.name, line))

    def count(self, change: str, times: int = 1) -> None:
        """Note a change to the trees. It is told once, at the end, with the total in the place of "{}"."""
        self.report.count(change, self.name, times)

    def includes(self, address: str, line: int) -> None:
        """Note that the trees go on in another file. No file is opened that the user has not named."""
        path = os.path.join(os.path.dirname(self.name), re.sub("^file:(?://)?", "", address))
        notice = DopError(f"this only names the file {path}, which holds its trees; give that file", self.name, line)
        self.report.note_included(path, notice)

    def guessed_encoding(self, guess: DopError) -> None:
        self.report.warn("files read as Latin-1", guess)

    def broken(self, cause: str, line: int, last_line: int) -> None:
        """Refuse a broken tree, or skip it with a warning."""
        if not self.options.skip_broken:
            raise DopError(cause, self.name, line) from None
        extent = f" (up to line {last_line})" if last_line > line else ""
        self.warn("broken trees skipped", f"skipped a broken tree{extent}: {cause}", line)


def without_spaces(word: str, file: TreeFile) -> str:
    """A word as one token. Its parts are joined by '_', and a word that is only a wide space or the like is '_'."""
    parts = word.split()
    if len(parts) > 1:
        file.count(JOINED_WORDS)
    elif not parts and not word.isascii():
        space = max(word)
        file.count(f"read a word that is only the space U+{ord(space):04X} as '_'; such words: {{}}")
        return "_"
    return "_".join(parts)
