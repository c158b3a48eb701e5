"""The distribution over the parses of each sentence in a batch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dopgpu.annotation.annotation import PLAIN, Annotation
from dopgpu.arguments import check_samples, public
from dopgpu.decoding.arguments import DecodeArguments
from dopgpu.decoding.mpp.top import searched, top_trees
from dopgpu.decoding.objectives import warn_of_ignored
from dopgpu.decoding.result import Parse, in_text
from dopgpu.dense.torch_struct import distribution
from dopgpu.distribution import Span as Span  # released pickles look for it here
from dopgpu.distribution import TreeDistribution
from dopgpu.errors import DopError, warn
from dopgpu.explanation.counts import FragmentCounter, FragmentUse, most_used
from dopgpu.explanation.patterns import as_fragments
from dopgpu.formats.treebanks.python_trees import cleaned_trees
from dopgpu.inference.counting import ParseCount, count_parses
from dopgpu.inference.gradients import conditional
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.repeats import direct_repeats, indirect_repeats
from dopgpu.inference.rule_counts import rule_counts
from dopgpu.kernels.segments import take
from dopgpu.runtime.caching import cached_property
from dopgpu.sampling.ancestral import Ancestral
from dopgpu.sampling.samplers import draw
from dopgpu.sampling.samples import Samples
from dopgpu.sampling.stopping.runs import Sampler
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree, as_tree

if TYPE_CHECKING:
    from torch_struct import TreeCRF


_AT_ONCE = 500  # given trees that are scored together


class Posterior(TreeDistribution[Tensor]):
    """The distribution over the trees of each of B sentences, of at most n words. `Model.posterior` makes one.

    All that it reports is of the forest that was searched: the whole model where `thresholds` is 0, and otherwise the
    trees that pruning has left. A sentence without a parse has a `log_partition` of -inf. `span_scores`
    [B, n, n + 1] or [B, n, n + 1, labels] are added to a tree's log weight for each node that it shows, and a tree that
    breaks its sentence's `constraints` has no weight.

    Under a discontinuous model, trees have their gaps. Spans, labels, rules and fragments are those of the unbroken
    parts, such as VP*first and VP*last.
    """

    _annotation = PLAIN  # in the pickles of earlier releases

    def __init__(self, parsed: ParsedBatch, annotation: Annotation = PLAIN) -> None:
        self._parsed = parsed
        self._annotation = annotation

    def _log_probs(self, sentence: Tensor, trees: list[Tree]) -> Tensor:
        pairs = list(zip(sentence.tolist(), map(self._annotation.encoded, trees), strict=True))
        partition = self.log_partition
        parts = [self._parsed.log_joint(pairs[first : first + _AT_ONCE]) for first in range(0, len(pairs), _AT_ONCE)]
        return conditional(torch.cat([partition[:0], *parts]), partition[sentence.to(partition.device)])

    @property
    def sentences(self) -> tuple[Sentence, ...]:
        """The batch, in the order in which it was given."""
        return self._parsed.batch.sentences

    @property
    def missing_words(self) -> list[tuple[str, ...]]:
        """For each sentence, the words for which the grammar has no rule, and which leave it without a parse."""
        missing = self._parsed.engine.grammar.lexicon.missing
        rows = zip(self._parsed.log_z(), self.sentences, strict=True)
        return [missing(sentence) if log_z in (None, -torch.inf) else () for log_z, sentence in rows]

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels along the last dimension of `marginals`."""
        return self._parsed.engine.grammar.labels

    @property
    def thresholds(self) -> tuple[float, ...]:
        """The threshold at which each sentence was pruned in the end; 0 is exact."""
        return tuple(self._parsed.thresholds)

    @property
    def log_partition(self) -> Tensor:
        """[B] the log probability of each sentence. With smoothing, these are scores that can sum to more than 1."""
        return self._parsed.log_partition

    @cached_property
    def marginals(self) -> Tensor:
        """[B, n, n + 1, labels] by start and end (exclusive), the expected number of nodes with each label.

        That exceeds the probability of the bracket where a unary chain can repeat a label; `spans` gives both.
        """
        where, posterior = self._parsed.labelled_items()
        n = self._parsed.batch.longest
        return posterior.new_zeros(len(self), n, n + 1, len(self.labels)).index_put_(tuple(where), posterior, True)

    def _brackets(self) -> tuple[Tensor, Tensor, Tensor]:
        parsed = self._parsed
        forest = parsed.forest
        posteriors = parsed.edge_posteriors
        counts = forest.item_sums(posteriors)
        repeats = direct_repeats(forest, posteriors) + indirect_repeats(parsed)
        where, shown = forest.shown_items(counts)
        return where, take(counts, shown), take(repeats, shown)

    def tree_crf(self) -> TreeCRF:
        """`marginals` as the potentials [B, n, n, labels] of a `torch_struct.TreeCRF`, whose ends are inclusive.

        Its `argmax` is the binary tree with the most correct constituents in expectation (Goodman 2001, section 1.3).
        Nothing else about it describes this posterior: its `entropy` is that of another distribution, and far larger.
        """
        return distribution("TreeCRF", self.marginals[:, :, 1:].clone(), self._parsed.batch.length.clone())

    def rule_counts(self) -> list[dict[str, float]]:
        """For each sentence, the expected count of each rule, as in `{"S -> NP VP": 1.0, "V -> 'go'": 0.9}`."""
        return rule_counts(self._parsed.forest, self._parsed.edge_posteriors)

    def parse_counts(self) -> list[ParseCount]:
        """For each sentence, the number of distinct trees."""
        return count_parses(self._parsed.forest)

    def log_joint(self, trees: Sequence[Any]) -> Tensor:
        """[B] the log probability of one tree for each sentence, jointly with it. Pruning plays no part.

        With smoothing, these are scores that can sum to more than 1.
        """
        if isinstance(trees, str) or len(trees) != len(self):
            raise DopError(f"expected a list of {len(self)} trees, one for each sentence")
        pairs = [(index, self._as_tree_of(index, tree)) for index, tree in enumerate(trees) if tree is not None]
        for index, tree in pairs:
            if tuple(tree.leaves()) != self.sentences[index].words:
                raise DopError(f"the words of tree {index + 1} are not those of its sentence")
        joint = self._parsed.log_joint(pairs)
        return joint.new_full((len(self),), -torch.inf).index_copy(0, self._parsed.index([i for i, _ in pairs]), joint)

    def _as_tree_of(self, index: int, value: Any) -> Tree:
        """A tree of NLTK's is cleaned, unless its sentence was not."""
        value = self._annotation.encoded(value)
        if not isinstance(value, str | Tree):
            (tree,) = cleaned_trees([value], labels=self.labels)
            if tuple(tree.leaves()) == self.sentences[index].words:
                return tree
        return as_tree(value)

    def log_prob(self, trees: Sequence[Any]) -> Tensor:
        """[B] the log probability of one tree for each sentence, given the sentence, as in torch-struct.

        >>> round(posterior.log_prob(["(TOP (S (NP (PRP he)) (VP (VBD slept)) (. .)))"]).exp().item(), 1)
        1.0
        """
        joint = self.log_joint(trees)
        log_prob = conditional(joint, self.log_partition)
        if any(self.thresholds) and (count := int((log_prob > 0).sum())):
            warn(
                f"pruning has removed {count} of these {len(self)} trees from log_partition, which puts their log_prob "
                "above 0; use model.posterior(sentences, prune=0), or a lower threshold"
            )
        return log_prob

    @public
    def sample(
        self,
        samples: int = 1000,
        *,
        seed: int = 0,
        method: str = "exact",
        a: float | None = None,
        b: float | None = None,
        chains: int | None = None,
        burn_in: int | None = None,
        thin: int | None = None,
        share: float | None = None,
        **options: Any,
    ) -> Samples:
        """Draw `samples` derivations for each sentence, with the sampler `method`.

        `a`, `b`, `chains`, `burn_in` and `thin` are for the slice sampler, and `share` is for the subset sampler.

        >>> posterior.sample(100, seed=1).counts()[0].total()
        100
        """
        named = {"a": a, "b": b, "chains": chains, "burn_in": burn_in, "thin": thin, "share": share}
        options |= {name: value for name, value in named.items() if value is not None}
        return self._annotation.restored_samples(draw(self._parsed, samples, seed, method, **options))

    def _sampler(self, seed: int) -> Sampler:
        parsed = self._parsed
        log_parses = [count.log_bounded_count for count in self.parse_counts()]
        return Sampler(Ancestral(parsed.chart, seed).keys, log_parses, parsed.engine.memory)

    def _proved_best(self) -> list[float | None]:
        ranked, unproved = searched(self._parsed, 1, None)
        return [best[0][1] if best and index not in unproved else None for index, best in enumerate(ranked)]

    def _decode(self, arguments: DecodeArguments) -> list[Parse]:
        warn_of_ignored(arguments)
        parsed = self._parsed
        parses = self._annotation.decode(
            parsed, arguments, prune=parsed.prune, fallback=arguments.fallback, log_probs=True
        )
        return list(map(in_text, map(self._annotation.restored_parse, parses), self.sentences))

    @public
    def topk(self, k: int, *, budget: int | None = None) -> list[list[tuple[Tree, float]]]:
        """For each sentence its `k` most probable trees, best first, each with log P(tree | sentence).

        They are proved to be the best, or else a warning says so; a larger `budget` lets the search go further.

        >>> [(tree, log_prob)] = posterior.topk(1)[0]
        """
        check_samples(k, "k")
        ranked = top_trees(self._parsed, k, budget)
        return [[(self._annotation.restored(tree), log_prob) for tree, log_prob in own] for own in ranked]

    @public
    @torch.no_grad()
    def fragment_counts(self, fragments: Iterable[Any]) -> Tensor:
        """[B, len(fragments)] how often a derivation of each sentence is expected to use each fragment, exactly.

        In a fragment, a node without children is a substitution site.

        >>> posterior.fragment_counts(["(NP (PRP he))", "(NP (PRP))"]).shape
        torch.Size([1, 2])
        """
        self._parsed.check_has_fragments("counting fragments")
        counter = FragmentCounter(self._parsed)
        columns = [counter.counts(fragment)[:, None] for fragment in as_fragments(fragments)]
        return torch.cat([self.log_partition.new_empty(len(self), 0), *columns], 1)

    @public
    def top_fragments(
        self, k: int = 10, *, min_depth: int = 1, samples: int = 1000, seed: int = 0
    ) -> list[list[FragmentUse]]:
        """For each sentence, the `k` fragments that its derivations use most, of `min_depth` levels or more.

        `samples` derivations name the candidates, whose counts are then exact.

        >>> fragment, count, smoothed = posterior.top_fragments(3)[0][0]
        """
        check_samples(k, "k")
        check_samples(min_depth, "min_depth")
        self._parsed.check_has_fragments("explaining a parse")
        return most_used(self._parsed, k, min_depth, samples, seed)


def parsed_batch_of(posterior: Posterior) -> ParsedBatch:
    """For the package's own use. It is no member, so that it is not part of the public interface."""
    return posterior._parsed  # noqa: SLF001
