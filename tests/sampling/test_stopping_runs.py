"""Many runs of a stopping rule at once, against single runs and against listed parses."""

import importlib
import json
import math
import pickle
from collections import Counter

import numpy as np
import oracle
import pytest
import torch
from api.test_contract import KINDS
from enumeration import case
from helpers import chi_square_p, exact_model
from scipy import stats

import dopgpu
from dopgpu import DopError, DopWarning
from dopgpu.cli import main
from dopgpu.kernels import segments
from dopgpu.sampling.ancestral import Ancestral
from dopgpu.sampling.stopping.rules import StoppingRule
from dopgpu.sampling.stopping.runs import RUN_STRIDE

RULES = ["bkst", "bks", "bem", "bod"]
TWO = ["(S (A x))"] * 3 + ["(S (B x))"] * 2  # the parses of "x" have the probabilities 0.6 and 0.4


def two_parses():
    return exact_model(TWO, estimator="pcfg").posterior(["x"], prune=0)


def test_two_parses_are_a_gambler_s_ruin():
    """BKS stops at a lead of 8, as 1.5 ** -8 is the first power below 0.05 / 0.95."""
    runs = two_parses().stopping_runs("bks", runs=4000, theta=1.5, error=0.05)
    sizes = Counter()
    lead = {0: 1.0}
    for size in range(1, 600):
        lead = {k: 0.6 * lead.get(k - 1, 0) + 0.4 * lead.get(k + 1, 0) for k in range(-8, 9)}
        sizes[size] = lead.pop(8) + lead.pop(-8)
    assert chi_square_p(Counter(runs.samples[0].tolist()), sizes) > 1e-3
    assert stats.binomtest(int(runs.hit.sum()), 4000, 1 / (1 + 1.5**-8)).pvalue > 1e-3
    assert abs(np.corrcoef(runs.samples[0, 1:], runs.samples[0, :-1])[0, 1]) < 0.06


