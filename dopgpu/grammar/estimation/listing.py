"""The fragments of a treebank, written out one by one, as in Bod's first DOP parsers."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dopgpu.errors import DopError
from dopgpu.grammar.assemble import States
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.runtime.arrays import Floats
from dopgpu.trees.tree import escape

_Part = tuple[str, int, float]  # bracket notation, depth and weight; a plain tuple, as millions are made


@dataclass
class Listed:
    label: str
    depth: int
    count: float = 0.0
    weight: float = 0.0


def check_size(subtrees: Subtrees, max_fragments: int) -> None:
    is_root = ~subtrees.glue[subtrees.symbol]
    log_size = float(np.logaddexp.reduce(subtrees.log_fragments()[:-1][is_root]))
    if log_size > math.log(max_fragments + 0.5):
        size = f"{math.exp(log_size):,.0f}" if log_size < 27 else f"about 1e{log_size / math.log(10):.0f}"
        raise DopError(
            f"there are {size} fragments to list, and the limit is {max_fragments:,}; "
            "lower max_depth or raise max_fragments, or use train, which needs no list"
        )


def all_fragments(states: States, counts: Floats) -> dict[str, Listed]:
    """The fragments of losslessly binarized `states`, which are in the order of `Subtrees`, with `counts` [N]."""
    found: dict[str, Listed] = {}
    parts: list[list[_Part]] = []  # by state, all that a fragment may hold from there down
    alpha = np.exp(states.log_alpha)
    beta = np.exp(states.log_beta)
    gamma = np.exp(states.log_gamma)

    def options(side: int, state: int) -> Iterator[_Part]:
        symbol = states.child_symbol[side, state]
        child = states.child[side, state]
        if symbol < 0:
            yield "", 0, 1.0
            return
        if states.log_alpha[side, state] > -np.inf:
            yield f" ({states.symbols[symbol]})", 0, float(alpha[side, state])
        if child >= 0:
            stay = float(beta[side, state])
            yield from ((" " + text, depth, weight * stay) for text, depth, weight in parts[child])

    for state, (symbol, word) in enumerate(zip(states.symbol.tolist(), states.word.tolist(), strict=True)):
        if word >= 0:
            inner = [(escape(states.words[word]), 0, 1.0)]
        else:
            rights = list(options(1, state))
            inner = [
                ((left + right).removeprefix(" "), max(left_depth, right_depth), left_weight * right_weight)
                for left, left_depth, left_weight in options(0, state)
                for right, right_depth, right_weight in rights
            ]
        label = states.symbols[symbol]
        if label.startswith(" "):
            parts.append(inner)
            continue
        parts.append([(f"({label} {text})", depth + 1, weight) for text, depth, weight in inner])
        if count := float(counts[state]):
            for text, depth, weight in parts[-1]:
                listed = found.setdefault(text, Listed(label, depth))
                listed.count += count
                listed.weight += weight * float(gamma[state])
    return found


def filtered(
    fragments: dict[str, Listed], start: str, *, share: float, seed: int, min_count: int, keep_depth: int
) -> dict[str, float]:
    """The weights of the fragments that pass, renormalised for each label; those of `start` come first."""
    generator = random.Random(seed)
    by_label: dict[str, dict[str, float]] = defaultdict(dict, {start: {}})
    for text in sorted(fragments):
        listed = fragments[text]
        drawn = generator.random() < share
        if listed.depth <= keep_depth or (drawn and listed.count >= min_count):
            by_label[listed.label][text] = listed.weight
    if not by_label[start]:
        raise DopError(f"the filters leave no fragment of the start symbol {start}")
    totals = {label: math.fsum(weights.values()) for label, weights in by_label.items()}
    return {text: weight / totals[label] for label, weights in by_label.items() for text, weight in weights.items()}
