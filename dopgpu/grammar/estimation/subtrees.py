"""The distinct subtrees of a binarized treebank: the states of Goodman's reduction, before they have weights."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dopgpu.grammar.assemble import States
from dopgpu.grammar.training_trees import TrainingTrees
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.progress import with_progress
from dopgpu.trees.binarize import Binarization, is_glue
from dopgpu.trees.tree import Tree

_Key = tuple[int, int, int, int, int, int]  # symbol, word, left symbol, right symbol, left, right


def _columns(keys: Iterable[_Key]) -> dict[str, Any]:
    """The fields of `Subtrees` that the keys hold."""
    symbol, word, left_symbol, right_symbol, left, right = np.array(list(keys), np.int64).T
    child_symbol = np.stack([left_symbol, right_symbol])
    return {"symbol": symbol, "word": word, "child_symbol": child_symbol, "child": np.stack([left, right])}


def row_numbers(*columns: Ints) -> Ints:
    """The same number for equal rows, from 0 up. No value is below -1."""
    number = np.zeros_like(columns[0])
    for column in columns:
        number = np.unique(number * (column.max() + 2) + column + 1, return_inverse=True)[1].reshape(column.shape)
    return number


@dataclass(frozen=True)
class Subtrees:
    """N subtrees, children before parents. A child with a symbol but no subtree is a substitution site."""

    symbols: list[str]
    words: list[str]
    symbol: Ints  # [N]
    word: Ints  # [N] or -1
    child_symbol: Ints  # [2, N] or -1
    child: Ints  # [2, N] or -1
    count: Floats  # [N] the nodes of the treebank at which it stands
    initial_count: Floats  # [N] those that are over a sentence's first word and nothing else
    roots: Ints  # [trees] the subtree that is each whole tree
    longest_chain: int
    frequency: Floats | None = None  # [N] if the subtrees are listed fragments and their parts, how often each occurs

    @staticmethod
    def of(trees: Iterable[Tree], binarization: Binarization) -> Subtrees:
        symbols: dict[str, int] = {}
        words: dict[str, int] = {}
        table: dict[_Key, int] = {}
        uses: list[int] = []
        initial: list[int] = []
        roots: list[int] = []
        longest_chain = 0
        for tree in with_progress(trees, "collecting subtrees", "trees"):
            nodes, tokens = binarization.apply(tree)
            done: list[tuple[int, int, int, int]] = []  # symbol, subtree, end, unary rules in a row
            following = len(tokens)  # the first token that has its node
            for name, start, end in reversed(nodes):
                symbol = symbols.setdefault(name, len(symbols))
                chain = 0
                is_lexical = start < following
                if is_lexical:
                    following = start
                    if not tokens[start]:
                        done.append((symbol, -1, end, 0))
                        continue
                    key = (symbol, words.setdefault(tokens[start], len(words)), -1, -1, -1, -1)
                else:
                    left_symbol, left, left_end, left_chain = done.pop()
                    if left_end == end:
                        key = (symbol, -1, left_symbol, -1, left, -1)
                        chain = left_chain + 1
                        longest_chain = max(longest_chain, chain)
                    else:
                        right_symbol, right, _, _ = done.pop()
                        key = (symbol, -1, left_symbol, right_symbol, left, right)
                subtree = table.setdefault(key, len(table))
                uses.append(subtree)
                if start == 0 and is_lexical:
                    initial.append(subtree)
                done.append((symbol, subtree, end, chain))
            _, root, _, _ = done[0]
            roots.append(root)
        return Subtrees(
            symbols=list(symbols),
            words=list(words),
            **_columns(table),
            count=np.bincount(uses).astype(np.float64),
            initial_count=np.bincount(initial, minlength=len(table)).astype(np.float64),
            roots=np.array(roots),
            longest_chain=longest_chain,
        )

    def rows(self) -> list[list[int]]:
        """Each subtree's symbol, word, left symbol, right symbol, left child and right child."""
        return np.vstack([self.symbol, self.word, self.child_symbol, self.child]).T.tolist()

    def training_trees(self) -> TrainingTrees:
        """Of subtrees that have not been cut."""
        return TrainingTrees(tuple(self.symbols), tuple(self.words), self.symbol, self.word, self.child, self.roots)

    @cached_property
    def glue(self) -> Bools:
        """[L + 1] which symbols are glue; the last entry answers for -1."""
        return np.array([*map(is_glue, self.symbols), False])

    def by_height(self) -> Iterator[Ints]:
        """The subtrees in groups, each group's children being in earlier groups."""
        height = [0] * (len(self.symbol) + 1)
        for subtree, (left, right) in enumerate(zip(*self.child.tolist(), strict=True)):
            height[subtree] = 1 + max(height[left], height[right])
        heights = np.array(height[:-1])
        order = np.argsort(heights, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(heights[order])) + 1)

    def cut_at(self, depth: int) -> Subtrees:
        """Each subtree's top `depth` levels, equal ones merged (Goodman 2001, equations 1.2 and 1.3).

        Glue is no level. What lies below the top of a cut subtree has count 0: no fragment starts there.
        """
        table: dict[_Key, int] = {}
        rows = self.rows()
        glue = self.glue.tolist()
        current = [-1] * (len(rows) + 1)
        for _ in range(depth):
            shallower = current
            current = [-1] * (len(rows) + 1)
            for subtree, (symbol, word, left_symbol, right_symbol, left, right) in enumerate(rows):
                left = (current if glue[left_symbol] else shallower)[left]
                right = (current if glue[right_symbol] else shallower)[right]
                current[subtree] = table.setdefault((symbol, word, left_symbol, right_symbol, left, right), len(table))
            if current == shallower:
                break
        top = np.array(current[:-1])
        cut = replace(
            self,
            **_columns(table),
            count=np.bincount(top, self.count, len(table)).astype(np.float64),
            initial_count=np.bincount(top, self.initial_count, len(table)).astype(np.float64),
            roots=top[self.roots],
        )
        return cut.without_unreachable()

    def without_unreachable(self) -> Subtrees:
        keep = np.append(self.count > 0, False)
        for group in reversed(list(self.by_height())):
            keep[self.child[:, group[keep[group]]]] = True
        return self.only(keep[:-1])

    def only(self, keep: Bools) -> Subtrees:
        """Those to `keep` [N]. A child that is not kept becomes a substitution site."""
        renamed = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        return replace(
            self,
            symbol=self.symbol[keep],
            word=self.word[keep],
            child_symbol=self.child_symbol[:, keep],
            child=renamed[self.child[:, keep]],
            count=self.count[keep],
            initial_count=self.initial_count[keep],
            roots=renamed[self.roots],
        )

    def log_fragments(self) -> Floats:
        """[N + 1] the log of the number of fragments rooted at each subtree, Goodman's a; -inf answers for -1."""
        if self.frequency is not None:
            return np.append(np.zeros(len(self.symbol)), -np.inf)
        log_a = np.full(len(self.symbol) + 1, -np.inf)
        for group in self.by_height():
            below = log_a[self.child[:, group]]
            log_a[group] = np.where(self.glue[self.child_symbol[:, group]], below, np.logaddexp(0, below)).sum(0)
        return log_a

    def weighted(self, log_alpha: Floats, log_beta: Floats, log_gamma: Floats) -> States:
        """States with these weights ([2, N], [2, N], [N]), except where glue or a site leaves no choice."""
        glued = self.glue[self.child_symbol]
        site = self.child < 0
        return States(
            self.symbols,
            self.words,
            self.symbol,
            self.child_symbol,
            self.child,
            self.word,
            self.count,
            np.where(glued, -np.inf, np.where(site, 0.0, log_alpha)),
            np.where(glued, 0.0, np.where(site, -np.inf, log_beta)),
            np.where(self.glue[self.symbol], -np.inf, log_gamma),
        )
