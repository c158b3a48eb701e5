"""Drawing trees, with their words, from a grammar itself. All trees grow by one level at a time."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels import randomness
from dopgpu.kernels.segments import offsets, take
from dopgpu.trees.tree import Tree

_SCALE = 2**31  # sums of probabilities in fixed point are exact, so one search serves all sites
_MOST_SWEEPS = 20_000
_MOST_ROUNDS = 1000  # in which the trees that were too long are drawn again
_AT_ONCE = 20_000  # trees


class _Choices(NamedTuple):
    """A grammar's weights as probabilities. A *site* is a variant of a symbol; there are K."""

    root: int  # the site from which trees start
    child_site: Tensor  # [2, N] or -1
    substitutes: Tensor  # [2, N] the probability of a substitution, times 2**32
    site_states: Tensor  # [K + 1] where each site's states start in `states`
    states: Tensor  # [N]
    cumulative: Tensor  # [N + 1] of their probabilities, in fixed point


def _choices(grammar: Grammar) -> _Choices:
    host = grammar.host
    first_site = offsets(host.variants)
    children = host.rule_children[:, host.state_rule]
    site = first_site[host.rule_parent[host.state_rule]] + host.variant
    size = int(first_site[-1])
    root = int(first_site[host.start])
    child_site = (first_site[children] + host.child_variant).masked_fill_(children < 0, -1)
    alpha = host.log_alpha.exp()
    beta = host.log_beta.exp()
    gamma = host.log_gamma.exp()

    def sweep(mass: Tensor, site_mass: Tensor) -> tuple[Tensor, Tensor]:
        """The summed weight of all that can grow from each state [N] and each site [K], one level deeper."""
        mass = (alpha * site_mass[child_site] + beta * mass[host.child]).masked_fill_(children < 0, 1).prod(0)
        return mass, torch.zeros_like(site_mass).index_add_(0, site, gamma * mass)

    # Weights that are probabilities already have the mass 1 throughout. Others are summed over all trees first.
    ones = torch.ones_like(gamma)
    _, site_mass = sweep(ones, gamma.new_ones(size))
    mass, site_mass = sweep(ones, site_mass)
    if not (torch.allclose(mass, ones, 0, 1e-6) and torch.allclose(site_mass, site_mass.sign(), 0, 1e-6)):
        mass = torch.zeros_like(gamma)
        site_mass = gamma.new_zeros(size)
        for _ in range(_MOST_SWEEPS):
            old_mass = mass
            old_site_mass = site_mass
            mass, site_mass = sweep(old_mass, old_site_mass)
            has_settled = torch.allclose(old_mass, mass, 1e-9, 0) and torch.allclose(old_site_mass, site_mass, 1e-9, 0)
            if has_settled or not site_mass.isfinite().all():
                break
        if not 0 < site_mass[root] < torch.inf or not torch.allclose(old_site_mass, site_mass, 1e-6, 0):
            raise DopError("the weights of this grammar's trees have no finite, positive sum, so none can be drawn")
    substitute = alpha * site_mass[child_site]
    substitutes = (substitute / (substitute + beta * mass[host.child])).nan_to_num_().mul_(2.0**32).long()
    order = site.argsort(stable=True)
    shares = (gamma * mass / site_mass[site]).nan_to_num_()[order].mul_(_SCALE).round_().long()
    site_states = torch.searchsorted(site[order], torch.arange(size + 1, device="cpu"))
    tensors = (child_site, substitutes, site_states, order, offsets(shares))
    return _Choices(root, *(tensor.to(grammar.device) for tensor in tensors))


def _start(choices: _Choices, site: Tensor, draw: Tensor) -> Tensor:
    """[V] the state at which a fragment starts at each `site`, by the low bits of `draw`."""
    low = take(choices.cumulative, take(choices.site_states, site))
    high = take(choices.cumulative, take(choices.site_states, site + 1))
    target = low + (high - low) * (draw & (_SCALE - 1)) // _SCALE
    return take(choices.states, torch.searchsorted(choices.cumulative, target, right=True) - 1)


def _grow(grammar: Grammar, streams: Tensor, max_words: int) -> list[Tree | None]:
    """A tree for each of the `streams`; None where it grew beyond `max_words`."""
    choices = grammar.derived(_choices)
    tree = torch.arange(len(streams), device=streams.device)
    state = _start(choices, torch.full_like(tree, choices.root), streams)
    words = torch.ones_like(tree)
    levels: list[tuple[Tensor, Tensor]] = []  # each level's states, and the number of children that each has got
    while len(state):
        arity = take(grammar.rule_arity, take(grammar.state_rule, state))
        words.index_add_(0, tree, (arity == 2).long())
        arity = arity * (take(words, tree) <= max_words)
        levels.append((state, arity))
        parent, side = (torch.arange(2, device=arity.device) < arity[:, None]).nonzero().T
        state = take(state, parent)
        tree = take(tree, parent)
        streams = randomness.streams(take(streams, parent), side)
        high_bits = (streams >> 32) & randomness.LOW_BITS
        substituted = (high_bits < choices.substitutes[side, state]).nonzero()[:, 0]
        site = choices.child_site[side, state]
        state = grammar.child[side, state]
        state[substituted] = _start(choices, take(site, substituted), take(streams, substituted))

    fits = (words <= max_words).tolist()
    return [root[0] if is_whole else None for root, is_whole in zip(_built(grammar, levels), fits, strict=True)]


def _built(grammar: Grammar, levels: list[tuple[Tensor, Tensor]]) -> list[tuple[Any, ...]]:
    """The nodes of the first level as objects, which are made from the last level up."""
    labels = grammar.symbol_labels
    vocabulary = grammar.lexicon.words
    below: list[tuple[Any, ...]] = []  # for each node of the level below: itself, or its children if it is hidden
    for state, arity in reversed(levels):
        symbol = take(grammar.rule_parent, take(grammar.state_rule, state))
        rows = torch.stack([symbol, take(grammar.word, state), arity]).T.tolist()
        parts = iter(below)
        below = []
        for symbol_number, word, count in rows:
            children = next(parts) if count else (vocabulary[word],)
            if count == 2:
                children += next(parts)
            below.append((Tree(labels[symbol_number], children),) if labels[symbol_number] else children)
    return below


@torch.no_grad()
def generate(grammar: Grammar, count: int, seed: int, max_words: int) -> list[Tree]:
    """Tree number i depends only on the seed and on i."""
    key = randomness.mix(torch.tensor(randomness.signed(seed * randomness.SALT_STEP + 1), device=grammar.device))
    trees: dict[int, Tree] = {}
    missing = list(range(count))
    for attempt in range(_MOST_ROUNDS):
        for first in range(0, len(missing), _AT_ONCE):
            numbers = missing[first : first + _AT_ONCE]
            streams = randomness.streams(randomness.streams(key, key.new_tensor(numbers)), key.new_tensor(attempt))
            trees |= {n: tree for n, tree in zip(numbers, _grow(grammar, streams, max_words), strict=True) if tree}
        if not (missing := [number for number in missing if number not in trees]):
            return [trees[number] for number in range(count)]
        if not trees and (attempt + 1) * count > 100 * _MOST_ROUNDS:
            break
    raise DopError(f"too few of this model's trees have at most {max_words} words; raise max_words")
