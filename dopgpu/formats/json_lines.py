"""Values as JSON, each on one line."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

_ENCODER = json.JSONEncoder(ensure_ascii=False, default=str, allow_nan=False, check_circular=False)


def json_line(value: Any) -> str:
    """An impossible or infinite number becomes null."""

    def finite(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: finite(item) for key, item in part.items()}
        if isinstance(part, list | tuple):
            return [finite(item) for item in part]
        return None if isinstance(part, float) and not math.isfinite(part) else part

    try:
        return _ENCODER.encode(value)
    except ValueError:
        return _ENCODER.encode(finite(value))


class Encoded(NamedTuple):
    """A value in JSON already."""

    text: str


def json_record(record: dict[str, Any]) -> str:
    """`json_line`, where some values may be `Encoded`."""
    parts = ["{"]
    for name, value in record.items():
        text = value.text if isinstance(value, Encoded) else json_line(value)
        parts += [json_line(name), ": ", text, ", "]  # joined once, as a value may be megabytes long
    return "".join([*parts[:-1], "}"]) if record else "{}"


def json_estimates(rows: Iterable[Sequence[Sequence[Any]]], labels: Iterable[str]) -> Iterator[Encoded]:
    """For each sentence's columns of printed trees, counts, estimates and errors: a list with an object for each tree.

    This is most of what sampling prints, and `json_line` would take longer than all the rest of the host's work.
    """

    @cache  # most trees share their numbers with others
    def ending(count: int, estimate: float, error: float) -> str:
        return '", ' + json_line({"count": count, "estimate": estimate, "standard_error": error})[1:]

    are_plain = _is_plain("".join(labels))
    for trees, *numbers in rows:
        if trees and not (are_plain and _is_plain(trees[0])):  # the others have the same words
            trees = [json_line(tree)[1:-1] for tree in trees]
        parts = [', {"tree": "'] * (3 * len(trees))
        parts[1::3] = trees
        parts[2::3] = map(ending, *numbers)
        yield Encoded("".join(['[{"tree": "', *parts[1:], "]"]) if trees else "[]")


def _is_plain(text: str) -> bool:
    """Whether JSON escapes nothing in it."""
    return len(json_line(text)) == len(text) + 2
