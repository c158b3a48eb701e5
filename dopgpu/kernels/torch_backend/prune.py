"""The forest pass: inside values of the backbone PCFG, then its posteriors from the root down."""

from dataclasses import replace

import torch
from torch import Tensor

from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import BYTES_PER_EDGE, AnchoredRules, over_budget
from dopgpu.kernels.randomness import POSITION_BITS
from dopgpu.kernels.segments import expand, log_ratio, take
from dopgpu.kernels.torch_backend.forest_inside import as_truth, backbone_inside, factors_of, split_scales
from dopgpu.runtime.threads import without_denormals


@structural
def _in_float32(grammar: Grammar) -> Grammar:
    """The forest pass reads only the backbone, so the first weights will do for all."""
    return grammar.to(grammar.device, torch.float32)


def prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    """On a CPU float32 halves the time. It only ever decides what is pruned, and no value comes from it."""
    if grammar.device.type != "cpu" or not threshold.all():
        return _prune(grammar, batch, threshold, memory)
    with without_denormals():
        narrow_batch = replace(batch, leaf_count=batch.leaf_count.float())
        return _prune(grammar.derived(_in_float32), narrow_batch, threshold.float(), memory)


def _prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    pcfg = grammar.derived(backbone)
    n = batch.longest
    size = len(batch)
    symbols = len(grammar.symbols)
    floats_per_word = 3 * symbols * n + 2 * len(pcfg.closure_weight)  # the charts, and the chains over one width
    if floats_per_word * n * size * threshold.element_size() > memory:
        raise over_budget(memory)
    exact = None if threshold.all() else threshold == 0
    factors = factors_of(grammar, batch, exact)
    values, log_scale, leaf_weight = backbone_inside(grammar, batch, exact, factors)
    everyone = torch.arange(size, device=grammar.device)
    root = (batch.start_symbol, batch.length, torch.zeros_like(everyone), everyone)
    parsable = values[root] > 0
    posteriors = torch.zeros_like(values)
    posteriors[root] = parsable.to(posteriors.dtype)
    flat_values = values.view(-1)
    flat_posteriors = posteriors.view(-1)
    top, bottom = pcfg.closure_symbols
    kept_rules: list[Tensor] = []  # each [5, rules], with the columns of `AnchoredRules`

    def place(symbol: Tensor, width: Tensor | int, start: Tensor, sentence: Tensor) -> Tensor:
        """An item's index in the flat charts."""
        return ((symbol * (n + 1) + width) * n + start) * size + sentence

    for width in range(n, 0, -1):
        # An item's outside value is its posterior over its inside value. Unary chains then pass it down.
        inside = values[:, width, : n - width + 1]
        outside = as_truth((posteriors[:, width, : n - width + 1] / inside).nan_to_num_(posinf=0.0), exact)
        own = None if factors is None else factors(width).to(outside.dtype)
        at_top = take(outside if own is None else outside * own, top)
        outside.index_add_(0, bottom, at_top * pcfg.closure_weight[:, None, None])
        outside = as_truth(outside, exact)
        symbol, start, sentence = (outside * inside > threshold).nonzero().T
        outside = outside if own is None else outside * own

        # All rules of the items that pass the threshold. Unary and lexical ones need no split.
        item, rank = expand(take(grammar.rules_of_symbol, symbol))
        rule = take(take(grammar.symbol_rules, symbol), item) + rank
        weight = take(outside[symbol, start, sentence], item) * take(pcfg.rule_weight, rule)
        start = take(start, item)
        sentence = take(sentence, item)
        left, right = (take(side, rule) for side in grammar.rule_children)
        limit = take(threshold, sentence)

        below = take(flat_values, place(left.clamp(min=0), width, start, sentence))
        kept = ((left >= 0) & (right < 0) & (weight * below > limit)).nonzero()[:, 0]
        kept_rules.append(torch.stack([sentence, start, start + width, start + width, rule])[:, kept])
        if width == 1:
            where = (take(grammar.rule_parent, batch.leaf_rule), batch.leaf_position, batch.leaf_sentence)
            word_scale = log_scale[1, batch.leaf_position, batch.leaf_sentence].exp()
            mass = outside[where] * leaf_weight / word_scale * (inside[where] > 0)
            kept = (mass > take(threshold, batch.leaf_sentence)).nonzero()[:, 0]
            end = batch.leaf_position + 1
            lexical_rules = torch.stack([batch.leaf_sentence, batch.leaf_position, end, end, batch.leaf_rule])
            kept_rules.append(lexical_rules[:, kept])
            break

        # The splits of binary rules at which the left child exists. Each gives its posterior to both children.
        left_width = torch.arange(1, width, device=grammar.device)
        left_place = place(left.clamp(min=0), 0, start, sentence)[:, None] + left_width * (n * size)
        left_values = take(flat_values, left_place.view(-1)).view_as(left_place)  # [rules, splits]
        row, column = (left_values * (right >= 0)[:, None]).nonzero().T
        start = take(start, row)
        sentence = take(sentence, row)
        left_width = column + 1
        left_place = left_place[row, column]
        right_place = place(take(right, row), width - left_width, start + left_width, sentence)
        split_factor = log_ratio(split_scales(log_scale, width), log_scale[width, : n - width + 1]).exp()
        factor = split_factor[column, start, sentence]
        mass = take(weight, row) * take(flat_values, left_place) * take(flat_values, right_place) * factor
        flat_posteriors.index_add_(0, left_place, mass).index_add_(0, right_place, mass)
        kept = (mass > take(limit, row)).nonzero()[:, 0]
        sentence, start, row, left_width = (take(part, kept) for part in (sentence, start, row, left_width))
        kept_rules.append(torch.stack([sentence, start, start + left_width, start + width, take(rule, row)]))
        if sum(part.shape[1] for part in kept_rules) * BYTES_PER_EDGE > memory:
            raise over_budget(memory)

    rules = AnchoredRules(*torch.cat(kept_rules, 1))
    cell = batch.cell(rules.sentence, rules.start, rules.end)
    bundle = cell * len(grammar.rule_parent) + rules.rule
    order = ((bundle << POSITION_BITS) + rules.split).argsort()
    return AnchoredRules(*(take(column, order) for column in rules)), parsable
