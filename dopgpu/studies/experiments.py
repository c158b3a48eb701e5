"""An experiment: every condition on every split of a treebank, shared among ranks and resumable."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from tqdm import tqdm

from dopgpu import __version__
from dopgpu.arguments import BACKENDS, check_choice, check_whole, public
from dopgpu.errors import DopError, warn
from dopgpu.formats.evalb_params import EvalParams, as_params
from dopgpu.formats.textfile import Source, atomic_write, file_checksum, source_name
from dopgpu.imports import require
from dopgpu.runtime.devices import choose_device
from dopgpu.runtime.ranks import ALONE, Ranks
from dopgpu.studies.conditions import Condition, Grid, conditions_of, without_defaults
from dopgpu.studies.splits import Blocks, Split, splits_of
from dopgpu.studies.tables import Row, as_csv, tidy_rows
from dopgpu.studies.trials import Outcome, Trials, expected_cost, model_settings, over_tags
from dopgpu.training import checked_trees
from dopgpu.trees.tree import Tree

if TYPE_CHECKING:
    from pandas import DataFrame

_CELLS_PER_RANK = 4  # between two meetings of the ranks, at which the finished cells are saved


def _comparable(settings: dict[str, Any]) -> dict[str, Any]:
    """A run of an earlier release lacks the settings that are new, and so had their defaults."""
    conditions = [(name, without_defaults(own), refusal) for name, own, refusal in settings["conditions"]]
    return settings | {"conditions": conditions}


class _Journal:
    """The finished cells, kept in `OUTPUT.unfinished` until the table is written."""

    def __init__(self, output: Source | None, settings: dict[str, Any]) -> None:
        self._output = output
        self._settings = json.loads(json.dumps(settings))
        self._path = None if output is None else Path(f"{os.path.expanduser(source_name(output))}.unfinished")

    def read(self) -> dict[int, Outcome]:
        if self._output is None or self._path is None:
            raise DopError("resuming needs an output file")
        if not self._path.exists():
            if self._path.with_suffix("").exists():
                cause = "cannot resume: the run that wrote it has finished; to replace it, do not resume"
                raise DopError(cause, self._output)
            return {}
        try:
            earlier = json.loads(self._path.read_bytes())
            before = _comparable(earlier["settings"])
            changed = [name for name, value in _comparable(self._settings).items() if before.get(name) != value]
            done = {int(cell): outcome for cell, outcome in earlier["done"].items()}
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            raise DopError("this is not what an interrupted experiment leaves; remove it", self._path) from None
        if changed:
            raise DopError(f"cannot resume: the interrupted run differs in {', '.join(changed)}", self._output)
        return done

    def write(self, done: dict[int, Outcome]) -> None:
        if self._path is not None:
            with atomic_write(self._path) as file:
                file.write(json.dumps({"settings": self._settings, "done": done}).encode())

    def finish(self, rows: Sequence[Row] | None) -> None:
        if self._output is not None and self._path is not None:
            if rows:
                with atomic_write(self._output) as file:
                    file.write(as_csv(rows).encode(errors="backslashreplace"))
            self._path.unlink(missing_ok=True)


def _checksum(parts: Iterable[object]) -> str:
    return f"crc32:{zlib.crc32(''.join(map(str, parts)).encode(errors='backslashreplace')):08x}"


def _head_rule_checksums(conditions: list[Condition]) -> list[int] | None:
    """Of the files that the setting `heads` names. None without any, as in a journal that does not list them."""
    named = [condition.settings.get("heads") for condition in conditions]
    checksums = [file_checksum(name) for name in named if isinstance(name, str)]
    return [checksum for checksum in checksums if checksum is not None] or None


def _outcomes(
    splits: list[Split],
    conditions: list[Condition],
    trials: Trials,
    ranks: Ranks,
    journal: _Journal,
    done: dict[int, Outcome],
    progress: bool,
) -> list[list[Outcome]]:
    """By condition and split. Cells that share a model are neighbours, so that it is trained once."""
    models = [model_settings(condition) for condition in conditions]
    by_model = sorted(range(len(conditions)), key=lambda index: models.index(models[index]))
    cells = [(split, conditions[index]) for split in splits for index in by_model]
    waiting = [number for number in range(len(cells)) if number not in done]
    step = 1 if ranks.size == 1 else _CELLS_PER_RANK * ranks.size

    def run(numbers: list[int]) -> list[Outcome]:
        found = {number: trials.run(*cells[number]) for number in sorted(numbers)}
        return [found[number] for number in numbers]

    hidden = not progress or ranks.rank > 0
    with tqdm(total=len(cells), initial=len(done), unit=" cells", disable=hidden, delay=1, leave=False) as bar:
        for numbers in (waiting[first : first + step] for first in range(0, len(waiting), step)):
            _, condition = cells[numbers[0]]
            bar.set_postfix_str(condition.name, refresh=numbers[0] != waiting[0])
            costs = [expected_cost(*cells[number]) for number in numbers]
            done.update(zip(numbers, ranks.share(numbers, costs, run), strict=True))
            if ranks.rank == 0:
                journal.write(done)
            bar.update(len(numbers))
    places = (by_model.index(index) for index in range(len(conditions)))
    return [[done[number] for number in range(place, len(cells), len(conditions))] for place in places]


def kept_annotation(grid: Grid | None, vary: Grid | Iterable[Grid] | None) -> dict[str, Any]:
    """What any condition needs of the trees. All conditions are then scored against trees that have it."""
    conditions = conditions_of(grid, vary, {})
    return {name: any(each.settings.get(name) for each in conditions) for name in ("discontinuous", "function_tags")}


def experiment_rows(
    trees: Iterable[Any],
    *,
    dev: Iterable[Any] | None,
    grid: Grid | None,
    vary: Grid | Iterable[Grid] | None,
    splits: int | None,
    test_share: float | None,
    folds: int | None = None,
    blocks: Blocks | None = None,
    input: str,
    max_length: int | None,
    params: EvalParams | Source | None,
    seed: int,
    timing: bool,
    output: Source | None,
    resume: bool,
    progress: bool,
    placement: dict[str, Any],
    ranks: Ranks = ALONE,
    sources: Row | None = None,
) -> list[Row]:
    """The rows of `experiment`, on every rank. `placement` is for `Model.to`, and `sources` names the data."""
    check_choice("input", input, ("tagged", "words", "tags"))
    vary = vary if vary is None or isinstance(vary, Mapping) else list(vary)
    conditions = conditions_of(grid, vary, {"unknown": "none"} if input == "tags" else {})
    check_whole("seed", seed, 0)
    check_whole("max_length", 1 if max_length is None else max_length, 1)
    kept = kept_annotation(grid, vary)
    if input == "tags" and any(kept.values()):
        raise DopError("discontinuous and function_tags need words as input, not tags")

    def prepared(values: Iterable[Any]) -> list[Tree]:
        listed, _ = checked_trees(values, None, **kept)
        return list(map(over_tags, listed)) if input == "tags" else listed

    bank = prepared(trees)
    held = None if dev is None else prepared(dev)
    scoring = as_params(params, None)
    parts, division = splits_of(
        bank,
        dev=held,
        splits=splits,
        test_share=test_share,
        folds=folds,
        blocks=blocks,
        max_length=max_length,
        seed=int(seed),
    )
    record = {
        "input": input,
        "max_length": max_length and int(max_length),
        **division,
        "seed": int(seed),
        "data": _checksum([*bank, "dev", *(held or ())]),
        "params": _checksum(sorted(v) if isinstance(v, frozenset) else v for v in vars(scoring).values()),
        "version": __version__,
    }
    if timing:  # times from different machines must not meet in one table
        record |= {"device": placement["device"].type, "backend": placement["backend"]}
        record["threads"] = torch.get_num_threads()
    design = {"conditions": conditions, "splits": len(parts), "timing": bool(timing)}
    journal = _Journal(output, record | design | {"head rules": _head_rule_checksums(conditions)})
    done = journal.read() if resume and ranks.rank == 0 else {}
    if ranks.rank == 0:
        journal.write(done)  # a file that cannot be written shows now, and not after the work

    trials = Trials(input, scoring, timing, placement, **kept)
    outcomes = _outcomes(parts, conditions, trials, ranks, journal, ranks.gather(done)[0], progress)
    measured = any(isinstance(outcome, dict) for own in outcomes for outcome in own)
    rows = tidy_rows(conditions, outcomes, record | (sources or {})) if measured else None
    if ranks.rank == 0:
        journal.finish(rows)
    ranks.gather(None)  # no rank reports success before the file is whole
    if rows is None:
        raise DopError(f"every condition was refused, the first because {outcomes[0][0]}")
    for name, reason in {row["condition"]: row["refused"] for row in rows if row["refused"]}.items():
        warn(f"{name} was refused: {reason}")
    return rows


@public
def experiment(
    trees: Iterable[Any],
    *,
    dev: Iterable[Any] | None = None,
    grid: Grid | None = None,
    vary: Grid | Iterable[Grid] | None = None,
    splits: int | None = None,
    test_share: float | None = None,
    folds: int | None = None,
    blocks: Blocks | None = None,
    input: str = "tagged",
    max_length: int | None = None,
    params: EvalParams | Source | None = None,
    seed: int = 0,
    timing: bool = True,
    output: Source | None = None,
    resume: bool = False,
    progress: bool = True,
    device: str | torch.device = "auto",
    backend: str = "auto",
) -> DataFrame:
    """Train, parse and score under each condition: a row for each condition and measure.

    The test trees are `dev`; or each of `folds` contiguous parts in turn; or each of `blocks`, such as
    `[range(0, 100), range(500, 600)]` or `"0-99,500-599"`; or else random splits.

    `grid` maps settings, such as the keywords of `train` and `Model.parse`, to lists of values, and gives all their
    combinations. `vary` changes each of those in one setting at a time. See docs/doing/experiments.md.

    >>> table = dopgpu.experiment(trees, grid={"max_depth": [1, 2]}, splits=2)
    """
    pandas = require("pandas")
    check_choice("backend", backend, BACKENDS)
    rows = experiment_rows(
        trees,
        dev=dev,
        grid=grid,
        vary=vary,
        splits=splits,
        test_share=test_share,
        folds=folds,
        blocks=blocks,
        input=input,
        max_length=max_length,
        params=params,
        seed=seed,
        timing=timing,
        output=output,
        resume=resume,
        progress=progress,
        placement={"device": choose_device(device), "backend": backend},
    )
    return pandas.DataFrame(rows)
