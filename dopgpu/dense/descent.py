"""From a dense chart down to trees: all samples at once, one span width at a time, by chance or by the best choice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.dense.potentials import Potentials, Tables
from dopgpu.kernels import randomness
from dopgpu.kernels.segments import offsets, take
from dopgpu.runtime.caching import LeanPickle
from dopgpu.trees.binarize import unbinarize
from dopgpu.trees.tree import Tree

_CELLS = 2**26  # that the samples of one piece may need at once
_ROOT, _CHILDREN, _SPLIT, _PRETERMINAL = range(4)  # the choices at a span, each with its own random number


class Nodes(NamedTuple):
    """V nodes of some samples' trees."""

    sample: Tensor
    start: Tensor
    end: Tensor
    symbol: Tensor


def _pick(log_weight: Tensor, row: Tensor | None, draw: Tensor | None) -> Tensor:
    """[V] an outcome from each `row` [V] of `log_weight` [rows, outcomes]: by `draw` [V], or else the best one."""
    row = torch.arange(len(log_weight), device=log_weight.device) if row is None else row
    if draw is None:
        return take(log_weight.argmax(1), row)
    # Sums in fixed point are exact, so that one search serves all rows and never lands on an impossible outcome.
    outcomes = log_weight.shape[1]
    cumulative = offsets(log_weight.softmax(1).mul_(2.0**31).round_().long().flatten())
    low = take(cumulative, row * outcomes)
    high = take(cumulative, (row + 1) * outcomes)
    target = low + ((high - low) * (draw & (2**31 - 1)) >> 31)
    return torch.searchsorted(cumulative, target, right=True) - 1 - row * outcomes


