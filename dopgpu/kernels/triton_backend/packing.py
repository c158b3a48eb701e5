"""From anchored rules to a forest, with no table over all spans and symbols."""

from __future__ import annotations

import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import AnchoredRules, Forest, Items
from dopgpu.kernels.segments import take


def _mentions(grammar: Grammar, batch: Batch, rules: AnchoredRules, children: Tensor, n: int) -> Tensor:
    """[3 * E + B] the items of the parents, the left children, the right ones and the roots, as codes that sort them.

    A code has the digits sentence, width - 1, start and symbol. The parent stands in for a child that a rule lacks.
    """
    symbols = len(grammar.symbols)
    start = torch.stack([rules.start, rules.start, rules.split])
    end = torch.stack([rules.end, rules.split, rules.end])
    symbol = torch.cat([take(grammar.rule_parent, rules.rule)[None], children])
    codes = ((rules.sentence * n + end - start - 1) * n + start) * symbols + symbol
    sentence = torch.arange(len(batch), device=grammar.device)
    roots = (sentence * n + batch.length - 1) * (n * symbols) + batch.start_symbol
    return torch.cat([torch.where(symbol < 0, codes[0], codes).view(-1), roots])


def pack(grammar: Grammar, batch: Batch, rules: AnchoredRules, memory: int) -> Forest:
    n = batch.longest
    edges = len(rules.rule)
    symbols = len(grammar.symbols)
    child_symbols = grammar.rule_children.index_select(1, rules.rule)
    code, item = _mentions(grammar, batch, rules, child_symbols, n).unique(return_inverse=True)
    edge_item, children, roots = item.split([edges, 2 * edges, len(batch)])
    span = code // symbols
    start = span % n
    items = Items(span // (n * n), start, start + span // n % n + 1, code % symbols)
    children = children.view(2, edges).masked_fill(child_symbols < 0, -1)
    return Forest.of_edges(grammar, batch, items, roots.clone(), edge_item, rules.rule, children, memory)
