"""DOP with at most so many substitution sites and words in a fragment (Sima'an 1999; Goodman 2001, section 1.2.2).

The fragments at a subtree are sorted by their *usage*, the sites and words that they hold. Those of one usage are a
sum of products, one for each way to share the usage between the two children. A product is a state, here a *shape*.
A short sum is multiplied out into the parents' shapes; a longer one becomes an interior variant of its symbol.
"""

import math
from collections import defaultdict
from functools import cache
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

_Sum = list[tuple[int, float]]  # shapes or links, each with the log of its fragments' mass
_Usage = tuple[int, int]  # sites and words, each 0 throughout if it has no limit
_NOTHING = (0, 0)
_NO_LINK = 0  # for a child that a rule lacks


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
        self.max_sites = max_sites or 0
        self.max_words = max_words or 0
        self.site = (int(max_sites is not None), 0)
        self.word = (0, int(max_words is not None))

    def together(self, left: _Usage, right: _Usage) -> _Usage | None:
        """The usage of two parts, or None if it is over a limit."""
        left_sites, left_words = left
        right_sites, right_words = right
        sites = left_sites + right_sites
        words = left_words + right_words
        return (sites, words) if sites <= self.max_sites and words <= self.max_words else None

    def check_size(self) -> None:
        """Count the products without building them."""
        usages: list[frozenset[_Usage]] = []  # of each subtree's fragments

        def of_child(symbol: int, subtree: int) -> frozenset[_Usage]:
            if symbol < 0:
                return frozenset([_NOTHING])
            inside = usages[subtree] if subtree >= 0 else frozenset()
            return inside if self.glue[symbol] else inside | {self.site}

        @cache
        def products(lefts: frozenset[_Usage], rights: frozenset[_Usage]) -> tuple[frozenset[_Usage], int]:
            fitting = [usage for left in lefts for right in rights if (usage := self.together(left, right))]
            return frozenset(fitting), len(fitting)

        total = 0
        for _, word, left_symbol, right_symbol, left, right in self.rows:
            lefts = frozenset([self.word]) if word >= 0 else of_child(left_symbol, left)
            own, count = products(lefts, of_child(right_symbol, right))
            usages.append(own)
            total += count
            if total > MAX_PRODUCTS:
                raise DopError(
                    f"these limits need more than {MAX_PRODUCTS:,} states; lower max_sites or max_words, "
                    "add max_depth, or train on fewer trees"
                )


