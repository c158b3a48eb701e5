"""Trees that come as Python values. NLTK's hold what their file held, so they are cleaned as a file's are."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator

from dopgpu.errors import DopError, warn
from dopgpu.formats.treebanks.dialects.dialect import Dialect
from dopgpu.formats.treebanks.source import Options, Report, TreeFile
from dopgpu.formats.treebanks.table import FORMATS
from dopgpu.trees.cleaning import TRACE_TAG, clean_tree, is_trace_tag
from dopgpu.trees.sentence import MAX_CHARACTERS, Sentence, as_sentences
from dopgpu.trees.tokenize import tokenize
from dopgpu.trees.tree import Tree, as_tree, is_tree

_SAMPLE = 50  # trees, by which the dialect is told, and in which traces are looked for


def cleaned_trees(values: Iterable[object], clean: bool | None = None, labels: Collection[str] = ()) -> list[Tree]:
    """Checked trees from Trees, bracket strings and NLTK's trees. One without words stays, as a root alone.

    `clean` is None to clean NLTK's trees alone. A label that is among a model's `labels` stays, also -NONE-.
    """
    trees = (value if is_tree(value) and not isinstance(value, Tree) else as_tree(value) for value in values)
    return [tree if isinstance(tree, Tree) else as_tree(tree) for tree in _cleaned(trees, clean, labels)]


def training_trees(values: Iterable[object], clean: bool | None = None) -> list[Tree]:
    """As `cleaned_trees`, less those that cleaning leaves without words."""
    listed = list(values)
    trees = cleaned_trees(listed, clean)
    kept = [tree for tree, value in zip(trees, listed, strict=True) if tree.children or not as_tree(value).children]
    if len(kept) < len(trees):
        warn(f"skipped trees that have no words: {len(trees) - len(kept):,}")
    return kept


def cleaned_sentences(
    values: Iterable[object], clean: bool | None, labels: Collection[str], raw: bool = False
) -> Iterator[Sentence]:
    """`as_sentences`, where trees are cleaned as by `cleaned_trees`, and strings are tokenized if they are `raw`."""

    def prepared(values: Iterable[object]) -> Iterator[object]:
        for value in _cleaned(values, clean, labels):
            yield tokenize(value) if raw and isinstance(value, str) and len(value) <= MAX_CHARACTERS else value

    return as_sentences(values, labels, prepared)


def _cleaned(values: Iterable[object], clean: bool | None, labels: Collection[str]) -> Iterator[object]:
    unread = iter(values)
    if clean is False or TRACE_TAG in labels:
        yield from unread
        return
    for number, value in enumerate(unread):
        if is_tree(value) and (clean or not isinstance(value, Tree)):
            yield from _cleaned_from([value, *itertools.islice(unread, _SAMPLE)], unread, number, clean, labels)
            return
        if number < _SAMPLE and isinstance(value, Tree) and any(is_trace_tag(tag or "") for tag in value.tags()):
            warn(f"tree {number + 1} has traces (-NONE-), which count as words; clean=True removes them")
            yield from _cleaned_from([value], unread, number, clean, labels)
            return
        yield value


def _cleaned_from(
    first: list[object], rest: Iterable[object], done: int, clean: bool | None, labels: Collection[str]
) -> Iterator[object]:
    report = Report()
    known = frozenset(labels)
    adapt: Callable[[Tree], Tree | None] | None = None
    for number, value in enumerate(itertools.chain(first, rest), done + 1):
        if not is_tree(value) or (isinstance(value, Tree) and not clean):
            yield value
            continue
        adapt = adapt or _adapter(first, TreeFile("the trees", Options(), report))
        try:
            tree = as_tree(value)
            adapted = tree if known.issuperset(node.label for node in tree.subtrees()) else adapt(tree)
            yield (adapted and clean_tree(adapted, known=known)) or Tree(tree.label)
        except DopError as error:
            raise DopError(f"tree {number}: {error.cause}") from None
    report.sum_up()


def _adapter(sample: list[object], file: TreeFile) -> Callable[[Tree], Tree | None]:
    start = "\n".join(str(as_tree(value)) for value in sample if is_tree(value))
    dialect = next(each for each in FORMATS.values() if isinstance(each, Dialect) and each.recognizes(start))
    if dialect.adapter is None:
        return lambda tree: tree
    file.count(f"read as {dialect.told}; if that is wrong, pass clean=False")
    return dialect.adapter(start, file)
