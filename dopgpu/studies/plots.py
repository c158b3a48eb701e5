"""Plots of one sentence's posterior, and of surprisal. Each draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dopgpu.arguments import DEFAULT_ERROR, DEFAULT_MAX_SAMPLES, DEFAULT_THETA, check_samples, public
from dopgpu.decoding.mpp.sequential import bks_statistics
from dopgpu.errors import DopError
from dopgpu.formats.treebanks.python_trees import cleaned_sentences
from dopgpu.imports import require
from dopgpu.posterior import parsed_batch_of
from dopgpu.prefixes.measures import END_OF_SENTENCE
from dopgpu.runtime.arrays import Floats
from dopgpu.sampling.samples import Samples, distinct_trees

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dopgpu.model import Model
    from dopgpu.posterior import Posterior
    from dopgpu.trees.tree import Tree

_LEAST_SHOWN = 0.01  # posterior of a span that gets its label
_LONGEST_WITH_FIGURES = 16  # words; beyond them a cell has room for a label alone
_NAMED_DIFFERENCES = 3
_BARS_WIDTH = 5.0  # inches
_LETTER_WIDTH = 0.075
_DASHES = ("-", "--", ":", "-.")


def _posterior(model: Model, sentence: Any, prune: float | None) -> Posterior:
    posterior = model.posterior([sentence], prune=prune)
    if not posterior.log_partition.isfinite().item():
        raise DopError("the sentence has no parse, so there is nothing to plot")
    return posterior


def axes_of(ax: Axes | None, width: float = 6.4, height: float = 3.6) -> Axes:
    if ax is None:
        ax = require("matplotlib.pyplot").subplots(figsize=(width, height), layout="compressed")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@public
def plot_marginals(model: Model, sentence: Any, *, prune: float | None = None, ax: Axes | None = None) -> Axes:
    """Plot the chart of a sentence: each span, by its first and last word, with its likeliest label.

    A cell's colour and figure give the probability, given the sentence, of a node with that label over that span.
    Like the other plots, this draws on `ax` or on a new figure, and returns the axes. `prune` is as in
    `Model.posterior`.

    >>> axes = dopgpu.plot_marginals(model, "she saw the man with a telescope .")
    """
    posterior = _posterior(model, sentence, prune)
    words = posterior.sentences[0].words
    n = len(words)
    probabilities = torch.zeros(n, n, len(posterior.labels), dtype=torch.float64, device="cpu")
    for span in posterior.spans()[0]:
        probabilities[span.start, span.end - 1, posterior.labels.index(span.label)] = span.p
    # Rounded, so that the last bits do not choose between labels that are equally likely.
    best, label = probabilities.round(decimals=4).max(-1)
    side = 1.6 + n * (0.5 if n <= _LONGEST_WITH_FIGURES else 0.36)
    ax = axes_of(ax, side + 1, side)
    image = ax.imshow(np.ma.array(best.numpy(), mask=np.tri(n, k=-1, dtype=bool)), cmap="Blues", vmin=0, vmax=1)
    for first, last in (best >= _LEAST_SHOWN).nonzero().tolist():
        p = best[first, last].item()
        name = posterior.labels[label[first, last]]
        text, size = (f"{name}\n{p:.2f}", 9) if n <= _LONGEST_WITH_FIGURES else (name, 7)
        colour = "white" if p > 0.65 else "black"
        ax.text(last, first, text, ha="center", va="center", size=size, color=colour, parse_math=False)
    ax.set_xticks(range(n), words, rotation=45, ha="right", rotation_mode="anchor", parse_math=False)
    ax.set_yticks(range(n), words, parse_math=False)
    ax.set(xlabel="last word", ylabel="first word")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="posterior of the likeliest label")
    return ax


def _difference(tree: Tree, best: Tree) -> str:
    """The brackets that `tree` has and `best` lacks, and the reverse."""
    words = tree.leaves()
    own = Counter(tree.spans())
    other = Counter(best.spans())
    changes = [
        f"{sign}{label}[{start}:{end}] {words[start]}" + f"…{words[end - 1]}" * (end > start + 1)
        for sign, spans in (("+", own - other), ("−", other - own))
        for label, start, end in spans
    ]
    if len(changes) > _NAMED_DIFFERENCES:
        changes[_NAMED_DIFFERENCES:] = [f"{len(changes) - _NAMED_DIFFERENCES} more"]
    lines = [", ".join(changes[first : first + 2]) for first in range(0, len(changes), 2)]
    return "\n".join(lines) or "the same brackets"


@public
def plot_parses(
    model: Model,
    sentence: Any,
    *,
    top: int = 6,
    samples: int = 1000,
    method: str = "exact",
    seed: int = 0,
    prune: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the `top` sampled parses of a sentence: their estimates with 95% intervals, and their exact probabilities.

    A parse is named by the brackets that it adds to the leading parse (+) and those that it lacks (a minus).

    >>> axes = dopgpu.plot_parses(model, "she saw the man with a telescope .")
    """
    posterior = _posterior(model, sentence, prune)
    trees, _, estimates, errors = zip(
        *posterior.sample(samples, seed=seed, method=method).estimates(top)[0], strict=True
    )
    rows = range(len(trees))
    names = ["the leading parse", *(_difference(tree, trees[0]) for tree in trees[1:])]
    longest = max(len(line) for name in names for line in name.splitlines())
    ax = axes_of(ax, _BARS_WIDTH + _LETTER_WIDTH * longest, 1.4 + 0.42 * len(trees))
    ax.barh(rows, estimates, xerr=1.96 * np.array(errors), color="#9ecae1", label=f"{samples:,} samples, 95% interval")
    ax.plot([posterior.log_prob([tree]).exp().item() for tree in trees], rows, "D", color="C3", ms=5, label="exact")
    ax.set_yticks(rows, names, size=9, parse_math=False)
    ax.set(xlabel="probability given the sentence", xlim=(0, None), ylim=(len(trees) - 0.5, -0.5))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)  # it may reach over the names
    return ax


