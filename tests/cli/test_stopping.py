"""A command that is stopped never ends well, and resuming it gives the bytes of an undisturbed run.

Each stopped run is a fork of this process, which signals itself at its n-th function call. So the moments depend on
the seed and not on the machine's load. A new command joins with a line in `COMMANDS`.
"""

import io
import itertools
import multiprocessing
import os
import random
import shutil
import signal
import sys
import threading
import time
from functools import partial
from pathlib import Path

import pytest

import dopgpu
from dopgpu import cli
from dopgpu.cli import running

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

COMMANDS = {
    "parse": "m.dop text.txt --constraints free.jsonl --samples 20",
    "sample": "m.dop text.txt --samples 20",
    "sample --safetensors": "m.dop text.txt --samples 20 --derivations",
    "stopping": "m.dop text.txt --runs 3 --theta 3",
    "analyze": "m.dop text.txt",
    "surprisal": "classes.dop text.txt",
    "explain": "m.dop text.txt --jsonl --samples 20 --top 1",
    "score": "m.dop bank.mrg --skip-broken",
    "experiment": "bank.mrg --splits 3 --no-timing --grid samples=20 --grid estimator=pcfg",
    "convert": "bank.export --skip-broken",
    "train": "bank.mrg --skip-broken",
    "fragments": "bank.mrg --max-depth 2",
    "generate": "m.dop",
    "export": "m.dop",
    "reorder": "--from-pairs pairs.txt text.txt --samples 20",
}
RESUMABLE = {name for name, command in cli.commands.commands.items() if "resume" in [p.name for p in command.params]}
STATUS = {signal.SIGINT: 130, signal.SIGTERM: 2}
TREES = dopgpu.demo_treebank()[:12]
SENTENCES = [" ".join(tree.leaves()) for tree in TREES]
PARSE = ["parse", "m.dop", "text.txt", "--samples", "20", "-o", "out"]
OUT = Path("out")
JOURNAL = Path("out.unfinished")


