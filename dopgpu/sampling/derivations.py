"""Sampled derivations as sequences of fragments, weighed as in the grammar in which identical fragments are merged.

A sampler picks one state, that is one occurrence, for each fragment. The fragment's weight is the sum over all states
that match it: the inside pass over the fragment alone, with no choice between substituting and staying.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, offsets, run_starts, take, to_host
from dopgpu.kernels.torch_backend.layout import log_match
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, routine
from dopgpu.sampling.sources import Derivation
from dopgpu.trees.fragments import cut, fragment
from dopgpu.trees.tree import Tree

_Shape = tuple[int, ...]  # a fragment in preorder: the edge of each node, and ~item for each site


class DerivationReader:
    """Builds and weighs each distinct fragment of a forest once."""

    def __init__(self, forest: Forest) -> None:
        if forest.grammar.is_latent and not forest.grammar.interior_variants:
            raise DopError("the derivations of a grammar with latent labels have no fragments that trees can show")
        self._forest = forest
        self._known: dict[_Shape, tuple[Tree, float]] = {}

    def read(self, sample: Tensor, edge: Tensor, substituted: Tensor) -> list[Derivation]:
        """From nodes [V] that are sorted by `sample`, each sample's in preorder."""
        forest = self._forest
        item = take(forest.edge_item, edge)
        sentences, starts, ends, symbols = (take(column, item).tolist() for column in forest.items)
        edges = edge.tolist()
        sites = (~item).tolist()
        marks = substituted.tolist()
        new: dict[_Shape, Tree] = {}
        derivations: list[list[_Shape]] = []
        for low, high in pairwise([*run_starts(sample).nonzero()[:, 0].tolist(), len(edges)]):
            derivations.append([])
            for members in cut(zip(starts[low:high], ends[low:high], marks[low:high], strict=True)):
                nodes = [low + member for member in members]
                shape = (edges[nodes[0]], *(sites[node] if marks[node] else edges[node] for node in nodes[1:]))
                derivations[-1].append(shape)
                if shape not in self._known and shape not in new:
                    marked = [(forest.grammar.symbols[symbols[n]], starts[n], ends[n], marks[n]) for n in nodes]
                    new[shape] = fragment(marked, forest.batch.sentences[sentences[low]].words)
        if new:
            for (shape, tree), log_weight in zip(new.items(), self._weigh(list(new)), strict=True):
                self._known[shape] = tree, log_weight
        parts = ([self._known[shape] for shape in shapes] for shapes in derivations)
        return [Derivation(tuple(tree for tree, _ in part), sum(weight for _, weight in part)) for part in parts]

    def _weigh(self, shapes: list[_Shape]) -> list[float]:
        forest = self._forest
        grammar = forest.grammar
        edge = torch.tensor([entry for shape in shapes for entry in shape], device=grammar.device)
        # How well the words match is found once for each distinct lexical bundle.
        bundle, node_bundle = take(forest.edge_bundle, edge.clamp(min=0)).unique(return_inverse=True)
        rule = take(forest.bundle_rule, bundle)
        lexical_states = take(grammar.block_size, rule) * (take(grammar.rule_arity, rule) == 0)
        owner, offset = expand(lexical_states)
        node_rule, first_match, log_matches = to_host(
            take(rule, node_bundle).masked_fill_(edge < 0, -1),
            take(offsets(lexical_states), node_bundle),
            log_match(forest, take(bundle, owner), offset),
        )
        bounds = np.cumsum([0, *map(len, shapes)])
        return _log_weights(_tables(grammar), bounds, node_rule, first_match, log_matches.astype(np.float64)).tolist()


class _Tables(NamedTuple):
    """The fields mean what they mean in `Grammar`."""

    block_start: Ints
    rule_arity: Ints
    child: Ints
    child_variant: Ints
    variant: Ints
    log_alpha: Floats
    log_beta: Floats
    log_gamma: Floats


def _tables(grammar: Grammar) -> _Tables:
    return _Tables._make(getattr(grammar.host, name).detach().numpy() for name in _Tables._fields)


class _Part(NamedTuple):
    """The log inside values of the part of a fragment from one node down."""

    first_state: int  # of the node's rule; -1 for a substitution site
    states: Floats  # [block]
    variants: Floats  # the sum over the states of each variant


@routine
def _child_value(tables: _Tables, side: int, state: int, child: _Part) -> float:
    variant = tables.child_variant[side, state]
    if child.first_state < 0:
        return tables.log_alpha[side, state] if variant == 0 else -np.inf
    value = -np.inf
    offset = tables.child[side, state] - child.first_state
    if 0 <= offset < len(child.states):
        value = tables.log_beta[side, state] + child.states[offset]
    if 0 < variant < len(child.variants):  # to substitute an interior variant is to stay in the fragment
        value = np.logaddexp(value, tables.log_alpha[side, state] + child.variants[variant])
    return value


@kernel
def _log_weights(tables: _Tables, bounds: Ints, rule: Ints, first_match: Ints, log_matches: Floats) -> Floats:
    """[F] of the fragments between `bounds` [F + 1], given each node's `rule`, or -1 for a site, in preorder."""
    result = np.empty(len(bounds) - 1)
    site = _Part(int(np.int64(-1)), np.empty(0), np.empty(0))
    for index in range(len(result)):
        root = bounds[index]
        # In reverse preorder, a node finds its left child on top of the stack, and its right child below that.
        stack = [site][:0]
        for node in range(bounds[index + 1] - 1, root - 1, -1):
            if rule[node] < 0:
                stack.append(site)
                continue
            low = tables.block_start[rule[node]]
            high = tables.block_start[rule[node] + 1]
            arity = tables.rule_arity[rule[node]]
            values = np.zeros(high - low)
            if arity == 0:
                for offset in range(high - low):
                    values[offset] = log_matches[first_match[node] + offset]
            for side in range(arity):
                child = stack.pop()
                for state in range(low, high):
                    values[state - low] += _child_value(tables, side, state, child)
            variants = np.full(tables.variant[high - 1] + 1, -np.inf)
            for state in range(low, high):
                variant = tables.variant[state]
                if values[state - low] > -np.inf and (variant > 0 or node == root):
                    variants[variant] = np.logaddexp(variants[variant], tables.log_gamma[state] + values[state - low])
            stack.append(_Part(low, values, variants))
        result[index] = stack[0].variants[0]
    return result
