"""The model: a grammar on a device, and the calls that users make on it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, Never, TypeVar

import torch
from torch import Tensor

from dopgpu.arguments import check_samples, check_whole, checked_seed, public
from dopgpu.decoding.backoff import may_back_off, with_backoff
from dopgpu.decoding.fallback import flat_tree
from dopgpu.decoding.mpp.alone import parse_alone
from dopgpu.decoding.objectives import decode
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.distribution import options_among
from dopgpu.errors import DopError, lacking, warn
from dopgpu.explanation.patterns import as_fragments
from dopgpu.explanation.sources import sources
from dopgpu.formats.model_file import write_model
from dopgpu.formats.treebanks.python_trees import cleaned_sentences, cleaned_trees
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.start_symbol import started
from dopgpu.grammar.weights import Weights
from dopgpu.inference.batching import map_batches, map_parsed
from dopgpu.inference.constraints import Constraints
from dopgpu.inference.engine import Engine
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.span_scores import Scorer
from dopgpu.inference.tree_matching import match_trees
from dopgpu.kernels.batch import MAX_WORDS, Batch
from dopgpu.kernels.segments import log_sums
from dopgpu.kernels.selection import choose_backend, load_backend
from dopgpu.module import TrainableModel
from dopgpu.posterior import Posterior
from dopgpu.runtime.devices import choose_device, widest_float
from dopgpu.runtime.host_memory import keep_freed_pages
from dopgpu.sampling.generation import generate
from dopgpu.trees.cleaning import under_top
from dopgpu.trees.sentence import OverlongLine, Sentence, as_sentence
from dopgpu.trees.tree import ROOT_LABEL, Tree, is_tree

R = TypeVar("R")

DEFAULT_MEMORY = 2 * 2**30


class Model:
    """A weighted grammar that parses, samples and scores. `train` and `load` make one.

    `parse` gives the best tree of each sentence, and `posterior` gives the distribution over all its trees.
    """

    def __init__(
        self, grammar: Grammar, settings: Mapping[str, Any], backend: str = "auto", memory: int = DEFAULT_MEMORY
    ) -> None:
        self._weights = Weights(grammar)
        self._settings = dict(settings)
        self._memory = memory
        self._requested_backend = backend
        keep_freed_pages()
        self._backend = choose_backend(backend, grammar.device, grammar.dtype)

    @property
    def _grammar(self) -> Grammar:
        return self._weights.current()

    def __repr__(self) -> str:
        grammar = self._weights.grammar
        size = f"{len(grammar.rule_parent):,} rules, {grammar.state_count:,} states"
        return f"<dopgpu.Model: {self._settings.get('estimator', 'grammar')}, {size}, {self.backend} on {self.device}>"

    @property
    def device(self) -> torch.device:
        """Where the model's tensors are, and where it computes."""
        return self._weights.grammar.device

    @property
    def backend(self) -> str:
        """The back end that runs: numba, torch or triton."""
        return self._backend

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels that trees can have, sorted."""
        return self._weights.grammar.labels

    @property
    def weights(self) -> Mapping[str, Tensor]:
        """The log weights of the N states, to differentiate by or to change in place.

        `log_gamma` [N] is for starting a fragment at a state. At each of its two children, `log_alpha` [2, N] is for
        ending the fragment there, and `log_beta` [2, N] is for going on.
        """
        return MappingProxyType(self._weights.tensors)

    def info(self) -> dict[str, Any]:
        """How the model was made, and its sizes."""
        grammar = self._weights.grammar
        return self._settings | {
            "start": grammar.symbol_labels[grammar.start],
            "labels": len(grammar.labels),
            "symbols": len(grammar.symbols),
            "rules": len(grammar.rule_parent),
            "states": grammar.state_count,
            "words": len(grammar.lexicon.words),
        }

    @public
    def to(
        self,
        device: str | torch.device | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
        *,
        backend: str | None = None,
        memory: int | None = None,
    ) -> Model:
        """A model that runs on `device`, with `backend`, in `dtype`, within `memory` bytes. This one is unchanged.

        >>> model.to("cpu", torch.float32).backend
        'torch'
        """
        grammar = self._grammar
        if isinstance(device, torch.dtype):  # as in torch
            device, dtype = None, device
        target = grammar.device if device is None else choose_device(device)
        if dtype is None:
            dtype = grammar.dtype if target == grammar.device else widest_float(target)
        if dtype not in (torch.float32, torch.float64):
            raise DopError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
        if memory is not None and not memory >= 2**20:
            raise DopError(f"memory is in bytes and must be at least 1 MiB, not {memory!r}")
        placed = (backend or self._requested_backend, int(memory or self._memory))
        if (target, dtype) != (grammar.device, grammar.dtype):
            return Model(grammar.to(target, dtype), self._settings, *placed)
        model = Model(grammar, self._settings, *placed)
        model._weights = self._weights  # shared, as a tensor is that `to` need not move
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `load` reads. If writing fails, no partial file is left."""
        write_model(path, self._grammar, self._settings)

    @public
    def posterior(
        self,
        sentences: Iterable[Any],
        *,
        prune: float | None = None,
        start: str | None = None,
        span_scores: Tensor | Scorer | None = None,
        constraints: Sequence[Constraints | None] | None = None,
        prune_with_scores: bool | None = None,
        lazy: bool = False,
        clean: bool | None = None,
    ) -> Posterior:
        """Parse one batch, and give the distribution over each sentence's trees.

        Rules that a plain PCFG gives a probability of at most `prune` in the sentence are dropped first. The default
        is the model's own threshold, and 0 drops nothing. `start` is the label at the root. `constraints` has a
        `Constraints`, or None, for each sentence.

        `span_scores` [B, n, n + 1, labels] or [B, n, n + 1] are added to the log weight of each node that trees show.
        They may be a function from the list of `Sentence`s to such a tensor. With `prune_with_scores`, pruning heeds
        them; that is the default for a function. If `lazy`, an unpruned forest is listed only when something needs it.
        The slice sampler does not, and so can draw from a forest that does not fit in memory.

        >>> model.posterior(["he slept .", "she slept ."]).log_partition.shape
        torch.Size([2])
        """
        listed = list(cleaned_sentences(sentences, clean, self.labels))
        if not listed:
            raise DopError("a posterior needs at least one sentence")
        for number, sentence in enumerate(listed, 1):
            if not 0 < len(sentence) <= MAX_WORDS:
                size = "too many" if isinstance(sentence, OverlongLine) else len(sentence)
                raise DopError(f"sentence {number} has {size} words; a posterior takes from 1 to {MAX_WORDS}")
        heeds = callable(span_scores) if prune_with_scores is None else prune_with_scores
        engine = engine_of(self, start)._replace(prunes_with_scores=heeds)
        if callable(span_scores):
            engine = engine._replace(scorer=span_scores)
            span_scores = None
        batch = Batch.of(engine.grammar, listed)
        prune = self._threshold(prune)
        parsed = ParsedBatch(engine, batch, prune, span_scores=span_scores, constraints=constraints)
        if not lazy:
            _ = parsed.forest
        return Posterior(parsed)

    @public
    def parse(
        self,
        sentences: Iterable[Any],
        *,
        objective: str = Options.objective,
        mpp: str = Options.mpp,
        samples: int = Options.samples,
        seed: int = Options.seed,
        method: str = Options.method,
        theta: float = Options.theta,
        error: float = Options.error,
        max_samples: int = Options.max_samples,
        count_unseen: bool = Options.count_unseen,
        threshold: float = Options.threshold,
        k_best: int | None = None,
        budget: int | None = None,
        loss: Callable[[Tree, Tree], float] | None = None,
        prune: float | None = None,
        start: str | None = None,
        backoff: bool = True,
        fallback: bool = True,
        constraints: Iterable[Constraints | None] | None = None,
        span_scores: Scorer | None = None,
        prune_with_scores: bool = True,
        clean: bool | None = None,
        tokenize: bool = False,
        **options: Never,
    ) -> list[Tree | None]:
        """One tree for each sentence; None for an empty one. `results` explains the options.

        >>> print(model.parse(["he slept ."], objective="mcp")[0])
        (TOP (S (NP (PRP he)) (VP (VBD slept)) (. .)))
        """
        keywords = {name: value for name, value in locals().items() if name not in ("self", "options")}
        if (objective, mpp) == ("mpp", "certify") and (k_best or 1) > 1:
            warn(f"parse gives one tree for each sentence; the {k_best} best are in the field `best` of results(...)")
        parses = list(self.results(**keywords, log_probs=False))
        for status in ("fallback", "no-parse", "too-long"):
            failed = [parse for parse in parses if parse.status == status]
            missing = lacking(word for parse in failed for word in parse.missing_words)
            if failed and (missing or status != "no-parse"):  # without fallback, None says as much
                what = "are too long" if status == "too-long" else f"have no parse{missing}"
                warn(f"{len(failed)} of {len(parses)} sentences {what}; see Model.results")
        return [parse.tree for parse in parses]

    @public
    def results(
        self,
        sentences: Iterable[Any],
        *,
        objective: str = Options.objective,
        mpp: str = Options.mpp,
        samples: int = Options.samples,
        seed: int = Options.seed,
        method: str = Options.method,
        theta: float = Options.theta,
        error: float = Options.error,
        max_samples: int = Options.max_samples,
        count_unseen: bool = Options.count_unseen,
        threshold: float = Options.threshold,
        k_best: int | None = None,
        budget: int | None = None,
        loss: Callable[[Tree, Tree], float] | None = None,
        prune: float | None = None,
        start: str | None = None,
        backoff: bool = True,
        fallback: bool = True,
        constraints: Iterable[Constraints | None] | None = None,
        span_scores: Scorer | None = None,
        prune_with_scores: bool = True,
        clean: bool | None = None,
        tokenize: bool = False,
        log_probs: bool = True,
        **options: Never,
    ) -> Iterator[Parse]:
        """One `Parse` for each sentence, in order, as they are done.

        Args:
            objective: Which tree is best: the most probable parse (mpp), the one with the most correct brackets in
                expectation (mcp), or that of the most probable derivation (mpd). docs/reference/criteria.md
                also explains viterbi, shortest, sl-dop, max-rule and mbr.
            mpp: How the most probable parse is found: by scoring the most frequent samples exactly (rescore), as the
                most frequent sample (frequency), by a stopping rule (bod, bem, bks, bkst), or with a proof (certify).
            samples, seed, method: How many derivations are drawn for a sentence, from which seed, by which sampler.
            theta, error: A stopping rule assumes that the best tree is `theta` times as probable as the next, and
                accepts the chance `error` of missing it.
            max_samples, count_unseen: When a stopping rule gives up, and whether it allows for trees never drawn.
            threshold: For mcp, the posterior that a bracket needs.
            k_best, budget: How many trees to list or to choose among, and how far to search for a proof.
            loss: For mbr, the loss of a candidate against a sampled tree.
            prune, start, constraints: As in `posterior`.
            span_scores: A function from a list of `Sentence`s to their span scores; see `posterior`.
            prune_with_scores: Whether pruning heeds those scores, which takes a slower pass.
            backoff: Whether a sentence without a parse is tried under weaker models; see docs/reference/lexicon.md.
            fallback: Whether a sentence that still has no parse gets a tree of partial analyses.
            clean: Whether trees lose their traces and function tags, as in files. By default NLTK's trees do.
            tokenize: Whether strings are raw text, to be split as `dopgpu.tokenize` does.
            log_probs: Whether to score each tree even where the objective does not need it. False also leaves
                out `log_z` where it would take a pass of its own, as it does after slice sampling without pruning.

        >>> next(model.results(["he slept ."], mpp="certify")).certified
        True
        """
        chosen = options_among(locals())
        engine = self._scoring(start, span_scores, prune_with_scores)
        prune = self._threshold(prune)
        root = engine.grammar.symbol_labels[engine.grammar.start]

        def unparsed(sentence: Sentence) -> Parse:
            if not sentence:
                return Parse(None, "too-long" if isinstance(sentence, OverlongLine) else "empty")
            return Parse(flat_tree(sentence, root) if fallback else None, "too-long")

        own = partial(decode, options=chosen, prune=prune, fallback=False, log_probs=log_probs)
        backoff = backoff and may_back_off(engine.grammar, self._settings)
        run = partial(with_backoff, decode=own, prune=prune, backoff=backoff, fallback=fallback)
        listed = cleaned_sentences(sentences, clean, self.labels, tokenize)
        alone = partial(parse_alone, engine, chosen, prune)
        pairs = map_parsed(
            engine, listed, run, prune, chosen.samples, constraints, lists_forests=log_probs, alone=alone
        )
        return (parse or unparsed(sentence) for sentence, parse in pairs)

    @public
    def map(
        self,
        function: Callable[[Posterior], Sequence[R]],
        sentences: Iterable[Any],
        *,
        prune: float | None = None,
        start: str | None = None,
        constraints: Iterable[Constraints | None] | None = None,
        span_scores: Scorer | None = None,
        prune_with_scores: bool = True,
        clean: bool | None = None,
        samples: int = 0,
    ) -> Iterator[R | None]:
        """Call `function` on the posteriors of batches that fit in memory, and yield its answer for each sentence.

        An empty or too long sentence gets None. `samples` is how many the function will draw, to leave room for.

        >>> list(model.map(lambda posterior: posterior.parse_counts(), ["he slept .", ""]))[1] is None
        True
        """
        engine = self._scoring(start, span_scores, prune_with_scores)
        listed = cleaned_sentences(sentences, clean, self.labels)
        prune = self._threshold(prune)
        pairs = map_parsed(engine, listed, lambda parsed: function(Posterior(parsed)), prune, samples, constraints)
        return (answer for _, answer in pairs)

    @public
    def score(self, trees: Iterable[Any], *, start: str | None = None, clean: bool | None = None) -> list[float]:
        """The exact log probability of each tree, jointly with its words; -inf if impossible, NaN if too long.

        With the default smoothing these are scores, which can sum to more than 1; with `unknown="classes"` they do not.

        >>> model.score(["(TOP (S (NP (PRP he)) (VP (VBD slept)) (. .)))", "(S (X y))"])[1]
        -inf
        """
        if isinstance(trees, str) or is_tree(trees):
            raise DopError("expected a list of trees, not one tree")
        listed = cleaned_trees(trees, clean, self.labels)
        engine = engine_of(self, start)
        if engine.grammar.symbols[engine.grammar.start] == ROOT_LABEL:  # as training does where roots differ
            listed = under_top(listed)
        sentences = [as_sentence(tree) for tree in listed]

        @torch.no_grad()
        def run(engine: Engine, indexes: list[int]) -> list[float]:
            batch = Batch.of(engine.grammar, [sentences[index] for index in indexes])
            parses, _ = match_trees(engine.grammar, batch, list(enumerate(listed[index] for index in indexes)))
            return log_sums(engine.score(parses), parses.sentence, len(indexes)).tolist()

        scores = map_batches(engine, [len(sentence) for sentence in sentences], run, exact=False)
        return [(torch.nan if s else -torch.inf) if v is None else v for v, s in zip(scores, sentences, strict=True)]

    def module(self) -> TrainableModel:
        """A `torch.nn.Module` whose finite parameters shift this model's weights. This model is unchanged.

        >>> module = model.module()
        >>> optimizer = torch.optim.AdamW(module.parameters(), lr=0.1)
        >>> module.loss(trees[:8]).backward()
        >>> optimizer.step()
        >>> trained = module.to_model()
        """
        return TrainableModel(single_engine_of(self, "module").grammar, partial(with_grammar, self))

    @public
    def generate(
        self, count: int = 1, *, seed: int = 0, start: str | None = None, max_words: int = MAX_WORDS
    ) -> list[Tree]:
        """Draw `count` trees from the model itself; `tree.leaves()` is the sentence. Longer ones are drawn again.

        Words come from the training trees as they are: the smoothing that parsing uses plays no part.

        >>> sentences = [" ".join(tree.leaves()) for tree in model.generate(3, max_words=10)]
        """
        check_samples(count, "count", least=0)
        check_whole("max_words", max_words, 1)
        return generate(single_engine_of(self, "generating", start).grammar, count, checked_seed(seed), max_words)

    def sources(self, fragment: Any) -> dict[int, Tree]:
        """The training trees in which `fragment` occurs, by their places among those trees, counted from 0.

        >>> {number: tree.leaves() for number, tree in model.sources("(VP (VBD glorped))").items()}
        {}
        """
        return sources(self._weights.grammar, as_fragments([fragment])[0])

    def _scoring(self, start: str | None, scorer: Scorer | None, prunes_with_scores: bool) -> Engine:
        if scorer is None:
            return engine_of(self, start)
        if not callable(scorer):
            raise DopError(
                "span_scores must be a function from a list of sentences to a tensor; posterior takes a tensor"
            )
        lock = threading.Lock()  # batches run on several threads, for which a user's function may not be ready

        def one_at_a_time(sentences: list[Sentence]) -> Tensor:
            with lock, torch.no_grad():
                return scorer(sentences)

        return engine_of(self, start)._replace(scorer=one_at_a_time, prunes_with_scores=prunes_with_scores)

    def _engine(self, start: str | None) -> Engine:
        return Engine(started(self._grammar, start), load_backend(self.backend), self._memory)

    def _threshold(self, prune: float | None) -> float:
        if prune is None:
            return self._settings["prune"]
        if not 0 <= prune < 1:
            raise DopError(f"prune must be at least 0, which is exact, and below 1, not {prune}")
        return float(prune)


def engine_of(model: Model, start: str | None = None) -> Engine:
    """For the package's own use. It is no member, so that it is not part of the public interface."""
    return model._engine(start)  # noqa: SLF001


def single_engine_of(model: Model, purpose: str, start: str | None = None) -> Engine:
    """For what needs the model to be one grammar."""
    engine = engine_of(model, start)
    if engine.voter is not None:
        raise DopError(f"{purpose} needs a single model, and this is an ensemble; train one without that option")
    return engine


def with_grammar(model: Model, grammar: Grammar, **settings: Any) -> Model:
    """A model like this one, with another grammar and some other settings."""
    return Model(grammar, model._settings | settings, model._requested_backend, model._memory)  # noqa: SLF001
