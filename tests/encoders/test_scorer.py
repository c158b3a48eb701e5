"""A model with an encoder against the definition in docs/doing/encoders.md, and wherever a model can stand."""

import importlib
import json
import math
import pickle
import shutil
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from unittest import mock

import pytest
import safetensors
import torch
from click.testing import CliRunner
from tiny_encoder import PIECES, save_tiny_encoder

import dopgpu
from dopgpu import DopError, Model
from dopgpu.cli import commands
from dopgpu.encoders import fitting, pretrained
from dopgpu.ensembles.votes import Voters

TREES = [tree for tree in dopgpu.demo_treebank() if len(tree.leaves()) <= 8]
SENTENCE = "she saw the dog with a telescope ."
# Unary cycles, a root label that recurs, words without tags, and a label that is both a tag and a phrase.
ODD_TREES = [
    "(S (A (A (P x) (Q y))) (B (Q y)))",
    "(S (S (A (B (A x))) y))",
    "(S (B (A (P x) (P x))) (Q y))",
    "(S (A x) (B (S x (Q y))))",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    words = {word.lower() for tree in TREES for word in tree.leaves()} - {"telescope", *PIECES}
    return save_tiny_encoder(tmp_path_factory.mktemp("encoders") / "tiny", pieces=[*PIECES, *sorted(words)], width=32)


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    monkeypatch.setattr(fitting, "_LEAST_STEPS", 10)


@pytest.fixture(scope="module")
def model(folder):
    with mock.patch.multiple(fitting, _RATE=2e-2, _LEAST_STEPS=80):
        return dopgpu.train(TREES, estimator="pcfg", markov=0, encoder=folder)


def without_encoder(model):
    return Model(model._grammar, model._settings, potentials=Voters.of(model._members, model._settings))


@torch.no_grad()
def defined_gain(model, tree):
    scorer = model._potentials[-1]
    encoder, network = scorer._networks
    classes = scorer._events.classes
    gaps, tags = network(encoder([tree.leaves()]))
    tags = tags[0].softmax(1) + 0.001
    columns = [classes.tags.index(tag) if tag in classes.tags else -1 for tag in tree.tags()]
    total = sum(math.log(own[column] / own[-1]) for own, column in zip(tags, columns, strict=True))
    chains = defaultdict(list)
    for label, *span in tree.spans():
        if label in classes.phrases:
            chains[tuple(span)].append(label)
    for span, chain in chains.items():
        probabilities = network.chains(gaps, torch.tensor([[0, *span]]).T)[0].softmax(0).tolist()
        counts = defaultdict(lambda: 0.001)
        for known, p in zip(classes.chains, probabilities, strict=True):
            for step in pairwise([None, *reversed(known), None]):
                counts[step] += p
            for label in known:
                counts[label] += p
        total += sum(math.log(counts[step]) for step in pairwise([None, *reversed(chain), None]))
        total -= sum(math.log(counts[label]) for label in chain) + math.log(counts[None, None])
    return model.info()["encoder_weight"] * total


@pytest.mark.parametrize(
    ("trees", "options"),
    [
        (ODD_TREES, {"markov": None}),
        (ODD_TREES, {"parent_annotation": True}),
        (ODD_TREES, {"heads": "guess", "markov": 0}),
        (TREES[:8], {"ensemble": True}),
    ],
)
def test_a_tree_s_score_is_as_defined(folder, trees, options):
    model = dopgpu.train(trees, encoder=folder, **options)
    trees = [dopgpu.Tree.parse(str(tree)) for tree in trees]
    plain = without_encoder(model).score(trees)
    expected = [score + defined_gain(model, tree) for score, tree in zip(plain, trees, strict=True)]
    assert all(map(math.isfinite, expected))
    assert model.score(trees) == pytest.approx(expected, abs=1e-3)


def test_a_unary_cycle_never_gains_weight(folder):
    with mock.patch.multiple(fitting, _RATE=2e-2, _LEAST_STEPS=40):
        model = dopgpu.train(ODD_TREES, estimator="pcfg", encoder=folder)
    stacks = [f"(S {'(A ' * depth}(P x) (Q y){')' * depth} (B (Q y)))" for depth in range(1, 5)]
    gains = torch.tensor(model.score(stacks)) - torch.tensor(without_encoder(model).score(stacks))
    assert gains[0] > 0 and (gains.diff() < 0).all()
    assert model.posterior(["x y y"], prune=0).log_partition.isfinite().all()


def test_it_learns_what_the_grammar_cannot(model):
    sentences = [tree.leaves() for tree in TREES]
    alone, helped = (dopgpu.evalb(TREES, each.parse(sentences)) for each in (without_encoder(model), model))
    assert helped.exact_match > alone.exact_match


def test_samples_marginals_and_proofs_are_of_the_scored_trees(folder):
    model = dopgpu.train(TREES, encoder=folder)
    model = Model(model._grammar, model._settings, potentials=[replace(model._potentials[0], weight=0.5)])  # in doubt
    proved = next(model.results([SENTENCE], mpp="certify", k_best=500, prune=0))
    trees = [tree for tree, _ in proved.best]
    scores = torch.tensor(model.score(trees), dtype=torch.float64)
    posterior = model.posterior([SENTENCE], prune=0)
    assert proved.certified and trees[scores.argmax()] == proved.tree
    assert posterior.log_partition.item() == pytest.approx(scores.logsumexp(0).item(), abs=1e-3)
    expected = dict(zip(trees, scores.softmax(0).tolist(), strict=True))
    assert max(expected.values()) < 0.95
    for tree, count in posterior.sample(3000).counts()[0].items():
        assert count / 3000 == pytest.approx(expected.get(tree, 0), abs=0.04)
    marginals = Counter()
    for tree, p in expected.items():
        marginals.update(dict.fromkeys(tree.spans(), p))
    found = posterior.marginals[0]
    for (label, start, end), p in marginals.items():
        assert found[start, end, model.labels.index(label)].item() == pytest.approx(p, abs=1e-2)


def test_it_keeps_fragments_and_refuses_what_needs_a_grammar_alone(model):
    best = model.parse([SENTENCE])
    for options in ({"objective": "mpd"}, {"objective": "viterbi"}, {"objective": "mcp"}, {"method": "slice"}):
        assert model.parse([SENTENCE], **options) == best
    with pytest.raises(DopError, match="this is a model with an encoder"):
        model.generate()
    assert "a model with an encoder" in repr(model)


def test_it_holds_after_backing_off(model):
    sentence = [("the", "DT"), ("slept", "VBD"), ("she", "PRP"), ("a", "DT")]
    parses = list(model.results([SENTENCE, sentence, "he slept ."], prune=0, mpp="certify"))
    lost = parses[1]
    assert (lost.status, bool(lost.backoff)) == ("ok", True)
    plain = next(without_encoder(model).results([sentence], prune=0, mpp="certify", k_best=1000))
    assert lost.log_prob == pytest.approx(dict(plain.best)[lost.tree] + defined_gain(model, lost.tree), abs=1e-3)


def test_it_goes_with_gaps_and_function_tags(folder):
    trees = ["(S (VP (A 0=x) (A 2=x)) (B-SBJ (C 1=y)))", "(S (B-SBJ (C 0=y)) (VP (A 1=x) (A 2=x)))"] * 3
    trees = [dopgpu.Tree.parse(tree, discontinuous=True) for tree in trees]
    with mock.patch.multiple(fitting, _RATE=2e-2, _LEAST_STEPS=30):
        model = dopgpu.train(trees, encoder=folder, discontinuous=True, function_tags=True)
    assert model.parse(["x y x", "y x x"]) == trees[:2]


def test_a_caller_s_span_scores_steer_pruning_too(model):
    scores = torch.zeros(1, 8, 9, len(model.labels))
    usual = ("NP", 2, 7) in model.parse([SENTENCE])[0].spans()
    scores[0, 2, 7, model.labels.index("NP")] = -1000 if usual else 1000
    posterior = model.posterior([SENTENCE], span_scores=scores, prune_with_scores=True, prune=0.2)
    assert (("NP", 2, 7) in posterior.decode()[0].tree.spans()) != usual


def test_a_sentence_longer_than_the_window_is_parsed(model):
    (parse,) = model.results(["she saw the dog" + " with a telescope" * 8 + " ."], objective="mcp")
    assert (parse.status, len(parse.tree.leaves())) == ("ok", 29)


def test_copies_moves_and_threads_give_the_same(model, tmp_path):
    scores = model.score(TREES)
    model.save(tmp_path / "a.dop")
    with safetensors.safe_open(tmp_path / "a.dop", "np") as file:
        assert file.metadata() == {"dopgpu_format_version": "4"}
    loaded = dopgpu.load(tmp_path / "a.dop")
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda tree: loaded.score([tree])[0], TREES)) == pytest.approx(scores, abs=1e-3)
    assert loaded.info() == model.info()
    assert b"transformers" not in pickle.dumps(model)
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert pickle.loads(pickle.dumps(model)).score(TREES) == scores
    assert model.to(dtype=torch.float32).score(TREES) == pytest.approx(scores, abs=1e-3)
    posterior = model.posterior([TREES[0].leaves()])
    assert pickle.loads(pickle.dumps(posterior)).log_prob(TREES[:1]) == posterior.log_prob(TREES[:1])


