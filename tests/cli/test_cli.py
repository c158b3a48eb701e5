"""The command line as a user meets it: its output, its messages and its exit status."""

import functools
import io
import json
import math
import os
import signal
import subprocess
import sys
import time

import pytest
from helpers import EXACT, log
from shared_data import shared

import dopgpu
from dopgpu.cli import main
from dopgpu.kernels.batch import MAX_WORDS

AMBIGUOUS = "she saw the man with a telescope ."
MODULE = [sys.executable, "-m", "dopgpu"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "demo.dop"
    dopgpu.train(dopgpu.demo_treebank()).save(path)
    return str(path)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a command in this process; gives its standard output and error, having checked its status."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, text=None, status=0):
        if text is not None:
            (tmp_path / "input.txt").write_text(text, "utf-8")
            arguments = (*arguments, "input.txt")
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return out, err

    return call


def records(out):
    return [json.loads(line) for line in out.splitlines()]


def test_help_imports_no_heavy_library():
    code = "import sys, dopgpu.cli; sys.exit(any(name in sys.modules for name in ('torch', 'numba', 'numpy')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_demo_shows_both_attachments(run):
    out, _ = run("demo")
    rows = [line.split(None, 3) for line in out.splitlines() if "(VP" in line]
    assert len(rows) == 4
    assert all(float(exact) == pytest.approx(float(sampled), abs=0.02) for exact, sampled, _, _ in rows)
    assert "(NP (NP" not in rows[0][3]
    assert "(NP (NP" in rows[2][3]


def test_known_answers_through_every_command(run, tmp_path):
    bank = EXACT["treebanks"][3]
    case = bank["models"][0]["cases"][0]
    (tmp_path / "bank.mrg").write_text("\n".join(bank["trees"]))
    run("train", "bank.mrg", "-o", "m.dop", "--estimator", "dop1", "--markov", "none", "--unknown", "none")
    best = case["parses"][0]

    (parsed,) = records(run("parse", "m.dop", "--exact", "--jsonl", text=case["sentence"])[0])
    assert (parsed["line"], parsed["status"], parsed["tree"], parsed["samples"]) == (1, "ok", best["tree"], 1000)
    assert (parsed["log_z"], parsed["log_prob"]) == pytest.approx((log(case["probability"]), log(best["probability"])))
    (analysis,) = records(run("analyze", "m.dop", "--exact", text=case["sentence"])[0])
    assert (analysis["parse_count"], analysis["log_parse_count"]) == (2, pytest.approx(math.log(2)))
    marginals = {"{label} {start} {end}".format(**span): span["p"] for span in analysis["marginals"]}
    assert marginals == pytest.approx(case["marginals"])
    (sampled,) = records(
        run("sample", "m.dop", "--exact", "--samples", 5000, "--derivations", text=case["sentence"])[0]
    )
    assert sum(row["count"] for row in sampled["trees"]) == sampled["samples"] == len(sampled["derivations"]) == 5000
    expected = math.exp(log(best["probability"]) - log(case["probability"]))
    assert (sampled["trees"][0]["tree"], sampled["trees"][0]["estimate"]) == (
        best["tree"],
        pytest.approx(expected, abs=0.03),
    )
    scored = records(run("score", "m.dop", text=f"{best['tree']}\n(S (V cats) (V cats))\n")[0])
    assert [row["log_prob"] for row in scored] == [pytest.approx(log(best["probability"])), None]
    assert json.loads(run("info", "m.dop", "--json")[0])["trees"] == 5

    run("export", "m.dop", "-o", "g.pcfg")
    run("fragments", "bank.mrg", "-o", "f.txt", "--estimator", "dop1")
    for grammar in ("g.pcfg", "f.txt"):
        (again,) = records(run("analyze", grammar, "--exact", text=case["sentence"])[0])
        assert again["log_z"] == pytest.approx(log(case["probability"]))


@pytest.mark.parametrize(
    "flags",
    [f"--objective {name}" for name in ("mcp", "mpd", "viterbi", "shortest", "sl-dop", "max-rule", "mbr")]
    + [f"--mpp {name}" for name in ("frequency", "bod", "bem", "bks", "bkst", "certify")]
    + [f"--method {name}" for name in ("naive", "hoogweg", "bottom-up", "subset")]
    + ["--method slice --samples 64", "--backend torch", "--mpp certify --k-best 3"],
)
def test_every_way_to_parse_answers_every_line(run, model, flags):
    rows = records(run("parse", model, "--jsonl", *flags.split(), text="the dog slept .\n\nthe\n")[0])
    assert [row["status"] for row in rows] == ["ok", "empty", "fallback"]
    assert rows[0]["tree"] == "(TOP (S (NP (DT the) (NN dog)) (VP (VBD slept)) (. .)))"
    assert rows[0]["log_prob"] <= rows[0]["log_z"] + 1e-9


def test_lines_out_match_lines_in(run, model):
    lines = [AMBIGUOUS, "", "f(x) ( :) 東京 .", "dog " * (MAX_WORDS + 1), "the", AMBIGUOUS]
    out, err = run("parse", model, text="\n".join(lines))
    trees = out.split("\n")[:-1]
    assert [dopgpu.Tree.parse(tree).leaves() if tree else [] for tree in trees] == [line.split() for line in lines]
    assert "line 4: too long" in err
    assert "line 5: no parse" in err
    for command in ("sample", "analyze"):
        statuses = [row["status"] for row in records(run(command, model, text="\n".join(lines))[0])]
        assert statuses[:2] + statuses[3:] == ["ok", "empty", "too-long", "no-parse", "ok"]


def test_constraints_file(run, model, tmp_path):
    (tmp_path / "c.jsonl").write_text('{"required": [["NP", 2, 7]]}\n{"forbidden": [[2, 7]]}\n')
    out, _ = run("parse", model, "--constraints", "c.jsonl", text=f"{AMBIGUOUS}\n" * 2)
    assert [("NP", 2, 7) in dopgpu.Tree.parse(line).spans() for line in out.splitlines()] == [True, False]
    assert "c.jsonl, line 3" in run("parse", model, "--constraints", "c.jsonl", text=f"{AMBIGUOUS}\n" * 3, status=2)[1]


def test_eval_and_bootstrap(run, model, tmp_path):
    run("demo", "--write-treebank", "gold.mrg")
    run("parse", model, "gold.mrg", "--input-format", "trees", "-o", "out.mrg")
    assert not (tmp_path / "out.mrg.unfinished").exists()
    scores = json.loads(run("eval", "gold.mrg", "out.mrg", "--json", "--compare", "gold.mrg")[0])
    assert (scores["f1"], scores["exact_match"], scores["bootstrap"]["difference"]) == (100, 100, 0)
    (tmp_path / "short.mrg").write_text((tmp_path / "out.mrg").read_text().split("\n", 1)[1])
    assert "short.mrg" in run("eval", "gold.mrg", "short.mrg", status=2)[1]


def test_shared_inputs(run, tmp_path):
    folder = shared("cases/inputs")
    run("train", folder / "clean.mrg", "-o", "clean.dop")
    for path in folder.glob("same-*"):
        run("train", path, "-o", "same.dop")
        assert (tmp_path / "same.dop").read_bytes() == (tmp_path / "clean.dop").read_bytes(), path.name
    for path in folder.glob("bad-*"):
        _, err = run("train", path, "-o", "bad.dop", status=2)
        assert path.name in err
        assert "line-2" not in path.name or "line 2" in err
        assert not (tmp_path / "bad.dop").exists()
    assert run("parse", "clean.dop", folder / "sentences.txt")[0].count("\n") == 8


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--theta 1", "theta"),
        ("--error 2", "error"),
        ("--samples 0", "samples"),
        ("--samples many", "--samples"),
        ("--prune 1", "prune"),
        ("--prune 0.1 --exact", "exclude"),
        ("--device cuda:99", "not available"),
        ("--device toaster", "not a device"),
        ("--memory lots", "no size"),
        ("--start Q", "Q"),
        ("--resume", "-o"),
        ("-o input.txt", "also an input"),
        ("-o /dev/full", "No space"),
        ("-o nowhere/out", "cannot write"),
        ("--input-format tagged", "line 1"),
    ],
)
def test_bad_requests_get_one_line(run, model, flags, cause):
    if "/dev/full" in flags and not os.path.exists("/dev/full"):
        pytest.skip("no /dev/full here")
    out, err = run("parse", model, *flags.split(), text=AMBIGUOUS, status=2)
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


