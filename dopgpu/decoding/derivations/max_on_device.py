"""The pass of `max_inside` in tensor operations, with few enough of them that a GPU does not wait for the host.

Several steps share the work of finding their terms, and states and sites share one tensor, so that a step is a gather,
some arithmetic and a scatter.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.decoding.host_forest import Values, on_host
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, take
from dopgpu.kernels.torch_backend.layout import LEXICAL, UNARY, Link, Step, log_match, steps
from dopgpu.runtime.devices import widest_float

_BYTES_PER_TERM = 400  # with the temporaries of finding them


class _Terms(NamedTuple):
    """X terms: one for each edge and each state of its rule."""

    constant: Tensor  # [X, 1] the edge's weight and the word's match
    source: Tensor  # [X, 2, 2] by side, where the values of substituting and of staying are; 0 sides for words
    weight: Tensor  # like `source`, alpha and beta
    target: Tensor  # [X, 2] where the values of the state and of its site are
    added: Tensor  # [X, 2] 0 and gamma


def _terms(forest: Forest, group: list[Step], dtype: torch.dtype) -> _Terms:
    grammar, nodes = forest.grammar, torch.cat([step.nodes for step in group])
    owner, rank = expand(take(forest.node_edges.diff(), nodes), sum(step.edge_count for step in group))
    edges = take(take(forest.node_edges, nodes), owner) + rank
    rule, node = take(forest.edge_rule, edges), take(forest.edge_node, edges)
    owner, offset = expand(take(grammar.block_size, rule), sum(step.term_count for step in group))
    edge, node, state = take(edges, owner), take(node, owner), take(take(grammar.block_start, rule), owner) + offset
    site = take(forest.item_sites, take(forest.edge_item, edge)) + take(grammar.variant, state) + forest.state_count
    target = torch.stack([take(forest.node_states, node) + offset, site], 1)
    added = torch.nn.functional.pad(take(grammar.log_gamma, state).to(dtype)[:, None], (1, 0))
    constant = added[:, 0] if forest.edge_log_weight is None else take(forest.edge_log_weight, edge).to(dtype)
    if group[0].arity == LEXICAL:
        return _Terms((constant + log_match(forest, node, offset))[:, None], target[:, :0], added[:, :0], target, added)
    child = take(forest.edge_children.T, edge).flatten()
    link = Link.of(forest, child.clamp(min=0), torch.stack([state, state + grammar.state_count], 1).flatten())
    source = torch.stack([link.site + forest.state_count, link.place], 1).masked_fill_(child[:, None] < 0, -1)
    weight = torch.stack([link.log_alpha, link.log_beta], 1).to(dtype).masked_fill_(child[:, None] < 0, 0)
    return _Terms(constant[:, None], source.view(-1, 2, 2), weight.view(-1, 2, 2), target, added)


def _groups(forest: Forest) -> Iterator[list[Step]]:
    group: list[Step] = []
    for step in steps(forest):
        size = sum(each.term_count for each in (*group, step)) * _BYTES_PER_TERM
        if group and (size > forest.memory // 2 or (group[0].arity == LEXICAL) != (step.arity == LEXICAL)):
            yield group
            group = []
        group.append(step)
    yield group


def best_values(forest: Forest) -> Values:
    """As in `max_inside` under the grammar's log weights, to the last bit but for the logs of the words' matches."""
    device = forest.grammar.device
    values = torch.full(
        (forest.state_count + forest.site_count + 1,), -torch.inf, dtype=widest_float(device), device=device
    )
    values[-1:] = 0  # answers for a child that a rule lacks
    for group in _groups(forest):
        sizes: Counter[tuple[int, int]] = Counter()  # steps of one width and arity can be taken at once
        for step in group:
            sizes[step.width, step.arity] += step.term_count
        parts = (column.split(list(sizes.values())) for column in _terms(forest, group, values.dtype))
        for (_, arity), constant, source, weight, target, added in zip(sizes, *parts, strict=True):
            # No cycle gains, or the inside pass would have diverged. So the sweeps over unary edges end.
            last, target = None, target.flatten()
            while True:
                value = constant
                if arity != LEXICAL:
                    sides = values[source].add_(weight).amax(2, keepdim=True)
                    value = sides.sum(1) if forest.edge_log_weight is None else constant + sides[:, 0] + sides[:, 1]
                if last is not None and value.equal(last):
                    break
                values.scatter_reduce_(0, target, (added + value).flatten(), "amax")
                if arity != UNARY:
                    break
                last = value
    found = on_host(values)
    return Values(found[: forest.state_count], found[forest.state_count : -1])
