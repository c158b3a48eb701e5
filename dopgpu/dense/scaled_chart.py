"""The inside and outside passes of a dense PCFG by matrix products, over linear values with one log scale a span.

A *row* is a position and a sentence, the position foremost, so that the spans of one width are consecutive rows. On
short sentences the number of tensor operations decides the time, which is why nothing here is left to autograd.

The *outside* value of a number is the derivative of the log partition by it. Their product is an expected count.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.dense.log_chart import LogChart
from dopgpu.dense.potentials import Potentials, Tables, by_end, by_grammar, largest


class _Cells:
    """X numbers for each span, held twice so that the children of a width's spans are two views."""

    def __init__(self, like: Tensor, size: int, n: int, depth: int) -> None:
        self.size = size
        self.n = n
        self.by_first = like.new_zeros(n * size, n, depth)  # by the row of the first word, and width less 1
        self.by_last = like.new_zeros(n * size, n, depth)  # by the row of the last word, and n less the width

    def _views(self, width: int, count: int, first: int, last: int) -> tuple[Tensor, Tensor]:
        """`count` cells for each span of `width`, from column `first` of `by_first` and column `last` of `by_last`."""
        n = self.n
        depth = self.by_first.shape[2]
        shape = ((n - width + 1) * self.size, count, depth)
        strides = (n * depth, depth, 1)
        return (
            self.by_first.as_strided(shape, strides, first * depth),
            self.by_last.as_strided(shape, strides, ((width - 1) * self.size * n + last) * depth),
        )

    def spans(self, width: int) -> tuple[Tensor, Tensor]:
        """Both copies [rows, 1, X] of the spans of `width`."""
        return self._views(width, 1, width - 1, self.n - width)

    def children(self, width: int) -> tuple[Tensor, Tensor]:
        """The left and the right child [rows, width - 1, X] at each split of those spans."""
        return self._views(width, width - 1, 0, self.n - width + 1)

    def put(self, width: int, values: Tensor) -> None:
        for copy in self.spans(width):
            copy.copy_(values)


class _Step(NamedTuple):
    """What the outside pass needs of one width."""

    factor: Tensor  # [rows, width - 1, 1] that brings each split to the span's scale
    normalizer: Tensor  # [rows, 1, 1] that turned the sums into values


