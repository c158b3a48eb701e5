"""Compare the back ends that run on a device with the torch kernels on the CPU, and time them."""

import math
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib import metadata
from itertools import cycle, islice
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from dopgpu import __version__
from dopgpu.arguments import BACKENDS
from dopgpu.data import demo_treebank
from dopgpu.decoding.objectives import decode
from dopgpu.decoding.options import Options
from dopgpu.errors import DopError
from dopgpu.inference.batching import map_parsed
from dopgpu.kernels.interface import Backend
from dopgpu.kernels.selection import is_interpreted, obstacle
from dopgpu.model import Model, engine_of
from dopgpu.posterior import Posterior
from dopgpu.runtime.devices import brief_cause, choose_device, widest_float
from dopgpu.runtime.overlap import meanwhile
from dopgpu.training import train
from dopgpu.trees.sentence import Sentence, as_sentences

_COMPARED = 16  # sentences
_INTERPRETED = 2  # sentences, the shortest
_SAMPLES = 1000
_MANY_SAMPLES = 100_000
_MOST_TIMED = 8192  # sentences
_FIRST_SAMPLED = 2  # sentences with which the timing of many samples starts
_MOST_SAMPLED = 512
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
    samples_per_second: float = math.nan  # at 100,000 a sentence; the interpreter times neither this nor a step
    step_seconds: float = math.nan  # of training on the parses of the compared sentences; NaN for an ensemble

    @property
    def agrees(self) -> bool:
        values, samples = _TOLERANCES[self.dtype]
        return self.partition_error <= values and self.marginal_error <= values and self.different_samples <= samples


class SelfCheck(NamedTuple):
    rows: list[Row]
    report: str
    all_agree: bool


class _Results(NamedTuple):
    log_partition: Tensor
    marginals: Tensor
    keys: Tensor  # of the sampled trees


def _results(model: Model, sentences: Sequence[Sentence]) -> _Results:
    posterior = model.posterior(sentences)
    found = (posterior.log_partition, posterior.marginals, posterior.sample(_SAMPLES).keys)
    return _Results(*(values.detach().cpu() for values in found))


def _largest_error(found: Tensor, expected: Tensor) -> float:
    return (found - expected).abs().max().item()


def _clock(device: torch.device) -> float:
    """The time at which `device` has finished its work."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def _seconds(run: Callable[[], object], device: torch.device) -> float:
    started = _clock(device)
    run()
    return _clock(device) - started


class _Timed:
    """A back end or a chart that notes how long each call takes, from an idle device to an idle device."""

    def __init__(self, inner: Any, device: torch.device, seconds: list[float]) -> None:
        self._inner = inner
        self._device = device
        self._seconds = seconds

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._inner, name)

        def timed(*arguments: Any) -> Any:
            started = _clock(self._device)
            with meanwhile(None):  # which would be the host's work
                result = member(*arguments)
            self._seconds.append(_clock(self._device) - started)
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


def _rate(run: Callable[[list[Sentence]], object], device: torch.device, sentences: list[Sentence], most: int) -> float:
    """Sentences a second. They are repeated, up to `most`, until `run` takes long enough to be timed."""
    count = len(sentences)
    while True:
        seconds = _seconds(partial(run, list(islice(cycle(sentences), count))), device)
        if seconds >= _LONG_ENOUGH or count >= most:
            return count / seconds
        count = min(4 * count, most)


def _parse(model: Model, sentences: Sequence[Sentence]) -> list[str]:
    return [str(parse.tree) for parse in model.results(sentences, samples=_SAMPLES, log_probs=False)]


def _samples_per_second(model: Model, sentences: list[Sentence]) -> float:
    """From words to each sentence's commonest tree."""

    def count_trees(posterior: Posterior) -> list[Any]:
        return posterior.sample(_MANY_SAMPLES).estimates(top=1)

    def draw(some: list[Sentence]) -> list[Any]:
        return list(model.map(count_trees, some, samples=_MANY_SAMPLES))

    draw(sentences[:1])  # compiles
    return _MANY_SAMPLES * _rate(draw, model.device, sentences[:_FIRST_SAMPLED], _MOST_SAMPLED)


