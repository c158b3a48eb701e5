"""The most probable parse of one sentence on a CPU, with the numba kernels called one after the other.

These are the steps of `ParsedBatch` and `fixed_size`, with the same results. What those do between the kernels is
little for a batch, but for a single sentence it takes longer than the kernels.
"""

import math

import numpy as np

from dopgpu.decoding.mpp.fixed_size import MOST_CONTENDERS, TIE, is_contender, lead
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse, parse_of
from dopgpu.errors import OverBudget
from dopgpu.grammar.grammar import Grammar
from dopgpu.inference.engine import Engine
from dopgpu.inference.lazy_trees import TreeTable
from dopgpu.inference.tree_arrays import rule_labels
from dopgpu.kernels import numba_backend, randomness, subtrees
from dopgpu.kernels.batch import MAX_WORDS, BatchArrays
from dopgpu.kernels.forest import check_size
from dopgpu.kernels.numba_backend.chart import LEAST_BY_SPAN, fits_float64, inside_values
from dopgpu.kernels.numba_backend.inside import log_items
from dopgpu.kernels.numba_backend.layout import Graph, Tokens
from dopgpu.kernels.numba_backend.packing import graph_of
from dopgpu.kernels.numba_backend.prune import rule_columns
from dopgpu.kernels.numba_backend.sample.by_sample import keys_of, traces
from dopgpu.kernels.numba_backend.sample.routes import GOLDEN, Routes
from dopgpu.kernels.randomness import Longs, mixed
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.jit import kernel
from dopgpu.sampling.tally import first_and_count, rank_keys_on_host
from dopgpu.trees.sentence import Sentence


def parse_alone(engine: Engine, options: Options, prune: float, sentence: Sentence) -> Parse | None:
    """None for all that is out of the ordinary, which is left to the way of batches."""
    is_plain = engine.backend is numba_backend and engine.scorer is None and engine.voter is None
    is_default = (options.objective, options.mpp, options.method) == ("mpp", "rescore", "exact")
    is_small = prune and options.samples < LEAST_BY_SPAN and 0 < len(sentence.words) <= MAX_WORDS
    if not (is_plain and is_default and is_small and engine.grammar.derived(fits_float64)):
        return None
    try:
        return _parse(engine.grammar, sentence, options, prune, engine.memory)
    except (OverBudget, MemoryError):
        return None


def _parse(grammar: Grammar, sentence: Sentence, options: Options, prune: float, memory: int) -> Parse | None:
    batch = BatchArrays.of(grammar, [sentence], [grammar.start])
    rules, _ = rule_columns(grammar, batch, np.array([prune]), memory)
    graph, root, edges = graph_of(grammar, batch, rules, memory)
    tokens = Tokens.of(grammar, batch)
    values, scale = inside_values(grammar, tokens, graph)
    (log_z,) = log_items(values.sites, graph.item_sites, scale, root).tolist()
    if not math.isfinite(log_z):
        return None

    key = randomness.signed(batch.key.item() + options.seed * randomness.SALT_STEP)
    roots = root.repeat(options.samples)
    streams = _streams(key, options.samples)
    keys = keys_of(grammar, graph, values, Routes.of(graph, whole=False), roots, streams)
    rank_keys = rank_keys_on_host(keys.view(np.int64)[None], MOST_CONTENDERS)[0].tolist()
    first, counts = zip(*(first_and_count(standing, options.samples) for standing in rank_keys), strict=True)
    numbers = [number for number, count in zip(first, counts, strict=True) if is_contender(count, counts[0])]
    (tree, edge, _), _, _ = traces(grammar, graph, values, roots[: len(numbers)], streams.take(numbers))

    nodes, tops, *fields = _trees(grammar.derived(_rules), graph, edges[0], tree, edge, len(numbers))
    shared = Graph(*fields)
    check_size(len(shared.bundle_rule), shared.bundle_states[-1], shared.item_sites[-1], memory)
    values, scale = inside_values(grammar, tokens, shared)
    log_probs = log_items(values.sites, shared.item_sites, scale, tops).tolist()
    best = next(index for index, log_prob in enumerate(log_probs) if log_prob >= max(log_probs) - TIE)
    (chosen,) = TreeTable(grammar.labels, [sentence], np.zeros(len(numbers), np.int64), nodes).trees([best])
    found = {"log_z": log_z, "log_prob": log_probs[best], "prune": prune, "ratio": lead(counts)}
    return parse_of(chosen, samples=options.samples, stopped_by="fixed", **found)


@kernel
def _streams(key: int, count: int) -> Longs:
    """[count] as `Ancestral` makes them."""
    streams = np.empty(count, np.uint64)
    for number in range(count):
        streams[number] = mixed(mixed(np.uint64(key)) + np.uint64(number + 1) * GOLDEN)
    return streams


def _rules(grammar: Grammar) -> Ints:
    """[6, R] each rule's arity, parent and label, and its rows of `subtrees.room`."""
    return np.vstack([grammar.rule_arity, grammar.rule_parent, rule_labels(grammar), subtrees.room(grammar)])


@kernel
def _trees(rules: Ints, graph: Graph, edge_bundle: Ints, tree: Ints, edge: Ints, count: int) -> tuple:
    """From the `tree` and the `edge` [V] of the nodes of `count` trees: their `Nodes`, roots and `Graph`."""
    nodes = np.empty((4, len(edge)), np.int32)
    columns = np.empty((3, len(edge)), np.int64)
    for at in range(len(edge)):
        rule = graph.bundle_rule[edge_bundle[edge[at]]]
        span = graph.item_span[graph.bundle_item[edge_bundle[edge[at]]]]
        columns[0, at] = rule
        columns[1, at] = span & 0xFFFF
        columns[2, at] = span >> 16
        nodes[0, at] = tree[at]
        nodes[1, at] = rules[2, rule]
        nodes[2, at] = span & 0xFFFF
        nodes[3, at] = span >> 16
    length = columns[2][:1]
    sentence = np.zeros(count, np.int64)
    rows, roots = subtrees.hashed(rules[0], length, sentence, tree, columns[0], columns[1], columns[2])

    size = rows.shape[1]
    items = np.empty((2, size), np.int64)
    sums = np.zeros((4, size + 1), np.int64)
    ends = np.zeros(2, np.int64)
    for item in range(size):  # each of which is one node and one edge too
        items[0, item] = rows[2, item] << 16 | rows[1, item]
        items[1, item] = rules[1, rows[3, item]]
        sums[0, item + 1] = ends[1] = item + 1
        for kind in range(1, 4):
            sums[kind, item + 1] = sums[kind, item] + rules[2 + kind, rows[3, item]]
    of_nodes = (sums[0][:-1], rows[3], sums[0], sums[3], rows[4], rows[5])
    return (nodes, roots, ends, items[0], items[1], sums[0], sums[1], sums[2], *of_nodes)
