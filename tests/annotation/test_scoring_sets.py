"""Phrases are scored as sets of words, and function tags on the nodes that are right."""

import pytest

from dopgpu import Tree, evalb, paired_bootstrap

pytestmark = pytest.mark.filterwarnings("ignore::dopgpu.DopWarning")

GOLD = "(TOP (S (VP (V 0=wake) (P 3=up)) (NP (D 1=the) (N 2=man)) (PP (I 5=at) (N 6=six))) (punct 4=,))"
LOWERED = "(TOP (S (VP (V 0=wake) (P 3=up)) (NP (D 1=the) (N 2=man)) (X 4=,) (PP (I 5=at) (N 6=six))))"
WRONG = "(TOP (S (VP (V 0=wake) (P 3=up) (N 6=six)) (NP (D 1=the) (N 2=man)) (punct 4=,) (I 5=at)))"
MOVED = "(TOP (S (VP (V wake)) (NP (D the) (N man)) (P up) (punct ,) (PP (I at) (N six))))"


def counts(score):
    return score.matched_brackets, score.gold_brackets, score.predicted_brackets


def test_a_bracket_is_a_set_of_words_without_punctuation():
    scores = evalb([GOLD, GOLD], [LOWERED, WRONG])
    assert (counts(scores), counts(scores.gaps), scores.exact_match) == ((6, 8, 7), (1, 2, 2), 50)
    assert scores.crossing_brackets == 1
    assert scores.as_dict()["gaps"]["f1"] == 50
    assert paired_bootstrap([GOLD] * 2, [WRONG] * 2, [LOWERED] * 2, resamples=10).f1_b == 100


def test_plain_parses_meet_a_moved_treebank_unless_gaps_are_asked_for(tmp_path):
    (tmp_path / "gold").write_text(GOLD)
    scores = evalb(tmp_path / "gold", [MOVED])
    assert (scores.f1, scores.gaps) == (100, None)
    assert "gaps" not in scores.as_dict()
    assert counts(evalb(tmp_path / "gold", [MOVED], discontinuous=True).gaps) == (0, 1, 0)
    assert evalb([Tree.parse(GOLD, discontinuous=True)], [MOVED], discontinuous=False).f1 == 100


def test_function_tags_count_on_nodes_that_are_right():
    gold = "(S (NP-SBJ-1 (N a)) (PP-LOC-PRD (I b) (N c)) (NP-TMP (N d) (N e)))"
    predicted = "(S (NP-SBJ (N a)) (PP-LOC-CLR (I b) (N c)) (NP-TMP (N d)) (N e))"
    assert counts(evalb([gold], [predicted], function_tags=True).functions) == (2, 3, 3)
    scores = evalb(["(S (N-SB a) (V-HD b))"], ["(S (N-OA a) (V-HD b))"], function_tags=True)
    assert (counts(scores.functions), scores.tagging_accuracy) == ((1, 2, 2), 100)
