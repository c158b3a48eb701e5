"""Viterbi's derivations in tensor operations, with few enough of them that a GPU does not wait for the host.

Several steps share the work of finding their terms, and states and sites share one tensor, so that a step is a gather,
some arithmetic and a scatter.
"""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, offsets, take, to_host
from dopgpu.kernels.torch_backend.layout import LEXICAL, UNARY, Step, log_match, steps
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.devices import widest_float

_BYTES_PER_TERM = 280  # 128 in `_Terms`, and the rest for temporaries
_LEVELS_PER_READ = 16
_ZERO = -1  # the place whose value is 0, for a child that a rule lacks
_IMPOSSIBLE = -2  # and the one whose value is -inf
_NONE = 2**31 - 1

# A term's row is the sum of its edge's and its state's, so that one gather of each finds all its places.
_EDGE = 0
_STATE = 1
_PLACE = 2  # of the state's value
_SITE = 3  # the place of its site's value
_CHILDREN = 4  # from here on, for each child: the place of its site, and its entry in `block_table`


class _Terms(NamedTuple):
    """X terms: one for each edge and each state of its rule."""

    edge: Tensor  # [X]
    constant: Tensor | None  # [X, 1] the edge's weight and the word's match, where there are such
    source: Tensor  # [X, 2, 2] by side, where the values of substituting and of staying are
    weight: Tensor  # like `source`, alpha and beta
    target: Tensor  # [X, 2] where the values of the state and of its site are
    added: Tensor  # [X, 2] 0 and gamma

    def values(self, sides: Tensor) -> Tensor:
        """[X, 1] from those of the `sides` [X, 2, 1], added in the order in which the CPU adds them."""
        return sides.sum(1) if self.constant is None else self.constant + sides[:, 0] + sides[:, 1]


def _by_state(grammar: Grammar) -> tuple[Tensor, Tensor, Tensor]:
    """[N, 8] what a state adds to the row of `_by_edge`, [N, 2] its children's offsets, and [N, 3, 2] its weights."""
    absent = take(grammar.rule_children.T, grammar.state_rule) < 0
    links = torch.stack([grammar.child_variant.T.masked_fill(absent, 0), grammar.child_rank.T], 2).flatten(1)
    alpha = grammar.log_alpha.T.masked_fill(absent, 0)
    beta = grammar.log_beta.T.masked_fill(absent, -torch.inf)
    by_side = torch.stack([alpha, beta], 2)
    zero_and_gamma = pad(grammar.log_gamma[:, None, None], (1, 0))
    weights = torch.cat([by_side, zero_and_gamma], 1)
    places = pad(torch.cat([grammar.variant[:, None], links], 1), (_SITE, 0))
    return places, grammar.child_offset.T.contiguous(), weights.to(widest_float(grammar.device))


def _by_edge(forest: Forest, order: list[Step]) -> tuple[Tensor, Tensor]:
    """In the `order` of the steps, each edge's number of terms [E], and a row [E, 8] for them.

    `_STATE` and `_PLACE` are those of the edge's first term, less that term's number.
    """
    grammar = forest.grammar
    bundles = torch.cat([step.bundles for step in order])
    owner, rank = expand(take(forest.bundle_edges.diff(), bundles), len(forest.edge_bundle))
    bundle = take(bundles, owner)
    edge = take(forest.bundle_edges, bundle) + rank
    rule = take(forest.bundle_rule, bundle)
    size = take(grammar.block_size, rule)
    sites = pad(forest.item_sites[:-1] + forest.state_count, (0, 1), value=_ZERO)
    first_term = offsets(size)[:-1]
    state = take(grammar.block_start, rule) - first_term
    place = take(forest.bundle_states, bundle) - first_term
    site = take(sites, take(forest.bundle_item, bundle))
    as_child = torch.stack([sites, pad(forest.item_rules[:-1], (0, 1))], 1)  # the last row answers for no child
    children = as_child[take(forest.edge_children.T, edge)].flatten(1)
    return size, torch.cat([torch.stack([edge, state, place, site], 1), children], 1)


def _terms(forest: Forest, size: Tensor, rows: Tensor, first: int, group: list[Step]) -> _Terms:
    """From a part of what `_by_edge` gives, whose terms are numbered from `first`."""
    places, child_offset, weights = forest.grammar.derived(_by_state)
    rows = rows.repeat_interleave(size, 0, output_size=sum(step.term_count for step in group))
    term = torch.arange(first, first + len(rows), device=rows.device)
    rows[:, _STATE : _PLACE + 1].add_(term[:, None])
    edge = rows[:, _EDGE]
    state = rows[:, _STATE]
    rows.add_(take(places, state))
    source = rows[:, _CHILDREN:].view(-1, 2, 2)
    child_block = forest.block_table[source[..., 1]]
    source[..., 1] = child_block.add_(take(child_offset, state)).clamp_(min=_IMPOSSIBLE)
    weights = take(weights, state)
    constant = None
    if forest.edge_log_weight is not None:
        constant = take(forest.edge_log_weight, edge).to(weights.dtype)[:, None]
    if group[0].arity == LEXICAL:
        bundle = take(forest.edge_bundle, edge)
        offset = rows[:, _PLACE] - take(forest.bundle_states, bundle)
        match = log_match(forest, bundle, offset).to(weights.dtype)[:, None]
        constant = match if constant is None else constant + match
    target = rows[:, _PLACE : _SITE + 1].contiguous()
    return _Terms(edge, constant, source, weight=weights[:, :2], target=target, added=weights[:, 2])


