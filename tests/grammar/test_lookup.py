"""The compiled lookup, against the lexicon's definition written out one token at a time."""

import dataclasses
import random

import numpy as np
import pytest

import dopgpu
from dopgpu import Sentence
from dopgpu.grammar.lexicon import signature
from dopgpu.grammar.tagger import features

PIECES = ["a", "B", "ing", "Σ", "İ", "ß", "ﬁ", "-", "1", ".", "é", "中", "\ud800", "s"]


def random_word(draw):
    return "".join(draw.choices(PIECES, k=draw.choice([1, 1, 2, 2, 3, 4, 9])))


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
