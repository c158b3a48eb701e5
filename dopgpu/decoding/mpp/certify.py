"""The most probable parses, with a proof.

A tree that beats the k-th best uses only anchored rules whose posteriors are at least that one's. So the search keeps
to the likely rules, and is repeated with more of them until what is left out cannot matter or the budget is spent.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from dopgpu.decoding.host_forest import HostForest
from dopgpu.decoding.mpp.best_first import Limits, Listing, best_trees
from dopgpu.decoding.mpp.fixed_size import leading_trees
from dopgpu.decoding.mpp.likely_edges import Inside
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.kernels.segments import to_host
from dopgpu.runtime.arrays import Ints
from dopgpu.trees.tree import Tree

DEFAULT_BUDGET = 10_000  # in trees' worth of subtrees

_CANDIDATES_PER_WORD = 8  # about what one tree takes that shares nothing with others
_FIRST_THRESHOLD = 0.02  # on the posteriors of the rules, divided by k
_STEP = 0.03  # the factor by which it falls at most

Known = dict[int, dict[Tree, float]]  # by sentence, trees with their log weights


class _Found(NamedTuple):
    tree: Tree
    log_weight: float
    nodes: Ints  # [3, V] in preorder: rule, start and end


class _Plan(NamedTuple):
    """For one sentence's next search."""

    threshold: float  # on the posteriors of the rules
    trees: int  # how many to list


def _tensors(parsed: ParsedBatch, *columns: Sequence[int] | Ints) -> list[torch.Tensor]:
    return [torch.as_tensor(column, device=parsed.engine.grammar.device) for column in columns]


class _Proofs:
    """For each sentence with a parse, the trees found so far by their notation, and a bound on all others."""

    def __init__(self, parsed: ParsedBatch, options: Options) -> None:
        self.parsed = parsed
        self.options = options
        self.k = options.k_best or 1
        # The relative difference up to which two probabilities count as equal.
        self.rounding = 1e-9 if parsed.engine.grammar.dtype == torch.float64 else 5e-4
        self.log_z = parsed.chart.log_roots().tolist()
        self.found: dict[int, dict[str, _Found]] = {sentence: {} for sentence in parsed.with_parse}
        self.rival_bound = dict.fromkeys(self.found, 1.0)
        self._search()

    def _to_beat(self, sentence: int) -> float:
        """The posterior of the k-th tree so far, less the margin within which ties have to be seen."""
        scores = sorted((each.log_weight for each in self.found[sentence].values()), reverse=True)
        if len(scores) < self.k:
            return 0.0
        return math.exp(scores[self.k - 1] - self.log_z[sentence] - 2 * self.rounding)

    def is_proved(self, sentence: int) -> bool:
        return self.rival_bound[sentence] <= self._to_beat(sentence)

    def _add(self, sentences: Iterable[int], trees: TreeArrays, log_weights: Iterable[float]) -> None:
        """Of the binarizations that show as one tree, the best is kept."""
        table, (first_node, *columns) = trees.read(trees.first_node, trees.rule, trees.start, trees.end)
        nodes_by_tree = np.split(np.stack(columns), first_node[1:-1], 1)
        for sentence, tree, log_weight, nodes in zip(sentences, table.trees(), log_weights, nodes_by_tree, strict=True):
            known = self.found[sentence].get(str(tree))
            if known is None or log_weight > known.log_weight:
                self.found[sentence][str(tree)] = _Found(tree, log_weight, nodes)

    def _add_listings(self, listings: dict[int, Listing]) -> None:
        sentences = []
        edges = []
        log_weights = []
        for sentence, listing in listings.items():
            sentences += [sentence] * len(listing.edges)
            edges += listing.edges
            log_weights += [math.log(posterior) + self.log_z[sentence] for posterior in listing.posteriors]
        if sentences:
            node_tree = np.repeat(np.arange(len(edges)), list(map(len, edges)))
            columns = _tensors(self.parsed, sentences, node_tree, np.concatenate(edges))
            self._add(sentences, TreeArrays.of_edges(self.parsed.forest, *columns), log_weights)

    def _next_plan(self, sentence: int, plan: _Plan, listing: Listing) -> _Plan:
        to_beat = self._to_beat(sentence)
        if len(listing.edges) >= plan.trees and not 0 < to_beat < plan.threshold:  # several have shown as one tree
            return _Plan(plan.threshold, 2 * plan.trees)
        lowered = min(plan.threshold, self.rival_bound[sentence]) * _STEP
        return _Plan(max(to_beat, lowered), plan.trees)

    def _search(self) -> None:
        forest = self.parsed.forest
        budget = self.options.budget or max(DEFAULT_BUDGET, 10 * self.k)
        host = HostForest.of(forest)
        inside = Inside.of(self.parsed.chart)
        roots, first_item = to_host(forest.roots, forest.sentence_items)
        first_span = host.span_items.searchsorted(first_item)

        def search(sentence: int, plan: _Plan) -> Listing:
            spans = host.span_items[first_span[sentence] : first_span[sentence + 1] + 1]
            limits = Limits(
                trees=plan.trees,
                margin=math.exp(-3 * self.rounding),
                threshold=plan.threshold,
                floor=max(plan.threshold * _STEP, self._to_beat(sentence)),
                candidates=budget * _CANDIDATES_PER_WORD * len(forest.batch.sentences[sentence]),
                memory=forest.memory // 3,
            )
            return Listing(*best_trees(host, inside, spans, roots[sentence], limits))

        plans = dict.fromkeys(self.found, _Plan(_FIRST_THRESHOLD / self.k, self.k))
        while plans:
            listings = {sentence: search(sentence, plan) for sentence, plan in plans.items()}
            self._add_listings(listings)
            for sentence, listing in listings.items():
                plan = plans.pop(sentence)
                unlisted = max(0.0, 1 - sum(listing.posteriors)) + self.rounding
                self.rival_bound[sentence] = min(self.rival_bound[sentence], listing.rival_bound, unlisted)
                if not listing.spent and not self.is_proved(sentence):
                    plans[sentence] = self._next_plan(sentence, plan, listing)

    def add_samples(self, sentences: list[int]) -> None:
        """The most frequent samples of `sentences`."""
        trees = leading_trees(self.parsed, sentences, self.options, self.k).parses
        self._add(trees.sentence.tolist(), trees, self.parsed.score(trees).tolist())

    def ranked(self, sentence: int) -> list[_Found]:
        """The k best, and equals in the order of their bracket notation, so that neither seed nor rounding decides."""
        ties: list[list[_Found]] = []
        for each in sorted(self.found[sentence].values(), key=lambda each: -each.log_weight):
            if not ties or each.log_weight < ties[-1][0].log_weight - self.rounding:
                ties.append([])
            ties[-1].append(each)
        return [each for tie in ties for each in sorted(tie, key=lambda each: str(each.tree))][: self.k]

    def parse(self, sentence: int, *, sampled: bool) -> Parse:
        ranked = self.ranked(sentence)
        proved = self.is_proved(sentence)
        return Parse(
            ranked[0].tree,
            log_prob=ranked[0].log_weight,
            samples=self.options.samples if sampled else 0,
            stopped_by="proof" if proved else "budget",
            certified=proved,
            rival_bound=self.rival_bound[sentence],
            best=tuple((each.tree, each.log_weight) for each in ranked) if self.options.k_best else (),
        )

    def parses(self) -> dict[int, Parse]:
        """Where the budget has ended the search, exact samples may have better trees."""
        if unproved := [sentence for sentence in self.found if not self.is_proved(sentence)]:
            self.add_samples(unproved)
        return {sentence: self.parse(sentence, sampled=sentence in unproved) for sentence in self.found}


