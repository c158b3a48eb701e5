"""What an ensemble's members say of each bracket of some sentences, as weights on the edges of a forest.

A *bracket* is a label over a span, and what it stands on: a word, one phrase with a certain label, or anything else.
Its *vote* is a multiple of the mean over the members of the log odds of its expected count, capped at 1.
A tree loses the size of the vote for each bracket that it has and the members reject, and for each that it lacks and
they want. The lack of a phrase over just one other costs nothing, so that going round a unary cycle never gains weight.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dopgpu.errors import DopError
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.start_symbol import started
from dopgpu.inference.engine import Engine
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.potentials.edge_weights import EdgeWeights
from dopgpu.kernels.batch import Batch
from dopgpu.kernels.forest import Forest
from dopgpu.kernels.segments import take
from dopgpu.trees.sentence import Sentence

# The settings of a new ensemble, which its file keeps.
VOTING = {"vote_weight": 2.0, "member_prune": 2e-3}

# A saved ensemble's values depend on these.
DOUBT = 0.01  # added to a posterior and to its complement, so that no member is ever certain
_LEAST_POSTERIOR = 1e-7  # of a bundle that counts

_NO_VOTE = math.log(DOUBT / (1 + DOUBT))  # the log odds of a bracket that a member does not have


def _kinds(grammar: Grammar) -> Tensor:
    """[R] a number for the label of each rule's parent and for what it stands on; -1 if it is hidden."""
    host = grammar.host
    size = len(grammar.labels)
    label = host.symbol_label[host.rule_parent]
    child = host.rule_children[0]
    is_phrase = torch.zeros_like(host.symbol_label, dtype=torch.bool)
    is_phrase[host.rule_parent[host.rule_arity > 0]] = True
    is_stacked = (host.rule_arity == 1) & is_phrase[child]
    below = torch.where(is_stacked, host.symbol_label[child], size + (host.rule_arity == 0))
    return torch.where(label >= 0, label * (size + 2) + below, -1).to(grammar.device)


def _brackets(forest: Forest) -> Tensor:
    """[M] a number for each bundle's bracket, the same in all the grammars of a treebank; -1 if it is hidden."""
    size = len(forest.grammar.labels)
    kind = take(forest.grammar.derived(_kinds), forest.bundle_rule)
    cell = take(forest.batch.cell(*forest.items[:3]), forest.bundle_item)
    return torch.where(kind >= 0, cell * (size * (size + 2)) + kind, -1)


class Votes(NamedTuple):
    """Of B sentences, on the V brackets that some member has."""

    brackets: Tensor  # [V + 1] sorted; the last is above all
    votes: Tensor  # [V + 1]
    unheard: Tensor  # [B] the vote on any other bracket; 0 if no member has a parse
    wanted: Tensor  # [B] the sum of the votes above 0

    def edge_weights(self, forest: Forest) -> Tensor:
        """[E] what each edge adds to the log weight of a tree."""
        bracket = _brackets(forest)
        (sentence, start, _, _) = forest.items
        sentence = take(sentence, forest.bundle_item)
        at = torch.searchsorted(self.brackets, bracket)
        vote = torch.where(take(self.brackets, at) == bracket, take(self.votes, at), take(self.unheard, sentence))
        # Every tree has one node over its first word. There it pays for all that is wanted, and earns back what it has.
        is_first = (take(forest.grammar.rule_arity, forest.bundle_rule) == 0) & (take(start, forest.bundle_item) == 0)
        return take(vote * (bracket >= 0) - take(self.wanted, sentence) * is_first, forest.edge_bundle)


def _log_odds(parsed: ParsedBatch) -> tuple[Tensor, Tensor]:
    """The brackets [X] of a member's forest, and by how much their log odds exceed those of one that it lacks."""
    forest = parsed.forest
    posteriors = parsed.edge_posteriors
    by_bundle = posteriors.new_zeros(len(forest.bundle_rule)).index_add_(0, forest.edge_bundle, posteriors)
    bracket = _brackets(forest)
    shown = ((bracket >= 0) & (by_bundle > _LEAST_POSTERIOR)).nonzero()[:, 0]
    distinct, place = take(bracket, shown).unique(return_inverse=True)
    p = by_bundle.new_zeros(len(distinct)).index_add_(0, place, take(by_bundle, shown)).clamp_(max=1)
    return distinct, ((p + DOUBT) / (1 - p + DOUBT)).log() - _NO_VOTE


class Voters(NamedTuple):
    """The potential that makes a model an ensemble. The model's own grammar is the *frame*, whose trees are voted on.

    The defaults are for files of format 2, which have no others.
    """

    grammars: tuple[Grammar, ...]  # the members
    vote_weight: float = 1.0  # against the frame's log probability
    member_prune: float = 5e-3  # whatever the ensemble's own threshold

    @staticmethod
    def of(members: Sequence[Grammar], settings: Mapping[str, Any]) -> tuple[Voters, ...]:
        """The potentials of a model that has these members and settings; none for a single model."""
        voting = {name: settings[name] for name in VOTING if name in settings}
        return (Voters(tuple(members), **voting),) if members else ()

    @property
    def kind(self) -> str:
        return "an ensemble"

    @property
    def extras(self) -> dict[str, Any]:
        return {}

    def to(self, device: torch.device, dtype: torch.dtype) -> Voters:
        return self._replace(grammars=tuple(member.to(device, dtype) for member in self.grammars))

    def _started(self, label: str) -> Iterator[Grammar]:
        for member in self.grammars:
            with contextlib.suppress(DopError):  # one that knows a label only by its parent cannot start from it
                yield started(member, label)

    @torch.no_grad()
    def bind(self, engine: Engine, sentences: Sequence[Sentence]) -> EdgeWeights:
        voters = engine.grammar.log_gamma.new_zeros(len(sentences))  # a member without a parse abstains
        opinions = []
        for grammar in self._started(engine.grammar.symbol_labels[engine.grammar.start]):
            batch = Batch.of(grammar, sentences)
            parsed = ParsedBatch(Engine(grammar, engine.backend, engine.memory), batch, self.member_prune)
            voters += parsed.chart.log_roots().isfinite()
            opinions.append(_log_odds(parsed))
            del parsed
        brackets, place = torch.cat([brackets for brackets, _ in opinions]).unique(return_inverse=True)
        total = voters.new_zeros(len(brackets)).index_add_(0, place, torch.cat([odds for _, odds in opinions]))

        size = len(engine.grammar.labels)
        sentence = torch.searchsorted((batch.length**2).cumsum(0), brackets // (size * (size + 2)), right=True)
        votes = self.vote_weight * (total / take(voters, sentence) + _NO_VOTE)
        votes = torch.where(brackets % (size + 2) < size, votes.clamp(max=0), votes)
        wanted = torch.zeros_like(voters).index_add_(0, sentence, votes.clamp(min=0))
        last = torch.iinfo(brackets.dtype).max
        brackets = torch.cat([brackets, brackets.new_full((1,), last)])
        unheard = voters.sign() * (self.vote_weight * _NO_VOTE)
        return EdgeWeights(Votes(brackets, pad(votes, (0, 1)), unheard, wanted).edge_weights)
