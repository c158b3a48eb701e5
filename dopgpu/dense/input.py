"""Checking a user's tensors, and making a dense posterior of them."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from dopgpu.arguments import public
from dopgpu.dense.posterior import DensePosterior
from dopgpu.dense.potentials import Potentials
from dopgpu.errors import DopError
from dopgpu.inference.potentials.span_scores import bounded
from dopgpu.kernels.batch import MAX_WORDS
from dopgpu.trees.sentence import as_sentence
from dopgpu.trees.tree import Tree, as_tree


def floats(tensors: Sequence[Any], names: str) -> list[Tensor]:
    """Tensors of one device and type. A network under autocast gives 16-bit floats, which are too coarse to sum."""
    if not all(isinstance(tensor, Tensor) for tensor in tensors):
        raise DopError(f"{names} must be tensors")
    widened = [tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor for tensor in tensors]
    kinds = {(tensor.dtype, tensor.device) for tensor in widened}
    if len(kinds) > 1 or widened[0].dtype not in (torch.float32, torch.float64):
        raise DopError(f"{names} must be on one device, and all float32 or all float64")
    return widened


def has_shapes(terms: Tensor, tables: Sequence[Tensor], shapes: Sequence[tuple[int, ...]]) -> bool:
    """Whether `terms` is [B, n, T], each table has its shape, perhaps after a B or a 1, and nothing is empty."""
    if terms.dim() != 3 or not all(tensor.numel() for tensor in (terms, *tables)):
        return False
    pairs = zip(tables, shapes, strict=True)
    return all(table.shape in (shape, (1, *shape), (len(terms), *shape)) for table, shape in pairs)


def checked_lengths(terms: Tensor, lengths: Tensor | Sequence[int] | None) -> list[int]:
    size, n, _ = terms.shape
    if n > MAX_WORDS:
        raise DopError(f"terms has {n} positions, and the limit is {MAX_WORDS}")
    if lengths is None:
        return [n] * size
    listed: Any = lengths.tolist() if hasattr(lengths, "tolist") else lengths
    is_batch = isinstance(listed, Sequence) and len(listed) == size
    if not (is_batch and all(isinstance(length, Real) and length in range(1, n + 1) for length in listed)):
        raise DopError(f"lengths must be {size} whole numbers from 1 to {n}")
    return list(map(int, listed))


def own_copies(
    terms: Tensor, tables: Sequence[Tensor], shapes: Sequence[tuple[int, ...]], lengths: Tensor
) -> list[Tensor]:
    """`terms` with 0 as padding, and the tables with a batch dimension.

    They are copies, so that the posterior stays as it is when an optimizer changes the potentials.
    """
    padding = torch.arange(terms.shape[1], device=terms.device) >= lengths[:, None]
    batched = [table.reshape(-1, *shape) for table, shape in zip(tables, shapes, strict=True)]
    return bounded([terms.masked_fill(padding[..., None], 0), *batched], terms.dtype, "the potentials")


def checked_labels(labels: Sequence[str] | None, nonterminals: int, preterminals: int) -> tuple[str, ...]:
    if labels is None:
        return *(f"N{index}" for index in range(nonterminals)), *(f"T{index}" for index in range(preterminals))
    symbols = nonterminals + preterminals
    if not len(labels) == len(set(labels)) == symbols:
        raise DopError(f"labels must be {symbols} distinct names: the nonterminals, then the preterminals")
    return tuple(as_tree(Tree(label)).label for label in labels)


def checked_words(sentences: Sequence[Any] | None, lengths: list[int]) -> list[tuple[str, ...]]:
    if sentences is None:
        return [tuple(map(str, range(length))) for length in lengths]
    words = [as_sentence(sentence).words for sentence in sentences]
    if list(map(len, words)) != lengths:
        raise DopError("sentences must have as many words as lengths says, or else as terms has positions")
    return words


@public
def from_dense(
    terms: Tensor,
    rules: Tensor,
    roots: Tensor,
    lengths: Tensor | Sequence[int] | None = None,
    *,
    labels: Sequence[str] | None = None,
    sentences: Sequence[Any] | None = None,
) -> DensePosterior:
    """The posterior of log potentials in the layout of `torch_struct.SentCFG`.

    `terms` is [B, n, T], `rules` [B, N, N + T, N + T] with the nonterminals first, and `roots` [B, N]; the last two may
    lack the batch dimension. Trees show `labels` (N0, N1, ..., T0, T1, ...) over `sentences` (0, 1, ...).

    >>> print(*dopgpu.from_dense(torch.zeros(1, 2, 1), torch.zeros(1, 2, 2), torch.zeros(1)).best_trees())
    (N0 (T0 0) (T0 1))
    """
    terms, rules, roots = floats((terms, rules, roots), "terms, rules and roots")
    nonterminals = roots.shape[-1] if roots.dim() else 0
    preterminals = terms.shape[-1] if terms.dim() else 0
    symbols = nonterminals + preterminals
    shapes = ((nonterminals, symbols, symbols), (nonterminals,))
    if not has_shapes(terms, (rules, roots), shapes):
        raise DopError(
            "expected terms [B, n, T], rules [B, N, N + T, N + T] and roots [B, N], "
            f"not {list(terms.shape)}, {list(rules.shape)} and {list(roots.shape)}"
        )
    sizes = checked_lengths(terms, lengths)
    ends = torch.tensor(sizes, device=terms.device)
    own_terms, own_rules, own_roots = own_copies(terms, (rules, roots), shapes, ends)
    return DensePosterior(
        Potentials(own_terms, own_rules, own_roots, ends),
        (rules.shape, roots.shape),
        checked_labels(labels, nonterminals, preterminals),
        checked_words(sentences, sizes),
    )
