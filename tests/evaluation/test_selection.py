"""`train(auto=True)`."""

import re
from unittest import mock

import pytest
from click.testing import CliRunner
from shared_data import shared

import dopgpu
from dopgpu import Tree
from dopgpu.cli import commands
from dopgpu.studies.conditions import conditions_of


@pytest.fixture(scope="module")
def trees():
    return dopgpu.train(dopgpu.demo_treebank()).generate(208, max_words=12)


def candidates(model):
    return {flags: float(f1) for f1, flags in (line[3:].split(" with ") for line in model.info()["candidates"])}


def test_the_best_candidate_is_trained_on_all_trees():
    trees = [tree for tree in dopgpu.read_treebank(shared("data/wsj/dev")) if len(tree.leaves()) <= 40]
    model = dopgpu.train(iter(trees), auto=True)
    scores = candidates(model)
    assert {"--estimator adaptive-beta", "--estimator adaptive-beta --heads collins"} < scores.keys()
    assert any("bonnema" in flags for flags in scores)

    best = max(scores, key=scores.get)
    options = dict(re.findall(r"--(estimator|heads) (\S+)", best))
    if "--no-mark-heads" in best:
        options["mark_heads"] = False
    assert model.score(trees[:5]) == dopgpu.train(trees, **options).score(trees[:5])
    rest = [tree for number, tree in enumerate(trees, 1) if number % 8]
    parses = dopgpu.train(rest, **options).parse(trees[7::8], objective="mcp")
    assert dopgpu.evalb(trees[7::8], parses).f1 == pytest.approx(scores[best], abs=0.005)


@pytest.mark.parametrize(("lead", "chosen"), [(0.4, "adaptive-beta"), (0.6, "bonnema")])
def test_a_small_lead_counts_as_chance(trees, lead, chosen):
    scores = [mock.Mock(f1=80), mock.Mock(f1=80 + lead)]
    with mock.patch("dopgpu.evaluation.selection.evalb", side_effect=scores):
        assert dopgpu.train(trees, auto=True, split_labels=True).info()["estimator"] == chosen


@pytest.mark.parametrize(
    ("given", "always", "never"),
    [
        ({"estimator": "dop1"}, "dop1", "bonnema"),
        ({"heads": "guess", "mark_heads": False}, "--heads guess --no-mark-heads", "collins"),
        ({"mark_heads": True}, "--heads", "--no-mark-heads"),
        ({"markov": None}, "--estimator", "--heads"),
        ({"split_labels": True}, "--estimator", "--heads"),
        ({"max_depth": 2}, "--estimator", "adaptive-beta"),
        ({"ensemble": True}, "--heads", "--no-mark-heads"),
    ],
)
def test_only_what_is_left_open_is_chosen(trees, given, always, never):
    tried = candidates(dopgpu.train(trees, auto=True, **given))
    assert len(tried) > 1
    assert all(always in flags and never not in flags for flags in tried)


def test_words_without_tags_can_be_held_out(trees):
    def untagged(node):
        return node.children[0] if node.label == "DT" else Tree(node.label, [*map(rebuilt, node.children)])

    def rebuilt(child):
        return child if isinstance(child, str) else untagged(child)

    assert min(candidates(dopgpu.train(map(untagged, trees), auto=True, estimator="pcfg")).values()) > 50


def test_too_few_trees_give_the_default_model():
    few = dopgpu.demo_treebank()
    assert dopgpu.train(few, auto=True).info() == dopgpu.train(few).info() | {"candidates": []}


def test_the_command_prints_the_candidates_and_ends_with_the_count(trees, tmp_path):
    (tmp_path / "t.mrg").write_text("".join(f"{tree}\n" for tree in trees))

    def printed(*flags):
        arguments = [str(tmp_path / "t.mrg"), "-o", str(tmp_path / "m.dop"), "--force", *flags]
        return CliRunner().invoke(commands.commands["train"], arguments).stderr.splitlines()

    lines = printed("--auto")
    recorded = dopgpu.load(tmp_path / "m.dop").info()["candidates"]
    assert recorded and [line.removeprefix("dopgpu: ") for line in lines if "F1" in line] == recorded
    assert "208 trees" in lines[-1]
    hint, last = printed()
    assert "--auto" in hint and "208 trees" in last
    assert len(printed("--heads", "collins")) == 1


def test_an_experiment_leaves_the_estimator_open():
    conditions = conditions_of(None, {"auto": ["true"]}, {})
    assert [(each.settings["auto"], each.settings["estimator"]) for each in conditions] == [
        (False, "bonnema"),
        (True, None),
    ]
