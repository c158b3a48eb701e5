"""DOP with at most so many substitution sites and words in a fragment (Sima'an 1999; Goodman 2001, section 1.2.2).

The fragments at a subtree are sorted by their *usage*, the sites and words that they hold. Those of one usage are a
sum of products, one for each way to share the usage between the two children. A product is a state, here a *shape*.
A short sum is multiplied out into the parents' shapes; a longer one becomes an interior variant of its symbol.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dopgpu.errors import DopError
from dopgpu.grammar.assemble import States
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.grammar.estimation.weights import normalized
from dopgpu.runtime.arrays import Floats
from dopgpu.runtime.progress import with_progress

MAX_PRODUCTS = 5_000_000

# Every item of a chart holds all the variants of its symbol, but only the states of its own rules.
_LONGEST_INLINED_SUM = 4

_Usage = tuple[int, int]  # sites and words, each 0 throughout if it has no limit
_Sum = list[tuple[int, float]]  # shapes or links, each with the log of its fragments' mass


class _Link(NamedTuple):
    """What a shape has for a child: a site or an interior variant with weight alpha, or a shape with weight beta."""

    symbol: int
    group: int = -1  # the sum that the interior variant stands for
    shape: int = -1
    log_alpha: float = -math.inf
    log_beta: float = -math.inf


def _log_sum(terms: _Sum) -> float:
    top = max(mass for _, mass in terms)
    return top + math.log(sum(math.exp(mass - top) for _, mass in terms))


class _Limits:
    def __init__(self, subtrees: Subtrees, max_sites: int | None, max_words: int | None) -> None:
        self.rows = subtrees.rows()
        self.glue: list[bool] = subtrees.glue.tolist()
        self.most = (max_sites or 0, max_words or 0)
        self.site = (int(max_sites is not None), 0)
        self.word = (0, int(max_words is not None))

    def allow(self, usage: _Usage) -> bool:
        return usage[0] <= self.most[0] and usage[1] <= self.most[1]

    def check_size(self) -> None:
        """Count the products without building them."""
        usages: list[frozenset[_Usage]] = []
        known: dict[tuple[frozenset[_Usage], ...], tuple[frozenset[_Usage], int]] = {}
        total = 0
        for _, word, *below in self.rows:
            sides = tuple(
                frozenset([(0, 0) if word < 0 or side else self.word])
                if below[side] < 0
                else frozenset([] if self.glue[below[side]] else [self.site]).union(
                    usages[below[side + 2]] if below[side + 2] >= 0 else ()
                )
                for side in range(2)
            )
            if sides not in known:
                fitting = [u for a in sides[0] for b in sides[1] if self.allow(u := (a[0] + b[0], a[1] + b[1]))]
                known[sides] = frozenset(fitting), len(fitting)
            usages.append(known[sides][0])
            total += known[sides][1]
            if total > MAX_PRODUCTS:
                raise DopError(
                    f"these limits need more than {MAX_PRODUCTS:,} states; lower max_sites or max_words, "
                    "add max_depth, or train on fewer trees"
                )


class _Builder:
    """Shapes, links and groups are numbered as they are first made, so equal ones merge and children come first."""

    def __init__(self, limits: _Limits, beta: float | None) -> None:
        self.limits = limits
        self.log_stop, self.log_stay = (0.0, 0.0) if beta is None else (math.log1p(-beta), math.log(beta))
        self.shapes: dict[tuple[int, int, int, int], int] = {}  # symbol, word, left link, right link
        self.links: dict[_Link, int] = {_Link(-1): 0}
        self.groups: dict[tuple[tuple[int, float], ...], int] = {}
        self.offers: list[list[tuple[_Usage, _Sum]]] = []  # for each subtree, the links that a parent may have to it
        self.top_levels: list[tuple[_Usage, int, float]] = []  # for each subtree, its depth-1 fragment

    def _shape(self, *key: int) -> int:
        return self.shapes.setdefault((key[0], key[1], key[2], key[3]), len(self.shapes))

    def _link(self, link: _Link) -> int:
        return self.links.setdefault(link, len(self.links))

    def _site(self, symbol: int) -> int:
        return self._link(_Link(symbol, log_alpha=0.0))

    def add(self, symbol: int, word: int, *below: int) -> _Sum:
        """The shapes of the fragments that are kept at the next subtree."""
        limits = self.limits
        left, right = (self._options(below[side], below[side + 2]) for side in range(2))
        own = limits.word if word >= 0 else (0, 0)
        sums: dict[_Usage, _Sum] = defaultdict(list)
        for left_usage, left_links in left:
            for right_usage, right_links in right:
                usage = (left_usage[0] + right_usage[0], left_usage[1] + right_usage[1] + own[1])
                if limits.allow(usage):
                    sums[usage] += [
                        (self._shape(symbol, word, a, b), a_mass + b_mass)
                        for a, a_mass in left_links
                        for b, b_mass in right_links
                    ]
        self.offers.append(self._offer(symbol, sums))

        (a_usage, a, a_mass), (b_usage, b, b_mass) = (self._stop(below[side], below[side + 2]) for side in range(2))
        usage = (a_usage[0] + b_usage[0], a_usage[1] + b_usage[1] + own[1])
        self.top_levels.append((usage, self._shape(symbol, word, a, b), a_mass + b_mass))
        kept = [term for terms in sums.values() for term in terms]
        return kept if limits.allow(usage) else [*kept, self.top_levels[-1][1:]]

    def _options(self, symbol: int, subtree: int) -> list[tuple[_Usage, _Sum]]:
        if subtree >= 0:
            return self.offers[subtree]
        usage, link, mass = self._stop(symbol, subtree)
        return [(usage, [(link, mass)])]

    def _stop(self, symbol: int, subtree: int) -> tuple[_Usage, int, float]:
        """The link of a fragment that ends at this child, or as soon after it as glue allows."""
        if symbol < 0:
            return (0, 0), 0, 0.0
        if not self.limits.glue[symbol]:
            return self.limits.site, self._site(symbol), self.log_stop if subtree >= 0 else 0.0
        usage, shape, mass = self.top_levels[subtree]
        return usage, self._link(_Link(symbol, shape=shape, log_beta=0.0)), mass

    def _offer(self, symbol: int, sums: dict[_Usage, _Sum]) -> list[tuple[_Usage, _Sum]]:
        glued = self.limits.glue[symbol]
        site = self.limits.site
        stay = 0.0 if glued else self.log_stay
        offer: dict[_Usage, _Sum] = {} if glued else {site: [(self._site(symbol), self.log_stop)]}
        for usage, terms in sums.items():
            if len(terms) > _LONGEST_INLINED_SUM:
                total = _log_sum(terms)
                members = tuple(sorted((shape, mass - total) for shape, mass in terms))
                group = self.groups.setdefault(members, len(self.groups))
                offer.setdefault(usage, []).append((self._link(_Link(symbol, group, log_alpha=0.0)), total + stay))
                continue
            links = []
            if usage in offer:  # one link holds both the site and a shape, as in the model without limits
                (shape, mass), *terms = terms
                total = _log_sum([(0, self.log_stop), (0, mass + stay)])
                links.append((self._link(_Link(symbol, -1, shape, self.log_stop - total, mass + stay - total)), total))
            links += [(self._link(_Link(symbol, shape=shape, log_beta=0.0)), mass + stay) for shape, mass in terms]
            offer[usage] = links
        return list(offer.items())


def constant_beta(
    subtrees: Subtrees, max_sites: int | None, max_words: int | None, beta: float | None, *, equal_weights: bool = False
) -> tuple[States, Floats]:
    """The states, and their counts at the start of a sentence. Without `beta`, all fragments have the same mass."""
    limits = _Limits(subtrees, max_sites, max_words)
    limits.check_size()
    builder = _Builder(limits, beta)
    root_shapes = []
    root_masses = []
    for row, count in zip(
        with_progress(limits.rows, "applying limits", "subtrees"), subtrees.count.tolist(), strict=True
    ):
        kept = builder.add(*row)
        if count and not limits.glue[row[0]]:
            scale = math.log(count) - (_log_sum(kept) if equal_weights else 0)
            root_shapes += [shape for shape, _ in kept]
            root_masses += [mass + scale for _, mass in kept]
    log_mass = np.full(len(builder.shapes), -np.inf)
    np.logaddexp.at(log_mass, root_shapes, root_masses)
    states = _states(subtrees, builder, log_mass)

    # Counts matter only by rule and word, so the first state of each takes those of all its subtrees.
    keys = np.hstack([np.vstack([part.symbol, part.child_symbol, part.word]) for part in (states, subtrees)])
    _, first, which = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    size = len(states.symbol)
    taker = first[which.ravel()[size:]]
    states.count = np.bincount(taker, subtrees.count, size).astype(np.float64)
    return states, np.bincount(taker, subtrees.initial_count, size).astype(np.float64)


def _states(subtrees: Subtrees, builder: _Builder, log_mass: Floats) -> States:
    """A state for each shape that is a root or a child, then one for each member of an interior variant."""
    shapes = list(builder.shapes)
    links = list(builder.links)
    groups = list(builder.groups)
    is_state = np.isfinite(log_mass).tolist()
    is_member = [False] * len(shapes)
    used_groups: dict[int, int] = {}  # and their symbols
    for shape in reversed(range(len(shapes))):
        if is_state[shape] or is_member[shape]:
            for link in (links[index] for index in shapes[shape][2:]):
                if link.shape >= 0:
                    is_state[link.shape] = True
                elif link.group >= 0 and link.group not in used_groups:
                    used_groups[link.group] = link.symbol
                    for member, _ in groups[link.group]:
                        is_member[member] = True

    group_variant = np.zeros(len(groups) + 1, np.int64)
    variants = [0] * len(subtrees.symbols)
    members = []
    for group, symbol in used_groups.items():
        variants[symbol] += 1
        group_variant[group] = variants[symbol]
        members += [(shape, variants[symbol], share) for shape, share in groups[group]]
    member_shape, member_variant, member_share = np.array(members).reshape(-1, 3).T

    own = np.flatnonzero(is_state)
    state_of_shape = np.append(np.cumsum(is_state) - 1, -1)
    columns = np.array(shapes, np.int64)[np.concatenate([own, member_shape.astype(np.int64)])].T
    link_table = np.array(links)[columns[2:]].transpose(2, 0, 1)  # [fields, 2, N]
    child_symbol, child_group, child_shape = link_table[:3].astype(np.int64)
    return States(
        subtrees.symbols,
        subtrees.words,
        symbol=columns[0],
        child_symbol=child_symbol,
        child=state_of_shape[child_shape],
        word=columns[1],
        count=np.zeros(columns.shape[1]),
        log_alpha=link_table[3],
        log_beta=link_table[4],
        log_gamma=np.concatenate([normalized(log_mass[own], columns[0, : len(own)]), member_share]),
        variant=np.concatenate([np.zeros_like(own), member_variant.astype(np.int64)]),
        child_variant=group_variant[child_group],
    )


def dop1(subtrees: Subtrees, max_sites: int | None, max_words: int | None, _: float) -> tuple[States, Floats]:
    return constant_beta(subtrees, max_sites, max_words, None)


def equal_weights(subtrees: Subtrees, max_sites: int | None, max_words: int | None, _: float) -> tuple[States, Floats]:
    return constant_beta(subtrees, max_sites, max_words, None, equal_weights=True)
