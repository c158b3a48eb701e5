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
        return _prune(
            grammar.derived(_in_float32), replace(batch, leaf_count=batch.leaf_count.float()), threshold.float(), memory
        )


def _prune(grammar: Grammar, batch: Batch, threshold: Tensor, memory: int) -> tuple[AnchoredRules, Tensor]:
    plain = grammar.derived(backbone)
    n = batch.longest
    size = len(batch)
    symbols = len(grammar.symbols)
    floats_per_word = 3 * symbols * n + 2 * len(plain.closure_weight)  # the charts, and the chains over one width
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
    top, bottom = plain.closure_symbols
    kept_rules: list[Tensor] = []

    def place(symbol: Tensor, width: Tensor | int, start: Tensor, sentence: Tensor) -> Tensor:
        return ((symbol * (n + 1) + width) * n + start) * size + sentence

    for width in range(n, 0, -1):
        inner = values[:, width, : n - width + 1]
        outer = as_truth((posteriors[:, width, : n - width + 1] / inner).nan_to_num_(posinf=0.0), exact)
        own = None if factors is None else factors(width).to(outer.dtype)
        outer.index_add_(
            0, bottom, take(outer if own is None else outer * own, top) * plain.closure_weight[:, None, None]
        )
        outer = as_truth(outer, exact)
        symbol, start, sentence = (outer * inner > threshold).nonzero().T
        outer = outer if own is None else outer * own

        item, rank = expand(take(grammar.symbol_rules.diff(), symbol))
        rule = take(take(grammar.symbol_rules, symbol), item) + rank
        weight = take(outer[symbol, start, sentence], item) * take(plain.rule_weight, rule)
        start = take(start, item)
        sentence = take(sentence, item)
        left, right = (take(side, rule) for side in grammar.rule_children)
        limit = take(threshold, sentence)

        below = take(flat_values, place(left.clamp(min=0), width, start, sentence))
        kept = ((left >= 0) & (right < 0) & (weight * below > limit)).nonzero()[:, 0]
        kept_rules.append(torch.stack([sentence, start, start + width, start + width, rule])[:, kept])
        if width == 1:
            where = (take(grammar.rule_parent, batch.leaf_rule), batch.leaf_position, batch.leaf_sentence)
            mass = outer[where] * leaf_weight / log_scale[1][where[1:]].exp() * (inner[where] > 0)
            kept = (mass > take(threshold, batch.leaf_sentence)).nonzero()[:, 0]
            end = batch.leaf_position + 1
            kept_rules.append(
                torch.stack([batch.leaf_sentence, batch.leaf_position, end, end, batch.leaf_rule])[:, kept]
            )
            break

        left_width = torch.arange(1, width, device=grammar.device)
        left_place = place(left.clamp(min=0), 0, start, sentence)[:, None] + left_width * (n * size)
        row, column = (take(flat_values, left_place.view(-1)).view_as(left_place) * (right >= 0)[:, None]).nonzero().T
        start = take(start, row)
        sentence = take(sentence, row)
        left_width = column + 1
        left_place = left_place[row, column]
        right_place = place(take(right, row), width - left_width, start + left_width, sentence)
        factor = log_ratio(split_scales(log_scale, width), log_scale[width, : n - width + 1]).exp()[
            column, start, sentence
        ]
        mass = take(weight, row) * take(flat_values, left_place) * take(flat_values, right_place) * factor
        flat_posteriors.index_add_(0, left_place, mass).index_add_(0, right_place, mass)
        kept = (mass > take(limit, row)).nonzero()[:, 0]
        sentence, start, row, left_width = (take(part, kept) for part in (sentence, start, row, left_width))
        kept_rules.append(torch.stack([sentence, start, start + left_width, start + width, take(rule, row)]))
        if sum(part.shape[1] for part in kept_rules) * BYTES_PER_EDGE > memory:
            raise over_budget(memory)

    rules = AnchoredRules(*torch.cat(kept_rules, 1))
    cell = batch.cell(rules.sentence, rules.start, rules.end)
    order = (((cell * len(grammar.rule_parent) + rules.rule) << POSITION_BITS) + rules.split).argsort()
    return AnchoredRules(*(take(column, order) for column in rules)), parsable
