"""The reader in plain torch: the reference, which runs on any device. `interface` describes the steps.

It reads B sentences side by side, and waits for the device twice a word, to learn how many states go on waiting.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.segments import expand, take, to_host
from dopgpu.prefixes.interface import ANY_TAG, LEAST_PREDICTION_POWER, NO_WORD, Reading, Request, Tokens, over_budget
from dopgpu.prefixes.linear_system import LinearSystem
from dopgpu.prefixes.prefix_grammar import prefix_grammar
from dopgpu.runtime.devices import widest_float

_NUMBER_BYTES = 8
_PASSING_ROWS = 8  # of temporaries, for each sentence
_KEPT_PER_STATE = 4  # numbers that a waiting state keeps
_PASSING_PER_STATE = 14  # and that it takes while it is made
_PASSING_PER_RULE = 4  # for each rule and start, while rules are chosen

Stage = tuple[Tensor, Tensor, Tensor]  # the sources, targets and weights of a `LinearSystem`


class _Tables:
    """A `PrefixGrammar` on the grammar's device, in its widest float, as probabilities are no logs here."""

    def __init__(self, grammar: Grammar) -> None:
        self.host = host = grammar.derived(prefix_grammar)
        self.dtype = widest_float(grammar.device)

        def placed(array: np.ndarray) -> Tensor:
            tensor = torch.from_numpy(np.ascontiguousarray(array))
            return tensor.to(self.dtype if tensor.is_floating_point() else torch.int64).to(grammar.device)

        def stages(system: LinearSystem) -> list[Stage]:
            sizes = np.unique(system.stage, return_counts=True)[1].tolist()
            return list(zip(*(placed(column).split(sizes) for column in system.edges), strict=True)) if sizes else []

        self.site, self.child, self.alpha, self.beta = map(placed, host.links)
        self.own_site = placed(host.own_site)
        self.gamma = placed(host.gamma)
        self.prediction = stages(host.prediction)
        self.unary = stages(host.unary)
        self.state_symbol = take(grammar.rule_parent, grammar.state_rule)
        self.lexical = placed(np.flatnonzero(grammar.host.word.numpy() >= 0))
        self.lexical_word = take(grammar.word, self.lexical)
        self.lexical_rule = take(grammar.state_rule, self.lexical)
        self.lexical_label = take(grammar.symbol_label, take(self.state_symbol, self.lexical))


class _Waiting(NamedTuple):
    """The Y anchored rules whose left child ends at one position, and their X states."""

    weight: Tensor  # [Y] the sum of f * v_left
    wanted: Tensor  # [Y] the right child's place in a table [B, L]
    owner: Tensor  # [X] among the Y
    left_value: Tensor  # [X]
    place: Tensor  # [X] in the inside values [n, B, nodes]
    right_place: Tensor  # [X] in a table [B, N]