def _running_estimate(drawn: Samples, tree: Tree) -> Floats:
    """[S] of the tree's posterior, after each sample."""
    _, trees = distinct_trees(drawn)
    hits = torch.tensor([one == tree for one in trees])[drawn.tree_index[0].cpu()]
    log_weights = torch.zeros(len(hits)) if drawn.log_weights is None else drawn.log_weights[0].detach().cpu()
    log_total = log_weights.double().logcumsumexp(0)
    log_hits = log_weights.double().masked_fill(~hits, -torch.inf).logcumsumexp(0)
    return (log_hits - log_total).exp().nan_to_num().numpy()


@public
def plot_convergence(
    model: Model,
    sentence: Any,
    *,
    methods: Sequence[str] = ("exact", "naive"),
    samples: int = 1000,
    runs: int = 20,
    seed: int = 0,
    prune: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot how each sampler's estimate for the best parse nears its true probability as samples are drawn.

    A line is the median of `runs` runs, and its band holds the central 90% of them.

    >>> axes = dopgpu.plot_convergence(model, "she saw the man with a telescope .")
    """
    check_samples(runs, "runs")
    posterior = _posterior(model, sentence, prune)
    (best,) = model.parse([sentence], prune=prune, seed=seed)
    assert best is not None
    ax = axes_of(ax, 7.5)
    for place, method in enumerate([methods] if isinstance(methods, str) else methods):
        curves = [
            _running_estimate(posterior.sample(samples, seed=seed + run, method=method), best) for run in range(runs)
        ]
        low, median, high = np.percentile(curves, [5, 50, 95], axis=0)
        (line,) = ax.plot(range(1, samples + 1), median, label=method, zorder=-place)
        face = (line.get_color(), 0.15)
        edge = (line.get_color(), 0.6)
        ax.fill_between(range(1, samples + 1), low, high, facecolor=face, edgecolor=edge, lw=0.6, zorder=-place)
    ax.axhline(posterior.log_prob([best]).exp().item(), color="black", linestyle="--", linewidth=1, label="true value")
    ax.set(xscale="log", xlabel="samples", ylabel="estimate for the best parse", ylim=(-0.02, 1.02))
    ax.legend(title=f"median and 90% of {runs} runs", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


@public
def plot_bks(
    model: Model,
    sentence: Any,
    *,
    theta: float = DEFAULT_THETA,
    error: float = DEFAULT_ERROR,
    max_samples: int = DEFAULT_MAX_SAMPLES,
    count_unseen: bool = True,
    runs: int = 5,
    seed: int = 0,
    prune: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the statistic Z of the Bechhofer-Kiefer-Sobel (BKS) stopping rule after each sample, until it stops.

    Each line is one run of `mpp="bks"`. The runs take the seeds from `seed` upwards.

    >>> axes = dopgpu.plot_bks(model, "she saw the man with a telescope .")
    """
    check_samples(runs, "runs")
    posterior = _posterior(model, sentence, prune)
    rule: dict[str, Any] = {"theta": theta, "error": error, "max_samples": max_samples, "count_unseen": count_unseen}
    curves = [bks_statistics(parsed_batch_of(posterior), **rule, seed=seed + run)[0] for run in range(runs)]
    ax = axes_of(ax)
    for curve in curves:
        ax.plot(range(1, len(curve) + 1), curve, marker="o", markevery=[-1], linewidth=1.2)
    ax.axhline(error / (1 - error), color="black", linestyle="--", linewidth=1, label=f"stop: error {error:g}")
    ax.set(yscale="log", xlabel="samples", ylabel=f"BKS statistic Z at θ = {theta:g}", xlim=(0, None))
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False)
    return ax


@public
def plot_surprisal(
    model: Model | Mapping[str, Model],
    sentences: Any,
    *,
    prune: float | None = None,
    spelling: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot each word's surprisal along one string or a list of sentences, under a model or several with their names.

    Sentences are aligned at their ends, so that a garden path meets its control. An infinite value leaves a gap.

    >>> axes = dopgpu.plot_surprisal(dopgpu.train(trees, unknown="classes"), ["he slept .", "the dog slept ."])
    """
    models = model if isinstance(model, Mapping) else {"": model}
    listed = list(cleaned_sentences([sentences] if isinstance(sentences, str) else sentences, None, ()))
    if not (listed and models):
        raise DopError("a plot of surprisal needs at least one model and one sentence")
    tokens = [(*sentence.words, END_OF_SENTENCE) for sentence in listed]
    columns = list(zip_longest(*map(reversed, tokens), fillvalue=""))[::-1]
    width = sum(2 + max(map(len, column)) for column in columns) * _LETTER_WIDTH
    ax = axes_of(ax, max(6.4, 1.5 * width))
    for colour, (name, each) in enumerate(models.items()):
        for number, bits in enumerate(each.surprisal(listed, prune=prune, spelling=spelling)):
            label = ", ".join(filter(None, [name, f"sentence {number + 1}" if len(listed) > 1 else ""]))
            style = f"C{(colour if len(models) > 1 else number) % 10}o{_DASHES[number % len(_DASHES)]}"
            ax.plot(range(len(columns) - len(bits), len(columns)), bits.tolist(), style, label=label)
    ax.set_xticks(range(len(columns)), map("\n".join, columns), parse_math=False)
    ax.set_ylabel("surprisal, in bits")
    ax.set_ylim(bottom=0)
    if len(models) * len(listed) > 1:
        ax.legend(frameon=False)
    return ax
