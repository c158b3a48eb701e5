"""From the way a text writes its marks and capitals to the way a model's treebank does."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from functools import cached_property
from itertools import pairwise

Words = tuple[str, ...]

# Marks that can stand for each other, and then those that will do if a model has none of them; each best first.
_OPENING = "`` “ „ « ‟"
_CLOSING = "'' ” »"
_KINDS = (
    (_OPENING, "\" ` ‘ '"),
    (_CLOSING, "\" ' ’"),
    ("` ‘ ‚ ‹", f"' {_OPENING} \""),
    ("' ’ ›", f'{_CLOSING} "'),
    ("-LCB- {", "( [ -LSB-"),
    ("-RCB- }", ") ] -RSB-"),
    ("-LSB- [", "( { -LCB-"),
    ("-RSB- ]", ") } -RCB-"),
    ("(", "[ -LSB- { -LCB-"),
    (")", "] -RSB- } -RCB-"),
    ("-- — – ― ---", "-"),
    ("- ‐ ‑ ‒ −", "– -- —"),
    ("... …", ""),
)
_SPELLINGS = {mark: f"{alike} {others}".split() for alike, others in _KINDS for mark in alike.split()}

_STRAY_SHARE = 0.02  # of the count of a mark's usual spelling, below which another one is a slip of the treebank
SHORT_WORD = 4  # letters, up to which a title may leave a word in lower case
WORDS_PER_LAPSE = 8  # titles keep some long prepositions in lower case too: one in so many words
_TITLE_ODDS = 30.0  # by which a line's capitals must favour a title
_NEW_CASING = 0.1  # the weight of a casing that the model lacks, if it has another
_NEW_WORD = (0.5, 0.5, 0.1)  # that of an unknown word in lower case, capitalized, and as it is written


def stray_marks(counts: Mapping[str, float]) -> set[str]:
    """The marks that a treebank nearly always spells in another way."""
    kinds = [{mark: counts.get(mark, 0) for mark in alike.split()} for alike, _ in _KINDS]
    return {mark for kind in kinds for mark, count in kind.items() if count < _STRAY_SHARE * max(kind.values())}


def respelled(words: Words, known: Container[str]) -> Words:
    """`words`, with each mark that is not `known` in a spelling that is."""
    if '"' in words and '"' not in known:
        words = _with_directed_quotes(words)
    return tuple([word if word in known else _respelled(word, known) for word in words])


def doubtful_words(known: set[str]) -> set[str]:
    """All words in ASCII that `respelled` or `with_opening_quotes` may change."""
    straightened = {word.replace("’", "'") for word in known if "’" in word}
    return {*_SPELLINGS, *straightened, '"'} - known | {"'"}


def _respelled(word: str, known: Container[str]) -> str:
    if word.isalnum() and word.isascii():
        return word
    straight = word.replace("’", "'")
    spellings = _SPELLINGS.get(word) or (straight, word.replace("'", "’"), unicodedata.normalize("NFKC", word))
    return next((spelling for spelling in spellings if spelling in known and " " not in spelling), straight)


def _with_directed_quotes(words: Words) -> Words:
    """Straight double quotes open and close in turn. Their neighbours tell whether the first of them opens."""
    places = [place for place, word in enumerate(words) if word == '"']
    votes = sum((-1) ** turn * _opens(words, place) for turn, place in enumerate(places))
    first_closes = votes + (1.5 if len(places) % 2 == 0 else 0.5) < 0
    directed = list(words)
    for turn, place in enumerate(places, first_closes):
        directed[place] = "''" if turn % 2 else "``"
    return tuple(directed)


def _opens(words: Words, place: int) -> int:
    """Above 0 if the quote at `place` looks like an opening one, and below 0 if it looks like a closing one."""
    if place in (0, len(words) - 1):
        return 4 if place == 0 else -4
    before = words[place - 1]
    after = words[place + 1]
    if before in (".", "?", "!") or after in (".", ",", ";", ":", ")"):
        return -2
    if before == "," and after.islower() and '"' not in words[:place]:  # as in `It is over , " she said`
        return -3
    if before == ",":  # the speaker is named on the shorter side, and what is said begins with a capital
        return 1 if after[0].isupper() and place < 2 * (len(words) - place) else -1
    return 1


def with_opening_quotes(words: Words) -> Words:
    """For a treebank that opens single quotes with a backtick: so does each ' that begins a pair."""
    places = [place for place, word in enumerate(words) if word == "'"]
    if len(places) < 2 or "`" in words:
        return words
    directed = list(words)
    is_open = False
    for place, following in pairwise(places):
        before = words[place - 1] if place else ""
        # After an s it may be a possessive, unless the next one cannot be.
        is_possessive = before.endswith("s") and words[following - 1].endswith("s")
        is_open = not (is_open or is_possessive or before in (".", "?", "!"))
        directed[place] = "`" if is_open else "'"
    return tuple(directed)


class Casings:
    """Tells the lines whose capitals say nothing, and the other casings that their words might have."""

    def __init__(self, counts: Mapping[str, float]) -> None:
        self._counts = counts

    @cached_property
    def _forms(self) -> dict[str, list[str]]:
        """The words that are not in lower case, by their lower case."""
        forms = defaultdict(list)
        for word in self._counts:
            if word != word.lower():
                forms[word.lower()].append(word)
        return forms

    def is_headline(self, words: Words) -> bool:
        """Whether the line is in capitals or in title case."""
        lower = list(filter(str.islower, words))
        lapses = sum(len(word) > SHORT_WORD and word.isalpha() for word in lower)
        if len(lower) > 0.6 * len(words) or lapses > len(words) // WORDS_PER_LAPSE:
            return False
        cased = [word for word in words if word[0].islower() or word[0].isupper()]
        if len(cased) < 2:
            return False
        return all(map(str.isupper, cased)) or sum(map(self._title_evidence, cased[1:])) > math.log(_TITLE_ODDS)

    def _title_evidence(self, word: str) -> float:
        """The log odds that a title, rather than ordinary text, begins this word with the case that it has."""
        folded = word.lower()
        lower = self._counts.get(folded, 0)
        other = sum(map(self._counts.__getitem__, self._forms.get(folded, ())))
        ordinary = (lower + 0.25) / (lower + other + 0.5)  # the probability of lower case
        in_title = 0.5 if len(word) <= SHORT_WORD else 0.02
        if word[0].islower():
            return math.log(min(in_title / ordinary, 1))
        return math.log(max((1 - in_title) / (1 - ordinary), 1))

    def of(self, word: str) -> Sequence[tuple[str, float]]:
        """Three casings of a word of a headline, which need not differ, each with its weight."""
        folded = word.lower()
        if word == folded:
            return [(word, 1.0)] * 3
        odd = [form for form in self._forms.get(folded, ()) if form != folded.capitalize()]  # as IBM and McGraw are
        forms = (folded, folded.capitalize(), max(odd, key=self._counts.__getitem__, default=word))
        if not any(form in self._counts for form in forms):
            return list(zip(forms, _NEW_WORD, strict=True))
        return [
            (form, 1.0 if form in self._counts else _NEW_CASING * new)
            for form, new in zip(forms, _NEW_WORD, strict=True)
        ]