def _add(rows: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add `values` [B, X] to `rows` [B, Y] at the columns `index` [X]."""
    return rows.scatter_add_(1, index.expand_as(values), values)


def _solve(rows: Tensor, stages: list[Stage]) -> None:
    for source, target, weight in stages:
        _add(rows, target, rows.index_select(1, source).mul_(weight))


class _Chart:
    def __init__(self, grammar: Grammar, count: int, length: int, threshold: float, memory: int) -> None:
        self.grammar = grammar
        self.tables = tables = grammar.derived(_Tables)
        self.threshold = threshold
        widths = (tables.host.prediction.size, len(grammar.rule_parent), len(grammar.symbols))
        per_position = sum(widths) + tables.host.unary.size + len(grammar.symbols)
        per_position += _PASSING_PER_RULE * len(grammar.rule_parent)
        self.room = memory // _NUMBER_BYTES - count * ((length + 1) * per_position + _PASSING_ROWS * widths[0])
        if self.room < 0:
            raise over_budget()
        # By position and sentence: f, and its sums over each rule's and each symbol's states.
        self.predicted, self.by_rule, self.by_symbol = (tables.gamma.new_zeros(length + 1, count, n) for n in widths)
        # By start and sentence, for the spans that end at the last word read.
        self.inside = tables.gamma.new_zeros(length, count, tables.host.unary.size)
        self.mean = tables.gamma.new_zeros(length, count, len(grammar.symbols))
        self.waiting: dict[int, _Waiting] = {}
        self.predicted[0, :, tables.host.start_site] = 1

    def predict(self, position: int) -> Tensor:
        """[B, W + 1] the weights of the next words and of the end."""
        rows = self.predicted[position]
        _solve(rows, self.tables.prediction)
        _add(self.by_rule[position], self.grammar.state_rule, rows[:, : self.grammar.state_count])
        _add(self.by_symbol[position], self.grammar.rule_parent, self.by_rule[position])
        return rows[:, self.tables.host.first_word : self.tables.host.end_node + 1]

    def scan(self, position: int, word: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
        """[B] twice, from [B, 1] twice: the weight of the token, and that of the tags that can have it."""
        tables = self.tables
        matches = (tables.lexical_word == word) & ((tables.lexical_label == label) | (label == ANY_TAG))
        matches = matches.to(tables.dtype)
        weight = (self.predicted[position].index_select(1, tables.lexical) * matches).sum(1, keepdim=True)
        self.inside[: position + 1] = 0
        _add(self.inside[position], tables.lexical, torch.where(weight > 0, matches / weight, 0))
        is_open = _add(torch.zeros_like(self.by_rule[position]), tables.lexical_rule, matches) > 0
        return weight[:, 0], (self.by_rule[position] * is_open).sum(1)

    def complete(self, start: int) -> None:
        tables = self.tables
        rows = self.inside[start]
        states = rows[:, : self.grammar.state_count]
        _add(rows, tables.own_site, states * tables.gamma)
        _solve(rows, tables.unary)
        posteriors = self.predicted[start, :, : self.grammar.state_count] * states
        posterior = _add(torch.zeros_like(self.mean[start]), tables.state_symbol, posteriors)
        self.mean[start] = torch.where(posterior > 0, posterior / self.by_symbol[start], 0)
        if waiting := self.waiting.get(start):
            right = rows.index_select(1, tables.site[1]).mul_(tables.alpha[1])
            right.addcmul_(rows.index_select(1, tables.child[1]), tables.beta[1])
            is_kept = waiting.weight * take(self.mean[start].view(-1), waiting.wanted) > self.threshold
            values = take(right.view(-1), waiting.right_place).mul_(waiting.left_value)
            self.inside.view(-1).index_add_(0, waiting.place, values.mul_(take(is_kept, waiting.owner)))

    def advance(self, end: int) -> None:
        grammar = self.grammar
        tables = self.tables
        _, count, width = self.inside.shape
        self.predicted[end, :, tables.host.end_node] = self.inside[0, :, tables.host.start_site]
        left, right = grammar.rule_children
        estimate = self.mean[:end].index_select(2, left.clamp(min=0)).mul_(self.by_rule[:end])
        is_kept = ((estimate > self.threshold) & (right >= 0)).flatten(0, 1)
        rule_count, state_count = torch.stack([is_kept.sum(), (is_kept * grammar.block_size).sum()]).tolist()
        self.room -= _KEPT_PER_STATE * (state_count + rule_count)
        if self.room < _PASSING_PER_STATE * state_count:
            raise over_budget()

        cell, rule = is_kept.nonzero().unbind(1)  # a cell is a start and a sentence
        wanted = cell % count * len(grammar.symbols) + take(right, rule)
        owner, state = expand(take(grammar.block_size, rule), state_count)
        state += take(take(grammar.block_start, rule), owner)
        cell = take(cell, owner)
        sentence = cell % count
        prediction = take(self.predicted.view(-1), cell * self.predicted.shape[2] + state)
        value = torch.zeros_like(prediction)
        ways = ((tables.site, tables.alpha), (tables.child, tables.beta))
        for node, weight in ways:
            value.addcmul_(take(self.inside.view(-1), cell * width + take(node[0], state)), take(weight[0], state))
        value.masked_fill_(prediction < torch.finfo(tables.dtype).tiny ** LEAST_PREDICTION_POWER, 0)

        expectation = prediction.mul_(value)
        for node, weight in ways:
            place = sentence * self.predicted.shape[2] + take(node[1], state)
            self.predicted[end].view(-1).index_add_(0, place, expectation * take(weight[1], state))
        total = value.new_zeros(rule_count).index_add_(0, owner, expectation)
        right_place = sentence * grammar.state_count + state
        self.waiting[end] = _Waiting(total, wanted, owner, value, cell * width + state, right_place)


@torch.no_grad()
def read(grammar: Grammar, sentences: Sequence[Tokens], request: Request, memory: int) -> list[Reading]:
    lengths = [len(tokens.word) for tokens in sentences]
    longest = max(lengths)
    chart = _Chart(grammar, len(sentences), longest, request.threshold, memory)
    padded = np.full((2, longest, len(sentences), 1), NO_WORD)
    for number, tokens in enumerate(sentences):
        padded[:, : lengths[number], number, 0] = tokens
    words, labels = torch.from_numpy(padded).to(grammar.device)
    length = torch.tensor(lengths, device=grammar.device)

    results = chart.mean.new_full((3, len(sentences), longest + 1), torch.nan)
    probability, tag_probability, entropy = results
    following = chart.mean.new_zeros(len(sentences), len(grammar.lexicon.words) + 1 if request.following else 0)
    for position in range(longest + 1):
        weights = chart.predict(position)
        total = weights.sum(1)
        ends_here = length == position
        token = tags = weights[:, -1]
        if position < longest:
            token, tags = chart.scan(position, words[position], labels[position])
            for start in reversed(range(position + 1)):
                chart.complete(start)
            chart.advance(position + 1)
        probability[:, position] = torch.where(ends_here, weights[:, -1], token) / total
        tag_probability[:, position] = torch.where(ends_here, weights[:, -1], tags) / total
        if request.entropy:
            entropy[:, position] = torch.special.entr(weights / total[:, None]).sum(1)
        if request.following:
            following = torch.where(ends_here[:, None], weights / total[:, None], following)
    columns, last = (array.astype(np.float64) for array in to_host(results, following))
    return [Reading._make([*columns[:, number, : size + 1], last[number]]) for number, size in enumerate(lengths)]
