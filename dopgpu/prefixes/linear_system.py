"""Summing over all paths of a sparse graph with cycles, by a fixed list of additions.

Left recursion and unary cycles both ask for the x with `x = seeds + A @ x`. A few *hubs* cut all the graph's cycles.
Their values come from a small closure that is computed once, and every other node then follows from earlier ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from dopgpu.grammar.unary_closure import sum_of_powers
from dopgpu.runtime.arrays import Bools, Floats, Ints

_FIRST_HUBS = 256  # which cut a treebank's cycles at once


class Edges(NamedTuple):
    source: Ints  # [E]
    target: Ints  # [E]
    weight: Floats  # [E]

    @staticmethod
    def joined(*parts: Edges) -> Edges:
        """Without those of weight 0."""
        edges = Edges(*map(np.concatenate, zip(*parts, strict=True)))
        return edges.where(edges.weight > 0)

    def where(self, chosen: Bools | Ints) -> Edges:
        return Edges(self.source[chosen], self.target[chosen], self.weight[chosen])

    def reversed(self) -> Edges:
        return Edges(self.target, self.source, self.weight)

    def matrix(self, size: int) -> Any:
        """Sparse, by target and source."""
        return scipy.sparse.csr_matrix((self.weight, (self.target, self.source)), (size, size))


class LinearSystem(NamedTuple):
    """`x[target] += weight * x[source]`, stage by stage, turns the seeds into the solution.

    No stage reads what it writes. Beyond the graph's nodes, x has a spare one for each hub, which starts at 0.
    """

    edges: Edges
    stage: Ints  # [E] ascending
    size: int  # of x

    @staticmethod
    def of(edges: Edges, is_site: Bools, is_seeded: Bools) -> LinearSystem:
        """Every cycle passes a node that `is_site` [X]. Seeds are 0 wherever not `is_seeded` [X]."""
        size = len(is_site)
        is_hub = _cutting_nodes(edges, is_site)
        hubs = np.flatnonzero(is_hub)
        spares = size + np.arange(len(hubs))
        acyclic = edges.where(~is_hub[edges.target])
        arrivals = _paths_to_hubs(edges.matrix(size)[hubs], acyclic.matrix(size))
        returns = scipy.sparse.coo_matrix(sum_of_powers(arrivals[:, hubs]))
        arrivals = arrivals.tocoo()
        seeds = Edges(arrivals.col, hubs[arrivals.row], arrivals.data)
        for_hubs = [
            seeds.where((is_seeded & ~is_hub)[seeds.source]),
            Edges(hubs[returns.col], spares[returns.row], returns.data),
            Edges(spares, hubs, np.ones(len(hubs))),
        ]
        stages = [np.full(len(part.source), number) for number, part in enumerate(for_hubs)]
        depth = _depths(acyclic, size)
        # All edges from a site go at once, and so do the others into a node. Both then make long runs.
        later = np.where(is_site[acyclic.source], depth[acyclic.source] + 1, depth[acyclic.target])
        order = later.argsort(kind="stable")
        stage = np.concatenate([*stages, len(for_hubs) + later[order]])
        ordered = Edges(*map(np.concatenate, zip(*for_hubs, acyclic.where(order), strict=True)))
        return LinearSystem(ordered, stage, size + len(hubs))


def _cutting_nodes(edges: Edges, is_site: Bools) -> Bools:
    """[X] sites without which the graph has no cycle. The busiest are taken first."""
    size = len(is_site)
    is_hub = np.zeros(size, bool)
    count = _FIRST_HUBS
    while True:
        _, component = scipy.sparse.csgraph.connected_components(edges.matrix(size), connection="strong")
        edges = edges.where(component[edges.source] == component[edges.target])
        if not len(edges.source):
            return is_hub
        traffic = np.bincount(edges.source, minlength=size) * np.bincount(edges.target, minlength=size)
        on_cycles = np.flatnonzero(traffic * is_site)
        is_hub[on_cycles[np.argsort(-traffic[on_cycles], kind="stable")[:count]]] = True
        edges = edges.where(~is_hub[edges.target])
        count *= 2


def _paths_to_hubs(last_step: Any, step: Any) -> Any:
    """[hubs, X] the weight of the paths from each node to each hub that pass no hub on the way."""
    total = last_step
    paths = last_step
    while (paths := paths @ step).nnz:
        total = total + paths
    return total


def _depths(acyclic: Edges, size: int) -> Ints:
    """[X] the length of the longest path to each node."""
    depth = np.zeros(size, np.int64)
    source, target, _ = acyclic
    length = 0
    while len(target):
        length += 1
        depth[target] = length
        goes_on = depth[source] == length
        source = source[goes_on]
        target = target[goes_on]
    return depth
