"""Every token's offsets cut its own text out of the input, and sentences end where they do."""

import random

import pytest

import dopgpu

SPELLINGS = {"``": {'"', "“", "``", "''"}, "''": {'"', "”", "''"}, "`": {"‘"}, "...": {"…", "..."}, "--": {"—", "--"}}
PIECES = """She said “no” "Why?" don't cannot can’t ‘so’ (p. 12)
    well… well... a—b a--b $3.50, e\u0301 Dr. it. ? ! 猫 {x} dogs'"""


def check(text, sentences):
    """The pieces are in order, leave only spaces between them, and are the words as they were written."""
    end = 0
    for sentence in sentences:
        for word, (start, stop) in zip(sentence.words, sentence.offsets, strict=True):
            assert end <= start < stop
            assert not text[end:start].strip()
            piece = text[start:stop]
            assert piece in SPELLINGS.get(word, ()) or piece.replace("’", "'").replace("e\u0301", "é") == word
            end = stop
    assert not text[end:].strip()


def random_text(seed, size):
    generator = random.Random(seed)
    spaces = generator.choices([" ", "  ", "\t", "\xa0", "\n", "\n\n", " \n \n"], [20, 2, 1, 1, 3, 1, 1], k=size)
    return "".join(space + generator.choice(PIECES.split()) for space in spaces)


@pytest.mark.filterwarnings("ignore::dopgpu.DopWarning")
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_offsets_cut_out_each_token(newline, tmp_path):
    long_paragraph = "She left (p. 3)\nearly.  “Why?” he\nasked. " * 600
    for text in [*(random_text(seed, 60) for seed in range(15)), long_paragraph]:
        sentences = dopgpu.split_text(text)
        check(text, sentences)
        (tmp_path / "a").write_text(text, "utf-8", newline=newline)
        from_file = list(dopgpu.read_sentences(tmp_path / "a", input_format="paragraphs"))
        assert [each.offsets for each in from_file] == [each.offsets for each in sentences]
        check(text, dopgpu.read_sentences(tmp_path / "a", tokenize=True))


def test_parses_have_the_offsets():
    model = dopgpu.train(dopgpu.demo_treebank())
    text = " he  slept."
    (result,) = model.results([text], tokenize=True)
    assert result.offsets == model.posterior(dopgpu.split_text(text)).decode()[0].offsets == ((1, 3), (5, 10), (10, 11))
    assert next(model.results(["he slept ."])).offsets is None


@pytest.mark.parametrize(
    "sentences",
    [
        ['"Why?" she asked.', "He left."],
        ["“Stop!” Ann shouted.", "“Why?”", "Bob left."],
        ['"Why?"', "She asked him twice."],
        ["It is known (p. 12) to all.", "See p. 13 too."],
        ["It rained (really! all day) in May.", "We left."],
        ["(He left.", "She stayed.)", "It was late."],
        ["Step 1) is done.", "It is sad :( but true.", "We go on."],
        ["why?", "she left."],
    ],
)
def test_where_sentences_end(sentences):
    text = " ".join(sentences)
    assert [text[each.offsets[0][0] : each.offsets[-1][1]] for each in dopgpu.split_text(text)] == sentences
