"""Experiments, against the same steps taken one by one with `train`, `parse` and `evalb`."""

import csv
import os
import random
import statistics
import subprocess
import sys
from pathlib import Path

import pandas
import pytest
from runtime.test_distributed import LOOPBACK, free_port
from scipy import stats

import dopgpu
from dopgpu import Tree
from dopgpu.cli import main
from dopgpu.studies import trials

pytestmark = pytest.mark.filterwarnings("ignore:.*(has no tag|have no parse)")  # small treebanks lack rules

TREES = dopgpu.demo_treebank()
TRAIN, DEV = TREES[::2], TREES[1::2]


def value(table, condition, measure, column="mean"):
    return table.set_index(["condition", "measure"]).loc[(condition, measure), column]


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bank.mrg").write_text("\n".join(map(str, TREES)))
    return tmp_path


def test_random_splits_give_the_figures_of_separate_runs_and_their_paired_test():
    table = dopgpu.experiment(TREES, grid={"estimator": ["dop1", "pcfg"]}, splits=4, test_share=0.25, seed=3)
    f1 = {"dop1": [], "pcfg": []}
    for seed in range(3, 7):
        held = sorted(random.Random(seed).sample(range(48), 12))
        train, test = [t for i, t in enumerate(TREES) if i not in held], [TREES[i] for i in held]
        for estimator, scores in f1.items():
            scores.append(dopgpu.evalb(test, dopgpu.train(train, estimator=estimator).parse(test, seed=seed)).f1)
    row = table.set_index(["condition", "measure"]).loc["estimator=pcfg", "f1"]
    own, test = f1["pcfg"], stats.ttest_rel(f1["pcfg"], f1["dop1"])
    assert [row[f"split_{number}"] for number in range(4)] == pytest.approx(own)
    spread = [statistics.mean(own), statistics.stdev(own), min(own), max(own)]
    assert list(row[["mean", "deviation", "min", "max", "t", "p"]]) == pytest.approx([*spread, *test])
    assert row["difference_mean"] == pytest.approx(statistics.mean(own) - statistics.mean(f1["dop1"]))
    assert (row["seed"], row["test_share"], row["samples"], row["markov"]) == (3, 0.25, 1000, 1)
    assert value(table, "estimator=dop1", "ms_per_sentence") > 0


def test_words_a_length_limit_and_fallbacks():
    table = dopgpu.experiment(TRAIN, dev=DEV, input="words", max_length=8, vary={"unknown": "none"}, timing=False)
    short = [tree for tree in DEV if len(tree.leaves()) <= 8]
    parses = list(dopgpu.train(TRAIN, unknown="none").results([tree.leaves() for tree in short]))
    assert value(table, "baseline", "sentences") == len(short) < len(DEV)
    assert value(table, "unknown=none", "fallbacks") == sum(parse.status == "fallback" for parse in parses) > 0
    assert value(table, "unknown=none", "f1") == pytest.approx(dopgpu.evalb(short, [p.tree for p in parses]).f1)
    assert "ms_per_sentence" not in set(table.measure)


@pytest.mark.parametrize("objective", ["mpp", "mcp"])
def test_tag_sequences_hide_the_words(objective):
    verb = "(S (NP (N a)) (VP (V eat) (NP (N b)) (PP (P with) (N fork))))"
    noun = "(S (NP (N a)) (VP (V eat) (NP (NP (N b)) (PP (P with) (N cheese)))))"
    design = {"dev": [verb, noun], "grid": {"objective": objective}}
    tables = [dopgpu.experiment([verb] * 5 + [noun] * 4, input=kind, **design) for kind in ("tagged", "tags")]
    assert [value(table, "baseline", "exact_match") for table in tables] == [100, 50]


def test_variations_change_one_thing_at_a_time_and_repeat_nothing():
    vary = [{"max_depth": ["none", 2]}, {"objective": "mcp", "threshold": [0.3, 0.6]}, {"train_size": 3}]
    table = dopgpu.experiment(TRAIN, dev=DEV, grid={"samples": 10}, vary=vary)
    names = ["baseline", "max_depth=2", "objective=mcp threshold=0.3", "objective=mcp threshold=0.6", "train_size=3"]
    assert list(table.condition.unique()) == names
    assert set(table.samples) == {10}
    assert value(table, "train_size=3", "f1") < value(table, "baseline", "f1")


def test_split_labels_can_be_set_and_are_counted(wsj_train):
    table = dopgpu.experiment(wsj_train[:400], dev=wsj_train[:1], grid={"split_labels": [True, False]}, timing=False)
    expected = len(dopgpu.train(wsj_train[:400], split_labels=True).info()["split_labels"])
    assert list(table[table.measure == "labels_split"]["mean"]) == [expected, 0] != [0, 0]


def test_fragments_seen_once_and_the_induced_grammar():
    table = dopgpu.experiment(TRAIN, dev=DEV, grid={"max_depth": 3, "min_count": 2})
    model = dopgpu.from_fragments(dopgpu.list_fragments(TRAIN, max_depth=3, min_count=2), treebank=TRAIN)
    assert value(table, "baseline", "f1") == pytest.approx(dopgpu.evalb(DEV, model.parse(DEV)).f1)

    left = ["(S (X (X (A a) (B b)) (C c)) (D d))"] * 4
    vary = [{"estimator": "pereira-schabes", "nonterminals": 4, "iterations": 3}]
    induced = dopgpu.experiment(left, dev=left, input="tags", vary=vary).query("iterations == 3").set_index("measure")
    assert induced.loc["binary_no_crossing", "mean"] == 100
    assert induced.loc["f1", "splits"] == 0


