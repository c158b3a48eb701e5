"""What parsing one sentence gives."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from dopgpu.trees.drawing import drawn, html_table
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree

Status = Literal["ok", "fallback", "no-parse", "empty", "too-long"]
Backoff = Literal["tags", "markov", "permissive"]


@dataclass(frozen=True)
class Parse:
    """A tree and how it was found. Logs are natural, and a field that does not apply is None.

    Under the default model, `log_z` and `log_prob` are scores, which sum to more than 1 over all sentences. Their
    difference is the true log probability of the tree given its sentence.
    """

    tree: Tree | None
    status: Status = "ok"  # ok, fallback, no-parse, empty or too-long
    log_z: float | None = -math.inf  # the log score of the sentence; None if its forest fits only in slices
    log_prob: float | None = None  # the log score of the tree, jointly with the sentence
    prune: float | None = None  # the threshold of the forest that was searched; 0 is the whole model
    samples: int = 0  # how many were drawn
    stopped_by: str | None = None  # the rule or the limit that ended the search
    error_bound: float | None = None  # a bound on the chance that the most frequent tree is not the most probable
    ratio: float | None = None  # the count of the most frequent tree over that of the second
    certified: bool = False  # whether the tree is proved to be the best of that forest, by the objective
    rival_bound: float | None = None  # no tree that was not examined has a greater posterior than this
    best: tuple[tuple[Tree, float], ...] = ()  # the k most probable trees with their `log_prob`, where asked for
    fragments: tuple[Tree, ...] = ()  # the derivation, for objectives that choose one
    derivation_log_prob: float | None = None  # the log score of that derivation
    backoff: Backoff | None = None  # the weaker model, if it took one; the other fields are then that model's
    missing_words: tuple[str, ...] = ()  # where there is no parse: the words for which the grammar has no rule
    offsets: tuple[tuple[int, int], ...] | None = None  # of each word in its raw text, if it was cut from one

    def _repr_html_(self) -> str:
        apart = ("tree", "best", "fragments", "offsets", *(() if self.missing_words else ("missing_words",)))
        facts = {name: value for name, value in vars(self).items() if name not in apart and value is not None}
        parts = [html_table(list(facts), [list(facts.values())])]
        if self.best:
            parts.append(html_table(("log_prob", "tree"), [(log_prob, tree) for tree, log_prob in self.best]))
        if self.tree is not None:
            parts.append(drawn(self.fragments or [self.tree], coloured=bool(self.fragments)))
        return f'<div style="overflow-x:auto">{"".join(parts)}</div>'


def in_text(parse: Parse, sentence: Sentence) -> Parse:
    """With its sentence's offsets."""
    return parse if sentence.offsets is None else replace(parse, offsets=sentence.offsets)
