"""One cell of an experiment: train on a split under a condition, parse its test trees, and measure."""

import random
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dopgpu.conversion.importing import from_fragments
from dopgpu.decoding.result import Parse
from dopgpu.errors import DopError, DopWarning
from dopgpu.evaluation.evalb import evalb
from dopgpu.formats.evalb_params import EvalParams
from dopgpu.formats.treebanks.crossing import with_punctuation_lowered, without_crossing
from dopgpu.learning import random_pcfg, reestimate
from dopgpu.model import Model
from dopgpu.studies.conditions import INDUCED, LISTING, PARSING, Condition, Settings
from dopgpu.studies.splits import Split
from dopgpu.training import list_fragments, train
from dopgpu.trees.functions import FunctionLabels
from dopgpu.trees.sentence import as_sentence
from dopgpu.trees.tree import Tree

Outcome = dict[str, float] | str  # the measures, or why the cell was refused

_WARM_UP = 4  # sentences parsed before the clock starts, so that it counts no compiling or caching
_EVERY_BRACKET = EvalParams(labeled=False, delete_labels=frozenset())


def _rebuilt(tree: Tree, build: Callable[[Tree, list[Any]], Any]) -> Any:
    """`build(node, its rebuilt children)` from the words up."""
    done: dict[int, Any] = {}
    for node in reversed(list(tree.subtrees())):
        done[id(node)] = build(node, [c if isinstance(c, str) else done[id(c)] for c in node.children])
    return done[id(tree)]


def _is_tag(node: Tree) -> bool:
    return len(node.children) == 1 and isinstance(node.children[0], str)


def over_tags(tree: Tree) -> Tree:
    """The tree whose words are the tags, as in the papers on ATIS."""
    return _rebuilt(
        tree, lambda node, below: node.label if _is_tag(node) and node is not tree else Tree(node.label, below)
    )


def _with_tag_nodes(tree: Tree) -> Tree:
    """A tree over tags in the form that EVALB scores."""
    return _rebuilt(
        tree, lambda node, below: Tree(node.label, [Tree(c, [c]) if isinstance(c, str) else c for c in below])
    )


def binary_brackets(tree: Tree) -> Tree:
    """Unlabelled, without unary nodes, and branching to the right: n - 1 brackets, so that flatness earns nothing."""

    def build(_: Tree, children: list[Any]) -> Tree:
        *rest, joined = (Tree("X", [child]) if isinstance(child, str) else child for child in children)
        for child in reversed(rest):
            joined = Tree("X", [child, joined])
        return joined

    return _rebuilt(tree, build)


def _training_trees(split: Split, size: int | None, length: int | None) -> list[Tree]:
    """Smaller sets of one split are parts of its larger ones."""
    trees = [tree for tree in split.train if length is None or len(tree.leaves()) <= length]
    if size is None:
        return trees
    if not 0 < size <= len(trees):
        raise DopError(f"train_size must be from 1 to the {len(trees)} training trees, not {size}")
    order = random.Random(split.seed).sample(range(len(trees)), len(trees))
    return [trees[index] for index in sorted(order[:size])]


def _trained(split: Split, settings: Settings, functions: FunctionLabels | None) -> Model:
    """The trees lose the gaps and `functions` that only other conditions want."""
    own = dict(settings)
    trees = _training_trees(split, own.pop("train_size"), own.pop("train_length"))
    if not own.get("discontinuous"):
        trees = list(map(without_crossing, trees))
    if functions and not own.get("function_tags"):
        trees = list(map(functions.stripped, trees))
    if own["estimator"] == INDUCED:
        start = random_pcfg({word for tree in trees for word in tree.leaves()}, own["nonterminals"], split.seed)
        return reestimate(start, trees, iterations=own["iterations"], bracketed=True).model
    if "min_count" in own:
        fragments = list_fragments(trees, seed=split.seed, **{name: own[name] for name in LISTING})
        return from_fragments(fragments, treebank=trees, unknown=own["unknown"])
    return train(trees, **own)


def model_settings(condition: Condition) -> Settings:
    return {name: value for name, value in condition.settings.items() if name not in PARSING}


