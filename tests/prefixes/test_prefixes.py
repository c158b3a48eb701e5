"""Prefix probabilities against listed fragments, the two readers against each other, and what pruning promises."""

import importlib
import math
import tracemalloc
from collections import Counter
from itertools import product

import nltk
import numpy as np
import oracle
import pytest
import torch
from helpers import BACKENDS, exact_model, on_backend

import dopgpu
from dopgpu.errors import TooLongWarning
from dopgpu.model import prefix_reader_of
from dopgpu.prefixes import linear_system
from dopgpu.prefixes.measures import measured
from dopgpu.prefixes.spelling_cost import Spellings
from dopgpu.trees.sentence import as_sentence

TREES = dopgpu.demo_treebank()
SENTENCES = ["she saw the man with a telescope .", "the zebra slept .", "he saw a girl with the old beard ."]
ADVICE = "dopgpu train TREEBANK --unknown classes"


@pytest.fixture(scope="module")
def model():
    return dopgpu.train(TREES, unknown="classes")


def pcfg(text, backend="numba"):
    return on_backend(dopgpu.from_nltk(nltk.PCFG.fromstring(text)), backend)


def frontier(fragment):
    if isinstance(fragment, str) or len(fragment) == 1:
        return (fragment,)
    return tuple(leaf for child in fragment[1:] for leaf in frontier(child))


def prefix_probability(weights, words, is_whole=False):
    """The grammar's intersection with an automaton for `words` and then anything, summed by plain iteration."""
    size = len(words) + 1
    values = {word: np.diag([float(word == each) for each in words], 1) for word in "xy"}
    for matrix in values.values():
        matrix[-1, -1] = not is_whole
    rules = Counter()
    for fragment, weight in weights.items():
        rules[fragment[:1], frontier(fragment)] += float(weight)
    values |= {label: np.zeros((size, size)) for label, _ in rules}
    while True:
        sums = {label: np.zeros((size, size)) for label, _ in rules}
        for (label, leaves), weight in rules.items():
            paths = weight * values[leaves[0]]
            for leaf in leaves[1:]:
                paths = paths @ values[leaf]
            sums[label] += paths
        if all(np.allclose(new, values[label], 1e-13, 0) for label, new in sums.items()):
            return sums["S",][0, -1]
        values |= sums


def limited(weights, max_sites=math.inf, max_words=math.inf, **_):
    def is_kept(fragment):
        words = sum(isinstance(leaf, str) for leaf in frontier(fragment))
        is_rule = all(isinstance(child, str) or len(child) == 1 for child in fragment[1:])
        return is_rule or (words <= max_words and len(frontier(fragment)) - words <= max_sites)

    kept = {fragment: weight for fragment, weight in weights.items() if is_kept(fragment)}
    totals = Counter()
    for fragment, weight in kept.items():
        totals[fragment[0]] += weight
    return {fragment: weight / totals[fragment[0]] for fragment, weight in kept.items()}


@pytest.mark.filterwarnings("ignore:sentence . gets an infinite")
@pytest.mark.parametrize(
    ("seed", "settings"),
    list(
        enumerate(
            [
                *({"estimator": name} for name in ("bonnema", "bonnema", "bonnema", "pcfg", "equal-weights", "dop1")),
                {"estimator": "bonnema", "max_depth": 2},
                {"estimator": "bonnema", "max_sites": 2},
                {"estimator": "bonnema", "max_words": 1},
                {"estimator": "dop1", "max_sites": 2, "max_words": 2},
            ]
        )
    ),
)
def test_prefix_probabilities_are_those_of_listed_fragments(seed, settings):
    recursive = oracle.read("(S (A (A (B (A x))) (B y)) (B (B x)))")  # left recursion and two unary cycles
    trees = [*oracle.random_treebank(seed, size=4, cycles=True), recursive]
    weights = limited(oracle.fragment_weights(trees, settings["estimator"], settings.get("max_depth")), **settings)
    words = list(np.random.default_rng(seed).choice(["x", "y"], 3 + seed % 2).tolist())
    expected = [prefix_probability(weights, words[:end]) for end in range(1, len(words) + 1)]
    expected.append(prefix_probability(weights, words, is_whole=True))
    assert min(expected) > 0
    for backend in BACKENDS:
        (bits,) = exact_model(trees, backend, **settings).surprisal([words], prune=0)
        assert (2 ** -bits.cumsum(0)).tolist() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"markov": None},
        {"markov": 0, "direction": "left"},
        {"parent_annotation": True},
        {"heads": "collins"},
        {"estimator": "double-dop"},
        {"max_depth": 4, "max_sites": 2, "max_words": 3},
    ],
    ids=str,
)
def test_surprisals_sum_to_the_partition_and_both_readers_agree(settings):
    model = dopgpu.train(TREES, unknown="classes", **settings)
    sentences = [*SENTENCES[:2], TREES[5]]  # the last has tags
    totals = [-math.log(2) * float(bits.sum()) for bits in model.surprisal(sentences, prune=0)]
    assert totals == pytest.approx(model.posterior(sentences, prune=0).log_partition.tolist(), rel=1e-9)
    listed = list(map(as_sentence, sentences))
    for prune in (0, 0.013):
        readers = (prefix_reader_of(on_backend(model, backend), prune) for backend in BACKENDS)
        for own, other in zip(*(measured(reader, listed, entropy=True) for reader in readers), strict=True):
            np.testing.assert_allclose(own[:4], other[:4], atol=1e-9)


