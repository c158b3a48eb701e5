"""What follows from the weights of a grammar that has no treebank: its expected counts, and its unary cycles.

Both are questions about one graph. Its vertices are the N states and then the V variants of all symbols; a variant
leads to its states with weight gamma, and a state to its children with weights alpha and beta.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from dopgpu.grammar.assemble import States
from dopgpu.runtime.arrays import Floats, Ints

_STEPS = 400  # down from the root; a grammar whose expected size is infinite gets the counts of these
_STRAY_COUNT = 1e-6  # shared among all variants, so that those that the start never reaches have counts too
_LEAST_SHARE = 1e-9  # of its symbol's count, for each state
_MARGIN = 1e-9  # by which a spectral radius must stay below 1, as weights are rounded


class BranchingProcess:
    def __init__(self, states: States) -> None:
        self.states = states
        self.size = len(states.symbol)
        variant = np.zeros_like(states.symbol) if states.variant is None else states.variant
        child_variant = np.zeros_like(states.child) if states.child_variant is None else states.child_variant
        variants = np.ones(len(states.symbols) + 1, np.int64)
        np.maximum.at(variants, states.symbol, variant + 1)
        np.maximum.at(variants, states.child_symbol, child_variant + 1)
        self.first_variant = self.size + variants.cumsum() - variants  # [L + 1]
        self.vertex_count = int(self.first_variant[-1])
        self.own = self.first_variant[states.symbol] + variant  # [N]
        self.sites = self.first_variant[states.child_symbol] + child_variant  # [2, N]
        self.gamma = np.exp(states.log_gamma)
        self.totals = np.bincount(self.own, self.gamma, self.vertex_count)

    def _matrix(self, gamma: Floats, chosen: np.ndarray) -> Any:
        """The weights of the graph, with only the `chosen` [N] states."""
        states = self.states
        here = np.arange(self.size)
        source = np.stack([self.own, here, here, here, here])
        target = np.vstack([here, self.sites, states.child])
        weight = np.vstack([gamma, np.exp(states.log_alpha) * (states.child_symbol >= 0), np.exp(states.log_beta)])
        kept = (weight > 0) & (target >= 0) & chosen
        return sparse.csr_matrix((weight[kept], (source[kept], target[kept])), (self.vertex_count, self.vertex_count))

    def imbalance(self, counts: Floats) -> float:
        """How far a nonterminal's weights are from summing to 1, on average over states that have these `counts`."""
        roots = self.gamma > 0
        return float(np.average(np.abs(self.totals[self.own[roots]] - 1), weights=counts[roots]))

    def expected_counts(self, start: int) -> Floats:
        """[N] how often a derivation from the symbol `start` uses each state, if weights are normalised locally."""
        totals = np.where(self.totals > 0, self.totals, 1)
        step = self._matrix(self.gamma / totals[self.own], np.ones(self.size, bool)).T.tocsr()
        arriving = np.zeros(self.vertex_count)
        arriving[self.size :] = _STRAY_COUNT / (self.vertex_count - self.size)
        arriving[self.first_variant[start]] = 1
        counts = arriving.copy()
        for _ in range(_STEPS):
            arriving = step @ arriving
            counts += arriving
            if not 1e-7 < arriving.sum() < 1e6:
                break
        counts = counts[: self.size]
        symbol = self.states.symbol
        return np.maximum(counts, np.maximum(_LEAST_SHARE * np.bincount(symbol, counts)[symbol], 1e-30))

    def divergent_cycle(self) -> Ints | None:
        """The states along one cycle in a system of unary rules whose spectral radius is 1 or more, if there is any."""
        left, right = self.states.child_symbol
        matrix = self._matrix(self.gamma, (left >= 0) & (right < 0))
        _, component = csgraph.connected_components(matrix, connection="strong")
        on_cycles = np.flatnonzero(np.bincount(component)[component] > 1)
        if not len(on_cycles):
            return None
        # Halving finds the first component that diverges. One test for each would take quadratic time.
        members = on_cycles[np.argsort(component[on_cycles], kind="stable")]
        suspects = np.split(members, np.flatnonzero(np.diff(component[members])) + 1)
        edges = matrix.tocoo()
        within = component[edges.row] == component[edges.col]
        matrix = sparse.csr_matrix((edges.data[within], (edges.row[within], edges.col[within])), matrix.shape)

        def block(components: list[Ints]) -> Any:
            vertices = np.concatenate(components)
            return matrix[vertices][:, vertices]

        if _converges(block(suspects)):
            return None
        while len(suspects) > 1:
            half = len(suspects) // 2
            suspects = suspects[half:] if _converges(block(suspects[:half])) else suspects[:half]
        cycle = suspects[0][_heavy_cycle(block(suspects))]
        return cycle[cycle < self.size]


def _converges(block: Any) -> bool:
    """The powers of a non-negative M have a sum exactly if (I - M) x = 1 has a positive solution."""
    size = block.shape[0]
    try:
        solution = linalg.splu((sparse.identity(size) - block * (1 + _MARGIN)).tocsc()).solve(np.ones(size))
    except RuntimeError:  # singular
        return False
    return bool((solution > 0).all())


def _heavy_cycle(block: Any) -> list[int]:
    """The cycle that one ends in by always taking the heaviest edge, as weighted by the dominant eigenvector."""
    eigenvector = np.ones(block.shape[0])
    for _ in range(100):
        eigenvector += block @ eigenvector
        eigenvector = np.maximum(eigenvector / eigenvector.max(), 1e-300)
    following = np.asarray(block.multiply(eigenvector).tocsr().argmax(1)).ravel().tolist()
    visited: dict[int, int] = {}
    vertex = block.shape[0] - 1
    while vertex not in visited:
        visited[vertex] = len(visited)
        vertex = following[vertex]
    return list(visited)[visited[vertex] :]