def expected_cost(split: Split, condition: Condition) -> float:
    """Rough, and only for sharing work: parsing grows with the treebank and the samples, and without pruning."""
    settings = condition.settings
    trees = min(settings["train_size"] or len(split.train), len(split.train))
    searching = settings["objective"] in ("mpd", "shortest", "sl-dop") or settings["method"] != "exact"
    sentence_cost = (1 + settings["samples"] / 2000) / 500  # in passes of training
    if searching:
        sentence_cost *= 10
    if settings["prune"] == 0:
        sentence_cost *= 30
    return trees * (settings.get("iterations", 1) + sentence_cost * len(split.test))


@dataclass
class Trials:
    """Runs cells, and keeps the last model for the next cell."""

    input: str
    params: EvalParams
    timing: bool
    placement: dict[str, Any]
    discontinuous: bool = False  # whether the trees have their gaps
    function_tags: bool = False  # and their functions
    _last_model: Model | None = None
    _last_training: tuple[int, Settings] | None = None  # its seed and settings

    def run(self, split: Split, condition: Condition) -> Outcome:
        try:
            return condition.refusal or self._measures(split, condition)
        except DopError as error:
            return str(error)

    def _model(self, split: Split, condition: Condition) -> Model:
        settings = model_settings(condition)
        if self._last_model is None or self._last_training != (split.seed, settings):
            self._last_model = None  # frees its memory first
            self._last_model = _trained(split, settings, self._functions(split)).to(**self.placement)
            self._last_training = (split.seed, settings)
        return self._last_model

    def _functions(self, split: Split) -> FunctionLabels | None:
        return FunctionLabels.of(split.train) if self.function_tags else None

    def _measures(self, split: Split, condition: Condition) -> dict[str, float]:
        induced = condition.settings["estimator"] == INDUCED
        if induced and self.input != "tags":
            raise DopError(f"the {INDUCED} estimator needs tag sequences as input")
        model = self._model(split, condition)
        options = {name: condition.settings[name] for name in PARSING}
        sentences = [as_sentence(tree if self.input == "tagged" else tree.leaves()) for tree in split.test]
        if functions := self._functions(split):
            sentences = list(map(functions.stripped_sentence, sentences))

        def parsed(count: int | None = None) -> list[Parse]:
            return list(model.results(sentences[:count], log_probs=False, seed=split.seed, **options))

        if self.timing:
            parsed(_WARM_UP)
        started = time.perf_counter()
        parses = parsed()
        seconds = time.perf_counter() - started

        measures = self._scores(split.test, [parse.tree for parse in parses if parse.tree is not None], induced)
        if self.timing:
            measures["ms_per_sentence"] = 1000 * seconds / len(parses)
        return measures | {
            "sentences": len(parses),
            "fallbacks": sum(parse.status != "ok" for parse in parses),
            "samples_drawn": sum(parse.samples for parse in parses) / len(parses),
            "labels_split": len(model.info().get("split_labels", ())),
        }

    def _scores(self, gold: Sequence[Tree], predicted: Sequence[Tree], induced: bool) -> dict[str, float]:
        if self.input == "tags":
            gold = list(map(_with_tag_nodes, gold))
            predicted = list(map(_with_tag_nodes, predicted))
        binary = evalb(map(with_punctuation_lowered, gold), map(binary_brackets, predicted), _EVERY_BRACKET)
        measures = {"binary_consistent_brackets": binary.consistent_brackets, "binary_no_crossing": binary.no_crossing}
        if induced:  # its labels mean nothing, and its trees are binary anyway
            return measures
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DopWarning)  # the table counts what EVALB leaves out
            kept: dict[str, Any] = {"discontinuous": self.discontinuous, "function_tags": self.function_tags}
            scores = evalb(gold, predicted, self.params, **kept)
        optional = {"gap_f1": scores.gaps, "function_f1": scores.functions}
        measures |= {name: score.f1 for name, score in optional.items() if score}
        names = ("f1", "precision", "recall", "exact_match", "consistent_brackets", "no_crossing")
        unscored = scores.sentences - scores.valid_sentences
        return {name: getattr(scores, name) for name in names} | measures | {"unscored": unscored}
