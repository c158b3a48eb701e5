"""Compare the back ends that run on a device with the torch kernels on the CPU, and time them."""

import math
import time
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from dopgpu.arguments import BACKENDS
from dopgpu.data import demo_treebank
from dopgpu.decoding.objectives import decode
from dopgpu.decoding.options import Options
from dopgpu.errors import DopError
from dopgpu.inference.batching import map_parsed
from dopgpu.kernels.interface import Backend
from dopgpu.kernels.selection import is_interpreted, last_line, obstacle
from dopgpu.model import Model, engine_of
from dopgpu.runtime.devices import choose_device, widest_float
from dopgpu.runtime.overlap import meanwhile
from dopgpu.training import train
from dopgpu.trees.sentence import Sentence, as_sentences

_COMPARED = 16  # sentences
_INTERPRETED = 2  # sentences, the shortest
_SAMPLES = 1000
_MOST_TIMED = 8192  # sentences
_LONG_ENOUGH = 0.25  # seconds, below which a timing is repeated with more sentences

# The error of a value, and the share of samples, that rounding can explain. In float32 it can also decide whether a
# rule at the threshold is kept.
_TOLERANCES = {torch.float64: (1e-9, 1e-4), torch.float32: (5e-3, 2e-2)}


class Row(NamedTuple):
    """One back end in one floating type. The numbers are NaN after a `failure`."""

    backend: str
    dtype: torch.dtype
    interpreted: bool
    partition_error: float = math.nan  # the largest, in the log
    marginal_error: float = math.nan
    different_samples: float = math.nan  # their share
    sentences_per_second: float = math.nan
    failure: str | None = None
    host_share: float = math.nan  # of the time of parsing, outside the back end

    @property
    def agrees(self) -> bool:
        values, samples = _TOLERANCES[self.dtype]
        return self.partition_error <= values and self.marginal_error <= values and self.different_samples <= samples


class SelfCheck(NamedTuple):
    rows: list[Row]
    report: str
    all_agree: bool


def _results(model: Model, sentences: Sequence[Sentence]) -> list[Tensor]:
    posterior = model.posterior(sentences)
    found = (posterior.log_partition, posterior.marginals, posterior.sample(_SAMPLES).keys)
    return [values.detach().cpu() for values in found]


def _largest_error(found: Tensor, expected: Tensor) -> float:
    return (found - expected).abs().max().item()


class _Timed:
    """A back end or a chart that notes how long each call takes, from an idle device to an idle device."""

    def __init__(self, inner: Any, device: torch.device, seconds: list[float]) -> None:
        self._inner = inner
        self._device = device
        self._seconds = seconds

    def _clock(self) -> float:
        if self._device.type != "cpu":
            torch.accelerator.synchronize(self._device)
        return time.perf_counter()

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._inner, name)

        def timed(*arguments: Any) -> Any:
            started = self._clock()
            with meanwhile(None):  # which would be the host's work
                result = member(*arguments)
            self._seconds.append(self._clock() - started)
            return _Timed(result, self._device, self._seconds) if name == "inside" else result

        return timed if name in ("prune", "pack", "inside", "draw", "trace") else member


def _host_share(model: Model, sentences: Sequence[Sentence]) -> float:
    """The share of parsing that no faster kernel would shorten. Batches take turns here, on one thread."""
    engine = engine_of(model)
    prune = model.info()["prune"]
    threads = torch.get_num_threads()
    seconds = [0.0]
    engine = engine._replace(backend=cast(Backend, _Timed(engine.backend, model.device, seconds)))
    run = partial(decode, options=Options(samples=_SAMPLES), prune=prune, fallback=True, log_probs=False)
    torch.set_num_threads(1)
    try:
        started = time.perf_counter()
        for _, parse in map_parsed(engine, as_sentences(sentences), run, prune, _SAMPLES, None):
            str(parse and parse.tree)
        return 1 - sum(seconds) / (time.perf_counter() - started)
    finally:
        torch.set_num_threads(threads)


