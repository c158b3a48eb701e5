"""The model: a grammar on a device, and the calls that users make on it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice, zip_longest
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from dopgpu.chart.batching import map_batches
from dopgpu.chart.given import parses_of
from dopgpu.chart.posterior import Engine, Posterior
from dopgpu.chart.team import ALONE, Team
from dopgpu.decode.decoder import decode
from dopgpu.decode.fallback import flat_tree
from dopgpu.decode.options import Options
from dopgpu.decode.result import Parse
from dopgpu.errors import DopError, DopWarning
from dopgpu.grammar.grammar import WEIGHTS, Grammar
from dopgpu.grammar.model_file import write_model
from dopgpu.grammar.starting import started
from dopgpu.kernels.batch import MAX_WORDS, Batch
from dopgpu.kernels.host_memory import keep_freed_pages
from dopgpu.kernels.segments import log_sums
from dopgpu.kernels.selection import choose_backend, choose_device, load_backend, widest_float
from dopgpu.trees.sentence import Sentence, as_sentence
from dopgpu.trees.tree import ROOT_LABEL, Tree, as_tree, is_tree

if TYPE_CHECKING:
    from dopgpu.chart.constraints import Constraints

R = TypeVar("R")

DEFAULT_MEMORY = 2 * 2**30
_WINDOW = 512  # sentences that a CPU reads ahead, to sort them into batches by length


class Model:
    """Made by `train` or `load`."""

    def __init__(
        self, grammar: Grammar, settings: Mapping[str, Any], backend: str = "auto", memory: int = DEFAULT_MEMORY
    ) -> None:
        self._grammar, self._settings, self._memory = grammar, dict(settings), memory
        self._requested_backend = backend
        self._team: Team = ALONE
        keep_freed_pages()
        self._backend = choose_backend(backend, grammar.device, grammar.dtype)

    def __repr__(self) -> str:
        grammar = self._grammar
        size = f"{len(grammar.rule_parent):,} rules, {grammar.state_count:,} states"
        return f"<dopgpu.Model: {self._settings.get('estimator', 'grammar')}, {size}, {self.backend} on {self.device}>"

    def _engine_from(self, start: str | None) -> Engine:
        return Engine(started(self._grammar, start), load_backend(self._backend), self._memory)

    @property
    def _engine(self) -> Engine:
        return self._engine_from(None)

    @property
    def device(self) -> torch.device:
        return self._grammar.device

    @property
    def backend(self) -> str:
        """The back end that runs: numba, torch or triton."""
        return self._backend

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels that trees can have, sorted."""
        return self._grammar.labels

    @property
    def weights(self) -> Mapping[str, Tensor]:
        """`log_alpha` [2, N], `log_beta` [2, N] and `log_gamma` [N], to differentiate by or to change in place."""
        return MappingProxyType({name: getattr(self._grammar, name) for name in WEIGHTS})

    def info(self) -> dict[str, Any]:
        """How the model was made, and its sizes."""
        grammar = self._grammar
        return self._settings | {
            "start": grammar.symbol_labels[grammar.start],
            "labels": len(grammar.labels),
            "symbols": len(grammar.symbols),
            "rules": len(grammar.rule_parent),
            "states": grammar.state_count,
            "words": len(grammar.lexicon.words),
        }

    def to(
        self,
        device: str | torch.device | None = None,
        *,
        backend: str | None = None,
        dtype: torch.dtype | None = None,
        memory: int | None = None,
    ) -> Model:
        """A model that runs on `device`, with `backend`, in `dtype`, within `memory` bytes. This one is unchanged."""
        grammar = self._grammar
        target = grammar.device if device is None else choose_device(device)
        if dtype is None:
            dtype = grammar.dtype if target == grammar.device else widest_float(target)
        if dtype not in (torch.float32, torch.float64):
            raise DopError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
        if memory is not None and not memory >= 2**20:
            raise DopError(f"memory is in bytes and must be at least 1 MiB, not {memory!r}")
        if (target, dtype) != (grammar.device, grammar.dtype):
            grammar = grammar.to(target, dtype)
        return Model(grammar, self._settings, backend or self._requested_backend, int(memory or self._memory))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, whole or not at all."""
        write_model(path, self._grammar, self._settings)

    def posterior(
        self,
        sentences: Iterable[Any],
        *,
        prune: float | None = None,
        start: str | None = None,
        span_scores: Tensor | None = None,
        constraints: Sequence[Constraints | None] | None = None,
    ) -> Posterior:
        """Parse one batch. `prune` is the model's own threshold by default, and 0 is exact.

        `span_scores` [B, n, n + 1, labels] or [B, n, n + 1] are added to the log weight of each node that trees show.
        """
        listed = list(_sentences(sentences))
        if not listed:
            raise DopError("a posterior needs at least one sentence")
        for number, sentence in enumerate(listed, 1):
            if not 0 < len(sentence) <= MAX_WORDS:
                raise DopError(f"sentence {number} has {len(sentence)} words; a posterior takes from 1 to {MAX_WORDS}")
        engine = self._engine_from(start)
        batch = Batch.of(engine.grammar, listed)
        return Posterior(engine, batch, self._threshold(prune), span_scores=span_scores, constraints=constraints)

    def parse(self, sentences: Iterable[Any], **options: Any) -> list[Tree | None]:
        """One tree for each sentence; None for an empty one. The options are those of `results`."""
        parses = list(self._parses(sentences, log_probs=False, **options))
        for status, what in (("fallback", "have no parse"), ("too-long", "are too long")):
            if count := sum(parse.status == status for parse in parses):
                warnings.warn(f"{count} of {len(parses)} sentences {what}; see Model.results", DopWarning, stacklevel=2)
        return [parse.tree for parse in parses]

    def results(self, sentences: Iterable[Any], **options: Any) -> Iterator[Parse]:
        """One `Parse` for each sentence, in order, as they are done. See docs/api.md for the options."""
        return self._parses(sentences, log_probs=True, **options)

    def score(self, trees: Iterable[Any], *, start: str | None = None) -> list[float]:
        """The exact log probability of each tree, jointly with its words; -inf if impossible, NaN if too long."""
        if isinstance(trees, str) or is_tree(trees):
            raise DopError("expected a list of trees, not one tree")
        listed, engine = [as_tree(tree) for tree in trees], self._engine_from(start)
        if engine.grammar.symbols[engine.grammar.start] == ROOT_LABEL:  # as training does where roots differ
            listed = [tree if tree.label == ROOT_LABEL else Tree(ROOT_LABEL, (tree,)) for tree in listed]
        sentences = [as_sentence(tree) for tree in listed]

        @torch.no_grad()
        def run(engine: Engine, indexes: list[int]) -> list[float]:
            batch = Batch.of(engine.grammar, [sentences[index] for index in indexes])
            parses, _ = parses_of(engine.grammar, batch, list(enumerate(listed[index] for index in indexes)))
            return log_sums(engine.score(parses), parses.sentence, len(indexes)).tolist()

        scores = map_batches(engine, [len(sentence) for sentence in sentences], run, exact=False, team=self._team)
        return [(torch.nan if s else -torch.inf) if v is None else v for v, s in zip(scores, sentences, strict=True)]

    def _parses(
        self,
        sentences: Iterable[Any],
        *,
        log_probs: bool,
        prune: float | None = None,
        start: str | None = None,
        fallback: bool = True,
        constraints: Iterable[Constraints | None] | None = None,
        **choices: Any,
    ) -> Iterator[Parse]:
        options, threshold = Options(**choices), self._threshold(prune)
        root = start or self._grammar.symbol_labels[self._grammar.start]

        def run(posterior: Posterior) -> list[Parse]:
            return decode(posterior, options, prune=threshold, fallback=fallback, log_probs=log_probs)

        def unparsed(sentence: Sentence) -> Parse:
            if not sentence:
                return Parse(None, "empty")
            return Parse(flat_tree(sentence, root) if fallback else None, "too-long")

        where: dict[str, Any] = {"prune": prune, "start": start, "samples": options.samples, "constraints": constraints}
        return (parse or unparsed(sentence) for sentence, parse in self._map(_sentences(sentences), run, **where))

    def _window(self, prune: float | None, samples: int) -> int:
        """How many sentences to take at once: enough to fill the batches, and few enough to be done soon."""
        size = _WINDOW if self.device.type == "cpu" else 16 * _WINDOW
        return max(16, size // max(1 if self._threshold(prune) else 4, samples // 4000))

    def _map(
        self,
        sentences: Iterable[Sentence],
        run: Callable[[Posterior], Sequence[R]],
        *,
        prune: float | None,
        start: str | None,
        samples: int = 0,
        constraints: Iterable[Constraints | None] | None = None,
    ) -> Iterator[tuple[Sentence, R | None]]:
        """`run` on the posteriors of batches of any number of sentences; None for one that is empty or too long."""
        threshold, engine, size = self._threshold(prune), self._engine_from(start), self._window(prune, samples)
        remaining = _constrained(sentences, constraints)

        def solve(window: list[tuple[Sentence, Constraints | None]]) -> Iterator[tuple[Sentence, R | None]]:
            listed, conditions = zip(*window, strict=True)

            def run_batch(engine: Engine, indexes: list[int]) -> Sequence[R]:
                batch = Batch.of(engine.grammar, [listed[index] for index in indexes])
                own = [conditions[index] for index in indexes]
                return run(Posterior(engine, batch, threshold, constraints=own if any(own) else None))

            lengths = [len(sentence) for sentence in listed]
            results = map_batches(engine, lengths, run_batch, exact=not threshold, samples=samples, team=self._team)
            return zip(listed, results, strict=True)

        return (pair for window in iter(lambda: list(islice(remaining, size)), []) for pair in solve(window))

    def _threshold(self, prune: float | None) -> float:
        if prune is None:
            return self._settings["prune"]
        if not 0 <= prune < 1:
            raise DopError(f"prune must be at least 0, which is exact, and below 1, not {prune}")
        return float(prune)


def _sentences(values: Iterable[Any]) -> Iterator[Sentence]:
    if isinstance(values, str | Sentence) or is_tree(values):
        raise DopError("expected a list of sentences, not one sentence")
    return map(as_sentence, values)


def _constrained(
    sentences: Iterable[Sentence], constraints: Iterable[Constraints | None] | None
) -> Iterator[tuple[Sentence, Constraints | None]]:
    if constraints is None:
        yield from ((sentence, None) for sentence in sentences)
        return
    missing: Any = object()
    for sentence, condition in zip_longest(sentences, constraints, fillvalue=missing):
        if sentence is missing or condition is missing:
            raise DopError("constraints needs one entry for each sentence; None leaves a sentence free")
        yield sentence, condition
