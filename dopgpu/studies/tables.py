"""An experiment's outcomes as one tidy table, and that table as CSV or Markdown."""

import csv
import io
import math
import re
import statistics
from collections.abc import Sequence
from typing import Any

import scipy

from dopgpu.studies.conditions import SETTING_NAMES, Condition
from dopgpu.studies.trials import Outcome

Row = dict[str, Any]

_SPREAD = ("mean", "deviation", "min", "max")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_HEADINGS = {
    "f1": "F1",
    "gap_f1": "F1 with a gap",
    "function_f1": "F1 of functions",
    "exact_match": "exact match",
    "consistent_brackets": "consistent brackets",
    "no_crossing": "no crossing",
    "binary_consistent_brackets": "consistent, binary",
    "binary_no_crossing": "no crossing, binary",
    "ms_per_sentence": "ms a sentence",
    "fallbacks": "fallbacks",
    "unscored": "unscored",
    "labels_split": "labels split",
}
_COUNTS = ("fallbacks", "unscored", "labels_split")


def _spread(values: Sequence[float]) -> tuple[float | None, ...]:
    if not values:
        return (None,) * len(_SPREAD)
    deviation = statistics.stdev(values) if len(values) > 1 else None
    return statistics.fmean(values), deviation, min(values), max(values)


def _paired_test(differences: Sequence[float]) -> tuple[float | None, float | None]:
    """Student's t and its two-sided p, over whole splits (Goodman 2001, section 1.4). Both need some variance."""
    if not differences or math.isclose(min(differences), max(differences), abs_tol=1e-9):
        return None, None
    test = scipy.stats.ttest_1samp(differences, 0.0)
    return float(test.statistic), float(test.pvalue)


def tidy_rows(conditions: Sequence[Condition], outcomes: Sequence[Sequence[Outcome]], record: Row) -> list[Row]:
    """A row for each condition and measure, from `outcomes` by condition and split. The first is the baseline."""
    measured = [[{} if isinstance(outcome, str) else outcome for outcome in own] for own in outcomes]
    baseline = measured[0]
    measures = max((outcome for own in measured for outcome in own), key=len)  # the fullest outcome names them all
    names = [name for name in SETTING_NAMES if any(name in condition.settings for condition in conditions)]
    rows = []
    for condition, own, by_split in zip(conditions, outcomes, measured, strict=True):
        refused = "; ".join(dict.fromkeys(outcome for outcome in own if isinstance(outcome, str))) or None
        for measure in measures:
            values = [outcome.get(measure) for outcome in by_split]
            bases = [outcome.get(measure) for outcome in baseline]
            pairs = [] if by_split is baseline else zip(values, bases, strict=True)
            differences = [value - base for value, base in pairs if value is not None and base is not None]
            known = [value for value in values if value is not None]
            rows.append(
                {"condition": condition.name, "measure": measure, "splits": len(known)}
                | dict(zip(_SPREAD, _spread(known), strict=True))
                | {f"difference_{name}": value for name, value in zip(_SPREAD, _spread(differences), strict=True)}
                | dict(zip(("t", "p"), _paired_test(differences), strict=True))
                | {"refused": refused}
                | {name: condition.settings.get(name) for name in names}
                | record
                | {f"split_{number}": value for number, value in enumerate(values)}
            )
    return rows


def _csv_cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}"
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def as_csv(rows: Sequence[Row]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    text = io.StringIO()
    csv.writer(text).writerows([rows[0], *(map(_csv_cell, row.values()) for row in rows)])
    return text.getvalue()


def _markdown_cell(row: Row) -> str:
    if row["mean"] is None:
        return ""
    if row["measure"] in _COUNTS:
        return f"{round(row['mean'], 1):g}"
    spread = "" if row["deviation"] is None else f" ± {row['deviation']:.1f}"
    return f"{row['mean']:.1f}{spread}"


def as_markdown(rows: Sequence[Row]) -> str:
    """A line for each condition, with the main measures, and the paired test of the first of them."""
    by_condition: dict[str, dict[str, Row]] = {}
    for row in rows:
        by_condition.setdefault(row["condition"], {})[row["measure"]] = row
    unlabelled = any(row["measure"] == "binary_no_crossing" and row["splits"] and "iterations" in row for row in rows)
    # Trees without labels are scored by their binary brackets. Unscored sentences get a column only if there are any.
    shown = [
        measure
        for measure in _HEADINGS
        if any(row["measure"] == measure and (row["max"] or measure != "unscored") for row in rows)
        and (unlabelled or not measure.startswith("binary"))
    ]
    tested = "binary_consistent_brackets" if unlabelled else "f1"
    columns = {"condition": list(by_condition)}
    columns |= {_HEADINGS[name]: [_markdown_cell(own[name]) for own in by_condition.values()] for name in shown}
    p_values = [own[tested]["p"] for own in by_condition.values()]
    extra = {
        f"p ({_HEADINGS[tested]})": ["" if p is None else f"{p:.2g}" for p in p_values],
        "refused": [own[tested]["refused"] or "" for own in by_condition.values()],
    }
    columns |= {heading: cells for heading, cells in extra.items() if any(cells)}
    lines = [list(columns), ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return "\n".join(f"| {' | '.join(map(_plain, line))} |" for line in lines)


def _plain(text: str) -> str:
    return re.sub(r"[\\|<*`\[]", r"\\\g<0>", " ".join(text.split()))
