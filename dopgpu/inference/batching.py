"""Running a function over many sentences in batches that fit in memory, and getting the results in order."""

import math
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, chain, islice, pairwise, repeat, zip_longest
from typing import Any, TypeVar

import torch

from dopgpu.errors import DopError
from dopgpu.grammar.unary_closure import check_closure_fits
from dopgpu.inference.constraints import Constraints
from dopgpu.inference.engine import Engine
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.inference.potentials.given_trees import as_given, each_tree, with_given
from dopgpu.inference.potentials.restriction import constrained
from dopgpu.kernels.batch import MAX_WORDS, Batch
from dopgpu.runtime.devices import is_out_of_memory
from dopgpu.runtime.overlap import meanwhile
from dopgpu.runtime.ranks import sentence_sharing
from dopgpu.runtime.threads import parallel_map, thread_count
from dopgpu.trees.sentence import Sentence

R = TypeVar("R")

_WINDOW = 512  # sentences that a CPU reads ahead, to sort them into batches by length
_BYTES_PER_SAMPLE = 64
_LEAST_BATCH_BYTES = 2**26  # below which the Python around the kernels costs more than an idle thread

_whole_budget = threading.Lock()  # held by the one thread that may use more than its share


def expected_bytes(engine: Engine, length: int, *, on_cpu: bool, exact: bool, samples: int) -> int:
    """Roughly what a sentence takes. Being wrong costs time only: a batch that does not fit is halved."""
    grammar = engine.grammar
    rules = len(grammar.rule_parent)
    states = grammar.state_count
    forest = length**3 * rules * 3 + length**2 * states * 3 if exact else length * states * 3
    backbone = length**2 * len(grammar.symbols) * 8
    # A GPU has let go of the backbone's chart by the time of the block pass. A CPU keeps its buffers.
    charts = forest + backbone if on_cpu else max(forest, backbone)
    return charts + samples * _BYTES_PER_SAMPLE + 20_000