@pytest.mark.parametrize("prune", [0, 0.02])
def test_next_words_sum_to_one_and_give_the_surprisals(model, backend, prune):
    model = on_backend(model, backend)
    words = SENTENCES[0].split()
    lists = model.next_words([words[:end] for end in range(len(words) + 1)], prune=prune)
    (found,) = measured(prefix_reader_of(model, prune), [as_sentence(words)], entropy=True)
    for listed, word, bits, entropy in zip(lists, [*words, "</s>"], found.surprisal, found.entropy, strict=True):
        values = [p for _, p in listed]
        assert values == sorted(values, reverse=True)
        assert sum(values) == pytest.approx(1)
        assert dict(listed)[word] == pytest.approx(2**-bits)
        assert entropy == pytest.approx(-sum(p * math.log2(p) for p in values), abs=1e-9)


def test_prefixes_of_one_word_get_no_warning_and_top_cuts(model, recwarn):
    assert [len(listed) for listed in model.next_words(["the", "she"], top=2)] == [2, 2]
    assert not recwarn
    with pytest.raises(dopgpu.DopError, match="top must be"):
        model.next_words(["the"], top=0)
    with pytest.raises(dopgpu.DopError, match="list of sentences"):
        model.next_words("the")


@pytest.mark.filterwarnings("ignore:sentence . gets an infinite")
@pytest.mark.parametrize("prune", [0.003, 0.1, 0.6])
def test_no_value_depends_on_later_words(model, backend, prune):
    """Under the higher thresholds, some words find no analysis left and have the sentence read again."""
    words = SENTENCES[2].split()
    prefixes = [words[:end] for end in range(1, len(words) + 1)]
    *found, whole = on_backend(model, backend).surprisal(prefixes, prune=prune)
    assert whole.isfinite().all()
    assert not torch.allclose(whole, model.surprisal([words], prune=0)[0])
    for bits in found:
        assert torch.allclose(bits[:-1], whole[: len(bits) - 1])


def test_a_quote_is_directed_by_what_precedes_it():
    model = dopgpu.train(["(S (A a) (Q ``) (A b) (Q ''))", "(S (A a) (Q ``))", "(S (A a) (R ''))"], unknown="classes")
    straight = model.surprisal(['a "', 'a " b "'])
    assert all(map(torch.equal, straight, model.surprisal(["a ``", "a `` b ''"])))


def test_the_parts_are_those_of_the_tags_and_of_the_word(backend):
    model = pcfg("S -> A [0.5] | B [0.25] | C [0.25]\nA -> 'x' [0.5] | 'y' [0.5]\nB -> 'x' [1]\nC -> 'z' [1]", backend)
    bare, tagged = measured(prefix_reader_of(model, 0), [as_sentence("x"), as_sentence([("x", "A")])], entropy=True)
    np.testing.assert_allclose(bare[:4], [[1, 0], [math.log2(4 / 3), 0], [math.log2(3 / 2), 0], [1.5, 0]], atol=1e-12)
    np.testing.assert_allclose(tagged[:3], [[2, 0], [1, 0], [1, 0]], atol=1e-12)