def test_lines_before_a_bad_one_are_answered(run, model):
    out, err = run("parse", model, "--input-format", "tagged", text="he/PRP slept/VBD ./.\nhe slept\n", status=2)
    assert out.count("\n") == 1
    assert "input.txt, line 2" in err


def many_sentences(count):
    sentences = [" ".join(tree.leaves()) for tree in dopgpu.demo_treebank()]
    return "".join(f"{sentences[number % len(sentences)]}\n" for number in range(count))


def test_an_interrupted_parse_resumes(run, model, tmp_path):
    whole, _ = run("parse", model, "--jsonl", "--samples", 50, text=many_sentences(4000))
    command = ["parse", model, "input.txt", "--jsonl", "--samples", "50", "-o", "out"]
    out = tmp_path / "out"
    # A shell's background job ignores SIGINT, and its children would inherit that.
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([*MODULE, *command], stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        while process.poll() is None and not (out.exists() and out.stat().st_size):
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("dopgpu: interrupted\n", 130)
    assert 0 < len(out.read_text()) < len(whole)
    out.write_text(out.read_text()[:-9])  # as after a crash in the middle of a line
    assert "seed" in run(*command, "--resume", "--seed", 1, status=2)[1]
    run(*command, "--resume")
    assert out.read_text() == whole


def test_a_pipe_gets_each_answer_at_once_and_may_close(model):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*MODULE, "parse", model], env=os.environ | {"LC_ALL": "C"}, bufsize=0, **pipes) as process:
        process.stdin.write("Zoë slept .\n".encode())
        assert "Zoë" in io.TextIOWrapper(process.stdout, "utf-8").readline()
        process.stdout.close()
        process.stdin.write(b"he slept .\n")
        process.stdin.close()
        assert process.wait() == 0
        assert b"Traceback" not in process.stderr.read()


