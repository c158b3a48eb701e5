"""The exact expected number of times that the derivations of a sentence use a fragment.

It is the inside pass with no choice: `v = beta * u` at a node within the fragment, and `v = alpha * E` at a site. The
fragment's share of a site's value E, times how often that site is expected to be used, is summed over the sites.
"""

from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.explanation.patterns import Pattern, patterns
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.segments import log_ratio, log_sums, take
from dopgpu.kernels.torch_backend.layout import log_match
from dopgpu.sampling.samplers import draw
from dopgpu.sampling.sources import Derivation
from dopgpu.trees.tree import Tree

_CANDIDATES = 3  # fragments that are counted exactly, for each that is asked for


class FragmentUse(NamedTuple):
    """A fragment, and how often a derivation of the sentence is expected to use it."""

    fragment: Tree
    count: float  # type: ignore[assignment]  # hides tuple.count
    smoothed: bool  # whether it matches only through the model of unknown words, and so is not in the grammar as it is


class _Values(NamedTuple):
    """Where a pattern fits: X items in order, and the log values [X, block] of its top rule's states there."""

    item: Tensor
    log_value: Tensor


class FragmentCounter:
    def __init__(self, parsed: ParsedBatch) -> None:
        self._forest = parsed.forest
        self._grammar = parsed.forest.grammar
        if self._grammar.is_latent and not self._grammar.interior_variants:
            raise DopError("the derivations of a grammar with latent labels have no fragments that trees can show")
        _, self._sites = parsed.chart.log_values()
        once = self._sites.new_ones(len(self._forest.roots))
        self._uses = parsed.chart.expected_counts(once, by_state=False).sites
        rule, self._edges = self._forest.edge_rule.sort(stable=True)
        every = torch.arange(len(self._grammar.rule_parent) + 1, device=rule.device)
        self._rule_edges = torch.searchsorted(rule, every).tolist()  # where each rule's are in `_edges`
        self._blocks = self._grammar.block_start.tolist()
        self._known: dict[tuple[Pattern, bool], _Values] = {}

        batch = self._forest.batch
        self._word_number = {word: number for number, word in enumerate(self._grammar.lexicon.words)}
        for word in (word for sentence in batch.sentences for word in sentence.words):
            self._word_number.setdefault(word, len(self._word_number))
        rows = [[self._word_number[w] for w in s.words] + [-1] * (batch.longest - len(s)) for s in batch.sentences]
        self._tokens = torch.tensor(rows, device=rule.device)  # [B, n]

    def counts(self, fragment: Tree, *, literal: bool = False) -> Tensor:
        """[B]. If `literal`, a word matches only the states that have that very word."""
        forest = self._forest
        grammar = self._grammar
        counts = self._sites.new_zeros(len(forest.batch))
        for pattern in patterns(grammar, fragment):
            item, log_value = self._values(pattern, literal)
            block = self._block(pattern)
            log_gamma = grammar.log_gamma[block].masked_fill(grammar.variant[block] > 0, -torch.inf)
            site = take(forest.item_sites, item)
            share = log_ratio((log_value + log_gamma).logsumexp(1), take(self._sites, site)).exp_()
            counts.index_add_(0, take(forest.items.sentence, item), share * take(self._uses, site))
        return counts

    def _block(self, pattern: Pattern) -> slice:
        return slice(*self._blocks[pattern.rule : pattern.rule + 2])

    def _values(self, pattern: Pattern, literal: bool) -> _Values:
        if (pattern, literal) not in self._known:
            self._known[pattern, literal] = self._computed(pattern, literal)
        return self._known[pattern, literal]

    def _computed(self, pattern: Pattern, literal: bool) -> _Values:
        forest = self._forest
        block = self._block(pattern)
        edge = self._edges[slice(*self._rule_edges[pattern.rule : pattern.rule + 2])]
        size = block.stop - block.start
        offset = torch.arange(size, device=edge.device)
        for side, child in enumerate(pattern.children):
            if child.rule >= 0 and len(edge):
                edge = edge[torch.isin(take(forest.edge_children[side], edge), self._values(child, literal).item)]
        if not pattern.children:
            item = take(forest.edge_item, edge)
            word = self._word_number.get(pattern.word, -1)
            edge = edge[self._tokens[take(forest.items.sentence, item), take(forest.items.start, item)] == word]
        if not len(edge):
            return _Values(edge, self._sites.new_empty(0, size))

        if pattern.children:
            sides = [self._child(pattern, side, edge, literal) for side in range(len(pattern.children))]
            terms = torch.stack(sides).sum(0)
        else:
            bundle = take(forest.edge_bundle, edge).repeat_interleave(size)
            terms = log_match(forest, bundle, offset.repeat(len(edge))).view(-1, size)
            terms = terms.masked_fill(literal & (self._grammar.word[block] != word), -torch.inf)
        if forest.edge_log_weight is not None:
            terms = terms + take(forest.edge_log_weight, edge)[:, None]
        item, row = take(forest.edge_item, edge).unique_consecutive(return_inverse=True)
        sums = log_sums(terms.flatten(), (row[:, None] * size + offset).flatten(), len(item) * size)
        return _Values(item, sums.view(-1, size))

    def _child(self, pattern: Pattern, side: int, edge: Tensor, literal: bool) -> Tensor:
        """[edges, block] the log of v on one side."""
        forest = self._forest
        grammar = self._grammar
        block = self._block(pattern)
        child = pattern.children[side]
        item = take(forest.edge_children[side], edge)
        log_alpha = grammar.log_alpha[side, block]
        wanted = grammar.child_variant[side, block]
        if child.rule < 0:
            log_site = take(self._sites, take(forest.item_sites, item))
            return log_site[:, None] + log_alpha.masked_fill(wanted > 0, -torch.inf)
        below = self._values(child, literal)
        own = self._block(child)
        values = take(below.log_value, torch.searchsorted(below.item, item))
        place = grammar.child[side, block] - own.start
        outside = (place < 0) | (place >= values.shape[1])
        stay = values[:, place.masked_fill(outside, 0)] + grammar.log_beta[side, block].masked_fill(outside, -torch.inf)
        if not grammar.interior_variants:
            return stay
        # To substitute an interior variant is to stay in the fragment.
        count = int(grammar.variants[child.symbol])
        site = torch.arange(len(values), device=item.device)[:, None] * count + grammar.variant[own]
        variants = log_sums((values + grammar.log_gamma[own]).flatten(), site.flatten(), len(values) * count)
        return stay.logaddexp(variants.view(-1, count)[:, wanted] + log_alpha.masked_fill(wanted == 0, -torch.inf))


