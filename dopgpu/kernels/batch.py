"""A batch of sentences as the kernels see it: for each position, the lexical rules that are open there."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dopgpu.grammar.grammar import Grammar, structural
from dopgpu.kernels.randomness import POSITION_BITS
from dopgpu.kernels.segments import expand, offsets, take, to_device
from dopgpu.runtime.arrays import Ints
from dopgpu.runtime.caching import LeanPickle, cached_property
from dopgpu.trees.sentence import Sentence

RULE_BITS = 28
MAX_WORDS = 500
assert MAX_WORDS < 2**POSITION_BITS


@dataclass(frozen=True, eq=False)
class Batch(LeanPickle):
    """B sentences of at most n words, and their F leaves, sorted by sentence, position and rule."""

    sentences: tuple[Sentence, ...]
    length: Tensor  # [B]
    start_symbol: Tensor  # [B]
    key: Tensor  # [B] on the host: a hash of the words as the model spells them, from which random numbers start
    leaf_sentence: Tensor  # [F]
    leaf_position: Tensor  # [F]
    leaf_rule: Tensor  # [F]
    leaf_count: Tensor  # [F] how often the token counts as seen under the rule
    leaf_keys: Tensor  # [F, MATCHES]
    leaf_weights: Tensor  # [F, MATCHES]
    allowed: Tensor | None = None  # [B, n, n + 1] by start and end, the spans that a node may have
    # [B, n, n + 1, labels or 1] float32: by start, end and label, what pruning multiplies a node that shows by
    span_factors: Tensor | None = None

    @staticmethod
    def of(
        grammar: Grammar,
        sentences: Sequence[Sentence],
        start_symbols: Sequence[int] | None = None,
        any_tag: bool = False,
    ) -> Batch:
        """`any_tag` softens the tags, as `Lexicon.read` says."""
        starts = [grammar.start] * len(sentences) if start_symbols is None else start_symbols
        texts, leaves = grammar.lexicon.read(sentences, any_tag)
        sentence, position, rule = leaves.places

        def placed(array: np.ndarray) -> Tensor:
            tensor = torch.from_numpy(array)
            return to_device(tensor.to(grammar.dtype) if tensor.is_floating_point() else tensor, grammar.device)

        return Batch(
            sentences=tuple(sentences),
            length=placed(np.array([len(each.words) for each in sentences], np.int64)),
            start_symbol=placed(np.array(starts, np.int64)),
            key=torch.from_numpy(_keys(texts)),
            leaf_sentence=placed(sentence),
            leaf_position=placed(position),
            leaf_rule=placed(rule),
            leaf_count=placed(leaves.counts),
            leaf_keys=placed(leaves.keys),
            leaf_weights=placed(leaves.weights),
        )

    def select(self, sentence: Tensor) -> Batch:
        """The batch of the sentences at `sentence` [C], which may recur."""
        first_leaf = torch.searchsorted(self.leaf_sentence, torch.arange(len(self) + 1, device=sentence.device))
        owner, rank = expand(take(first_leaf.diff(), sentence))
        own = take(take(first_leaf, sentence), owner) + rank
        indexes = sentence.tolist()
        return Batch(
            tuple(self.sentences[index] for index in indexes),
            take(self.length, sentence),
            take(self.start_symbol, sentence),
            self.key[indexes],
            owner,
            take(self.leaf_position, own),
            take(self.leaf_rule, own),
            take(self.leaf_count, own),
            take(self.leaf_keys, own),
            take(self.leaf_weights, own),
            None if self.allowed is None else take(self.allowed, sentence),
            None if self.span_factors is None else take(self.span_factors, sentence),
        )

    def __len__(self) -> int:
        return len(self.sentences)

    @cached_property
    def _lengths(self) -> list[int]:
        return [len(sentence.words) for sentence in self.sentences]

    @cached_property
    def longest(self) -> int:
        return max(self._lengths, default=0)

    @cached_property
    def cell_count(self) -> int:
        return sum(length * length for length in self._lengths)

    def cell(self, sentence: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """A number below `cell_count` for each span, in the order of sentence, width and start."""
        return take(offsets(self.length**2), sentence) + (end - start - 1) * take(self.length, sentence) + start

    @cached_property
    def _leaf_codes(self) -> Tensor:
        return leaf_code(self.leaf_sentence, self.leaf_position, self.leaf_rule)

    def find_leaves(self, sentence: Tensor, position: Tensor, rule: Tensor) -> Tensor:
        """The index of each leaf; some other valid index where there is no such leaf."""
        return torch.searchsorted(self._leaf_codes[:-1], leaf_code(sentence, position, rule))


def leaf_code(sentence: Any, position: Any, rule: Any) -> Any:
    """From tensors or arrays: numbers that rise as a batch's leaves do."""
    token = (sentence << POSITION_BITS) + position
    return (token << RULE_BITS) + rule


def _keys(texts: Sequence[str]) -> Ints:
    """[B]"""
    digests = [hashlib.blake2b(text.encode("utf-8", "replace"), digest_size=8).digest() for text in texts]
    return np.frombuffer(b"".join(digests), "<i8").astype(np.int64)


class LexicalStates(NamedTuple):
    """What the X lexical states match: state j has the value sum_k [keys[k, j] == key_k] * shares[k, j] * weight_k."""

    rule_start: Tensor  # [R] where a lexical rule's block starts here
    keys: Tensor  # [MATCHES, X]
    shares: Tensor  # [MATCHES, X]


@structural
def lexical_states(grammar: Grammar) -> LexicalStates:
    """Call as `grammar.derived(lexical_states)`."""
    host = grammar.host_structure
    lexical = host.word >= 0
    keys, shares = grammar.lexicon.state_matches(host.word[lexical].numpy(), host.state_rule[lexical].numpy())
    return LexicalStates(
        offsets(grammar.block_size * (grammar.rule_arity == 0))[:-1],
        torch.from_numpy(keys).to(grammar.device),
        torch.from_numpy(shares).to(grammar.dtype).to(grammar.device),
    )
