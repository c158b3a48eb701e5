"""`train(auto=True)`: choosing the heads, their marks and the estimator by F1 on held-out trees."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from dopgpu.annotation.head_sources import Heads, likely_heads
from dopgpu.annotation.treebank import Treebank
from dopgpu.errors import DopWarning
from dopgpu.evaluation.evalb import evalb
from dopgpu.runtime.garbage import without_collection
from dopgpu.runtime.progress import report
from dopgpu.trees.tree import Tree

if TYPE_CHECKING:
    from dopgpu.model import Model

_EVERY = 8  # one tree in so many is held out
_MOST_HELD_OUT = 1000
_LEAST_HELD_OUT = 25  # with fewer, the F1 of two models says nothing
_CHANCE = 0.5  # points of F1 by which the second estimator must win, as the first is nearly always better
_ENOUGH = 2000  # trees to train a candidate on, unless that is less than half of them
_LONGEST = 40  # words in a held-out tree


class Candidate(NamedTuple):
    """The options of `train` that can be chosen. None leaves one to `train`."""

    heads: Heads | None
    mark_heads: bool | None
    estimator: str | None

    def __str__(self) -> str:
        """As flags."""
        flags = [f"--estimator {self.estimator}"]
        if self.heads is not None:
            flags.append(f"--heads {self.heads}")
        if self.heads is not None and self.mark_heads is False:
            flags.append("--no-mark-heads")
        return " ".join(flags)


def _without_warnings() -> warnings.catch_warnings[None]:
    """The training on all trees gives those that matter."""
    return warnings.catch_warnings(action="ignore", category=DopWarning)


def _open_values(trees: Sequence[Tree], given: Candidate, fixed: Mapping[str, Any]) -> dict[str, list[Any]]:
    """For each field of a candidate, the values that go with all the other options. The likeliest comes first."""
    values: dict[str, list[Any]] = {name: [value] for name, value in given._asdict().items()}
    if given.heads is None and fixed["markov"] is not None and not fixed["split_labels"]:
        likely = likely_heads(trees)
        needs_heads = fixed["ensemble"] or given.mark_heads
        values["heads"] = [likely, "guess"] if needs_heads else [None, likely]
    if given.mark_heads is None and not fixed["ensemble"]:
        values["mark_heads"] = [None, False]
    if given.estimator is None:
        is_limited = any(fixed[limit] is not None for limit in ("max_depth", "max_sites", "max_words"))
        values["estimator"] = ["bonnema", "equal-weights"] if is_limited else ["adaptive-beta", "bonnema"]
    return values


def best_candidate(
    train: Callable[..., Model],
    trees: list[Tree],
    given: Candidate,
    fixed: Mapping[str, Any],
    *,
    discontinuous: bool,
    function_tags: bool,
) -> tuple[Candidate, list[str]]:
    """The best values for what is None in `given`, and a line on each candidate. `fixed` are `train`'s other options.

    One option is settled after another, so there are four candidates at most.
    """
    with _without_warnings():
        trees = Treebank.of(trees, discontinuous=discontinuous, function_tags=function_tags).whole
    values = _open_values(trees, given, fixed)
    best = Candidate(**{name: own[0] for name, own in values.items()})
    short = [index for index, tree in enumerate(trees) if len(tree.leaves()) <= _LONGEST]
    step = max(_EVERY, len(short) // _MOST_HELD_OUT)
    held = set(short[step - 1 :: step])
    if len(held) < _LEAST_HELD_OUT:
        least = _EVERY * _LEAST_HELD_OUT
        report(f"comparing models takes {least} trees of at most {_LONGEST} words, so the defaults are kept")
        return given._replace(heads=best.heads), []
    rest = [tree for index, tree in enumerate(trees) if index not in held]
    count = min(len(rest), max(_ENOUGH, len(rest) // 2))
    rest = [rest[number * len(rest) // count] for number in range(count)]
    held_out = [trees[index] for index in sorted(held)]
    report(f"comparing models of {len(rest):,} trees on {len(held_out):,} others")
    scores: dict[Candidate, float] = {}
    lines = []
    for name, own in values.items():
        if name == "mark_heads" and best.heads is None:
            continue
        for candidate in (best._replace(**{name: value}) for value in own):
            if candidate not in scores:
                with _without_warnings(), without_collection():
                    model = train(rest, **candidate._asdict(), **fixed, discontinuous=discontinuous, clean=False)
                    scores[candidate] = evalb(held_out, model.parse(held_out, objective="mcp", clean=False)).f1
                lines.append(f"F1 {scores[candidate]:.2f} with {candidate}")
                report(lines[-1])
            if scores[candidate] > scores[best] + (_CHANCE if name == "estimator" else 0):
                best = candidate
    if max(scores.values()) > scores[best]:
        report(f"a lead of up to {_CHANCE} may be chance, so the estimator that is usually better stays")
    report(f"training on all trees with {best}")
    return best, lines
