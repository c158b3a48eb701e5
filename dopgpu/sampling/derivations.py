"""Sampled derivations as sequences of fragments, weighed as in the grammar in which identical fragments are merged.

A sampler picks one state, that is one occurrence, for each fragment. The fragment's weight is the sum over all states
that match it: the inside pass over the fragment alone, with no choice between substituting and staying.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, offsets, run_starts, take
from dopgpu.kernels.torch_backend.layout import log_match
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel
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
            self._known.update(zip(new, zip(new.values(), self._weigh(list(new)), strict=True), strict=True))
        parts = ([self._known[shape] for shape in shapes] for shapes in derivations)
        return [Derivation(tuple(tree for tree, _ in part), sum(weight for _, weight in part)) for part in parts]

    def _weigh(self, shapes: list[_Shape]) -> list[float]:
        forest = self._forest
        host = self._forest.grammar.host
        edge = torch.tensor([entry for shape in shapes for entry in shape], device=forest.grammar.device)
        bundle, distinct = take(forest.edge_bundle, edge.clamp(min=0)).unique(return_inverse=True)
        rule = take(forest.bundle_rule, bundle)
        sizes = take(forest.grammar.block_size, rule) * (take(forest.grammar.rule_arity, rule) == 0)
        owner, offset = expand(sizes)
        columns = (take(rule, distinct).masked_fill_(edge < 0, -1), take(offsets(sizes), distinct))
        tables = (host.block_start, host.rule_arity, host.child, host.child_variant, host.variant)
        weights = (log_match(forest, take(bundle, owner), offset), host.log_alpha, host.log_beta, host.log_gamma)
        return _log_weights(
            np.cumsum([0, *map(len, shapes)]),
            *(tensor.cpu().numpy() for tensor in (*columns, *tables)),
            *(tensor.detach().cpu().double().numpy() for tensor in weights),
        ).tolist()


@kernel
def _log_weights(
    bounds: Ints,
    rule: Ints,
    first_match: Ints,
    block_start: Ints,
    arity: Ints,
    child: Ints,
    child_variant: Ints,
    variant: Ints,
    log_matches: Floats,
    log_alpha: Floats,
    log_beta: Floats,
    log_gamma: Floats,
) -> Floats:
    """[F] of the fragments between `bounds` [F + 1], given each node's `rule`, or -1 for a site, in preorder."""
    result = np.empty(len(bounds) - 1)
    for index in range(len(result)):
        # For each finished subtree: its rule's first state or -1, the values of its block, and those of its variants.
        stack = [(0, np.empty(0), np.empty(0))][:0]
        for node in range(bounds[index + 1] - 1, bounds[index] - 1, -1):
            if rule[node] < 0:
                stack.append((-1, np.empty(0), np.empty(0)))
                continue
            low = block_start[rule[node]]
            high = block_start[rule[node] + 1]
            values = np.zeros(high - low)
            if arity[rule[node]] == 0:
                for state in range(high - low):
                    values[state] = log_matches[first_match[node] + state]
            for side in range(arity[rule[node]]):
                first, below, variants = stack.pop()
                for state in range(low, high):
                    wanted = child_variant[side, state]
                    place = child[side, state] - first
                    value = -np.inf
                    if first < 0:
                        value = log_alpha[side, state] if wanted == 0 else value
                    elif 0 <= place < len(below):
                        value = log_beta[side, state] + below[place]
                    if 0 < wanted < len(variants):
                        value = np.logaddexp(value, log_alpha[side, state] + variants[wanted])
                    values[state - low] += value
            variants = np.full(variant[high - 1] + 1, -np.inf)
            for state in range(low, high):
                if values[state - low] > -np.inf and (variant[state] > 0 or node == bounds[index]):
                    started = log_gamma[state] + values[state - low]
                    variants[variant[state]] = np.logaddexp(variants[variant[state]], started)
            stack.append((low, values, variants))
        result[index] = stack[0][2][0]
    return result
