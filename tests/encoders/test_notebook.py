"""The notebook about encoders, with a tiny one in the place of RoBERTa."""

import json
from pathlib import Path

import pytest
from tiny_encoder import save_tiny_encoder

from dopgpu.encoders import fitting

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "pretrained" / "encoder.ipynb"


@pytest.mark.filterwarnings("ignore::dopgpu.DopWarning")
def test_it_runs_and_its_saved_outputs_are_of_the_bundled_trees(tmp_path, monkeypatch):
    folder = save_tiny_encoder(tmp_path / "tiny")
    setup, *cells = [cell for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert {output["output_type"] for cell in cells for output in cell["outputs"]} <= {"stream", "execute_result"}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fitting, "_LEAST_STEPS", 10)
    names = {}
    exec("".join(setup["source"]), names)
    for cell in cells:
        exec("".join(cell["source"]), names)
        assert names["TREEBANK"] is None
        names["ENCODER"] = folder
    assert names["scores"]["the ensemble alone"] > 50
    assert names["model"].info()["encoder"] == folder
