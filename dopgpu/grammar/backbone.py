"""The plain PCFG under a grammar, whose posteriors prune the forest. For a DOP model it is the treebank PCFG."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.grammar.unary_closure import unary_closure

LEAST_WEIGHT = 1e-18  # so that a rule and a chain above it stay within float32


class Backbone(NamedTuple):
    """Q distinct pairs of children, sorted; B binary rules, sorted by pair; C entries in the unary closure."""

    symbol_count: Tensor  # [L] how often each symbol occurs
    rule_weight: Tensor  # [R] relative frequency
    is_phrasal: Tensor  # [L] whether the symbol can cover more than one word
    pair_children: Tensor  # [2, Q]
    pair_rules: Tensor  # [Q + 1] each pair's first entry in `binary_rule`
    binary_rule: Tensor  # [B]
    closure_symbols: Tensor  # [2, C] the top and the bottom of chains of one or more unary rules, sorted by bottom
    closure_weight: Tensor  # [C] the summed weight of those chains, and at least LEAST_WEIGHT


@structural
def backbone(grammar: Grammar) -> Backbone:
    """Call as `grammar.derived(backbone)`. The tensors are on the grammar's device."""
    host = grammar.host_structure
    parent = host.rule_parent.numpy()
    left, right = host.rule_children.numpy()
    count = host.rule_count.numpy()
    size = len(grammar.symbols)
    symbol_count = np.bincount(parent, count, size)
    weight = count / symbol_count[parent]

    binary = np.flatnonzero(right >= 0)
    binary = binary[np.lexsort((right[binary], left[binary]))]
    pairs, first = np.unique(left[binary] * size + right[binary], return_index=True)

    top, bottom, closure_weight = unary_closure(host, weight)

    is_phrasal = np.zeros(size, bool)
    is_phrasal[parent[binary]] = True
    is_phrasal[top[is_phrasal[bottom]]] = True

    def placed(array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(np.ascontiguousarray(array))
        return (tensor.to(grammar.dtype) if tensor.is_floating_point() else tensor).to(grammar.device)

    return Backbone(
        symbol_count=placed(symbol_count),
        rule_weight=placed(weight),
        is_phrasal=placed(is_phrasal),
        pair_children=placed(np.stack([pairs // size, pairs % size])),
        pair_rules=placed(np.append(first, len(binary))),
        binary_rule=placed(binary),
        closure_symbols=placed(np.stack([top, bottom])),
        closure_weight=placed(closure_weight.clip(min=LEAST_WEIGHT)),
    )
