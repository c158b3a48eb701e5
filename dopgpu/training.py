"""From a treebank to a model, or to a list of its fragments."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

from dopgpu.annotation.head_sources import Heads, find_rules, likely_heads
from dopgpu.annotation.treebank import Treebank
from dopgpu.arguments import check_choice, check_whole, public
from dopgpu.encoders.scorer import check_encoder, train_scorer
from dopgpu.ensembles.members import frame_binarization, member_binarizations
from dopgpu.ensembles.votes import VOTING, Voters
from dopgpu.errors import DopError
from dopgpu.evaluation.selection import Candidate, best_candidate
from dopgpu.formats.treebanks.python_trees import training_trees
from dopgpu.formats.treebanks.source import Options
from dopgpu.formats.treebanks.suspicions import warn_if_misread
from dopgpu.grammar.assemble import States, assemble
from dopgpu.grammar.estimation import adaptive, limits, listing, weights
from dopgpu.grammar.estimation.subtrees import Subtrees
from dopgpu.grammar.grammar import Grammar
from dopgpu.grammar.lexicon import TrainedUnknownWords
from dopgpu.imports import Late
from dopgpu.inference.potential import ModelPotential
from dopgpu.model import Model
from dopgpu.runtime.arrays import Floats
from dopgpu.runtime.garbage import without_collection
from dopgpu.trees.binarize import Binarization
from dopgpu.trees.cleaning import common_root
from dopgpu.trees.head_marks import HeadMarks, find_head_marks, penn_head_marks
from dopgpu.trees.heads import HeadRules, agreement
from dopgpu.trees.splitting import find_splits
from dopgpu.trees.tree import Tree

if TYPE_CHECKING:
    from dopgpu.grammar.estimation import double_dop
else:  # it brings numba, which no other estimator needs
    double_dop = Late("dopgpu.grammar.estimation.double_dop")

DEFAULT_PRUNE = 1e-3


class Estimator(NamedTuple):
    """How fragments get their weights. `beta` is the probability that a fragment goes on at a node."""

    weigh: Callable[[Subtrees, float], States]  # given beta
    limited: Callable[..., tuple[States, Floats]] | None = None  # given the most sites and words too, if it can be
    max_depth: int | None = None
    select: Callable[[Subtrees], Subtrees] | None = None  # the fragments, if the model has only some


ESTIMATORS = {
    "bonnema": Estimator(weights.constant_beta, limits.constant_beta),
    "dop1": Estimator(weights.dop1, limits.dop1),
    "equal-weights": Estimator(weights.equal_weights, limits.equal_weights),
    "pcfg": Estimator(weights.constant_beta, limits.constant_beta, max_depth=1),
    "constant-beta": Estimator(weights.constant_beta, limits.constant_beta),
    "adaptive-beta": Estimator(adaptive.adaptive_beta),
    "double-dop": Estimator(weights.listed, select=lambda subtrees: double_dop.recurring(subtrees)),
}


def checked_trees(trees: Iterable[Any], clean: bool | None = None, **kept: Any) -> tuple[list[Tree], str]:
    """The trees under one root label, and that label. `kept` may have `discontinuous` and `function_tags`."""
    if isinstance(trees, str | os.PathLike | Tree):
        raise DopError("expected a list of trees; read_treebank reads one from files")
    listed = training_trees(trees, clean, Options(**kept))
    if not listed:
        raise DopError("there are no trees to train on")
    return common_root(listed)


def default_estimator(heads: Heads | None, ensemble: bool, limited: bool) -> str:
    """`limited` says whether there is any limit on fragments, which adaptive-beta does not take."""
    return "adaptive-beta" if (heads is not None or ensemble) and not limited else "bonnema"


def _checked_beta(estimator: str, beta: float | None) -> float:
    check_choice("estimator", estimator, ESTIMATORS)
    if (beta is not None) != (estimator == "constant-beta"):
        raise DopError("beta and the constant-beta estimator go together")
    if beta is not None and not (isinstance(beta, Real) and 0 < beta < 1):
        raise DopError(f"beta must be between 0 and 1, not {beta!r}")
    return float(beta or 0.5)


def checked_subtrees(trees: list[Tree], binarization: Binarization, gaps: bool = False) -> Subtrees:
    subtrees = Subtrees.of(trees, replace(binarization, gaps=gaps))
    is_site = (subtrees.child_symbol >= 0) & (subtrees.child < 0)
    if is_site.any() or (subtrees.roots < 0).any():
        raise DopError("a training tree has a node without children")
    return subtrees


def _cut(subtrees: Subtrees, estimator: str, max_depth: int | None) -> Subtrees:
    if max_depth is not None:
        check_whole("max_depth", max_depth, 1)
    method = ESTIMATORS[estimator]
    depth = method.max_depth or max_depth
    if depth is None:
        return method.select(subtrees) if method.select else subtrees
    if not method.limited:
        raise DopError(f"the {estimator} estimator takes no limit on depth")
    return subtrees.cut_at(depth)


class _Estimation(NamedTuple):
    """All that says how a binarized treebank becomes a grammar."""

    estimator: str
    beta: float
    max_depth: int | None
    max_sites: int | None
    max_words: int | None
    unknown: TrainedUnknownWords

    def grammar(self, whole: Subtrees, start: str) -> Grammar:
        estimator = ESTIMATORS[self.estimator]
        subtrees = _cut(whole, self.estimator, self.max_depth)
        if self.max_sites is None and self.max_words is None:
            states = estimator.weigh(subtrees, self.beta)
            initial_count = subtrees.initial_count
        elif estimator.limited:
            states, initial_count = estimator.limited(subtrees, self.max_sites, self.max_words, self.beta)
        else:
            raise DopError(f"the {self.estimator} estimator takes no limit on sites or words")
        return assemble(
            states,
            start,
            self.unknown,
            longest_chain=subtrees.longest_chain,
            interior_variants=states.variant is not None and bool(states.variant.any()),
            initial_count=initial_count,
        )


class _FoundHeads(NamedTuple):
    rules: HeadRules | None
    marks: HeadMarks | None
    settings: dict[str, Any]  # what the model records of them


def _find_heads(treebank: Treebank, source: Heads | None, marked: bool) -> _FoundHeads:
    if source is None:
        return _FoundHeads(None, None, {})
    rules = find_rules(treebank.whole, source)
    find_marks = penn_head_marks if source == "collins" else find_head_marks
    marks = find_marks(treebank.split, rules) if marked else None
    settings: dict[str, Any] = {"heads": os.fspath(source), "head_marks": marks.listed() if marks else []}
    if source == "treebank":
        settings["marked_heads_kept"] = round(agreement(rules, treebank.whole), 4)
    return _FoundHeads(rules, marks, settings)


@public
def train(
    trees: Iterable[Any],
    *,
    auto: bool = False,
    estimator: str | None = None,
    markov: int | None = 1,
    max_depth: int | None = None,
    max_sites: int | None = None,
    max_words: int | None = None,
    unknown: TrainedUnknownWords = "signatures",
    beta: float | None = None,
    direction: Literal["right", "left"] = "right",
    parent_annotation: bool = False,
    split_labels: bool | None = None,
    heads: Heads | None = None,
    mark_heads: bool | None = None,
    ensemble: bool = False,
    discontinuous: bool = False,
    function_tags: bool = False,
    encoder: str | os.PathLike[str] | None = None,
    fine_tune: bool = False,
    clean: bool | None = None,
) -> Model:
    """The DOP model of `trees`, which are `Tree`s, bracket strings or NLTK trees.

    Args:
        auto: Whether to choose `estimator`, `heads` and `mark_heads`, where they are not given, by trying them on a
            held-out part of the trees. `info()["candidates"]` then has each one's F1.
        estimator, beta: How fragments are weighted: bonnema, adaptive-beta, dop1, equal-weights, pcfg, double-dop,
            or constant-beta with `beta`. The default is bonnema, but adaptive-beta for `heads` or `ensemble` without
            limits.
        markov, direction: How many siblings a binarized rule remembers (None is all), and to which side it branches.
        max_depth, max_sites, max_words: The most levels, substitution sites and words that a fragment may have.
        unknown: Whether words that the trees lack are guessed from their form.
        parent_annotation, split_labels: Whether labels are told apart by their parent, or by their first child.
        heads: Binarize outward from each phrase's head, as found by collins, treebank, guess or a file of rules.
        mark_heads: Whether labels are told apart by their head word's tag, as they are by default with `heads`.
        ensemble: Whether to train three models that binarize differently, which then parse as one.
        encoder: A pretrained encoder, by its name at Hugging Face or its folder. A network over it learns to score
            spans, and becomes part of the model. It is trained on a CUDA device if there is one.
        fine_tune: Whether the encoder's own weights are trained too.
        discontinuous, function_tags: Whether parses have phrases with gaps, and labels such as NP-SBJ. The trees must
            have them too: `read_treebank` takes the same keywords.
        clean: Whether trees lose their traces and function tags, as in files. By default NLTK's trees do.

    >>> dopgpu.train(["(S (NP dogs) (VP bark))"], estimator="dop1").labels
    ('NP', 'S', 'VP')
    """
    caps = {"max_depth": max_depth, "max_sites": max_sites, "max_words": max_words}
    kept = {"discontinuous": bool(discontinuous), "function_tags": bool(function_tags)}
    check_encoder(encoder, fine_tune)
    if auto:
        trees, _ = checked_trees(trees, clean, **kept)
        clean = False
        fixed: dict[str, Any] = caps | {
            "markov": markov,
            "direction": direction,
            "parent_annotation": parent_annotation,
        }
        fixed |= {"split_labels": split_labels, "ensemble": ensemble, "beta": beta, "unknown": unknown}
        best, candidates = best_candidate(train, trees, Candidate(heads, mark_heads, estimator), fixed, **kept)
        heads, mark_heads, estimator = best
    limited = any(limit is not None for limit in caps.values())
    estimator = default_estimator(heads, ensemble, limited) if estimator is None else estimator
    checked_beta = _checked_beta(estimator, beta)
    check_choice("unknown", unknown, get_args(TrainedUnknownWords))
    for name, limit in (("max_sites", max_sites), ("max_words", max_words)):
        if limit is not None:
            check_whole(name, limit, 0)
    binarizes_as_usual = markov == 1 and direction == "right"
    annotates_as_usual = not parent_annotation and split_labels is None and mark_heads is None
    if ensemble and not (binarizes_as_usual and annotates_as_usual):
        raise DopError(
            "an ensemble's members have binarizations of their own, so it takes no markov, direction, "
            "parent_annotation, split_labels or mark_heads"
        )
    if mark_heads and heads is None:
        raise DopError("mark_heads needs heads")
    if heads is not None and (markov is None or split_labels):
        raise DopError(f"heads does not go with {'split_labels; see mark_heads' if split_labels else 'markov none'}")
    if split_labels is None:  # whoever names another model means the one of the literature
        is_another_model = estimator != "bonnema" or limited or parent_annotation or heads or ensemble
        split_labels = markov is not None and not is_another_model
    elif split_labels and markov is None:
        raise DopError("split_labels needs a Markovized model; markov none keeps the trees as they are")
    estimation = _Estimation(estimator, checked_beta, max_depth, max_sites, max_words, unknown)
    with without_collection():
        given, start = checked_trees(trees, clean, **kept)
        treebank = Treebank.of(given, **kept)
        warn_if_misread(treebank.whole)
        listed = treebank.split
        splits = find_splits(listed) if split_labels else frozenset()
        if ensemble and heads is None:
            heads = likely_heads(treebank.whole)
        rules, marks, head_settings = _find_heads(treebank, heads, marked=mark_heads is not False)
        binarization = Binarization(markov, direction, parent_annotation, splits, rules, marks)
        members = []
        if ensemble and marks:
            members = [
                estimation.grammar(checked_subtrees(listed, own, discontinuous), start)
                for own in member_binarizations(listed, marks)
            ]
            # The ensemble's own grammar is a plain one, whose trees the members vote on.
            binarization = frame_binarization(marks)
            estimation = _Estimation("pcfg", 0.5, max_depth=None, max_sites=None, max_words=None, unknown=unknown)
        whole = checked_subtrees(listed, binarization, discontinuous)
        grammar = estimation.grammar(whole, start).replace(training=whole.training_trees())
        annotation = treebank.annotation(rules, heads)
    settings = {
        "estimator": estimator,
        "markov": markov,
        **{name: None if limit is None else int(limit) for name, limit in caps.items()},
        "unknown": unknown,
        "beta": None if beta is None else checked_beta,
        "direction": direction,
        "parent_annotation": parent_annotation,
        "split_labels": [f"{label} > {first}" for label, first in sorted(splits)],
        **head_settings,
        **{name: True for name, is_kept in kept.items() if is_kept},
        **({"candidates": candidates} if auto else {}),
        "trees": len(listed),
        "prune": DEFAULT_PRUNE,
    }
    settings |= VOTING if members else {}
    potentials: list[ModelPotential] = [*Voters.of(members, settings)]
    if encoder is not None:
        scorer = train_scorer(listed, encoder, fine_tune)
        settings |= scorer.settings
        potentials.append(scorer)
    return Model(grammar, settings, potentials=potentials, annotation=annotation)


@public
def list_fragments(
    trees: Iterable[Any],
    *,
    estimator: str = "bonnema",
    beta: float | None = None,
    max_depth: int | None = None,
    share: float = 1.0,
    seed: int = 0,
    min_count: int = 1,
    keep_depth: int = 1,
    max_fragments: int = 2_000_000,
) -> dict[str, float]:
    """Each fragment of `trees` in bracket notation, with its probability given its root.

    A fragment deeper than `keep_depth` stays only if it occurs `min_count` times, and then with probability `share`.

    >>> sorted(dopgpu.list_fragments(["(S (A a) b)"]))
    ['(A a)', '(S (A a) b)', '(S (A) b)']
    """
    checked_beta = _checked_beta(estimator, beta)
    if not (isinstance(share, Real) and 0 < share <= 1):
        raise DopError(f"share must be above 0 and at most 1, not {share!r}")
    check_whole("seed", seed, 0)
    check_whole("min_count", min_count, 1)
    check_whole("keep_depth", keep_depth, 0)
    check_whole("max_fragments", max_fragments, 1)
    with without_collection():
        listed, start = checked_trees(trees)
        subtrees = _cut(checked_subtrees(listed, Binarization(None)), estimator, max_depth)
        if min_count == 1:
            listing.check_size(subtrees, max_fragments)
        # So that a seed picks the same fragments whatever `min_count` is, rare ones get their draw too, if they fit.
        least = 1 if share < 1 and listing.fits(subtrees, max_fragments) else min_count
        states = ESTIMATORS[estimator].weigh(subtrees, checked_beta)
        counts = subtrees.count if subtrees.frequency is None else subtrees.frequency
        fragments = listing.frequent_fragments(
            states, counts[:, None], min_count=least, keep_depth=keep_depth, max_fragments=max_fragments
        )
        return listing.filtered(
            fragments, start, share=share, seed=int(seed), min_count=min_count, keep_depth=keep_depth
        )