def test_on_a_gpu_the_networks_run_there(model, folder, monkeypatch):
    pytest.importorskip("triton")
    expected = model.parse(TREES[:6], objective="mcp")
    # The pretended GPU does not allow for how transformers builds a module, nor for how torch moves one in place.
    monkeypatch.setattr(pretrained, "_fetched", mock.Mock(return_value=pretrained._fetched(folder, None)))
    monkeypatch.setattr(torch, "_has_compatible_shallow_copy_type", lambda *_: False)
    with importlib.import_module("mock_gpu").mock_gpu():
        moved = model.to("cuda", backend="triton")
        assert moved.parse(TREES[:6], objective="mcp") == expected
        assert all(
            weight.device.type == "cuda" for part in moved._potentials[0]._networks for weight in part.parameters()
        )
    assert model._potentials[0]._networks[0].model.device.type == "cpu"


def test_training_repeats_and_leaves_the_caller_s_random_numbers(folder):
    first = dopgpu.train(TREES[:4], encoder=folder).score(TREES[:4])
    torch.rand(1)
    state = torch.get_rng_state()
    with torch.inference_mode():
        assert dopgpu.train(TREES[:4], encoder=folder).score(TREES[:4]) == first
    assert torch.equal(state, torch.get_rng_state())


def test_the_commands_train_fine_tune_and_parse(folder, tmp_path):
    def run(*arguments, **options):
        result = CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False, **options)
        assert result.exit_code == 0, result.output
        return result.stdout

    bank = tmp_path / "a.mrg"
    bank.write_text("\n".join(map(str, TREES)))
    run("train", bank, "-o", tmp_path / "a.dop", "--encoder", folder, "--fine-tune")
    tuned = dopgpu.load(tmp_path / "a.dop")
    assert run("parse", tmp_path / "a.dop", input=SENTENCE).strip() == str(tuned.parse([SENTENCE])[0])
    assert json.loads(run("info", tmp_path / "a.dop", "--json"))["fine_tune"] is True
    scorer = tuned._potentials[0]
    encoder, _ = scorer._networks
    assert not torch.allclose(encoder.probe(), torch.tensor(scorer.stored["probe"]), atol=1e-4)
    assert "encoder=" in run("experiment", bank, "--blocks", "0-2", "--no-timing", "--vary", f"encoder={folder}")


