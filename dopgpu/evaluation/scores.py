"""The figures of an evaluation, as attributes, as a dictionary and in EVALB's layout."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

_EVALB_STATUS = {"ok": 0, "error": 1, "skip": 2}
_RULE = "=" * 76
_TABLE_HEAD = [
    "  Sent.                        Matched  Bracket   Cross        Correct Tag",
    " ID  Len.  Stat. Recal  Prec.  Bracket gold test Bracket Words  Tags Accracy",
    _RULE,
]
_EVALB_SUMMARY = {
    "Number of sentence": "sentences",
    "Number of Error sentence": "error_sentences",
    "Number of Skip  sentence": "skipped_sentences",
    "Number of Valid sentence": "valid_sentences",
    "Bracketing Recall": "recall",
    "Bracketing Precision": "precision",
    "Bracketing FMeasure": "f1",
    "Complete match": "exact_match",
    "Average crossing": "average_crossing",
    "No crossing": "no_crossing",
    "2 or less crossing": "two_or_less_crossing",
    "Tagging accuracy": "tagging_accuracy",
}
_OPTIONAL_SCORES = {"gaps": "Phrases with a gap", "functions": "Function tags"}


def _percent(part: int, whole: int) -> float:
    return 100.0 * part / whole if whole else 0.0


@dataclass(frozen=True)
class SentenceScore:
    """The counts of one sentence, which are zero unless its status is "ok"."""

    status: Literal["ok", "error", "skip"]
    length: int
    matched_brackets: int = 0
    gold_brackets: int = 0
    predicted_brackets: int = 0
    crossing_brackets: int = 0
    words: int = 0
    correct_tags: int = 0


@dataclass(frozen=True)
class BracketScore:
    """Bracket counts, and the rates that follow from them in percent."""

    precision: float
    recall: float
    f1: float
    matched_brackets: int
    gold_brackets: int
    predicted_brackets: int


@dataclass(frozen=True)
class Summary(BracketScore):
    """EVALB's figures over the valid sentences of a set. Rates are in percent."""

    exact_match: float
    sentences: int
    error_sentences: int
    skipped_sentences: int
    valid_sentences: int
    crossing_brackets: int
    average_crossing: float
    consistent_brackets: float  # Goodman's crossing-brackets rate: predicted brackets that cross no gold one
    no_crossing: float  # Goodman's zero-crossing rate: sentences without a crossing bracket
    two_or_less_crossing: float
    words: int
    correct_tags: int
    tagging_accuracy: float


def bracket_score(matched: int, gold: int, predicted: int) -> BracketScore:
    precision = _percent(matched, predicted)
    recall = _percent(matched, gold)
    f1 = 2 * precision * recall / (precision + recall) if matched else 0.0
    return BracketScore(precision, recall, f1, matched, gold, predicted)


def summarize(sentences: Sequence[SentenceScore]) -> Summary:
    statuses = Counter(one.status for one in sentences)
    valid = [one for one in sentences if one.status == "ok"]
    brackets = bracket_score(
        sum(one.matched_brackets for one in valid),
        sum(one.gold_brackets for one in valid),
        sum(one.predicted_brackets for one in valid),
    )
    exact = sum(one.matched_brackets == one.gold_brackets == one.predicted_brackets for one in valid)
    crossing = sum(one.crossing_brackets for one in valid)
    words = sum(one.words for one in valid)
    correct_tags = sum(one.correct_tags for one in valid)
    return Summary(
        **asdict(brackets),
        exact_match=_percent(exact, len(valid)),
        sentences=len(sentences),
        error_sentences=statuses["error"],
        skipped_sentences=statuses["skip"],
        valid_sentences=len(valid),
        crossing_brackets=crossing,
        average_crossing=crossing / len(valid) if valid else 0.0,
        consistent_brackets=_percent(brackets.predicted_brackets - crossing, brackets.predicted_brackets),
        no_crossing=_percent(sum(one.crossing_brackets == 0 for one in valid), len(valid)),
        two_or_less_crossing=_percent(sum(one.crossing_brackets <= 2 for one in valid), len(valid)),
        words=words,
        correct_tags=correct_tags,
        tagging_accuracy=_percent(correct_tags, words),
    )


