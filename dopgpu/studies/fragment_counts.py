"""How often each fragment occurs in a treebank, or in several side by side."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, overload

import numpy as np

from dopgpu.arguments import check_whole, public
from dopgpu.errors import DopError
from dopgpu.grammar.estimation.listing import frequent_fragments
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.grammar.estimation.weights import constant_beta
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.runtime.garbage import without_collection
from dopgpu.training import checked_subtrees, checked_trees
from dopgpu.trees.binarize import Binarization
from dopgpu.trees.tree import Tree


def _counts_by_treebank(subtrees: Subtrees, sizes: list[int]) -> Floats:
    """[N, G] how often each subtree occurs in G treebanks of these `sizes`, whose trees follow one another."""
    counts = np.zeros((len(subtrees.symbol) + 1, len(sizes)))  # the last row answers for -1
    np.add.at(counts, (subtrees.roots, np.repeat(np.arange(len(sizes)), sizes)), 1)
    for group in reversed(list(subtrees.by_height())):
        for children in subtrees.child[:, group]:
            np.add.at(counts, children, counts[group])
    return counts[:-1]


def count_table(
    treebanks: list[list[Tree]], max_depth: int | None, min_count: int, max_fragments: int
) -> tuple[list[str], Ints]:
    """F fragments, the most frequent first, and their counts [F, G]."""
    if max_depth is not None:
        check_whole("max_depth", max_depth, 1)
    check_whole("min_count", min_count, 1)
    check_whole("max_fragments", max_fragments, 1)
    subtrees = checked_subtrees([tree for trees in treebanks for tree in trees], Binarization(None))
    counts = _counts_by_treebank(subtrees, list(map(len, treebanks)))
    states = constant_beta(subtrees, 0.5)  # any weights will do under which every fragment is possible
    found = frequent_fragments(states, counts, min_count=min_count, max_depth=max_depth, max_fragments=max_fragments)
    by_text = np.array(sorted(range(len(found.texts)), key=found.texts.__getitem__), np.int64)
    order = by_text[np.argsort(-found.counts.sum(1)[by_text], kind="stable")]
    return [found.texts[index] for index in order.tolist()], found.counts[order].astype(np.int64)


@overload
def count_fragments(  # type: ignore[overload-overlap]  # a mapping is iterable too
    trees: Mapping[Any, Iterable[Any]], *, max_depth: int | None = ..., min_count: int = ..., max_fragments: int = ...
) -> dict[Any, Counter[str]]: ...


@overload
def count_fragments(
    trees: Iterable[Any], *, max_depth: int | None = ..., min_count: int = ..., max_fragments: int = ...
) -> Counter[str]: ...


@public
def count_fragments(
    trees: Iterable[Any], *, max_depth: int | None = None, min_count: int = 1, max_fragments: int = 2_000_000
) -> Counter[str] | dict[Any, Counter[str]]:
    """How often each fragment occurs in `trees`, if that is at least `min_count` times; the most frequent come first.

    For a mapping from names to treebanks, it gives a `Counter` for each name. `min_count` is then for all together.

    >>> counts = dopgpu.count_fragments({"a": ["(S (A a) b)"], "b": ["(S (A c) b)"] * 2}, min_count=3)
    >>> dict(counts["a"]), dict(counts["b"])
    ({'(S (A) b)': 1}, {'(S (A) b)': 2})
    """
    named = trees if isinstance(trees, Mapping) else {None: trees}
    if not named:
        raise DopError("there are no treebanks to count in")
    with without_collection():
        treebanks = [checked_trees(treebank)[0] for treebank in named.values()]
        texts, counts = count_table(treebanks, max_depth, min_count, max_fragments)
        counters = {}
        for name, column in zip(named, counts.T, strict=True):
            occurring = map(texts.__getitem__, column.nonzero()[0].tolist())
            counters[name] = Counter(dict(zip(occurring, column[column > 0].tolist(), strict=True)))
    return counters if isinstance(trees, Mapping) else counters[None]
