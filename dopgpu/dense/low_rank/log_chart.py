"""The chart of a low-rank PCFG in log space: the plain inside pass, which is right for any factors."""

import torch

from dopgpu.dense.log_chart import AutogradChart, Reduce, log_sum
from dopgpu.dense.low_rank.factors import Factors, RankTables
from dopgpu.dense.low_rank.log_product import LogProduct, MaxProduct
from dopgpu.dense.potentials import stacked
from dopgpu.runtime.devices import widest_float


class RankLogChart(AutogradChart):
    """As Viterbi's chart it takes the best rank at each node, where a tree's weight has their sum."""

    potentials: Factors

    def _fill(self, reduce: Reduce) -> None:
        factors = self.potentials
        product = LogProduct if reduce is log_sum else MaxProduct
        if reduce is log_sum:  # the range of float64 leaves few entries for `LogProduct` to compute again
            factors = factors.with_weights([t.to(widest_float(t.device)) for t in factors.weights])
        size, n, _ = factors.terms.shape
        nonterminals = factors.roots.shape[1]
        rank = factors.left.shape[2]
        left_and_right = torch.cat(torch.broadcast_tensors(factors.left, factors.right), 2)
        to_children = product(left_and_right[:, :nonterminals])
        to_labels = None if factors.parent is None else product(factors.parent.mT)

        # Each has an entry [B, n - width + 1, X] for each width from 1.
        self.levels = [factors.terms.new_full((size, n, nonterminals), -torch.inf)]
        self._ranks = [factors.terms.new_full((size, n, rank), -torch.inf)]
        self._children = [product(left_and_right[:, nonterminals:])(factors.terms)]
        for width in range(2, n + 1):
            starts = n - width + 1
            splits = [
                self._children[left_width - 1][:, :starts, :rank]
                + self._children[width - left_width - 1][:, left_width:, rank:]
                for left_width in range(1, width)
            ]
            ranks = reduce(torch.stack(splits), 0)
            level = ranks if to_labels is None else to_labels(ranks)
            self._ranks.append(ranks)
            self.levels.append(level)
            self._children.append(to_children(level))

    def tables(self) -> RankTables:
        left, right = stacked(self._children, -torch.inf).chunk(2, 3)
        return RankTables(stacked(self.levels, -torch.inf), stacked(self._ranks, -torch.inf), left, right)
