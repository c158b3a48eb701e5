"""The command that studies a stopping rule over many runs."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import click

import dopgpu
from dopgpu.arguments import DEFAULT_ERROR, DEFAULT_THETA, check_error, check_samples, check_theta, check_whole
from dopgpu.cli import late, options
from dopgpu.cli.options import Flags, pick
from dopgpu.cli.running import Collect
from dopgpu.cli.sentences import describe, reading_whole
from dopgpu.errors import DopError
from dopgpu.formats.json_lines import json_line
from dopgpu.formats.line_output import write_lines

# The rows of table 5 in Chappelier and Rajman (2001): theta and the error.
_TABLE_5 = ((1.2, 0.05), (1.5, 0.05), (2.0, 0.05), (12.0, 0.05), (50.0, 0.05), (1.5, 0.10))
_STATISTICS = {"guaranteed": (True,), "observed": (False,), "both": (True, False)}


def _settings(flags: Flags) -> list[late.stopping_table.Setting]:
    given = list(product(flags["theta"] or [DEFAULT_THETA], flags["error"] or [DEFAULT_ERROR]))
    pairs = given if flags["theta"] or flags["error"] else _TABLE_5
    for theta, error in pairs:
        check_theta(theta)
        check_error(error)
    statistics = _STATISTICS[flags["statistic"]]
    return [late.stopping_table.Setting(*pair, count_unseen) for count_unseen in statistics for pair in pairs]


def _markdown(rows: list[dict[str, str]]) -> Iterator[str]:
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        yield f"| {' | '.join(cells)} |"


@click.command()
@click.option(
    "--rule", type=click.Choice(("bkst", "bks", "bem", "bod")), default="bkst", help="Study this stopping rule."
)
@click.option("--runs", default=100, help="Run it this many times on each sentence.")
@click.option(
    "--theta",
    type=float,
    multiple=True,
    help="Suppose that the best parse is this many times as probable as the next. Repeat it, or --error, for more "
    "rows.  [default: those of Chappelier and Rajman's table 5]",
)
@click.option("--error", type=float, multiple=True, help="Accept this probability of missing the best parse.")
@click.option(
    "--statistic",
    type=click.Choice(tuple(_STATISTICS)),
    default="guaranteed",
    help="Let bks and bkst sum over all rivals of the leading tree, or only over those that were drawn.",
)
@options.declared("max_samples")
@click.option("--jsonl", is_flag=True, help="Write a line of JSON for each row, instead of a Markdown table.")
@reading_whole
def stopping(**flags: Any) -> None:
    """Tabulate many runs of a stopping rule on INPUT.

    A row gives the number of samples that the runs took, and how often they chose the proved most probable parse
    (MPP). The standard errors are those of the runs' chance, on these very sentences.
    """
    check_samples(flags["runs"], "runs")
    check_whole("max_samples", flags["max_samples"], 1)
    settings = _settings(flags)

    def fields(_: dopgpu.Model, posterior: dopgpu.Posterior) -> list[dict[str, Any]]:
        chosen = pick(flags, "rule", "runs", "max_samples", "seed")
        return [{"summaries": own} for own in late.stopping_table.summaries(posterior, settings, **chosen)]

    @contextmanager
    def tabulating(_: dopgpu.Model) -> Iterator[Collect]:
        rows = [late.stopping_table.Row(setting, flags["runs"]) for setting in settings]
        lines = 0

        def add(_: object, record: dict[str, Any]) -> None:
            nonlocal lines
            lines += 1
            for row, summary in zip(rows, record["summaries"], strict=False):
                row.add(summary)

        yield add
        if not (counted := rows[0].sizes.count):
            raise DopError("no sentence has a most probable parse that could be proved, so there is no table")
        print(f"dopgpu: the table is of the {counted:,} of {lines:,} lines with a proved MPP", file=sys.stderr)
        records = (json_line(row.record()) for row in rows)
        write_lines(flags["output"], records if flags["jsonl"] else _markdown([row.cells() for row in rows]))

    kind = "parser output" if flags["jsonl"] else "a table of runs"
    describe("stopping", flags, fields, {"summaries": []}, collector=tabulating, kind=kind)
