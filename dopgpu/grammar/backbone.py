"""The plain PCFG under a grammar, whose posteriors prune the forest. For a DOP model it is the treebank PCFG."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar


class Backbone(NamedTuple):
    """Q distinct pairs of children, sorted; B binary rules, sorted by pair; C entries in the unary closure."""

    symbol_count: Tensor  # [L] how often each symbol occurs
    rule_weight: Tensor  # [R] relative frequency
    is_phrasal: Tensor  # [L] whether the symbol can cover more than one word
    pair_children: Tensor  # [2, Q]
    pair_rules: Tensor  # [Q + 1] each pair's first entry in `binary_rule`
    binary_rule: Tensor  # [B]
    closure_symbols: Tensor  # [2, C] the top and the bottom of chains of one or more unary rules, sorted by bottom
    closure_weight: Tensor  # [C] the summed weight of those chains


def backbone(grammar: Grammar) -> Backbone:
    """Call as `grammar.derived(backbone)`. The tensors are on the grammar's device."""
    host = grammar.host
    parent = host.rule_parent.numpy()
    (left, right) = host.rule_children.numpy()
    count = host.rule_count.numpy()
    size = len(grammar.symbols)
    symbol_count = np.bincount(parent, count, size)
    weight = count / symbol_count[parent]

    binary = np.flatnonzero(right >= 0)
    binary = binary[np.lexsort((right[binary], left[binary]))]
    pairs, first = np.unique(left[binary] * size + right[binary], return_index=True)

    unary = np.flatnonzero((left >= 0) & (right < 0))
    involved, local = np.unique(np.stack([parent[unary], left[unary]]), return_inverse=True)
    step = np.zeros((len(involved), len(involved)))
    step[tuple(local.reshape(2, -1))] = weight[unary]
    chains = _sum_of_powers(step)
    bottom, top = np.nonzero(chains.T)

    is_phrasal = np.zeros(size, bool)
    is_phrasal[parent[binary]] = True
    is_phrasal[involved[top[is_phrasal[involved[bottom]]]]] = True
    arrays = (
        symbol_count,
        weight,
        is_phrasal,
        np.stack([pairs // size, pairs % size]),
        np.append(first, len(binary)),
        binary,
        np.stack([involved[top], involved[bottom]]),
        chains[top, bottom],
    )
    tensors = (torch.from_numpy(np.ascontiguousarray(array)) for array in arrays)
    return Backbone(*((t.to(grammar.dtype) if t.is_floating_point() else t).to(grammar.device) for t in tensors))


def _sum_of_powers(step: np.ndarray) -> np.ndarray:
    """step + step**2 + ..., by squaring: unlike an inverse, this leaves exact zeros where there is no chain."""
    total = step
    power = step
    for _ in range(24):
        if not power.any():
            break
        total = total + power @ total
        power = power @ power
        power[power < 1e-150] = 0
    return total
