"""Brackets that a parse must have, must not have or must not cross, and the forest of the parses that comply."""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest, Items
from dopgpu.kernels.segments import expand, group, offsets, take
from dopgpu.runtime.arrays import Bools
from dopgpu.trees.sentence import Sentence

Bracket = tuple[int, int] | tuple[str, int, int]

_MOST_LABELS = 8  # required over one span, whose items double with each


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
        label = []
        start = 0
        end = 0
    if not 0 <= start < end or len(label) > 1 or (label and not isinstance(label[0], str)):
        raise DopError(f"a bracket is (start, end) or (label, start, end) with 0 <= start < end, not {value!r}")
    return (label[0], start, end) if label else (start, end)


def ban_crossing(allowed: Bools, brackets: Iterable[Bracket]) -> None:
    """Clear the spans of `allowed` [n, n + 1] that cross any of `brackets`."""
    for bracket in brackets:
        start = bracket[-2]
        end = bracket[-1]
        allowed[:start, start + 1 : end] = False
        allowed[start + 1 : end, end + 1 :] = False


def checked_constraints(
    grammar: Grammar, batch: Batch, constraints: Iterable[Constraints | None]
) -> tuple[Constraints, ...]:
    """One `Constraints` for each sentence, an empty one for None."""
    listed = list(constraints) if isinstance(constraints, Iterable) else []
    if len(listed) != len(batch) or not all(each is None or isinstance(each, Constraints) for each in listed):
        raise DopError(f"constraints must be a list of one Constraints or None for each of {len(batch)} sentences")
    checked = tuple(each or Constraints() for each in listed)
    for each, sentence in zip(checked, batch.sentences, strict=True):
        check_fit(each, sentence, grammar.labels)
    return checked


def check_fit(constraints: Constraints, sentence: Sentence, labels: Collection[str]) -> None:
    for bracket in (*constraints.required, *constraints.forbidden, *constraints.consistent):
        if bracket[-1] > len(sentence):
            beginning = " ".join(sentence.words[:5])
            raise DopError(f"the bracket {bracket} ends beyond the {len(sentence)} words that start {beginning!r}")
    for bracket in (*constraints.required, *constraints.forbidden):
        if len(bracket) == 3 and bracket[0] not in labels:
            raise DopError(f"the bracket {bracket} has a label that the model lacks")