def test_a_flat_tree_earns_nothing_under_the_binary_rates():
    table = dopgpu.experiment(["(S (A a) (B b) (C c))"], dev=["(S (X (A a) (B b)) (C c))"])
    rates = ("consistent_brackets", "binary_consistent_brackets", "binary_no_crossing")
    assert [value(table, "baseline", rate) for rate in rates] == [100, 50, 0]
    assert trials.binary_brackets(Tree.parse("(S (U (A a)) b (C c))")) == Tree.parse("(X (X a) (X (X b) (X c)))")


def test_a_refused_cell_is_recorded_with_its_reason():
    vary = {"max_depth": 0, "iterations": 2, "estimator": "pereira-schabes", "train_size": 25, "objective": "mcp"}
    with pytest.warns(dopgpu.DopWarning, match="was refused"):
        table = dopgpu.experiment(TRAIN, dev=DEV, vary=vary)
    rows = table[table.measure == "f1"]
    assert list(rows.splits) == [1, 0, 0, 0, 0, 1]
    causes = ["max_depth must be", "iterations=2 does not apply", "needs tag sequences", "the 24 training trees"]
    assert all(cause in reason for cause, reason in zip(causes, rows.refused[1:5], strict=True))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--grid", "estimater=dop1"], "did you mean estimator?"),
        (["--grid", "theta=high"], "theta takes a number, not 'high'"),
        (["--vary", "max-depth=1.5"], "max_depth takes a whole number or none"),
        (["--grid", "samples"], "expected NAME=VALUE"),
        (["--grid", "samples=1", "--grid", "samples=2"], "given twice"),
        (["--grid", "estimator=x"], "every condition was refused"),
        (["--test-share", "0.999"], "leaves none of the 48 trees"),
        (["--dev", "bank.mrg", "--test-share", "0.5"], "for random splits"),
        (["--splits", "0"], "splits must be"),
        (["--max-length", "1"], "no test tree"),
        (["--resume"], "needs an output file"),
        (["-o", "bank.mrg"], "also an input"),
        (["-o", "missing/table.csv"], "cannot write"),
    ],
)
def test_bad_requests_get_one_line(folder, capsys, arguments, cause):
    with pytest.raises(SystemExit, match="2"):
        main(["experiment", "bank.mrg", *arguments])
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_text_cannot_become_a_formula_and_numbers_stay_numbers(folder, capsys):
    Path("bank.mrg").rename("=1+1.mrg")
    main(["experiment", "=1+1.mrg", "--splits", "2", "--vary", "train-size=2", "--vary", "start=@A|B", "-o", "t.csv"])
    rows = read_csv("t.csv")
    assert {row["treebank"] for row in rows} == {"'=1+1.mrg"}
    assert {row["start"] for row in rows} == {"", "'@A|B"}
    table = pandas.read_csv("t.csv")
    assert value(table, "train_size=2", "f1", "difference_mean") < 0
    lines = capsys.readouterr().out.splitlines()
    f1 = f"{value(table, 'baseline', 'f1'):.1f} ± {value(table, 'baseline', 'f1', 'deviation'):.1f}"
    assert lines[2].startswith(f"| baseline | {f1} |")
    assert len({line.replace("\\|", "").count("|") for line in lines}) == 1


def test_resuming_runs_only_the_rest_and_refuses_other_settings(folder, monkeypatch):
    design = {"vary": {"max_depth": 1, "objective": "mcp"}, "splits": 2, "timing": False}
    dopgpu.experiment(TREES, **design, output="whole.csv")
    calls, run = [], trials.Trials.run

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(trials.Trials, "run", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        dopgpu.experiment(TREES, **design, output="t.csv")
    for trees, other, name in [(TREES, {"seed": 1}, "seed"), (TRAIN, {}, "data"), (TREES, {"vary": {}}, "conditions")]:
        with pytest.raises(dopgpu.DopError, match=f"differs in {name}$"):
            dopgpu.experiment(trees, **design | other, output="t.csv", resume=True)
    journal = Path("t.csv.unfinished")
    assert '"fine_tune": false, ' in journal.read_text()
    journal.write_text(journal.read_text().replace('"fine_tune": false, ', ""))  # as before there was such a setting
    dopgpu.experiment(TREES, **design, output="t.csv", resume=True)
    assert len(calls) == 6 + 1
    assert Path("t.csv").read_bytes() == Path("whole.csv").read_bytes()
    with pytest.raises(dopgpu.DopError, match="has finished"):
        dopgpu.experiment(TREES, **design, output="t.csv", resume=True)


def test_two_ranks_write_the_same_bytes_as_one(folder, capsys):
    design = ["--splits", "3", "--grid", "max-depth=none,1", "--vary", "objective=mcp", "--no-timing", "--threads", "1"]
    main(["experiment", "bank.mrg", *design, "-o", "one.csv"])
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    place = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    command = [*torchrun, *place, "-m", "dopgpu", "experiment", "bank.mrg", *design, "-o", "two.csv"]
    done = subprocess.run(command, env=os.environ | LOOPBACK, check=True, stdout=subprocess.PIPE, encoding="utf-8")
    assert Path("two.csv").read_bytes() == Path("one.csv").read_bytes()
    assert done.stdout == capsys.readouterr().out
    assert sorted(os.listdir()) == ["bank.mrg", "one.csv", "two.csv"]


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(dopgpu.DopError, match=r"pip install pandas"):
        dopgpu.experiment(TREES)