def _step_seconds(model: Model, trees: list[str]) -> float:
    """One step of training all the model's weights on `trees`: the loss, its gradient and the update."""
    module = model.module()
    optimizer = torch.optim.SGD(module.parameters(), lr=0.1)

    def step() -> None:
        optimizer.zero_grad()
        module.loss(trees).backward()
        optimizer.step()

    step()  # compiles
    return _seconds(step, model.device)


def _check(
    reference: Model,
    compared: list[Sentence],
    sentences: list[Sentence],
    device: torch.device,
    backend: str,
    dtype: torch.dtype,
) -> Row:
    row = Row(backend, dtype, interpreted=backend == "triton" and is_interpreted())
    if row.interpreted:
        sentences = compared = sorted(compared, key=len)[:_INTERPRETED]
    expected = _results(reference, compared)
    try:
        model = reference.to(device, backend=backend, dtype=dtype)
        found = _results(model, compared)
        if not row.interpreted:
            trees = _parse(model, compared)  # also compiles what is left
            row = row._replace(
                samples_per_second=_samples_per_second(model, compared),
                step_seconds=_step_seconds(model, trees) if hasattr(model, "weights") else math.nan,
            )
        speed = _rate(partial(_parse, model), device, sentences, len(sentences) if row.interpreted else _MOST_TIMED)
        timed = min(_MOST_TIMED, max(len(sentences), int(speed * _LONG_ENOUGH)))
        host_share = _host_share(model, list(islice(cycle(sentences), timed)))
    except Exception as error:  # whatever a compiler or a driver raises is the finding
        return Row(backend, dtype, row.interpreted, failure=brief_cause(error))
    return row._replace(
        partition_error=_largest_error(found.log_partition, expected.log_partition),
        marginal_error=_largest_error(found.marginals, expected.marginals),
        different_samples=(found.keys != expected.keys).double().mean().item(),
        sentences_per_second=speed,
        host_share=host_share,
    )


def _line(row: Row) -> str:
    name = f"{row.backend:<9}{str(row.dtype).removeprefix('torch.'):<9}"
    if row.failure:
        return f"{name}FAILED: {row.failure}"
    errors = f"{row.partition_error:>9.1e}{row.marginal_error:>11.1e}{row.different_samples:>15.2%}"
    parsing = f"{row.sentences_per_second:>13,.1f}{row.host_share:>6.0%}"
    studies = f"{row.samples_per_second:>15,.0f}{1000 * row.step_seconds:>9,.1f}".replace("nan", "  -")
    note = " (interpreted, so its speed says nothing of a GPU)" if row.interpreted else ""
    return f"{name}{errors}{parsing}{studies}  {'agrees' if row.agrees else 'DIFFERS'}{note}"


def _versions() -> str:
    def version(package: str) -> str:
        try:
            return f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            return f"no {package}"

    cuda = f"for CUDA {torch.version.cuda}" if torch.version.cuda else "without CUDA"
    python = f"Python {platform.python_version()} on {platform.system()}"
    others = map(version, ("triton", "numba", "numpy"))
    return ", ".join([f"dopgpu {__version__}", python, f"torch {torch.__version__} {cuda}", *others])


def _hardware(device: torch.device) -> str:
    host = f"{platform.machine()}, {torch.get_num_threads()} thread(s)"
    if device.type != "cuda":
        return f"{device} ({host})"
    card = torch.cuda.get_device_properties(device)
    return f"{device} ({card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB; host {host})"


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

    words = sum(map(len, listed)) / len(listed)
    all_agree = all(row.agrees for row in rows)
    lines = [
        _versions(),
        f"{_hardware(target)}; {reference.info()['states']:,} states, {words:.1f} words a sentence",
        "log Z, marginals, other samples: differences from the torch kernels on the CPU in float64",
        f"sentences/s: from words to printed trees, by {_SAMPLES:,} samples; host: its share outside the back end",
        f"samples/s: at {_MANY_SAMPLES:,} a sentence; step ms: training the weights on {len(compared)} trees",
        f"{'back end':<9}{'type':<9}{'log Z':>9}{'marginals':>11}{'other samples':>15}{'sentences/s':>13}{'host':>6}"
        f"{'samples/s':>15}{'step ms':>9}",
        *map(_line, rows),
        *filter(None, (obstacle(name, target, widest_float(target)) for name in BACKENDS[1:])),
        "All agree." if all_agree else "NOT all agree.",
    ]
    return SelfCheck(rows, "\n".join(lines), all_agree)
