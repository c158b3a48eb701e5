"""The fragments of a treebank, written out one by one, as in Bod's first DOP parsers."""

import math
import random
import sys
from collections import defaultdict
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dopgpu.errors import DopError
from dopgpu.grammar.assemble import States
from dopgpu.grammar.estimation.subtrees import Subtrees, row_numbers
from dopgpu.imports import Late
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.trees.binarize import is_glue
from dopgpu.trees.tree import escape

if TYPE_CHECKING:
    from dopgpu.grammar.estimation import growing
else:  # it brings numba, which training does without
    growing = Late("dopgpu.grammar.estimation.growing")


class Listing(NamedTuple):
    """F fragments of G treebanks."""

    texts: list[str]
    depth: Ints  # [F]
    counts: Floats  # [F, G]
    weight: Floats  # [F]


def _log_size(subtrees: Subtrees) -> float:
    """Of the whole list, in which a fragment counts once for each distinct subtree that it starts at."""
    is_root = ~subtrees.glue[subtrees.symbol]
    return float(np.logaddexp.reduce(subtrees.log_fragments()[:-1][is_root]))


def fits(subtrees: Subtrees, max_fragments: int) -> bool:
    return _log_size(subtrees) <= math.log(max_fragments + 0.5)


def check_size(subtrees: Subtrees, max_fragments: int) -> None:
    if not fits(subtrees, max_fragments):
        log_size = _log_size(subtrees)
        size = f"{math.exp(log_size):,.0f}" if log_size < 27 else f"about 1e{log_size / math.log(10):.0f}"
        raise _too_many(size, max_fragments)


def _too_many(size: str, max_fragments: int) -> DopError:
    return DopError(
        f"there are {size} fragments to list, and the limit is {max_fragments:,}; "
        "lower max_depth, raise min_count or max_fragments, or use train, which needs no list"
    )


def _corpus(states: States, counts: Floats) -> "growing.Corpus":
    rule = row_numbers(states.symbol, states.word, *states.child_symbol)
    _, example = np.unique(rule, return_index=True)
    openings = ["" if is_glue(symbol) else f" ({symbol}" for symbol in states.symbols]
    words = [*(f" {escape(word)}" for word in states.words), ""]  # the last answers for -1
    rules = zip(states.symbol[example].tolist(), states.word[example].tolist(), strict=True)
    texts = [*(openings[symbol] + words[word] for symbol, word in rules), *(f"{text})" for text in openings)]
    pieces = [text.encode(errors="surrogatepass") for text in texts]
    return growing.Corpus(
        rule=rule,
        child=np.ascontiguousarray(states.child),
        child_symbol=np.ascontiguousarray(states.child_symbol),
        is_glue=np.array(list(map(is_glue, states.symbols)))[states.symbol],
        alpha=np.exp(states.log_alpha, order="C"),
        beta=np.exp(states.log_beta, order="C"),
        gamma=np.exp(states.log_gamma),
        counts=np.ascontiguousarray(counts),
        count=counts.sum(1),
        first_site=len(example),
        pieces=np.frombuffer(b"".join(pieces), np.uint8),
        piece_bounds=np.cumsum([0, *map(len, pieces)]),
    )


def _most_nodes(states: States) -> int:
    """In one fragment, with its sites."""
    sizes: list[int] = []
    for left, right in zip(*states.child.tolist(), strict=True):
        sizes.append(1 + (sizes[left] if left >= 0 else 1) + (sizes[right] if right >= 0 else 1))
    return max(sizes)


def frequent_fragments(
    states: States,
    counts: Floats,
    *,
    min_count: int = 1,
    keep_depth: int = 0,
    max_depth: int | None = None,
    max_fragments: int = sys.maxsize,
) -> Listing:
    """Those that occur `min_count` times in all, or have at most `keep_depth` levels.

    `states` are losslessly binarized and in the order of `Subtrees`, and have `counts` [N, G].
    """
    corpus = _corpus(states, counts)
    given = (min_count, keep_depth, max_depth or sys.maxsize, max_fragments, _most_nodes(states))
    limits = growing.Limits(*(min(int(limit), sys.maxsize) for limit in given))
    roots = np.flatnonzero((corpus.count > 0) & ~corpus.is_glue)
    roots = roots[np.argsort(corpus.rule[roots], kind="stable")]
    bounds = np.flatnonzero(np.diff(corpus.rule[roots], prepend=-1, append=-1))

    def room(size: int, text_size: int) -> "growing.Found":
        text = np.empty(text_size, np.uint8)
        return growing.Found(text, np.empty(size, np.int64), np.zeros((size, counts.shape[1])), np.zeros(size))

    size, text_size = growing.grow(corpus, limits, roots, bounds, room(0, 0))
    if size > max_fragments:
        raise _too_many(f"more than {max_fragments:,}", max_fragments)
    found = room(size, text_size)
    growing.grow(corpus, limits, roots, bounds, found)
    texts = str(found.text[1:-1].data, "utf-8", "surrogatepass").split("\n ") if size else []
    return Listing(texts, found.depth, found.counts, found.weight)


def filtered(
    listing: Listing, start: str, *, share: float, seed: int, min_count: int, keep_depth: int
) -> dict[str, float]:
    """The weights of the fragments that pass, renormalised for each label; those of `start` come first."""
    generator = random.Random(seed)
    order = sorted(range(len(listing.texts)), key=listing.texts.__getitem__)
    drawn = np.array([generator.random() for _ in order]) < share
    passes = (listing.depth[order] <= keep_depth) | (drawn & (listing.counts[order].sum(1) >= min_count))
    by_label: dict[str, list[int]] = defaultdict(list, {start: []})
    for index in np.array(order, np.int64)[passes].tolist():
        text = listing.texts[index]
        by_label[text[1 : text.index(" ")]].append(index)
    if not by_label[start]:
        raise DopError(f"the filters leave no fragment of the start symbol {start}")
    fragments: dict[str, float] = {}
    for indexes in by_label.values():
        weights = listing.weight[indexes]
        texts = map(listing.texts.__getitem__, indexes)
        fragments.update(zip(texts, (weights / math.fsum(weights)).tolist(), strict=True))
    return fragments
