"""The scripts of grammar induction run, on the bundled trees and on tiny grammars."""

import re
import sys
from pathlib import Path

import pytest
import torch

import dopgpu

SCRIPTS = Path(__file__).parents[2] / "scripts"


def test_the_study_learns_and_scores(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(SCRIPTS / "studies")
    import induce_grammar

    (path := tmp_path / "demo.mrg").write_text("\n".join(map(str, dopgpu.demo_treebank())))
    ticks = iter(range(10**6))
    monkeypatch.setattr(induce_grammar.time, "process_time", lambda: next(ticks))  # a second for each step
    sizes = ["--nonterminals=4", "--preterminals=8", "--rank=6", "--width=16", "--rate=0.02", "--seconds=30"]
    monkeypatch.setattr(sys, "argv", ["induce_grammar.py", str(path), str(path), *sizes])
    induce_grammar.main()
    printed = capsys.readouterr().out
    first, *_, last = map(int, re.findall(r"perplexity (\d+)", printed))
    assert last < first
    assert "Mean unlabelled F1 of 48 sentences" in printed


@pytest.mark.parametrize("is_shared", [True, False])
def test_the_benchmark_times_a_whole_backward_pass(is_shared, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    from timing import low_rank

    _, *counts = low_rank.ours(low_rank.Case(5, is_shared, 3, 4, 6), 0)()
    # Each of 4 trees has 5 words, 4 rules and a root.
    assert torch.stack([count.sum() for count in counts]).tolist() == pytest.approx([20, 16, 16, 16, 4], rel=1e-5)
