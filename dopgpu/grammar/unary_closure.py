"""The unary closure: for each two symbols that a chain of unary rules joins, the summed weight of those chains.

It is kept as a list of such pairs. Most grammars have a few for each unary rule, but one chain or cycle through K
symbols joins about K * K. So the pairs are counted before a parse makes them.
"""

from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import scipy

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.runtime.arrays import Bools, Floats, Ints

_FEW_SYMBOLS = 512  # up to which a dense matrix is quicker than importing sparse ones, and is never refused
_BYTES_PER_PAIR = 128  # while the closure is made, or in a back end's copies of it
_SQUARINGS = 24  # which sum the chains of up to 2**24 rules
_TINY = 1e-150  # its square is still a float64


class Closure(NamedTuple):
    """C pairs of symbols, sorted by bottom and then by top."""

    top: Ints  # [C]
    bottom: Ints  # [C]
    weight: Floats  # [C] above 0, however long the chain


class _UnaryGraph(NamedTuple):
    """The U unary rules, as edges between the K symbols that they mention."""

    symbols: Ints  # [K]
    rules: Ints  # [U]
    parent: Ints  # [U] among the K
    child: Ints  # [U]

    @staticmethod
    def of(grammar: Grammar) -> "_UnaryGraph":
        host = grammar.host_structure
        rules = np.flatnonzero(host.rule_arity.numpy() == 1)
        ends = np.stack([host.rule_parent.numpy()[rules], host.rule_children[0].numpy()[rules]])
        symbols, numbers = np.unique(ends, return_inverse=True)
        parent, child = numbers.reshape(2, -1)
        return _UnaryGraph(symbols, rules, parent, child)

    def sparse(self, weight: Floats) -> Any:
        size = len(self.symbols)
        return scipy.sparse.csr_matrix((weight, (self.parent, self.child)), (size, size))

    def components(self) -> Ints:
        """[K] the same number for symbols that lead to each other."""
        edges = self.sparse(np.ones(len(self.rules)))
        return scipy.sparse.csgraph.connected_components(edges, connection="strong")[1].astype(np.int64)


def unary_closure(grammar: Grammar, rule_weight: Floats) -> Closure:
    """Under the weights [R] of the grammar's rules."""
    graph = _UnaryGraph.of(grammar)
    size = len(graph.symbols)
    weight = rule_weight[graph.rules].clip(min=_TINY)
    if size > _FEW_SYMBOLS:
        step = graph.sparse(weight)
    else:
        step = np.zeros((size, size))
        step[graph.parent, graph.child] = weight
    sums = sum_of_powers(step)
    if isinstance(sums, np.ndarray):
        bottom, top = sums.T.nonzero()
        return Closure(graph.symbols[top], graph.symbols[bottom], sums[top, bottom])
    pairs = sums.tocsc().tocoo()
    return Closure(graph.symbols[pairs.row], graph.symbols[pairs.col], pairs.data)


def _entries(matrix: Any) -> Floats:
    """Of a dense or a sparse matrix, to be changed in place."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def _without_underflow(matrix: Any) -> Any:
    entries = _entries(matrix)
    np.maximum(entries, _TINY, out=entries, where=entries > 0)
    return matrix


def sum_of_powers(step: Any) -> Any:
    """step + step**2 + ..., by squaring: unlike an inverse, this leaves exact zeros where there is no chain."""
    total = step
    power = step
    for _ in range(_SQUARINGS):
        if not isinstance(power, np.ndarray) and 4 * power.nnz > power.shape[0] ** 2:  # too full to be quick
            total = total.toarray()
            power = power.toarray()
        pair_count = np.count_nonzero(_entries(total))
        total = _without_underflow(total + power @ total)
        power = _without_underflow(power @ power)
        if np.count_nonzero(_entries(total)) == pair_count and _entries(power).max(initial=0) <= _TINY:
            break
    return total


def rules_on_cycles(grammar: Grammar) -> Bools:
    """[R] whether a rule is unary, and its child can lead back to its parent."""
    graph = _UnaryGraph.of(grammar)
    component = graph.components()
    on_cycle = np.zeros(len(grammar.rule_parent), bool)
    on_cycle[graph.rules] = component[graph.parent] == component[graph.child]
    return on_cycle


def check_closure_fits(grammar: Grammar, memory: int) -> None:
    most = max(memory // _BYTES_PER_PAIR, _FEW_SYMBOLS**2)
    if len(grammar.symbols) ** 2 > most and grammar.shared(_HasMorePairs(most)):
        raise DopError(
            f"the grammar does not fit in the memory budget of {memory / 2**20:,.0f} MiB: its chains of unary rules "
            f"join more than {most:,} pairs of symbols; raise the budget, or shorten the chains"
        )


@dataclass(frozen=True)
class _HasMorePairs:
    """Whether the closure has over `most` pairs. Counting stops there, and so takes less memory than they would."""

    most: int

    def __call__(self, grammar: Grammar) -> bool:
        graph = _UnaryGraph.of(grammar)
        if len(graph.symbols) ** 2 <= self.most:
            return False
        component = graph.components()
        sizes = np.bincount(component)
        children: list[set[int]] = [set() for _ in sizes]  # a cycle is a child of itself
        for parent, child in zip(component[graph.parent].tolist(), component[graph.child].tolist(), strict=True):
            children[parent].add(child)
        others = {parent: own - {parent} for parent, own in enumerate(children)}
        reached: dict[int, Ints] = {}  # the components below each
        pair_count = 0
        for parent in TopologicalSorter(others).static_order():
            direct = np.fromiter(children[parent], np.int64)
            reached[parent] = np.unique(np.concatenate([direct, *(reached[child] for child in others[parent])]))
            pair_count += int(sizes[parent] * sizes[reached[parent]].sum())
            if pair_count > self.most:
                return True
        return False
