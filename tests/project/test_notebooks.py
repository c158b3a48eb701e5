"""The notebooks run, what their text concludes holds, and their saved outputs are clean."""

import importlib.util
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[2] / "notebooks"

# Run after each notebook's own cells.
CLAIMS = {
    "1-tour": """
assert abs(listed.score([new])[0] - reduced.score([new])[0]) < 1e-9
assert [("NP", 2, 7) in tree.spans() for tree in posterior.argmax] == [False, True]
assert len(unknown) == 2 and all(use.smoothed for use in unknown)
assert len({parse.tree for parse in parses.values()}) == 3
""",
    "2-sampling": """
assert naive.effective_sample_size.median() < 20
assert all(parse.certified for parse in proved) and 0.1 < (ratios < 2).mean() < 0.3
close, clear = (sum(len(line.get_xdata()) for line in ax.lines) for ax in axes)
assert close > 2 * clear
assert control["mean samples"].is_monotonic_decreasing
assert control.loc[1.2, "MPP found, %"] > control.loc[50, "MPP found, %"] + 5
assert control["MPP found among them, %"].min() >= 95
""",
    "3-accuracy": """
assert all(curve[-1] > curve[0] + 5 for curve in curves.values())
behind = choices["mean"].iloc[0] - choices["mean"]
assert behind.pop("estimator=pcfg") > 10 and behind.abs().max() < 5
assert crossing["mean"].iloc[:2].min() > crossing["mean"].iloc[2] + 5
""",
    "4-slices-and-reordering": """
assert (comparison.estimate - posterior.log_prob([best]).exp().item()).abs().max() < 0.06
assert comparison["effective size"]["de Bondt's slices"] < 1000 < comparison["effective size"]["guided slices"]
assert scores.tau.iloc[1:].min() > scores.tau["unchanged"] + 0.1
""",
    "5-tensors": """
assert torch.allclose(reference.marginals, posterior.marginals)
assert losses[-1] < losses[0] / 2
assert torch.allclose(exported.partition, small.posterior(own, prune=0).log_partition)
""",
    "6-surprisal": """
assert effects.min().min() > 0 and effects.PCFG.std() < 1e-9
assert effects.DOP[["heard", "read"]].min() > effects.DOP[["claimed", "said"]].max() + 1
assert following["DOP"][0][0][0] == "." and following["DOP"][0][0][1] > 0.6
""",
    "7-grammar-induction": """
assert scores.f1 > 80 and max(scores.left_branching, scores.right_branching) < 50
""",
    "8-compact-grammar": """
plain, learnt, whole = (row for _, row in results.iterrows())
assert learnt.fragments < sizes[0] / 10 and learnt.fragments < whole.fragments / 1000
assert learnt["exact match"] - plain["exact match"] > (whole["exact match"] - plain["exact match"]) / 2 > 3
""",
}
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.parametrize("name", NAMES)
def test_it_runs_and_its_conclusions_hold(name, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    shutil.copy(FOLDER / "toy_english.py", tmp_path)
    notebook = read(name)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()


@pytest.mark.parametrize("name", NAMES)
def test_saved_outputs_are_of_one_clean_run_on_our_own_trees(name):
    _setup, *cells = code_cells(read(name))
    assert "\nTREEBANK = None " in cells[0].source
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(cell.outputs for cell in cells[1:])
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        output.get("data", {}).pop("image/png", None)
        assert not re.search(r"/(tmp|home|work|Users|usr)/|compiling", json.dumps(output))


@pytest.mark.parametrize("name", [*NAMES, "pretrained/encoder"])
def test_the_first_cell_installs_from_what_the_user_brings(name, tmp_path, monkeypatch):
    """A hosted machine has neither dopgpu nor, here, matplotlib. pip is not run."""
    setup, *cells = code_cells(read(name))
    assert any('"auto"' in cell.source for cell in cells)
    specs = {"dopgpu": None, "matplotlib": None}
    commands = []

    def installed(source=None):
        exec(setup.source.replace("SOURCE = None", f"SOURCE = {source!r}"), {})
        *others, last = commands.pop()[len([sys.executable, "-m", "pip", "install", "-q"]) :]
        assert others == ["matplotlib"] * ("matplotlib" in setup.source)
        return last

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(importlib.util, "find_spec", lambda module: specs.get(module, True))
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.append(command))
    with pytest.raises(FileNotFoundError, match="Upload a wheel or an archive of it here, or set SOURCE"):
        installed()
    assert not commands
    (wheel := tmp_path / "dopgpu-0.1.0-py3-none-any.whl").touch()
    assert installed() == wheel
    assert installed("elsewhere/dopgpu.zip") == "elsewhere/dopgpu.zip"
    (tmp_path / "dopgpu" / "dopgpu").mkdir(parents=True)
    (tmp_path / "dopgpu" / "dopgpu" / "model.py").touch()
    specs["dopgpu"] = SimpleNamespace(origin=None)  # Python takes the clone for a namespace package
    assert installed() == tmp_path / "dopgpu"