def test_what_the_grammar_cannot_take_is_infinite_with_a_warning(backend):
    model = pcfg("S -> 'a' N 'b' [1]\nN -> 'n' [1]", backend)
    sentences = ["a n b", "a q b", "a b b", "a n", [("a", None), ("n", "N"), ("b", "N")], ""]
    with pytest.warns(dopgpu.DopWarning) as caught:
        found = model.surprisal(sentences)
    inf, nan = math.inf, math.nan
    expected = [[0, 0, 0, 0], [0, inf, nan, nan], [0, inf, nan, nan], [0, 0, inf], [0, 0, inf, nan], [inf]]
    np.testing.assert_equal([bits.tolist() for bits in found], expected)
    assert [str(each.message).partition("the grammar cannot ")[2] for each in caught] == [
        "take word 2, q, which is unknown",
        "take word 2, b",
        "end a sentence here",
        "take word 3, b/N",
        "end a sentence here",
    ]
    with pytest.warns(dopgpu.DopWarning, match="prefix 1 gets no next words"):
        assert model.next_words(["a a", "a n"]) == [[], [("b", 1)]]
    assert model.surprisal([]) == model.next_words([]) == []


def test_a_critical_grammar_is_consistent():
    (bits,) = pcfg("S -> S S [0.5] | 'a' [0.5]").surprisal(["a a"])
    assert (2 ** -bits.cumsum(0)).tolist() == pytest.approx([1, 1 / 2, 1 / 8])


def test_weights_need_not_sum_to_one_for_each_label(tmp_path, backend):
    (tmp_path / "g.pcfg").write_text("S -> 'a' A [2] | 'b' A [3]\nA -> A 'c' [0.5] | 'c' [0.1]\nU -> U U [9] | 'u' [9]")
    model = dopgpu.load(tmp_path / "g.pcfg", weights="probabilities")
    (bits,) = on_backend(model, backend).surprisal(["a c c"])
    assert (2**-bits).tolist() == pytest.approx([0.4, 1, 0.5, 0.5])


def test_an_exported_reduction_reads_like_its_model(model, tmp_path, monkeypatch):
    """Its states are variants of labels. With so few hubs at once, its cycles are cut in several rounds."""
    monkeypatch.setattr(linear_system, "_FIRST_HUBS", 1)
    dopgpu.export(model, tmp_path / "g.rules", "bitpar")
    for backend in BACKENDS:
        found = on_backend(dopgpu.load(tmp_path / "g.rules"), backend).surprisal(SENTENCES[:2], prune=0)
        assert torch.allclose(torch.cat(found), torch.cat(model.surprisal(SENTENCES[:2], prune=0)))


def test_another_start_and_changed_weights_are_heeded():
    model = dopgpu.train(TREES, unknown="classes")
    total = model.surprisal(["the man"], start="NP", prune=0)[0].sum() * math.log(2)
    assert total == pytest.approx(-model.posterior(["the man"], start="NP", prune=0).log_partition.item())
    model.surprisal(SENTENCES)
    model.weights["log_gamma"].sub_(0.1)
    with pytest.raises(dopgpu.DopError, match="sum to 0"):
        model.surprisal(SENTENCES)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: dopgpu.train(TREES), "signatures"),
        (lambda: dopgpu.train(TREES[:8], ensemble=True, unknown="classes"), "ensemble"),
        (lambda: pcfg("S -> S S [0.6] | 'a' [0.4]"), "sum to 0.667"),
        (lambda: pcfg("S -> A [0.5] | 'a' [0.5]\nA -> A 'a' [1]"), "sum to 0.5"),
        (lambda: dopgpu.from_nltk(nltk.CFG.fromstring("S -> S S | 'a'")), "sum to more"),
    ],
)
def test_other_models_are_refused_with_the_command_that_trains_one(make, cause):
    model = make()
    for call in (model.surprisal, model.next_words):
        with pytest.raises(dopgpu.DopError, match=f"{cause}.*{ADVICE}"):
            call([])


def test_spelling_adds_to_unknown_words_alone(model):
    sentences = ["the zebra slept .", "the zebrazebra slept ."]
    plain = model.surprisal(sentences)
    short, long = (more - less for more, less in zip(model.surprisal(sentences, spelling=True), plain, strict=True))
    assert torch.equal(*plain)
    assert short.nonzero().tolist() == long.nonzero().tolist() == [[1]]
    assert 5 < short[1] < long[1]
    with pytest.raises(dopgpu.DopError, match="--unknown classes"):
        dopgpu.train(TREES, unknown="none").surprisal([], spelling=True)


