"""Parsed trees print from arrays, and must behave like any other `Tree`."""

import copy
import dataclasses
import pickle
from unittest import mock

import pytest
import torch
from helpers import exact_model

import dopgpu
from dopgpu import Tree
from dopgpu.formats.writers.table import TreeWriter
from dopgpu.inference.lazy_trees import TreeTable
from dopgpu.kernels.segments import to_host

TEXTS = ["(S (É -LRB-é-RRB-) a (B (C 字)))", "(S (B (C 字)) (É -LRB-é-RRB-) a a)"]


@pytest.fixture
def parsed():
    return exact_model(TEXTS).parse([Tree.parse(text).leaves() for text in TEXTS])


def test_they_print_compare_and_hash_like_the_trees_that_they_stand_for(parsed):
    plain = list(map(Tree.parse, TEXTS))
    assert list(map(str, parsed)) == TEXTS
    assert list(map(hash, parsed)) == list(map(hash, plain))
    assert parsed[0] != parsed[1]
    assert parsed[0] != TEXTS[0]
    assert plain == parsed == plain
    assert [tree.spans() for tree in parsed] == [tree.spans() for tree in plain]


@pytest.mark.parametrize("text", [r"(S (A a\ ) (B b))", r"(S (A a) (B b\ ))", r"(S (A 1\/2) (B b))"])
def test_a_backslash_does_not_escape_the_bracket_after_it(text):
    assert str(exact_model([text]).parse([Tree.parse(text).leaves()])[0]) == text


def test_copies_are_plain_trees(parsed):
    for copied in (copy.deepcopy(parsed[0]), pickle.loads(pickle.dumps(parsed[1]))):
        assert type(copied) is Tree
        assert str(copied) in TEXTS


def test_a_changed_tree_prints_as_changed(parsed):
    parsed[0].label, parsed[1].children[0].label = "X", "Y"
    assert list(map(str, parsed)) == [TEXTS[0].replace("(S", "(X"), TEXTS[1].replace("(B", "(Y")]


def test_tensors_of_any_type_and_layout_reach_the_host_together():
    table = torch.arange(6).view(2, 3)
    tensors = [table > 2, table.T, table[:1, 1], table[0, 2], table[:0], table.float(), table[:, 1].double()]
    for array, tensor in zip(to_host(*tensors), tensors, strict=True):
        assert (array.dtype, array.tolist(), array.flags.aligned) == (tensor.numpy().dtype, tensor.tolist(), True)


def test_a_parsed_tree_is_rebuilt_and_copied_like_any_other():
    model = dopgpu.train(["(S (A a) (B b))"])
    (parse,) = model.results(["a b"], objective="mpd")
    for tree in (model.parse(["a b"])[0], parse.tree, *parse.fragments):
        rebuilt = type(tree)(tree.label, tree.children)
        for same in (rebuilt, copy.copy(tree), copy.deepcopy(rebuilt), pickle.loads(pickle.dumps(rebuilt))):
            assert (same, str(same), hash(same)) == (tree, str(tree), hash(tree))
        relabelled = type(tree)(label="Q", children=iter(tree.children), head=0)
        assert (relabelled.label, relabelled.leaves(), relabelled.head) == ("Q", tree.leaves(), 0)
    assert dataclasses.replace(parse) == pickle.loads(pickle.dumps(parse)) == parse
    assert dataclasses.asdict(parse)["fragments"] == parse.fragments


def test_writing_brackets_builds_no_node(monkeypatch):
    """Beside a GPU, that would double the host's time."""
    monkeypatch.setattr(TreeTable, "_build", mock.Mock(side_effect=AssertionError))
    trees = exact_model(TEXTS).parse([Tree.parse(text).leaves() for text in TEXTS])
    assert [TreeWriter("brackets").text(tree) for tree in trees] == TEXTS
