"""Sentences that a model cannot parse: weaker models, and the words that a grammar lacks."""

import json
import math

import pytest
import torch
from click.testing import CliRunner
from shared_data import shared

import dopgpu
from dopgpu import Constraints, DopWarning
from dopgpu.cli import commands
from dopgpu.decoding.backoff import _WEAKER
from dopgpu.decoding.objectives import OBJECTIVES

BANK = ["(S (NP (D the) (A old) (N dog)) (VP (V saw) (NP (D a) (N cat))))", "(S (NP (N cats)) (VP (V sleep)))"] * 20
FINE = "the/D old/A dog/N sleep/V"
NEW_ORDER = "the/D dog/N old/A sleep/V"
NO_CLAUSE = "old/A the/D old/A"


def tagged(*lines):
    return [[tuple(token.split("/")) for token in line.split()] for line in lines]


@pytest.fixture(scope="module")
def model():
    return dopgpu.train(BANK)


def test_each_sentence_gets_the_strongest_model_that_parses_it(model, backend):
    sentences, model = tagged(NEW_ORDER, FINE, NO_CLAUSE, "the/D old/A sleep/V"), model.to(backend=backend)
    parses, plain = list(model.results(sentences)), list(model.results(sentences, backoff=False))
    assert [parse.status for parse in plain] == ["fallback", "ok", "fallback", "fallback"]
    assert [parse.status for parse in parses] == ["ok"] * 4
    assert [parse.backoff for parse in parses] == ["markov", None, "permissive", "markov"]
    assert str(parses[0].tree) == "(S (NP (D the) (N dog) (A old)) (VP (V sleep)))"
    assert parses[1].log_prob == pytest.approx(plain[1].log_prob)
    assert [list(zip(p.tree.leaves(), p.tree.tags(), strict=True)) for p in parses] == sentences
    assert all(-math.inf < parse.log_prob <= parse.log_z + 1e-9 for parse in parses)


def test_a_lone_word_needs_a_phrase_that_can_have_one_child():
    model = dopgpu.train([f"(TOP {tree})" for tree in [*BANK, "(NP (N cats))"]])
    parses = list(model.results(tagged("old/A")))
    assert (parses[0].backoff, str(parses[0].tree)) == ("permissive", "(TOP (NP (A old)))")
    assert next(dopgpu.train(BANK).results(tagged("old/A"))).status == "fallback"


def test_tags_soften_first():
    model = dopgpu.train(BANK, unknown="classes")
    (parse,) = model.results(["the saw sleep"])
    assert (parse.backoff, str(parse.tree)) == ("tags", "(S (NP (D the) (N saw)) (VP (V sleep)))")
    assert model.posterior(["the saw sleep"]).log_partition.item() == -math.inf


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_every_objective_backs_off(model, objective):
    parses = list(model.results(tagged(NEW_ORDER, NO_CLAUSE), objective=objective))
    if objective == "max-spans":  # its trees are binary
        assert str(parses[0].tree) == "(S (NP (D the) (NP (N dog) (A old))) (V sleep))"
    else:
        assert str(parses[0].tree) == "(S (NP (D the) (N dog) (A old)) (VP (V sleep)))"
    assert (parses[1].backoff, parses[1].tree.tags()) == ("permissive", ["A", "D", "A"])


@pytest.mark.parametrize("step", ["markov", "permissive"])
def test_a_weaker_model_is_normalized_and_has_one_binarization_of_a_tree(model, step):
    grammar = model._grammar.derived(_WEAKER[step])
    totals = torch.bincount(grammar.rule_parent[grammar.state_rule], grammar.log_gamma.exp())
    assert totals.tolist() == pytest.approx([1] * len(grammar.symbols))
    weaker = dopgpu.Model(grammar, {"prune": 0})
    posterior = weaker.posterior(tagged("the/D dog/N old/A cat/N sleep/V"))
    trees = list(posterior.sample(20_000, method="naive").counts()[0])
    assert len(set(trees)) == len(trees) > 1
    assert sum(map(math.exp, weaker.score(trees))) == pytest.approx(posterior.log_partition.exp().item(), rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"direction": "left"},
        {"heads": "collins"},
        {"parent_annotation": True},
        {"estimator": "double-dop"},
        {"max_depth": 2},
    ],
)
def test_the_weaker_model_does_not_depend_on_how_the_model_was_trained(options):
    trees = dopgpu.demo_treebank()

    def scores(model):
        return dopgpu.Model(model._grammar.derived(_WEAKER["markov"]), {"prune": 0}).score(trees)

    assert scores(dopgpu.train(trees, **options)) == pytest.approx(scores(dopgpu.train(trees)))


