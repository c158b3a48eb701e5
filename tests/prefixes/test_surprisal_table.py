"""`dopgpu surprisal`, as pandas reads it."""

import math
import random
from pathlib import Path

import numpy as np
import pandas
import pytest

import dopgpu
from dopgpu.cli import main
from dopgpu.trees.tokenize import first_tokens

HEADER = "sentence_id\ttoken_id\ttoken\tsurprisal\tsyntactic\tlexical\tentropy\tnext_entropy\tunknown\n"


@pytest.fixture(scope="module")
def model():
    return dopgpu.train(dopgpu.demo_treebank(), unknown="classes")


@pytest.fixture
def table(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("m.dop")

    def run(text, *flags, model="m.dop"):
        Path("text").write_text(text, "utf-8")
        main(["surprisal", model, "text", "-o", "out.tsv", *flags])
        return pandas.read_csv("out.tsv", sep="\t")

    return run


def test_a_row_for_each_token_and_end(table, model):
    lines = ["", "she saw the zebra .", "", 'the " saw a x"y#\\ .']
    rows = table("\n".join(lines))
    assert Path("out.tsv").read_text().startswith(HEADER + "2\t1\tshe\t")
    assert "\n\n" not in Path("out.tsv").read_text()
    assert rows.token.tolist() == [*lines[1].split(), "</s>", *lines[3].split(), "</s>"]
    assert rows.sentence_id.tolist() == [2] * 6 + [4] * 7
    assert rows.token_id.tolist() == [*range(1, 7), *range(1, 8)]
    assert rows.token[rows.unknown].tolist() == ["zebra", '"', 'x"y#\\']
    np.testing.assert_allclose(rows.surprisal, np.concatenate(model.surprisal(lines[1::2])), atol=1e-6)
    np.testing.assert_allclose(rows.syntactic + rows.lexical, rows.surprisal, atol=2e-6)
    np.testing.assert_array_equal(rows.next_entropy, rows.groupby("sentence_id").entropy.shift(-1))


def test_an_empty_input_gets_the_header(table):
    table("")
    assert Path("out.tsv").read_text() == HEADER


def test_spelling_is_part_of_the_lexical_cost(table):
    plain = table("the zebra slept .")
    spelled = table("the zebra slept .", "--spelling")
    assert (spelled.lexical > plain.lexical).tolist() == plain.unknown.tolist()
    assert spelled.syntactic.tolist() == plain.syntactic.tolist()


@pytest.mark.parametrize(("between", "flags"), [("\n", ()), (" ", ("--input-format", "paragraphs"))])
def test_words_as_written_have_the_sums_of_their_tokens(table, between, flags):
    text = between.join(["The man's dog slept.", "She saw the man."])
    tokens = table(text, "--tokenize", *flags)
    words = table(text, "--by-word", *flags)
    assert words.token.tolist() == ["The", "man's", "dog", "slept.", "</s>", "She", "saw", "the", "man.", "</s>"]
    groups = tokens.groupby([0, 1, 1, 2, 3, 3, 4, 5, 6, 7, 8, 8, 9])
    assert words.surprisal.notna().all()
    np.testing.assert_allclose(words.surprisal, groups.surprisal.sum(), atol=2e-6)
    np.testing.assert_array_equal(words.entropy, groups.entropy.first())
    np.testing.assert_array_equal(words.next_entropy, groups.next_entropy.last())
    assert words.unknown.tolist() == groups.unknown.any().tolist()


def test_tokens_are_traced_to_their_words():
    """Without its marks, each word is what its tokens spell."""
    generator = random.Random(0)
    parts = [*"\"'`“”‘’…—«»().,;:?$%-*", "''", "...", "--", "cannot", "don't", "gonna", "'tis", "U.S.", "1,5", "é", "a"]
    for _ in range(300):
        words = ["".join(generator.choices(parts, k=generator.randint(1, 3))) for _ in range(5)]
        tokens = dopgpu.tokenize(" ".join(words))
        starts = first_tokens(words, tokens)
        for word, first, last in zip(words, starts, [*starts[1:], len(tokens)], strict=True):
            assert first < last
            assert list(filter(str.isalnum, "".join(tokens[first:last]))) == list(filter(str.isalnum, word))


def test_trouble_is_named_by_its_line_and_leaves_the_rows(table, capsys):
    Path("g.pcfg").write_text("S -> 'a' 'b' [1.0]")
    rows = table("a q, b\n" + "a " * 501 + "\n" + "a" * 1_000_001 + "\na b", "--by-word", model="g.pcfg")
    np.testing.assert_array_equal(rows.surprisal, [0, math.inf, *[math.nan] * (2 + 502 + 1), 0, 0, 0])
    message = capsys.readouterr().err
    assert "text, line 1: the grammar cannot take word 2, q, which is unknown" in message
    assert "text, line 2: the sentence has over 500 words" in message


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--by-word", "--input-format", "tagged"], "applies to raw text"), (["--prune", "1"], "prune must be")],
)
def test_wrong_flags_are_refused(table, capsys, flags, cause):
    with pytest.raises(SystemExit, match="2"):
        table("he/PRP", *flags)
    assert cause in capsys.readouterr().err


def test_the_default_model_is_refused_before_any_output(table, capsys):
    dopgpu.train(dopgpu.demo_treebank()).save("default.dop")
    with pytest.raises(SystemExit, match="2"):
        table("he slept .", model="default.dop")
    assert "--unknown classes" in capsys.readouterr().err
    assert not Path("out.tsv").exists()
