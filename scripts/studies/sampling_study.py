"""The tables of docs/doing/sampling.md and docs/doing/samplers.md, as Markdown.

Each study runs on one thread, and all but `crossing` on sentences with their gold tags.

python scripts/studies/sampling_study.py {certify,slice,crossing,step} TRAIN DEV
"""

from __future__ import annotations

import bisect
import contextlib
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import torch

import dopgpu
from dopgpu import Model, Parse, Sentence
from dopgpu.training import ESTIMATORS

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from timing.markdown_table import table

TIE = 1e-9
MIXED = 1.1  # the R-hat below which chains count as mixed
BUDGET = 2048  # MiB, a model's default


def read_sentences(dev: Path, longest: int) -> list[Sentence]:
    trees = [tree for tree in dopgpu.read_treebank(dev) if len(tree.leaves()) <= longest]
    if not trees:
        raise click.UsageError(f"{dev} has no sentence of at most {longest} words")
    return [Sentence(tuple(tree.leaves()), tuple(tree.tags())) for tree in trees]


def corpus(command: Callable[..., None]) -> Callable[..., None]:
    """The arguments of every study."""
    path = click.Path(exists=True, path_type=Path)
    command = click.option("--estimator", type=click.Choice(list(ESTIMATORS)[:4]), default="bonnema")(command)
    return click.argument("train", type=path)(click.argument("dev", type=path)(command))


@click.group(context_settings={"show_default": True})
def main() -> None:
    """Measure certification and slice sampling on a treebank."""
    torch.set_num_threads(1)


def share(hits: Sequence[bool]) -> str:
    return f"{sum(hits)}/{len(hits)} ({100 * sum(hits) / len(hits):.1f}%)" if hits else "0/0"


@main.command()
@corpus
@click.option("--longest", default=40, help="The most words in a sentence.")
@click.option("--rounds", type=click.IntRange(1), default=5, help="Each times every setting; the median counts.")
def certify(train: Path, dev: Path, estimator: str, longest: int, rounds: int) -> None:
    """How many sentences are certified, and in what time beside plain mpp."""
    model = dopgpu.train(dopgpu.read_treebank(train), estimator=estimator)
    sentences = read_sentences(dev, longest)
    settings: list[dict[str, Any]] = [
        {"mpp": "rescore"},
        {"mpp": "frequency"},
        {"mpp": "certify"},
        {"mpp": "certify", "budget": 1},
        {"mpp": "certify", "k_best": 10},
        {"mpp": "certify", "k_best": 100},
    ]
    proofs = list(model.results(sentences, mpp="certify"))  # this also warms the kernels and the lexicon

    def timed(options: dict[str, Any]) -> tuple[list[Parse], float]:
        started = time.process_time()
        return list(model.results(sentences, **options)), time.process_time() - started

    def agreement(parses: list[Parse]) -> str:
        pairs = (
            (parse.log_prob, proof.log_prob) for parse, proof in zip(parses, proofs, strict=True) if proof.certified
        )
        return share([found is not None and best is not None and found >= best - TIE for found, best in pairs])

    turns = [list(map(timed, settings)) for _ in range(rounds)]
    medians = [statistics.median(seconds for _, seconds in runs) for runs in zip(*turns, strict=True)]
    table(
        ("options", "certified", "gives the certified MPP", "ms a sentence", "times plain mpp"),
        (
            [
                "`" + ", ".join(f"{key}={value!r}" for key, value in options.items()) + "`",
                share([parse.certified for parse in parses]),
                agreement(parses),
                f"{1000 * seconds / len(sentences):.1f}",
                f"{seconds / medians[0]:.2f}",
            ]
            for options, (parses, _), seconds in zip(settings, turns[0], medians, strict=True)
        ),
    )


class Cost(NamedTuple):
    seconds: float
    peak_mib: float
    effective_samples: list[float]
    r_hats: list[float]


def measure(path: Path, sentences: list[Sentence], memory: int, options: dict[str, Any]) -> Cost | None:
    """Sample `sentences` one by one; None if one does not fit. Runs in a process of its own, for its peak memory."""
    torch.set_num_threads(1)
    model: Model = dopgpu.load(path).to(memory=memory * 2**20)
    model.posterior([Sentence(sentences[0].words[:3])], prune=0).sample(8, method=options["method"]).estimates(1)
    started = time.process_time()
    sizes = []
    r_hats = []
    for sentence in sentences:
        try:
            drawn = model.posterior([sentence], prune=0, lazy=True).sample(**options)
        except dopgpu.DopError as error:
            if "memory budget" not in str(error):
                raise
            return None
        sizes += drawn.effective_sample_size[drawn.parsed].tolist()
        r_hats += [] if drawn.r_hat is None else drawn.r_hat[drawn.parsed].tolist()
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(seconds / len(sentences), peak, sizes, r_hats)


