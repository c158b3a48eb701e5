"""From a chart down to trees: all samples at once, one span width at a time, by chance or by the best choice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dopgpu.dense.potentials import Potentials, Tables
from dopgpu.kernels import randomness
from dopgpu.kernels.segments import offsets, take
from dopgpu.runtime.caching import LeanPickle
from dopgpu.trees.binarize import unbinarize
from dopgpu.trees.tree import Tree

CELLS = 2**26  # that the samples of one piece may need at once
ROOT, RULE, SPLIT, LEFT, RIGHT, WORD = range(6)  # the choices at a span, each with its own random number

_BITS = 31  # of a probability in fixed point
_UNCHOSEN = -1  # a child that is a preterminal, before it is known which


class Nodes(NamedTuple):
    """V nodes of some samples' trees."""

    sample: Tensor
    start: Tensor
    end: Tensor
    symbol: Tensor


def pick(log_weight: Tensor, row: Tensor | None, draw: Tensor | None) -> Tensor:
    """[V] an outcome from each `row` [V] of `log_weight` [rows, outcomes]: by `draw` [V], or else the best one."""
    if row is None:
        row = torch.arange(len(log_weight), device=log_weight.device)
    if draw is None:
        return take(log_weight.argmax(1), row)
    # Sums in fixed point are exact, so that one search serves all rows and never lands on an impossible outcome.
    outcomes = log_weight.shape[1]
    cumulative = offsets(log_weight.softmax(1).mul_(2.0**_BITS).round_().long().flatten())
    low = take(cumulative, row * outcomes)
    high = take(cumulative, (row + 1) * outcomes)
    uniform = draw & (2**_BITS - 1)
    target = low + ((high - low) * uniform >> _BITS)
    return torch.searchsorted(cumulative, target, right=True) - 1 - row * outcomes


def children_at(sentence: Tensor, start: Tensor, width: int) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """For V spans of this `width`, the indexes of both children [V, width - 1] at each split, in a table of spans."""
    sentence = sentence[:, None]
    start = start[:, None]
    middle = start + torch.arange(1, width, device=start.device)
    return (sentence, start, middle), (sentence, middle, start + width)


