"""What to look for among a sentence's parses, and how hard.

A field of `Options` is all that a new option takes. It becomes a keyword of `parse`, `results` and `decode`, a flag of
`dopgpu parse` and a setting of experiments. The command line imports this module, so it must not import torch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from dopgpu.arguments import (
    DEFAULT_ERROR,
    DEFAULT_MAX_SAMPLES,
    DEFAULT_THETA,
    check_error,
    check_options,
    check_samples,
    check_theta,
    checked_seed,
    option,
)
from dopgpu.errors import DopError
from dopgpu.trees.tree import Tree


def _check_threshold(threshold: float) -> None:
    if not 0 <= threshold < 1:
        raise DopError(f"threshold must be at least 0 and below 1, not {threshold}")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that choose a tree."""

    objective: str = option(
        "mpp",
        "Say which tree is best: the most probable one (mpp), the one with the most brackets right in expectation "
        "(mcp), or that of the most probable derivation (mpd). The manual explains viterbi, shortest, sl-dop, "
        "max-rule, max-spans and mbr.",
        metavar="NAME",
    )
    mpp: str = option(
        "rescore",
        "Say how to find the most probable tree: score the most frequent samples exactly (rescore), take the most "
        "frequent (frequency), sample until a stopping rule is met (bod, bem, bks, bkst), or prove it (certify).",
        metavar="NAME",
    )
    samples: int = option(1000, "Draw this many samples for each sentence.", check_samples)
    seed: int = option(0, "Seed the random numbers. The same seed gives the same results.", checked_seed)
    method: str = option(
        "exact", "Draw samples with this sampler: exact, naive, hoogweg, bottom-up, slice or subset.", metavar="NAME"
    )
    theta: float = option(
        DEFAULT_THETA,
        "With a stopping rule, assume that the best tree is this many times as probable as the next.",
        check_theta,
    )
    error: float = option(
        DEFAULT_ERROR, "With a stopping rule, accept this chance of choosing the wrong tree.", check_error
    )
    max_samples: int = option(
        DEFAULT_MAX_SAMPLES,
        "With a stopping rule, give up after this many samples.",
        partial(check_samples, name="max_samples"),
    )
    count_unseen: bool = option(
        True,
        "With bks or bkst, allow for the trees that were never drawn. Ignoring them stops sooner, but guarantees "
        "nothing.",
        flag="--count-unseen/--observed-only",
    )
    threshold: float = option(
        0.4, "With mcp, prefer brackets that are more probable than this. A higher value gives fewer.", _check_threshold
    )
    k_best: int | None = option(
        None,
        "With certify, also list this many of the best trees. With sl-dop or mbr, choose among this many.",
        partial(check_samples, name="k_best"),
        metavar="K",
    )
    budget: int | None = option(
        None,
        "With certify, mpd, shortest or sl-dop, keep at most this many candidates in the search.",
        partial(check_samples, name="budget"),
    )
    loss: Callable[[Tree, Tree], float] | None = option(
        None, "With mbr, take this as the loss of a candidate against a sampled tree.", flag=None
    )

    def __post_init__(self) -> None:
        check_options(self)