@contextlib.contextmanager
def measuring(model: Model, memory: int) -> Iterator[Callable[..., Cost | None]]:
    """A function of some sentences and the options of `Posterior.sample`, which measures them in a fresh process."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["dopgpu.model"])
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        path = Path(folder, "model.dop")
        model.save(path)
        yield lambda sentences, **options: pool.apply(measure, (path, sentences, memory, options))


def sentences_of_length(dev: Path, length: int, count: int) -> list[Sentence]:
    if sentences := [sentence for sentence in read_sentences(dev, length) if len(sentence) == length][:count]:
        return sentences
    raise click.UsageError(f"{dev} has no sentence of {length} words")


@main.command("slice")
@corpus
@click.option("--length", default=10, help="In words.")
@click.option("--sentences", "count", default=10, help="The most to take.")
@click.option("--samples", default=1000)
@click.option("-a", default=0.3, help="De Bondt's thresholds are from Beta(a, 1).")
def slices(train: Path, dev: Path, estimator: str, length: int, count: int, samples: int, a: float) -> None:
    """How well both kinds of slices mix, beside ancestral sampling. Nothing is pruned, and parsing is included."""
    model = dopgpu.train(dopgpu.read_treebank(train), estimator=estimator)
    sentences = sentences_of_length(dev, length, count)
    samplers: dict[str, dict[str, Any]] = {
        "ancestral": {"method": "exact"},
        "slice": {"method": "slice"},
        f"slice with de Bondt's thresholds, `a={a:g}`": {"method": "slice", "a": a},
    }

    def row(cost: Cost | None) -> list[str]:
        if cost is None or not cost.effective_samples:
            return ["no parse" if cost else "does not fit", "", "", ""]
        mixed = ["", ""]
        if r_hats := cost.r_hats:
            mixed = [f"{sum(r < MIXED for r in r_hats)} of {len(r_hats)}", f"{max(r_hats):.2f}"]
        return [f"{statistics.median(cost.effective_samples):,.0f}", *mixed, f"{cost.seconds:.2f}"]

    with measuring(model, BUDGET) as cost_of:
        table(
            ("sampler", "median ESS", f"R-hat below {MIXED}", "worst R-hat", "s a sentence"),
            ([name, *row(cost_of(sentences, samples=samples, **options))] for name, options in samplers.items()),
        )


@main.command()
@corpus
@click.option("--memory", default=BUDGET, help="The budget, in MiB.")
@click.option("--length", "lengths", type=int, multiple=True, default=(10, 20, 30), help="Also compare these.")
def crossing(train: Path, dev: Path, estimator: str, memory: int, lengths: Sequence[int]) -> None:
    """The length from which ancestral sampling does not fit, and what slices take there and on the longest sentence.

    The words come without their tags.
    """
    model = dopgpu.train(dopgpu.read_treebank(train), estimator=estimator).to(memory=memory * 2**20)
    first = {len(sentence): Sentence(sentence.words) for sentence in reversed(read_sentences(dev, 500))}
    ordered = sorted(first)

    def is_too_long(length: int) -> bool:
        return next(model.map(lambda posterior: posterior.log_partition.tolist(), [first[length]], prune=0)) is None

    # Forests grow with length, though not strictly so: this finds one that fits next to one that does not.
    at = bisect.bisect_left(ordered, True, key=is_too_long)
    chosen = {*lengths, *ordered[max(at - 1, 0) : at + 1], ordered[-1]}

    def row(length: int) -> list[object]:
        cells: list[object] = [length]
        for method in ("exact", "slice"):
            cost = cost_of([first[length]], method=method)
            cells += [f"{cost.peak_mib:,.0f}", f"{cost.seconds:.2f}"] if cost else ["does not fit", ""]
        return cells + (
            [f"{cost.effective_samples[0]:,.0f}", f"{cost.r_hats[0]:.2f}"] if cost and cost.r_hats else ["", ""]
        )

    costs = (f"{name}: {unit}" for name in ("ancestral", "slice") for unit in ("peak MiB", "seconds"))
    with measuring(model, memory) as cost_of:
        table(("words", *costs, "ESS", "R-hat"), (row(length) for length in ordered if length in chosen))


@main.command()
@corpus
@click.option("--length", default=20, help="In words.")
@click.option("--sentences", "count", default=4)
@click.option("--steps", default=30)
@click.option("--rounds", type=click.IntRange(1), default=3, help="The median counts.")
def step(train: Path, dev: Path, estimator: str, length: int, count: int, steps: int, rounds: int) -> None:
    """The time of one step of four chains, without pruning: what a run of more steps takes more."""
    model = dopgpu.train(dopgpu.read_treebank(train), estimator=estimator)
    sentences = sentences_of_length(dev, length, count)

    def seconds(sentence: Sentence, burn_in: int) -> float:
        posterior = model.posterior([sentence], prune=0)
        started = time.process_time()
        posterior.sample(4, method="slice", chains=4, burn_in=burn_in)
        return time.process_time() - started

    def milliseconds() -> float:
        return 1000 * statistics.mean(seconds(each, steps) - seconds(each, 0) for each in sentences) / steps

    seconds(sentences[0], 1)  # loads the kernels
    click.echo(f"{statistics.median(milliseconds() for _ in range(rounds)):.1f} ms a step")


if __name__ == "__main__":
    main()
