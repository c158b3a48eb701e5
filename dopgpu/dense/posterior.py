"""The distribution over the parses of a dense PCFG, such as a neural network gives for each sentence."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor

from dopgpu.arguments import check_choice, check_samples, checked_seed, public
from dopgpu.decoding import constituents
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.decoding.risk import least_risk
from dopgpu.dense.chart import dense_chart, expected_counts, log_partition
from dopgpu.dense.descent import Descent
from dopgpu.dense.k_best import best_trees
from dopgpu.dense.log_chart import LogChart
from dopgpu.dense.potentials import Potentials, by_end
from dopgpu.dense.source import DenseSource, log_weights
from dopgpu.distribution import TreeDistribution, options_among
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


class DensePosterior(TreeDistribution):
    """B sentences of at most n words under N nonterminals and T preterminals. Made by `from_dense`."""

    def __init__(
        self, potentials: Potentials, shapes: tuple[Size, Size], labels: tuple[str, ...], words: list[tuple[str, ...]]
    ) -> None:
        """`shapes` are those in which the rules and the roots were given."""
        self._potentials = potentials
        self._shapes = shapes
        self._labels = labels
        self._sentences = words
        self._chart = dense_chart(potentials)

    def _words(self) -> list[tuple[str, ...]]:
        return self._sentences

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

    @public
    @torch.no_grad()
    def decode(
        self,
        *,
        objective: str = Options.objective,
        mpp: str = Options.mpp,
        samples: int = Options.samples,
        seed: int = Options.seed,
        threshold: float = Options.threshold,
        k_best: int | None = None,
        loss: Callable[[Tree, Tree], float] | None = None,
    ) -> list[Parse]:
        """One `Parse` for each sentence, by any objective. `Model.results` explains the options.

        A tree of a PCFG has one derivation, and all have the same length. So mpp, mpd, viterbi, shortest and sl-dop
        all give the most probable tree, exactly, whatever `mpp` says.
        """
        options = options_among(locals())
        log_z = self.log_partition.tolist()
        parsed = [sentence for sentence, value in enumerate(log_z) if value > -math.inf]
        if objective == "mbr":
            chosen = least_risk(self.sample(samples, seed=seed), options)
        elif objective == "mcp":
            chosen = {sentence: Parse(tree) for sentence, tree in self._max_constituents(threshold).items()}
        elif objective == "max-rule":
            # The product of a tree's rule posteriors is its own probability times those of its nodes.
            spans = self.marginals.spans.log()
            chosen = {sentence: Parse(next(self._ranked(sentence, spans))[0], certified=True) for sentence in parsed}
        else:
            trees = self.best_trees()
            best = {sentence: tuple(islice(self._ranked(sentence), k_best)) for sentence in parsed if k_best}
            chosen = {s: Parse(trees[s], certified=True, best=best.get(s, ())) for s in parsed}
        given = [chosen[s].tree if s in chosen else None for s in range(len(self))]
        joint = self.log_joint([t if t and not self._fault(s, t) else None for s, t in enumerate(given)]).tolist()
        return [
            replace(chosen[s], log_z=log_z[s], log_prob=joint[s], prune=0.0) if s in chosen else Parse(None, "no-parse")
            for s in range(len(self))
        ]

    def _max_constituents(self, threshold: float) -> dict[int, Tree]:
        spans = self.marginals.spans
        lengths = self._potentials.lengths
        whole = (torch.arange(len(self), device=spans.device), 0, lengths)
        roots = spans[whole].argmax(1)
        spans[whole] = 0  # the root has its best label, and no chain below it
        sentence, start, end, label = where = (spans > 0).nonzero().T
        below = torch.where(end - start == 1, constituents.WORD, -1)
        evidence = constituents.Evidence(sentence, start, end, label, below, spans[tuple(where)])
        return constituents.best_trees(evidence, self._labels, list(map(Sentence, self._sentences)), roots, threshold)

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