class _Builder:
    """Shapes, links and groups are numbered as they are first made, so equal ones merge and children come first."""

    def __init__(self, limits: _Limits, beta: float | None) -> None:
        self.limits = limits
        self.log_stop = 0.0 if beta is None else math.log1p(-beta)
        self.log_stay = 0.0 if beta is None else math.log(beta)
        self.shapes: dict[tuple[int, int, int, int], int] = {}  # symbol, word, left link, right link
        self.links: dict[_Link, int] = {_Link(-1): _NO_LINK}
        self.groups: dict[tuple[tuple[int, float], ...], int] = {}
        self.offers: list[list[tuple[_Usage, _Sum]]] = []  # for each subtree, the links that a parent may have to it
        # For each subtree, its fragment of depth 1: the usage, or None if over a limit, the shape and the log mass.
        self.top_levels: list[tuple[_Usage | None, int, float]] = []

    def _shape(self, symbol: int, word: int, left: int, right: int) -> int:
        return self.shapes.setdefault((symbol, word, left, right), len(self.shapes))

    def _link(self, link: _Link) -> int:
        return self.links.setdefault(link, len(self.links))

    def _site(self, symbol: int) -> int:
        return self._link(_Link(symbol, log_alpha=0.0))

    def add(self, symbol: int, word: int, left_symbol: int, right_symbol: int, left: int, right: int) -> _Sum:
        """The shapes of the fragments that are kept at the next subtree."""
        limits = self.limits
        # A word counts as a left child without a link.
        lefts = [(limits.word, [(_NO_LINK, 0.0)])] if word >= 0 else self._options(left_symbol, left)
        rights = self._options(right_symbol, right)
        sums: dict[_Usage, _Sum] = defaultdict(list)
        for left_usage, left_links in lefts:
            for right_usage, right_links in rights:
                if usage := limits.together(left_usage, right_usage):
                    sums[usage] += [
                        (self._shape(symbol, word, left_link, right_link), left_mass + right_mass)
                        for left_link, left_mass in left_links
                        for right_link, right_mass in right_links
                    ]
        self.offers.append(self._offer(symbol, sums))
        kept = [term for terms in sums.values() for term in terms]

        # The fragment of depth 1 is kept whatever the limits.
        left_top, left_link, left_mass = (limits.word, _NO_LINK, 0.0) if word >= 0 else self._stop(left_symbol, left)
        right_top, right_link, right_mass = self._stop(right_symbol, right)
        usage = limits.together(left_top, right_top) if left_top and right_top else None
        shape = self._shape(symbol, word, left_link, right_link)
        mass = left_mass + right_mass
        self.top_levels.append((usage, shape, mass))
        return kept if usage else [*kept, (shape, mass)]

    def _options(self, symbol: int, subtree: int) -> list[tuple[_Usage, _Sum]]:
        if subtree >= 0:
            return self.offers[subtree]
        usage, link, mass = self._stop(symbol, subtree)
        return [(usage, [(link, mass)])] if usage else []

    def _stop(self, symbol: int, subtree: int) -> tuple[_Usage | None, int, float]:
        """The link of a fragment that ends at this child, or as soon after it as glue allows."""
        if symbol < 0:
            return _NOTHING, _NO_LINK, 0.0
        if not self.limits.glue[symbol]:
            return self.limits.site, self._site(symbol), self.log_stop if subtree >= 0 else 0.0
        usage, shape, mass = self.top_levels[subtree]
        return usage, self._link(_Link(symbol, shape=shape, log_beta=0.0)), mass

    def _offer(self, symbol: int, sums: dict[_Usage, _Sum]) -> list[tuple[_Usage, _Sum]]:
        """From a subtree's shapes by their usage, the links that a parent may have to it."""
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
                both = _Link(symbol, shape=shape, log_alpha=self.log_stop - total, log_beta=mass + stay - total)
                links.append((self._link(both), total))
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
        symbol, word, *children = row
        kept = builder.add(symbol, word, *children)
        if count and not limits.glue[symbol]:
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
            _, _, left, right = shapes[shape]
            for link in (links[left], links[right]):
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
    state_shape = np.concatenate([own, member_shape.astype(np.int64)])
    state_symbol, state_word, *state_links = np.array(shapes, np.int64)[state_shape].T
    *numbers, log_alpha, log_beta = np.array(links).T[:, np.stack(state_links)]  # each field of `_Link`, as [2, N]
    child_symbol, child_group, child_shape = np.array(numbers, np.int64)
    return States(
        subtrees.symbols,
        subtrees.words,
        symbol=state_symbol,
        child_symbol=child_symbol,
        child=state_of_shape[child_shape],
        word=state_word,
        count=np.zeros(len(state_shape)),
        log_alpha=log_alpha,
        log_beta=log_beta,
        log_gamma=np.concatenate([normalized(log_mass[own], state_symbol[: len(own)]), member_share]),
        variant=np.concatenate([np.zeros_like(own), member_variant.astype(np.int64)]),
        child_variant=group_variant[child_group],
    )


def dop1(subtrees: Subtrees, max_sites: int | None, max_words: int | None, _: float) -> tuple[States, Floats]:
    return constant_beta(subtrees, max_sites, max_words, None)


def equal_weights(subtrees: Subtrees, max_sites: int | None, max_words: int | None, _: float) -> tuple[States, Floats]:
    return constant_beta(subtrees, max_sites, max_words, None, equal_weights=True)