def depth(fragment: Tree) -> int:
    """The levels of rules: 1 for `(NP (DT) (NN))` and for `(NN dog)`."""
    levels = 0
    level = [fragment]
    while level := [node for node in level if node.children]:
        levels += 1
        level = [child for node in level for child in node.children if isinstance(child, Tree)]
    return levels


def _frequencies(derivations: list[Derivation], min_depth: int) -> Counter[Tree]:
    """Most equal fragments are one object, so they are counted by identity first, which needs no hash of a tree."""
    fragments = [fragment for derivation in derivations for fragment in derivation.fragments]
    by_identity = Counter(map(id, fragments))
    frequencies: Counter[Tree] = Counter()
    for identity, fragment in {id(fragment): fragment for fragment in fragments}.items():
        if depth(fragment) >= min_depth:
            frequencies[fragment] += by_identity[identity]
    return frequencies


@torch.no_grad()
def most_used(parsed: ParsedBatch, k: int, min_depth: int, samples: int, seed: int) -> list[list[FragmentUse]]:
    """Sampled derivations name the candidates, whose counts are then exact."""
    counter = FragmentCounter(parsed)
    uses: list[list[FragmentUse]] = []
    for sentence, derivations in enumerate(draw(parsed, samples, seed, "exact").derivations()):
        frequent = _frequencies(derivations, min_depth).most_common(_CANDIDATES * k)
        counts = {fragment: counter.counts(fragment)[sentence].item() for fragment, _ in frequent}
        best = sorted(counts, key=lambda fragment: (-round(counts[fragment], 9), str(fragment)))[:k]
        uses.append([])
        for fragment in best:
            smoothed = not counter.counts(fragment, literal=True)[sentence]
            uses[-1].append(FragmentUse(fragment, counts[fragment], smoothed))
    return uses