@pytest.mark.parametrize("rule", RULES)
def test_sizes_have_the_distribution_of_single_runs(rule):
    model, sentences, *_ = case(0, "numba")
    posterior = model.posterior(sentences, prune=0)
    options = {"theta": 3, "error": 0.1, "max_samples": 400}
    runs = posterior.stopping_runs(rule, runs=300, seed=0, **options)
    own = options if rule != "bod" else {"error": 0.1, "max_samples": 400}
    single = [posterior.decode(mpp=rule, seed=seed, **own) for seed in range(100)]
    for row, (sizes, trees) in enumerate(zip(runs.samples.tolist(), runs.trees(), strict=True)):
        assert (sizes[0], trees[0]) == (single[0][row].samples, single[0][row].tree)
        assert stats.ks_2samp(sizes, [parses[row].samples for parses in single], method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("rule", [*RULES, "frequency"])
@pytest.mark.parametrize("on_host", [True, False])
def test_each_run_is_the_rule_on_its_own_samples(rule, on_host, monkeypatch):
    model, sentences, _, truths = case(1, "numba")
    posterior = model.to(memory=2**20).posterior([*sentences, ["z"]], prune=0)
    stopping = StoppingRule("fixed" if rule == "frequency" else rule, 2, 0.1, 90)
    source = Ancestral(posterior._parsed.chart, 5)
    with monkeypatch.context() as patch:
        patch.setattr(segments, "is_on_host", lambda _: on_host)
        runs = posterior.stopping_runs(rule, runs=150, theta=2, error=0.1, max_samples=90, samples=90, seed=5)
    monkeypatch.setattr(segments, "is_on_host", lambda _: not on_host)
    trees = runs.trees()
    for row, truth in enumerate(truths):
        sentence = torch.full((150,), row)
        bases = torch.arange(150) * RUN_STRIDE
        stops = stopping.stops(source.keys(sentence, 0, 90, bases), [stopping.plan(math.log(len(truth)))] * 150)
        assert runs.samples[row].tolist() == [stop.samples for stop in stops]
        assert runs.capped[row].tolist() == [stop.stopped_by == "max-samples" for stop in stops]
        assert trees[row] == source.trees(sentence, bases + torch.tensor([stop.winner for stop in stops]))
        probabilities = [truth[oracle.read(str(tree))] for tree in trees[row]]
        assert runs.log_probs()[row].exp().tolist() == pytest.approx(probabilities)
        assert runs.hit[row].tolist() == [p > max(truth.values()) - 1e-12 for p in probabilities]
    assert (runs.proved.tolist(), runs.counts()[2], trees[2]) == ([True, True, False], {}, [])
    assert not (runs.samples[2].any() or runs.hit[2].any()) and (runs.tree_index[2] == -1).all()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_distribution(kind):
    distribution, truths, *_ = KINDS[kind]()
    runs = pickle.loads(pickle.dumps(distribution.stopping_runs("bks", runs=20, theta=4, max_samples=200)))
    for truth, hits, trees in zip(truths, runs.hit.tolist(), runs.trees(), strict=True):
        best = max(truth.values(), default=0)
        assert hits[: len(trees)] == [truth[oracle.read(str(tree))] > best * (1 - 1e-6) for tree in trees]
    assert runs.hit.any()


def test_a_dense_pcfg_counts_its_parses():
    """Three words have two shapes, and each of their three tags has two values."""
    rules = torch.zeros(1, 1, 3, 3, dtype=torch.float64)
    posterior = dopgpu.from_dense(rules.new_zeros(1, 3, 2), rules, rules.new_zeros(1, 1))
    runs = posterior.stopping_runs("bem", runs=3, theta=5)
    assert runs.samples.tolist() == [[StoppingRule("bem", 5).plan(math.log(16)).last] * 3]
    assert runs.hit.all()  # all tie


def test_runs_depend_on_no_batch_or_back_end(triton):
    def runs(backend, rows):
        model, sentences, *_ = case(0, backend)
        return model.posterior(sentences[rows], prune=0).stopping_runs(runs=3, theta=4, max_samples=40).samples.tolist()

    assert runs(triton, slice(1, 2)) == runs("torch", slice(1, 2)) == runs("torch", slice(2))[1:]


@pytest.mark.parametrize("rule", ["bkst", "bod"])
def test_all_stays_on_the_device(rule):
    pytest.importorskip("triton")
    model = dopgpu.train(dopgpu.demo_treebank())
    sentences = ["she saw the man with a telescope .", "he slept ."]
    expected = model.posterior(sentences).stopping_runs(rule, runs=30)
    with importlib.import_module("mock_gpu").mock_gpu():
        runs = model.to("cuda").posterior(sentences).stopping_runs(rule, runs=30)
        for name in ("samples", "hit", "capped", "proved", "tree_index"):
            assert getattr(runs, name).device.type == "cuda"
            assert getattr(runs, name).tolist() == getattr(expected, name).tolist()


def test_without_a_proof_nothing_is_a_hit(monkeypatch):
    monkeypatch.setattr(dopgpu.Posterior, "_proved_best", lambda _: [None])
    with pytest.warns(DopWarning, match="for 1 of 1 sentences no tree is proved"):
        runs = two_parses().stopping_runs(runs=5)
    assert not (runs.hit.any() or runs.proved.any())


@pytest.mark.parametrize("bad", [{"rule": "certify"}, {"runs": 0}, {"theta": 1}, {"error": 0}, {"seed": 0.5}])
def test_bad_arguments(bad):
    with pytest.raises(DopError, match=next(iter(bad))):
        two_parses().stopping_runs(**bad)


def test_the_command_s_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = exact_model([*TWO, *["(S (A y))"] * 3, "(S (B y))"], estimator="pcfg")
    model.save("m.dop")
    (tmp_path / "in.txt").write_text("x\n\nz\ny\n")
    command = ["stopping", "m.dop", "in.txt", "--rule", "bks", "--runs", "50", "--theta", "2", "--theta", "1.2"]
    main([*command, "--jsonl"])
    printed = capsys.readouterr()
    row, _ = map(json.loads, printed.out.splitlines())
    assert "the 2 of 4 lines" in printed.err
    runs = model.posterior([["x"], ["y"]]).stopping_runs("bks", runs=50, theta=2)
    sizes = runs.samples.double()
    hits = runs.hit.double()
    expected = {
        "min": sizes.min(),
        "max": sizes.max(),
        "mean": sizes.mean(),
        "deviation": sizes.std(correction=0),
        "mean_standard_error": sizes.var(1).sum().div(50).sqrt() / 2,
        "mpp": hits.mean(),
        "mpp_standard_error": hits.var(1).sum().div(50).sqrt() / 2,
        "mpp_apart": hits[1].mean(),  # only the parses of "y" are 2 apart
    }
    assert {name: row[name] for name in expected} == pytest.approx({k: v.item() for k, v in expected.items()})
    for _ in range(2):  # it may replace its own table
        main([*command, "-o", "table.md"])
    assert f"| {row['mean']:.1f} ± {row['mean_standard_error']:.1f} |" in (tmp_path / "table.md").read_text("utf-8")
