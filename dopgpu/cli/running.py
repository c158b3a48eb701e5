"""Streaming an input through a model, a window of lines at a time, alone or under torchrun."""

from __future__ import annotations

import os
import select
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

import dopgpu
from dopgpu.cli import late
from dopgpu.cli.options import Flags, open_model, placement
from dopgpu.errors import DopError, lacking, warn
from dopgpu.formats.grammars.companions import all_files
from dopgpu.formats.line_output import Checkpoint, LineWriter
from dopgpu.formats.overwriting import is_input, refuse_to_overwrite
from dopgpu.formats.textfile import expand_paths, file_checksum
from dopgpu.runtime.overlap import meanwhile

T = TypeVar("T")

# For an output that is made whole at the end: a block within which each input is added with its line's record.
Collect = Callable[[Any, Any], None]
Collector = Callable[["dopgpu.Model"], AbstractContextManager[Collect]]

_CHANGE_NO_RESULT = ("output", "resume", "force", "device", "backend", "threads", "memory")
_LINES_AT_ONCE = 512  # that are printed during one wait for the device
_NAMED_LINES = 10  # of each kind of trouble; the rest are counted
_TROUBLE = {
    "fallback": "no parse; wrote a fallback tree",
    "no-parse": "no parse",
    "too-long": "too long for the limit on words, or for --memory",
    "impossible": "a word or the end has an infinite surprisal",
}


class Line(NamedTuple):
    status: str
    text: str | None  # None writes nothing
    missing_words: Sequence[str] = ()  # for the warning about a status of trouble
    cause: str = ""  # for that warning, if there is more to say than the status does
    record: Any = None  # for a `Collector`


def _input_waits() -> bool:
    """Whether reading standard input now would wait for someone who may be waiting for our answer."""
    try:
        return not select.select([sys.stdin], [], [], 0)[0]
    except (OSError, ValueError):  # select takes only sockets on Windows
        return sys.stdin.isatty()


def _windows(inputs: Iterable[T], size: int, interactive: bool) -> Iterator[list[T]]:
    window: list[T] = []
    try:
        for value in inputs:
            window.append(value)
            if len(window) == size or (interactive and _input_waits()):
                yield window
                window = []
    except DopError:
        if window:
            yield window  # the lines before a bad one are still answered
        raise
    if window:
        yield window


def _input_files(command: str, flags: Flags) -> dict[str, list[str]]:
    """The files that a run reads, by the flag that names them."""
    of_trees = command == "score" or flags.get("input_format") == "trees" or flags.get("given_trees")
    files = {name: [flags[name]] for name in ("source", "model", "lexicon", "constraints") if flags.get(name)}
    if flags.get("heads") and os.path.exists(os.path.expanduser(flags["heads"])):
        files["heads"] = [flags["heads"]]
    if of_trees:
        files["source"] = expand_paths(flags["source"])
    return files


def _open_writer(command: str, flags: Flags, files: dict[str, list[str]], replaces_input: bool) -> LineWriter:
    settings: dict[str, Any] = {name: value for name, value in flags.items() if name not in _CHANGE_NO_RESULT}
    if flags["output"]:
        settings |= {"command": command, "version": dopgpu.__version__}
        for name, paths in (files | {"model": all_files(flags["model"])}).items():
            settings[name] = [file_checksum(path) for path in paths]
    writer = LineWriter(flags["output"], settings, is_input=replaces_input)
    if not flags["resume"]:
        return writer
    # Sentences and constraints from a pipe are compared as they are read again, but a grammar cannot be.
    if flags["output"] and None in settings["model"] + (settings["lexicon"] or []):
        warn("a grammar from a pipe cannot be compared with the interrupted run's, so this run starts from line 1")
    else:
        writer.resume()
    return writer


def _skip_answered(inputs: Iterator[object], kept: Checkpoint, output: str) -> None:
    """Read the inputs whose answers are kept, and refuse them unless they are those that were answered."""
    skipped = Checkpoint()
    for value in islice(inputs, kept.answers):
        skipped = skipped.after([value])
    if skipped.answers < kept.answers:
        raise DopError("cannot resume: it has more lines than the input", output)
    if skipped.input_checksum != kept.input_checksum:
        cause = f"cannot resume: the interrupted run differs in its first {kept.answers:,} lines of input"
        raise DopError(cause, output)


