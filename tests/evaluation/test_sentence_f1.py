"""Sentence-level unlabelled F1, against values worked out from its definition."""

import json

import pytest
from click.testing import CliRunner

from dopgpu import DopError, DopWarning, sentence_f1
from dopgpu.cli import commands

# Without punctuation and traces, the spans are (0, 2), (2, 5) and (3, 5); one flat phrase; two words; one word.
GOLD = [
    "(S (NP (NP (DT the) (NN dog))) (, ,) (VP (VBD won) (NP (-NONE- *)) (NP ($ $) (CD 5) (CD million))) (. .))",
    "(S (A a) (B b) (C c))",
    "(S (A a) (B b) (. .))",
    "(S (A a) (. .))",
]
REST = ["(X (X (T a) (T b)) (T c))", "(X (T a) (T b))", None]
# Both have the spans (0, 2), (2, 5) and (2, 4).
BARE = "(X (X (T the) (T dog)) (X (X (T won) (T N)) (T million)))"
PUNCTUATED = "(X (X (X (T the) (T dog)) (T ,)) (X (X (X (T won) (X (T $) (T 5))) (T million)) (T .)))"


@pytest.mark.parametrize("first", [BARE, PUNCTUATED])
def test_the_conventions(first):
    scores = sentence_f1(GOLD, [first, *REST])
    assert scores.by_sentence == (pytest.approx(200 / 3), 0, 100, None)
    assert (scores.f1, scores.sentences) == (pytest.approx((200 / 3 + 100) / 3), 3)
    assert scores.left_branching == pytest.approx((100 / 3 + 100) / 3)
    assert scores.right_branching == pytest.approx((200 / 3 + 100) / 3)
    assert sentence_f1(GOLD, GOLD).f1 == 100


def test_what_is_missing_or_misaligned():
    with pytest.warns(DopWarning, match="1 of 3 sentences have no predicted tree"):
        assert sentence_f1(GOLD, [None, *REST]).by_sentence[0] == 0
    with pytest.raises(DopError, match="sentence 1 has 3 words, but the gold tree has 8, or 5 without punctuation"):
        sentence_f1(GOLD, [REST[0], *REST])
    with pytest.raises(DopError, match="no sentence can be scored"):
        sentence_f1(GOLD[3:], GOLD[3:])


def test_the_command(tmp_path):
    (gold := tmp_path / "gold.mrg").write_text("\n".join(GOLD[:3]))
    (predicted := tmp_path / "predicted.mrg").write_text("\n".join([BARE, *REST[:2]]))

    def run(*flags):
        return CliRunner().invoke(commands, ["eval", str(gold), str(predicted), "--sentence-f1", *flags])

    assert "Predicted       =  55.56\nLeft-branching  =  44.44" in run().stdout
    assert run("--by-sentence").stdout.split()[:4] == ["1", "66.67", "2", "0.00"]
    assert json.loads(run("--json").stdout)["sentences"] == 3
    assert "does not go with" in run("--by-label").stderr