@dataclass(frozen=True, eq=False)
class Descent(LeanPickle):
    """Sample `number` is a function of the seed, the sentence's row and that number. No seed means Viterbi's tables."""

    potentials: Potentials
    tables: Tables
    seed: int | None
    labels: Sequence[str]
    words: Sequence[Sequence[str]]

    def keys(self, sentence: Tensor, number: Tensor) -> Tensor:
        """[W] equal for equal trees."""
        keys = [sentence[:0]]
        for size, (sample, start, end, symbol) in self._pieces(sentence, number):
            keys.append(sample.new_zeros(size).index_add_(0, sample, randomness.edge_key(symbol, start, end, end)))
        return torch.cat(keys)

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        """[V, 4] the sample, start, end and symbol of each node, in preorder."""
        parts = [sentence.new_empty(0, 4)]
        first = 0
        n = self.potentials.terms.shape[1]
        for size, nodes in self._pieces(sentence, number):
            order = ((nodes.sample * n + nodes.start) * (n + 1) - nodes.end).argsort()
            parts.append(take(torch.stack([nodes.sample + first, *nodes[1:]], 1), order))
            first += size
        return torch.cat(parts)

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        sample, *columns = self.brackets(sentence, number).T
        start, end, symbol = (column.tolist() for column in columns)
        preorder = list(zip(map(self.labels.__getitem__, symbol), start, end, strict=True))
        bounds = pairwise(offsets(torch.bincount(sample, minlength=len(sentence))).tolist())
        return [unbinarize(preorder[a:b], self.words[s]) for (a, b), s in zip(bounds, sentence.tolist(), strict=True)]

    def _pieces(self, sentence: Tensor, number: Tensor) -> Iterator[tuple[int, Nodes]]:
        _, n, count, symbols = self.tables.word_left.shape
        piece = max(1, _CELLS // (n * (count**2 + symbols + n)))
        for first in range(0, len(sentence), piece):
            own = sentence[first : first + piece]
            yield len(own), self._walk(own, number[first : first + piece])

    def _walk(self, sentence: Tensor, number: Tensor) -> Nodes:
        """The nodes of one tree for each sample [W], whose sentence has a parse."""
        terms, _, roots, lengths, _ = self.potentials
        seed = randomness.signed((self.seed or 0) * randomness.SALT_STEP)
        streams = randomness.streams(randomness.mix((sentence + 1) * randomness.GOLDEN + seed), number)
        sample = torch.arange(len(sentence), device=sentence.device)
        start = sentence * 0
        end = take(lengths, sentence)
        whole = self.tables.inside[sentence, start, end] + roots[sentence % len(roots)]
        found = [Nodes(sample, start, end, _pick(whole, None, self._draw(streams, start, end, _ROOT)))]
        waiting = torch.stack(found[0])
        for width in range(terms.shape[1], 1, -1):
            widths = waiting[2] - waiting[1]
            parents = Nodes(*waiting[:, widths == width])
            if len(parents.sample):
                found += self._children(parents, width, take(sentence, parents.sample), take(streams, parents.sample))
                waiting = torch.cat([waiting[:, (widths > 1) & (widths < width)], *map(torch.stack, found[-2:])], 1)
        return Nodes(*map(torch.cat, zip(*found, strict=True)))

    def _draw(self, streams: Tensor, start: Tensor, end: Tensor, choice: int) -> Tensor | None:
        if self.seed is None:
            return None
        return randomness.mix(streams + randomness.span_key(start, end) * (2 * choice + 1))

    def _splits(self, sentence: Tensor, start: Tensor, width: int) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """Where in `tables.inside` the two children [V, width - 1] are at each split."""
        sentence = sentence[:, None]
        start = start[:, None]
        middle = start + torch.arange(1, width, device=start.device)
        return (sentence, start, middle), (sentence, middle, start + width)

    def _ways(self, sentence: Tensor, start: Tensor, parent: Tensor, width: int) -> Tensor:
        """For U distinct items, the log weights [U, ways] of their children, less what is chosen afterwards.

        Over two words a way is the right preterminal. Over more, the N * N pairs of nonterminals are followed by the N
        nonterminals after a first word, and the N before a last one.
        """
        (terms, rules, *_) = self.potentials
        (inside, word_left, word_right) = self.tables
        n = terms.shape[1]
        count = rules.shape[1]
        if width == 2:
            return word_left[sentence, start, parent, count:] + terms[sentence, start + 1]
        span, span_of_item = torch.unique_consecutive(sentence * n + start, return_inverse=True)
        left, right = (inside[place] for place in self._splits(span // n, span % n, width))
        pairs = (torch.amax if self.seed is None else torch.logsumexp)(left[..., None] + right[..., None, :], 1)
        ways = [
            (rules[sentence % len(rules), parent, :count, :count] + take(pairs, span_of_item)).flatten(1),
            word_left[sentence, start, parent, :count] + take(right[:, 0], span_of_item),
            word_right[sentence, start + width - 1, parent] + take(left[:, -1], span_of_item),
        ]
        return torch.cat(ways, 1)

    def _children(self, parents: Nodes, width: int, sentence: Tensor, streams: Tensor) -> list[Nodes]:
        """The left and the right children of V `parents`, which all have this `width`."""
        (terms, rules, *_) = self.potentials
        (sample, start, end, parent) = parents
        n = terms.shape[1]
        count = rules.shape[1]
        item, item_of_node = torch.unique((sentence * n + start) * count + parent, return_inverse=True)
        ways = self._ways(item // (count * n), item // count % n, item % count, width)
        way = _pick(ways, item_of_node, self._draw(streams, start, end, _CHILDREN))

        # -1 stands for a preterminal that is yet to be chosen.
        if width == 2:
            left = torch.full_like(way, -1)
            right = way + count
            split = start + 1
        else:
            kind = way // count
            other = way % count
            left = torch.where(kind < count, kind, torch.where(kind == count, -1, other))
            right = torch.where(kind <= count, other, -1)
            split = torch.where(kind == count, start + 1, end - 1)
            at = (kind < count).nonzero()[:, 0]
            before, after = self._splits(sentence[at], start[at], width)
            weight = self.tables.inside[(*before, left[at, None])] + self.tables.inside[(*after, right[at, None])]
            split[at] = start[at] + 1 + _pick(weight, None, self._draw(streams[at], start[at], end[at], _SPLIT))
        for own, sibling, position, table in ((left, right, start, rules.mT), (right, left, split, rules)):
            at = (own < 0).nonzero()[:, 0]
            weight = (
                table[sentence[at] % len(rules), parent[at], sibling[at], count:] + terms[sentence[at], position[at]]
            )
            own[at] = count + _pick(weight, None, self._draw(streams[at], start[at], end[at], _PRETERMINAL))
        return [Nodes(sample, start, split, left), Nodes(sample, split, end, right)]
