"""Objectives that choose a derivation: Viterbi's, the most probable, the shortest, and Bod's SL-DOP."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch

from dopgpu.decoding.derivations import max_on_device
from dopgpu.decoding.derivations.fragment_search import BYTES_PER_ENTRY, Outcome, Shortest, search
from dopgpu.decoding.derivations.max_inside import best_derivations, best_values, ties
from dopgpu.decoding.host_forest import HostForest, Scores, Values
from dopgpu.decoding.mpp.certify import likeliest
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.inference.ambiguity import binarizes_one_way
from dopgpu.inference.lazy_trees import LazyTree
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.inference.tree_matching import match_trees
from dopgpu.kernels.forest import Forest, over_budget
from dopgpu.kernels.segments import take, to_host
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.caching import cached_property
from dopgpu.trees.fragments import fragments_of
from dopgpu.trees.tree import Tree

DEFAULT_BEAM = 200  # partial fragments for each child of an anchored rule
DEFAULT_LIKELIEST = 10


def _fragments(symbols: Sequence[str], words: Sequence[str], nodes: Ints) -> tuple[Tree, ...]:
    """From each node's symbol, start, end and whether a fragment starts there [V, 4]; they are cut on demand."""

    @cache
    def cut() -> tuple[Tree, ...]:
        return fragments_of(((symbols[symbol], *rest) for symbol, *rest in nodes.tolist()), words)

    *_, starts_fragment = nodes.T
    return tuple(LazyTree.deferred(partial(_one_of, cut, index)) for index in range(starts_fragment.sum()))


def _one_of(trees: Callable[[], Sequence[Tree]], index: int) -> Tree:
    return trees()[index]


class Derivations:
    """The best derivations of a forest's roots, which are named by their places in `forest.roots`."""

    def __init__(self, forest: Forest) -> None:
        self._forest = forest
        self._roots, self._sentence, self._first_item = to_host(
            forest.roots, take(forest.items.sentence, forest.roots), forest.sentence_items
        )

    @cached_property
    def _host(self) -> HostForest:
        return HostForest.of(self._forest)

    @cached_property
    def _scores(self) -> Scores:
        return Scores.log_weights(self._forest)

    @cached_property
    def _lengths(self) -> Shortest:
        scores = self._scores.as_lengths(self._forest.grammar)
        return Shortest(scores, best_values(self._host, scores), np.zeros(0, bool))

    def length(self, root: int) -> float:
        """The fewest fragments in a derivation; infinite if there is none."""
        return -float(self._lengths.values.sites[self._host.item_sites[self._roots[root]]])

    def viterbi(self, roots: list[int]) -> dict[int, Parse]:
        items = self._roots[roots]
        device = self._forest.grammar.device
        if device.type == "cpu":
            values = best_values(self._host, self._scores)
            steps = best_derivations(self._host, self._scores, values, items)
            log_weights = values.sites[self._host.item_sites[items]]
        else:
            steps, log_weights = max_on_device.best_derivations(self._forest, torch.from_numpy(items).to(device))
        return self._parses(roots, steps, log_weights.tolist(), [True] * len(roots))

    def most_probable(self, roots: list[int], beam: int | None, *, shortest: bool = False) -> dict[int, Parse]:
        """With identical fragments merged; if `shortest`, among those with the fewest fragments."""
        found = [self._search(root, beam or DEFAULT_BEAM, shortest) for root in roots]
        steps = np.concatenate([np.insert(each.steps, 0, number, 1) for number, each in enumerate(found)])
        return self._parses(roots, steps, [each.log_weight for each in found], [each.exhaustive for each in found])

    def _search(self, root: int, beam: int, shortest: bool) -> Outcome:
        forest = self._forest
        host = self._host
        item = self._roots[root]
        first, last = host.span_items.searchsorted([self._first_item[self._sentence[root]], item + 1])
        spans = host.span_items[first : last + 1]
        most = min(forest.memory // BYTES_PER_ENTRY, 2**31)
        limits = Shortest(self._scores, Values(np.zeros(0), np.zeros(0)), np.zeros(0, bool))
        if shortest:
            limits = self._lengths._replace(ties=ties(host, self._lengths.scores, self._lengths.values, spans, item))
        while True:
            found = Outcome(*search(host, self._scores, limits, spans, item, beam, most))
            if not found.fits:
                raise over_budget(forest.memory)
            if len(found.steps):
                return found
            # Where a fragment cannot end at every node, a narrow beam may keep only those that lead nowhere.
            assert not found.exhaustive, "the root has no derivation"
            beam *= 4

    def _parses(self, roots: list[int], steps: Ints, log_weights: list[float], proved: list[bool]) -> dict[int, Parse]:
        """`steps` [V, 3] are as `best_derivations` gives them."""
        forest = self._forest
        grammar = self._forest.grammar
        sentences = self._sentence[roots]
        node_tree, node_edge, starts_fragment = steps.T
        columns = (torch.from_numpy(each.copy()).to(grammar.device) for each in (sentences, node_tree, node_edge))
        parses = TreeArrays.of_edges(forest, *columns)
        table, (symbol, start, end) = parses.read(take(grammar.rule_parent, parses.rule), parses.start, parses.end)
        nodes = np.split(np.stack([symbol, start, end, starts_fragment], 1), np.flatnonzero(np.diff(node_tree)) + 1)
        words = [forest.batch.sentences[sentence].words for sentence in sentences.tolist()]
        fragments = map(partial(_fragments, grammar.symbols), words, nodes)
        rows = zip(roots, table.trees(), proved, fragments, log_weights, strict=True)
        return {
            root: Parse(tree, certified=certified, fragments=parts, derivation_log_prob=log_weight)
            for root, tree, certified, parts, log_weight in rows
        }


def viterbi(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    """The best derivation of the reduction, in which each occurrence of a fragment stands for itself."""
    return Derivations(parsed.forest).viterbi(parsed.with_parse)


def most_probable(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    return Derivations(parsed.forest).most_probable(parsed.with_parse, options.budget)


def shortest(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    """The derivation with the fewest fragments (Bod 2000); of several, the most probable."""
    return Derivations(parsed.forest).most_probable(parsed.with_parse, options.budget, shortest=True)


def simplest_of_likeliest(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    """Of the most probable parses, the one with the shortest derivation; of several, the most probable."""
    best, trees = likeliest(parsed, replace(options, k_best=options.k_best or DEFAULT_LIKELIEST))
    listed = [(sentence, tree) for sentence, parse in best.items() for tree, _ in parse.best]
    log_probs = [log_prob for parse in best.values() for _, log_prob in parse.best]
    source = list(range(len(listed)))  # which of `listed` each of `trees` shows as
    if not parsed.engine.grammar.derived(binarizes_one_way):
        trees, shown = match_trees(parsed.engine.grammar, parsed.batch, listed)
        source = shown.tolist()
    derivations = Derivations(parsed.conditioned(trees.forest(parsed.engine.memory)))
    simplest: dict[int, int] = {}
    for root in sorted(range(len(source)), key=derivations.length):
        sentence, _ = listed[source[root]]
        simplest.setdefault(sentence, root)
    parses = {}
    derived = derivations.most_probable(list(simplest.values()), None, shortest=True)
    for sentence, root in simplest.items():
        found = derived[root]
        parses[sentence] = replace(
            best[sentence],
            tree=found.tree,
            log_prob=log_probs[source[root]],
            fragments=found.fragments,
            derivation_log_prob=found.derivation_log_prob,
        )
    return parses
