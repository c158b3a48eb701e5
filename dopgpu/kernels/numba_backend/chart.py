"""A chart of scaled linear values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels import torch_backend
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Chart, Trace, divergence
from dopgpu.kernels.numba_backend.inside import WEIGHT_BITS, ZERO, Scales, fill, span_order
from dopgpu.kernels.numba_backend.layout import Graph, Tokens, Values, room, weights
from dopgpu.kernels.numba_backend.operands import operands
from dopgpu.kernels.numba_backend.outside import Slopes, reverse
from dopgpu.kernels.numba_backend.sample import by_span
from dopgpu.kernels.numba_backend.sample.by_walker import in_preorder, walk
from dopgpu.kernels.numba_backend.sample.routes import Routes
from dopgpu.kernels.randomness import Longs
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.runtime.host_memory import recycled, recycled_zeros
from dopgpu.runtime.threads import over_ranges

_WALKERS_FOR_A_THREAD = 4000
_LEAST_BY_SPAN = 4000


@dataclass(frozen=True, eq=False)
class ScaledChart(LeanPickle):
    forest: Forest
    graph: Graph
    values: Values
    scale: Ints  # [I]

    walker_bytes = 16

    def _logs(self, stored: Floats, scale: Ints) -> Tensor:
        with np.errstate(divide="ignore"):
            return torch.from_numpy(np.log(stored) + scale * math.log(2))

    def log_roots(self) -> Tensor:
        roots = self.forest.roots.numpy()
        return self._logs(self.values.sites[self.graph.item_sites[roots]], self.scale[roots])

    def log_values(self) -> tuple[Tensor, Tensor]:
        states, sites = np.diff(self.graph.node_states[self.graph.item_nodes]), np.diff(self.graph.item_sites)
        return (
            self._logs(self.values.states, np.repeat(self.scale, states)),
            self._logs(self.values.sites, np.repeat(self.scale, sites)),
        )

    def edge_posteriors(self) -> Tensor:
        forest, graph, values = self.forest, self.graph, self.values
        slopes = Slopes(
            recycled_zeros(forest.state_count),
            np.zeros(forest.site_count),
            np.zeros(forest.site_count),
            np.zeros(forest.site_count),
            np.zeros(len(self.scale), np.int64),
            np.zeros(len(graph.edge_left)),
        )
        roots = forest.roots.numpy()
        roots = roots[values.sites[graph.item_sites[roots]] > 0]
        np.add.at(slopes.new_sites, graph.item_sites[roots], 1 / values.sites[graph.item_sites[roots]])
        slopes.waiting[roots] = 1
        table = forest.grammar.derived(weights)
        over_ranges(lambda a, b: reverse(table, graph, values, slopes, room(forest.grammar), a, b), len(forest.batch))
        return torch.from_numpy(slopes.edges)

    @cached_property
    def _routes(self) -> Routes:
        return Routes.of(self.graph, whole=False)

    def _walk(self, items: Ints, streams: Longs, *, record: bool) -> tuple[Longs, NDArray]:
        routes = Routes.of(self.graph, whole=True) if record else self._routes
        longest = self.forest.batch.longest
        rows = 4 * longest * len(items) if record else 0  # long unary chains need more, and then a second walk
        return walk(self.forest.grammar, self.graph, self.values, routes, longest, items, streams, rows)

    def _draw(self, items: Ints, streams: Longs) -> Longs:
        grammar, bounds = self.forest.grammar, [0, *((items[1:] != items[:-1]).nonzero()[0] + 1).tolist(), len(items)]
        if len(items) < _LEAST_BY_SPAN * (len(bounds) - 1) or grammar.is_latent:
            return self._walk(items, streams, record=False)[0]
        keys = np.empty(len(items), np.uint64)
        for first, last in pairwise(bounds):
            sentence = int(self.forest.items.sentence[items[first]])
            if by_span.pays_off(self.graph, sentence, last - first):
                chart = (grammar, self.graph, self.values, self._routes)
                where = (sentence, len(self.forest.batch.sentences[sentence]), items[first])
                keys[first:last] = by_span.tree_keys(*chart, *where, streams[first:last])
            else:
                keys[first:last] = self._walk(items[first:last], streams[first:last], record=False)[0]
        return keys

    def draw(self, items: Tensor, streams: Tensor) -> Tensor:
        roots, words = items.contiguous().numpy(), streams.contiguous().numpy().view(np.uint64)
        parts = over_ranges(lambda a, b: self._draw(roots[a:b], words[a:b]), len(roots), _WALKERS_FOR_A_THREAD)
        return torch.from_numpy(np.concatenate(parts).view(np.int64))

    def trace(self, items: Tensor, streams: Tensor) -> Trace:
        _, visits = self._walk(items.contiguous().numpy(), streams.contiguous().numpy().view(np.uint64), record=True)
        integers, *others = in_preorder(visits, len(items), self.forest.batch.longest)
        return Trace(*map(torch.from_numpy, (*integers, *others)))

    def proposal(self, grammar: Grammar) -> ScaledChart:
        stored = self.values
        values = Values(np.sign(stored.states), np.sign(stored.sites), stored.table, np.sign(stored.factors))
        forest = self.forest.replace(grammar=grammar, edge_log_weight=None)
        return ScaledChart(forest, self.graph, values, np.zeros_like(self.scale))


def _fits_float64(grammar: Grammar) -> bool:
    """Whether the weights are near enough to 1. DOP1's are not once a training tree has some 200 words."""
    logs = (grammar.log_alpha, grammar.log_beta, grammar.log_gamma)
    return all(t.nan_to_num(neginf=0.0).abs().max() <= WEIGHT_BITS * math.log(2) for t in logs)


def inside(forest: Forest) -> Chart:
    if not forest.grammar.derived(_fits_float64):
        return torch_backend.inside(forest)
    graph = Graph.of(forest)
    items, edges = len(graph.item_span), len(graph.edge_left)
    values = Values(
        recycled(forest.state_count),
        np.zeros(forest.site_count),
        recycled(forest.table_size, np.int32),
        recycled(2 * edges).reshape(-1, 2),
    )
    exponent, mantissa = np.empty(0, np.int64), np.empty(0)
    if forest.edge_log_weight is not None:
        bits = forest.edge_log_weight.numpy() / math.log(2)
        exponent = np.floor(np.maximum(bits, ZERO)).astype(np.int64)
        mantissa = np.exp2(bits - exponent)
    (scale, size, changed_at), top = np.zeros((3, items), np.int64), np.zeros(items + 1, np.int64)
    computed_at = np.zeros(len(graph.node_rule), np.int64)
    scales = Scales(scale, size, top, np.empty(items), changed_at, computed_at, exponent, mantissa)
    table, tokens = forest.grammar.derived(weights), Tokens.of(forest)
    spans, first_span = span_order(graph)
    plan = operands(forest, graph, spans)

    def run(first: int, last: int) -> bool:
        own = (recycled(plan.size), room(forest.grammar), spans[first_span[first] : first_span[last]])
        return fill(table, tokens, graph, values, scales, plan, *own)

    if not all(over_ranges(run, len(forest.batch))):
        raise divergence()
    return ScaledChart(forest, graph, values, scale)
