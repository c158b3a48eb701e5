"""Trees that come as Python values. NLTK's hold what their file held, so they are cleaned as a file's are."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial

from dopgpu.errors import DopError, warn
from dopgpu.formats.treebanks.crossing import without_crossing
from dopgpu.formats.treebanks.dialects.dialect import Dialect
from dopgpu.formats.treebanks.source import Options, Report, TreeFile
from dopgpu.formats.treebanks.table import FORMATS
from dopgpu.trees.cleaning import TRACE_TAG, clean_tree, is_trace_tag
from dopgpu.trees.sentence import MAX_CHARACTERS, Sentence, as_sentences, tokenized_sentence
from dopgpu.trees.tree import Tree, as_tree, is_tree

_SAMPLE = 50  # trees, by which the dialect is told, and in which traces are looked for
_AS_USUAL = Options()


def cleaned_trees(
    values: Iterable[object], clean: bool | None = None, labels: Collection[str] = (), options: Options = _AS_USUAL
) -> list[Tree]:
    """Checked trees from Trees, bracket strings and NLTK's trees. One without words stays, as a root alone.

    `clean` is None to clean NLTK's trees alone. A label that is among a model's `labels` stays, also -NONE-.
    `options` say whether gaps and function tags are kept.
    """
    checked = partial(as_tree, discontinuous=options.discontinuous)
    trees = (value if is_tree(value) and not isinstance(value, Tree) else checked(value) for value in values)
    return [tree if isinstance(tree, Tree) else checked(tree) for tree in _cleaned(trees, clean, labels, options)]


def training_trees(values: Iterable[object], clean: bool | None = None, options: Options = _AS_USUAL) -> list[Tree]:
    """As `cleaned_trees`, less those that cleaning leaves without words. Gaps that are not kept are resolved."""
    listed = list(values)
    trees = cleaned_trees(listed, clean, options=options)
    kept = [tree for tree, value in zip(trees, listed, strict=True) if tree.children or not as_tree(value).children]
    if len(kept) < len(trees):
        warn(f"skipped trees that have no words: {len(trees) - len(kept):,}")
    if not options.discontinuous and (crossing := sum(tree.has_positions for tree in kept)):
        warn(f"resolved the crossing branches of {crossing:,} trees; discontinuous=True keeps them")
        return list(map(without_crossing, kept))
    return kept


def cleaned_sentences(
    values: Iterable[object], clean: bool | None, labels: Collection[str], raw: bool = False
) -> Iterator[Sentence]:
    """`as_sentences`, where trees are cleaned as by `cleaned_trees`, and strings are tokenized if they are `raw`."""

    def prepared(values: Iterable[object]) -> Iterator[object]:
        for value in _cleaned(values, clean, labels, _AS_USUAL):
            yield (
                tokenized_sentence(value) if raw and isinstance(value, str) and len(value) <= MAX_CHARACTERS else value
            )

    return as_sentences(values, labels, prepared)


def _cleaned(
    values: Iterable[object], clean: bool | None, labels: Collection[str], options: Options
) -> Iterator[object]:
    unread = iter(values)
    if clean is False or TRACE_TAG in labels:
        yield from unread
        return
    for number, value in enumerate(unread):
        if is_tree(value) and (clean or not isinstance(value, Tree)):
            yield from _cleaned_from(
                [value, *itertools.islice(unread, _SAMPLE)], unread, number, clean, labels, options
            )
            return
        if number < _SAMPLE and isinstance(value, Tree) and any(is_trace_tag(tag or "") for tag in value.tags()):
            warn(f"tree {number + 1} has traces (-NONE-), which count as words; clean=True removes them")
            yield from _cleaned_from([value], unread, number, clean, labels, options)
            return
        yield value


def _cleaned_from(
    first: list[object],
    rest: Iterable[object],
    done: int,
    clean: bool | None,
    labels: Collection[str],
    options: Options,
) -> Iterator[object]:
    report = Report()
    known = frozenset(labels)
    adapt: Callable[[Tree], Tree | None] | None = None
    for number, value in enumerate(itertools.chain(first, rest), done + 1):
        if not is_tree(value) or (isinstance(value, Tree) and not clean):
            yield value
            continue
        adapt = adapt or _adapter(first, TreeFile("the trees", options, report))
        try:
            tree = as_tree(value)
            is_adapted = tree.has_positions or known.issuperset(node.label for node in tree.subtrees())
            adapted = tree if is_adapted else adapt(tree)
            cleaned = adapted and clean_tree(adapted, keep_function_tags=options.function_tags, known=known)
            yield cleaned or Tree(tree.label)
        except DopError as error:
            raise DopError(f"tree {number}: {error.cause}") from None
    report.sum_up()


def _adapter(sample: list[object], file: TreeFile) -> Callable[[Tree], Tree | None]:
    trees = (as_tree(value) for value in sample if is_tree(value))
    start = "\n".join(str(tree) for tree in trees if not tree.has_positions)
    dialect = next(each for each in FORMATS.values() if isinstance(each, Dialect) and each.recognizes(start))
    if dialect.adapter is None:
        return lambda tree: tree
    file.count(f"read as {dialect.told}; if that is wrong, pass clean=False")
    return dialect.adapter(start, file)
