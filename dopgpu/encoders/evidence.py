"""What the network says of the spans and words of some sentences, as weights on the edges of a forest.

A tree gains the log probability of each word's tag, and for each span the log odds of its chain against the empty one.
An edge sees only two neighbours in a chain, so a chain is read upwards as a Markov chain over labels, whose steps
have the network's expected counts. Going round a unary cycle then multiplies probabilities, and never gains weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.encoders.chains import Classes
from dopgpu.encoders.network import SpanNetwork
from dopgpu.grammar.grammar import Grammar
from dopgpu.inference.engine import Engine
from dopgpu.inference.potential import BatchPotential, ForestPass
from dopgpu.inference.potentials.span_scores import SpanScores
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest
from dopgpu.kernels.segments import take, to_device
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.trees.sentence import Sentence

DOUBT = 1e-3  # added to each count, so that the network is never certain; a saved model's values depend on it
_SPANS_AT_ONCE = 2**14

Event = tuple[str | None, ...]  # what may be true of a chain: its kind, and its labels
_NEVER = 0  # the column of all that no chain has, such as most pairs of labels


@dataclass(frozen=True)
class Events(LeanPickle):
    """Numbers the C events whose counts are needed, and says which of them each rule's weight is made of."""

    classes: Classes

    @cached_property
    def _of_chains(self) -> list[list[Event]]:
        found: list[list[Event]] = [[("empty",)]]
        for chain in self.classes.chains[1:]:
            labels = [("has", label) for label in chain]
            pairs = [("pair", *pair) for pair in pairwise(chain)]
            found.append([("top", chain[0]), ("bottom", chain[-1]), *labels, *pairs])
        return found

    @cached_property
    def _numbers(self) -> dict[Event, int]:
        listed = [("never",), *sorted({event for events in self._of_chains for event in events})]
        return {event: number for number, event in enumerate(listed)}

    def _column(self, *event: str | None) -> int:
        return self._numbers.get(event, _NEVER)

    @cached_property
    def counts(self) -> Tensor:
        """[chains, C] how often each event holds of each chain."""
        return torch.tensor([[events.count(event) for event in self._numbers] for events in self._of_chains]).float()

    def _tag_column(self, label: str | None) -> int:
        """The last column is for whatever is no tag."""
        return self.classes.tags.index(label) if label in self.classes.tags else len(self.classes.tags)

    def of_label(self, label: str) -> tuple[int, int]:
        """The columns of its count as a phrase, and of its probability as a tag."""
        return self._column("has", label), self._tag_column(label)

    def _terms(self, label: str | None, only_child: str | None) -> list[int]:
        """The columns of two counts that multiply a node's weight, and of two that divide it."""
        if self._column("has", label) == _NEVER:
            return [_NEVER] * 4
        if self._column("has", only_child) == _NEVER:
            step = self._column("bottom", label)
            instead_of = self._column("empty")
        else:
            step = self._column("pair", label, only_child)
            instead_of = self._column("top", only_child)
        return [step, self._column("top", label), instead_of, self._column("has", label)]

    def __call__(self, grammar: Grammar) -> tuple[Tensor, Tensor]:
        """For each rule, its `_terms` [R, 4] and its `_tag_column` [R]."""
        host = grammar.host
        names = (*grammar.labels, None)  # so that -1, which is hidden, has none
        label = host.symbol_label[host.rule_parent]
        only_child = torch.where(host.rule_arity == 1, host.symbol_label[host.rule_children[0]], -1)
        kinds, kind = torch.stack([label, only_child], 1).unique(dim=0, return_inverse=True)
        terms = label.new_tensor([self._terms(names[own], names[below]) for own, below in kinds.tolist()])
        tags = label.new_tensor(list(map(self._tag_column, names)))[torch.where(host.rule_arity == 0, label, -1)]
        return terms[kind].to(grammar.device), tags.to(grammar.device)


