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
from dopgpu.decoding.mpp.chances import Inside
from dopgpu.decoding.mpp.fixed_size import leading_trees
from dopgpu.decoding.mpp.rivals import Limits, Listing, best_trees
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
        return math.exp(scores[self.k - 1] - self.log_z[sentence] - 2 * self.rounding) if scores[self.k - 1 :] else 0.0

    def is_proved(self, sentence: int) -> bool:
        return self.rival_bound[sentence] <= self._to_beat(sentence)

    def _add(self, sentences: Iterable[int], trees: TreeArrays, log_weights: Iterable[float]) -> None:
        table, (first, *nodes) = trees.read(trees.first_node, trees.rule, trees.start, trees.end)
        rows = zip(table.trees(), log_weights, np.split(np.stack(nodes), first[1:-1], 1), strict=True)
        for sentence, found in zip(sentences, map(_Found._make, rows), strict=True):
            if found.log_weight > self.found[sentence].setdefault(str(found.tree), found).log_weight:
                self.found[sentence][str(found.tree)] = found

    def _search(self) -> None:
        forest = self.parsed.forest
        budget = self.options.budget or max(DEFAULT_BUDGET, 10 * self.k)
        host = HostForest.of(forest)
        inside = Inside.of(self.parsed.chart)
        roots, first_item = to_host(forest.roots, forest.sentence_items)
        first_span = host.span_items.searchsorted(first_item)

        def listing(sentence: int, threshold: float, count: int) -> Listing:
            spans = host.span_items[first_span[sentence] : first_span[sentence + 1] + 1]
            most = budget * _CANDIDATES_PER_WORD * len(forest.batch.sentences[sentence])
            margin = math.exp(-3 * self.rounding)
            floor = max(threshold * _STEP, self._to_beat(sentence))
            limits = Limits(count, margin, threshold, floor, most, forest.memory // 3)
            return Listing(*best_trees(host, inside, spans, roots[sentence], limits))

        plans = dict.fromkeys(self.found, (_FIRST_THRESHOLD / self.k, self.k))
        while plans:
            listings = {sentence: listing(sentence, *plan) for sentence, plan in plans.items()}
            if sentences := [sentence for sentence, each in listings.items() for _ in each.edges]:
                edges = [tree for each in listings.values() for tree in each.edges]
                columns = (sentences, np.repeat(np.arange(len(edges)), list(map(len, edges))), np.concatenate(edges))
                trees = TreeArrays.of_edges(forest, *_tensors(self.parsed, *columns))
                logs = (math.log(p) + self.log_z[s] for s, each in listings.items() for p in each.posteriors)
                self._add(sentences, trees, logs)
            for sentence, each in listings.items():
                threshold, count = plans.pop(sentence)
                unlisted = max(0.0, 1 - sum(each.posteriors)) + self.rounding
                self.rival_bound[sentence] = min(self.rival_bound[sentence], each.rival_bound, unlisted)
                if each.spent or self.is_proved(sentence):
                    continue
                to_beat = self._to_beat(sentence)
                if len(each.edges) >= count and not 0 < to_beat < threshold:  # several have shown as one tree
                    plans[sentence] = threshold, 2 * count
                else:
                    plans[sentence] = max(to_beat, min(threshold, self.rival_bound[sentence]) * _STEP), count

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
        best = tuple(each[:2] for each in self.ranked(sentence))
        proved = self.is_proved(sentence)
        return Parse(
            best[0][0],
            log_prob=best[0][1],
            samples=self.options.samples if sampled else 0,
            stopped_by="proof" if proved else "budget",
            certified=proved,
            rival_bound=self.rival_bound[sentence],
            best=best if self.options.k_best else (),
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
    sentences, nodes = zip(*((s, each.nodes) for s in parses for each in proofs.ranked(s)), strict=True)
    tree = np.repeat(np.arange(len(nodes)), [each.shape[1] for each in nodes])
    columns = _tensors(parsed, sentences, tree, *np.hstack(nodes))
    return parses, TreeArrays(parsed.engine.grammar, parsed.batch, *columns)


def certified_from(parsed: ParsedBatch, options: Options, known: Known) -> dict[int, Parse]:
    """As `certified`, with the `known` trees of another sampler in place of exact samples."""
    proofs = _Proofs(parsed, options)
    for sentence, trees in known.items():
        for tree, log_weight in () if proofs.is_proved(sentence) else trees.items():
            proofs.found[sentence].setdefault(str(tree), _Found(tree, log_weight, np.empty((3, 0), np.int64)))
    return {sentence: proofs.parse(sentence, sampled=True) for sentence in known}