class Restriction(NamedTuple):
    """A batch's constraints as tables [B, n, n + 1] by start and end, and K labelled brackets."""

    may_hide_crossing: bool  # whether hidden nodes could cross a `consistent` bracket, as they are free to
    allowed: Tensor  # where any node may stand: nothing crosses a node of the same tree
    uncrossed: Tensor  # and of those, the spans that cross no `consistent` bracket
    showable: Tensor  # and of those, the spans that are not forbidden whatever their label
    needs: Tensor  # one bit for each thing that is required of the span's unary chain
    any_label: Tensor  # whether that is just a node that shows
    codes: Tensor  # [K + 1] sorted places in a table [B, n, n + 1, labels]; the last is above all
    bits: Tensor  # [K + 1] the need that such a node meets, or -1 if it is forbidden

    @staticmethod
    def of(grammar: Grammar, batch: Batch, constraints: Sequence[Constraints]) -> Restriction:
        n = batch.longest
        allowed, uncrossed, showable = np.ones((3, len(batch), n, n + 1), bool)
        needs = np.zeros(allowed.shape, np.int64)
        any_label = np.zeros(allowed.shape, bool)
        bits = {2**62: 0}

        def code(sentence: int, label: str, start: int, end: int) -> int:
            return ((sentence * n + start) * (n + 1) + end) * len(grammar.labels) + grammar.labels.index(label)

        for sentence, each in enumerate(constraints):
            ban_crossing(allowed[sentence], each.required)
            ban_crossing(uncrossed[sentence], each.consistent)
            labels: dict[tuple[int, int], list[str]] = defaultdict(list)
            for bracket in each.required:
                labels[bracket[-2], bracket[-1]] += [bracket[0]] if len(bracket) == 3 else []
            for span, wanted in labels.items():
                if len(wanted) > _MOST_LABELS:
                    raise DopError(f"at most {_MOST_LABELS} labels can be required over one span, not {len(wanted)}")
                needs[sentence][span] = 2 ** max(len(wanted), 1) - 1
                any_label[sentence][span] = not wanted
                bits |= {code(sentence, label, *span): 1 << rank for rank, label in enumerate(wanted)}
            for bracket in each.forbidden:
                if len(bracket) == 3:
                    bits[code(sentence, *bracket)] = -1
                else:
                    showable[sentence][bracket] = False
        uncrossed &= allowed
        host = grammar.host
        hides = bool((host.symbol_label[host.rule_parent[host.rule_arity > 0]] < 0).any())
        arrays = (allowed, uncrossed, showable & uncrossed, needs, any_label, *np.array(sorted(bits.items())).T.copy())
        tables = (torch.tensor(array, device=grammar.device) for array in arrays)
        return Restriction(hides and not np.array_equal(allowed, uncrossed), *tables)

    def prune(
        self,
        prune: Callable[..., tuple[AnchoredRules, Tensor]],
        grammar: Grammar,
        batch: Batch,
        threshold: Tensor,
        memory: int,
    ) -> tuple[AnchoredRules, Tensor]:
        """A back end's `prune`, with posteriors that know which spans must not be crossed."""
        if not self.may_hide_crossing:
            return prune(grammar, replace(batch, allowed=self.uncrossed), threshold, memory)
        # The forest pass cannot ban a span for visible nodes alone. So keep what is likely under either reading.
        lenient, parsable = prune(grammar, replace(batch, allowed=self.allowed), threshold, memory)
        if not threshold.any():
            return lenient, parsable
        strict, _ = prune(grammar, replace(batch, allowed=self.uncrossed), threshold, memory)
        both = AnchoredRules(*map(torch.cat, zip(lenient, strict, strict=True)))
        order, distinct = group(batch.cell(both.sentence, both.start, both.end), both.rule, both.split)
        return AnchoredRules(*(take(column, order[distinct]) for column in both)), parsable

    def apply(self, forest: Forest) -> Forest:
        """The forest of those trees that comply, each once.

        An item over a required span becomes one *layer* for each set of needs that it and the chain below it have
        still to meet. A unary edge hands on the needs that its parent does not meet; no other edge may leave any.
        """
        items = forest.items
        grammar = forest.grammar
        n = self.allowed.shape[1]
        cell = (items.sentence * n + items.start) * (n + 1) + items.end
        allowed, showable, needs, any_label = (
            take(table.view(-1), cell) for table in (self.allowed, self.showable, self.needs, self.any_label)
        )
        label = take(grammar.symbol_label, items.symbol)
        shown = label >= 0
        code = cell * len(grammar.labels) + label
        at = torch.searchsorted(self.codes, code)
        bits = take(self.bits, at) * (shown & (take(self.codes, at) == code))
        legal = torch.where(shown, showable & (bits >= 0), allowed)
        meets = bits.clamp(min=0) + (shown & any_label)

        origin, layer = expand(needs + 1)
        first_layer = offsets(needs + 1)
        fullest = torch.nn.functional.pad(first_layer[1:] - 1, (0, 1), value=-1)  # the last answers for -1
        item_edges = take(forest.bundle_edges, forest.item_bundles)
        item, rank = expand(take(item_edges.diff() * legal, origin))
        edge = take(take(item_edges, origin), item) + rank
        unmet = take(layer & ~take(meets, origin), item)
        left, right = forest.edge_children[:, edge]
        unary = (left >= 0) & (right < 0)
        children = torch.stack([torch.where(unary, first_layer[left] + unmet, fullest[left]), fullest[right]])
        kept = (unary | (unmet == 0)).nonzero()[:, 0]
        return Forest.of_edges(
            grammar,
            forest.batch,
            Items(*(take(column, origin) for column in items)),
            take(fullest, forest.roots),
            take(item, kept),
            take(forest.edge_rule, take(edge, kept)),
            children[:, kept],
            forest.memory,
            None if forest.edge_log_weight is None else take(forest.edge_log_weight, take(edge, kept)),
        )
