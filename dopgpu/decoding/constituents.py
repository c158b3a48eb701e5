"""The maximum constituents parse (Goodman 2001, figure 7), with a price for each bracket.

The device sums the posteriors and picks the brackets that are worth having. Those are a few dozen for a sentence, so
the host chooses among the ones that cross in less time than it would take to launch that work.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.inference.lazy_trees import TreeTable
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.repeats import indirect_repeats
from dopgpu.kernels.randomness import POSITION_BITS
from dopgpu.kernels.segments import run_starts, take, to_device, to_host
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.devices import widest_float
from dopgpu.runtime.jit import kernel, subroutine
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree

WORD = -2  # in `Evidence.below`

_LAST = 2**POSITION_BITS - 1
# Less than these could change the choice of a bracket only where it is within a hair of the threshold.
_LEAST_MASS = 1e-9
_LEAST_CYCLE = 1e-3


class Evidence(NamedTuple):
    """X posteriors of nodes, in any order. Equal rows add up, so a mixture of models is their rows with scaled `p`."""

    sentence: Tensor  # [X]
    start: Tensor  # [X]
    end: Tensor  # [X]
    label: Tensor  # [X] -1 for a hidden tag
    below: Tensor  # [X] WORD under a tag, the label of an only child, or else -1
    p: Tensor  # [X]


def span_evidence(parsed: ParsedBatch) -> Evidence:
    """The labels are indexes in the grammar's `labels`."""
    forest = parsed.forest
    grammar = parsed.engine.grammar
    mass = parsed.edge_posteriors.new_zeros(len(forest.bundle_rule))
    mass.index_add_(0, forest.edge_bundle, parsed.edge_posteriors)
    arity = grammar.rule_arity
    below = torch.where(arity == 1, grammar.symbol_label[grammar.rule_children[0]], -1).masked_fill_(arity == 0, WORD)
    # A row for each bundle, and one for each item that takes back what a longer cycle has counted twice.
    repeats = indirect_repeats(parsed, _LEAST_CYCLE)
    item = torch.cat([forest.bundle_item, torch.arange(len(repeats), device=repeats.device)])
    below = pad(take(below, forest.bundle_rule), (0, len(repeats)), value=-1)
    mass = torch.cat([mass, -repeats])
    label = take(grammar.symbol_label, take(forest.items.symbol, item))
    row = ((mass.abs() > _LEAST_MASS) & ((label >= 0) | (below == WORD))).nonzero()[:, 0]
    sentence, start, end = (take(column, take(item, row)) for column in forest.items[:3])
    return Evidence(sentence, start, end, take(label, row), take(below, row), take(mass, row))


def _slot(sentence: Any, start: Any, end: Any) -> Any:
    """From tensors or arrays, a number for a span's phrases; that of its tags is 1 more. They sort in preorder."""
    return 2 * ((((sentence << POSITION_BITS) + start) << POSITION_BITS) + (_LAST - end))


def _sentence_of(slot: Any) -> Any:
    return slot >> (2 * POSITION_BITS + 1)


def _span_of(slot: Ints) -> tuple[Ints, Ints]:
    return (slot >> (POSITION_BITS + 1)) & _LAST, _LAST - ((slot >> 1) & _LAST)


def _is_first_greatest(values: Tensor, slot: Tensor) -> Tensor:
    """Whether each of `values` is the first of the greatest in its `slot`, by which they are sorted."""
    count = len(values)
    group = run_starts(slot).cumsum(0).sub_(1)
    place = torch.arange(count, device=slot.device)
    greatest = torch.zeros_like(values).scatter_reduce_(0, group, values, "amax")
    place_if_greatest = place.masked_fill(values < take(greatest, group), count)
    first = torch.full_like(place, count).scatter_reduce_(0, group, place_if_greatest, "amin")
    return take(first, group) == place


def _worth_having(
    evidence: Evidence, label_count: int, length: Tensor, roots: Tensor, threshold: float, required: Tensor
) -> list[Tensor]:
    """Each word's best tag, and each span's labels that gain anything. `required` [3, Q] are spans that need a node.

    For each, its `_slot`, its label, its gain, and its *lead*: how much more often it stands right over another label
    than right under one. The lead orders the labels of a unary chain.
    """
    sentence, start, end, label, below, p = evidence
    p = p.to(widest_float(p.device))
    size = label_count + 1
    first_code = (_slot(sentence, start, end) + (below == WORD)) * size + 1
    # The *candidates* are the distinct pairs of a slot and a label.
    code, candidate = (first_code + label).unique(return_inverse=True)

    def sums(index: Tensor, values: Tensor) -> Tensor:
        return p.new_zeros(len(code)).index_add_(0, index, values)

    child_code = first_code + below
    child = torch.searchsorted(code, child_code).clamp_(max=len(code) - 1)
    is_over_another = (below != WORD) & (below != label)
    over = sums(candidate, p * (is_over_another & (below >= 0)))
    under = sums(child, p * (is_over_another & (take(code, child) == child_code)))
    # A label that a cycle repeats can be right once only.
    once = sums(candidate, p) - sums(candidate, p * (below == label))

    slot = code // size
    label = code % size - 1
    is_tag = (slot & 1).bool()
    sentence = _sentence_of(slot)
    is_whole = slot == _slot(sentence, torch.zeros_like(sentence), take(length, sentence))
    once.masked_fill_(is_whole & (label == take(roots, sentence)), 0)  # the tree has its root anyway
    is_best = _is_first_greatest(once, slot)
    price = torch.full_like(once, threshold)
    if required.numel():  # the root or a tag will do as the span's node
        has_tag = torch.isin(slot + 1, slot[is_best & is_tag & (label >= 0)])
        price.masked_fill_(torch.isin(slot, _slot(*required)) & ~is_whole & ~has_tag, 0)
    # Goodman takes the best label. Another that is more likely than not is no rival, but in a unary chain with it.
    is_chosen = torch.where(is_best, is_tag | (once > price), ~is_tag & (once > price.clamp(min=0.5)))
    chosen = is_chosen.nonzero()[:, 0]
    return [take(column, chosen) for column in (slot, label, once - price, over - under)]