def test_trees_that_give_no_fragments_still_give_their_rules(monkeypatch):
    monkeypatch.setattr("dopgpu.grammar.estimation.any_order._MOST_TREES", 5)
    trees = dopgpu.demo_treebank()
    model = dopgpu.train(trees)
    grammar = model._grammar.derived(_WEAKER["markov"])
    totals = torch.bincount(grammar.rule_parent[grammar.state_rule], grammar.log_gamma.exp())
    assert totals.tolist() == pytest.approx([1] * len(grammar.symbols))
    assert all(map(math.isfinite, dopgpu.Model(grammar, {"prune": 0}).score(trees)))
    assert (grammar.child >= 0).sum() < (model._grammar.child >= 0).sum() / 2


def test_constraints_span_scores_and_start_hold_after_backing_off(model):
    sentences = tagged(f"{FINE} a/D cat/N", "the/D dog/N old/A cat/N sleep/V")
    bound = Constraints(required=[("NP", 2, 4)])
    parse = list(model.results(sentences, constraints=[None, bound]))[1]
    assert parse.backoff and ("NP", 2, 4) not in next(model.results(sentences[1:])).tree.spans()
    assert ("NP", 2, 4) in parse.tree.spans()

    def favour(batch):
        n = max(map(len, batch))
        scores = torch.zeros(len(batch), n, n + 1, dtype=torch.float64)
        scores[[sentence.words[1] == "dog" for sentence in batch], 2, 4] = 20
        return scores

    assert (2, 4) in {span[1:] for span in model.parse(sentences, span_scores=favour)[1].spans()}
    assert str(model.parse(tagged("dog/N the/D"), start="NP")[0]) == "(NP (N dog) (D the))"


@pytest.mark.parametrize("settings", [{"markov": None}, {"unknown": "none"}])
def test_exact_models_do_not_back_off(settings):
    (parse,) = dopgpu.train(BANK, **settings).results(tagged(NEW_ORDER))
    assert (parse.status, parse.backoff, parse.log_z) == ("fallback", None, -math.inf)


def test_words_among_phrases_do_not_stop_backing_off():
    (parse,) = dopgpu.train(["(S (A a) and (B b) too)", "(S (B b) (A a))"]).results([[("a", "A"), ("b", "B")]])
    assert (parse.backoff, str(parse.tree)) == ("markov", "(S (A a) (B b))")


@pytest.mark.filterwarnings("ignore::dopgpu.DopWarning")
def test_a_small_chinese_treebank_covers_new_sentences():
    trees = dopgpu.read_treebank(shared("data/other/sinica.txt"))
    model, held_out = dopgpu.train(trees[:450]), trees[450:500]
    assert sum(parse.status == "ok" for parse in model.results(held_out, backoff=False, fallback=False)) < 40
    assert {parse.status for parse in model.results(held_out, objective="mcp")} == {"ok"}


def test_the_word_that_a_grammar_lacks_is_named(tmp_path):
    (tmp_path / "g.cfg").write_text("S -> A B\nA -> 'a'\nB -> 'b'\n")
    model, sentences = dopgpu.load(tmp_path / "g.cfg"), ["a zebra", "b a", [("a", "B"), ("b", "B")], "a b"]
    expected = [("zebra",), (), ("a/B",), ()]
    assert [parse.missing_words for parse in model.results(sentences)] == expected
    assert model.posterior(sentences).missing_words == expected
    for fallback in (True, False):
        with pytest.warns(DopWarning, match="no parse; the grammar lacks the word zebra"):
            model.parse(["a zebra"], fallback=fallback)
    for command in ("parse", "sample", "analyze"):
        with pytest.warns(DopWarning, match="line 2: no parse.*lacks the word zebra"):
            CliRunner().invoke(commands.commands[command], [str(tmp_path / "g.cfg")], input="a b\na zebra\n")


def test_the_command_line_says_how_it_backed_off(model, tmp_path):
    model.save(tmp_path / "m.dop")
    (tmp_path / "in.txt").write_text(f"{FINE}\n{NEW_ORDER}\n")

    def run(*flags):
        files = [str(tmp_path / "m.dop"), str(tmp_path / "in.txt"), "-o", str(tmp_path / "out"), "--force"]
        CliRunner().invoke(commands.commands["parse"], [*files, "--input-format", "tagged", "--jsonl", *flags])
        return [(r["status"], r.get("backoff")) for r in map(json.loads, (tmp_path / "out").read_text().splitlines())]

    assert run() == [("ok", None), ("ok", "markov")]
    with pytest.warns(DopWarning, match="no parse"):
        assert run("--no-backoff") == [("ok", None), ("fallback", None)]