def _batches(order: list[int], sizes: list[int], room: int, threads: int) -> Iterator[list[int]]:
    """As large as fit in `room`, but smaller towards the end, so that the `threads` finish together."""
    first = 0
    left = sum(sizes[index] for index in order)
    while first < len(order):
        allowed = room if threads == 1 else min(room, max(_LEAST_BATCH_BYTES, left // threads))
        batch = order[first : first + max(1, allowed // sizes[order[first]])]
        yield batch
        first += len(batch)
        left -= sum(sizes[index] for index in batch)


def _even_batches(order: list[int], sizes: list[int], room: int) -> list[list[int]]:
    """As few as fit in `room`, of about one size. The host pays for launching a GPU's batch whatever that holds."""
    before = [0, *accumulate(map(sizes.__getitem__, order))]
    total = before[-1]
    batch_count = max(1, math.ceil(total / room))
    share = total // batch_count + 1
    cuts = [bisect_left(before, low, hi=len(order)) for low in range(0, total, share)]
    return [order[low:high] for low, high in pairwise([*cuts, len(order)]) if low < high]


def map_batches(
    engine: Engine,
    lengths: Sequence[int],
    run: Callable[[Engine, list[int]], Sequence[R]],
    *,
    exact: bool,
    samples: int = 0,
    prepare: Callable[[list[int]], object] | None = None,
) -> list[R | None]:
    """`run(engine, indexes)` over batches of similar length; None for a sentence that is empty or too long.

    While a GPU works on one batch, the host may `prepare` the next.
    """
    on_cpu = engine.grammar.device.type == "cpu"
    share = engine._replace(memory=engine.memory // thread_count()) if on_cpu else engine
    by_length = {n: expected_bytes(engine, n, on_cpu=on_cpu, exact=exact, samples=samples) for n in set(lengths)}
    sizes = [by_length[length] for length in lengths]
    order = [index for index, length in enumerate(lengths) if 0 < length <= MAX_WORDS]
    order.sort(key=lengths.__getitem__, reverse=True)
    room = min(share.memory // 2, engine.backend.CPU_BATCH_BYTES) if on_cpu else share.memory * 3 // 4

    def attempt(engine: Engine, batch: list[int]) -> Sequence[R] | None:
        try:
            return run(engine, batch)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return None  # the next attempt comes after the exception has let go of its tensors

    def solve(batch: list[int]) -> Sequence[R | None]:
        results = attempt(share, batch)
        if results is None and len(batch) > 1:
            return [*solve(batch[: len(batch) // 2]), *solve(batch[len(batch) // 2 :])]
        if results is None and share.memory < engine.memory:
            with _whole_budget:
                results = attempt(engine, batch)
        if results is None and lengths[batch[0]] == 1:
            too_large = (
                f"{samples:,} samples do" if samples * _BYTES_PER_SAMPLE > engine.memory / 2 else "the grammar does"
            )
            budget = f"{engine.memory / 2**20:,.0f} MiB"
            raise DopError(f"{too_large} not fit in the memory budget of {budget}, even for one word; raise the budget")
        return [None] if results is None else results

    def solve_before(batch: list[int], following: list[int] | None) -> Sequence[R | None]:
        with meanwhile(map(prepare, [following]) if prepare and following else iter(())):
            return solve(batch)

    def solve_own(own: list[int]) -> Iterator[R | None]:
        batches = list(_batches(own, sizes, room, thread_count())) if on_cpu else _even_batches(own, sizes, room)
        solved = parallel_map(solve, batches) if on_cpu else map(solve_before, batches, [*batches[1:], None])
        return chain.from_iterable(solved)

    # Ranks share sentences, not batches, so that all have work however large a batch may be.
    solved = sentence_sharing.get().share(order, [sizes[index] for index in order], solve_own)
    placed = dict(zip(order, solved, strict=True))
    return list(map(placed.get, range(len(lengths))))


def window_size(device: torch.device, prune: float, samples: int) -> int:
    """How many sentences to take at once: enough to fill the batches, and few enough to be done soon."""
    size = _WINDOW if device.type == "cpu" else 16 * _WINDOW
    return max(16, size // max(1 if prune else 4, samples // 4000)) * sentence_sharing.get().size


def map_parsed(
    engine: Engine,
    sentences: Iterable[Sentence],
    run: Callable[[ParsedBatch], Sequence[R]],
    prune: float,
    samples: int,
    constraints: Iterable[Constraints | None] | None,
    *,
    lists_forests: bool = True,
) -> Iterator[tuple[Sentence, R | None]]:
    """`run` on the parsed batches of any number of sentences; None for one that is empty or too long.

    With `lists_forests`, `run` gets a batch whose forest fits, or else one sentence with the whole budget.
    """
    check_closure_fits(engine.grammar, engine.memory)
    remaining = zip(sentences, repeat(None)) if constraints is None else _paired(sentences, constraints)
    size = window_size(engine.grammar.device, prune, samples)

    def solve(window: list[tuple[Sentence, Constraints | None]]) -> Iterator[tuple[Sentence, R | None]]:
        listed, conditions = zip(*window, strict=True)
        prepared: dict[tuple[int, ...], Batch] = {}

        def look_up(indexes: list[int]) -> Batch:
            return Batch.of(engine.grammar, [listed[index] for index in indexes])

        def prepare(indexes: list[int]) -> None:
            prepared[tuple(indexes)] = look_up(indexes)

        def run_batch(share: Engine, indexes: list[int]) -> Sequence[R]:
            batch = prepared.pop(tuple(indexes), None) or look_up(indexes)
            own = [conditions[index] for index in indexes]
            parsed = ParsedBatch(constrained(share, own, len(own)), batch, prune)
            if lists_forests and (len(batch) > 1 or share.memory < engine.memory):
                _ = parsed.forest
            return run(parsed)

        lengths = [len(sentence.words) for sentence in listed]
        results = map_batches(engine, lengths, run_batch, exact=not prune, samples=samples, prepare=prepare)
        return zip(listed, results, strict=True)

    return chain.from_iterable(map(solve, iter(lambda: list(islice(remaining, size)), [])))


def map_given(
    engine: Engine, trees: Iterable[Any], clean: bool | None, run: Callable[[ParsedBatch], Sequence[R]], samples: int
) -> Iterator[tuple[Sentence, R | None]]:
    """As `map_parsed`, for any number of trees."""
    unread = each_tree(trees)
    size = window_size(engine.grammar.device, prune=1, samples=samples)

    def solve(window: list[Any]) -> Iterator[tuple[Sentence, R | None]]:
        given = as_given(window, clean, engine.grammar.labels)
        sentences = [each.sentence for each in given]

        def run_batch(share: Engine, indexes: list[int]) -> Sequence[R]:
            batch = Batch.of(engine.grammar, [sentences[index] for index in indexes])
            parsed = ParsedBatch(with_given(share, [given[index] for index in indexes]), batch, 0)
            _ = parsed.forest
            return run(parsed)

        results = map_batches(engine, list(map(len, sentences)), run_batch, exact=False, samples=samples)
        return zip(sentences, results, strict=True)

    return chain.from_iterable(map(solve, iter(lambda: list(islice(unread, size)), [])))


def _paired(
    sentences: Iterable[Sentence], constraints: Iterable[Constraints | None]
) -> Iterator[tuple[Sentence, Constraints | None]]:
    missing: Any = object()
    for sentence, condition in zip_longest(sentences, constraints, fillvalue=missing):
        if sentence is missing or condition is missing:
            raise DopError("constraints needs one entry for each sentence; None leaves a sentence free")
        yield sentence, condition