def _speed(model: Model, sentences: Sequence[Sentence], most: int) -> tuple[float, float]:
    """Sentences a second, from words to printed trees, and the host's share of the time."""
    count = len(sentences)
    while True:
        started = time.perf_counter()
        for parse in model.results(islice(cycle(sentences), count), samples=_SAMPLES, log_probs=False):
            str(parse.tree)
        seconds = time.perf_counter() - started
        if seconds >= _LONG_ENOUGH or count >= most:
            return count / seconds, _host_share(model, list(islice(cycle(sentences), count)))
        count = min(4 * count, most)


def _check(
    reference: Model,
    compared: list[Sentence],
    sentences: list[Sentence],
    device: torch.device,
    backend: str,
    dtype: torch.dtype,
) -> Row:
    interpreted = backend == "triton" and is_interpreted()
    if interpreted:
        sentences = compared = sorted(compared, key=len)[:_INTERPRETED]
    partition, marginals, keys = _results(reference, compared)
    try:
        model = reference.to(device, backend=backend, dtype=dtype)
        found = _results(model, compared)
        if not interpreted:
            list(model.results(compared, samples=_SAMPLES))  # compiles what is left
        speed, share = _speed(model, sentences, len(sentences) if interpreted else _MOST_TIMED)
    except Exception as error:  # whatever a compiler or a driver raises is the finding
        return Row(backend, dtype, interpreted, failure=last_line(error))
    errors = (_largest_error(found[0], partition), _largest_error(found[1], marginals))
    return Row(backend, dtype, interpreted, *errors, (found[2] != keys).double().mean().item(), speed, host_share=share)


def _line(row: Row) -> str:
    name = f"{row.backend:<9}{str(row.dtype).removeprefix('torch.'):<9}"
    if row.failure:
        return f"{name}FAILED: {row.failure}"
    errors = f"{row.partition_error:>9.1e}{row.marginal_error:>11.1e}{row.different_samples:>16.2%}"
    note = " (interpreted, so its speed says nothing of a GPU)" if row.interpreted else ""
    speed = f"{row.sentences_per_second:>13,.1f}{row.host_share:>7.0%}"
    return f"{name}{errors}{speed}  {'agrees' if row.agrees else 'DIFFERS'}{note}"


def selfcheck(
    device: str | torch.device = "auto", model: Model | None = None, sentences: Iterable[Any] | None = None
) -> SelfCheck:
    """By default the `model` is that of the bundled treebank, and the `sentences` are that treebank's."""
    target = choose_device(device)
    trees = demo_treebank()
    reference = (train(trees) if model is None else model).to("cpu", backend="torch", dtype=torch.float64)
    listed = [sentence for sentence in as_sentences(trees if sentences is None else sentences) if len(sentence)]
    parsed = (sentence for sentence in listed if reference.posterior([sentence]).log_partition.isfinite().item())
    compared = list(islice(parsed, _COMPARED))
    if not compared:
        raise DopError("the model parses none of the sentences to compare; give some that it can parse")
    choices = [(name, dtype) for name in BACKENDS[1:] for dtype in dict.fromkeys((widest_float(target), torch.float32))]
    rows = [
        _check(reference, compared, listed, target, name, dtype)
        for name, dtype in choices
        if not obstacle(name, target, dtype)
    ]

    name = f" ({torch.cuda.get_device_name(target)})" if target.type == "cuda" else ""
    words = sum(map(len, listed)) / len(listed)
    all_agree = all(row.agrees for row in rows)
    lines = [
        f"{target}{name}, torch {torch.__version__}; {reference.info()['states']:,} states, "
        f"{words:.1f} words a sentence, {_SAMPLES:,} samples",
        "Differences from the torch kernels on the CPU in float64; the speed from words to printed trees;",
        "and the host's share of that time, which is all that is not spent in the back end:",
        f"{'back end':<9}{'type':<9}{'log Z':>9}{'marginals':>11}{'other samples':>16}{'sentences/s':>13}{'host':>7}",
        *map(_line, rows),
        *filter(None, (obstacle(name, target, widest_float(target)) for name in BACKENDS[1:])),
        "All agree." if all_agree else "NOT all agree.",
    ]
    return SelfCheck(rows, "\n".join(lines), all_agree)