@dataclass(frozen=True, eq=False)
class PcfgDescent(LeanPickle):
    """Sample `number` is a function of the seed, the sentence's row and that number. No seed means Viterbi's tables.

    A subclass says how a node's children are chosen.
    """

    potentials: Any
    tables: Any
    seed: int | None
    labels: Sequence[str]
    words: Sequence[Sequence[str]]
    any_length: bool = False  # whether a tree may end before its sentence does

    def keys(self, sentence: Tensor, number: Tensor) -> Tensor:
        """[W] equal for equal trees."""
        keys = [sentence[:0]]
        for size, nodes in self._pieces(sentence, number):
            node_keys = randomness.edge_key(nodes.symbol, nodes.start, nodes.end, nodes.end)
            keys.append(sentence.new_zeros(size).index_add_(0, nodes.sample, node_keys))
        return torch.cat(keys)

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        """[V, 4] the sample, start, end and symbol of each node, in preorder."""
        parts = [sentence.new_empty(0, 4)]
        first = 0
        n = self.potentials.terms.shape[1]
        for size, nodes in self._pieces(sentence, number):
            order = ((nodes.sample * n + nodes.start) * (n + 1) - nodes.end).argsort()
            parts.append(take(torch.stack(nodes._replace(sample=nodes.sample + first), 1), order))
            first += size
        return torch.cat(parts)

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        words = [self.words[row] for row in sentence.tolist()]
        return self.spell(Nodes(*self.brackets(sentence, number).T), words)

    def spell(self, nodes: Nodes, words: Sequence[Sequence[str]]) -> list[Tree]:
        """The trees with these `nodes`, which are in preorder, each over its own `words`."""
        labels = [self.labels[symbol] for symbol in nodes.symbol.tolist()]
        preorder = list(zip(labels, nodes.start.tolist(), nodes.end.tolist(), strict=True))
        bounds = pairwise(offsets(torch.bincount(nodes.sample, minlength=len(words))).tolist())
        return [unbinarize(preorder[first:last], own) for (first, last), own in zip(bounds, words, strict=True)]

    def streams(self, sentence: Tensor, number: Tensor) -> Tensor:
        """[W] from which all random numbers of each sample follow."""
        seed = randomness.signed((self.seed or 0) * randomness.SALT_STEP)
        return randomness.streams(randomness.mix((sentence + 1) * randomness.GOLDEN + seed), number)

    def draw(self, streams: Tensor, start: Tensor, end: Tensor, choice: int) -> Tensor | None:
        """[V] the random number for one `choice` at each span."""
        if self.seed is None:
            return None
        return randomness.mix(streams + randomness.span_key(start, end) * (2 * choice + 1))

    def _pieces(self, sentence: Tensor, number: Tensor) -> Iterator[tuple[int, Nodes]]:
        """Each piece's number of samples, and their nodes."""
        n = self.potentials.terms.shape[1]
        size = max(1, CELLS // (n * (self._cells_per_node() + n)))
        for first in range(0, len(sentence), size):
            own = sentence[first : first + size]
            yield len(own), self._descend(own, number[first : first + size])

    def _roots(self, sentence: Tensor, streams: Tensor) -> Nodes:
        roots = self.potentials.roots
        sample = torch.arange(len(sentence), device=sentence.device)
        start = torch.zeros_like(sentence)
        end = take(self.potentials.lengths, sentence)
        draw = self.draw(streams, start, end, ROOT)
        if self.any_length:
            by_end_and_symbol = self.tables.inside[:, 0] + roots[:, None]
            chosen = pick(by_end_and_symbol.flatten(1), sentence, draw)
            return Nodes(sample, start, chosen // roots.shape[1], chosen % roots.shape[1])
        weight = self.tables.inside[sentence, start, end] + roots[sentence % len(roots)]
        return Nodes(sample, start, end, pick(weight, None, draw))

    def _descend(self, sentence: Tensor, number: Tensor) -> Nodes:
        """The nodes of one tree for each sample [W], whose sentence has a parse."""
        streams = self.streams(sentence, number)
        found = [self._roots(sentence, streams)]
        frontier = torch.stack(found[0])  # [4, V] the nodes that have no children yet
        for width in range(self.potentials.terms.shape[1], 1, -1):
            _, start, end, _ = frontier
            widths = end - start
            parents = Nodes(*frontier[:, widths == width])
            if len(parents.sample):
                children = self._children(parents, width, take(sentence, parents.sample), take(streams, parents.sample))
                found += children
                narrower = frontier[:, (widths > 1) & (widths < width)]
                frontier = torch.cat([narrower, *map(torch.stack, children)], 1)
        return Nodes(*map(torch.cat, zip(*found, strict=True)))

    def _cells_per_node(self) -> int:
        """About how many weights are looked at to choose a node's children."""
        raise NotImplementedError

    def _children(self, parents: Nodes, width: int, sentence: Tensor, streams: Tensor) -> list[Nodes]:
        """The left and the right children of V `parents`, which all have this `width`."""
        raise NotImplementedError


class Descent(PcfgDescent):
    """Under a dense PCFG: the children that are nonterminals are chosen first, then the split, then preterminals."""

    potentials: Potentials
    tables: Tables

    def _cells_per_node(self) -> int:
        nonterminals, symbols = self.tables.word_left.shape[2:]
        return nonterminals**2 + symbols

    def _expansions(self, sentence: Tensor, start: Tensor, parent: Tensor, width: int) -> Tensor:
        """For U distinct items, the log weights [U, expansions] of their children, less what is chosen afterwards.

        Over two words an expansion is the right preterminal. Over more, the N * N pairs of nonterminals are followed by
        the N nonterminals after a first word, and the N before a last one.
        """
        terms = self.potentials.terms
        rules = self.potentials.rules
        inside, word_left, word_right = self.tables
        n = terms.shape[1]
        nonterminals = rules.shape[1]
        if width == 2:
            return word_left[sentence, start, parent, nonterminals:] + terms[sentence, start + 1]
        span, span_of_item = torch.unique_consecutive(sentence * n + start, return_inverse=True)
        left, right = (inside[place] for place in children_at(span // n, span % n, width))
        over_splits = torch.amax if self.seed is None else torch.logsumexp
        pairs = over_splits(left[..., None] + right[..., None, :], 1)
        two_phrases = rules[sentence % len(rules), parent, :nonterminals, :nonterminals] + take(pairs, span_of_item)
        word_first = word_left[sentence, start, parent, :nonterminals] + take(right[:, 0], span_of_item)
        word_last = word_right[sentence, start + width - 1, parent] + take(left[:, -1], span_of_item)
        return torch.cat([two_phrases.flatten(1), word_first, word_last], 1)

    def _children(self, parents: Nodes, width: int, sentence: Tensor, streams: Tensor) -> list[Nodes]:
        terms = self.potentials.terms
        rules = self.potentials.rules
        sample, start, end, parent = parents
        n = terms.shape[1]
        nonterminals = rules.shape[1]
        # Many samples have the same symbol over the same span, and share its weights.
        item, item_of_node = torch.unique((sentence * n + start) * nonterminals + parent, return_inverse=True)
        span = item // nonterminals
        expansions = self._expansions(span // n, span % n, item % nonterminals, width)
        expansion = pick(expansions, item_of_node, self.draw(streams, start, end, RULE))

        if width == 2:
            left = torch.full_like(expansion, _UNCHOSEN)
            right = expansion + nonterminals
            split = start + 1
        else:
            row = expansion // nonterminals
            column = expansion % nonterminals
            word_first = row == nonterminals
            word_last = row > nonterminals
            left = torch.where(word_last, column, row).masked_fill_(word_first, _UNCHOSEN)
            right = column.masked_fill(word_last, _UNCHOSEN)
            split = torch.where(word_first, start + 1, end - 1)
            at = (row < nonterminals).nonzero()[:, 0]  # two nonterminals, which may meet anywhere
            before, after = children_at(sentence[at], start[at], width)
            weight = self.tables.inside[(*before, left[at, None])] + self.tables.inside[(*after, right[at, None])]
            split[at] = start[at] + 1 + pick(weight, None, self.draw(streams[at], start[at], end[at], SPLIT))
        # At most one child of a node is still open, so both sides can use the same random number.
        for child, sibling, position, by_sibling in ((left, right, start, rules.mT), (right, left, split, rules)):
            at = (child == _UNCHOSEN).nonzero()[:, 0]
            rule_weight = by_sibling[sentence[at] % len(rules), parent[at], sibling[at], nonterminals:]
            weight = rule_weight + terms[sentence[at], position[at]]
            child[at] = nonterminals + pick(weight, None, self.draw(streams[at], start[at], end[at], LEFT))
        return [Nodes(sample, start, split, left), Nodes(sample, split, end, right)]
