"""Signs in trees that their file was misread, or holds annotation that no reader knows."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from dopgpu.errors import DopError, warn
from dopgpu.trees.cleaning import is_trace_tag, strip_function_tags
from dopgpu.trees.tree import ROOT_LABEL, Tree

_SAMPLE = 500  # trees, evenly spaced
_FEW = 20  # of fewer words or trees, a weak sign says nothing
_TRACE = re.compile(r"\*(?:T\d*|ICH|pro|PRO|con|exp|arb|0)?\*-\d+|\*(?:T\d*|pro|PRO|con|exp|arb|0)\*")
_REMARK = re.compile(r"\{[A-Z]+:.*\}|<\$\$\w+>")
_LAYER = re.compile(r"\{(\w+)=([^{}]*)\}")
_NUMBERED = re.compile(r".+[-=]\d+")

# The marks that join annotation to a word or a label. The weak ones are also common within plain ones.
_WORD_JOINERS = "/=|+^@#:;~\\[{<%&$§¦￨"
_WEAK_WORD_JOINERS = "-_"
_LABEL_JOINERS = "#@;~{"
_WEAK_LABEL_JOINERS = "._^|+/:[<-="


def warn_if_misread(trees: Sequence[Tree], path: str | None = None) -> None:
    if signs := list(_signs(trees[:: 1 + len(trees) // _SAMPLE])):
        cause = f"the trees may have been misread: {'; '.join(signs)}. `dopgpu convert` shows what was read"
        warn(DopError(cause, path))


def watched(trees: Iterable[Tree], path: str | None = None) -> Iterator[Tree]:
    """Pass the trees on, and then `warn_if_misread`. Only a sample is held."""
    sample: list[Tree] = []
    step = 1
    for number, tree in enumerate(trees):
        if number % step == 0:
            sample.append(tree)
        if len(sample) == _SAMPLE:
            sample = sample[::2]
            step *= 2
        yield tree
    warn_if_misread(sample, path)


def numbered_label(phrase_labels: Iterable[str]) -> str | None:
    """One of the labels, if they are like NT-3: the numbers are too many to be the indices of traces."""
    labels = [label for label in phrase_labels if label not in (ROOT_LABEL, "ROOT")]
    numbered = [label for label in labels if _NUMBERED.fullmatch(label)]
    return numbered[0] if len(numbered) > max(2, 0.75 * len(labels)) else None


def _signs(trees: Sequence[Tree]) -> Iterator[str]:
    words: list[str] = []
    tags: Counter[str] = Counter()
    phrases: Counter[str] = Counter()
    last_words = []
    for tree in trees:
        for node in tree.subtrees():
            if is_trace_tag(node.label):
                continue
            own_words = [child for child in node.children if isinstance(child, str)]
            is_tag = len(own_words) == len(node.children) == 1
            (tags if is_tag else phrases)[strip_function_tags(node.label, is_tag)] += 1
            words += own_words
        last_words += words[-1:]
    yield from _label_signs(tags, "tags", len(trees))
    yield from _label_signs(phrases, "phrase labels", len(trees))
    yield from _word_signs(words)
    numbered = {word for word in last_words if re.search(r"\d", word) and re.search(r"[^\W\d]{2}|_", word)}
    if len(numbered) >= max(_FEW, 0.8 * len(trees)):
        yield f"most end in a word of their own that looks like an ID, such as {min(numbered)[:40]!r}"


def _label_signs(labels: Counter[str], kind: str, tree_count: int) -> Iterator[str]:
    are_many = len(labels) > 1000 or len(labels) > max(200, labels.total() / 5)
    if are_many:
        rare = labels.most_common()[-1][0]
        sign = f"{tree_count:,} of them have {len(labels):,} different {kind}, such as {rare[:40]!r}"
        joined = _most_joined(list(labels), _LABEL_JOINERS + _WEAK_LABEL_JOINERS)
        yield sign + _advice("labels", _from_mark(joined[0]) if joined else r"\d+$" if rare[-1].isdigit() else None)
    elif joined := _most_joined(list(labels.elements()), _LABEL_JOINERS):
        mark, example = joined
        yield f"most {kind} have parts joined by {mark!r}, such as {example!r}" + _advice("labels", _from_mark(mark))


def _word_signs(words: list[str]) -> Iterator[str]:
    distinct = list(dict.fromkeys(words))
    for kind, pattern in (("empty categories", _TRACE), ("remarks", _REMARK)):
        if found := next(filter(pattern.fullmatch, distinct), None):
            yield f"{kind} such as {found[:40]!r} count as words (--treebank-format historical leaves them out)"
    layered = [dict(layers) for word in words if (layers := _LAYER.findall(word))]
    marks = _WORD_JOINERS + (_WEAK_WORD_JOINERS if len(distinct) >= _FEW else "")
    if 2 * len(layered) > len(words):
        names = list(dict.fromkeys(name for layers in layered for name in layers))
        # The words themselves vary more than a layer of classes, and are plainer than an analysis.
        likeliest = max(names, key=lambda name: len({each[name] for each in layered if each.get(name, "").isalpha()}))
        advice = _advice("words", rf".*\{{{likeliest}=|\}}.*", f"all but {likeliest}")
        yield f"most words are layers named {', '.join(names[:12])}{advice}"
    elif joined := _most_joined(words, marks):
        mark, example = joined
        yield f"most words have parts joined by {mark!r}, such as {example!r}" + _advice("words", _from_mark(mark))


def _most_joined(tokens: list[str], marks: str) -> tuple[str, str] | None:
    """A mark that stands within most tokens, punctuation aside, and an example. Of several, the one that is first."""
    tokens = [token for token in tokens if any(map(str.isalnum, token))]
    text = "".join(set(tokens))
    found = []
    for mark in filter(text.__contains__, marks):
        joined = [token for token in tokens if mark in token[1:-1]]
        if 2 * len(joined) > len(tokens) and len(set(joined)) > 1:
            mean_position = sum(token.index(mark, 1) for token in joined) / len(joined)
            found.append((mean_position, mark, joined[0][:40]))
    return min(found)[1:] if found else None


def _from_mark(mark: str) -> str:
    return (rf"\{mark}" if mark in ".^$+|[{\\" else mark) + ".*"


def _advice(what: str, pattern: str | None, removed: str = "the rest") -> str:
    """`what` is "words" or "labels"."""
    if pattern is None:
        return f" (--cut-{what} REGEX, or cut_{what}= in Python, cuts annotation off)"
    return f" (--cut-{what} {shlex.quote(pattern)}, or cut_{what}= in Python, cuts off {removed})"
