"""The measure of grammar induction: unlabelled F1 for each sentence, averaged, as in Kim, Dyer and Rush (2019)."""

from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import accumulate
from statistics import fmean

from dopgpu.arguments import public
from dopgpu.errors import DopError, warn
from dopgpu.evaluation.evalb import pair_up
from dopgpu.formats.evalb_corpus import Analysis, Trees, load_corpus
from dopgpu.formats.treebanks.source import Options, Pattern
from dopgpu.trees.cleaning import is_trace_tag

# The tags of the Penn Treebank whose words that paper removes.
PUNCTUATION = (".", ",", ":", "``", "''", "-LRB-", "-RRB-", "$", "#")

_Spans = set[tuple[int, int]]


@dataclass(frozen=True)
class SentenceF1:
    """Means over the sentences of two words or more, in percent."""

    f1: float
    left_branching: float  # of the trees in which every phrase starts at the first word
    right_branching: float  # and of those in which every phrase ends at the last
    sentences: int  # how many were scored
    by_sentence: tuple[float | None, ...] = field(repr=False)  # None for one that is too short

    def report(self, *, per_sentence: bool = False) -> str:
        """As `dopgpu eval --sentence-f1` prints it."""
        rows = [f"{number:5} {'-' if f1 is None else f'{f1:.2f}':>7}" for number, f1 in enumerate(self.by_sentence, 1)]
        summary = [
            f"Mean unlabelled F1 of {self.sentences} sentences",
            f"Predicted       = {self.f1:6.2f}",
            f"Left-branching  = {self.left_branching:6.2f}",
            f"Right-branching = {self.right_branching:6.2f}",
        ]
        return "\n".join([*rows, "", *summary] if per_sentence else summary)


def _tags(analysis: Analysis) -> list[str]:
    return [tag or "" for tree in analysis.trees for tag in tree.tags()]


def _spans(analysis: Analysis, kept: list[bool]) -> _Spans:
    """Over the `kept` words. Single words and the whole sentence are in every tree, and so do not count."""
    kept_before = [0, *accumulate(kept)]
    spans: _Spans = set()
    offset = 0
    for tree in analysis.trees:
        spans |= {(kept_before[offset + start], kept_before[offset + end]) for _, start, end in tree.spans()}
        offset += len(tree.leaves())
    return {(start, end) for start, end in spans if 1 < end - start < kept_before[-1]}


def _predicted_spans(guess: Analysis, gold_tags: list[str], kept: list[bool], number: int) -> _Spans:
    """A parser may have seen the punctuation or not. The number of its words tells."""
    without_traces = [is_kept for tag, is_kept in zip(gold_tags, kept, strict=True) if not is_trace_tag(tag)]
    words = len(_tags(guess))
    for own in ([True] * sum(kept), without_traces, kept):
        if len(own) == words:
            return _spans(guess, own)
    cause = (
        f"sentence {number} has {words} words, but the gold tree has {len(without_traces)}, "
        f"or {sum(kept)} without punctuation"
    )
    raise DopError(cause, guess.path, guess.line)


def _f1(gold: _Spans, predicted: _Spans) -> float:
    return 200 * len(gold & predicted) / (len(gold) + len(predicted)) if gold or predicted else 100.0


@public
def sentence_f1(
    gold: Trees,
    predicted: Trees,
    *,
    punctuation: Collection[str] = PUNCTUATION,
    encoding: str | None = None,
    lemmas: bool | None = None,
    treebank_format: str | None = None,
    join_words: bool | None = None,
    cut_words: Pattern | None = None,
    cut_labels: Pattern | None = None,
) -> SentenceF1:
    """The mean over sentences of unlabelled F1, beside that of left- and right-branching trees.

    Words whose gold tags are among `punctuation` are removed; the predicted trees may have them or not. Their words are
    only counted, so they may be respelled. A span counts once, and not if it is one word or the whole sentence. A
    sentence without a predicted tree scores 0, with a warning. The other arguments are those of `evalb`.

    >>> dopgpu.sentence_f1(["(S (NP (D the) (N dog)) (V slept))"], ["(X (T the) (X (T dog) (T slept)))"])
    SentenceF1(f1=0.0, left_branching=100.0, right_branching=0.0, sentences=1)
    """
    if isinstance(punctuation, str):
        raise DopError("punctuation must be a list of tags, not a string")
    reading = Options(
        encoding=encoding,
        lemmas=lemmas,
        treebank_format=treebank_format,
        join_words=join_words,
        cut_words=cut_words,
        cut_labels=cut_labels,
    )
    pairs = pair_up(load_corpus(gold, reading), load_corpus(predicted, reading, predicted=True))
    by_sentence: list[float | None] = []
    left_branching = []
    right_branching = []
    missing = []
    for number, (truth, guess) in enumerate(pairs, 1):
        tags = _tags(truth)
        kept = [tag not in punctuation and not is_trace_tag(tag) for tag in tags]
        length = sum(kept)
        if length < 2:
            by_sentence.append(None)
            continue
        spans = _spans(truth, kept)
        left_branching.append(_f1(spans, {(0, end) for end in range(2, length)}))
        right_branching.append(_f1(spans, {(start, length) for start in range(1, length - 1)}))
        if _tags(guess):
            by_sentence.append(_f1(spans, _predicted_spans(guess, tags, kept, number)))
        else:
            by_sentence.append(0.0)
            missing.append(number)
    scored = [f1 for f1 in by_sentence if f1 is not None]
    if not scored:
        raise DopError("no sentence can be scored: none has two words that are not punctuation")
    if missing:
        warn(f"{len(missing)} of {len(scored)} sentences have no predicted tree and score 0; the first is {missing[0]}")
    return SentenceF1(fmean(scored), fmean(left_branching), fmean(right_branching), len(scored), tuple(by_sentence))
