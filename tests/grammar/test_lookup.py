"""The compiled lookup, against the lexicon's definition written out one token at a time."""

import dataclasses
import random
import unicodedata
from collections import defaultdict
from itertools import groupby

import numpy as np
import pytest

import dopgpu
from dopgpu import Sentence
from dopgpu.grammar import word_features

PIECES = ["a", "B", "ing", "Σ", "İ", "ß", "ﬁ", "-", "1", ".", "é", "中", "\ud800", "s", "b"]


def shape(word):
    """The word's runs of Unicode categories: `LuLl` for Zoë, `NdPoNd` for 3.14."""
    return "".join(category for category, _ in groupby(map(unicodedata.category, word)))


def features(word, initial, own_tags, profile):
    """The names that released model files hold. They must never change."""
    folded = word.lower()
    case = f"{int(word != folded)}{int(initial and word != folded)}"
    outline = shape(word)
    found = ["any", f"case {case} {bool(own_tags)}", f"shape {outline[:8]} {case}", f"length {min(len(word), 8)}"]
    found += [f"has {outline[index : index + 2]}" for index in range(0, len(outline), 2)]
    found += [f"suffix {folded[-size:]}" for size in range(1, min(len(word), 5))]
    found += [f"suffix {folded[-size:]} {case} {bool(own_tags)}" for size in range(1, min(len(word), 4))]
    found += [f"prefix {folded[:size]}" for size in range(2, min(len(word), 4))]
    found += [f"own {tag}" for tag in own_tags]
    if own_tags:
        found.append(f"own {own_tags[0]} {case}")
    for relative in {folded, folded.capitalize()} - {word}:
        found += [f"cased {tag} {case}" for tag in profile(relative)[:2]]
    for size in range(1, min(len(word) - 2, 4)):
        found += [f"stem {tag} {folded[-size:]}" for tag in profile(folded[:-size])[:2]]
    _, hyphen, tail = folded.rpartition("-")
    if hyphen:
        found += [f"tail {tag}" for tag in profile(tail)[:1]]
    return sorted(set(found))


def signature(word):
    outline = shape(word)
    return f"{outline[:6]} {word[-2:] if len(word) > 3 and 'Lu' not in outline and 'Nd' not in outline else ''}"


def random_word(draw):
    return "".join(draw.choices(PIECES, k=draw.choice([1, 1, 2, 2, 3, 4, 9])))


def test_training_sees_the_features_that_saved_models_hold():
    draw = random.Random(0)
    profiles = {random_word(draw): draw.sample(range(12), draw.randint(1, 3)) for _ in range(2000)}

    def profile(word):
        return profiles.get(word, [])

    vocabulary = word_features.Vocabulary(word_features.terms(12), defaultdict(list, profiles))
    kinds = set()
    for word in (random_word(draw) for _ in range(3000)):
        initial = draw.random() < 0.5
        expected = features(word, initial, profile(word), profile)
        assert word_features.features(vocabulary, word, initial, profile(word)) == expected
        assert word_features.signature(word) == signature(word)
        kinds |= {name.split()[0] for name in expected}
    assert len(kinds) == 11


