"""A chart of scaled linear values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels import torch_backend
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Chart, Counts, Trace, divergence
from dopgpu.kernels.numba_backend.inside import WEIGHT_BITS, ZERO, fill, log_items
from dopgpu.kernels.numba_backend.layout import Graph, Tokens, Values, weights
from dopgpu.kernels.numba_backend.operands import operands
from dopgpu.kernels.numba_backend.outside import IN_DOUBT, WAITING, Adjoints, WeightCounts, reverse
from dopgpu.kernels.numba_backend.sample import by_span
from dopgpu.kernels.numba_backend.sample.by_sample import keys_of, traces
from dopgpu.kernels.numba_backend.sample.routes import Routes
from dopgpu.kernels.randomness import Longs
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.runtime.host_memory import recycled
from dopgpu.runtime.lanes import LANES
from dopgpu.runtime.threads import over_ranges, thread_count

_SAMPLES_FOR_A_THREAD = 4000
LEAST_BY_SPAN = 4000


@dataclass(frozen=True, eq=False)
class ScaledChart(LeanPickle):
    forest: Forest
    graph: Graph
    values: Values
    scale: Ints  # [I]

    sample_bytes = 16

    def log_roots(self) -> Tensor:
        roots = self.forest.roots.contiguous().numpy()
        return torch.from_numpy(log_items(self.values.sites, self.graph.item_sites, self.scale, roots))

    def log_values(self) -> tuple[Tensor, Tensor]:
        states = np.diff(self.graph.bundle_states[self.graph.item_bundles])
        sites = np.diff(self.graph.item_sites)
        with np.errstate(divide="ignore"):
            return (
                torch.from_numpy(np.log(self.values.states) + np.repeat(self.scale, states) * math.log(2)),
                torch.from_numpy(np.log(self.values.sites) + np.repeat(self.scale, sites) * math.log(2)),
            )

    def linear_values(self) -> tuple[Floats, Floats, Floats]:
        return self.values.states, self.values.sites, self.scale.astype(np.float64) * math.log(2)

    def edge_posteriors(self) -> Tensor:
        return self._outside(torch.ones_like(self.forest.roots), by_state=False, edges_only=True).edges

    def expected_counts(self, root_weight: Tensor, *, by_state: bool) -> Counts:
        return self._outside(root_weight, by_state=by_state, edges_only=False)

    def _outside(self, root_weight: Tensor, *, by_state: bool, edges_only: bool) -> Counts:
        forest = self.forest
        graph = self.graph
        values = self.values
        adjoints = Adjoints(
            states=np.empty(0),
            first_state=0,
            sites=np.zeros(forest.site_count),
            new_sites=np.zeros(forest.site_count),
            taken_sites=np.zeros(forest.site_count),
            waiting=np.zeros(len(self.scale), np.int64),
            edges=np.zeros(len(graph.edge_left)),
            sure_edge=np.full(len(self.scale) + 1, IN_DOUBT),
        )
        has_derivation = values.sites[graph.item_sites[forest.roots.numpy()]] > 0
        roots = forest.roots.numpy()[has_derivation]
        root_sites = graph.item_sites[roots]
        np.add.at(adjoints.new_sites, root_sites, root_weight.numpy()[has_derivation] / values.sites[root_sites])
        adjoints.waiting[roots] = WAITING
        table = forest.grammar.derived(weights)
        states = forest.grammar.state_count if by_state else 0
        spare = LANES if by_state else 0
        most_states = np.diff(graph.bundle_states[graph.item_bundles[graph.sentence_items]]).max(initial=0)

        def count(first: int, last: int) -> WeightCounts:
            own = adjoints._replace(states=recycled(most_states))
            counts = WeightCounts(*(np.zeros(sides * states + spare) for sides in (2, 2, 1)))
            reverse(table, graph, values, own, counts, edges_only, first, last)
            return counts

        # Counts by state are as large as the grammar, so a thread takes one range of sentences and not several.
        least = max(1, len(forest.batch) // thread_count()) if by_state else 1
        alpha, beta, gamma = (
            reduce(np.add, parts) for parts in zip(*over_ranges(count, len(forest.batch), least), strict=True)
        )
        by_weight = (alpha[: 2 * states].reshape(2, states), beta[: 2 * states].reshape(2, states), gamma[:states])
        return Counts(*map(torch.from_numpy, (adjoints.edges, *by_weight, adjoints.sites * values.sites)))

    @cached_property
    def _routes(self) -> Routes:
        return Routes.of(self.graph, whole=False)

    def _draw(self, items: Ints, streams: Longs) -> Longs:
        grammar = self.forest.grammar
        changes = np.flatnonzero(items[1:] != items[:-1]) + 1
        bounds = [0, *changes.tolist(), len(items)]  # of the samples of each root
        chart = (grammar, self.graph, self.values, self._routes)
        if len(items) < LEAST_BY_SPAN * (len(bounds) - 1) or grammar.is_latent:
            return keys_of(*chart, items, streams)
        keys = np.empty(len(items), np.uint64)
        for first, last in pairwise(bounds):
            sentence = int(self.forest.items.sentence[items[first]])
            if by_span.pays_off(self.graph, sentence, last - first):
                where = (sentence, len(self.forest.batch.sentences[sentence]), items[first])
                keys[first:last] = by_span.tree_keys(*chart, *where, streams[first:last])
            else:
                keys[first:last] = keys_of(*chart, items[first:last], streams[first:last])
        return keys

    def draw(self, items: Tensor, streams: Tensor) -> Tensor:
        roots = items.contiguous().numpy()
        words = streams.contiguous().numpy().view(np.uint64)
        parts = over_ranges(lambda a, b: self._draw(roots[a:b], words[a:b]), len(roots), _SAMPLES_FOR_A_THREAD)
        return torch.from_numpy(np.concatenate(parts).view(np.int64))

    def trace(self, items: Tensor, streams: Tensor) -> Trace:
        roots = items.contiguous().numpy()
        words = streams.contiguous().numpy().view(np.uint64)
        integers, *others = traces(self.forest.grammar, self.graph, self.values, roots, words)
        return Trace(*map(torch.from_numpy, (*integers, *others)))

    def proposal(self, grammar: Grammar) -> ScaledChart:
        stored = self.values
        values = Values(np.sign(stored.states), np.sign(stored.sites), stored.table, np.sign(stored.factors))
        forest = self.forest.replace(grammar=grammar, edge_log_weight=None)
        return ScaledChart(forest, self.graph, values, np.zeros_like(self.scale))


def fits_float64(grammar: Grammar) -> bool:
    """Whether the weights are near enough to 1. DOP1's are not once a training tree has some 200 words."""
    logs = (grammar.log_alpha, grammar.log_beta, grammar.log_gamma)
    return all(t.nan_to_num(neginf=0.0).abs().max() <= WEIGHT_BITS * math.log(2) for t in logs)


