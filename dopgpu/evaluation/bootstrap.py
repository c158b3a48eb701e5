"""Whether one parser's F1 differs from another's by more than the choice of test sentences explains."""

import numbers
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dopgpu.arguments import public
from dopgpu.errors import DopError
from dopgpu.evaluation.evalb import score_corpus
from dopgpu.formats.evalb_corpus import Trees, load_corpora
from dopgpu.formats.evalb_params import EvalParams, as_params
from dopgpu.formats.textfile import Source
from dopgpu.formats.treebanks.source import Options, Pattern

_DRAWS_AT_ONCE = 1 << 19  # bounds memory whatever the number of resamples


@dataclass(frozen=True)
class Comparison:
    """Two outputs compared on the sentences that are valid in both. F1 is in percent."""

    f1_a: float
    f1_b: float
    difference: float  # b minus a
    interval: tuple[float, float]  # the middle 95% of the resampled differences
    p_value: float  # two-sided
    sentences: int
    resamples: int

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def report(self) -> str:
        return (
            f"F1 {self.f1_a:.2f} (a) against {self.f1_b:.2f} (b) on {self.sentences} sentences: "
            f"b - a = {self.difference:+.2f}, 95% interval {self.interval[0]:+.2f} to {self.interval[1]:+.2f}, "
            f"p = {self.p_value:.2g} (two-sided, {self.resamples} resamples)"
        )


@public
def paired_bootstrap(
    gold: Trees,
    a: Trees,
    b: Trees,
    params: EvalParams | Source | None = None,
    resamples: int = 10_000,
    seed: int = 0,
    *,
    encoding: str | None = None,
    lemmas: bool | None = None,
    treebank_format: str | None = None,
    join_words: bool | None = None,
    cut_words: Pattern | None = None,
    cut_labels: Pattern | None = None,
    discontinuous: bool | None = None,
) -> Comparison:
    """Compare the F1 of two outputs by resampling sentences, the same ones for both.

    The p-value is the share of resampled differences that lie at least as far from the observed one as zero does.

    >>> dopgpu.paired_bootstrap(trees, trees, trees, resamples=100).difference
    0.0
    """
    for name, value, least in (("resamples", resamples, 1), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise DopError(f"{name} must be a whole number of at least {least}, not {value!r}")
    settings = as_params(params, encoding)
    reading = Options(
        encoding=encoding,
        lemmas=lemmas,
        treebank_format=treebank_format,
        join_words=join_words,
        cut_words=cut_words,
        cut_labels=cut_labels,
    )
    truth, corpora, by_sets = load_corpora(gold, [a, b], reading, discontinuous)
    outputs = []
    for corpus in corpora:
        scores = score_corpus(truth, corpus, settings, discontinuous=by_sets)
        # Empty lines that one output shares with gold would shift its sentences against the other's.
        outputs.append([one for one in scores.by_sentence if one.length])
    counts = np.array(  # [sentence, output, (matched, gold + predicted)]
        [
            [(one.matched_brackets, one.gold_brackets + one.predicted_brackets) for one in both]
            for both in zip(*outputs, strict=True)
            if all(one.status == "ok" for one in both)
        ]
    )
    if len(counts) < 2:
        raise DopError("a bootstrap needs at least two sentences that are valid in both outputs")
    f1_a, f1_b = _f1(counts.sum(axis=0)).tolist()
    observed = f1_b - f1_a
    differences = _resampled_differences(counts, resamples, seed)
    extreme = int(np.count_nonzero(np.abs(differences - observed) >= abs(observed) - 1e-9))
    low, high = np.percentile(differences, [2.5, 97.5]).tolist()
    return Comparison(f1_a, f1_b, observed, (low, high), (extreme + 1) / (resamples + 1), len(counts), resamples)


def _resampled_differences(counts: np.ndarray, resamples: int, seed: int) -> np.ndarray:
    generator = np.random.default_rng(seed)
    step = max(1, _DRAWS_AT_ONCE // len(counts))
    differences = []
    for done in range(0, resamples, step):
        drawn = generator.integers(len(counts), size=(min(step, resamples - done), len(counts)))
        f1 = _f1(counts[drawn].sum(axis=1))
        differences.append(f1[:, 1] - f1[:, 0])
    return np.concatenate(differences)


def _f1(totals: np.ndarray) -> np.ndarray:
    return 200.0 * totals[..., 0] / np.maximum(totals[..., 1], 1)
