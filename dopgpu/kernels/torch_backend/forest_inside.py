"""The backbone's inside pass, for all spans of one width at once.

`inside[A, span]` sums `weight * inside[B, left] * inside[C, right]` over rules and splits, and then over unary chains.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.segments import log_ratio, take

_CACHED = 2**16  # products that a CPU keeps in its cache from one operation to the next


# For a width, an extra weight [L, starts, B] for each item. A unary chain gets those of its two ends.
Factors = Callable[[int], Tensor]


class BackboneChart(NamedTuple):
    """An inside value is `values * exp(log_scale)`. Both are indexed by width, start and sentence."""

    values: Tensor  # [L, n + 1, n, B]
    log_scale: Tensor  # [n + 1, n, B]
    leaf_weight: Tensor  # [F]


class _Pairs(NamedTuple):
    """The pairs of children that a split can have, and the rules over them."""

    left_symbols: Tensor  # the few that are left children here
    right_symbols: Tensor
    left: Tensor  # [pairs] among those
    right: Tensor  # [pairs]
    first_rule: Tensor  # [L] of each parent
    pair: Tensor  # [rules] by parent
    weight: Tensor  # [rules]


@structural
def _pairs_by_split(grammar: Grammar) -> dict[tuple[bool, bool], _Pairs]:
    """By whether the left and the right part are wider than a word, which most symbols never are."""
    pcfg = grammar.derived(backbone)
    rule_pair = torch.repeat_interleave(pcfg.pair_rules.diff())
    left_phrasal, right_phrasal = pcfg.is_phrasal[pcfg.pair_children]
    groups = {}
    for wide_left, wide_right in ((False, False), (False, True), (True, False), (True, True)):
        fits = (left_phrasal | (not wide_left)) & (right_phrasal | (not wide_right))
        rules = pcfg.binary_rule[fits[rule_pair]]
        pair = (fits.cumsum(0) - 1)[rule_pair[fits[rule_pair]]]
        left, right = pcfg.pair_children[:, fits]
        rules, order = rules.sort()
        first_rule = torch.searchsorted(rules, grammar.symbol_rules[:-1])
        lefts, left = left.unique(return_inverse=True)
        rights, right = right.unique(return_inverse=True)
        weight = pcfg.rule_weight[rules]
        groups[wide_left, wide_right] = _Pairs(lefts, rights, left, right, first_rule, pair[order], weight)
    return groups


def as_truth(values: Tensor, exact: Tensor | None) -> Tensor:
    """`values` [..., B], but 1 for all that is above 0 in the sentences that are `exact` [B]."""
    return values if exact is None else torch.where(exact, values.sign(), values)


def factors_of(grammar: Grammar, batch: Batch, exact: Tensor | None) -> Factors | None:
    """`batch.span_factors` by symbol. They are 1 for a hidden symbol, and where `exact` [B] holds."""
    factors = batch.span_factors
    if factors is None:
        return None
    column = grammar.symbol_label.clamp(0, factors.shape[-1] - 1)
    heeded = grammar.symbol_label[:, None, None] >= 0
    heeded = heeded if exact is None else heeded & ~exact
    return lambda width: torch.where(heeded, take(factors.diagonal(width, 1, 2).permute(1, 2, 0), column), 1)


def backbone_inside(
    grammar: Grammar, batch: Batch, exact: Tensor | None, factors: Factors | None = None
) -> BackboneChart:
    """Where `exact` [B] is given and holds, values are 1 for what is possible and 0 for what is not."""
    pcfg = grammar.derived(backbone)
    groups = grammar.derived(_pairs_by_split)
    n = batch.longest
    size = len(batch)
    symbols = len(grammar.symbols)
    values = pcfg.rule_weight.new_zeros(symbols, n + 1, n, size)
    log_scale = pcfg.rule_weight.new_full((n + 1, n, size), -torch.inf)
    leaf_symbol = take(grammar.rule_parent, batch.leaf_rule)
    leaf_weight = batch.leaf_count / take(pcfg.symbol_count, leaf_symbol)
    top, bottom = pcfg.closure_symbols

    for width in range(1, n + 1):
        starts = n - width + 1
        level = values.new_zeros(symbols, starts, size)
        if width == 1:
            level[leaf_symbol, batch.leaf_position, batch.leaf_sentence] = leaf_weight
            scale = level.new_zeros(starts, size)
        else:
            split_scale = split_scales(log_scale, width)
            scale = split_scale.amax(0)
            factor = log_ratio(split_scale, scale).exp()
            # The first split has one word on its left, the last one on its right, and those between on neither side.
            for first, last in sorted({(0, 1), (1, width - 2), (width - 2, width - 1)}):
                pairs = groups[first > 0, last < width - 1]
                if first < last and len(pairs.right):
                    lefts = take(values[:, 1 + first : 1 + last, :starts], pairs.left_symbols) * factor[first:last]
                    right_parts = _right_parts(values, width)[:, width - 1 - last : width - 1 - first]
                    rights = take(right_parts, pairs.right_symbols)
                    sums = _pair_sums(pairs, lefts.flip(1).flatten(2), rights.flatten(2))
                    # `embedding_bag` is the product of a sparse matrix, from pairs to parents, with the sums.
                    level += embedding_bag(
                        pairs.pair, sums, pairs.first_rule, mode="sum", per_sample_weights=pairs.weight
                    ).view_as(level)
        chain_weight = pcfg.closure_weight[:, None, None]
        if factors is not None:
            own = factors(width).to(level.dtype)
            level = level * own
            chain_weight = chain_weight * take(own, top)
        level.index_add_(0, top, take(level, bottom) * chain_weight)
        if batch.allowed is not None:
            level *= batch.allowed.diagonal(width, 1, 2).T
        largest = level.amax(0)  # each span is scaled so that this is 1
        level /= torch.where(largest > 0, largest, 1)
        values[:, width, :starts] = as_truth(level, exact)
        scale = scale + largest.log()
        log_scale[width, :starts] = scale if exact is None else torch.where(exact, 0, scale)
    return BackboneChart(values, log_scale, leaf_weight)


def _pair_sums(pairs: _Pairs, lefts: Tensor, rights: Tensor) -> Tensor:
    """[pairs, spans] from the values [symbols, splits, spans] of the children."""
    _, splits, spans = lefts.shape
    sums = lefts.new_empty(len(pairs.left), spans)
    step = max(1, _CACHED // (splits * spans)) if lefts.device.type == "cpu" else len(sums)
    for left, right, part in zip(pairs.left.split(step), pairs.right.split(step), sums.split(step), strict=True):
        torch.sum(take(lefts, left).mul_(take(rights, right)), 1, out=part)
    return sums


def _right_parts(chart: Tensor, width: int) -> Tensor:
    """[..., splits, starts, B] from [..., n + 1, n, B]: the right parts of the spans of `width`, narrowest first."""
    *leading, _, n, size = chart.shape
    shape = (*leading, width - 1, n - width + 1, size)
    # A part that is one word wider starts one word earlier: one row down and one column back.
    strides = (*chart.stride()[:-3], (n - 1) * size, size, 1)
    return chart.as_strided(shape, strides, (n + width - 1) * size)


def split_scales(log_scale: Tensor, width: int) -> Tensor:
    """[splits, starts, B] the scales of the two parts together, by the width of the left one."""
    rights = _right_parts(log_scale, width).flip(0)
    return log_scale[1:width, : rights.shape[1]] + rights