def _split_weights(edge_log_weight: Tensor | None) -> tuple[Ints, Floats]:
    """The edges' weights as base-2 exponents and mantissas [E], or both empty if there are none."""
    if edge_log_weight is None:
        return np.empty(0, np.int64), np.empty(0)
    bits = edge_log_weight.numpy() / math.log(2)
    exponent = np.floor(np.maximum(bits, ZERO)).astype(np.int64)
    return exponent, np.exp2(bits - exponent)


def inside(forest: Forest) -> Chart:
    grammar = forest.grammar
    if not grammar.derived(fits_float64):
        return torch_backend.inside(forest)
    table = grammar.derived(weights)
    graph = Graph.of(forest)
    tokens = Tokens.of(grammar, forest.batch)
    values = Values(
        states=recycled(graph.bundle_states[-1]),
        sites=np.zeros(graph.item_sites[-1]),
        table=recycled(graph.item_rules[-1], np.int32),
        factors=recycled(2 * len(graph.edge_left)).reshape(-1, 2),
    )
    scale = np.zeros(len(graph.item_span), np.int64)
    edge_weights = _split_weights(forest.edge_log_weight)
    plan = operands(grammar, graph)

    def converges(first: int, last: int) -> bool:
        return fill(table, tokens, graph, values, scale, edge_weights, plan, recycled(plan.size), first, last)

    if not all(over_ranges(converges, len(forest.batch))):
        raise divergence()
    return ScaledChart(forest, graph, values, scale)
