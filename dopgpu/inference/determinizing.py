"""The subset construction over a forest: a graph with one path for each tree that has a derivation.

What a tree offers its parent is a *signature*: the variants at which it can be substituted, and the states through
which a fragment can go on into it. An item is split by the signatures of its trees, and trees without one are dropped.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import expand, take
from dopgpu.kernels.torch_backend.layout import log_match
from dopgpu.runtime.arrays import Bools, Ints

MAX_STEPS = 1_000_000  # for one sentence; about a second

_STATES_PER_STEP = 200


class Graph(NamedTuple):
    """I items, sorted by span, and E edges, sorted by item, unary ones last."""

    span: Ints  # [I]
    item_edges: Ints  # [I + 1]
    left: Ints  # [E] or -1
    right: Ints  # [E] or -1


class _Support(NamedTuple):
    """Which weights are not zero."""

    block_start: list[int]
    site: Ints  # [2, N] the variant that may be substituted, or -1
    child: Ints  # [2, N] the state in which the fragment may go on, or -1
    variant: Ints  # [N] the variant that the state counts towards, or -1
    is_child: Bools  # [N]


def _support(grammar: Grammar) -> _Support:
    host = grammar.host
    site = torch.where(host.log_alpha > -torch.inf, host.child_variant, -1).numpy()
    child = torch.where(host.log_beta > -torch.inf, host.child, -1).numpy()
    variant = torch.where(host.log_gamma > -torch.inf, host.variant, -1).numpy()
    is_child = np.isin(np.arange(len(variant)), child)
    return _Support(host.block_start.tolist(), site, child, variant, is_child)


class _OutOfSteps(Exception):
    pass


class _Signatures:
    """Signatures by number. A set of states within a rule's block is the bits of an integer."""

    def __init__(self, grammar: Grammar) -> None:
        self.support = grammar.derived(_support)
        self.steps = 0
        self.numbers: dict[tuple[bytes, bytes], int] = {}
        self.contents: list[tuple[Ints, Ints]] = []
        self.fitting: dict[tuple[int, int, int], int] = {}
        self.results: dict[tuple[int, int], int] = {}

    def spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > MAX_STEPS:
            raise _OutOfSteps

    def _block(self, rule: int) -> slice:
        block = slice(*self.support.block_start[rule : rule + 2])
        self.spend(30 + (block.stop - block.start) // _STATES_PER_STEP)
        return block

    def fit(self, rule: int, side: int, signature: int) -> int:
        """The states of `rule` that take a tree with `signature` as their child on `side`."""
        key = (rule, side, signature)
        if key not in self.fitting:
            block = self._block(rule)
            variants, states = self.contents[signature]
            fits = np.isin(self.support.site[side, block], variants) | np.isin(self.support.child[side, block], states)
            self.fitting[key] = _bits(fits)
        return self.fitting[key]

    def of(self, rule: int, live: int) -> int:
        """The signature of a tree under `rule` whose states with a value are `live`; -1 if it has none."""
        if not live:
            return -1
        if (rule, live) not in self.results:
            first = self._block(rule).start
            packed = np.frombuffer(live.to_bytes(live.bit_length() // 8 + 1, "little"), np.uint8)
            states = first + np.flatnonzero(np.unpackbits(packed, bitorder="little"))
            variants = np.unique(self.support.variant[states])
            variants = variants[variants >= 0]
            states = states[self.support.is_child[states]]
            number = self.numbers.setdefault((variants.tobytes(), states.tobytes()), len(self.numbers))
            if number == len(self.contents):
                self.contents.append((variants, states))
            self.results[rule, live] = number
        return self.results[rule, live]


def _bits(flags: Bools) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _matching_states(forest: Forest, edges: torch.Tensor) -> dict[int, int]:
    """For each lexical edge among `edges`, the states that match its token."""
    edges = edges[forest.edge_children[0, edges] < 0]
    sizes = take(forest.grammar.block_size, take(forest.edge_rule, edges))
    owner, offset = expand(sizes)
    matches = log_match(forest, take(take(forest.edge_bundle, edges), owner), offset) > -torch.inf
    parts = np.split(matches.cpu().numpy(), sizes.cumsum(0).tolist())
    return dict(zip(edges.tolist(), map(_bits, parts), strict=False))


def determinized(forest: Forest, span: Ints, root: int) -> tuple[Graph, list[int]] | None:
    """The graph of the sentence of the item `root`, and the items that it splits into; None if it is over budget."""
    own_edges = forest.edges_of_sentence(int(forest.items.sentence[root]))
    if len(own_edges) > MAX_STEPS:
        return None
    edges = torch.arange(own_edges.start, own_edges.stop, device=forest.grammar.device)
    matching = _matching_states(forest, edges)
    by_span = defaultdict(list)
    columns = torch.stack([edges, forest.edge_item[edges], forest.edge_rule[edges], *forest.edge_children[:, edges]])
    for edge, item, rule, left, right in columns.T.tolist():
        by_span[int(span[item])].append((edge, item, rule, left, right))

    signatures = _Signatures(forest.grammar)
    parts: dict[int, dict[int, int]] = defaultdict(dict)  # for each item, its new items by signature
    made: list[tuple[int, int]] = []  # the old item and the signature of each new item
    found: list[tuple[int, int, int]] = []  # each new edge's item and children

    def add(item: int, signature: int, left: int, right: int) -> None:
        if signature >= 0:
            part = parts[item].setdefault(signature, len(made))
            if part == len(made):
                made.append((item, signature))
            found.append((part, left, right))

    try:
        for rows in by_span.values():
            waiting = len(made)
            above = defaultdict(list)  # the unary edges over each item
            for edge, item, rule, left, right in rows:
                if left < 0:
                    add(item, signatures.of(rule, matching[edge]), -1, -1)
                elif right < 0:
                    above[left].append((item, rule))
                else:
                    signatures.spend(1 + len(parts[left]) * len(parts[right]))
                    rights = [(signatures.fit(rule, 1, signature), part) for signature, part in parts[right].items()]
                    for signature, left_part in parts[left].items():
                        live = signatures.fit(rule, 0, signature)
                        for also_live, right_part in rights:
                            add(item, signatures.of(rule, live & also_live), left_part, right_part)
            while waiting < len(made):  # each new item of the span may make more by unary rules
                below, signature = made[waiting]
                signatures.spend(len(above[below]))
                for item, rule in above[below]:
                    add(item, signatures.of(rule, signatures.fit(rule, 0, signature)), waiting, -1)
                waiting += 1
    except _OutOfSteps:
        return None

    table = np.array(found, np.int64).reshape(-1, 3)
    owner, lefts, rights_of = np.ascontiguousarray(table[np.argsort(table[:, 0], kind="stable")].T)
    spans = span[np.array([item for item, _ in made], np.int64)]
    graph = Graph(spans, np.searchsorted(owner, np.arange(len(made) + 1)), lefts, rights_of)
    return graph, [part for signature, part in parts[root].items() if 0 in signatures.contents[signature][0]]
