"""Training shows its progress on a terminal, and nowhere else."""

import sys
from pathlib import Path

import pytest

import dopgpu
from dopgpu.cli import main
from dopgpu.runtime import progress

DEMO = str(Path(dopgpu.__file__).with_name("data") / "demo.mrg")


@pytest.fixture(autouse=True)
def no_delay(monkeypatch, tmp_path):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("on_terminal", [True, False])
@pytest.mark.parametrize(
    ("arguments", "stages"),
    [
        ("train --estimator double-dop", ["collecting subtrees", "finding fragments", "learning to guess tags"]),
        ("train --max-sites 1", ["applying limits"]),
        ("fragments --max-depth 2", ["collecting subtrees"]),
    ],
)
def test_the_commands_name_their_stages(arguments, stages, on_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
    main([*arguments.split(), DEMO, "-o", "out"])
    shown = capsys.readouterr().err
    assert [stage in shown for stage in stages] == [on_terminal] * len(stages)


def test_the_library_shows_none(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    dopgpu.train(dopgpu.demo_treebank())
    assert not capsys.readouterr().err
