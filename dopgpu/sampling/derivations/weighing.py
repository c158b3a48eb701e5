"""The weights of fragments, as in the grammar in which identical fragments are merged.

A sampler picks one state, that is one occurrence, for each fragment. The fragment's weight is the sum over all states
that match it: the inside pass over the fragment alone, with no choice between substituting and staying.

Few states match a fragment all the way down. So a pass from the root first lists, as *entries*, the states that are
still in question at each node, and only those get values.
"""

from typing import NamedTuple

import numpy as np

from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import lexical_states
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.jit import kernel, routine, subroutine


class _Tables(NamedTuple):
    """The fields mean what they mean in `Grammar`, and the last three what they mean in `LexicalStates`."""

    block_start: Ints
    rule_arity: Ints
    child: Ints
    child_variant: Ints
    variant: Ints
    log_alpha: Floats
    log_beta: Floats
    log_gamma: Floats
    rule_start: Ints
    keys: Ints
    shares: Floats


class _Entries(NamedTuple):
    """Room for the X entries of one fragment. Those of a node lie together."""

    state: Ints  # [X]
    value: Floats  # [X] the log inside value, so far
    below: Ints  # [2, X] the entry of the state's child, or -1
    of_state: Ints  # [N] a state's latest entry, or anything
    first: Ints  # [V] by node
    last: Ints  # [V]
    variants: Floats  # for one node, the sum over the entries of each variant


@subroutine
def _entry(entries: _Entries, node: int, state: int) -> int:
    """The entry of a state at the node that is being filled. It is made if there is none."""
    entry = entries.of_state[state]
    if not (entries.first[node] <= entry < entries.last[node] and entries.state[entry] == state):
        entry = entries.last[node]
        entries.last[node] += 1
        entries.of_state[state] = entry
        entries.state[entry] = state
        entries.value[entry] = 0.0
    return entry


@subroutine
def _end_at_site(tables: _Tables, entries: _Entries, node: int, side: int) -> None:
    for entry in range(entries.first[node], entries.last[node]):
        state = entries.state[entry]
        entries.value[entry] += tables.log_alpha[side, state] if tables.child_variant[side, state] == 0 else -np.inf


@subroutine
def _go_on(tables: _Tables, entries: _Entries, node: int, side: int, child: int, rule: int) -> None:
    """Make the entries of a `child` that has this `rule`, and rule out those of `node` that cannot have it."""
    low = tables.block_start[rule]
    high = tables.block_start[rule + 1]
    wants_variants = False
    for entry in range(entries.first[node], entries.last[node]):
        state = entries.state[entry]
        entries.below[side, entry] = -1
        if entries.value[entry] == -np.inf:
            continue
        if low <= tables.child[side, state] < high:
            entries.below[side, entry] = _entry(entries, child, tables.child[side, state])
        if tables.child_variant[side, state] > 0:  # to substitute an interior variant is to stay in the fragment
            wants_variants = True
        elif entries.below[side, entry] < 0:
            entries.value[entry] = -np.inf
    for state in range(low, high if wants_variants else low):
        if tables.variant[state] > 0:
            _entry(entries, child, state)


@subroutine
def _add_child(tables: _Tables, entries: _Entries, node: int, side: int, child: int, rule: int) -> None:
    variants = entries.variants
    last_variant = tables.variant[tables.block_start[rule + 1] - 1]
    for variant in range(last_variant + 1):
        variants[variant] = -np.inf
    for entry in range(entries.first[child], entries.last[child] if last_variant else 0):
        state = entries.state[entry]
        variant = tables.variant[state]
        variants[variant] = np.logaddexp(variants[variant], tables.log_gamma[state] + entries.value[entry])
    for entry in range(entries.first[node], entries.last[node]):
        state = entries.state[entry]
        below = entries.below[side, entry]
        value = tables.log_beta[side, state] + entries.value[below] if below >= 0 else -np.inf
        wanted = tables.child_variant[side, state] if last_variant else 0
        if 0 < wanted <= last_variant:
            value = np.logaddexp(value, tables.log_alpha[side, state] + variants[wanted])
        entries.value[entry] += value


