"""What slices are cut by: the backbone's inside value and posterior of each symbol over each span of one sentence.

It grows with the square of the length, where a forest grows with the cube. The chain is exact whatever these numbers
are, provided that no item of a parse has the value 0. So unary cycles and required labels are only roughly heeded.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.backbone import backbone
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.unary_closure import rules_on_cycles
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.kernels.randomness import POSITION_BITS
from dopgpu.kernels.segments import take
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.jit import kernel, subroutine

Singles = NDArray[np.float32]

_NEGLIGIBLE = 1e-5  # a posterior that is not worth passing down
_LEAST, _GREATEST = range(2)  # the last dimension of `Guide.ends` and `Guide.starts`


class Rules(NamedTuple):
    """The backbone on the host. Get it as `grammar.derived(host_rules)`."""

    symbol_rules: Ints  # [L + 1]
    symbol_label: Ints  # [L]
    parent: Ints  # [R]
    left: Ints  # [R]
    right: Ints  # [R]
    log_theta: Floats  # [R] the rule's probability
    on_cycle: Bools  # [R] whether the rule is unary, and its child can lead back to its parent


def host_rules(grammar: Grammar) -> Rules:
    host = grammar.host
    left, right = host.rule_children.contiguous().numpy()
    return Rules(
        symbol_rules=host.symbol_rules.numpy(),
        symbol_label=host.symbol_label.numpy(),
        parent=host.rule_parent.numpy(),
        left=left,
        right=right,
        log_theta=host.derived(backbone).rule_weight.log().numpy(),
        on_cycle=rules_on_cycles(host),
    )


class Guide(NamedTuple):
    """Tables over the X spans of n words, which `cell` numbers."""

    leaves: Floats  # [n, L] the log probability of each word under each tag
    scores: Singles  # [X or 1, labels + 1] span scores, and -inf for what is forbidden; the last is for hidden symbols
    unpruned: Ints  # the sorted `edge_code`s that pruning has left; empty without pruning
    log_inside: Singles  # [X, L]
    posterior: Singles  # [X, L]
    ends: NDArray[np.int16]  # [n + 1, L, 2] the least and the greatest end of the items with each start
    starts: NDArray[np.int16]  # [n + 1, L, 2] and the reverse


class Candidates(NamedTuple):
    """Room for the edges of one item."""

    rule: Ints
    split: Ints
    log_value: Floats  # the rule's probability times its children's inside values

    @staticmethod
    def room(rules: Rules, words: int) -> Candidates:
        size = int(np.diff(rules.symbol_rules).max()) * words
        return Candidates(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size))


def cell_count(words: int) -> int:
    return words * (words + 1) // 2


def guide_of(parsed: ParsedBatch, index: int) -> Guide:
    grammar = parsed.engine.grammar
    batch = parsed.batch
    rules = grammar.derived(host_rules)
    n = len(batch.sentences[index])
    symbols = len(grammar.symbols)
    own = batch.leaf_sentence == index
    tag = take(grammar.rule_parent, batch.leaf_rule[own]).cpu()
    leaves = np.full((n, symbols), -np.inf)
    probability = batch.leaf_count[own].cpu() / take(grammar.host.derived(backbone).symbol_count, tag)
    leaves[batch.leaf_position[own].cpu().numpy(), tag.numpy()] = probability.log().numpy()
    none_yet = np.tile(np.array([n + 1, -1], np.int16), (n + 1, symbols, 1))
    guide = Guide(
        leaves,
        _scores(parsed, index),
        _unpruned(parsed, index),
        np.full((cell_count(n), symbols), -np.inf, np.float32),
        np.zeros((cell_count(n), symbols), np.float32),
        none_yet,
        none_yet.copy(),
    )
    _fill(rules, guide, Candidates.room(rules, n), int(batch.start_symbol[index]))
    return guide


def _scores(parsed: ParsedBatch, index: int) -> Singles:
    """[cells, labels + 1] what the potentials add to a node, or one row of zeros for all cells."""
    n = len(parsed.batch.sentences[index])
    tables = [table for each in parsed.potentials if (table := each.guide_scores(index, n)) is not None]
    if not tables:
        return np.zeros((1, len(parsed.engine.grammar.labels) + 1), np.float32)
    last, start = np.tril_indices(n)
    return np.sum([table[start, last + 1] for table in tables], 0)


def _unpruned(parsed: ParsedBatch, index: int) -> Ints:
    if not parsed.thresholds[index]:
        return np.empty(0, np.int64)
    forest = parsed.forest
    edges = forest.edges_of_sentence(index)
    own = slice(edges.start, edges.stop)
    item = forest.edge_item[own]
    left, right = forest.edge_children[:, own]
    start = take(forest.items.start, item)
    end = take(forest.items.end, item)
    split = take(forest.items.end, left.where(right >= 0, item))
    return edge_code.py_func(forest.edge_rule[own], start, split, end).unique().cpu().numpy()


@subroutine
def cell(start: int, end: int) -> int:
    """Spans are numbered by end, and then by start."""
    return ((end * (end - 1)) >> 1) + start


@subroutine
def edge_code(rule: int, start: int, split: int, end: int) -> int:
    return (((rule << POSITION_BITS | start) << POSITION_BITS | split) << POSITION_BITS) | end


@subroutine
def _score(rules: Rules, guide: Guide, here: int, symbol: int) -> float:
    return guide.scores[min(here, len(guide.scores) - 1), rules.symbol_label[symbol]]


@subroutine
def log_total(rules: Rules, guide: Guide, here: int, symbol: int) -> float:
    """The sum over an item's candidates."""
    return guide.log_inside[here, symbol] - _score(rules, guide, here, symbol)


