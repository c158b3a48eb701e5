"""Choosing a node's children under a low-rank PCFG."""

import torch
from torch import Tensor

from dopgpu.dense.descent import LEFT, RIGHT, RULE, SPLIT, Nodes, PcfgDescent, children_at, pick
from dopgpu.dense.low_rank.factors import Factors, RankTables


class RankDescent(PcfgDescent):
    """A node chooses its rank and then its split. Given those, its two children's symbols are independent."""

    potentials: Factors
    tables: RankTables

    def _cells_per_node(self) -> int:
        return sum(self.potentials.left.shape[1:])

    def _children(self, parents: Nodes, width: int, sentence: Tensor, streams: Tensor) -> list[Nodes]:
        factors = self.potentials
        sample, start, end, symbol = parents
        rank = symbol
        if factors.parent is not None:
            weight = factors.parent[sentence % len(factors.parent), symbol] + self.tables.ranks[sentence, start, end]
            rank = pick(weight, None, self.draw(streams, start, end, RULE))

        before, after = children_at(sentence, start, width)
        weight = self.tables.left[(*before, rank[:, None])] + self.tables.right[(*after, rank[:, None])]
        split = start + 1 + pick(weight, None, self.draw(streams, start, end, SPLIT))

        left = self._symbols(factors.left, rank, sentence, start, split, self.draw(streams, start, end, LEFT))
        right = self._symbols(factors.right, rank, sentence, split, end, self.draw(streams, start, end, RIGHT))
        return [Nodes(sample, start, split, left), Nodes(sample, split, end, right)]

    def _symbols(
        self, factor: Tensor, rank: Tensor, sentence: Tensor, start: Tensor, end: Tensor, draw: Tensor | None
    ) -> Tensor:
        """[V] the symbols of the children on one side, which have these spans."""
        nonterminals = self.potentials.roots.shape[1]
        grammar = sentence % len(factor)
        symbol = torch.empty_like(rank)

        at = (end - start > 1).nonzero()[:, 0]
        weight = factor.mT[grammar[at], rank[at], :nonterminals] + self.tables.inside[sentence[at], start[at], end[at]]
        symbol[at] = pick(weight, None, None if draw is None else draw[at])

        at = (end - start == 1).nonzero()[:, 0]
        weight = factor.mT[grammar[at], rank[at], nonterminals:] + self.potentials.terms[sentence[at], start[at]]
        symbol[at] = nonterminals + pick(weight, None, None if draw is None else draw[at])
        return symbol