def expected_rows(lexicon, word, tag, initial):
    """Each open rule, with its keys, its count and its weights."""
    tag_of = {rule: number for number, rule in enumerate(lexicon.tag_rule.tolist())}
    pairs = list(zip(lexicon.pair_word.tolist(), lexicon.pair_rule.tolist(), lexicon.pair_count.tolist(), strict=True))

    def counts(text):
        return {rule: count for index, rule, count in pairs if lexicon.words[index] == text}

    def profile(text):
        return [tag_of[rule] for rule, _ in sorted(counts(text).items(), key=lambda pair: -pair[1]) if rule in tag_of]

    def mass(rule, sign=None):
        alike = [count for index, r, count in pairs if r == rule and sign in (None, lexicon.word_signature[index])]
        return sum(min(count, 1) for count in alike)

    is_new = word not in lexicon.words
    known = word.lower() if lexicon.unknown != "none" and is_new and initial else word
    seen = {rule: count for rule, count in counts(known).items() if tag is None or rule in tag_of}
    wanted = [rule for rule, number in tag_of.items() if tag in (None, lexicon.tags[number])]
    seen = {rule: count for rule, count in seen.items() if rule in wanted or rule not in tag_of}
    borrowed = {}
    if lexicon.unknown == "signatures" or (lexicon.unknown == "unseen" and (is_new or (tag and not seen))):
        found = np.isin(lexicon.tagger.names, features(word, initial, profile(word), profile))
        odds = np.exp(lexicon.tagger.weights[found].sum(0, dtype=np.float64))
        shares = odds / odds.sum() * (1 if is_new else 0.6)
        least = 0 if tag else 1e-3 * min(sum(count for rule, count in seen.items() if rule in tag_of) + 1, 100)
        borrowed = {r: max(shares[tag_of[r]], 1e-4) for r in wanted if r in seen or shares[tag_of[r]] > least}
    sign = lexicon.signatures.index(signature(word)) if signature(word) in lexicon.signatures else -1
    keys = [lexicon.words.index(known) if known in lexicon.words else -1, sign, 0]
    for rule in sorted(seen.keys() | borrowed.keys()):
        extra, alike = borrowed.get(rule, 0), mass(rule, sign)
        to_alike = extra / 2 / (alike + 1)
        yield [rule, *keys, seen.get(rule, 0) + extra, 1, to_alike, (extra - to_alike * alike) / mass(rule)]


@pytest.mark.parametrize("unknown", ["signatures", "unseen", "none"])
@pytest.mark.parametrize("seed", range(2))
def test_a_batch_is_read_as_its_tokens_are(unknown, seed):
    draw, tags = random.Random(seed), [f"T{number}" for number in range(12)]
    bank = [
        f"(S ({draw.choice(tags)} {random_word(draw)}) ({draw.choice(tags)} {random_word(draw)}))" for _ in range(90)
    ]
    bank += [f"(S {random_word(draw)} (T0 a))" for _ in range(10)]  # words without tags
    lexicon = dataclasses.replace(dopgpu.train(bank)._grammar.lexicon, unknown=unknown, respells=False)
    sentences = []
    for length in draw.choices(range(6), k=40):
        given = draw.choices([*tags, None], k=length) if draw.random() < 0.5 else None
        sentences.append(Sentence([random_word(draw) for _ in range(length)], given))
    expected = [
        [number, position, *row]
        for number, sentence in enumerate(sentences)
        for position, word in enumerate(sentence.words)
        for row in expected_rows(lexicon, word, sentence.tags and sentence.tags[position], position == 0)
    ]
    _, leaves = lexicon.read(sentences)
    assert len(expected) > 30
    found = np.column_stack([leaves.places.T, leaves.keys, leaves.counts, leaves.weights])
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=0)


def test_any_tag_opens_every_tag_but_leaves_a_given_one():
    lexicon = dopgpu.train(dopgpu.demo_treebank())._grammar.lexicon
    sentence = Sentence(["the", "the"], [None, "NN"])
    usual, wide = (lexicon.read([sentence], any_tag)[1].places for any_tag in (False, True))
    assert (usual[1] == 0).sum() < (wide[1] == 0).sum() == len(lexicon.tags)
    assert wide[2, wide[1] == 1].tolist() == usual[2, usual[1] == 1].tolist()


def test_common_words_are_read_ahead_as_they_are_one_by_one(monkeypatch):
    trees = dopgpu.demo_treebank()
    lexicon = dopgpu.train(trees)._grammar.lexicon
    sentences = [dopgpu.Sentence((*tree.leaves(), "glorped")) for tree in trees]
    _, one_by_one = lexicon.read(sentences)
    monkeypatch.setattr("dopgpu.grammar.lexicon._MANY_TOKENS", 1)
    _, ahead = lexicon.read(sentences)
    assert "_tables_with_common_words" in vars(lexicon)
    assert [column.tolist() for column in ahead] == [column.tolist() for column in one_by_one]