def certified(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    """The most probable parse of each sentence that has one. Ties go to the first in bracket notation."""
    return _Proofs(parsed, options).parses()


def k_best(parsed: ParsedBatch, options: Options, k: int) -> dict[int, Parse]:
    """As `certified`, with up to `k` trees in `Parse.best`; `Parse.certified` then covers them all."""
    return certified(parsed, replace(options, k_best=k))


def likeliest(parsed: ParsedBatch, options: Options) -> tuple[dict[int, Parse], TreeArrays]:
    """As `certified`, and the k best trees of all the sentences in a row, as the grammar builds them."""
    proofs = _Proofs(parsed, options)
    parses = proofs.parses()
    sentences = []
    nodes = []
    for sentence in parses:
        for found in proofs.ranked(sentence):
            sentences.append(sentence)
            nodes.append(found.nodes)
    tree = np.repeat(np.arange(len(nodes)), [each.shape[1] for each in nodes])
    columns = _tensors(parsed, sentences, tree, *np.hstack(nodes))
    return parses, TreeArrays(parsed.engine.grammar, parsed.batch, *columns)


def certified_from(parsed: ParsedBatch, options: Options, known: Known) -> dict[int, Parse]:
    """As `certified`, with the `known` trees of another sampler in place of exact samples."""
    proofs = _Proofs(parsed, options)
    for sentence, trees in known.items():
        if proofs.is_proved(sentence):
            continue
        for tree, log_weight in trees.items():
            proofs.found[sentence].setdefault(str(tree), _Found(tree, log_weight, np.empty((3, 0), np.int64)))
    return {sentence: proofs.parse(sentence, sampled=True) for sentence in known}
