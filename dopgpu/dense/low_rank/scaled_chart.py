"""The inside and outside passes of a low-rank PCFG, over linear values with one power of two a span.

For each width, a fused kernel sums over the splits, and matrix products turn those sums into children:

    sums[rank]         = sum over splits of left_child[rank] * right_child[rank]
    inside[label]      = sum over ranks of parent[label, rank] * sums[rank]
    left_child[rank]   = sum over labels of left[label, rank] * inside[label], and so for the right child

With many labels, the last two steps are one matrix from ranks to ranks, and the labels cost nothing for each span.
"""

import math

import torch
from torch import Tensor

from dopgpu.dense.low_rank.factors import Factors, RankTables
from dopgpu.dense.low_rank.log_chart import RankLogChart
from dopgpu.dense.potentials import by_grammar, largest
from dopgpu.kernels.segments import expand
from dopgpu.kernels.split_sums import LEFT, RIGHT, Outside, RankChart, kernels_for
from dopgpu.runtime.threads import without_denormals


def _shrink(matrix: Tensor) -> Tensor:
    """Divide `matrix` [G, X, Y] so that no column sums to more than 1. Returns the divisor's log [G]."""
    divisor = matrix.sum(1).amax(1).clamp_(min=1)
    matrix *= divisor.reciprocal()[:, None, None]
    return divisor.log()


