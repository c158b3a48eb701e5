"""Sampled derivations as sequences of fragments. Each distinct fragment is printed and weighed once."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.inference.lazy_trees import TreeTable
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.randomness import GOLDEN, Longs, mixed
from dopgpu.kernels.segments import take, to_device, to_host
from dopgpu.runtime.arrays import Bools, Ints
from dopgpu.runtime.jit import kernel
from dopgpu.sampling.derivations.weighing import log_weights
from dopgpu.sampling.sources import Derivation
from dopgpu.trees.fragments import boundary_label
from dopgpu.trees.tree import Tree

_STEP = np.uint64(GOLDEN % 2**64)


def has_fragments(grammar: Grammar) -> bool:
    """Not with latent labels, under which fragments differ in what trees do not show."""
    return not grammar.is_latent or grammar.interior_variants


@kernel
def _cut(sample: Ints, start: Ints, end: Ints, edge: Ints, item: Ints, substituted: Bools) -> tuple[Ints, Ints, Longs]:
    """For V nodes in preorder, the fragment that each is in and the one that its parent is in, or -1.

    Fragments are numbered in the order of their roots, and each gets a hash [F] of its edges and its sites' items.
    """
    own = np.empty(len(edge), np.int64)
    above = np.empty(len(edge), np.int64)
    keys = np.zeros(len(edge), np.uint64)
    ancestors = np.empty(len(edge), np.int64)
    depth = 0
    count = 0
    for node in range(len(edge)):
        while depth and (sample[ancestors[depth - 1]] != sample[node] or end[ancestors[depth - 1]] <= start[node]):
            depth -= 1
        above[node] = own[ancestors[depth - 1]] if depth else -1
        own[node] = above[node]
        if substituted[node] or not depth:
            own[node] = count
            count += 1
            if depth:
                keys[above[node]] = mixed(keys[above[node]] + np.uint64(2 * item[node] + 1) * _STEP)
        keys[own[node]] = mixed(keys[own[node]] + np.uint64(2 * edge[node] + 2) * _STEP)
        ancestors[depth] = node
        depth += 1
    return own, above, keys[:count]


def read_derivations(forest: Forest, sample: Tensor, edge: Tensor, substituted: Tensor) -> list[Derivation]:
    """From nodes [V] that are sorted by `sample`, each sample's in preorder."""
    if not has_fragments(forest.grammar):
        raise DopError("the derivations of a grammar with latent labels have no fragments that trees can show")
    item = take(forest.edge_item, edge)
    columns = (sample, take(forest.items.start, item), take(forest.items.end, item), edge, item, substituted)
    arrays = to_host(*columns)
    own, above, keys = _cut(*arrays)
    _, first_use, distinct = np.unique(keys, return_index=True, return_inverse=True)

    # A fragment's root is also a site of the fragment above it.
    number = np.full(len(keys) + 1, -1)  # among the distinct ones, of those that stand for them; the last is for -1
    number[first_use] = np.arange(len(first_use))
    inner = np.flatnonzero(number[own] >= 0)
    sites = np.flatnonzero((own != above) & (number[above] >= 0))
    node = np.concatenate([inner, sites])
    fragment = np.concatenate([number[own[inner]], number[above[sites]]])
    order = np.argsort(fragment * len(own) + node)
    node_edge = take(edge, to_device(torch.from_numpy(node[order]), edge.device))
    trees, weights = _fragments(forest, fragment[order], node_edge, order >= len(inner))

    first_fragment = own[above < 0]
    used = list(map(trees.__getitem__, distinct.tolist()))
    log_probs = np.add.reduceat(weights[distinct], first_fragment).tolist()
    bounds = pairwise([*first_fragment.tolist(), len(used)])
    return [Derivation(tuple(used[low:high]), value) for (low, high), value in zip(bounds, log_probs, strict=True)]


def _fragments(forest: Forest, fragment: Ints, edge: Tensor, is_site: Bools) -> tuple[list[Tree], np.ndarray]:
    """The trees and the log weights of F fragments, from their nodes [V] in preorder."""
    grammar = forest.grammar
    batch = forest.batch
    bundle = take(forest.edge_bundle, edge)
    item = take(forest.bundle_item, bundle)
    leaf = take(forest.bundle_leaf, bundle)
    sentence, start, end, symbol, rule, word_keys, word_weights = to_host(
        *(take(column, item) for column in forest.items),
        take(forest.bundle_rule, bundle),
        take(batch.leaf_keys, leaf),
        take(batch.leaf_weights, leaf),
    )
    bounds = fragment.searchsorted(np.arange(fragment[-1] + 2))
    roots = bounds[:-1]
    weights = log_weights(grammar, bounds, np.where(is_site, -1, rule), word_keys, word_weights)

    # Hidden nodes show where they are roots or sites. Each label is listed twice, the second time for sites.
    symbols, label = np.unique(symbol, return_inverse=True)
    names = [boundary_label(grammar.symbols[each]) for each in symbols.tolist()]
    shows = is_site | (grammar.host_structure.symbol_label.numpy()[symbol] >= 0)
    shows[roots] = True
    label = np.where(shows, label + len(names) * is_site, -1)
    nodes = np.stack([fragment, label, start, end]).astype(np.int32)
    table = TreeTable(names * 2, batch.sentences, sentence[roots], nodes, first_site=len(names))
    return table.trees(), weights