@dataclass(frozen=True)
class Evidence(LeanPickle):
    """A potential over B sentences of at most n words, which have X spans."""

    events: Events
    weight: float
    log_counts: Tensor  # [X, C]
    row: Tensor  # [B, n, n + 1] of each span in that table, by start and end
    log_tags: Tensor  # [B, n, tags + 1] the last column is 0

    @staticmethod
    def of(network: SpanNetwork, vectors: Sequence[Tensor], events: Events, weight: float) -> Evidence:
        gaps, tags = network(vectors)
        lengths = torch.tensor(list(map(len, vectors)))
        places = torch.arange(gaps.shape[1])
        is_span = (places[:-1, None] < places) & (places <= lengths[:, None, None])
        row = (is_span.flatten().cumsum(0) - 1).clamp(min=0).view(is_span.shape)
        spans = to_device(is_span.nonzero(), gaps.device).T
        by_chain = to_device(events.counts, gaps.device)
        counts = [network.chains(gaps, some).softmax(1) @ by_chain for some in spans.split(_SPANS_AT_ONCE, 1)]
        log_tags = (tags.softmax(2) + DOUBT).log()
        log_tags = log_tags - log_tags[..., -1:]  # against having no tag, which a rule that is not lexical leaves open
        return Evidence(events, weight, (torch.cat(counts) + DOUBT).log(), to_device(row, gaps.device), log_tags)

    def _by_label(self, labels: Sequence[str]) -> Tensor:
        """[B, n, n + 1, labels] roughly what a node gains, whatever it stands on, and without the weight."""
        columns = torch.tensor([self.events.of_label(label) for label in labels])
        has, tag = to_device(columns, self.row.device).T
        count = self.log_counts[:, has].exp()
        log_odds = (count / (1 + 2 * DOUBT - count).clamp(min=DOUBT)).log()
        scores = (log_odds * (has != _NEVER))[self.row]
        scores.diagonal(1, 1, 2).add_(self.log_tags[..., tag].mT)
        return scores

    def bind(self, engine: Engine, sentences: Sequence[Sentence]) -> BatchPotential:
        steering = SpanScores(self._by_label(engine.grammar.labels), prunes=True)
        return _BatchEvidence(self, steering.bind(engine, sentences))


class _BatchEvidence(BatchPotential):
    def __init__(self, evidence: Evidence, steering: BatchPotential) -> None:
        self._evidence = evidence
        self._steering = steering  # the searches take scores by label, and know no pairs

    def apply(self, forest: Forest) -> Forest:
        evidence = self._evidence
        terms, tag = (take(table, forest.bundle_rule) for table in forest.grammar.derived(evidence.events))
        sentence, start, end = (take(field, forest.bundle_item) for field in forest.items[:3])
        logs = evidence.log_counts[evidence.row[sentence, start, end][:, None], terms].to(forest.grammar.dtype)
        gain = logs[:, :2].sum(1) - logs[:, 2:].sum(1) + evidence.log_tags[sentence, start, tag]
        weight = take(evidence.weight * gain, forest.edge_bundle)
        if forest.edge_log_weight is not None:
            weight = weight + forest.edge_log_weight
        return forest.replace(edge_log_weight=weight)

    def prune(self, forest_pass: ForestPass, batch: Batch, threshold: Tensor) -> tuple[AnchoredRules, Tensor]:
        return self._steering.prune(forest_pass, batch, threshold)

    def guide_scores(self, sentence: int, length: int) -> NDArray[np.float32] | None:
        scores = self._steering.guide_scores(sentence, length)
        return None if scores is None else scores * np.float32(self._evidence.weight)

    def for_backoff(self, sentences: list[int], longest: int) -> Evidence:
        row = self._evidence.row[sentences, :longest, : longest + 1]
        return replace(self._evidence, row=row, log_tags=self._evidence.log_tags[sentences, :longest])
