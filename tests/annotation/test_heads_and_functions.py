"""Parses have their heads and function tags, and a model file keeps what that takes."""

import math
import pickle
from pathlib import Path

import pytest
import safetensors
from nltk.parse import DependencyGraph
from shared_data import shared

import dopgpu
from dopgpu import DopError, Tree
from dopgpu.formats.model_file import write_model
from dopgpu.formats.writers.table import TreeWriter
from dopgpu.trees.functions import FunctionLabels

RELEASED = Path(__file__).parents[1] / "released"
SENTENCE = "she saw the man ."
TAGGED = "(TOP (S (NP-SB (N-HD 0=Ann)) (VP-HD (V-HD 1=woke) (P-SV 3=up)) (NP-OA (N-HD 2=Bob))) (punct 4=.))"


def governors(tree):
    """By NLTK's reader of CoNLL."""
    _, *rows = TreeWriter("conllu").text(tree).splitlines()
    nodes = DependencyGraph(rows, top_relation_label="root").nodes
    return [nodes[number]["head"] for number in range(1, len(rows) + 1)]


def version(path):
    with safetensors.safe_open(path, "np") as file:
        return file.metadata()["dopgpu_format_version"]


@pytest.mark.parametrize("options", [{"heads": "collins"}, {"ensemble": True}])
def test_a_model_with_heads_gives_them(options, tmp_path):
    dopgpu.train(dopgpu.demo_treebank(), **options).save(tmp_path / "a.dop")
    model = dopgpu.load(tmp_path / "a.dop")
    posterior = model.posterior([SENTENCE])
    trees = [*model.parse([SENTENCE]), *posterior.argmax, posterior.sample(50).estimates(1)[0][0].tree]
    for tree in [*trees, pickle.loads(pickle.dumps(trees[0]))]:
        assert tree.head == 0
        assert governors(tree) == [2, 0, 4, 2, 2]
    assert version(tmp_path / "a.dop") != "4"  # an earlier release gives the same trees


def test_any_model_takes_any_heads(tmp_path):
    model = dopgpu.train(dopgpu.demo_treebank())
    (tmp_path / "rules").write_text("S left NP\nNP left DT\nVP left VBD\n")
    assert model.parse([SENTENCE])[0].children[0].head is None
    assert governors(model.with_heads().parse([SENTENCE])[0]) == [2, 0, 4, 2, 2]
    assert governors(model.with_heads("guess").parse([SENTENCE])[0]).count(0) == 1
    assert governors(model.with_heads(tmp_path / "rules").parse([SENTENCE])[0]) == [0, 1, 2, 3, 1]
    with pytest.raises(DopError, match="no head marks"):
        model.with_heads("treebank")
    with pytest.raises(DopError, match="has no head"):
        governors(model.parse([SENTENCE])[0])


def test_the_treebank_s_heads_outlast_training(tmp_path):
    tree = Tree("S", [Tree("A", ["a"]), Tree("B", ["b"]), Tree("C", ["c"])], head=1)
    dopgpu.train([tree]).save(tmp_path / "a.dop")
    assert governors(dopgpu.load(tmp_path / "a.dop").with_heads("treebank").parse(["a b c"])[0]) == [2, 0, 2]
    assert dopgpu.train([Tree("S", [Tree("A", ["a"])], head=0)]).labels == ("A", "S")  # no phrase to learn from


def test_a_file_without_head_rules_gets_heads(tmp_path):
    released = dopgpu.load(RELEASED / "format-3-ensemble.safetensors")
    tagged = [("she", "PRP"), ("slept", "VBD"), (".", ".")]
    assert governors(released.with_heads("collins").parse([tagged])[0]) == [2, 0, 2]
    model = dopgpu.train(dopgpu.demo_treebank(), heads="collins")
    write_model(tmp_path / "a.dop", model._grammar, model._settings)  # as earlier releases did
    assert governors(dopgpu.load(tmp_path / "a.dop").parse([SENTENCE])[0]) == [2, 0, 4, 2, 2]


@pytest.mark.parametrize(
    ("label", "child", "parts"),
    [
        ("NP-SBJ-1", Tree("N", ["a"]), ("NP", "SBJ")),
        ("PP-LOC-PRD=2", Tree("N", ["a"]), ("PP", "LOC-PRD")),
        ("NP=3", Tree("N", ["a"]), ("NP", "")),
        ("V-PAST", "a", ("V-PAST", "")),
        ("-LRB-", "(", ("-LRB-", "")),
    ],
)
def test_labels_are_told_from_their_functions(label, child, parts):
    assert FunctionLabels().split(Tree(label, [child])) == parts


def test_function_tags_change_no_bracket_and_no_probability(toy, toy_with_functions):
    plain = dopgpu.train(toy, discontinuous=True)
    model = dopgpu.train(toy_with_functions, discontinuous=True, function_tags=True)
    assert model.labels == plain.labels
    assert model.score(toy_with_functions) == plain.score(toy)
    assert model.parse(toy_with_functions[:5]) == toy_with_functions[:5]
    with pytest.raises(DopError, match="no tree has a function tag"):
        dopgpu.train(dopgpu.demo_treebank(), function_tags=True)


def test_penn_s_function_tags_are_learnt_without_indices():
    paths = sorted(shared("data/wsj/train").iterdir())
    model = dopgpu.train(dopgpu.read_treebank(paths[:30], keep_function_tags=True), function_tags=True)
    gold = [tree for tree in dopgpu.read_treebank(paths[35], function_tags=True) if len(tree.leaves()) < 25]
    parsed = model.parse(gold)
    assert not any(letter.isdigit() for tree in gold + parsed for node in tree.subtrees() for letter in node.label)
    assert dopgpu.evalb(gold, parsed, function_tags=True).functions.f1 > 70


@pytest.mark.parametrize("saved_again", [False, True])
def test_format_4_opens_whole(saved_again, tmp_path):
    """The file is the toy treebank's model, with discontinuous, function_tags and heads="treebank"."""
    path = RELEASED / "format-4-annotation.safetensors"
    if saved_again:
        dopgpu.load(path).save(tmp_path / "again.dop")
        path = tmp_path / "again.dop"
    model = dopgpu.load(path)
    (tree,) = model.parse(["Ann woke Bob up ."])
    assert (version(path), str(tree), governors(tree)) == ("4", TAGGED, [2, 0, 2, 2, 2])
    assert math.exp(model.score([tree])[0]) == pytest.approx(0.02433987656890872)


@pytest.mark.filterwarnings("ignore:resolved the crossing")
@pytest.mark.parametrize("option", ["discontinuous", "function_tags"])
def test_an_earlier_release_must_refuse_these_models(option, toy_with_functions, tmp_path):
    dopgpu.train(toy_with_functions, **{option: True}).save(tmp_path / "a.dop")
    assert version(tmp_path / "a.dop") == "4"
