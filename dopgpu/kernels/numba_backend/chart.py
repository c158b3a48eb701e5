"""A chart of scaled linear values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels import torch_backend
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.interface import Chart, Trace, divergence
from dopgpu.kernels.numba_backend.inside import WEIGHT_BITS, ZERO, Scales, fill
from dopgpu.kernels.numba_backend.outside import Slopes, reverse
from dopgpu.kernels.numba_backend.sample import Keys, Longs, walk
from dopgpu.kernels.numba_backend.tables import Floats, Graph, Ints, Tokens, Values, weights
from dopgpu.kernels.threads import over_ranges

_WALKERS_FOR_A_THREAD = 4000


@dataclass(frozen=True, eq=False)
class ScaledChart:
    forest: Forest
    graph: Graph
    values: Values
    scale: Ints  # [I]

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
            *(np.zeros(size) for size in (forest.state_count, *[forest.site_count] * 3)),
            np.zeros(len(self.scale), np.int64),
            np.zeros(len(graph.edge_left)),
        )
        roots = forest.roots.numpy()
        roots = roots[values.sites[graph.item_sites[roots]] > 0]
        np.add.at(slopes.new_sites, graph.item_sites[roots], 1 / values.sites[graph.item_sites[roots]])
        slopes.waiting[roots] = 1
        table = forest.grammar.derived(weights)
        over_ranges(lambda first, last: reverse(table, graph, values, slopes, first, last), len(forest.batch))
        return torch.from_numpy(slopes.edges)

    @cached_property
    def _keys(self) -> Keys:
        return Keys(self.forest.item_key.numpy().view(np.uint64), self.forest.edge_key.numpy().view(np.uint64))

    def _walk(self, items: Tensor, streams: Tensor, *, whole: bool, record: bool) -> list[tuple[Longs, Floats]]:
        chart = (self.forest.grammar, self.graph, self.values, self._keys, self.forest.batch.longest)
        all_items, all_streams = items.contiguous().numpy(), streams.contiguous().numpy().view(np.uint64)

        def run(first: int, last: int) -> tuple[Longs, Floats]:
            keys, trace = walk(*chart, all_items[first:last], all_streams[first:last], whole=whole, record=record)
            trace[:, 0] += first
            return keys, trace

        return over_ranges(run, len(items), _WALKERS_FOR_A_THREAD)

    def draw(self, items: Tensor, streams: Tensor, *, whole: bool = False) -> Tensor:
        """Unless `whole`, a walker does not enter an item with just one tree: its choices there change no key."""
        parts = self._walk(items, streams, whole=whole, record=False)
        return torch.from_numpy(np.concatenate([keys for keys, _ in parts]).view(np.int64))

    def trace(self, items: Tensor, streams: Tensor) -> Trace:
        rows = np.concatenate([trace for _, trace in self._walk(items, streams, whole=True, record=True)])
        kinds = (*[np.int64] * 4, np.bool_, np.float64)
        return Trace(*(torch.from_numpy(column.astype(kind)) for column, kind in zip(rows.T, kinds, strict=True)))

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
        np.empty(forest.state_count),
        np.zeros(forest.site_count),
        np.empty(forest.table_size, np.int32),
        np.zeros((edges, 2)),
    )
    bits = np.empty(0) if forest.edge_log_weight is None else forest.edge_log_weight.numpy() / math.log(2)
    exponent = np.floor(np.maximum(bits, ZERO))
    scales = Scales(
        np.empty(items, np.int64),
        np.empty(items, np.int64),
        np.empty(items),
        np.zeros(items, np.int64),
        np.zeros(len(graph.node_rule), np.int64),
        exponent.astype(np.int64),
        np.exp2(bits - exponent),
    )
    table, tokens = forest.grammar.derived(weights), Tokens.of(forest)
    if not all(over_ranges(lambda a, b: fill(table, tokens, graph, values, scales, a, b), len(forest.batch))):
        raise divergence()
    return ScaledChart(forest, graph, values, scales.scale)
