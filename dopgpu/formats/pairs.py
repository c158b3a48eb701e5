"""Files of sentences with their words in another order."""

from dopgpu.arguments import public
from dopgpu.errors import DopError
from dopgpu.formats.textfile import Source, read_lines, source_name
from dopgpu.formats.treebanks.source import Report
from dopgpu.trees.permutations import Pair, checked_pair

BARS = "|||"


@public
def read_pairs(source: Source, *, encoding: str | None = None, skip_broken: bool = False) -> list[Pair]:
    """Lines of a sentence, `|||`, and its words in the target order. `skip_broken` warns of a bad line and goes on.

    >>> _ = Path("pairs.txt").write_text("a b ||| b a")
    >>> dopgpu.read_pairs("pairs.txt")
    [Pair(source=('a', 'b'), target=('b', 'a'))]
    """
    name = source_name(source)
    pairs = []
    report = Report()
    for number, line in enumerate(read_lines(source, encoding), 1):
        if not line.strip():
            continue
        try:
            if len(sides := line.split(BARS)) != 2:
                raise DopError(f"expected a sentence, {BARS} and the same words in the target order")
            pairs.append(checked_pair(*sides))
        except DopError as error:
            if not skip_broken:
                raise DopError(f"{error.cause} (--skip-broken skips such lines)", name, number) from None
            report.warn("lines skipped", f"{name}, line {number}: skipped: {error.cause}")
    report.sum_up()
    if not pairs:
        raise DopError("the file holds no pairs", name, 1)
    return pairs
