"""From a user's tensors to a dense posterior."""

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


def _widened(tensor: Tensor) -> Tensor:
    """A network under autocast gives 16-bit floats, which are too coarse to sum."""
    return tensor.float() if getattr(tensor, "dtype", None) in (torch.float16, torch.bfloat16) else tensor


def _check_tensors(terms: Tensor, rules: Tensor, roots: Tensor) -> None:
    if not all(isinstance(tensor, Tensor) for tensor in (terms, rules, roots)):
        raise DopError("terms, rules and roots must be tensors")
    kinds = {(tensor.dtype, tensor.device) for tensor in (terms, rules, roots)}
    if len(kinds) > 1 or terms.dtype not in (torch.float32, torch.float64):
        raise DopError("terms, rules and roots must be on one device, and all float32 or all float64")
    size, n, preterminals = terms.shape if terms.dim() == 3 else (0, 0, 0)
    count = roots.shape[-1] if roots.dim() else 0
    shape = (count, count + preterminals, count + preterminals)
    fits = rules.shape in (shape, (1, *shape), (size, *shape)) and roots.shape[:-1] in ((), (1,), (size,))
    if not (fits and size * n * preterminals * count):
        raise DopError(
            "expected terms [B, n, T], rules [B, N, N + T, N + T] and roots [B, N], "
            f"not {list(terms.shape)}, {list(rules.shape)} and {list(roots.shape)}"
        )
    if n > MAX_WORDS:
        raise DopError(f"terms has {n} positions, and the limit is {MAX_WORDS}")


def _checked_lengths(terms: Tensor, lengths: Tensor | Sequence[int] | None) -> list[int]:
    size, n, _ = terms.shape
    listed: Any = [n] * size if lengths is None else lengths.tolist() if hasattr(lengths, "tolist") else lengths
    is_batch = isinstance(listed, Sequence) and len(listed) == size
    if not (is_batch and all(isinstance(length, Real) and length in range(1, n + 1) for length in listed)):
        raise DopError(f"lengths must be {size} whole numbers from 1 to {n}")
    return list(map(int, listed))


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
    terms, rules, roots = (_widened(tensor) for tensor in (terms, rules, roots))
    _check_tensors(terms, rules, roots)
    sizes = _checked_lengths(terms, lengths)
    ends = torch.tensor(sizes, device=terms.device)
    padding = torch.arange(terms.shape[1], device=terms.device) >= ends[:, None]
    given = (
        terms.masked_fill(padding[..., None], 0),
        rules.reshape(-1, *rules.shape[-3:]),
        roots.reshape(-1, roots.shape[-1]),
    )
    # Copies, so that the posterior stays as it is when an optimizer changes the potentials.
    own_terms, own_rules, own_roots = bounded(given, terms.dtype, "the potentials")
    potentials = Potentials(own_terms, own_rules, own_roots, ends)

    names = [f"N{index}" for index in range(roots.shape[-1])] + [f"T{index}" for index in range(terms.shape[2])]
    if labels is not None:
        if not len(labels) == len(set(labels)) == len(names):
            raise DopError(f"labels must be {len(names)} distinct names: the nonterminals, then the preterminals")
        names = [as_tree(Tree(label)).label for label in labels]
    words = [tuple(map(str, range(size))) for size in sizes]
    if sentences is not None:
        words = [as_sentence(sentence).words for sentence in sentences]
        if list(map(len, words)) != sizes:
            raise DopError("sentences must have as many words as lengths says, or else as terms has positions")
    return DensePosterior(potentials, (rules.shape, roots.shape), tuple(names), words)
