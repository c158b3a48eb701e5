"""What dense and low-rank PCFGs share as distributions over trees, which is all but their charts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar

import torch
from torch import Size, Tensor

from dopgpu.arguments import check_choice, check_samples, check_whole, checked_seed, public
from dopgpu.decoding.arguments import DecodeArguments
from dopgpu.decoding.objectives import OBJECTIVES, warn_of_ignored
from dopgpu.decoding.pcfg import Pcfg
from dopgpu.decoding.result import Parse
from dopgpu.dense import generation, k_best
from dopgpu.dense.chart import dense_chart, expected_counts, in_full_precision, log_partition
from dopgpu.dense.descent import PcfgDescent
from dopgpu.dense.potentials import PcfgPotentials
from dopgpu.dense.source import DenseSource, log_weights
from dopgpu.distribution import M, TreeDistribution
from dopgpu.errors import DopError
from dopgpu.inference.gradients import conditional
from dopgpu.kernels.batch import MAX_WORDS
from dopgpu.runtime.arrays import Floats
from dopgpu.runtime.devices import default_budget
from dopgpu.sampling.samples import Samples
from dopgpu.sampling.stopping.runs import Sampler
from dopgpu.trees.binarize import unbinarize
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree, as_tree


def _on_host(tensor: Tensor) -> Floats:
    return tensor.detach().cpu().double().numpy()


class PcfgDistribution(TreeDistribution[M]):
    """B sentences of at most n words, under a PCFG of tensors with N nonterminals and T preterminals."""

    _scaled_kind: ClassVar[type]
    _descent_kind: ClassVar[type[PcfgDescent]]

    def __init__(
        self,
        potentials: PcfgPotentials,
        shapes: tuple[Size, ...],
        labels: tuple[str, ...],
        words: list[tuple[str, ...]],
    ) -> None:
        """`shapes` are those in which the grammar's tables were given."""
        self._potentials = potentials
        self._shapes = shapes
        self._labels = labels
        self._sentences = words
        self._chart = dense_chart(potentials, self._scaled_kind)

    @property
    def sentences(self) -> tuple[Sentence, ...]:
        """The words that trees show."""
        return tuple(map(Sentence, self._sentences))

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of the nonterminals and then of the preterminals."""
        return self._labels

    @property
    def log_partition(self) -> Tensor:
        """[B] the log of the summed weight of each sentence's trees; -inf if it has none."""
        return log_partition(self._chart)

    def _counts(self) -> list[Tensor]:
        """The expected counts of the potentials, in the shapes given, and then of the symbols [B, n, n + 1, N + T]."""
        terms, *tables, phrases = expected_counts(self._chart, with_spans=True)
        spans = torch.nn.functional.pad(phrases, (0, terms.shape[2]))
        spans.diagonal(1, 1, 2)[:, phrases.shape[3] :] = terms.mT
        return [terms, *(table.reshape(shape) for table, shape in zip(tables, self._shapes, strict=True)), spans]

    def _span_counts(self) -> Tensor:
        return self._counts()[-1]

    def log_joint(self, trees: Sequence[Any]) -> Tensor:
        """[B] the log weight of one tree for each sentence; -inf for None. Its words are only counted."""
        if not isinstance(trees, Sequence) or isinstance(trees, str) or len(trees) != len(self):
            raise DopError(f"expected a list of {len(self)} trees, one for each sentence")
        pairs = [(sentence, as_tree(tree)) for sentence, tree in enumerate(trees) if tree is not None]
        for sentence, tree in pairs:
            if fault := self._fault(sentence, tree):
                raise DopError(fault)
        sentences = self._potentials.lengths.new_tensor([sentence for sentence, _ in pairs])
        joint = self._log_weights(sentences, [tree for _, tree in pairs])
        return joint.new_full((len(self),), -torch.inf).index_copy(0, sentences, joint)

    def log_prob(self, trees: Sequence[Any]) -> Tensor:
        """[B] the log probability of one tree for each sentence, given the sentence."""
        return conditional(self.log_joint(trees), self.log_partition, pruned=False)

    @cached_property
    def _symbols(self) -> dict[str, int]:
        return {label: symbol for symbol, label in enumerate(self._labels)}

    def _log_weights(self, sentence: Tensor, trees: list[Tree]) -> Tensor:
        brackets = [
            (index, start, end, self._symbols[label])
            for index, tree in enumerate(trees)
            for label, start, end in tree.spans()
        ]
        return log_weights(self._potentials, sentence, sentence.new_tensor(brackets).view(-1, 4))

    def _fault(self, sentence: int, tree: Tree) -> str | None:
        """Why this is no tree of the grammar over that sentence, if it is not."""
        nonterminals = self._potentials.roots.shape[-1]
        words = len(self._sentences[sentence])
        for node in tree.subtrees():
            if node.label not in self._symbols:
                return f"tree {sentence + 1} has the label {node.label}, which is not among `labels`"
            are_nodes = [isinstance(child, Tree) for child in node.children]
            if are_nodes != ([True, True] if self._symbols[node.label] < nonterminals else [False]):
                return (
                    f"in tree {sentence + 1}, {node.label} has the wrong children; "
                    "a nonterminal is over two nodes and a preterminal over one word"
                )
        if len(tree.leaves()) != words or self._symbols[tree.label] >= nonterminals:
            return f"tree {sentence + 1} must have a nonterminal at its root and {words} words"
        return None

    def _log_probs(self, sentence: Tensor, trees: list[Tree]) -> Tensor:
        sentence = sentence.to(self._potentials.lengths.device)
        rows = [row for row, pair in enumerate(zip(sentence.tolist(), trees, strict=True)) if not self._fault(*pair)]
        index = sentence.new_tensor(rows)
        joint = self._log_weights(sentence[index], [trees[row] for row in rows])
        joint = joint.new_full((len(trees),), -torch.inf).index_copy(0, index, joint)
        return conditional(joint, self.log_partition[sentence], pruned=False)

    def _exact_cross_entropy(self, other: TreeDistribution) -> Tensor | None:
        """Where a tree's log weight is a sum of potentials, its expectation follows from the marginals."""
        if not isinstance(other, type(self)) or other.labels != self.labels:
            return None
        ours = self._potentials
        theirs = other._potentials  # noqa: SLF001
        if not (ours.is_additive and theirs.is_additive):
            return None
        if theirs.terms.shape != ours.terms.shape or theirs.terms.device != ours.terms.device:
            return None
        chart = self._chart
        if any(len(table) != len(self) for table in ours.weights):  # a shared table's counts are sums over the batch
            apart = [table.expand(len(self), *table.shape[1:]).contiguous() for table in ours.weights]
            chart = dense_chart(ours.with_weights(apart), self._scaled_kind)
        total = other.log_partition
        for count, potential in zip(expected_counts(chart, with_spans=False), theirs.weights, strict=True):
            impossible = potential == -torch.inf
            total = total - (count * potential.masked_fill(impossible, 0)).flatten(1).sum(1)
            total = total.masked_fill(((count > 0) & impossible).flatten(1).any(1), torch.inf)
        return total.clamp(min=0).masked_fill(self.log_partition.isinf(), torch.nan)

    @property
    def _has_exact_best(self) -> bool:
        return True

    @torch.no_grad()
    def best_trees(self) -> list[Tree | None]:
        """The most probable tree of each sentence; None if it has none."""
        chart = self._chart.log_kind()(self._potentials, torch.amax)
        parsed = chart.log_partition.isfinite().nonzero()[:, 0]
        descent = self._descent_kind(self._potentials, chart.tables(), None, self._labels, self._sentences)
        found = dict(zip(parsed.tolist(), descent.trees(parsed, parsed), strict=True))
        return [found.get(sentence) for sentence in range(len(self))]

    @property
    def argmax(self) -> list[Tree | None]:
        """`best_trees`, under the name that torch-struct has for it."""
        return self.best_trees()

    @public
    def topk(self, k: int) -> list[list[tuple[Tree, float]]]:
        """For each sentence its `k` most probable trees, best first, each with log P(tree | sentence)."""
        check_samples(k, "k")
        return [
            [(tree, min(weight - log_z, 0.0)) for tree, weight in islice(self._ranked(sentence), k)]
            for sentence, log_z in enumerate(self.log_partition.tolist())
        ]

    @torch.no_grad()
    def _decode(self, arguments: DecodeArguments) -> list[Parse]:
        warn_of_ignored(arguments, of_pcfg=True)
        pcfg = Pcfg(
            self.labels,
            self.sentences,
            self._span_counts,
            self.best_trees,
            self._ranked,
            self.sample,
            self._has_exact_best,
        )
        chosen = OBJECTIVES[arguments.objective].pcfg_decoder(pcfg, arguments)
        # The tree of mcp need not be binary, and then has no weight.
        scored = {
            index: parse.tree for index, parse in chosen.items() if parse.tree and not self._fault(index, parse.tree)
        }
        log_probs = self.log_joint([scored.get(index) for index in range(len(self))]).tolist()
        return [
            replace(chosen[index], log_z=log_z, log_prob=log_probs[index], prune=0.0)
            if index in chosen
            else Parse(None, "no-parse")
            for index, log_z in enumerate(self.log_partition.tolist())
        ]

    def _brackets(self) -> tuple[Tensor, Tensor, Tensor]:
        spans = self._span_counts()
        possible = spans > 0
        counts = spans[possible]
        return possible.nonzero().T, counts, torch.zeros_like(counts)  # there are no unary chains

    def _ranked(self, sentence: int, spans: Tensor | None = None) -> Iterator[tuple[Tree, float]]:
        """One sentence's trees with their log weights, best first; perhaps with extra ones for the nodes."""
        words = self._sentences[sentence]
        potentials = self._detached()
        ranked = k_best.best_trees(
            _on_host(potentials.terms[sentence, : len(words)]),
            lambda parent: _on_host(potentials.rules_of(sentence, parent)),
            _on_host(potentials.roots[sentence % len(potentials.roots)]),
            None if spans is None else _on_host(spans[sentence]),
        )
        for nodes, weight in ranked:
            yield unbinarize([(self._labels[symbol], start, end) for symbol, start, end in nodes], words), float(weight)

    def _detached(self) -> PcfgPotentials:
        return self._potentials.with_weights([tensor.detach() for tensor in self._potentials.weights])

    @public
    @torch.no_grad()
    def sample(self, samples: int = 1000, *, seed: int = 0, method: str = "exact") -> Samples:
        """Draw `samples` trees for each sentence, exactly and independently."""
        check_samples(samples)
        check_choice("method", method, ("exact",))
        descent = self._descent(checked_seed(seed))
        has_parse = self.log_partition.isfinite()
        parsed = has_parse.nonzero()[:, 0]
        number = torch.arange(samples, device=parsed.device).repeat(len(parsed))
        keys = parsed.new_zeros(len(self), samples)
        keys[parsed] = descent.keys(parsed.repeat_interleave(samples), number).view(-1, samples)
        return Samples(keys, has_parse, DenseSource(descent, self.log_partition))

    def _descent(self, seed: int) -> PcfgDescent:
        with in_full_precision(self._potentials.terms):
            tables = self._chart.tables()
        return self._descent_kind(self._detached(), tables, seed, self._labels, self._sentences)

    def _sampler(self, seed: int) -> Sampler:
        descent = self._descent(seed)

        def keys(sentence: Tensor, first: int, last: int, base: Tensor) -> Tensor:
            number = base[:, None] + torch.arange(first, last, device=base.device)
            return descent.keys(sentence.repeat_interleave(last - first), number.flatten()).view_as(number)

        # With weights of 1, the partition counts trees. It counts a low-rank rule once for each rank, which is too many
        # and so makes a stopping rule careful.
        ones = [torch.where(each.isfinite(), 0, each) for each in self._detached().weights]
        counted = dense_chart(self._potentials.with_weights(ones), self._scaled_kind)
        return Sampler(keys, counted.log_partition.tolist(), default_budget(self._potentials.terms.device))

    def _proved_best(self) -> list[float | None]:
        return [value if value > -torch.inf else None for value in self.log_prob(self.best_trees()).tolist()]

    @public
    @torch.no_grad()
    def generate(
        self,
        count: int = 1,
        *,
        seed: int = 0,
        max_words: int = 40,
        emissions: Tensor | None = None,
        vocabulary: Sequence[str] | None = None,
        row: int = 0,
    ) -> list[Tree]:
        """Draw `count` trees from the grammar itself, exactly, among those of at most `max_words` words.

        `terms` plays no part. Words come from `emissions` [T, V], the log weight of each word of the `vocabulary` under
        each preterminal. Without them, a preterminal's word is its label. If each sentence has its own grammar, `row`
        says which is meant. It takes about as long as parsing `max_words` words in logs.
        """
        check_samples(count, "count", least=0)
        check_whole("max_words", max_words, 2, MAX_WORDS)
        check_whole("row", row, 0, len(self) - 1)
        terms = self._potentials.terms
        preterminals = terms.shape[2]
        if emissions is None:
            emissions = terms.new_ones(preterminals).diag().log()
            vocabulary = self._labels[-preterminals:] if vocabulary is None else vocabulary
        emissions = generation.checked_emissions(emissions, terms)
        vocabulary = generation.checked_vocabulary(vocabulary, emissions.shape[1])
        blanks = generation.over_blanks(self._potentials, row, emissions, max_words)
        tables = self._chart.log_kind()(blanks).tables()
        descent = self._descent_kind(blanks, tables, checked_seed(seed), self._labels, (), any_length=True)
        return generation.generate(descent, count, emissions, vocabulary)
