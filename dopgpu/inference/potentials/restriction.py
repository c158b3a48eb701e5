"""Constraints as a potential: the forest of the parses that comply."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.errors import ContradictionWarning, DopError, warn
from dopgpu.grammar.grammar import Grammar
from dopgpu.inference.constraints import Constraints, ban_crossing, check_fit, contradiction
from dopgpu.inference.engine import Engine
from dopgpu.inference.potential import BatchPotential, ForestPass, Potential
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest
from dopgpu.kernels.segments import expand, group, offsets, take
from dopgpu.trees.sentence import Sentence

_MOST_LABELS = 8  # required over one span, whose items double with each
_REQUIRED_SCORE = 5.0  # by which the guide of slices favours a label that is required


def constrained(engine: Engine, constraints: Iterable[Constraints | None] | None, sentence_count: int) -> Engine:
    """The engine for a batch that has these constraints, one entry for each sentence."""
    if constraints is None:
        return engine
    listed = list(constraints) if isinstance(constraints, Iterable) else []
    if len(listed) != sentence_count or not all(each is None or isinstance(each, Constraints) for each in listed):
        raise DopError(f"constraints must be a list of one Constraints or None for each of {sentence_count} sentences")
    filled = tuple(each or Constraints() for each in listed)
    is_free = not any(each.required or each.forbidden or each.consistent for each in filled)
    return engine if is_free else engine.under(_Constrained(filled))


class _Constrained(NamedTuple):
    constraints: tuple[Constraints, ...]  # one for each sentence

    def bind(self, engine: Engine, sentences: Sequence[Sentence]) -> BatchPotential:
        impossible = []
        for index, (own, sentence) in enumerate(zip(self.constraints, sentences, strict=True)):
            check_fit(own, sentence, engine.grammar.labels)
            if cause := contradiction(own, sentence, engine.grammar):
                beginning = " ".join(sentence.words[:5])
                warn(
                    f"no tree meets the constraints on the words that start {beginning!r}: {cause}",
                    ContradictionWarning,
                )
                impossible.append(index)
        return Restriction(engine.grammar, max(map(len, sentences)), self.constraints, impossible)


class _Tables(NamedTuple):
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
    def of(grammar: Grammar, n: int, constraints: Sequence[Constraints], impossible: list[int]) -> _Tables:
        allowed, uncrossed, showable = np.ones((3, len(constraints), n, n + 1), bool)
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
        allowed[impossible] = False
        uncrossed &= allowed
        host = grammar.host_structure
        hides = bool((host.symbol_label[host.rule_parent[host.rule_arity > 0]] < 0).any())
        codes = sorted(bits)
        arrays = (allowed, uncrossed, showable & uncrossed, needs, any_label, codes, [bits[each] for each in codes])
        tables = (torch.tensor(array, device=grammar.device) for array in arrays)
        return _Tables(hides and not np.array_equal(allowed, uncrossed), *tables)


class Restriction(BatchPotential):
    """Gives a tree the factor 1 if it meets its sentence's constraints, and 0 if not."""

    def __init__(
        self, grammar: Grammar, longest: int, constraints: Sequence[Constraints], impossible: list[int]
    ) -> None:
        self._labels = grammar.labels
        self._constraints = constraints
        self._tables = _Tables.of(grammar, longest, constraints, impossible)
        self.impossible = impossible
        self.constrained = [sentence for sentence, own in enumerate(constraints) if own != Constraints()]
        self.required_spans = [
            (sentence, bracket[-2], bracket[-1]) for sentence, own in enumerate(constraints) for bracket in own.required
        ]

    def apply(self, forest: Forest) -> Forest:
        """The forest of those trees that comply, each once.

        An item over a required span becomes one *layer* for each set of needs that it and the chain below it have
        still to meet. A unary edge hands on the needs that its parent does not meet; no other edge may leave any.
        """
        items = forest.items
        grammar = forest.grammar
        tables = self._tables
        n = tables.allowed.shape[1]
        cell = (items.sentence * n + items.start) * (n + 1) + items.end
        allowed, showable, needs, any_label = (
            take(table.view(-1), cell) for table in (tables.allowed, tables.showable, tables.needs, tables.any_label)
        )
        label = take(grammar.symbol_label, items.symbol)
        shown = label >= 0
        code = cell * len(grammar.labels) + label
        at = torch.searchsorted(tables.codes, code)
        bits = take(tables.bits, at) * (shown & (take(tables.codes, at) == code))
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
        return forest.layered(
            origin, take(fullest, forest.roots), take(item, kept), take(edge, kept), children[:, kept]
        )

    def prune(self, forest_pass: ForestPass, batch: Batch, threshold: Tensor) -> tuple[AnchoredRules, Tensor]:
        tables = self._tables
        if not tables.may_hide_crossing:
            return forest_pass(replace(batch, allowed=tables.uncrossed), threshold)
        # The forest pass cannot ban a span for visible nodes alone. So keep what is likely under either reading.
        lenient, parsable = forest_pass(replace(batch, allowed=tables.allowed), threshold)
        if not threshold.any():
            return lenient, parsable
        strict, _ = forest_pass(replace(batch, allowed=tables.uncrossed), threshold)
        both = AnchoredRules(*map(torch.cat, zip(lenient, strict, strict=True)))
        order, distinct = group(batch.cell(both.sentence, both.start, both.end), both.rule, both.split)
        return AnchoredRules(*(take(column, order[distinct]) for column in both)), parsable

    def guide_scores(self, sentence: int, length: int) -> NDArray[np.float32]:
        own = self._constraints[sentence]
        scores = np.zeros((length, length + 1, len(self._labels) + 1), np.float32)
        shown = scores[..., :-1]
        for table, brackets in ((scores, own.required), (shown, own.consistent)):
            allowed = np.ones((length, length + 1), bool)
            ban_crossing(allowed, brackets)
            table[~allowed] = -np.inf
        for score, brackets in ((_REQUIRED_SCORE, own.required), (-np.inf, own.forbidden)):
            for bracket in brackets:
                label = self._labels.index(bracket[0]) if len(bracket) == 3 else slice(None)
                shown[bracket[-2], bracket[-1], label] += score
        return scores

    def for_backoff(self, sentences: list[int], longest: int) -> Potential:
        return _Constrained(tuple(self._constraints[index] for index in sentences))