def _times(rows: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
    """[rows, Y] each of `rows` [rows, X] times the `matrix` [G, X, Y] of its sentence."""
    if out is None:
        out = rows.new_empty(len(rows), matrix.shape[2])
    by_grammar(out, len(matrix)).baddbmm_(by_grammar(rows, len(matrix)), matrix, beta=0)
    return out


class RankScaledChart:
    """Every factor is at most 1, so underflow takes less than `lost` from any sum. An `upper_bound` adds as much.

    G is the number of grammars, B or 1.
    """

    def __init__(self, potentials: Factors, *, upper_bound: bool = False) -> None:
        self.potentials = potentials
        size, n, _ = potentials.terms.shape
        symbols, rank = potentials.left.shape[1:]
        self.lost = 16 * torch.finfo(potentials.terms.dtype).tiny * n * rank * symbols
        added = self.lost if upper_bound else 0.0
        self.chart = RankChart.empty(potentials.terms, size, n, rank, self.lost, added)
        with without_denormals():
            log_scale = self._scale_potentials()
            self._choose_matrices()
            self._fill()

        lengths = potentials.lengths
        self.whole = self.chart.first_row[lengths] + torch.arange(size, device=lengths.device)
        self.root_values = self._by_label(self.chart.sums[self.whole]) + added
        # These are known to have no parse, and must not send their batch to the chart of logs.
        hopeless = (lengths == 1) | (potentials.terms.amax(2) == -torch.inf).any(1)
        self.least_sum = self.chart.least.min().minimum(self.root_values.masked_fill(hopeless[:, None], 1).min())
        self.log_root_sum = (self.root_values.log() + potentials.roots).logsumexp(1).masked_fill_(hopeless, -torch.inf)
        exponent = self.chart.exponent[self.whole].to(log_scale.dtype)
        self.log_partition = self.log_root_sum + exponent * math.log(2) + log_scale

    @classmethod
    def log_kind(cls) -> type[RankLogChart]:
        return RankLogChart

    def _scale_potentials(self) -> Tensor:
        """Leave log space. Returns the log [B] of what that takes out of each tree of a sentence.

        It is the same for all, as each tree over w words has w - 1 rules, and w - 2 nonterminals below its root.
        """
        terms, parent, left, right, roots, lengths = self.potentials
        nonterminals = roots.shape[1]
        self.grammars = max(len(factor) for factor in (parent, left, right) if factor is not None)
        term_shift = largest(terms, 2)  # which is 0 for padding
        self.terms = (terms - term_shift).exp_().transpose(0, 1).flatten(0, 1)

        symbols, rank = left.shape[1:]
        both = left.new_empty(self.grammars, symbols, 2, rank)
        rule_scale = left.new_zeros(self.grammars)
        for side, factor in ((LEFT, left), (RIGHT, right)):
            shift = largest(factor, (1, 2))
            torch.sub(factor.expand(self.grammars, -1, -1), shift, out=both[:, :, side])
            rule_scale += shift.flatten()
        self.left_and_right = both.exp_().flatten(2)  # [G, S, 2 r]
        self.of_phrases = self.left_and_right[:, :nonterminals]
        self.of_words = self.left_and_right[:, nonterminals:]
        phrase_scale = _shrink(self.of_phrases)
        word_scale = _shrink(self.of_words)

        self.parent = None  # [G, N, r]
        if parent is not None:
            shift = largest(parent, (1, 2))
            self.parent = (parent.expand(self.grammars, -1, -1) - shift).exp_()
            rule_scale += shift.flatten() + _shrink(self.parent.mT)
        words_scale = term_shift.sum((1, 2)) + lengths * word_scale
        return words_scale + (lengths - 1) * rule_scale + (lengths - 2) * phrase_scale

    def _choose_matrices(self) -> None:
        """The `matrices` that lead from a span's sums to its children, by the route with fewer multiplications."""
        if self.parent is None:
            self.matrices = [self.of_phrases]
            return
        nonterminals, rank = self.parent.shape[1:]
        spans = len(self.chart.sums) // self.grammars
        through_labels = spans * 3 * nonterminals * rank
        between_ranks = (spans + nonterminals) * 2 * rank**2
        if through_labels <= between_ranks:
            self.matrices = [self.parent.mT, self.of_phrases]
        else:
            self.matrices = [self.parent.mT @ self.of_phrases]

    def _fill(self) -> None:
        chart = self.chart
        kernels = kernels_for(chart.sums)
        children = chart.children.flatten(1)
        # What goes into each of the matrices, and what comes out of the last.
        between = [chart.sums.new_empty(len(children), matrix.shape[2]) for matrix in self.matrices[:-1]]
        self.stages = [chart.sums, *between, children]
        _times(self.terms, self.of_words, out=children[chart.rows(1)])
        for width in range(2, chart.n + 1):
            kernels.inside(chart, width)
            rows = chart.rows(width)
            for step, matrix in enumerate(self.matrices):
                _times(self.stages[step][rows], matrix, out=self.stages[step + 1][rows])

    def _by_label(self, sums: Tensor) -> Tensor:
        """[rows, N] the nonterminals' inside values."""
        return sums if self.parent is None else _times(sums, self.parent.mT)

    def _by_span(self, rows: Tensor, fill: float) -> Tensor:
        """[B, n, n + 1, X] by start and end, from all rows [rows, X]."""
        size = self.chart.size
        n = self.chart.n
        narrower, start = expand(torch.arange(n, 0, -1, device=rows.device), len(rows) // size)
        table = rows.new_full((size, n, n + 1, rows.shape[1]), fill)
        table[:, start, start + narrower + 1] = by_grammar(rows, size)
        return table

    def _outer_sum(self, first: Tensor, second: Tensor, out: Tensor | None = None) -> Tensor:
        """[G, X, Y] the sum over each grammar's rows of `first` [rows, X] times `second` [rows, Y]."""
        if out is None:
            out = first.new_empty(self.grammars, first.shape[1], second.shape[1])
        return out.baddbmm_(by_grammar(first, self.grammars).mT, by_grammar(second, self.grammars), beta=0)

    def tables(self) -> RankTables:
        chart = self.chart
        log_scale = chart.exponent[:, None].to(chart.sums.dtype) * math.log(2)
        values = (self._by_label(chart.sums), chart.sums, chart.children[:, LEFT], chart.children[:, RIGHT])
        return RankTables(*(self._by_span(rows.log() + log_scale, -torch.inf) for rows in values))

    def _outside(self, at_root: Tensor) -> list[Tensor]:
        """The derivatives of the result by each of the `stages`, from those by the root's labels [B, N]."""
        chart = self.chart
        kernels = kernels_for(chart.sums)
        stages = [chart.sums.new_zeros(chart.sums.shape), *(chart.sums.new_empty(s.shape) for s in self.stages[1:])]
        found = Outside(stages[-1].view(chart.children.shape), stages[0])
        found.sums[self.whole] = at_root if self.parent is None else _times(at_root, self.parent)
        for width in range(chart.n, 1, -1):
            kernels.outside(chart, found, width)
            rows = chart.rows(width)
            for step in reversed(range(len(self.matrices))):
                below, above = (by_grammar(stage[rows], self.grammars) for stage in stages[step : step + 2])
                below.baddbmm_(above, self.matrices[step].mT, beta=int(step == 0))  # the sums hold the root's share
        kernels.outside(chart, found, 1)
        return stages

    @without_denormals()
    def counts(self, weight: Tensor, *, with_spans: bool) -> list[Tensor]:
        """Each count is a value times its *outside* value, the derivative of the result by it."""
        chart = self.chart
        factors = self.potentials
        nonterminals = factors.roots.shape[1]
        # A label whose value is 0 adds to no count, and its derivative could overflow.
        is_used = self.log_root_sum.isfinite()[:, None] & (self.root_values > 0)
        at_root = torch.where(is_used, (factors.roots - self.log_root_sum[:, None]).exp() * weight[:, None], 0)
        outside = self._outside(at_root)
        words = chart.rows(1)
        phrases = slice(words.stop, None)

        # A matrix's outside values are one large product over all spans, which is quicker than one for each width.
        left_and_right = self.terms.new_empty(self.left_and_right.shape)
        self._outer_sum(self.terms, outside[-1][words], out=left_and_right[:, nonterminals:])
        of_phrases = left_and_right[:, :nonterminals]
        parents = []  # one table, unless this is a simple PCFG
        if self.parent is None:
            self._outer_sum(chart.sums[phrases], outside[-1][phrases], out=of_phrases)
        else:
            if len(self.matrices) == 1:
                between_ranks = self._outer_sum(chart.sums[phrases], outside[-1][phrases])
                of_phrases.baddbmm_(self.parent, between_ranks, beta=0)
                parent = self.of_phrases @ between_ranks.mT
            else:
                self._outer_sum(self.stages[1][phrases], outside[-1][phrases], out=of_phrases)
                parent = self._outer_sum(outside[1][phrases], chart.sums[phrases])
            parent.baddbmm_(by_grammar(at_root, self.grammars).mT, by_grammar(chart.sums[self.whole], self.grammars))
            parents.append(parent.mul_(self.parent))
        sides = left_and_right.mul_(self.left_and_right).unflatten(2, (2, -1))

        terms = _times(outside[-1][words], self.of_words.mT).mul_(self.terms)
        found = (
            by_grammar(terms, chart.size),
            *parents,
            sides[:, :, LEFT],
            sides[:, :, RIGHT],
            at_root * self.root_values,
        )
        counts = [count.sum_to_size(given.shape) for count, given in zip(found, factors.weights, strict=True)]
        if with_spans:
            labels = _times(outside[-1], self.of_phrases.mT)
            labels[self.whole] += at_root
            counts.append(self._by_span(labels.mul_(self._by_label(chart.sums)), 0.0))
        return counts