class ScaledChart:
    """Every factor is at most 1, so underflow takes less than `lost` from any sum. An `upper_bound` adds as much."""

    def __init__(self, potentials: Potentials, *, upper_bound: bool = False) -> None:
        self.potentials = potentials
        self.size, self.n, preterminals = potentials.terms.shape
        self.grammars, self.count = potentials.rules.shape[:2]  # the count is N
        self.lost = 4 * torch.finfo(potentials.terms.dtype).tiny * self.n * (self.count + preterminals) ** 2
        self._scale_potentials()
        self._fill(upper_bound)
        self.whole = (torch.arange(self.size, device=self.terms.device), potentials.lengths - 1)
        self.root_weight = potentials.roots + (self.scales.by_first[self.whole] - self.rule_scale[:, None])
        self.log_partition = (self.values.by_first[self.whole].log() + self.root_weight).logsumexp(1)

    @classmethod
    def log_kind(cls) -> type[LogChart]:
        return LogChart

    def _scale_potentials(self) -> None:
        """Leave log space, and sum the rules that have a preterminal child against each word."""
        count = self.count
        rows = self.n * self.size
        terms = self.potentials.terms.transpose(0, 1).reshape(rows, 1, -1)
        term_scale = largest(terms, 2)
        rule_scale = largest(self.potentials.rules, (1, 2, 3))
        self.terms = (terms - term_scale).exp_()
        self.rules = (self.potentials.rules - rule_scale).exp_()
        # A span of w words has w - 1 binary rules. Each word carries the scale of one, and the root gives one back.
        self.rule_scale = rule_scale.view(-1).expand(self.size)
        self.word_scale = term_scale + self.rule_scale.repeat(self.n)[:, None, None]

        self.two_phrases = self.rules[:, :, :count, :count].flatten(2)
        self.phrase_word = self.rules[:, :, :count, count:].flatten(1, 2)
        words = self._by_grammar(self.terms)
        self.word_left = (words[:, None] @ self.rules[:, :, count:]).permute(2, 0, 1, 3).reshape(rows, count, -1)
        self.word_right = self._by_row(words.bmm(self.phrase_word.mT)).view(-1, count, count)

    def _fill(self, upper_bound: bool) -> None:
        """The inside pass. The greatest value of each span is brought to 1, and its scale takes up the rest."""
        allowed = self.potentials.allowed
        self.values = _Cells(self.terms, self.size, self.n, self.count)
        self.scales = _Cells(self.terms, self.size, self.n, 1)
        self.scales.put(1, self.word_scale)
        self.steps: dict[int, _Step] = {}
        all_sums = [self.terms.new_ones(1, 1, self.count)]
        for width in range(2, self.n + 1):
            split_scales = torch.add(*self.scales.children(width))
            scale = split_scales.amax(1, keepdim=True)
            factor = split_scales.sub_(scale).exp_()
            sums = self._sums(width, factor)
            if upper_bound:
                sums += self.lost
            all_sums.append(sums)
            greatest = sums.amax(2, keepdim=True).clamp_(min=self.lost)
            self.scales.put(width, scale.add_(greatest.log()))
            normalizer = greatest.reciprocal_()
            if allowed is not None:
                normalizer *= allowed.diagonal(width, 1, 2).T.reshape(-1, 1, 1)
            self.values.put(width, sums * normalizer)
            self.steps[width] = _Step(factor, normalizer)
        self.least_sum = torch.cat(all_sums).min()

    def _by_grammar(self, rows: Tensor) -> Tensor:
        return by_grammar(rows, self.grammars)

    def _by_row(self, grouped: Tensor) -> Tensor:
        """[rows, 1, X] from [B or 1, rows of each, X]."""
        return grouped.transpose(0, 1).reshape(-1, 1, grouped.shape[2])

    def _by_sentence(self, rows: Tensor) -> Tensor:
        """[B, n, ...] from all rows."""
        return rows.unflatten(0, (self.n, self.size)).transpose(0, 1)

    def _sums(self, width: int, factor: Tensor) -> Tensor:
        """[rows, 1, N] the inside values of one width, at the scale of each span's greatest split."""
        rows = len(factor)
        count = self.count
        if width == 2:
            return self.terms[-rows:].bmm(self.word_left[:rows, :, count:].mT)
        left, right = self.values.children(width)
        right = right * factor
        pairs = left.mT.bmm(right)  # [rows, N, N] summed over the splits
        sums = self._by_row(self._by_grammar(pairs).bmm(self.two_phrases.mT))
        # The first split has a word as its left child, and the last one as its right child.
        sums.baddbmm_(right[:, :1], self.word_left[:rows, :, :count].mT)
        return sums.baddbmm_(left[:, -1:] * factor[:, -1:], self.word_right[-rows:].mT)

    def tables(self) -> Tables:
        inside = self._by_sentence(self.values.by_first.log() + self.scales.by_first)
        return Tables(
            by_end(inside - self.rule_scale[:, None, None, None], -torch.inf),
            self._by_sentence(self.word_left.log() + self.word_scale),
            self._by_sentence(self.word_right.log() + self.word_scale),
        )

    def counts(self, weight: Tensor, *, with_spans: bool) -> list[Tensor]:
        """The steps of the inside pass in reverse. Here the name of a table stands for its outside values."""
        count = self.count
        parsed = self.log_partition.isfinite()[:, None]
        outside = _Cells(self.terms, self.size, self.n, count)
        at_root = torch.where(parsed, (self.root_weight - self.log_partition[:, None]).exp() * weight[:, None], 0)
        outside.by_first[self.whole] = at_root
        terms = self.terms.new_zeros(self.terms.shape)
        word_left = self.terms.new_zeros(self.word_left.shape)
        word_right = self.terms.new_zeros(self.word_right.shape)
        two_phrases = self.terms.new_zeros(self.two_phrases.shape)
        for width in range(self.n, 1, -1):
            factor, normalizer = self.steps[width]
            as_left, as_right = outside.spans(width)
            sums = as_left.add_(as_right) * normalizer
            rows = len(factor)
            if width == 2:
                terms[-rows:] = sums.bmm(self.word_left[:rows, :, count:])
                word_left[:rows, :, count:] = sums.mT * self.terms[-rows:]
                break
            left, right = self.values.children(width)
            to_left, to_right = outside.children(width)
            right = right * factor

            # The rules over two nonterminals.
            grouped = self._by_grammar(sums)
            two_phrases.baddbmm_(grouped.mT, self._by_grammar(left.mT.bmm(right)))
            pairs = self._by_row(grouped.bmm(self.two_phrases)).view(rows, count, count)
            to_left += right.bmm(pairs.mT)
            to_right.addcmul_(left.bmm(pairs), factor)

            # Those over a word and a nonterminal, at the first split and the last.
            last_factor = factor[:, -1:]
            to_right[:, :1].addcmul_(sums.bmm(self.word_left[:rows, :, :count]), factor[:, :1])
            to_left[:, -1:].addcmul_(sums.bmm(self.word_right[-rows:]), last_factor)
            word_left[:rows, :, :count].addcmul_(sums.mT, right[:, :1])
            word_right[-rows:].addcmul_(sums.mT, left[:, -1:] * last_factor)

        words = self._by_grammar(self.terms)
        word_right = self._by_grammar(word_right)
        word_left = self._by_grammar(word_left).unflatten(2, (count, -1)).transpose(1, 2)
        terms += self._by_row((word_left @ self.rules[:, :, count:].mT).sum(1) + word_right.bmm(self.phrase_word))
        rules = torch.empty_like(self.rules)
        rules[:, :, :count, :count] = two_phrases.unflatten(2, (count, count))
        rules[:, :, :count, count:] = word_right.mT.bmm(words).unflatten(1, (count, count))
        rules[:, :, count:] = words.mT[:, None] @ word_left
        counts = [
            self._by_sentence(terms.mul_(self.terms)[:, 0]),
            rules.mul_(self.rules),
            (at_root * self.values.by_first[self.whole]).sum_to_size(self.potentials.roots.shape),
        ]
        if with_spans:
            counts.append(by_end(self._by_sentence(outside.by_first.mul_(self.values.by_first)), 0.0))
        return counts
