"""Expected counts of a forest's plain rules, under names that people can read."""

from collections import defaultdict

import torch
from torch import Tensor

from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import take


def _readable(symbol: str) -> str:
    """`NP`, `NP^S` with its annotation, or a hidden symbol in angle brackets."""
    name = symbol.replace(" ", "").replace("\t", ",")
    return f"<{name}>" if symbol.startswith(" ") else name


def rule_counts(forest: Forest, edge_posteriors: Tensor) -> list[dict[str, float]]:
    """For each sentence, the rules whose expected count is above 0, the greatest first."""
    grammar = forest.grammar
    sentences = forest.batch.sentences
    mass = edge_posteriors.new_zeros(len(forest.bundle_rule)).index_add_(0, forest.edge_bundle, edge_posteriors)
    bundle = (mass > 0).nonzero()[:, 0]
    item = take(forest.bundle_item, bundle)
    rule = take(forest.bundle_rule, bundle)
    sentence, start, _, symbol = (take(column, item) for column in forest.items)
    rows = torch.stack([sentence, start, symbol, *grammar.rule_children[:, rule]]).T.tolist()
    names = [*map(_readable, grammar.symbols), ""]
    counts: list[dict[str, float]] = [defaultdict(float) for _ in sentences]
    for (index, position, parent, left, right), count in zip(rows, take(mass, bundle).tolist(), strict=True):
        children = repr(sentences[index].words[position]) if left < 0 else f"{names[left]} {names[right]}".rstrip()
        counts[index][f"{names[parent]} -> {children}"] += count
    return [dict(sorted(each.items(), key=lambda pair: (-pair[1], pair[0]))) for each in counts]