@subroutine
def _is_pruned(codes: Ints, code: int) -> bool:
    low = 0
    high = len(codes)
    while high - low > 1:
        middle = (low + high) // 2
        if codes[middle] <= code:
            low = middle
        else:
            high = middle
    return high > 0 and codes[low] != code


@subroutine
def list_candidates(rules: Rules, guide: Guide, found: Candidates, start: int, end: int, symbol: int) -> int:
    """Put into `found` the item's edges whose children have values, by rule and split, and say how many they are."""
    count = np.uint64(0)
    inside = guide.log_inside
    ends = guide.ends[start]
    starts = guide.starts[end]
    for rule in range(np.uint64(rules.symbol_rules[symbol]), np.uint64(rules.symbol_rules[symbol + 1])):
        left = np.uint64(rules.left[rule])
        right = np.uint64(rules.right[rule])
        low = end
        high = end
        is_binary = rules.right[rule] >= 0
        if is_binary:
            low = max(ends[left, _LEAST], starts[right, _LEAST], start + 1)
            high = min(ends[left, _GREATEST], starts[right, _GREATEST], end - 1)
        for split in range(low, high + 1):
            if rules.left[rule] < 0:
                value = guide.leaves[start, symbol] if end == start + 1 else -np.inf
            else:
                value = rules.log_theta[rule] + inside[np.uint64(cell(start, split)), left]
                value += inside[np.uint64(cell(split, end)), right] if is_binary else 0.0
            # The next one overwrites this unless it counts, which is cheaper than a branch.
            found.rule[count] = rule
            found.split[count] = split
            found.log_value[count] = value
            is_pruned = _is_pruned(guide.unpruned, edge_code(np.int64(rule), start, split, end))
            count += np.uint64((value > -np.inf) & (not is_pruned))
    return int(np.int64(count))


@subroutine
def _log_sum(found: Candidates, count: int) -> float:
    top = -np.inf
    for each in range(count):
        top = max(top, found.log_value[each])
    total = 0.0
    for each in range(count):
        total += math.exp(found.log_value[each] - top)
    return top + math.log(total)


@subroutine
def _fill_inside(rules: Rules, guide: Guide, found: Candidates, start: int, end: int) -> None:
    """Of one span. Spans must come by rising end, and then by falling start."""
    here = cell(start, end)
    is_first_sweep = True
    grown = True
    # Most unary rules lead to an earlier symbol. Further sweeps only find the items that need the others.
    while grown:
        grown = False
        for symbol in range(guide.leaves.shape[1]):
            last_rule = rules.symbol_rules[symbol + 1] - 1  # which is unary if any is
            if guide.log_inside[here, symbol] > -np.inf or (not is_first_sweep and rules.right[last_rule] >= 0):
                continue
            count = list_candidates(rules, guide, found, start, end, symbol)
            score = _score(rules, guide, here, symbol)
            if not count or score == -np.inf:
                continue
            grown = True
            guide.log_inside[here, symbol] = _log_sum(found, count) + score
            guide.ends[start, symbol, _LEAST] = min(guide.ends[start, symbol, _LEAST], end)
            guide.ends[start, symbol, _GREATEST] = end
            guide.starts[end, symbol, _LEAST] = start
            guide.starts[end, symbol, _GREATEST] = max(guide.starts[end, symbol, _GREATEST], start)
        is_first_sweep = False


@subroutine
def _pass_down(rules: Rules, guide: Guide, found: Candidates, start: int, end: int, symbol: int) -> None:
    """Share an item's posterior among its children."""
    here = cell(start, end)
    posterior = guide.posterior[here, symbol]
    for each in range(list_candidates(rules, guide, found, start, end, symbol)):
        rule = found.rule[each]
        split = found.split[each]
        mass = posterior * math.exp(min(0.0, found.log_value[each] - log_total(rules, guide, here, symbol)))
        if rules.left[rule] >= 0:
            guide.posterior[cell(start, split), rules.left[rule]] += mass
        if rules.right[rule] >= 0:
            guide.posterior[cell(split, end), rules.right[rule]] += mass


@kernel
def _fill(rules: Rules, guide: Guide, found: Candidates, root: int) -> None:
    n, symbols = guide.leaves.shape
    for end in range(1, n + 1):
        for start in range(end - 1, -1, -1):
            _fill_inside(rules, guide, found, start, end)

    guide.posterior[cell(0, n), root] = guide.log_inside[cell(0, n), root] > -np.inf
    for end in range(n, 0, -1):
        for start in range(end):
            for symbol in range(symbols - 1, -1, -1):
                if guide.posterior[cell(start, end), symbol] > _NEGLIGIBLE:
                    _pass_down(rules, guide, found, start, end, symbol)