@dataclass(frozen=True)
class Scores(Summary):
    """The Summary of all sentences, with that of the short ones and the details."""

    cutoff_length: int
    within_cutoff: Summary = field(repr=False)
    by_label: dict[str, BracketScore] = field(repr=False)  # most frequent gold label first
    by_sentence: tuple[SentenceScore, ...] = field(repr=False)
    gaps: BracketScore | None = field(default=None, repr=False)  # of the phrases with a gap, if trees are discontinuous
    functions: BracketScore | None = field(default=None, repr=False)  # of the function tags on nodes that are right

    def as_dict(self) -> dict[str, Any]:
        """Everything but `by_sentence`, ready for JSON."""
        return {
            **{figure.name: getattr(self, figure.name) for figure in fields(Summary)},
            "cutoff_length": self.cutoff_length,
            "within_cutoff": asdict(self.within_cutoff),
            "by_label": {label: asdict(score) for label, score in self.by_label.items()},
            **{name: asdict(score) for name in _OPTIONAL_SCORES if (score := getattr(self, name))},
        }

    def report(self, *, per_sentence: bool = False, by_label: bool = False, goodman: bool = False) -> str:
        """EVALB's summary, without a final newline. With `per_sentence` alone it is EVALB's whole output."""
        lines = self._sentence_table() if per_sentence else []
        lines.append("=== Summary ===")
        sections = [("All", self), (f"len<={self.cutoff_length}", self.within_cutoff)]
        for title, summary in sections:
            lines += ["", f"-- {title} --"]
            for caption, name in _EVALB_SUMMARY.items():
                value = getattr(summary, name)
                lines.append(f"{caption:25} = {value:{'6d' if isinstance(value, int) else '6.2f'}}")
        if goodman:
            lines += ["", "-- Goodman's rates, all --"]
            lines.append(f"{'Consistent brackets':25} = {self.consistent_brackets:6.2f}")
            lines.append(f"{'Zero crossing brackets':25} = {self.no_crossing:6.2f}")
        for name, title in _OPTIONAL_SCORES.items():
            if score := getattr(self, name):
                lines += ["", f"-- {title}, all --"]
                lines.append(f"{'Gold':25} = {score.gold_brackets:6d}")
                lines.append(f"{'Predicted':25} = {score.predicted_brackets:6d}")
                lines.append(f"{'Recall':25} = {score.recall:6.2f}")
                lines.append(f"{'Precision':25} = {score.precision:6.2f}")
                lines.append(f"{'FMeasure':25} = {score.f1:6.2f}")
        if by_label:
            lines += ["", "-- By label, all --", *self._label_table()]
        return "\n".join(lines)

    def _sentence_table(self) -> list[str]:
        rows = [
            f"{number:4d}  {one.length:3d}    {_EVALB_STATUS[one.status]}  "
            f"{_percent(one.matched_brackets, one.gold_brackets):6.2f} "
            f"{_percent(one.matched_brackets, one.predicted_brackets):6.2f}   "
            f"{one.matched_brackets:3d}    {one.gold_brackets:3d}  {one.predicted_brackets:3d}    "
            f"{one.crossing_brackets:3d}   {one.words:4d}  {one.correct_tags:4d}   "
            f"{_percent(one.correct_tags, one.words):6.2f}"
            for number, one in enumerate(self.by_sentence, 1)
        ]
        total = (
            f"{self.recall:22.2f} {self.precision:6.2f} {self.matched_brackets:6d} {self.gold_brackets:5d} "
            f"{self.predicted_brackets:5d}  {self.crossing_brackets:5d}  {self.words:5d} {self.correct_tags:5d}   "
            f"{self.tagging_accuracy:6.2f}"
        )
        return [*_TABLE_HEAD, *rows, _RULE, total]

    def _label_table(self) -> list[str]:
        width = max(map(len, ["Label", *self.by_label]))
        rows = [
            f"{label:{width}} {score.gold_brackets:7d} {score.predicted_brackets:7d} {score.matched_brackets:7d} "
            f"{score.recall:7.2f} {score.precision:7.2f} {score.f1:7.2f}"
            for label, score in self.by_label.items()
        ]
        return [f"{'Label':{width}}    Gold    Test Matched  Recall   Prec.      F1", *rows]
