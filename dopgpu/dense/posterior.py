"""The distribution over the parses of a dense PCFG, such as a neural network gives for each sentence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor

from dopgpu.arguments import check_choice, check_samples, checked_seed, public
from dopgpu.decoding.arguments import DecodeArguments
from dopgpu.decoding.objectives import OBJECTIVES, warn_of_ignored
from dopgpu.decoding.pcfg import Pcfg
from dopgpu.decoding.result import Parse
from dopgpu.dense.chart import dense_chart, expected_counts, log_partition
from dopgpu.dense.descent import Descent
from dopgpu.dense.k_best import best_trees
from dopgpu.dense.log_chart import LogChart
from dopgpu.dense.potentials import Potentials, by_end
from dopgpu.dense.source import DenseSource, log_weights
from dopgpu.distribution import TreeDistribution
from dopgpu.errors import DopError
from dopgpu.inference.gradients import conditional
from dopgpu.sampling.samples import Samples
from dopgpu.trees.binarize import unbinarize
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree, as_tree


class DenseMarginals(NamedTuple):
    """Expected counts. The first three have the shapes of the potentials, so those of shared ones are batch sums."""

    terms: Tensor  # [B, n, T]
    rules: Tensor  # [B, N, N + T, N + T]
    roots: Tensor  # [B, N]
    spans: Tensor  # [B, n, n + 1, N + T] by start and end (exclusive)


class DensePosterior(TreeDistribution[DenseMarginals]):
    """B sentences of at most n words under N nonterminals and T preterminals. Made by `from_dense`.

    A tree has one derivation, and all have the same length. So `decode` gives the most probable tree, exactly, for mpp,
    mpd, viterbi, shortest and sl-dop alike, whatever `mpp` says. `k_best` then lists that many trees.
    """

    def __init__(
        self, potentials: Potentials, shapes: tuple[Size, Size], labels: tuple[str, ...], words: list[tuple[str, ...]]
    ) -> None:
        """`shapes` are those in which the rules and the roots were given."""
        self._potentials = potentials
        self._shapes = shapes
        self._labels = labels
        self._sentences = words
        self._chart = dense_chart(potentials)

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

    @property
    def marginals(self) -> DenseMarginals:
        """The gradients of `log_partition`, themselves differentiable; 0 for a sentence without a parse."""
        terms, rules, roots, phrases = expected_counts(self._chart)
        spans = torch.nn.functional.pad(by_end(phrases, 0.0), (0, terms.shape[2]))
        spans.diagonal(1, 1, 2)[:, phrases.shape[3] :] = terms.mT
        return DenseMarginals(terms, rules.reshape(self._shapes[0]), roots.reshape(self._shapes[1]), spans)

    def log_joint(self, trees: Sequence[Any]) -> Tensor:
        """[B] the sum of the potentials of one tree for each sentence; -inf for None. Its words are only counted."""
        if not isinstance(trees, Sequence) or isinstance(trees, str) or len(trees) != len(self):
            raise DopError(f"expected a list of {len(self)} trees, one for each sentence")
        pairs = [(sentence, as_tree(tree)) for sentence, tree in enumerate(trees) if tree is not None]
        for sentence, tree in pairs:
            if fault := self._fault(sentence, tree):
                raise DopError(fault)
        sentences = self._potentials.lengths.new_tensor([sentence for sentence, _ in pairs])
        joint = self._log_weights(sentences, [tree for _, tree in pairs])
        return joint.new_full((len(self),), -torch.inf).index_copy(0, sentences, joint)

    def _log_weights(self, sentence: Tensor, trees: list[Tree]) -> Tensor:
        rows = [(index, *span[1:], self._symbols[span[0]]) for index, tree in enumerate(trees) for span in tree.spans()]
        return log_weights(self._potentials, sentence, sentence.new_tensor(rows).view(-1, 4))

    def _fault(self, sentence: int, tree: Tree) -> str | None:
        """Why this is no tree of the grammar over that sentence, if it is not."""
        symbol = self._symbols
        count = self._potentials.roots.shape[-1]
        words = len(self._sentences[sentence])
        for node in tree.subtrees():
            if node.label not in symbol:
                return f"tree {sentence + 1} has the label {node.label}, which is not among `labels`"
            below = sum(isinstance(child, Tree) for child in node.children)
            if (len(node.children), below) != ((2, 2) if symbol[node.label] < count else (1, 0)):
                return (
                    f"in tree {sentence + 1}, {node.label} has the wrong children; "
                    "a nonterminal is over two nodes and a preterminal over one word"
                )
        if len(tree.leaves()) != words or symbol[tree.label] >= count:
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
        """A tree's log weight is a sum of potentials, so its expectation follows from the marginals."""
        if not isinstance(other, DensePosterior) or other.labels != self.labels:
            return None
        terms, rules, roots, lengths, _ = self._potentials
        theirs = other._potentials  # noqa: SLF001
        if (theirs.terms.shape, theirs.terms.device) != (terms.shape, terms.device):
            return None
        apart = Potentials(
            terms, rules.expand(len(self), -1, -1, -1).contiguous(), roots.expand(len(self), -1), lengths
        )
        counts = expected_counts(self._chart if len(rules) == len(roots) == len(self) else dense_chart(apart))
        total = other.log_partition
        for count, potential in zip(counts, theirs[:3], strict=False):
            impossible = potential == -torch.inf
            total = total - (count * potential.masked_fill(impossible, 0)).flatten(1).sum(1)
            total = total.masked_fill(((count > 0) & impossible).flatten(1).any(1), torch.inf)
        return total.clamp(min=0).masked_fill(self.log_partition.isinf(), torch.nan)

    @cached_property
    def _symbols(self) -> dict[str, int]:
        return {label: symbol for symbol, label in enumerate(self._labels)}

    def log_prob(self, trees: Sequence[Any]) -> Tensor:
        """[B] the log probability of one tree for each sentence, given the sentence."""
        joint = self.log_joint(trees)
        return conditional(joint, self.log_partition, pruned=False)

    @torch.no_grad()
    def best_trees(self) -> list[Tree | None]:
        """The most probable tree of each sentence; None if it has none."""
        chart = LogChart(self._potentials, torch.amax)
        parsed = chart.log_partition.isfinite().nonzero()[:, 0]
        trees = Descent(self._potentials, chart.tables(), None, self._labels, self._sentences).trees(parsed, parsed)
        found = dict(zip(parsed.tolist(), trees, strict=True))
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
            self.labels, self.sentences, lambda: self.marginals.spans, self.best_trees, self._ranked, self.sample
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
        spans = self.marginals.spans
        counts = spans[spans > 0]
        return (spans > 0).nonzero().T, counts, torch.zeros_like(counts)  # there are no unary chains

    def _ranked(self, sentence: int, spans: Tensor | None = None) -> Iterator[tuple[Tree, float]]:
        words = self._sentences[sentence]
        (terms, rules, roots, *_) = self._potentials
        tensors = [terms[sentence, : len(words)], rules[sentence % len(rules)], roots[sentence % len(roots)]]
        tensors += [] if spans is None else [spans[sentence]]
        for nodes, weight in best_trees(*(tensor.detach().cpu().double().numpy() for tensor in tensors)):
            yield unbinarize([(self._labels[symbol], start, end) for symbol, start, end in nodes], words), float(weight)

    @public
    @torch.no_grad()
    def sample(self, samples: int = 1000, *, seed: int = 0, method: str = "exact") -> Samples:
        """Draw `samples` trees for each sentence, exactly and independently."""
        check_samples(samples)
        check_choice("method", method, ("exact",))
        potentials = Potentials(*(tensor.detach() for tensor in self._potentials[:4]))
        descent = Descent(potentials, self._chart.tables(), checked_seed(seed), self._labels, self._sentences)
        has_parse = self.log_partition.isfinite()
        parsed = has_parse.nonzero()[:, 0]
        number = torch.arange(samples, device=parsed.device).repeat(len(parsed))
        keys = descent.keys(parsed.repeat_interleave(samples), number).view(-1, samples)
        return Samples(
            parsed.new_zeros(len(self), samples).index_copy_(0, parsed, keys),
            has_parse,
            DenseSource(descent, self.log_partition),
        )