def _answer_all(
    windows: Iterable[list[T]],
    first: int,
    answer: Callable[[list[T], int], Iterable[Line]],
    write: Callable[[list[T], list[Line], int], None],
    *,
    overlaps: bool,
) -> None:
    """With `overlaps`, a window's lines are formatted and written while the device works on the next window."""

    def printing(window: list[T], lines: Iterator[Line], first: int) -> Iterator[None]:
        try:
            for low in range(0, len(window), _LINES_AT_ONCE):
                write(window[low : low + _LINES_AT_ONCE], list(islice(lines, _LINES_AT_ONCE)), first + low)
                yield
        except MemoryError:  # which the batch at work would take for its own, and go on without these lines
            raise DopError("out of memory while writing the output") from None

    unprinted: Iterator[None] = iter(())
    try:
        for window in windows:
            with meanwhile(unprinted):
                lines = iter(answer(window, first))
                first_line = next(lines)  # which takes parsing the whole window
            list(unprinted)
            unprinted = printing(window, chain([first_line], lines), first)
            first += len(window)
            if not overlaps:
                list(unprinted)
    finally:
        list(unprinted)


def stream(
    command: str,
    flags: Flags,
    inputs: Iterable[T] | Callable[[dopgpu.Model], Iterable[T]],
    answer: Callable[[dopgpu.Model, list[T], int], Iterable[Line]],
    prune: float | None = None,
    samples: int = 0,
    header: str | None = None,
    kind: str = "parser output",
    collector: Collector | None = None,
) -> None:
    """Write the lines that `answer(model, window, number of its first line)` gives for each window of `inputs`.

    A `header` comes before them. `kind` is what an older output file must hold, to be replaced without --force.
    A `collector` makes the output instead, from the lines' records.
    """
    source = flags["source"]
    files = _input_files(command, flags)
    paths = [path for named in files.values() for path in named]
    refuse_to_overwrite(flags["output"], kind, paths, flags["force"])
    model = open_model(flags).to(**placement(flags))
    if flags.get("heads") or flags.get("output_format") == "conllu":
        model = model.with_heads(flags.get("heads"))
    list(answer(model, [], 1))  # wrong values are reported even where the input is empty
    trouble: Counter[str] = Counter()
    with late.ranks.joined(model.device, share_sentences=True) as ranks:
        if ranks.size > 1 and source == "-":
            raise DopError("under torchrun the input must be a file that every rank can read")
        size = late.batching.window_size(model.device, model.info()["prune"] if prune is None else prune, samples)
        writes_lines = ranks.rank == 0 and collector is None
        writer = _open_writer(command, flags, files, is_input(flags["output"], paths)) if writes_lines else None
        kept = ranks.gather(writer.checkpoint if writer else Checkpoint())[0]
        remaining = iter(inputs(model) if callable(inputs) else inputs)
        _skip_answered(remaining, kept, flags["output"])
        quiet = ranks.rank > 0 or (flags["output"] is None and sys.stdout.isatty())
        progress = tqdm(unit=" lines", initial=kept.answers, delay=1, disable=True if quiet else None, leave=False)

        def write(inputs: list[T], lines: list[Line], first: int) -> None:
            texts = [header if first == 1 else None, *(line.text for line in lines)]
            if writer is not None:
                writer.write(inputs, [text for text in texts if text is not None])
            for number, (value, line) in enumerate(zip(inputs, lines, strict=True), first):
                if collect is not None:
                    collect(value, line.record)
                trouble[line.status] += 1
                if line.status in _TROUBLE and trouble[line.status] <= _NAMED_LINES:
                    cause = line.cause or _TROUBLE[line.status] + lacking(line.missing_words)
                    warn(DopError(cause, "<stdin>" if source == "-" else source, number))
            progress.update(len(lines))

        # Whoever feeds standard input may wait for the answers before sending more.
        overlaps = model.device.type != "cpu" and source != "-"
        with collector(model) if collector and ranks.rank == 0 else nullcontext() as collect, progress:
            windows = _windows(remaining, size, source == "-")
            _answer_all(windows, kept.answers + 1, partial(answer, model), write, overlaps=overlaps)
        if not (kept.answers or trouble):  # an empty input still gets its header
            write([], [], 1)
        if writer is not None:
            writer.finish()
        ranks.gather(None)  # no rank reports success before the file is whole
    for status, cause_text in _TROUBLE.items():
        if trouble[status] > _NAMED_LINES:
            warn(f"{trouble[status]} lines in all: {cause_text}")
