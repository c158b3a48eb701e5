"""Brackets that a parse must have, must not have or must not cross, and whether any tree could comply."""

import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.runtime.arrays import Bools
from dopgpu.trees.sentence import Sentence

Bracket = tuple[int, int] | tuple[str, int, int]


@dataclass(frozen=True)
class Constraints:
    """Conditions on the nodes that one sentence's tree shows, tags included.

    A bracket is `(start, end)` or `(label, start, end)`, counted in words from 0, with `end` exclusive.
    """

    required: Collection[Bracket] = ()  # some node is over the span, with the label if there is one
    forbidden: Collection[Bracket] = ()  # no such node is
    consistent: Collection[Bracket] = ()  # no node crosses the span (Pereira and Schabes 1992); labels are ignored

    def __post_init__(self) -> None:
        for name in ("required", "forbidden", "consistent"):
            brackets = getattr(self, name)
            if not isinstance(brackets, Iterable) or isinstance(brackets, str):
                raise DopError(f"{name} must be a list of brackets, not {brackets!r}")
            object.__setattr__(self, name, tuple(dict.fromkeys(map(_checked_bracket, brackets))))


def _checked_bracket(value: Sequence) -> Bracket:
    try:
        *label, start, end = value
        start = operator.index(start)
        end = operator.index(end)
    except (TypeError, ValueError):
        is_bracket = False
    else:
        is_bracket = 0 <= start < end and len(label) <= 1 and all(isinstance(name, str) for name in label)
    if not is_bracket:
        raise DopError(f"a bracket is (start, end) or (label, start, end) with 0 <= start < end, not {value!r}")
    return (label[0], start, end) if label else (start, end)


def ban_crossing(allowed: Bools, brackets: Iterable[Bracket]) -> None:
    """Clear the spans of `allowed` [n, n + 1] that cross any of `brackets`."""
    for bracket in brackets:
        start = bracket[-2]
        end = bracket[-1]
        allowed[:start, start + 1 : end] = False
        allowed[start + 1 : end, end + 1 :] = False


def check_fit(constraints: Constraints, sentence: Sentence, labels: Collection[str]) -> None:
    for bracket in (*constraints.required, *constraints.forbidden, *constraints.consistent):
        if bracket[-1] > len(sentence):
            beginning = " ".join(sentence.words[:5])
            raise DopError(f"the bracket {bracket} ends beyond the {len(sentence)} words that start {beginning!r}")
    for bracket in (*constraints.required, *constraints.forbidden):
        if len(bracket) == 3 and bracket[0] not in labels:
            raise DopError(f"the bracket {bracket} has a label that the model lacks")


def contradiction(constraints: Constraints, sentence: Sentence, grammar: Grammar) -> str | None:
    """Why no tree can meet the constraints, where that shows without parsing."""
    return next(_contradictions(constraints, sentence, grammar), None)


def _contradictions(constraints: Constraints, sentence: Sentence, grammar: Grammar) -> Iterator[str]:
    required = constraints.required
    for one, other in combinations(required, 2):
        if _cross(one, other):
            yield f"the required brackets {one} and {other} cross"
    for one, other in product(required, constraints.consistent):
        if _cross(one, other):
            yield f"the required bracket {one} crosses {other}, which no node may cross"

    forbidden = set(constraints.forbidden)
    for bracket in required:
        if bracket in forbidden or bracket[-2:] in forbidden:
            yield f"the bracket {bracket} is both required and forbidden"
    root = (grammar.symbol_labels[grammar.start], 0, len(sentence))
    if root[0] and forbidden & {root, root[1:]}:
        yield f"the root {root} is forbidden"

    tags = grammar.derived(_only_tags)
    tag_at = {position: tag for position, tag in enumerate(sentence.tags or ()) if tag in tags}
    for label, start, end in (bracket for bracket in required if len(bracket) == 3 and bracket[0] in tags):
        if end - start > 1:
            yield f"the required bracket {label, start, end} puts a tag over {end - start} words"
        elif tag_at.setdefault(start, label) != label:
            yield f"the required bracket {label, start, end} gives a second tag to a word tagged {tag_at[start]}"
    for position in range(len(sentence)) if grammar.derived(_shows_every_tag) else ():
        if (position, position + 1) in forbidden:
            yield f"the bracket {position, position + 1} is forbidden, but every word has a tag"


def _cross(one: Bracket, other: Bracket) -> bool:
    (start, end), (later_start, later_end) = sorted([one[-2:], other[-2:]])
    return start < later_start < end < later_end


@structural
def _only_tags(grammar: Grammar) -> frozenset[str]:
    """The labels that never stand over anything but one word."""
    host = grammar.host_structure
    phrases = host.rule_parent[host.rule_arity > 0].unique().tolist()
    return frozenset(grammar.labels) - {grammar.symbol_labels[symbol] for symbol in phrases}


@structural
def _shows_every_tag(grammar: Grammar) -> bool:
    host = grammar.host_structure
    return bool((host.symbol_label[host.rule_parent[host.rule_arity == 0]] >= 0).all())


class Restriction:
    """Released pickles of posteriors name this class. Its tables are dropped, and made again from the constraints."""

    def __new__(cls, *tables: object) -> "Restriction":
        return super().__new__(cls)
