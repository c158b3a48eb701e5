"""A model as a `torch_struct.SentCFG`: its reduction in dense tensors, with unary chains folded in."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph

from dopgpu.arguments import public
from dopgpu.dense.torch_struct import distribution
from dopgpu.errors import DopError
from dopgpu.grammar.explicit.reduction import MAX_RULES, Reduction, reduction_rules
from dopgpu.grammar.grammar import Grammar
from dopgpu.kernels.batch import Batch, lexical_states
from dopgpu.model import Model, engine_of, single_engine_of
from dopgpu.runtime.arrays import Floats, Ints
from dopgpu.trees.sentence import as_sentences

if TYPE_CHECKING:
    from torch_struct import SentCFG

_IMPOSSIBLE = -1e5  # torch-struct's own stand-in for -inf, with which its marginals would be NaN


def _closure(reduction: Reduction) -> Floats:
    """[K, K] the summed weight of the unary chains from each nonterminal to each, the empty chain included."""
    size = len(reduction.names)
    step = sparse.csr_matrix((reduction.unary_weight, tuple(reduction.unary.T)), (size, size))
    # An inverse leaves rounding noise where there is no chain at all.
    connected = np.isfinite(csgraph.shortest_path(step, unweighted=True))
    return np.linalg.inv(np.eye(size) - step.toarray()).clip(min=0) * connected


def _matches(grammar: Grammar, batch: Batch, states: Ints) -> Floats:
    """[B, n, X] how well each token matches these lexical `states` [X], smoothing and given tags included."""
    lexical = grammar.derived(lexical_states)
    rule = grammar.state_rule[states]
    index = lexical.rule_start[rule] + rule.new_tensor(states) - grammar.block_start[rule]
    leaf, state = (batch.leaf_rule[:, None] == rule).nonzero().T
    equal = batch.leaf_keys[leaf] == lexical.keys.T[index[state]]
    values = (equal * batch.leaf_weights[leaf] * lexical.shares.T[index[state]]).sum(1)
    matches = values.new_zeros(len(batch), batch.longest, len(states))
    matches[batch.leaf_sentence[leaf], batch.leaf_position[leaf], state] = values
    return matches.numpy()


@public
def to_torch_struct(model: Model, sentences: Iterable[Any], *, max_cells: int = 20_000_000) -> SentCFG:
    """The distribution of `model` over the parses of `sentences`, unless a tensor would exceed `max_cells`.

    Its symbols are those at the foot of each unary chain. Its attribute `labels` says what trees show for each of them,
    nonterminals first, and is empty for a hidden one.

    >>> dopgpu.to_torch_struct(dopgpu.train(trees[:3]), trees[:2]).partition.shape
    torch.Size([2])
    """
    listed = list(as_sentences(sentences))
    if min(map(len, listed), default=0) < 2:
        raise DopError("a SentCFG needs at least one sentence, and at least two words in each")
    grammar = single_engine_of(model, "to_torch_struct").grammar.host
    # With each lexical state as a word of its own, the rules say which state a token has to match.
    own_word = torch.where(grammar.word >= 0, torch.arange(grammar.state_count, device="cpu"), -1)
    reduction = reduction_rules(grammar.replace(word=own_word), max(max_cells, MAX_RULES))
    binary_parent, left, right = reduction.binary.T
    lexical_parent, lexical_state = reduction.lexical.T
    phrases, phrase = np.unique(binary_parent, return_inverse=True)
    tags, tag = np.unique(lexical_parent, return_inverse=True)
    if not len(phrases):
        raise DopError("a SentCFG needs a binary rule, and the model has none")
    symbols = np.concatenate([phrases, tags])
    cells = max(len(listed) * len(phrases) * len(symbols) ** 2, len(reduction.names) ** 2)
    if cells > max_cells:
        raise DopError(
            f"{len(phrases):,} nonterminals and {len(tags):,} preterminals for {len(listed):,} sentences take "
            f"{cells:,} cells, and the limit is {max_cells:,}; raise max_cells, or use fewer trees or sentences"
        )

    down = _closure(reduction)[:, symbols]
    rules = np.zeros((len(phrases), len(symbols), len(symbols)))
    for parent, table in enumerate(rules):
        own = phrase == parent
        table[:] = (down[left[own]].T * reduction.binary_weight[own]) @ down[right[own]]
    batch = Batch.of(grammar, listed)
    terms = np.zeros((len(listed), batch.longest, len(tags)))
    np.add.at(terms.T, tag, (_matches(grammar, batch, lexical_state) * reduction.lexical_weight).T)

    def potentials(weights: Floats) -> torch.Tensor:
        logs = torch.from_numpy(weights).log().clamp_(min=_IMPOSSIBLE)
        return logs.to(model.device, engine_of(model).grammar.dtype)

    def for_each_sentence(weights: Floats) -> torch.Tensor:
        return potentials(np.stack([weights] * len(listed)))

    roots = down[reduction.start, : len(phrases)]
    log_potentials = (potentials(terms), for_each_sentence(rules), for_each_sentence(roots))
    result = distribution("SentCFG", log_potentials, batch.length.to(model.device))
    result.labels = tuple(reduction.labels[symbol] for symbol in symbols)
    return result
