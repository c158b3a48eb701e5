"""The tree whose anchored rules have the greatest product of posteriors: Petrov and Klein's max-rule-product."""

import numpy as np
import torch

from dopgpu.decoding.host_forest import on_host, span_bounds
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.tree_arrays import TreeArrays
from dopgpu.kernels.segments import group, take
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel


@kernel
def _best_edges(span_edges: Ints, edge_item: Ints, children: Ints, score: Floats, items: int) -> Ints:
    """[items] the top edge of each item's best tree. No `score` [E] is above 0, so no best tree goes round a cycle."""
    best = np.full(items + 1, -np.inf)
    best_edge = np.full(items, -1)
    best[-1] = 0.0  # answers for an absent child
    for span in range(len(span_edges) - 1):
        raised = True
        while raised:  # unary edges may build on each other in any order
            raised = False
            for edge in range(span_edges[span], span_edges[span + 1]):
                value = score[edge] + best[children[0, edge]] + best[children[1, edge]]
                if value > best[edge_item[edge]]:
                    best[edge_item[edge]] = value
                    best_edge[edge_item[edge]] = edge
                    raised = True
    return best_edge


def max_rule(parsed: ParsedBatch, options: Options) -> dict[int, Parse]:
    forest = parsed.forest
    # Under constraints, several edges may be the same anchored rule.
    order, opens = group(take(forest.items.sentence, forest.edge_item), forest.edge_key)
    anchored_rule = torch.empty_like(order).scatter_(0, order, opens.cumsum(0) - 1)
    mass = torch.zeros_like(parsed.edge_posteriors).index_add_(0, anchored_rule, parsed.edge_posteriors)
    # A rule that a cycle repeats is expected more than once, which makes it no more than certain.
    score = take(mass, anchored_rule).clamp_(0, 1).log_()

    children = on_host(forest.edge_children)
    span_edges = on_host(take(forest.bundle_edges, forest.item_bundles))[span_bounds(forest)]
    best_edge = _best_edges(span_edges, on_host(forest.edge_item), children, on_host(score), len(forest.items.symbol))
    roots = forest.roots.tolist()
    node_tree = []
    node_edge = []
    for tree, sentence in enumerate(parsed.with_parse):
        stack = [roots[sentence]]
        while stack:
            edge = int(best_edge[stack.pop()])
            node_tree.append(tree)
            node_edge.append(edge)
            left, right = children[:, edge]
            stack += [child for child in (right, left) if child >= 0]
    arrays = TreeArrays.of_edges(forest, *map(parsed.index, (parsed.with_parse, node_tree, node_edge)))
    found = zip(parsed.with_parse, arrays.trees(), strict=True)
    return {sentence: Parse(tree, certified=True) for sentence, tree in found}