@subroutine
def _best_row(start: Ints, end: Ints, inner: Floats, span: int, value: Floats, choice: Ints) -> None:
    """For each position in `span`, the best row of smaller spans from there to its end: its `value` and first span."""
    other = span
    while other + 1 < len(start) and start[other + 1] < end[span]:
        other += 1
    value[end[span]] = 0.0
    for position in range(end[span] - 1, start[span] - 1, -1):
        value[position] = value[position + 1]
        choice[position] = -1
        while other > span and start[other] == position:
            if end[other] <= end[span] and inner[other] + value[end[other]] > value[position]:
                value[position] = inner[other] + value[end[other]]
                choice[position] = other
            other -= 1


@kernel
def _best_spans(start: Ints, end: Ints, gain: Floats, kept: Bools, words: int) -> None:
    """Of spans [K] in preorder, add to those `kept` the ones within them that gain most together and do not cross."""
    value = np.empty(words + 1)
    choice = np.empty(words + 1, np.int64)
    # From the inside out, each span's gain takes in that of the best row within it. Then the rows are followed down.
    for span in range(len(start) - 1, -1, -1):
        _best_row(start, end, gain, span, value, choice)
        gain[span] += value[start[span]]
    for span in range(len(start)):
        if kept[span]:
            _best_row(start, end, gain, span, value, choice)
            position = start[span]
            while position < end[span]:
                if choice[position] < 0:
                    position += 1
                else:
                    kept[choice[position]] = True
                    position = end[choice[position]]


def best_trees(
    evidence: Evidence,
    labels: Sequence[str],
    sentences: Sequence[Sentence],
    roots: Tensor,
    threshold: float,
    required: Sequence[tuple[int, int, int]] = (),
) -> dict[int, Tree]:
    """For each sentence that has evidence, the tree with the greatest sum of its brackets' posteriors less `threshold`.

    `roots` [B] are indexes in `labels`, like the evidence's. A tie goes to the earlier of the `labels`. The `required`
    spans, each a sentence, a start and an end, get a node whatever it costs.
    """
    if not len(evidence.p):
        return {}
    length = np.array([len(sentence) for sentence in sentences], np.int64)
    required_spans = to_device(torch.from_numpy(np.array(required, np.int64)), roots.device).view(-1, 3).T
    lengths = to_device(torch.from_numpy(length), roots.device)
    columns = _worth_having(evidence, len(labels), lengths, roots, threshold, required_spans)
    slot, label, gain, lead, root = to_host(*columns, roots)
    order = np.lexsort((-gain, -lead, slot))
    slot = slot[order]
    label = label[order]
    gain = gain[order]

    # The root goes in front of each sentence's nodes, as a span of its own.
    first = np.flatnonzero(np.diff(_sentence_of(slot), prepend=-1))
    parsed = _sentence_of(slot[first])
    is_bare = (np.diff(first, append=len(slot)) == 1) & (label[first] == root[parsed])  # a word whose tag is the root
    is_root = np.insert(np.zeros(len(slot), bool), first, True)
    slot = np.insert(slot, first, _slot(parsed, 0, length[parsed]))
    label = np.insert(label, first, np.where(is_bare, -1, root[parsed]))
    gain = np.insert(gain, first, 0)
    tree = np.cumsum(is_root) - 1
    start, end = _span_of(slot)

    # The labels of one span are kept or dropped together. All sentences lie end to end, for one call of the kernel.
    phrase = np.flatnonzero(slot % 2 == 0)
    opens_span = (np.diff(slot[phrase], prepend=-1) > 0) | is_root[phrase] | is_root[phrase - 1]
    span = np.cumsum(opens_span) - 1
    top_node = phrase[opens_span]
    first_word = (np.cumsum(length) - length)[parsed[tree[top_node]]]
    span_gain = np.bincount(span, gain[phrase])
    kept = is_root[top_node]
    _best_spans(first_word + start[top_node], first_word + end[top_node], span_gain, kept, length.sum())
    shown = np.ones(len(slot), bool)
    shown[phrase] = kept[span]

    nodes = np.array([tree, label, start, end], np.int32).compress(shown, 1)
    trees = TreeTable(labels, sentences, parsed, nodes).trees()
    return dict(zip(parsed.tolist(), trees, strict=True))


def max_constituents(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    grammar = parsed.engine.grammar
    batch = parsed.batch
    roots = take(grammar.symbol_label, batch.start_symbol)
    required = [span for potential in parsed.potentials for span in potential.required_spans]
    trees = best_trees(span_evidence(parsed), grammar.labels, batch.sentences, roots, options.threshold, required)
    return {sentence: Parse(tree) for sentence, tree in trees.items()}
