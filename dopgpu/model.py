"""The model: a grammar on a device, and the calls that users make on it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, TypeVar

import torch
from torch import Tensor

from dopgpu.annotation.annotation import PLAIN, Annotation
from dopgpu.annotation.head_sources import Heads
from dopgpu.arguments import check_samples, check_whole, checked_seed, public, takes
from dopgpu.decoding.arguments import ParseArguments, ResultsArguments
from dopgpu.decoding.backoff import may_back_off, with_backoff
from dopgpu.decoding.fallback import flat_tree
from dopgpu.decoding.objectives import warn_of_ignored
from dopgpu.decoding.result import Parse, in_text
from dopgpu.ensembles.votes import Voters
from dopgpu.errors import DopError, NoSuchAttribute, TooLongWarning, lacking, warn
from dopgpu.explanation.patterns import as_fragments
from dopgpu.explanation.sources import sources
from dopgpu.formats.model_file import write_model
from dopgpu.formats.treebanks.python_trees import cleaned_sentences, cleaned_trees
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.start_symbol import started
from dopgpu.grammar.unary_closure import check_closure_fits
from dopgpu.grammar.weights import Weights
from dopgpu.inference.batching import map_batches, map_given, map_parsed
from dopgpu.inference.constraints import Constraints
from dopgpu.inference.engine import Engine
from dopgpu.inference.parsed_batch import ParsedBatch, exact_scores
from dopgpu.inference.potential import ModelPotential
from dopgpu.inference.potentials.given_trees import as_given, with_given
from dopgpu.inference.potentials.restriction import constrained
from dopgpu.inference.potentials.span_scores import Scorer, SpanScores, one_at_a_time
from dopgpu.kernels.batch import MAX_WORDS, Batch
from dopgpu.kernels.selection import choose_backend, load_backend
from dopgpu.module import TrainableModel
from dopgpu.posterior import Posterior
from dopgpu.prefixes.measures import as_prefixes, next_words, surprisals
from dopgpu.prefixes.reading import DEFAULT_THRESHOLD, PrefixReader
from dopgpu.runtime.devices import choose_device, default_budget, widest_float
from dopgpu.sampling.generation import generate
from dopgpu.trees.sentence import OverlongLine, Sentence, as_sentence
from dopgpu.trees.tree import Tree, is_tree

R = TypeVar("R")

_TOO_LONG = f"it has over {MAX_WORDS} words, or does not fit in memory; prune more, or raise model.to(memory=...)"


class Model:
    """A weighted grammar that parses, samples and scores. `train` and `load` make one.

    `parse` gives the best tree of each sentence, and `posterior` gives the distribution over all its trees.
    """

    def __init__(
        self,
        grammar: Grammar,
        settings: Mapping[str, Any],
        backend: str = "auto",
        memory: int | None = None,
        potentials: Iterable[ModelPotential] = (),
        annotation: Annotation = PLAIN,
    ) -> None:
        self._weights = Weights(grammar)
        self._potentials = tuple(potentials)
        self._annotation = annotation
        self._settings = dict(settings)
        self._memory = memory
        self._requested_backend = backend
        self._backend = choose_backend(backend, grammar.device, grammar.dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled an ensemble's members, and no potentials or annotation."""
        members = state.pop("_members", ())
        vars(self).update({"_potentials": Voters.of(members, state["_settings"])} | state)
        if "_annotation" not in state:
            self._annotation = Annotation.of(self._settings, {})

    @property
    def _grammar(self) -> Grammar:
        return self._weights.current()

    @property
    def _members(self) -> list[Grammar]:
        return [grammar for potential in self._potentials for grammar in potential.grammars]

    def __repr__(self) -> str:
        info = self.info()
        kinds = ", ".join(potential.kind for potential in self._potentials) or info.get("estimator", "grammar")
        size = f"{len(self._members)} members" if self._members else f"{info['rules']:,} rules"
        return f"<dopgpu.Model: {kinds}, {size}, {info['states']:,} states, {self.backend} on {self.device}>"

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
        if self._potentials:
            raise NoSuchAttribute(_needs_single_model("weights", self._potentials[0]))
        return MappingProxyType(self._weights.tensors)

    def info(self) -> dict[str, Any]:
        """How the model was made, and its sizes. An ensemble's symbols, rules and states are those of all its parts."""
        grammar = self._weights.grammar
        parts = [grammar, *self._members]
        sizes = {
            "start": grammar.symbol_labels[grammar.start],
            "labels": len(grammar.labels),
            "symbols": sum(len(part.symbols) for part in parts),
            "rules": sum(len(part.rule_parent) for part in parts),
            "states": sum(part.state_count for part in parts),
            "words": len(grammar.lexicon.words),
        }
        return self._settings | sizes | ({"members": len(self._members)} if self._members else {})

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

        Until `memory` is given, each call takes half of a CUDA device's free memory, and 2 GiB on any other device.

        >>> model.to("cpu", torch.float32).backend
        'torch'
        """
        grammar = self._grammar
        if isinstance(device, torch.dtype):  # as in torch
            dtype = device
            device = None
        target = grammar.device if device is None else choose_device(device)
        if dtype is None:
            dtype = grammar.dtype if target == grammar.device else widest_float(target)
        if dtype not in (torch.float32, torch.float64):
            raise DopError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
        if memory is not None and not memory >= 2**20:
            raise DopError(f"memory is in bytes and must be at least 1 MiB, not {memory!r}")
        placed = (backend or self._requested_backend, self._memory if memory is None else int(memory))
        if (target, dtype) != (grammar.device, grammar.dtype):
            potentials = [potential.to(target, dtype) for potential in self._potentials]
            return Model(grammar.to(target, dtype), self._settings, *placed, potentials, self._annotation)
        model = Model(grammar, self._settings, *placed, self._potentials, self._annotation)
        model._weights = self._weights  # shared, as a tensor is that `to` need not move
        return model

    @public
    def with_heads(self, heads: Heads | None = None) -> Model:
        """The same model, whose trees have the `head` of each phrase. This one is unchanged.

        `heads` is collins, treebank, guess or a file of rules. The default is what it was trained with, or else the
        first of those that suits its treebank.

        >>> sentence = model.with_heads("collins").parse(["he slept ."])[0].children[0]
        >>> sentence.children[sentence.head].label
        'VP'
        """
        model = self.to()
        model._annotation = self._annotation.with_heads(heads, self._weights.grammar.training)  # noqa: SLF001
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `load` reads. If writing fails, no partial file is left."""
        extras = {name: value for potential in self._potentials for name, value in potential.extras.items()}
        write_model(path, self._grammar, self._settings, self._members, extras | self._annotation.extras())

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
        given_trees: bool = False,
    ) -> Posterior:
        """Parse one batch, and give the distribution over each sentence's trees.

        Rules that a plain PCFG gives a probability of at most `prune` in the sentence are dropped first. The default
        is the model's own threshold, and 0 drops nothing. `start` is the label at the root. `constraints` has a
        `Constraints`, or None, for each sentence.

        `span_scores` [B, n, n + 1, labels] or [B, n, n + 1] are added to the log weight of each node that trees show.
        They may be a function from the list of `Sentence`s to such a tensor. With `prune_with_scores`, pruning heeds
        them; that is the default for a function. If `lazy`, an unpruned forest is listed only when something needs it.
        The slice sampler does not, and so can draw from a forest that does not fit in memory.

        A tree lends only its words and tags. With `given_trees`, the distribution is over the derivations of exactly
        that tree, nothing is pruned, and `log_partition` is the tree's `score`.

        >>> model.posterior(["he slept .", "she slept ."]).log_partition.shape
        torch.Size([2])
        """
        engine = self._engine(start)
        threshold = self._threshold(prune)
        if given_trees:
            trees = as_given(self._annotation.encoded_trees(sentences), clean, self.labels)
            listed = [tree.sentence for tree in trees]
            engine = with_given(engine, trees)
            threshold = 0.0
        else:
            listed = list(self._sentences(sentences, clean))
        if not listed:
            raise DopError("a posterior needs at least one sentence")
        for number, sentence in enumerate(listed, 1):
            if not 0 < len(sentence) <= MAX_WORDS:
                size = "too many" if isinstance(sentence, OverlongLine) else len(sentence)
                raise DopError(f"sentence {number} has {size} words; a posterior takes from 1 to {MAX_WORDS}")
        if span_scores is not None:
            prunes = callable(span_scores) if prune_with_scores is None else prune_with_scores
            engine = engine.under(SpanScores(span_scores, prunes))
        engine = constrained(engine, constraints, len(listed))
        check_closure_fits(engine.grammar, engine.memory)
        parsed = ParsedBatch(engine, Batch.of(engine.grammar, listed), threshold)
        if not lazy:
            _ = parsed.forest
        return Posterior(parsed, self._annotation)

    @takes(ParseArguments)
    def parse(self, arguments: ParseArguments) -> list[Tree | None]:
        """One tree for each sentence; None for an empty one.

        >>> print(model.parse(["he slept ."], objective="mcp")[0])
        (TOP (S (NP (PRP he)) (VP (VBD slept)) (. .)))
        """
        k_best = arguments.k_best or 1
        if (arguments.objective, arguments.mpp) == ("mpp", "certify") and k_best > 1:
            warn(f"parse gives one tree for each sentence; the {k_best} best are in the field `best` of results(...)")
        parses = list(self._results(arguments, log_probs=False))
        for status in ("fallback", "no-parse", "too-long"):
            failed = [parse for parse in parses if parse.status == status]
            missing = lacking(word for parse in failed for word in parse.missing_words)
            if failed and (missing or status != "no-parse"):  # without fallback, None says as much
                what = "are too long" if status == "too-long" else f"have no parse{missing}"
                warn(f"{len(failed)} of {len(parses)} sentences {what}; see Model.results")
        return [parse.tree for parse in parses]

    @takes(ResultsArguments)
    def results(self, arguments: ResultsArguments) -> Iterator[Parse]:
        """One `Parse` for each sentence, in order, as they are done.

        >>> next(model.results(["he slept ."], mpp="certify")).certified
        True
        """
        return self._results(arguments, arguments.log_probs)

    def _results(self, arguments: ParseArguments, log_probs: bool) -> Iterator[Parse]:
        warn_of_ignored(arguments)
        engine = self._scoring(arguments.start, arguments.span_scores, arguments.prune_with_scores)
        prune = self._threshold(arguments.prune)
        root = engine.grammar.symbol_labels[engine.grammar.start]

        def unparsed(sentence: Sentence) -> Parse:
            if not sentence:
                return Parse(None, "too-long" if isinstance(sentence, OverlongLine) else "empty")
            return Parse(flat_tree(sentence, root) if arguments.fallback else None, "too-long")

        own = partial(self._annotation.decode, options=arguments, prune=prune, fallback=False, log_probs=log_probs)
        backoff = arguments.backoff and may_back_off(engine.grammar, self._settings)
        run = partial(with_backoff, decode=own, prune=prune, backoff=backoff, fallback=arguments.fallback)
        sentences = self._sentences(arguments.sentences, arguments.clean, arguments.tokenize)
        pairs = map_parsed(
            engine, sentences, run, prune, arguments.samples, arguments.constraints, lists_forests=log_probs
        )
        restored = self._annotation.restored_parse
        return (in_text(restored(parse or unparsed(sentence)), sentence) for sentence, parse in pairs)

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
        default: Any = ...,
        given_trees: bool = False,
    ) -> Iterator[R | None]:
        """Call `function` on the posteriors of batches that fit in memory, and yield its answer for each sentence.

        An empty sentence gets None. So does one that is too long or does not fit in memory, with a warning. If a
        `default` is given, they get that, and no warning. `samples` is how many the function draws, to leave room for.
        `given_trees` is as in `posterior`.

        >>> list(model.map(lambda posterior: posterior.parse_counts(), ["he slept .", ""]))[1] is None
        True
        """
        engine = self._scoring(start, span_scores, prune_with_scores)
        prune = self._threshold(prune)

        def run(parsed: ParsedBatch) -> list[tuple[R]]:
            answers = function(Posterior(parsed, self._annotation))
            return [(answer,) for answer in answers]  # so that an answer of None stays an answer

        def unanswered(number: int, sentence: Sentence) -> Any:
            if default is not ...:
                return default
            if sentence or isinstance(sentence, OverlongLine):
                warn(f"sentence {number} gets None: {_TOO_LONG}", TooLongWarning)
            return None

        if given_trees and (constraints is not None or span_scores is not None):
            raise DopError("with given_trees, map takes no constraints or span_scores; posterior does")
        if given_trees:
            answers = map_given(engine, self._annotation.encoded_trees(sentences), clean, run, samples)
        else:
            listed = self._sentences(sentences, clean)
            answers = map_parsed(engine, listed, run, prune, samples, constraints)
        pairs = enumerate(answers, 1)
        return (answer[0] if answer else unanswered(number, sentence) for number, (sentence, answer) in pairs)

    @public
    def score(self, trees: Iterable[Any], *, start: str | None = None, clean: bool | None = None) -> list[float]:
        """The exact log probability of each tree, jointly with its words; -inf if impossible, NaN if too long.

        With the default smoothing these are scores, which can sum to more than 1; with `unknown="classes"` they do not.

        >>> model.score(["(TOP (S (NP (PRP he)) (VP (VBD slept)) (. .)))", "(S (X y))"])[1]
        -inf
        """
        if isinstance(trees, str) or is_tree(trees):
            raise DopError("expected a list of trees, not one tree")
        listed = cleaned_trees(self._annotation.encoded_trees(trees), clean, self.labels)
        sentences = [as_sentence(tree) for tree in listed]

        def run(engine: Engine, indexes: list[int]) -> list[float]:
            return exact_scores(engine, [sentences[index] for index in indexes], [listed[index] for index in indexes])

        scores = map_batches(self._engine(start), [len(sentence) for sentence in sentences], run, exact=False)
        too_long = sum(score is None and bool(sentence) for score, sentence in zip(scores, sentences, strict=True))
        if too_long:
            warn(f"{too_long} of {len(listed)} trees are too long to score, and get NaN", TooLongWarning)
        unscored = (torch.nan if sentence else -torch.inf for sentence in sentences)
        return [default if score is None else score for score, default in zip(scores, unscored, strict=True)]

    @public
    def surprisal(
        self,
        sentences: Iterable[Any],
        *,
        prune: float | None = None,
        start: str | None = None,
        spelling: bool = False,
        clean: bool | None = None,
    ) -> list[Tensor]:
        """For each sentence [words + 1], the bits that each word and the end cost, given the words before them.

        The model's probabilities must sum to 1. Analyses that the words so far give a probability of at most `prune`
        are dropped; 0 is exact. An unknown word costs its class, and with `spelling` its characters too.

        >>> dopgpu.train(trees, unknown="classes").surprisal(["he slept ."])[0].shape
        torch.Size([4])
        """
        reader = prefix_reader_of(self, prune, start)
        return surprisals(reader, cleaned_sentences(sentences, clean, self.labels), spelling)

    @public
    def next_words(
        self, prefixes: Iterable[Any], *, top: int | None = None, prune: float | None = None, start: str | None = None
    ) -> list[list[tuple[str, float]]]:
        """For each prefix, the `top` next words with their probabilities, best first. "</s>" is the sentence's end.

        >>> dopgpu.train(trees, unknown="classes").next_words(["he slept ."], top=1)[0][0][0]
        '</s>'
        """
        reader = prefix_reader_of(self, prune, start)
        return next_words(reader, cleaned_sentences(as_prefixes(prefixes), None, self.labels), top)

    def module(self) -> TrainableModel:
        """A `torch.nn.Module` whose finite parameters shift this model's weights. This model is unchanged.

        >>> module = model.module()
        >>> optimizer = torch.optim.AdamW(module.parameters(), lr=0.1)
        >>> module.loss(trees[:8]).backward()
        >>> optimizer.step()
        >>> trained = module.to_model()
        """
        return TrainableModel(single_engine_of(self, "module").grammar, partial(with_grammar, self), self._annotation)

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
        trees = generate(single_engine_of(self, "generating", start).grammar, count, checked_seed(seed), max_words)
        return list(map(self._annotation.restored, trees))

    def sources(self, fragment: Any) -> dict[int, Tree]:
        """The training trees in which `fragment` occurs, by their places among those trees, counted from 0.

        >>> {number: tree.leaves() for number, tree in model.sources("(VP (VBD glorped))").items()}
        {}
        """
        found = sources(self._weights.grammar, as_fragments([fragment])[0])
        return {number: self._annotation.joined(tree) for number, tree in found.items()}

    def _sentences(self, values: Iterable[Any], clean: bool | None, raw: bool = False) -> Iterator[Sentence]:
        return self._annotation.encoded_sentences(cleaned_sentences(values, clean, self.labels, raw))

    def _scoring(self, start: str | None, scorer: Scorer | None, prunes_with_scores: bool) -> Engine:
        engine = self._engine(start)
        return engine if scorer is None else engine.under(SpanScores(one_at_a_time(scorer), prunes_with_scores))

    def _engine(self, start: str | None) -> Engine:
        memory = self._memory or default_budget(self.device)
        return Engine(started(self._grammar, start), load_backend(self.backend), memory, self._potentials)

    def _threshold(self, prune: float | None) -> float:
        if prune is None:
            return self._settings["prune"]
        if not 0 <= prune < 1:
            raise DopError(f"prune must be at least 0, which is exact, and below 1, not {prune}")
        return float(prune)


