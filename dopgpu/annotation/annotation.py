"""The way from a user's trees to those of the grammar, and back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from dopgpu.annotation.constituents import with_likely_gaps
from dopgpu.annotation.function_tagger import FunctionTagger
from dopgpu.annotation.head_sources import Heads, rules_without_marks, stored_rules, unstored_rules
from dopgpu.annotation.samples import RestoringSource
from dopgpu.decoding.objectives import decode
from dopgpu.decoding.options import Options
from dopgpu.decoding.result import Parse
from dopgpu.formats.treebanks.crossing import with_punctuation_lowered
from dopgpu.grammar.training_trees import TrainingTrees
from dopgpu.inference.lazy_trees import LazyTree
from dopgpu.inference.parsed_batch import ParsedBatch
from dopgpu.sampling.samples import Samples, with_source
from dopgpu.trees.functions import FunctionLabels
from dopgpu.trees.gaps import join_gaps, split_gaps
from dopgpu.trees.heads import HeadRules, collins_rules, with_heads
from dopgpu.trees.positions import is_numbered
from dopgpu.trees.sentence import Sentence
from dopgpu.trees.tree import Tree, as_tree, is_tree

_IMPOSSIBLE = "*impossible"  # a label that no model has


@dataclass(frozen=True, eq=False)
class Annotation:
    """What a model adds to its grammar's trees. The default adds nothing."""

    discontinuous: bool = False
    head_rules: HeadRules | None = None  # by which trees get their heads
    tagger: FunctionTagger | None = None
    marked_rules: HeadRules | None = None  # those that follow the treebank's marks, in case they are asked for

    @staticmethod
    def of(settings: Mapping[str, Any], extras: Mapping[str, Any]) -> Annotation:
        """From a model file. Those of earlier releases hold no head rules, and only Collins's are known by name."""
        rules = unstored_rules(extras.get("head_rules"))
        if rules is None and settings.get("heads") == "collins":
            rules = collins_rules()
        tagger = FunctionTagger.from_json(extras["function_tagger"]) if settings.get("function_tags") else None
        marked = unstored_rules(extras.get("marked_head_rules"))
        return Annotation(bool(settings.get("discontinuous")), rules, tagger, marked)

    def extras(self) -> dict[str, Any]:
        """For a model file."""
        stored = {
            "head_rules": self.head_rules and stored_rules(self.head_rules),
            "marked_head_rules": self.marked_rules and stored_rules(self.marked_rules),
            "function_tagger": self.tagger and self.tagger.to_json(),
        }
        return {name: value for name, value in stored.items() if value is not None}

    def with_heads(self, source: Heads | None, training: TrainingTrees | None) -> Annotation:
        if source is None and self.head_rules:
            return self
        if source in (None, "treebank") and self.marked_rules:
            return replace(self, head_rules=self.marked_rules)
        trees = list(map(self.joined, training.trees)) if training else []
        return replace(self, head_rules=rules_without_marks(trees, source))

    @property
    def functions(self) -> FunctionLabels | None:
        """How the labels of restored trees hold functions, if they do."""
        return self.tagger.labels if self.tagger else None

    @property
    def changes_text(self) -> bool:
        return self.discontinuous or self.tagger is not None

    @property
    def _is_plain(self) -> bool:
        return not self.changes_text and self.head_rules is None

    def encoded(self, value: Any) -> Any:
        """A tree in any form, as the grammar would have it. What needs no change is passed on as it is."""
        is_text = isinstance(value, str) and self.changes_text
        if is_text or (self.discontinuous and is_tree(value) and is_numbered(value)):
            value = as_tree(value, discontinuous=self.discontinuous)
        if not isinstance(value, Tree):
            return value
        if self.functions:
            value = self.functions.stripped(as_tree(value))
        if not value.has_positions:
            return value
        tree = with_punctuation_lowered(as_tree(value))
        split = split_gaps(tree)
        return split if join_gaps(split) == tree else Tree(tree.label, [Tree(_IMPOSSIBLE, split.children)])

    def encoded_trees(self, values: Any) -> Any:
        """Whatever is no collection of trees is left for the caller to refuse."""
        is_collection = isinstance(values, Iterable) and not isinstance(values, str) and not is_tree(values)
        return map(self.encoded, values) if is_collection else values

    def encoded_sentences(self, sentences: Iterator[Sentence]) -> Iterator[Sentence]:
        """Given tags lose their functions."""
        return map(self.functions.stripped_sentence, sentences) if self.functions else sentences

    def restored(self, tree: Tree) -> Tree:
        """A tree of the grammar as the user gets it. The work is done when the tree is first looked at."""
        if self._is_plain:
            return tree
        return LazyTree.deferred(partial(self._restored, tree), None if self.changes_text else str(tree))

    def _restored(self, tree: Tree) -> Tree:
        tree = self.joined(tree)
        if self.head_rules:
            tree = with_heads(tree, self.head_rules)
        return self.tagger.tagged(tree) if self.tagger else tree

    def joined(self, tree: Tree) -> Tree:
        return join_gaps(tree) if self.discontinuous else tree

    def restored_parse(self, parse: Parse) -> Parse:
        if self._is_plain or parse.tree is None:
            return parse
        best = tuple((self.restored(tree), log_prob) for tree, log_prob in parse.best)
        return replace(parse, tree=self.restored(parse.tree), best=best)

    def restored_samples(self, samples: Samples) -> Samples:
        if self._is_plain:
            return samples
        return with_source(samples, partial(RestoringSource, restore=self.restored, keeps_text=not self.changes_text))

    def decode(
        self, parsed: ParsedBatch, options: Options, *, prune: float, fallback: bool, log_probs: bool
    ) -> list[Parse]:
        """As `objectives.decode`, but mcp weighs whole phrases and a loss sees whole trees. Nothing is restored yet."""
        if callable(options.loss) and not self._is_plain:
            options = replace(options, loss=self._loss_of_restored(options.loss))
        if not self.discontinuous or options.objective != "mcp":
            return decode(parsed, options, prune=prune, fallback=fallback, log_probs=log_probs)
        parses = decode(parsed, options, prune=prune, fallback=fallback, log_probs=False)
        found = {index: parse.tree for index, parse in enumerate(parses) if parse.tree and parse.status == "ok"}
        trees = with_likely_gaps(parsed, found, options) if found else {}
        pairs = [(index, self.encoded(tree)) for index, tree in trees.items()] if log_probs else []
        scores = dict(zip(trees, parsed.log_joint(pairs).tolist(), strict=True)) if pairs else {}
        for index, tree in trees.items():
            parses[index] = replace(parses[index], tree=tree, log_prob=scores.get(index))
        return parses

    def _loss_of_restored(self, loss: Callable[[Tree, Tree], float]) -> Callable[[Tree, Tree], float]:
        restored = cache(self.restored)  # as each tree is compared with many
        return lambda candidate, reference: loss(restored(candidate), restored(reference))


PLAIN = Annotation()
