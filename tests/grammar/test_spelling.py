"""Marks are read in the model's own spelling, and headlines in any case."""

import dataclasses
import random
from pathlib import Path

import pytest

import dopgpu
from dopgpu.grammar import lookup

SAID = "(S (N he) (V said) (Q (`` {}) (N no) ('' {})) (. .))"
ASIDE = "(S (N he) (P (-LRB- {}) (N no) (-RRB- {})) (V said) (: {}) (N it) (V {}) (. .))"
PENN = [SAID.format("``", "''"), SAID.format("`", "'"), ASIDE.format("-LCB-", "-RCB-", "--", "'s")]
CURLY = [SAID.format("“", "”"), SAID.format("‘", "’"), ASIDE.format("[", "]", "—", "’s")]
STRAIGHT = [SAID.format('"', '"'), ASIDE.format("-LRB-", "-RRB-", "-", "'s")]


@pytest.mark.parametrize(
    ("bank", "own", "others"),
    [
        (PENN, "he said `` no '' .", ['he said " no " .', "he said “ no ” .", "he said « no » ."]),
        (PENN, "he said ` no ' .", ["he said ' no ' .", "he said ‘ no ’ ."]),
        (PENN, "he -LCB- no -RCB- said -- it 's .", ["he { no } said — it ’s .", "he [ no ] said – it 's ."]),
        (CURLY, "he said “ no ” .", ['he said " no " .', "he said `` no '' ."]),
        (CURLY, "he [ no ] said — it ’s .", ["he -LCB- no -RCB- said -- it 's .", "he ( no ) said – it ’s ."]),
        (CURLY * 60 + PENN[:1], "he said “ no ” .", ["he said `` no '' ."]),
        (STRAIGHT, 'he said " no " .', ["he said “ no ” .", "he said `` no '' .", "he said ‘ no ’ ."]),
        (STRAIGHT, "he ( no ) said - it 's .", ["he { no } said — it ’s ."]),
    ],
)
def test_marks_parse_as_the_model_s_own_and_stay_in_the_output(bank, own, others):
    expected, *parses = dopgpu.train(bank).results([own, *others])
    for text, parse in zip(others, parses, strict=True):
        assert (parse.log_z, parse.log_prob) == (expected.log_z, expected.log_prob)
        assert list(parse.tree.spans()) == list(expected.tree.spans())
        assert parse.tree.leaves() == text.replace("-LRB-", "(").split()


@pytest.mark.parametrize(
    "penn",
    [
        "`` We will go on .",
        "We will go on . ''",
        "It is over , '' she said .",
        "It is over , '' she said , `` and we know it .",
        "She told them all , `` We will go on and on .",
        "the `` big '' and the `` small '' ones",
        "the dogs ' and the cats ' food",
        "he calls ` no ' and ` yes ' answers",
    ],
)
def test_straight_quotes_get_their_direction_from_their_neighbours(penn):
    straight = penn.replace("``", '"').replace("''", '"').replace("`", "'")
    spelled = dopgpu.train(PENN)._grammar.lexicon.spelled(dopgpu.Sentence(straight.split()))
    assert spelled.words == tuple(penn.split())


def test_exact_models_and_files_of_format_1_read_words_as_they_are():
    assert dopgpu.train(PENN, unknown="none").posterior(["he said “ no ” ."]).log_partition.isinf().all()
    old = dopgpu.load(Path(__file__).parents[1] / "released" / "format-1.safetensors")
    new = dopgpu.train(dopgpu.demo_treebank())
    plain = new._grammar.replace(lexicon=dataclasses.replace(new._grammar.lexicon, respells=False))
    found = [model.posterior(["SHE SAW THE MAN ."]).log_partition.item() for model in (old, new)]
    assert found[0] == pytest.approx(
        dopgpu.Model(plain, {"prune": 1e-3}).posterior(["SHE SAW THE MAN ."]).log_partition
    )
    assert found[0] < found[1] - 1


def test_headlines_parse_as_their_ordinary_form(backend):
    model = dopgpu.train(dopgpu.demo_treebank()).to(backend=backend)
    line = "the old cat saw the man with a telescope ."
    lines = [line, line.upper(), "she slept .", line.title(), "The Old Cat Saw the Man with a Telescope ."]
    parses = list(model.results(lines))
    assert [parse.tree.leaves() for parse in parses] == [text.split() for text in lines]
    assert [list(parses[index].tree.spans()) for index in (1, 3, 4)] == [list(parses[0].tree.spans())] * 3
    assert parses[2].log_z == pytest.approx(next(model.results(["she slept ."])).log_z)
    assert model.score([parse.tree for parse in parses]) == pytest.approx([parse.log_prob for parse in parses])


def test_names_make_no_headline(wsj_model):
    lines = ["He is in New York City .", "Mr. Smith of Acme Corp. left .", "IBM .", "Stock Prices Fall As Rates Rise"]
    casings = wsj_model._grammar.lexicon._casings
    assert [casings.is_headline(tuple(line.split())) for line in lines] == [False, False, False, True]


@pytest.mark.parametrize("bank", [PENN, CURLY, STRAIGHT])
def test_no_line_that_needs_respelling_or_is_a_headline_passes_as_ordinary(bank):
    lexicon, draw = dopgpu.train(bank)._grammar.lexicon, random.Random(0)
    words = ["words", "lower", "said", "No", "SAID", "Never", "He", "12345", ".", "'s", "’s", "'", '"', "[", "éclat"]
    sentences = [dopgpu.Sentence(draw.choices(words, range(15, 0, -1), k=draw.randrange(18))) for _ in range(3000)]
    unusual = set(lookup.unusual_lines(lexicon._doubtful_words, [" ".join(each.words) for each in sentences]))
    respelled = {number for number, each in enumerate(sentences) if lexicon.spelled(each) != each}
    headlines = {number for number, each in enumerate(sentences) if lexicon._casings.is_headline(each.words)}
    assert respelled | headlines <= unusual
    assert min(len(respelled), len(headlines), len(sentences) - len(unusual)) > 50