def engine_of(model: Model, start: str | None = None) -> Engine:
    """For the package's own use. It is no member, so that it is not part of the public interface."""
    return model._engine(start)  # noqa: SLF001


def annotation_of(model: Model) -> Annotation:
    return model._annotation  # noqa: SLF001


def single_engine_of(model: Model, purpose: str, start: str | None = None) -> Engine:
    """For what needs the model to be one grammar."""
    if potentials := model._potentials:  # noqa: SLF001
        raise DopError(_needs_single_model(purpose, potentials[0]))
    return engine_of(model, start)


def prefix_reader_of(model: Model, prune: float | None, start: str | None = None) -> PrefixReader:
    """By default it prunes if the model's parses are pruned, but at a threshold of its own."""
    threshold = model._threshold(prune)  # noqa: SLF001
    threshold = DEFAULT_THRESHOLD if threshold and prune is None else threshold
    return PrefixReader(engine_of(model, start), model.backend, threshold)


def _needs_single_model(purpose: str, potential: ModelPotential) -> str:
    return f"{purpose} needs a single model, and this is {potential.kind}; train one without that option"


def with_grammar(model: Model, grammar: Grammar, **settings: Any) -> Model:
    """A model like this one, with another grammar and some other settings."""
    placed = (model._requested_backend, model._memory)  # noqa: SLF001
    return Model(grammar, model._settings | settings, *placed, annotation=annotation_of(model))  # noqa: SLF001
