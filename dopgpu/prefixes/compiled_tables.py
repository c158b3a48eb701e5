"""A `PrefixGrammar` as the compiled reader takes it, which visits only the parts of a row that are in use.

Such a part is a *group* of neighbouring nodes. Group r is the block of rule r, group R + A the sites of symbol A, and
the last group the spare nodes of the unary system. Nodes are numbered without a sign, which spares numba a check.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopgpu.grammar.grammar import Grammar
from dopgpu.prefixes.linear_system import LinearSystem
from dopgpu.prefixes.prefix_grammar import PrefixGrammar, prefix_grammar
from dopgpu.runtime.arrays import Bools, Floats, Ints

Nodes = NDArray[np.uint32]

SPREAD, SUM, SINGLES = range(3)

_LEAST_RUN = 8  # edges that are worth an operation of their own


class Operations(NamedTuple):
    """The E edges of a `LinearSystem` in Y operations, each of which can be skipped as a whole.

    A SPREAD has one source and neighbouring targets, a SUM has one target, and SINGLES are any others.
    """

    gate: Ints  # [Y] what must be open for the operation to matter
    opens: Ints  # [Y] the group that it writes to, in the unary system
    kind: Ints  # [Y]
    first_edge: Ints  # [Y + 1]
    source: Nodes  # [E]
    target: Nodes  # [E]
    weight: Floats  # [E]

    @staticmethod
    def of(system: LinearSystem, gate: Ints, opens: Ints) -> Operations:
        """`gate` and `opens` [E] are those of each edge."""
        source, target, weight = system.edges
        _, segment = np.unique(_paired(_paired(system.stage, gate), opens), return_inverse=True)
        # A site's edges to its states come in their order, so a spread is a run of the list as it is.
        spread = np.cumsum((np.diff([segment, source, target - np.arange(len(target))], prepend=-1) != 0).any(0))
        is_spread = np.bincount(spread)[spread] >= _LEAST_RUN
        _, sums, sizes = np.unique(_paired(segment, target + 1) * ~is_spread, return_inverse=True, return_counts=True)
        kind = np.select([is_spread, sizes[sums] >= _LEAST_RUN], [SPREAD, SUM], SINGLES)
        operation = _paired(_paired(segment, kind), np.choose(kind, [spread, sums, 0]))
        order = operation.argsort(kind="stable")
        first_edge = _run_starts(operation[order])
        leading = order[first_edge]
        return Operations(
            gate=gate[leading],
            opens=opens[leading],
            kind=kind[leading],
            first_edge=np.append(first_edge, len(order)),
            source=source[order].astype(np.uint32),
            target=target[order].astype(np.uint32),
            weight=weight[order],
        )


class Side(NamedTuple):
    """One side of `Links`."""

    site: Nodes
    child: Nodes
    alpha: Floats
    beta: Floats


class Tables(NamedTuple):
    left: Side
    right: Side
    gamma: Floats  # [N]
    group_start: Ints  # [R + L + 2]
    group_symbol: Ints  # [R + L + 1] L for the spare nodes
    rule_left: Ints  # [R] or -1
    rule_right: Ints  # [R] or -1
    rule_label: Ints  # [R] its parent's
    rule_runs: Ints  # [R + 1] each block's first *run*, which is its states of one variant
    run_start: Ints  # [runs + 1]
    run_site: Ints  # [runs]
    first_by_left: Ints  # [L + 1] each symbol's first entry in `rules_by_left`
    rules_by_left: Ints  # the rules that have children, sorted by the left one
    first_by_word: Ints  # [W + 1] each word's first entry in `states_by_word`
    states_by_word: Ints
    state_rule: Ints  # [N]
    # [L + 2] the gates of the prediction that are open for any word: the symbols that are not just tags, and L.
    # A tag's gate guards its own nodes and the rules that start with it. Gate L + 1 guards the words.
    always_open: Bools
    prediction: Operations
    unary: Operations  # whose gates are the groups that they read
    start_symbol: int
    start_site: int
    end_node: int


def compiled_tables(grammar: Grammar) -> Tables:
    """Call as `grammar.derived(compiled_tables)`."""
    prefixes = grammar.derived(prefix_grammar)
    host = grammar.host
    parent = host.rule_parent.numpy()
    left, right = host.rule_children.numpy()
    block_start = host.block_start.numpy()
    state_rule = host.state_rule.numpy()
    symbol_count = len(grammar.symbols)

    group_start = np.concatenate([block_start[:-1], prefixes.first_site, [prefixes.unary.size]])
    node_group = np.repeat(np.arange(len(group_start) - 1), np.diff(group_start))
    run_start = _run_starts(_paired(state_rule, prefixes.own_site))
    first_by_left, rules_by_left = _sorted_by(left, symbol_count)
    first_by_word, states_by_word = _sorted_by(host.word.numpy(), len(grammar.lexicon.words))
    always_open = np.arange(symbol_count + 2) == symbol_count
    always_open[parent[left >= 0]] = True
    gate = _prediction_gates(prefixes, np.where(left >= 0, left, parent)[state_rule], always_open)
    sides = (
        Side(site.astype(np.uint32), child.astype(np.uint32), alpha.copy(), beta.copy())
        for site, child, alpha, beta in zip(*prefixes.links, strict=True)
    )
    return Tables(
        left=next(sides),
        right=next(sides),
        gamma=prefixes.gamma,
        group_start=group_start,
        group_symbol=np.append(parent, np.arange(symbol_count + 1)),
        rule_left=left.copy(),
        rule_right=right.copy(),
        rule_label=host.symbol_label.numpy()[parent],
        rule_runs=run_start.searchsorted(block_start),
        run_start=np.append(run_start, len(state_rule)),
        run_site=prefixes.own_site[run_start],
        first_by_left=first_by_left,
        rules_by_left=rules_by_left,
        first_by_word=first_by_word,
        states_by_word=states_by_word,
        state_rule=state_rule,
        always_open=always_open,
        prediction=Operations.of(prefixes.prediction, gate, np.zeros_like(gate)),
        unary=Operations.of(
            prefixes.unary, node_group[prefixes.unary.edges.source], node_group[prefixes.unary.edges.target]
        ),
        start_symbol=grammar.start,
        start_site=prefixes.start_site,
        end_node=prefixes.end_node,
    )


def _prediction_gates(prefixes: PrefixGrammar, first_symbol: Ints, always_open: Bools) -> Ints:
    """[E] `first_symbol` [N] is each state's left child, or a lexical state's own symbol."""
    symbol_count = len(prefixes.first_site) - 1
    gate = np.full(prefixes.prediction.size, symbol_count)
    gate[: len(first_symbol)] = first_symbol
    gate[len(first_symbol) : prefixes.first_word] = np.repeat(np.arange(symbol_count), np.diff(prefixes.first_site))
    gate[always_open[gate]] = symbol_count
    gate[prefixes.first_word : prefixes.end_node] = symbol_count + 1
    return gate[prefixes.prediction.edges.target]


def _paired(first: Ints, second: Ints) -> Ints:
    """Numbers that sort as the pairs do."""
    return first * (second.max(initial=0) + 1) + second


def _run_starts(keys: Ints) -> Ints:
    return np.flatnonzero(np.diff(keys, prepend=-1))


def _sorted_by(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """[size + 1] where each key starts among the places of `keys` in their order, and those places; -1 is left out."""
    order = np.argsort(keys, kind="stable")[np.count_nonzero(keys < 0) :]
    return keys[order].searchsorted(np.arange(size + 1)), order
