"""The distribution over the parses of a low-rank PCFG, and the call that makes it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dopgpu.arguments import public
from dopgpu.dense.distribution import PcfgDistribution
from dopgpu.dense.input import checked_labels, checked_lengths, checked_words, floats, has_shapes, own_copies
from dopgpu.dense.low_rank.descent import RankDescent
from dopgpu.dense.low_rank.factors import Factors
from dopgpu.dense.low_rank.scaled_chart import RankScaledChart
from dopgpu.errors import DopError, warn
from dopgpu.trees.tree import Tree

_SEARCH_STEPS = 2**31  # a few seconds for each sentence
_PRODUCTS_A_STEP = 16  # a matrix product is about this much quicker than a maximum of sums


class LowRankMarginals(NamedTuple):
    """Expected counts. All but `spans` have the shapes of the factors, so those of shared ones are batch sums."""

    terms: Tensor  # [B, n, T]
    parent: Tensor | None  # [N, r]; None for the simple PCFG
    left: Tensor  # [N + T, r]
    right: Tensor  # [N + T, r]
    roots: Tensor  # [N]
    spans: Tensor  # [B, n, n + 1, N + T] by start and end (exclusive)


class LowRankPosterior(PcfgDistribution[LowRankMarginals]):
    """B sentences of at most n words under N nonterminals, T preterminals and r ranks. Made by `from_low_rank`.

    It is the distribution that `from_dense` gives for the rules written out. A rule's weight is a sum, so ranking trees
    exactly means going through all rules. Where those are too many, `best_trees` estimates and warns, and `topk`,
    `k_best` and the objective max-rule are refused. `entropy` is estimated from samples. The simple PCFG has no such
    sum, so its `best_trees` and `entropy` are exact at any size.
    """

    _scaled_kind = RankScaledChart
    _descent_kind = RankDescent
    _potentials: Factors

    @property
    def marginals(self) -> LowRankMarginals:
        """The gradients of `log_partition`, themselves differentiable; 0 for a sentence without a parse."""
        terms, *parent, left, right, roots, spans = self._counts()
        return LowRankMarginals(terms, parent[0] if parent else None, left, right, roots, spans)

    @property
    def _can_search(self) -> bool:
        """Whether it is affordable to work out every rule, one parent at a time, for each width."""
        factors = self._potentials
        n = factors.terms.shape[1]
        symbols, rank = factors.left.shape[1:]
        rules = factors.roots.shape[1] * symbols**2
        return rules * n * (n + rank // _PRODUCTS_A_STEP) <= _SEARCH_STEPS

    @property
    def _has_exact_best(self) -> bool:
        return self._potentials.is_additive or self._can_search

    def best_trees(self) -> list[Tree | None]:
        """The most probable tree of each sentence; None if it has none.

        In a large grammar it is an estimate, with a warning: the tree that is best with a single rank at each node.
        """
        if not self._has_exact_best:
            warn(
                "this low-rank grammar has too many rules to find the most probable tree exactly; "
                "this is the best tree with a single rank at each node"
            )
        elif not self._potentials.is_additive:
            return [next(self._ranked(sentence), (None,))[0] for sentence in range(len(self))]
        return super().best_trees()

    def _proved_best(self) -> list[float | None]:
        return super()._proved_best() if self._has_exact_best else [None] * len(self)

    def _ranked(self, sentence: int, spans: Tensor | None = None) -> Iterator[tuple[Tree, float]]:
        if not self._can_search:
            raise DopError(
                "topk, k_best and the objective max-rule go through all rules, and this low-rank grammar has too many; "
                "use sample, best_trees, or the objective max-spans"
            )
        yield from super()._ranked(sentence, spans)


@public
def from_low_rank(
    terms: Tensor,
    parent: Tensor | None,
    left: Tensor,
    right: Tensor,
    roots: Tensor,
    lengths: Tensor | Sequence[int] | None = None,
    *,
    labels: Sequence[str] | None = None,
    sentences: Sequence[Any] | None = None,
) -> LowRankPosterior:
    """The posterior of a PCFG in which a rule's weight is the sum over r ranks of exp(parent + left + right).

    All are logs, laid out as in `from_dense`: `terms` is [B, n, T], `parent` [N, r], `left` and `right` [N + T, r] with
    the nonterminals first, and `roots` [N]. The last four may have a B in front. With `parent=None`, r is N and each
    nonterminal has its own rank, which is the simple PCFG.

    >>> children = torch.zeros(2, 1)
    >>> print(*dopgpu.from_low_rank(torch.zeros(1, 2, 1), None, children, children, torch.zeros(1)).best_trees())
    (N0 (T0 0) (T0 1))
    """
    given = (terms, left, right, roots) if parent is None else (terms, parent, left, right, roots)
    terms, *tables = floats(given, "terms, parent, left, right and roots")
    nonterminals = roots.shape[-1] if roots.dim() else 0
    preterminals = terms.shape[-1] if terms.dim() else 0
    rank = parent.shape[-1] if parent is not None and parent.dim() else nonterminals
    children = (nonterminals + preterminals, rank)
    shapes = [(nonterminals, rank), children, children, (nonterminals,)][-len(tables) :]
    if not has_shapes(terms, tables, shapes):
        expected = "left and right [N + T, N]" if parent is None else "parent [N, r], left and right [N + T, r]"
        raise DopError(
            f"expected terms [B, n, T], {expected} and roots [N], where the grammar's may have a B in front; "
            f"not {', '.join(str(list(tensor.shape)) for tensor in given)}"
        )
    sizes = checked_lengths(terms, lengths)
    ends = torch.tensor(sizes, device=terms.device)
    return LowRankPosterior(
        Factors(terms, parent, left, right, roots, ends).with_weights(own_copies(terms, tables, shapes, ends)),
        tuple(table.shape for table in tables),
        checked_labels(labels, nonterminals, preterminals),
        checked_words(sentences, sizes),
    )