@pytest.mark.parametrize("change", ["weights", "vocabulary", "settings", "gone"])
def test_another_encoder_is_refused(tmp_path, change):
    folder = tmp_path / "encoders" / "tiny"
    dopgpu.train(TREES[:2], encoder=save_tiny_encoder(folder)).save(tmp_path / "a.dop")
    if change == "weights":
        save_tiny_encoder(folder, seed=1)
    elif change == "vocabulary":
        save_tiny_encoder(folder, pieces=[*PIECES[:-1], "z"])
    elif change == "settings":
        config = json.loads((folder / "config.json").read_text())
        (folder / "config.json").write_text(json.dumps(config | {"hidden_act": "tanh"}))
    else:
        shutil.rmtree(folder)
    model = dopgpu.load(tmp_path / "a.dop")
    assert model.info()["encoder"] == str(folder)
    with pytest.raises(DopError, match="no such folder" if change == "gone" else "not the one that this model was"):
        model.parse([SENTENCE])


def test_a_released_file_opens_with_its_encoder_beside_it(tmp_path):
    """The file is `train(TREES[:4], encoder="tiny", fine_tune=True)`, over an encoder of width 8."""
    path = shutil.copy(Path(__file__).parents[1] / "released" / "format-4-encoder.safetensors", tmp_path)
    save_tiny_encoder(tmp_path / "tiny", width=8)
    log_z = dopgpu.load(path).posterior(["she saw the dog with a telescope ."], prune=0).log_partition
    assert log_z.tolist() == pytest.approx([69.30879], abs=1e-3)
