import math

import nltk
import pytest
from shared_data import shared

from dopgpu.errors import DopError
from dopgpu.loading import load


def test_a_grammar_as_nltk_prints_it(write):
    grammar = nltk.PCFG.fromstring("%start S\nA -> 'x[n=1]' [0.25] | 'b' [0.75]\nS -> A A [1.0]")
    assert load(write(str(grammar))).score(["(S (A x[n=1]) (A b))"]) == [pytest.approx(-1.6739764)]


@pytest.mark.parametrize(
    "text", ["S -> NP[NUM=?n]\nNP[NUM=sg] -> 'he'", "S[-INV] -> 'a'", "VP[TENSE=?t, NUM=?n] -> V[TENSE=?t, NUM=?n]"]
)
def test_a_feature_grammar_is_refused_as_such(write, text):
    with pytest.raises(DopError, match="line 1: feature grammars"):
        load(write(text))


@pytest.mark.parametrize("root", ["TOP", ""])
@pytest.mark.parametrize("header", [True, False])
def test_whatever_nltk_prints_for_a_treebank_loads(write, root, header):
    texts = [
        r"""(S (`` ``) (NP (# #) (CD 1\/2) (PRP$ it's) (| |)) ('' '') (ADVP|PRT (SYM '") (-> ->) ([ [1.0])))""",
        "(S (NP (% %) (CD 3)) ('' '))",
    ]
    trees = [nltk.Tree(root, [nltk.Tree.fromstring(text)]) for text in texts]
    for tree in trees:
        tree.chomsky_normal_form()
    rules = [rule for tree in trees for rule in tree.productions()]
    grammar = nltk.induce_pcfg(nltk.Nonterminal(root), rules)
    model = load(write(str(grammar) if header else "\n".join(map(str, grammar.productions()))))
    for tree in trees:
        (best,) = nltk.ViterbiParser(grammar).parse(tree.leaves())
        assert model.posterior([tree.leaves()]).log_partition.item() == pytest.approx(math.log(best.prob()))


@pytest.mark.parametrize(
    ("name", "words"), [("cnf", ["the", "old", "otter", "slept"]), ("quote_tag", ["``", "otters", "''", "swim"])]
)
def test_shared_printed_grammars(name, words):
    assert load(shared(f"cases/misread/nltk_printed_{name}.pcfg")).posterior([words]).log_partition.item() == 0


def test_a_printed_grammar_may_have_been_edited(write):
    lines = [
        "Grammar with 1 productions (start state = S)",
        "#S -> A [1.0]",
        "S -> A A [1.0]",
        "A -> 'a' [.5]|'b' [.5]",
    ]
    assert load(write("\n".join(lines))).score(["(S (A a) (A b))"]) == [pytest.approx(math.log(0.25))]
