"""The terms of the inside sums, one for each edge and each state of its rule, and the order in which to take them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from dopgpu.kernels.batch import lexical_states
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, offsets, ranges, take

LEXICAL, UNARY, BINARY = range(3)

_KINDS = 3  # of bundle within a width: with one edge, with several, and unary
_UNARY_KIND = 2
_CHUNK = 2**21  # terms at once, give or take a bundle: this bounds the temporaries of an exact forest


class Step(NamedTuple):
    """Bundles of one width and arity. All unary bundles of a width are one step, as they may depend on each other."""

    arity: int
    bundles: Tensor
    edge_count: int
    term_count: int
    state_count: int
    width: int


def steps(forest: Forest) -> list[Step]:
    """The bundles from narrow to wide. Within a width, those with one edge are first, and unary ones last."""
    width = take(forest.items.end - forest.items.start, forest.bundle_item)
    arity = take(forest.grammar.rule_arity, forest.bundle_rule)
    kind = torch.where(arity == UNARY, _UNARY_KIND, forest.bundle_edges.diff() > 1)
    stage, order = (_KINDS * width + kind).sort(stable=True)
    edges = take(forest.bundle_edges.diff(), order)
    states = take(forest.bundle_states.diff(), order)
    terms_before = offsets(edges * states)
    counts_before = torch.stack([offsets(edges), terms_before, offsets(states)])

    # A stage is cut into chunks by its terms, unless it is unary.
    terms_within_stage = terms_before[:-1] - take(terms_before, torch.searchsorted(stage, stage))
    chunk = (terms_within_stage // _CHUNK) * (stage % _KINDS < _UNARY_KIND)
    _, step_sizes = torch.unique_consecutive((stage << 32) + chunk, return_counts=True)
    cuts = offsets(step_sizes)
    firsts = cuts[:-1]
    step_arity = take(take(arity, order), firsts)
    step_width = take(stage, firsts) // _KINDS
    rows = torch.stack([step_arity, firsts, cuts[1:], *counts_before[:, cuts].diff(), step_width])  # for one read
    return [Step(own_arity, order[first:last], *counts) for own_arity, first, last, *counts in rows.T.tolist()]


class Link(NamedTuple):
    """What leads from some states to their children on one side, over given items."""

    site: Tensor  # where the value of a substitution is
    entry: Tensor  # in `bundle_table`, of the bundle that holds the child's state, if there is one
    place: Tensor  # where the value of that state is; 0 without a bundle
    log_alpha: Tensor
    log_beta: Tensor  # -inf without a bundle

    @staticmethod
    def of(forest: Forest, item: Tensor, link: Tensor, owner: Tensor | None = None) -> Link:
        """`link` is `side * N + state`. Its item is the one at `owner`, or else at its own place."""
        grammar = forest.grammar
        site = take(forest.item_sites, item)
        row = take(forest.item_rules, item)
        if owner is not None:
            site = take(site, owner)
            row = take(row, owner)
        if grammar.is_latent:
            site += take(grammar.child_variant.view(-1), link)
        entry = row.add_(take(grammar.child_rank.view(-1), link))
        block = take(forest.block_table, entry)
        log_beta = take(grammar.log_beta.view(-1), link).masked_fill_(block < 0, -torch.inf)
        place = block.add_(take(grammar.child_offset.view(-1), link)).clamp_(min=0)
        return Link(site, entry, place, take(grammar.log_alpha.view(-1), link), log_beta)

    def options(self, states: Tensor, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The log values of substituting and of staying."""
        return take(sites, self.site).add_(self.log_alpha), take(states, self.place).add_(self.log_beta)

    def value(self, states: Tensor, sites: Tensor) -> Tensor:
        return torch.logaddexp(*self.options(states, sites))


def links(forest: Forest, edge: Tensor, state: Tensor, arity: int, owner: Tensor | None = None) -> Iterator[Link]:
    for side in range(arity):
        link = state + forest.grammar.state_count if side else state
        yield Link.of(forest, take(forest.edge_children[side], edge), link, owner)


class Terms(NamedTuple):
    """The X terms of a step, and the Y states whose values they add up to."""

    edges: Tensor
    term_edge: Tensor  # [X] among the `edges`
    target: Tensor | None  # [X] among the Y; None where each state has one term
    links: tuple[Link, ...]
    term_state: Tensor  # [X]
    log_constants: list[Tensor]  # [X] the edge's weight and the word's match, where there are such
    place: Tensor  # [Y] in the chart
    state: Tensor  # [Y]
    sites: Tensor  # distinct places in the chart, where fragments that start at the states count
    site: Tensor  # [Y] among the `sites`

    @staticmethod
    def of(forest: Forest, step: Step) -> Terms:
        grammar = forest.grammar
        bundles = step.bundles
        rule = take(forest.bundle_rule, bundles)
        edges = take(forest.bundle_edges, bundles)
        sizes = take(grammar.block_size, rule)
        owner = torch.repeat_interleave(sizes, output_size=step.state_count)
        state = ranges(take(grammar.block_start, rule), sizes, owner)
        site = take(forest.item_sites, take(forest.bundle_item, bundles))
        if grammar.is_latent:
            sites, site = (take(site, owner) + take(grammar.variant, state)).unique(return_inverse=True)
        else:
            sites, site = site.unique_consecutive(return_inverse=True)
            site = take(site, owner)

        # With one edge to a bundle, a state has one term. Otherwise each edge repeats its bundle's states.
        term_edge = owner
        target = None
        term_state = state
        if step.edge_count > len(bundles):
            edge_owner, edge_rank = expand(take(forest.bundle_edges, bundles + 1) - edges, step.edge_count)
            edges = take(edges, edge_owner) + edge_rank
            edge_sizes = take(sizes, edge_owner)
            term_edge = torch.repeat_interleave(edge_sizes, output_size=step.term_count)
            target = ranges(take(offsets(sizes), edge_owner), edge_sizes, term_edge)
            term_state = take(state, target)

        constants = [] if forest.edge_log_weight is None else [take(take(forest.edge_log_weight, edges), term_edge)]
        if step.arity == LEXICAL:
            constants.append(log_match(forest, take(bundles, owner), ranges(0, sizes, owner)))
        place = ranges(take(forest.bundle_states, bundles), sizes, owner)
        sides = tuple(links(forest, edges, term_state, step.arity, term_edge))
        return Terms(edges, term_edge, target, sides, term_state, constants, place, state, sites, site)

    def values(self, sides: Iterable[Tensor]) -> Tensor:
        """[X] from the values of the `links`."""
        return reduce(torch.add, (*sides, *self.log_constants))

    def by_term(self, by_state: Tensor) -> Tensor:
        """[X] from [Y]"""
        return by_state if self.target is None else take(by_state, self.target)


def log_match(forest: Forest, bundle: Tensor, offset: Tensor) -> Tensor:
    """How well the states at `offset` in the blocks of lexical bundles match their tokens."""
    lexical = forest.grammar.derived(lexical_states)
    batch = forest.batch
    leaf = take(forest.bundle_leaf, bundle)
    index = take(lexical.rule_start, take(forest.bundle_rule, bundle)) + offset
    matches = (
        (take(keys, index) == take(leaf_keys, leaf)) * take(shares, index) * take(leaf_weights, leaf)
        for keys, shares, leaf_keys, leaf_weights in zip(
            lexical.keys, lexical.shares, batch.leaf_keys.T, batch.leaf_weights.T, strict=True
        )
    )
    return reduce(torch.add, matches).log()
