"""Which lexical rules a token may stand under, and how well it matches each of their states.

A token matches a state in three ways, which add up: it is the state's word; it has the same signature; or it is any
word at all. The last two give a word tags that it was not seen with, and let fragments that hold a rare word match a
similar one. They count the token as a fraction of one more occurrence, shared among the rare words of the tag.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse, repeat
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from dopgpu.errors import warn
from dopgpu.grammar.spelling import Casings, doubtful_words, respelled, stray_marks, with_opening_quotes
from dopgpu.grammar.tagger import Tagger
from dopgpu.grammar.word_classes import ANY_CLASS, class_of
from dopgpu.grammar.word_features import Vocabulary, features, signature, terms
from dopgpu.imports import Late
from dopgpu.runtime.arrays import Bools, Floats, Ints
from dopgpu.runtime.caching import LeanPickle
from dopgpu.trees.sentence import Sentence, text_of

if TYPE_CHECKING:
    from dopgpu.grammar import lookup
else:  # it brings numba, which training does not need
    lookup = Late("dopgpu.grammar.lookup")

# Smooth every word; smooth only those outside the grammar; read those as their classes; or do nothing.
UnknownWords = Literal["signatures", "unseen", "classes", "none"]
TrainedUnknownWords = Literal["signatures", "classes", "none"]  # those that `train` offers

MATCHES = 3  # word, signature, any

_COMMON_WORDS = 10_000  # the most frequent, which a model looks up once for all, in some 40 ms
_MANY_TOKENS = 4_000  # without tags in one batch, as a GPU has them; with fewer, that would not pay


class Leaves(NamedTuple):
    """The F lexical rules that are open to the tokens of some sentences, sorted by sentence, position and rule."""

    places: Ints  # [3, F] sentence, position, rule
    keys: Ints  # [F, MATCHES] what to match
    counts: Floats  # [F] how often the token counts as seen under the rule
    weights: Floats  # [F, MATCHES] of each match

    @property
    def sentence(self) -> Ints:
        return self.places[0]

    @property
    def position(self) -> Ints:
        return self.places[1]


@dataclass(frozen=True, eq=False)
class Lexicon(LeanPickle):
    """P pairs of a word and a lexical rule, sorted by word; T tags, which are the lexical rules that trees show."""

    words: tuple[str, ...]
    tags: tuple[str, ...]  # [T]
    unknown: UnknownWords
    tagger: Tagger
    tag_rule: Ints  # [T]
    pair_word: Ints  # [P]
    pair_rule: Ints  # [P]
    pair_count: Floats  # [P]
    word_signature: Ints  # [words]
    signatures: tuple[str, ...]
    respells: bool = False  # whether marks and headlines are read as the treebank writes them; not in format 1

    @staticmethod
    def learn(
        words: Sequence[str],
        word: Ints,
        rule: Ints,
        count: Floats,
        initial_count: Floats,
        rule_symbols: Sequence[str],
        unknown: UnknownWords,
    ) -> Lexicon:
        """From the word, the rule and the counts of each lexical state."""
        (pair_word, pair_rule), pair = np.unique(np.stack([word, rule]), axis=1, return_inverse=True)
        pair_count = np.bincount(pair.ravel(), count).astype(np.float64)
        is_initial = np.bincount(pair.ravel(), initial_count) > 0
        tag_rule = np.array([r for r in np.unique(rule).tolist() if not rule_symbols[r].startswith(" ")], np.int64)
        signatures: dict[str, int] = {}
        word_signature = np.array([signatures.setdefault(signature(w), len(signatures)) for w in words], np.int64)
        tags = tuple(rule_symbols[r].partition(" ")[0] for r in tag_rule)
        plain = Lexicon(
            words=tuple(words),
            tags=tags,
            unknown=unknown,
            tagger=Tagger.fit([], [], len(tags)),
            tag_rule=tag_rule,
            pair_word=np.ascontiguousarray(pair_word),
            pair_rule=np.ascontiguousarray(pair_rule),
            pair_count=pair_count,
            word_signature=word_signature,
            signatures=tuple(signatures),
            respells=True,
        )
        return replace(plain, tagger=plain.fit_tagger(is_initial)) if plain.smooths and tags else plain

    def with_rules(self, rules: Ints) -> Lexicon:
        """For a grammar that has the same lexical rules in the same order, but with these numbers."""
        own, pair_rank = np.unique(self.pair_rule, return_inverse=True)
        return replace(self, pair_rule=rules[pair_rank], tag_rule=rules[own.searchsorted(self.tag_rule)])

    @property
    def smooths(self) -> bool:
        return self.unknown in ("signatures", "unseen")

    def fit_tagger(self, initial: Bools) -> Tagger:
        tagged = self._pair_tag >= 0
        rare = np.flatnonzero(tagged & (self.pair_count <= max(1.5, self.pair_count[tagged].min())))
        starts, known_tags = (array.tolist() for array in self._profiles)
        profile = {word: known_tags[starts[number] : starts[number + 1]] for number, word in enumerate(self.words)}
        vocabulary = Vocabulary(terms(len(self.tags)), defaultdict(list, profile))
        examples = []
        tags = self._pair_tag[rare].tolist()
        for pair, tag in zip(rare.tolist(), tags, strict=True):
            word = self.words[self.pair_word[pair]]
            others = [other for other in profile[word] if other != tag]
            examples.append(features(vocabulary, word, bool(initial[pair]), others))
        return Tagger.fit(examples, tags, len(self.tags))

    @cached_property
    def _pair_tag(self) -> Ints:
        tag_of_rule = np.full(self.pair_rule.max(initial=0) + 1, -1)
        tag_of_rule[self.tag_rule] = np.arange(len(self.tags))
        return tag_of_rule[self.pair_rule]

    @staticmethod
    def _share(count: Floats) -> Floats:
        """How far each occurrence of a word stands for other words: every word type counts once at most."""
        return 1 / np.maximum(count, 1)

    @cached_property
    def _profiles(self) -> tuple[Ints, Ints]:
        """[words + 2] where each word's tags start, and those tags, most frequent first."""
        order = np.lexsort((-self.pair_count, self.pair_word))
        order = order[self._pair_tag[order] >= 0]
        return np.searchsorted(self.pair_word[order], np.arange(len(self.words) + 2)), self._pair_tag[order]

    @cached_property
    def _label_index(self) -> dict[str | None, int]:
        return {None: -1} | {tag: number for number, tag in enumerate(self.tags)}

    @cached_property
    def _tables(self) -> lookup.Tables:
        tagged = self._pair_tag >= 0
        mass = np.zeros((len(self.signatures) + 1, len(self.tags)))
        where = (self.word_signature[self.pair_word[tagged]], self._pair_tag[tagged])
        np.add.at(mass, where, (self.pair_count * self._share(self.pair_count))[tagged])
        word_profile, profile = self._profiles

        def usable(array: np.ndarray) -> np.ndarray:
            """One that is read-only or strided would have the kernel compiled again."""
            return np.require(array, requirements=("C", "A", "W"))

        return lookup.Tables(
            characters=lookup.CHARACTERS,
            terms=lookup.keys_of(terms(len(self.tags))),
            words=lookup.index_of(self.words),
            signatures=lookup.index_of(self.signatures),
            features=lookup.index_of(self.tagger.names),
            weights=usable(self.tagger.weights),
            word_pairs=np.searchsorted(self.pair_word, np.arange(len(self.words) + 2)),
            pair_rule=usable(self.pair_rule),
            pair_tag=self._pair_tag,
            pair_count=usable(self.pair_count),
            word_profile=word_profile,
            profile=profile,
            tag_rule=usable(self.tag_rule),
            tag_label=np.array([self._label_index[tag] for tag in self.tags], np.int64),
            signature_mass=mass,
            tag_mass=mass.sum(0),
            smooths_known=self.unknown == "signatures",
            smooths_unknown=self.smooths,
        )

    @cached_property
    def _tables_with_common_words(self) -> lookup.Tables:
        by_count = np.argsort(-np.bincount(self.pair_word, self.pair_count), kind="stable")
        return lookup.with_common_words(self._tables, self.words, by_count[:_COMMON_WORDS])

    def find_pairs(self, word: Ints, rule: Ints) -> Ints:
        """Where each of these pairs is among the P."""
        width = self.pair_rule.max(initial=0) + 1
        return np.searchsorted(self.pair_word * width + self.pair_rule, word * width + rule)

    def state_matches(self, word: Ints, rule: Ints) -> tuple[Ints, Floats]:
        """The keys and the shares, each [MATCHES, states], of lexical states with these words and rules."""
        share = self._share(self.pair_count[self.find_pairs(word, rule)])
        keys = np.stack([word, self.word_signature[word], np.zeros_like(word)])
        return keys, np.stack([np.ones_like(share), share, share])

    @cached_property
    def _word_counts(self) -> dict[str, float]:
        counts = np.bincount(self.pair_word, self.pair_count, len(self.words))
        return dict(zip(self.words, counts.tolist(), strict=True))

    @cached_property
    def _casings(self) -> Casings:
        return Casings(self._word_counts)

    @cached_property
    def _usual_words(self) -> set[str]:
        """With classes a known word is always itself, or the probabilities of all sentences would not sum to 1."""
        return set(self.words) - (stray_marks(self._word_counts) if self.smooths else set())

    @cached_property
    def _doubtful_words(self) -> np.ndarray:
        return lookup.index_of(sorted(doubtful_words(self._usual_words)))

    def spelled(self, sentence: Sentence) -> Sentence:
        """The sentence with its marks in the model's own spelling, and unknown words as classes if it has any."""
        if self.unknown == "none" or not self.respells:
            return sentence
        words = sentence.words
        known = self._usual_words
        if self.smooths and "`" in known and "'" in words:
            words = with_opening_quotes(words)
        words = respelled(words, known)
        if ANY_CLASS in known:
            words = tuple(word if word in known else class_of(word, known) for word in words)
        return sentence if words == sentence.words else Sentence(words, sentence.tags)

    def read(self, sentences: Sequence[Sentence], any_tag: bool = False) -> tuple[list[str], Leaves]:
        """The `spelled` sentences' texts and leaves. With `any_tag`, no tag is too unlikely for a smoothed word."""
        listed = list(sentences)
        texts = list(map(text_of, sentences))
        headlines = {}
        has_classes = ANY_CLASS in self._usual_words
        casings = self._casings if self.smooths and self.respells else None
        for number in range(len(texts)) if has_classes else lookup.unusual_lines(self._doubtful_words, texts):
            listed[number] = sentence = self.spelled(listed[number])
            texts[number] = text_of(sentence)
            if casings and casings.is_headline(sentence.words):
                headlines[number] = sentence
                listed[number] = Sentence(())
        if not headlines:
            return texts, self._read(listed, any_tag)
        recased = self._read_recased(headlines, any_tag)
        owner = recased.sentence
        leaves = self._read(listed, any_tag, np.bincount(owner, minlength=len(listed)))
        rank_in_sentence = np.arange(len(owner)) - owner.searchsorted(owner)
        gaps = leaves.sentence.searchsorted(owner) + rank_in_sentence
        leaves.places[:, gaps] = recased.places
        leaves.keys[gaps] = recased.keys
        leaves.counts[gaps] = recased.counts
        leaves.weights[gaps] = recased.weights
        return texts, leaves

    def missing(self, sentence: Sentence) -> tuple[str, ...]:
        """The words that no rule gives, each once; `word/TAG` if only its given tag is the obstacle."""
        tagged = self._covered(sentence)
        bare = self._covered(Sentence(sentence.words))
        lacking = [(place, word) for place, word in enumerate(sentence.words) if place not in tagged]
        tags = sentence.tags or ()
        return tuple(dict.fromkeys(f"{word}/{tags[place]}" if place in bare else word for place, word in lacking))

    def _covered(self, sentence: Sentence) -> set[int]:
        """The positions that some rule is open to."""
        _, leaves = self.read([sentence])
        return set(leaves.position.tolist())

    def _read_recased(self, headlines: dict[int, Sentence], any_tag: bool) -> Leaves:
        """Each word stands under each rule in the casing that has the highest count there."""
        casings = {word: self._casings.of(word) for word in {word for s in headlines.values() for word in s.words}}
        owners = []
        respellings = []
        factors = []
        for number, sentence in headlines.items():
            for casing in zip(*map(casings.__getitem__, sentence.words), strict=True):
                owners.append(number)
                respellings.append(Sentence(tuple(word for word, _ in casing), sentence.tags))
                factors += [factor for _, factor in casing]
        (respelling, position, rule), keys, counts, weights = self._read(respellings, any_tag)
        first_token = np.cumsum([0, *map(len, respellings)])
        factor = np.array(factors)[first_token[respelling] + position]
        places = np.stack([np.array(owners)[respelling], position, rule])
        counts = counts * factor
        order = np.lexsort((-counts, *places[::-1]))
        best = order[np.diff(places[:, order], prepend=-1).any(0)]
        return Leaves(places.take(best, 1), keys[best], counts[best], weights[best] * factor[best, None])

    def _read(self, sentences: Sequence[Sentence], any_tag: bool, gaps: Ints | None = None) -> Leaves:
        """`gaps` [B] are the leaves that are left for the caller to fill."""
        lengths = [len(sentence.words) for sentence in sentences]
        gaps = np.zeros(len(sentences), np.int64) if gaps is None else gaps
        labels = np.full(sum(lengths), -1)
        if any(sentence.tags for sentence in sentences):
            tags = [tag for sentence in sentences for tag in sentence.tags or (None,) * len(sentence.words)]
            for tag in filterfalse(self._label_index.__contains__, dict.fromkeys(tags)):
                warn(f"the model has no tag {tag}; its words are parsed as if untagged")
            labels[:] = list(map(self._label_index.get, tags, repeat(-1)))
        texts = filter(None, map(text_of, sentences))
        tables = self._tables_with_common_words if (labels < 0).sum() >= _MANY_TOKENS else self._tables
        return Leaves(*lookup.read_leaves(tables, texts, labels, np.array(lengths, np.int64), gaps, any_tag))
