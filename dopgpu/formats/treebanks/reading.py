"""Reading treebanks as they are published."""

from collections.abc import Iterable, Iterator
from typing import Any

from dopgpu.arguments import public
from dopgpu.errors import DopError
from dopgpu.formats.textfile import Source, expand_paths, read_lines, source_name
from dopgpu.formats.treebanks.source import Located, Options, Pattern, Report, TreeFile
from dopgpu.formats.treebanks.suspicions import watched
from dopgpu.formats.treebanks.table import read_file
from dopgpu.runtime.garbage import without_collection
from dopgpu.trees.functions import drop_indices
from dopgpu.trees.tree import Tree


@public
def read_treebank(
    *sources: Source | Iterable[Source],
    encoding: str | None = None,
    keep_function_tags: bool = False,
    skip_broken: bool = False,
    lemmas: bool | None = None,
    clean: bool = True,
    treebank_format: str | None = None,
    join_words: bool | None = None,
    cut_words: Pattern | None = None,
    cut_labels: Pattern | None = None,
    discontinuous: bool = False,
    function_tags: bool = False,
) -> list[Tree]:
    """Read the trees of files, folders, glob patterns or lists of them; "-" is standard input.

    Args:
        encoding: needed for text that is not Unicode or Latin-1.
        keep_function_tags: leave labels such as NP-SBJ as they are.
        skip_broken: warn about a broken tree and go on, instead of raising DopError.
        lemmas: whether the second token of a leaf such as (NN dogs dog) is a lemma. None decides for each file.
        clean: remove traces and function tags. False gives the trees as written.
        treebank_format: the format or dialect, such as "penn", "historical" or "export". None decides for each file.
        join_words: whether a leaf such as (N học sinh) is one word, học_sinh. None decides for each file.
        cut_words, cut_labels: a regular expression, whose matches are removed from each word, or from each label.
            "#.*" makes Otters of Otters#otter_n.
        discontinuous: keep phrases with gaps, instead of moving nodes until no branches cross.
        function_tags: keep function tags without their indices, so that NP-SBJ-1 is NP-SBJ.

    >>> _ = Path("tiny.mrg").write_text("( (NP-SBJ (NNS dogs)) )")
    >>> print(*dopgpu.read_treebank("tiny.mrg"))
    (TOP (NP (NNS dogs)))
    """
    options = {name: value for name, value in locals().items() if name != "sources"}
    with without_collection():
        return list(iter_treebank(*sources, **options))


def iter_treebank(*sources: Source | Iterable[Source], **options: Any) -> Iterator[Tree]:
    """Yield the trees of `read_treebank`, with the same keywords, one by one and in constant memory."""
    report = Report()
    empty = []
    found = False
    for file, entries in tree_files(sources, Options(**options), report):
        count = 0
        for entry in entries:
            if entry.tree.children or not file.options.clean:
                count += 1
                yield entry.tree
            else:
                file.warn("skipped trees that have no words", "skipped a tree that has no words", entry.line)
        found = found or count > 0
        if not count:
            empty.append(file)
    if not found and (unread := report.unread_parts()):
        raise unread[0]
    if not found:
        raise DopError("the file holds no trees" + (", nor do the others" if len(empty) > 1 else ""), empty[0].name, 1)
    for file in empty:
        file.warn("files without trees", "the file holds no trees")
    report.sum_up()


def every_tree(source: Source, **options: Any) -> Iterator[Tree]:
    """As `iter_treebank`, but a tree without words keeps its place, as a root alone. Suspect trees get a warning."""
    report = Report()
    files = tree_files([source], Options(**options), report)
    yield from watched((entry.tree for _, entries in files for entry in entries), source_name(source))
    report.sum_up()


def tree_files(
    sources: Iterable[Source | Iterable[Source]], options: Options, report: Report
) -> Iterator[tuple[TreeFile, Iterator[Located]]]:
    """Each file that the sources name, with its trees."""
    for path in [path for source in sources or [[]] for path in expand_paths(source)]:
        file = TreeFile(source_name(path), options, report)
        entries = read_file(read_lines(path, options.encoding, file.guessed_encoding), file)
        yield file, map(_without_indices, entries) if options.function_tags else entries


def _without_indices(entry: Located) -> Located:
    drop_indices(entry.tree)
    return entry
