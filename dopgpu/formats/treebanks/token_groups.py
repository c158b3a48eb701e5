"""Several tokens under one label: a word and its lemma, a word with spaces, or a phrase of bare words.

Examples are (NN dogs dog), (N học sinh) and (NP PN PN).
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from dopgpu.formats.treebanks.source import JOINED_WORDS, Located, TreeFile
from dopgpu.trees.cleaning import is_trace_tag
from dopgpu.trees.tree import Tree

_TREES_TO_DECIDE = 200
_MISSING_LEMMAS = ("_", "-", "--", "<unknown>")
_PHRASE_LABEL = re.compile(r"(?!NNP)(?:[A-Z]+P|[a-z]+p|S|SBAR|X|NT)(?![A-Za-z])")


@dataclass
class _Evidence:
    """The nodes that hold words, by their shape."""

    groups: list[tuple[str, list[str]]] = field(default_factory=list)  # a label over several tokens and nothing else
    single_words: int = 0
    mixed: int = 0  # words beside subtrees
    phrase_labels: set[str] = field(default_factory=set)  # those over subtrees

    def add(self, tree: Tree) -> None:
        for node in tree.subtrees():
            words = _tokens(node)
            if len(words) < len(node.children):
                self.phrase_labels.add(node.label)
            # Treebanks with lemmas often give none to traces and punctuation.
            if is_trace_tag(node.label) or not any(map(str.isalnum, "".join(words))):
                continue
            if len(words) < len(node.children):
                self.mixed += 1
            elif len(words) == 1:
                self.single_words += 1
            else:
                self.groups.append((node.label, words))

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return [(words[0], words[1]) for _, words in self.groups if len(words) == 2]

    @property
    def phrases(self) -> int:
        """The nodes that cannot be a word with or without its lemma."""
        return self.mixed + len(self.groups) - len(self.pairs)

    def shows_lemmas(self) -> bool:
        """Lemmas resemble their words. Equal tokens alone prove little: toy treebanks are full of (A x x)."""
        distinct = set(self.pairs)
        similar = [pair for pair in distinct if resembles(*pair)]
        varied = len(similar) >= 5 or any(word != lemma for word, lemma in similar)
        return varied and 2 * len(similar) >= len(distinct) and len(self.pairs) > 4 * self.phrases

    def has_tags_over_groups(self) -> bool:
        """Whether the groups stand where tags would, in trees whose other words have tags."""
        under_tags = sum(
            label not in self.phrase_labels and not _PHRASE_LABEL.match(label) and not _are_symbols(words)
            for label, words in self.groups
        )
        return 2 * under_tags > len(self.groups) and 20 * self.mixed < self.single_words

    def shows_spaced_words(self) -> bool:
        """Words with spaces are common, and yet not the rule, in a language that spells its syllables apart."""
        is_common = max(2, self.single_words / 20) <= len(self.groups) <= 4 * self.single_words
        return is_common and self.has_tags_over_groups()

    def is_suspicious(self) -> bool:
        """Pairs are the rule, as lemmas would be, or so rare that they may be words with a space."""
        everywhere = len(self.pairs) > 4 * (self.single_words + self.phrases)
        return everywhere or 0 < 20 * len(self.groups) < self.single_words - 20 * self.mixed

    def example(self) -> list[str]:
        """A group, if possible of two different tokens."""
        return max((words for _, words in self.groups), key=lambda words: len(set(words)) == len(words) == 2)


def _tokens(node: Tree) -> list[str]:
    return [child for child in node.children if isinstance(child, str)]


def _are_symbols(tokens: list[str]) -> bool:
    """Whether they are letters of a toy grammar, or tags that serve as words."""
    return all(token.isascii() and (len(token) == 1 or token.isupper()) for token in tokens)


def resolve_token_groups(entries: Iterator[Located], file: TreeFile) -> Iterator[Located]:
    """Drop lemmas, or join the parts of words, in the freshly read trees of one file.

    Unless the user has said which, the trees decide.
    """
    lemmas = file.options.lemmas
    join = file.options.join_words
    if lemmas is None and not join:
        evidence = _Evidence()
        held: list[Located] = []
        for entry in entries:
            if held or entry.may_have_bare_words:
                evidence.add(entry.tree)
            if not evidence.groups:
                yield entry
                continue
            held.append(entry)
            if len(held) == _TREES_TO_DECIDE:
                break
        if held:
            lemmas, join = _decide(evidence, file, held[0].line)
        entries = itertools.chain(held, entries)
    for entry in entries:
        for node in entry.tree.subtrees() if lemmas or join else ():  # nobody else holds this tree yet
            tokens = _tokens(node)
            if len(tokens) < max(2, len(node.children)):
                continue
            if lemmas and len(tokens) == 2:
                node.children = (tokens[0],)
            elif join:
                node.children = ("_".join(tokens),)
                file.count(JOINED_WORDS)
        yield entry


def _decide(evidence: _Evidence, file: TreeFile, line: int) -> tuple[bool, bool]:
    """Whether to drop lemmas, and whether to join words. The user is told how to overrule it."""
    example = evidence.example()

    def tell(reading: str, advice: str) -> None:
        cause = f"read leaves such as '{' '.join(example)[:60]}' as {reading}; {advice}"
        file.warn(f"files with leaves read as {reading}", cause, line)

    if evidence.shows_lemmas():
        tell("a word and its lemma, which is dropped", "if they are two words, give --no-lemmas")
        return True, False
    if file.options.join_words is None:
        if evidence.shows_spaced_words():
            tell("one word", "if they are several, give --no-join-words")
            return False, True
        if evidence.is_suspicious() or evidence.has_tags_over_groups():
            advice = "if they are one, give --join-words"
            if len(example) == 2:
                tell("two words", f"{advice}; if the second is a lemma, give --lemmas")
            else:
                tell("several words", advice)
    return False, False


def resembles(word: str, lemma: str) -> bool:
    if word.isupper() and lemma.isupper():  # tags that serve as words, as in (NP NN NNS)
        return False
    stem = max(2, min(len(word), len(lemma)) // 2)
    return lemma in _MISSING_LEMMAS or word.casefold()[:stem] == lemma.casefold()[:stem]