def _groups(forest: Forest, order: list[Step]) -> Iterator[list[Step]]:
    """Runs of steps whose terms fit the budget together, and are all lexical or not at all."""
    group: list[Step] = []
    for step in order:
        size = sum(each.term_count for each in (*group, step)) * _BYTES_PER_TERM
        if group and (size > forest.memory // 2 or (group[0].arity == LEXICAL) != (step.arity == LEXICAL)):
            yield group
            group = []
        group.append(step)
    yield group


class _Best(NamedTuple):
    """The best derivations from Y states and S sites, which are named by their places in `values`."""

    values: Tensor  # [Y + S + 2]
    edge: Tensor  # [Y + S + 1] the last answers for -1
    children: Tensor  # [Y + S + 1, 2] the places from which it goes on, or -1
    start: Tensor  # [S] the state


def _raise_values(values: Tensor, group: list[Step], terms: _Terms) -> None:
    sizes: Counter[tuple[int, int]] = Counter()  # steps of one width and arity can be taken at once
    for step in group:
        sizes[step.width, step.arity] += step.term_count
    parts = ([None] * len(sizes) if column is None else column.split(list(sizes.values())) for column in terms)
    for (_, arity), *columns in zip(sizes, *parts, strict=True):
        part = _Terms._make(columns)
        last = None
        target = part.target.flatten()
        # No cycle gains, or the inside pass would have diverged. So the sweeps over unary edges end.
        while last is None or arity == UNARY:
            value = part.values(values[part.source].add_(part.weight).amax(2, keepdim=True))
            if last is not None and value.equal(last):
                break
            values.scatter_reduce_(0, target, (part.added + value).flatten(), "amax")
            last = value


def _note_winners(best: _Best, terms: _Terms, states: int) -> None:
    """Of equals, the first edge and the first state win, and staying wins over substituting."""
    substitute, stay = best.values[terms.source].add_(terms.weight).split(1, 2)
    loses = terms.added + terms.values(torch.maximum(substitute, stay)) != best.values[terms.target]
    place, site = terms.target.unbind(1)
    edge, start = torch.stack([terms.edge, place], 1).int().masked_fill_(loses, _NONE).unbind(1)
    best.edge.scatter_reduce_(0, place, edge, "amin")
    best.start.scatter_reduce_(0, site - states, start, "amin")
    children = terms.source.gather(2, (stay >= substitute).long())[..., 0].int()
    best.children[place.masked_fill(terms.edge != take(best.edge, place), -1)] = children


def _best(forest: Forest) -> _Best:
    states = forest.state_count
    sites = forest.site_count
    order = steps(forest)
    size, rows = _by_edge(forest, order)
    full = partial(torch.full, dtype=torch.int32, device=size.device)
    values = full((states + sites + 2,), -torch.inf, dtype=widest_float(size.device))
    values[_ZERO:] = 0
    site_values = values[states:_IMPOSSIBLE]
    best = _Best(
        values=values,
        edge=full((states + sites + 1,), _NONE),
        children=full((states + sites + 1, 2), -1),
        start=full((sites,), _NONE),
    )
    edges = slice(0, 0)
    first_term = 0
    for group in _groups(forest, order):
        edges = slice(edges.stop, edges.stop + sum(step.edge_count for step in group))
        terms = _terms(forest, size[edges], rows[edges], first_term, group)
        before = site_values.clone()
        _raise_values(values, group, terms)
        best.start.masked_fill_(site_values > before, _NONE)
        _note_winners(best, terms, states)
        first_term += len(terms.edge)
    best.edge[-1:] = -1
    best.children[-1:] = -1
    # A site goes on as the state at which its best derivation starts.
    start = best.start.masked_fill(best.start == _NONE, -1)
    best.edge[states:-1] = best.edge[start]
    best.children[states:-1] = best.children[start]
    return best


def best_derivations(forest: Forest, roots: Tensor) -> tuple[Ints, Floats]:
    """As in `max_inside`, and the log weights, which are the same to the last bit but for the words' matches.

    The derivations are followed down level by level. No two nodes of a level start at the same word.
    """
    best = _best(forest)
    states = forest.state_count
    n = forest.batch.longest
    right_item = forest.edge_children[1]
    split = take(forest.items.start, right_item.clamp(min=0)).masked_fill_(right_item < 0, n)
    split = pad(split, (0, 1), value=n)  # answers for no edge
    # The places of one level's nodes, by their first words. The last column is for what has no place.
    places = best.edge.new_full((len(roots), n + 1), -1)
    places[:, 0] = take(forest.item_sites, roots) + states
    log_weights = best.values[places[:, 0]]
    levels: list[Tensor] = []
    while len(levels) % _LEVELS_PER_READ or (places >= 0).any():
        levels.append(places)
        left, right = best.children[places].unbind(2)
        places = left.scatter(1, split[best.edge[places]], right)
    places = torch.stack(levels, 2)
    number, start, level = (places >= 0).nonzero().T  # by start and then by level is preorder
    place = places[number, start, level].long()
    edge = take(best.edge, place).long()
    site = place - states
    if forest.grammar.interior_variants:  # a variant above 0 then lies inside a fragment
        starts = site == take(forest.item_sites, take(forest.edge_item, edge))
    else:
        starts = site >= 0
    found, values = to_host(torch.stack([number, edge, starts], 1), log_weights)
    return found, values