def write(name, lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "m.dop"
    dopgpu.train(TREES).save(path)
    dopgpu.train(TREES, unknown="classes").save(path.with_name("classes.dop"))
    return path


@pytest.fixture(autouse=True)
def _folder(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(model.parent, ".", dirs_exist_ok=True)
    write("bank.mrg", TREES)
    write("bank.export", ["#BOS 1\ndogs N -- HD 500\n#500 NP -- -- 0\n#EOS 1"] * 100)
    write("text.txt", SENTENCES)
    write("free.jsonl", ["{}"] * len(SENTENCES))
    write("pairs.txt", [f"{sentence} ||| {sentence}" for sentence in SENTENCES])
    windows = running._windows
    monkeypatch.setattr(running, "_windows", lambda inputs, _, interactive: windows(inputs, 4, False))


def in_a_fork(arguments, prepare):
    """The exit status and the standard error of a command in a process of its own."""
    log = Path.cwd().with_suffix(".stderr")

    def child():
        sys.stderr = open(log, "w")  # noqa: SIM115
        sys.argv = ["dopgpu", *arguments]
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
        prepare()
        cli.run()

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(300)
    process.kill()  # only if it hangs
    process.join()
    return process.exitcode, log.read_text()


def at_each_call(action, at_least=0):
    """From the start of the command itself, `action` is given the number of each function call."""
    numbers = itertools.count()
    main = cli.commands.invoke

    def traced(context):
        sys.settrace(lambda *_: action(next(numbers)))
        main(context)
        sys.settrace(None)
        for call in range(next(numbers), at_least + 1):  # as caches fill, a run may take fewer calls than the last
            action(call)

    cli.commands.invoke = traced


def test_every_command_that_resumes_is_tried():
    assert COMMANDS.keys() >= RESUMABLE


@pytest.mark.parametrize("name", COMMANDS)
def test_signals_at_random_moments(name):
    arguments = [*name.split(), *COMMANDS[name].split(), "-o", "out"]
    cli.main(arguments)
    whole = OUT.read_bytes()
    files = set(os.listdir())
    calls = multiprocessing.RawValue("q")
    assert in_a_fork(arguments, lambda: at_each_call(lambda call: setattr(calls, "value", call)))[0] == 0

    generator = random.Random(name)
    streams = name in RESUMABLE and name != "experiment"
    for quarter, number in enumerate(generator.sample([*STATUS] * 2, 4)):
        moment = int(calls.value * (quarter + generator.random()) / 4)

        def stop(call, moment=moment, number=number):
            if call == moment:
                os.kill(os.getpid(), number)

        OUT.unlink()
        if streams:
            header = whole.decode().splitlines()[:1] if name == "surprisal" else []
            write("out", [*header, *["(S (A another) (B run))"] * 2])
        status, message = in_a_fork(arguments, partial(at_each_call, stop, moment))
        assert status == STATUS[number], message
        assert "Traceback" not in message
        assert set(os.listdir()) <= files | {JOURNAL.name}
        if streams or not OUT.exists():
            cli.main([*arguments, "--resume"] if name in RESUMABLE else arguments)
        assert OUT.read_bytes() == whole


def test_a_signal_within_a_finalizer_is_not_lost():
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def litter(call):
        if call == 100:
            Garbage()

    status, message = in_a_fork(PARSE, lambda: at_each_call(litter))
    assert (status, message) == (2, "dopgpu: stopped by SIGTERM; --resume keeps the finished work\n")


def test_sigterm_is_no_broken_tree_within_another_program(monkeypatch):
    from dopgpu.formats.treebanks import export

    numbers = itertools.count()
    monkeypatch.setattr(export, "_tree", lambda *_: TREES[0] if next(numbers) else signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="2"):
        cli.main(["convert", "bank.export", "--skip-broken", "-o", "out"])


def test_repeated_ctrl_c_does_not_wait_for_a_busy_thread():
    def press_ctrl_c():
        for _ in range(100):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.05)

    def prepare():
        busy = threading.Thread(target=press_ctrl_c)
        cli.commands.invoke = lambda _: (busy.start(), time.sleep(200))

    status, message = in_a_fork(PARSE, prepare)
    assert status == 130
    assert message in ("dopgpu: interrupted\n", "")  # a second signal does not wait for the message


def test_a_closed_standard_error_does_not_cut_the_output_short():
    write("text.txt", ["Not tokenized, is it?", *SENTENCES])

    def close_the_reader():
        reading, writing = os.pipe()
        os.close(reading)
        sys.stderr = open(writing, "w", buffering=1)  # noqa: SIM115

    assert in_a_fork(PARSE, close_the_reader)[0] == 0
    assert len(OUT.read_text().splitlines()) == 1 + len(SENTENCES)


@pytest.fixture
def interrupt(monkeypatch):
    """Runs a command until its second window of four lines is written."""

    def run(arguments):
        windows = running._windows

        def two_windows(*given):
            yield from itertools.islice(windows(*given), 2)
            raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(running, "_windows", two_windows)
            with pytest.raises(SystemExit, match="130"):
                cli.main(arguments)

    return run


def test_resuming_keeps_the_intact_windows_and_no_others(interrupt, monkeypatch):
    cli.main(PARSE)
    whole = OUT.read_text()
    lines = whole.splitlines()
    parsed = []
    results = dopgpu.Model.results

    def counted(model, sentences, **options):
        parsed.extend(sentences)
        return results(model, sentences, **options)

    monkeypatch.setattr(dopgpu.Model, "results", counted)
    for left, kept in [(lines[:8], 8), (lines[:7], 4), ([*lines[:8], "(S x)"], 8), (lines[::-1], 0)]:
        interrupt(PARSE)
        write("out", left)
        parsed.clear()
        cli.main([*PARSE, "--resume"])
        assert (OUT.read_text(), len(parsed), JOURNAL.exists()) == (whole, len(lines) - kept, False)


def test_a_journal_without_checkpoints_starts_again(capsys):
    cli.main(PARSE)
    whole = OUT.read_text()
    write("out", ["(S x)"])
    JOURNAL.write_text('{"command": "parse", "seed": 0}')
    cli.main([*PARSE, "--resume"])
    assert OUT.read_text() == whole
    assert "starts from line 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "changed", "named"),
    [
        ("parse m.dop text.txt --constraints free.jsonl", "free.jsonl", "constraints"),
        ("score m.dop folder", "folder/bank.mrg", "source"),
        ("score m.dop b*.mrg", "bank.mrg", "source"),
        ("parse g.rules text.txt", "g.lex", "model"),
        ("parse g text.txt", "g.rules", "model"),
        ("parse g.rules text.txt --lexicon words", "words", "lexicon"),
    ],
)
def test_resuming_notices_a_changed_file(interrupt, capsys, command, changed, named):
    os.mkdir("folder")
    shutil.copy("bank.mrg", "folder")
    dopgpu.export(dopgpu.train(TREES, estimator="pcfg", unknown="none"), "g.rules", "bitpar")
    shutil.copy("g.lex", "words")
    arguments = [*command.split(), "-o", "out"]
    interrupt(arguments)
    Path(changed).write_text(Path(changed).read_text() + "\n")
    with pytest.raises(SystemExit, match="2"):
        cli.main([*arguments, "--resume"])
    assert f"differs in {named}\n" in capsys.readouterr().err


def test_resuming_notices_another_standard_input(interrupt, monkeypatch, capsys):
    arguments = ["parse", "m.dop", "-o", "out"]
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n".join(SENTENCES)))
    interrupt(arguments)
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n".join(SENTENCES[::-1])))
    with pytest.raises(SystemExit, match="2"):
        cli.main([*arguments, "--resume"])
    assert "first 8 lines of input" in capsys.readouterr().err
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n".join(SENTENCES)))
    cli.main([*arguments, "--resume"])
    assert [" ".join(tree.leaves()) for tree in dopgpu.read_treebank("out")] == SENTENCES


def test_an_interrupted_run_leaves_the_input_that_it_was_to_replace(interrupt):
    interrupt(["parse", "m.dop", "text.txt", "-o", "text.txt", "--force"])
    assert Path("text.txt").read_text().splitlines() == SENTENCES


def test_an_experiment_notices_changed_head_rules(monkeypatch):
    from dopgpu.studies.trials import Trials

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Trials, "run", interrupted)
    design = {"grid": {"heads": ["heads.txt"]}, "splits": 1, "output": "out"}
    write("heads.txt", ["S left VP"])
    with pytest.raises(KeyboardInterrupt):
        dopgpu.experiment(TREES, **design)
    write("heads.txt", ["S left NP"])
    with pytest.raises((dopgpu.DopError, KeyboardInterrupt), match="differs in head rules"):
        dopgpu.experiment(TREES, **design, resume=True)
