"""EVALB's parameters and the files that hold them."""

import difflib
from dataclasses import dataclass, replace
from typing import Any

from dopgpu.errors import DopError, warn
from dopgpu.formats.textfile import Source, read_lines, source_name, unless_utf8
from dopgpu.trees.tree import escape, normalize_word


@dataclass(frozen=True)
class EvalParams:
    """What counts in an evaluation. The defaults are those of COLLINS.prm, with ROOT deleted like TOP."""

    labeled: bool = True
    cutoff_length: int = 40
    max_errors: int = 10
    delete_labels: frozenset[str] = frozenset({"TOP", "ROOT", "-NONE-", ",", ":", "``", "''", "."})
    delete_labels_for_length: frozenset[str] = frozenset({"-NONE-"})
    quote_labels: frozenset[str] = frozenset()
    equal_labels: frozenset[tuple[str, str]] = frozenset({("ADVP", "PRT")})
    equal_words: frozenset[tuple[str, str]] = frozenset()
    delete_words: frozenset[str] = frozenset()

    def same_label(self, first: str, second: str) -> bool:
        return first == second or (first, second) in self.equal_labels or (second, first) in self.equal_labels

    def same_word(self, first: str, second: str) -> bool:
        return first == second or (first, second) in self.equal_words or (second, first) in self.equal_words


# What disco-dop's proper.prm deletes besides: the marks of a root or a failure, and all punctuation, by tag or by word.
_MORE_LABELS = "VROOT NOPARSE $, $-LRB- $[ $. PUNCT punct LET let LET[] let[] LET-LRB--RRB- let-LRB--RRB-"
_PUNCTUATION = """. , : ; ' ` " `` '' - ( ) / & $ ! !!! ? ?? ??? .. ... « »"""


def for_gaps(params: EvalParams) -> EvalParams:
    """The defaults become disco-dop's, as punctuation that hangs from the root would give most phrases a gap."""
    if params != EvalParams(labeled=params.labeled):
        return params
    return replace(
        params,
        delete_labels=params.delete_labels | set(_MORE_LABELS.split()),
        delete_labels_for_length=frozenset(),
        delete_words=frozenset(_PUNCTUATION.split()),
    )


_NUMBERS = {"LABELED": "labeled", "CUTOFF_LEN": "cutoff_length", "MAX_ERROR": "max_errors", "DEBUG": None}
# Switches of disco-dop's scorer: some add figures, and the others would change these.
_MORE_FIGURES = ("LA", "TED", "DEP")
_UNSUPPORTED = ("DISC_ONLY", "DELETE_ROOT_PRETERMS")
_NUMBERS |= dict.fromkeys(_MORE_FIGURES + _UNSUPPORTED)
_LABELS = {
    "DELETE_LABEL": "delete_labels",
    "DELETE_LABEL_FOR_LENGTH": "delete_labels_for_length",
    "QUOTE_LABEL": "quote_labels",
    "DELETE_WORD": "delete_words",
}
_PAIRS = {"EQ_LABEL": "equal_labels", "EQ_WORD": "equal_words"}


def read_params(path: Source, encoding: str | None = None) -> EvalParams:
    """Read an EVALB parameter file. As in EVALB, nothing is deleted or equated unless the file says so."""
    name = source_name(path)
    fields: dict[str, Any] = dict.fromkeys([*_LABELS.values(), *_PAIRS.values()], frozenset())
    found = False
    for number, line in enumerate(read_lines(path, encoding), 1):
        keyword, *values = line.split() or ["#"]
        if keyword.startswith("#"):
            continue
        found = True
        _check_setting(keyword, values, name, number)
        spelling = normalize_word if keyword.endswith("_WORD") else escape
        values = [spelling(value) for value in values]
        if keyword in _LABELS:
            fields[_LABELS[keyword]] |= {values[0]}
        elif keyword in _PAIRS:
            fields[_PAIRS[keyword]] |= {tuple(values[:2])}
        elif field := _NUMBERS[keyword]:
            setting = int(values[0])
            fields[field] = bool(setting) if field == "labeled" else setting
        elif keyword in _UNSUPPORTED and int(values[0]):
            raise DopError(f"disco-dop's {keyword} is not supported; set it to 0", name, number)
        elif keyword in _MORE_FIGURES and int(values[0]):
            warn(f"{name}, line {number}: disco-dop's {keyword} scores are not computed")
    if not found:
        raise DopError("the parameter file holds no settings", name)
    return EvalParams(**fields)


def _check_setting(keyword: str, values: list[str], path: str, line: int) -> None:
    keywords = [*_NUMBERS, *_LABELS, *_PAIRS]
    if keyword not in keywords:
        close = difflib.get_close_matches(keyword.upper(), keywords, n=1)
        hint = f"did you mean {close[0]}?" if close else f"expected one of {', '.join(keywords)}"
        raise DopError(f"unknown keyword {keyword[:40]!r}; {hint}", path, line)
    expected = 2 if keyword in _PAIRS else 1
    # "#" is also a Penn tag, so it starts a comment only after the values.
    if len(values) < expected or (len(values) > expected and not values[expected].startswith("#")):
        raise DopError(f"{keyword} takes {'two values' if expected == 2 else 'one value'}", path, line)
    if keyword in _NUMBERS and keyword != "DEBUG" and not (values[0].isdecimal() and len(values[0]) < 19):
        raise DopError(f"{keyword} takes a whole number of 0 or more, not {values[0][:40]!r}", path, line)


def as_params(params: EvalParams | Source | None, encoding: str | None) -> EvalParams:
    """The defaults for None, and a file's settings for a path."""
    if params is None:
        return EvalParams()
    return params if isinstance(params, EvalParams) else read_params(params, unless_utf8(params, encoding))
