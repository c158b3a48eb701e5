"""From a treebank to a model."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

from dopgpu.errors import DopError
from dopgpu.grammar import estimators
from dopgpu.grammar.assemble import States, assemble
from dopgpu.grammar.subtrees import Subtrees
from dopgpu.model import Model
from dopgpu.names import ESTIMATORS, check_choice
from dopgpu.trees.binarize import Binarization
from dopgpu.trees.cleaning import common_root
from dopgpu.trees.tree import Tree, as_tree

DEFAULT_PRUNE = 1e-3


@contextmanager
def _without_collection() -> Iterator[None]:
    """Training makes millions of tuples and no cycles, and the collector would double its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def checked_trees(trees: Iterable[Any]) -> tuple[list[Tree], str]:
    """The trees under one root label, and that label."""
    if isinstance(trees, str | os.PathLike | Tree):
        raise DopError("expected a list of trees; read_treebank reads one from files")
    listed = [as_tree(tree) for tree in trees]
    if not listed:
        raise DopError("there are no trees to train on")
    return common_root(listed)


def _weighted(subtrees: Subtrees, estimator: str, beta: float | None) -> States:
    if estimator in ("dop1", "equal-weights"):
        return estimators.relative_frequency(subtrees, equal_weights=estimator == "equal-weights")
    return estimators.constant_beta(subtrees, 0.5 if beta is None else beta)


def train(
    trees: Iterable[Any],
    *,
    estimator: str = "bonnema",
    markov: int | None = 1,
    max_depth: int | None = None,
    unknown: Literal["signatures", "none"] = "signatures",
    beta: float | None = None,
    direction: Literal["right", "left"] = "right",
    parent_annotation: bool = False,
) -> Model:
    """The DOP model of `trees`, which are `Tree`s, bracket strings or NLTK trees. See docs/models.md."""
    check_choice("estimator", estimator, ESTIMATORS)
    check_choice("unknown", unknown, ("signatures", "none"))
    if max_depth is not None and (not isinstance(max_depth, int) or max_depth < 1):
        raise DopError(f"max_depth must be a whole number from 1, not {max_depth!r}")
    if (beta is not None) != (estimator == "constant-beta"):
        raise DopError("beta and the constant-beta estimator go together")
    if beta is not None and not 0 < beta < 1:
        raise DopError(f"beta must be between 0 and 1, not {beta}")
    binarization = Binarization(markov, direction, parent_annotation)
    with _without_collection():
        listed, start = checked_trees(trees)
        subtrees = Subtrees.of(listed, binarization)
        if ((subtrees.child_symbol >= 0) & (subtrees.child < 0)).any():
            raise DopError("a training tree has a node without children")
        depth = 1 if estimator == "pcfg" else max_depth
        if depth is not None:
            subtrees = subtrees.cut_at(depth)
        grammar = assemble(
            _weighted(subtrees, estimator, beta),
            start,
            unknown,
            longest_chain=subtrees.longest_chain,
            initial_count=subtrees.initial_count,
        )
    settings = {
        "estimator": estimator,
        "markov": markov,
        "max_depth": max_depth,
        "unknown": unknown,
        "beta": beta,
        "direction": direction,
        "parent_annotation": parent_annotation,
        "trees": len(listed),
        "prune": DEFAULT_PRUNE,
    }
    return Model(grammar, settings)
