"""From samples to the rows of a file, and from those to a source that needs no model."""

# ruff: noqa: SLF001  # this is the part of `Samples` that knows the file

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopgpu.errors import DopError, OverBudget
from dopgpu.formats.samples.layout import Header, Rows, as_lines, as_text
from dopgpu.formats.samples.reading import Stored
from dopgpu.formats.samples.writing import SamplesWriter
from dopgpu.formats.textfile import Source as Path
from dopgpu.inference.lazy_trees import LazyTree
from dopgpu.kernels.segments import take, to_host
from dopgpu.runtime.devices import widest_float
from dopgpu.sampling.sources import Derivation, Source, brackets_of
from dopgpu.trees.tree import Tree

if TYPE_CHECKING:
    from dopgpu.sampling.samples import Samples

Derivations = Sequence[Sequence[Derivation]]  # by sentence


def header_of(samples: Samples, derivations: bool) -> Header:
    chains = samples._chains
    return Header(
        samples=samples.keys.shape[1],
        labels=samples.labels,
        method=samples.method,
        approximate=samples.approximate,
        weighted=samples.log_weights is not None,
        chains=chains.count if chains else 0,
        derivations=derivations,
        positions=samples._source.positions,
    )


def unparsed_rows(words: Sequence[str]) -> Rows:
    return {"words.text": as_text([" ".join(words)])}


def rows_of(samples: Samples, derivations: Derivations | None) -> Iterator[Rows]:
    """Each sentence's."""
    tally = samples._tally
    chains = samples._chains
    trees = samples._source.trees(tally.sentence, tally.first)
    words = samples._source.words
    keys = samples.keys[tally.sentence, tally.first]
    try:
        log_probs = samples._tree_log_probs
    except OverBudget:  # slices can sample from a forest that does not fit
        log_probs = torch.full_like(keys, torch.nan, dtype=torch.float32)
    optional = {"samples.log_weight": samples.log_weights, "samples.statistic": chains.statistic if chains else None}
    by_sample = {name: to_host(values)[0] for name, values in optional.items() if values is not None}
    sentence, key, log_prob, index, brackets = to_host(
        tally.sentence, keys, log_probs, samples.tree_index, samples.brackets()
    )
    first_tree = sentence.searchsorted(np.arange(len(index) + 1))
    first_bracket = brackets[:, 0].searchsorted(np.arange(len(trees) + 1))
    for row, (low, high) in enumerate(pairwise(first_tree.tolist())):
        rows = unparsed_rows(words[row])
        if low == high:
            yield rows
            continue
        own = trees[low:high]
        texts = list(map(str, own))
        rows |= {name: values[row : row + 1] for name, values in by_sample.items()}
        rows |= {
            "notation.text": as_text(texts),
            "trees.key": key[low:high],
            "trees.log_prob": log_prob[low:high],
            # The text tells quickly that most trees have no positions, without making their nodes.
            "trees.numbered": np.array(
                [" 0=" in text and tree.has_positions for text, tree in zip(texts, own, strict=True)]
            ),
            "trees.size": np.diff(first_bracket[low : high + 1]),
            "brackets.node": brackets[first_bracket[low] : first_bracket[high], 1:],
            "samples.tree": index[row : row + 1] - low,
        }
        yield rows if derivations is None else rows | _derivation_rows(derivations[row])


def _derivation_rows(derivations: Sequence[Derivation]) -> Rows:
    numbers: dict[str, int] = {}
    uses = [numbers.setdefault(str(fragment), len(numbers)) for each in derivations for fragment in each.fragments]
    return {
        "fragments.text": as_text(list(numbers)),
        "uses.fragment": np.array(uses),
        "samples.derivation_size": np.array([[len(each.fragments) for each in derivations]]),
        "samples.derivation_log_prob": np.array([[each.log_prob for each in derivations]]),
    }


def save(samples: Samples, path: Path, with_derivations: bool | None) -> None:
    """By default with the derivations, if there are any."""
    try:
        derivations = None if with_derivations is False else samples.derivations()
    except DopError as error:
        if with_derivations or isinstance(error, OverBudget):
            raise
        derivations = None
    with SamplesWriter(path, header_of(samples, derivations is not None)) as writer:
        for rows in rows_of(samples, derivations):
            writer.add(rows)


def placed(array: NDArray, device: torch.device) -> Tensor:
    """A column in the type that samples have on that device."""
    return torch.from_numpy(array.copy()).to(widest_float(device) if array.dtype.kind == "f" else torch.long).to(device)


def _deferred(text: str, numbered: bool = False) -> Tree:
    return LazyTree.deferred(partial(Tree.parse, text, discontinuous=numbered), text)


class FileSource(Source):
    def __init__(self, stored: Stored, device: torch.device) -> None:
        header, rows, offsets = stored
        self.labels = header.labels
        self.words = [tuple(line.split()) for line in as_lines(rows["words.text"])]
        self.lengths = list(map(len, self.words))
        sizes = np.diff(offsets["trees"]).tolist()
        self.positions = max([header.positions, *(n for n, size in zip(self.lengths, sizes, strict=True) if size)])
        own = rows["samples.tree"]
        self.tree_index = placed(np.where(own < 0, -1, own + offsets["trees"][:-1, None]), device)  # [B, S]
        self._texts = as_lines(rows["notation.text"])
        self._numbered = rows["trees.numbered"].astype(bool).tolist()
        self._log_probs = placed(rows["trees.log_prob"], device)
        tree = np.repeat(np.arange(len(self._texts)), rows["trees.size"])
        self._brackets = placed(np.column_stack([tree, rows["brackets.node"]]), device)
        wanted = ("fragments.", "uses.", "samples.derivation")
        self._derivations = Stored(header, {name: rows[name] for name in rows if name.startswith(wanted)}, offsets)

    def trees(self, sentence: Tensor, number: Tensor) -> list[Tree]:
        return [_deferred(self._texts[row], self._numbered[row]) for row in self.tree_index[sentence, number].tolist()]

    def brackets(self, sentence: Tensor, number: Tensor) -> Tensor:
        return brackets_of(self._brackets, self.tree_index[sentence, number], len(self._texts))

    def log_probs(self, sentence: Tensor, number: Tensor) -> Tensor:
        return take(self._log_probs, self.tree_index[sentence, number])

    def derivations(self, sentence: Tensor, number: Tensor) -> list[Derivation]:
        """Of all samples, as `Samples` asks for no fewer."""
        header, rows, offsets = self._derivations
        if not header.derivations:
            raise DopError("these samples were saved without derivations")
        found = []
        for row in sentence.unique_consecutive().tolist():
            text = rows["fragments.text"][slice(*offsets["fragments"][row : row + 2])]
            fragments = list(map(_deferred, as_lines(text)))
            uses = [fragments[use] for use in rows["uses.fragment"][slice(*offsets["uses"][row : row + 2])].tolist()]
            bounds = pairwise([0, *rows["samples.derivation_size"][row].cumsum().tolist()])
            for (low, high), log_prob in zip(bounds, rows["samples.derivation_log_prob"][row].tolist(), strict=True):
                found.append(Derivation(tuple(uses[low:high]), log_prob))
        return found