@pytest.mark.parametrize("label", ["B", 'B"', "B\\x"])
@pytest.mark.parametrize("flags", [(), ("--top", "1"), ("--method", "naive"), ("--method", "slice")])
def test_sampled_trees_are_written_as_the_json_module_would(run, label, flags):
    """Only some trees of a sentence have the label, and only some sentences have words that JSON escapes."""
    words = ["x", '"', "a\\", "\x01é"]
    trained = dopgpu.train(
        [f"(S ({tag} {word} ) (C y))" for word in words for tag in "AAA"] + [f"(S ({label} x) (C y))"]
    )
    trained.save("odd.dop")
    sentences = [f"{word} y" for word in words] + ["y y y"]
    lines = run("sample", "odd.dop", "--samples", "200", *flags, text="\n".join(sentences))[0].splitlines()
    method, top = flags[1] if "--method" in flags else "exact", 1 if "--top" in flags else None
    expected = trained.posterior(sentences).sample(200, method=method).estimates(top)
    assert [len(expected[0]), len(expected[-1])] == [top or 2, 0]
    for line, estimates in zip(lines, expected, strict=True):
        assert line == json.dumps(json.loads(line), ensure_ascii=False)
        assert json.loads(line)["trees"] == [one._asdict() | {"tree": str(one.tree)} for one in estimates]
