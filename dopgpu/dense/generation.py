"""Drawing trees, with their words, from a PCFG of tensors.

The trees of every length are the parses of a sentence of blanks, each of which matches any word. So one chart gives
their exact distribution, whether or not the weights are normalized, and the sampler of parses draws from it.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from dopgpu.dense.descent import WORD, Nodes, PcfgDescent, pick
from dopgpu.dense.potentials import PcfgPotentials
from dopgpu.errors import DopError
from dopgpu.inference.potentials.span_scores import bounded
from dopgpu.trees.sentence import as_sentence
from dopgpu.trees.tree import Tree


def checked_emissions(emissions: Any, terms: Tensor) -> Tensor:
    """[T, V] on the device of `terms`, and in its type."""
    preterminals = terms.shape[2]
    is_table = isinstance(emissions, Tensor) and emissions.dim() == 2 and emissions.numel()
    if not is_table or len(emissions) != preterminals:
        raise DopError(f"emissions must be a tensor [T, V] of log weights, where T is {preterminals}")
    return bounded([emissions.to(terms.device)], terms.dtype, "the emissions")[0]


def checked_vocabulary(vocabulary: Sequence[str] | None, size: int) -> Sequence[str]:
    if vocabulary is None:
        return list(map(str, range(size)))
    if isinstance(vocabulary, str) or len(vocabulary) != size:
        raise DopError(f"vocabulary must be a list of {size} words, one for each column of emissions")
    return as_sentence(list(vocabulary)).words


def over_blanks(potentials: PcfgPotentials, row: int, emissions: Tensor, words: int) -> PcfgPotentials:
    """The grammar of one `row` of the batch, over one sentence of so many blanks."""
    _, *tables = potentials.weights
    blanks = emissions.logsumexp(1).expand(1, words, -1)
    own = [table[row % len(table), None] for table in tables]
    return potentials.with_weights([blanks, *own], potentials.lengths.new_tensor([words]))


def generate(descent: PcfgDescent, count: int, emissions: Tensor, vocabulary: Sequence[str]) -> list[Tree]:
    """From a `descent` over blanks. Tree number i depends only on the seed and on i."""
    roots = descent.potentials.roots
    if not (descent.tables.inside[0, 0] + roots).isfinite().any():
        raise DopError(f"this grammar has no tree of at most {descent.tables.inside.shape[1]} words")
    number = torch.arange(count, device=roots.device)
    sentence = torch.zeros_like(number)
    nodes = Nodes(*descent.brackets(sentence, number).T)

    leaves = Nodes(*(column[nodes.symbol >= roots.shape[1]] for column in nodes))
    draw = descent.draw(descent.streams(sentence, number)[leaves.sample], leaves.start, leaves.end, WORD)
    preterminal, row = (leaves.symbol - roots.shape[1]).unique(return_inverse=True)
    words = (vocabulary[word] for word in pick(emissions[preterminal], row, draw).tolist())
    lengths = torch.bincount(leaves.sample, minlength=count).tolist()
    return descent.spell(nodes, [list(islice(words, length)) for length in lengths])