@subroutine
def _match_word(tables: _Tables, entries: _Entries, node: int, rule: int, keys: Ints, weights: Floats) -> None:
    shift = tables.rule_start[rule] - tables.block_start[rule]
    for entry in range(entries.first[node], entries.last[node]):
        index = entries.state[entry] + shift
        match = 0.0
        for kind in range(len(keys)):
            if tables.keys[kind, index] == keys[kind]:
                match += tables.shares[kind, index] * weights[kind]
        entries.value[entry] = np.log(match) if match > 0 else -np.inf


@subroutine
def _log_total(tables: _Tables, entries: _Entries, root: int) -> float:
    largest = -np.inf
    for entry in range(entries.first[root], entries.last[root]):
        entries.value[entry] += tables.log_gamma[entries.state[entry]]
        largest = max(largest, entries.value[entry])
    total = 0.0
    for entry in range(entries.first[root], entries.last[root]):
        if entries.value[entry] > -np.inf:
            total += np.exp(entries.value[entry] - largest)
    return largest + np.log(total)


@routine
def _children(tables: _Tables, rule: Ints) -> Ints:
    """[2, V] of nodes in preorder, or -1."""
    children = np.full((2, len(rule)), -1)
    # In reverse preorder, a node finds its left child on top of the stack, and its right child below that.
    stack = [0][:0]
    for node in range(len(rule) - 1, -1, -1):
        for side in range(tables.rule_arity[rule[node]] if rule[node] >= 0 else 0):
            children[side, node] = stack.pop()
        stack.append(node)
    return children


@kernel
def _log_weights(tables: _Tables, entries: _Entries, bounds: Ints, rule: Ints, keys: Ints, weights: Floats) -> Floats:
    result = np.empty(len(bounds) - 1)
    children = _children(tables, rule)
    for index in range(len(result)):
        root = bounds[index]
        used = 0
        for state in range(tables.block_start[rule[root]], tables.block_start[rule[root] + 1]):
            if tables.variant[state] == 0:
                entries.state[used] = state
                entries.value[used] = 0.0
                used += 1
        entries.first[root] = 0
        entries.last[root] = used
        for node in range(root, bounds[index + 1]):
            for side in range(2):
                child = children[side, node]
                if child >= 0 and rule[child] < 0:
                    _end_at_site(tables, entries, node, side)
                elif child >= 0:
                    entries.first[child] = used
                    entries.last[child] = used
                    _go_on(tables, entries, node, side, child, rule[child])
                    used = entries.last[child]
        for node in range(bounds[index + 1] - 1, root - 1, -1):
            if rule[node] >= 0 and tables.rule_arity[rule[node]] == 0:
                _match_word(tables, entries, node, rule[node], keys[node], weights[node])
            for side in range(2):
                child = children[side, node]
                if child >= 0 and rule[child] >= 0:
                    _add_child(tables, entries, node, side, child, rule[child])
        result[index] = _log_total(tables, entries, root)
    return result


def log_weights(grammar: Grammar, bounds: Ints, rule: Ints, word_keys: Ints, word_weights: Floats) -> Floats:
    """[F] of the fragments between `bounds` [F + 1], given each node's `rule` [V], or -1 for a site, in preorder.

    `word_keys` and `word_weights` [V, MATCHES] are those of each lexical node's leaf.
    """
    host = grammar.host
    lexical = host.derived(lexical_states)
    sources = (lexical if name in lexical._fields else host for name in _Tables._fields)
    tables = _Tables._make(getattr(*pair).detach().numpy() for pair in zip(sources, _Tables._fields, strict=True))
    block_sizes = np.append(np.diff(tables.block_start), 0)  # the last answers for -1
    room = np.add.reduceat(block_sizes[rule], bounds[:-1]).max()
    entries = _Entries(
        state=np.empty(room, np.int64),
        value=np.empty(room),
        below=np.empty((2, room), np.int64),
        of_state=np.empty(host.state_count, np.int64),
        first=np.empty(len(rule), np.int64),
        last=np.empty(len(rule), np.int64),
        variants=np.empty(int(host.variants.max())),
    )
    return _log_weights(tables, entries, bounds, rule, word_keys, word_weights.astype(np.float64))
