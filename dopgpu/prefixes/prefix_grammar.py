"""A grammar as a reader of prefixes needs it: plain probabilities, and its left recursion and unary cycles solved.

Values are kept in rows of *nodes*: the N states, then the V *sites*, one for each variant of each symbol. A row of
predictions goes on with the W words and the sentence's end. Shapes: L symbols, R rules.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.prefixes.linear_system import Edges, LinearSystem
from dopgpu.prefixes.masses import TOLERANCE, total_masses
from dopgpu.runtime.arrays import Bools, Floats, Ints


class Links(NamedTuple):
    """How states reach their children: `v = alpha * row[site] + beta * row[child]`. Each is [2, N], or [N] for a side.

    Where there is no such node, the weight is 0 and the index is any valid one.
    """

    site: Ints
    child: Ints
    alpha: Floats
    beta: Floats

    def edges(self, side: int, chosen: Bools) -> Edges:
        """From the `chosen` [N] states to their children on one side."""
        state = np.flatnonzero(chosen)
        site, child, alpha, beta = (column[side, state] for column in self)
        return Edges.joined(Edges(state, site, alpha), Edges(state, child, beta))


class PrefixGrammar(NamedTuple):
    """Every node has the mass 1, so what a context has yet to derive on its right needs no factor."""

    links: Links
    own_site: Ints  # [N] the site at which a fragment starts with the state
    gamma: Floats  # [N]
    first_site: Ints  # [L + 1] each symbol's; the last is the node of the first word
    start_site: int
    end_node: int  # which follows the last word's
    prediction: LinearSystem  # from what is expected at a position, down all left corners, to the words
    unary: LinearSystem  # from a span's other rules, up all unary chains

    @property
    def first_word(self) -> int:
        return int(self.first_site[-1])


def not_normalized(cause: str) -> DopError:
    return DopError(
        f"the probabilities of words need a model whose probabilities sum to 1, and {cause}; "
        'train one with `dopgpu train TREEBANK --unknown classes -o MODEL`, or `dopgpu.train(trees, unknown="classes")`'
    )


def prefix_grammar(grammar: Grammar) -> PrefixGrammar:
    """Call as `grammar.derived(prefix_grammar)`."""
    if grammar.lexicon.unknown == "signatures":
        raise not_normalized("this one smooths its words by signatures")
    host = grammar.host
    states = np.arange(host.state_count)
    rule = host.state_rule.numpy()
    arity = host.rule_arity.numpy()[rule]
    first_site = len(states) + np.append(0, host.variants.numpy().cumsum())
    first_word = int(first_site[-1])
    end_node = first_word + len(grammar.lexicon.words)
    start_site = int(first_site[grammar.start])
    own_site = first_site[host.rule_parent.numpy()[rule]] + host.variant.numpy()

    child_symbol = host.rule_children.numpy()[:, rule]
    alpha, beta, gamma = (np.exp(each.detach().numpy()) for each in (host.log_alpha, host.log_beta, host.log_gamma))
    sites = np.where(child_symbol >= 0, first_site[child_symbol] + host.child_variant.numpy(), 0)
    links = Links(sites, host.child.numpy().clip(min=0), alpha * (child_symbol >= 0), beta)
    masses = _masses(links, Edges(own_site, states, gamma), arity, first_word, start_site)
    if abs(masses[start_site] - 1) > TOLERANCE:
        total = "more" if masses[start_site] > 1 else f"{masses[start_site]:.3g}"
        raise not_normalized(f"those of this one's sentences sum to {total}")

    ending = links.alpha * masses[links.site]
    going_on = links.beta * masses[links.child]
    whole = (ending + going_on) * (masses[states] > 0)
    links = links._replace(alpha=_share(ending, whole), beta=_share(going_on, whole))
    starting = gamma * masses[states] * (masses[own_site] > 0)
    starts = Edges(own_site, states, _share(starting, np.bincount(own_site, starting)[own_site]))

    nodes = np.arange(end_node + 1)
    is_site = (nodes >= len(states)) & (nodes < first_word)
    is_expected = nodes == start_site
    is_expected[links.edges(1, arity == 2).target] = True
    lexical = np.flatnonzero(arity == 0)
    words = Edges(lexical, first_word + host.word.numpy()[lexical], np.ones(len(lexical)))
    prediction = LinearSystem.of(Edges.joined(starts, links.edges(0, arity > 0), words), is_site, is_expected)

    chains = Edges.joined(starts.where(arity == 1), links.edges(0, arity == 1)).reversed()
    is_given = np.append(arity != 1, np.ones(first_word - len(states), bool))
    unary = LinearSystem.of(chains, is_site[:first_word], is_given)
    return PrefixGrammar(links, own_site, starts.weight, first_site, start_site, end_node, prediction, unary)


def _masses(links: Links, starts: Edges, arity: Ints, node_count: int, start_site: int) -> Floats:
    """[node_count + 1] with a last node of mass 1, which stands in for each factor that a node lacks."""

    def lacking(nodes: Ints) -> Edges:
        return Edges(nodes, np.full(len(nodes), node_count), np.ones(len(nodes)))

    left = Edges.joined(links.edges(0, arity > 0), starts, lacking(np.append(np.flatnonzero(arity == 0), node_count)))
    others = np.append(np.flatnonzero(arity < 2), np.arange(len(arity), node_count + 1))
    right = Edges.joined(links.edges(1, arity == 2), lacking(others))
    return total_masses(left.reversed().matrix(node_count + 1), right.reversed().matrix(node_count + 1), start_site)


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)