def test_the_spellings_of_a_class_sum_to_at_most_one():
    spellings = Spellings(dopgpu.train(["(S (A a) (A b) (A ab) (A ba) (A bb))"], unknown="classes")._grammar)
    words = ("".join(letters) for size in range(1, 9) for letters in product("ab", repeat=size))
    assert 0.8 < sum(2 ** -spellings.bits(word) for word in words) < 1


def test_a_long_sentence_does_not_underflow():
    (bits,) = pcfg("S -> 'a' S [0.001] | 'a' [0.999]").surprisal([["a"] * 500])
    assert bits[1:-1].tolist() == pytest.approx([math.log2(1000)] * 499)


def test_what_is_too_long_gets_nan_and_leaves_the_others(model, backend):
    small = on_backend(model, backend, memory=2**20)
    long = "she saw the man" + " with a beard" * 60
    with pytest.warns(TooLongWarning) as caught:
        *fitting, large, many, overlong = small.surprisal([*SENTENCES * 4, long, "a " * 501, "a " * 600_000], prune=0)
    assert len(caught) == 3
    assert [(len(bits), bool(bits.isnan().all())) for bits in (large, many, overlong)] == [
        (185, True),
        (502, True),
        (1, True),
    ]
    assert torch.allclose(torch.cat(fitting), torch.cat(model.surprisal(SENTENCES * 4, prune=0)))


def test_the_compiled_reader_keeps_within_memory(model):
    """The sentence fits, but the room that it would get under a larger budget does not."""
    sentences = ["she saw the man" + " with a beard" * 25 + " ."]
    model.surprisal(sentences)
    peaks = []
    for memory in (2**22, 2**30):
        tracemalloc.start()
        assert model.to(memory=memory).surprisal(sentences)[0].isfinite().all()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < 1.02 * 2**22 < peaks[1]


def test_next_words_keep_within_memory():
    model = dopgpu.train([f"(S (A a) (B b{number}))" for number in range(2000)], unknown="none").to(memory=2**20)
    model.next_words(["a"])
    tracemalloc.start()
    assert len(model.next_words(["a"] * 200, top=1)) == 200
    assert tracemalloc.get_traced_memory()[1] < 2**20
    tracemalloc.stop()


def test_the_plain_reader_keeps_within_memory(model):
    def peak(memory):
        with torch.profiler.profile(profile_memory=True) as profile:
            on_backend(model, "torch", memory=memory).surprisal(SENTENCES[1:2] * 20, prune=0)
        events = [each for each in profile.profiler.kineto_results.events() if each.name() == "[memory]"]
        return np.cumsum([each.nbytes() for each in sorted(events, key=lambda each: each.start_ns())]).max()

    assert peak(2**20) < 2**20 < peak(2**30)


def test_float32_gives_float32(model):
    (bits,) = model.to(torch.float32).surprisal(SENTENCES[:1])
    assert torch.allclose(bits, model.surprisal(SENTENCES[:1])[0].float(), atol=1e-5)


def test_a_gpu_gives_the_results_of_the_cpu_and_waits_twice_a_word(model):
    pytest.importorskip("triton")
    expected = torch.cat(model.surprisal(SENTENCES)).tolist()
    with importlib.import_module("mock_gpu").mock_gpu() as usage:
        there = model.to("cuda", backend="triton")
        assert there.next_words(["she saw"], top=1)[0][0][0] == model.next_words(["she saw"], top=1)[0][0][0]
        usage.__init__()
        found = there.surprisal(SENTENCES)
        assert usage.waits <= 2 * len(SENTENCES[2].split()) + 4
        assert {bits.device.type for bits in found} == {"cuda"}
        assert torch.cat(found).tolist() == pytest.approx(expected)


def test_the_default_is_near_exact_on_wsj(wsj_train, wsj_dev):
    model = dopgpu.train(wsj_train[:1000], unknown="classes")
    sentences = [tree.leaves() for tree in wsj_dev if len(tree.leaves()) <= 20][:12]
    exact = torch.cat(model.surprisal(sentences, prune=0))
    assert exact.sum() * math.log(2) == pytest.approx(-model.posterior(sentences, prune=0).log_partition.sum())
    assert 0 < (torch.cat(model.surprisal(sentences)) - exact).abs().mean() < 0.1
